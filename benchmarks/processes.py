"""Timing a call in a new process."""

import json
import os
import subprocess
import sys


def timed_apart(call, rounds=1, **environment):
    """The least seconds of a call, and the value and the error that it gave."""
    script = f"""
import json, time, numpy
from math import inf
from gpufk import *
seconds = []
for _ in range({rounds}):
    began = time.perf_counter()
    result = {call}
    seconds.append(time.perf_counter() - began)
print(json.dumps([min(seconds), numpy.array(result.value).tolist(), numpy.array(result.error).tolist()]))
"""
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=os.environ | environment))
