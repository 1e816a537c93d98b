"""Timing a call in a new process, under this checkout or another."""

import json
import os
import subprocess
import sys


def timed_in(tree, call, warm_up="", rounds=1, patience=None, **environment):
    """The least seconds of a call, and the value and the error that it gave."""
    script = f"""
import json, time, gpufk, numpy
from math import inf
from gpufk import *
assert gpufk.__file__.startswith({str(tree)!r})
{warm_up}
seconds = []
for _ in range({rounds}):
    began = time.perf_counter()
    result = {call}
    seconds.append(time.perf_counter() - began)
print(json.dumps([min(seconds), numpy.array(result.value).tolist(), numpy.array(result.error).tolist()]))
"""
    options = {"cwd": tree, "env": os.environ | environment, "timeout": patience}
    return json.loads(subprocess.check_output([sys.executable, "-c", script], **options))
