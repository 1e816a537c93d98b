"""Three states against the clock and against Monte Carlo, and how their cost grows."""

import json
import math
import subprocess
import sys

import pytest

import gpufk as fk
from tests.support import ROOT, assert_agree, spectral_cases

CASES = spectral_cases("three states")
AT_DAMPING_ONE = [n for n, (model, *_) in enumerate(CASES) if model.damping == 1]
PATHS = 200_000


def solved(number, rtol, ours):
    model, quantity, value, uncertainty = CASES[number]
    seconds, result = ours(lambda: fk.solve(model, quantity, fk.PDE(rtol)), rounds=2)
    assert abs(result.value - value) <= result.error + uncertainty
    assert result.error <= rtol * result.value
    return seconds, result


@pytest.mark.parametrize("number", range(len(CASES)))
def test_three_digits(number, ours, report):
    seconds, result = solved(number, 1e-3, ours)
    report("seconds", seconds, at_most=20, note=f"{result.name}, {math.prod(result.info['grid']):,} unknowns")


@pytest.mark.parametrize("number", AT_DAMPING_ONE)
def test_four_digits(number, ours, best_time, report):
    """Monte Carlo's time is scaled by the paths alone, which favours it: more paths also take shorter steps."""
    seconds, result = solved(number, 1e-4, ours)
    report("seconds", seconds, at_most=5, note=result.name)
    theirs, sampled = best_time(lambda: fk.solve(*CASES[number][:2], fk.MonteCarlo(PATHS, 1)), rounds=2)
    assert_agree(result, sampled)
    theirs *= (sampled.error / (1e-4 * result.value)) ** 2
    report("Monte Carlo at 1e-4 / PDE", theirs / seconds, at_least=100, note=f"{theirs:,.0f} s")


def on_one_mesh(number, pieces):
    """Unknowns, seconds (the best of three), peak bytes and the value, at degree 4 with each element cut into pieces.

    No option fixes a mesh, so a fresh process stops the refinement at its first.
    """
    script = f"""
import json, re, time, gpufk as fk
from gpufk.pde.accuracy.mesh_refinement import MeshRefinement
from gpufk.pde.elements.mesh import Level
from tests.support import spectral_cases

def run(refinement):
    refinement._levels, seconds = [*refinement._levels[:3], Level(4, 2, {pieces})], []
    for _ in range(3):
        began = time.perf_counter()
        (values,), _ = refinement.on_mesh(refinement.base, 3, refinement.problem.requests)
        seconds.append(time.perf_counter() - began)
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    print(json.dumps([refinement.mesh(refinement.base, 3).size, min(seconds), peak, values.value[0]]))
    raise SystemExit

MeshRefinement.run = run
fk.solve(*spectral_cases("three states")[{number}][:2], fk.PDE(1e-3))
"""
    return json.loads(subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, check=True).stdout)


@pytest.mark.parametrize(
    ("number", "pieces"), [(1, (2, 5)), (3, (1, 3)), (10, (2, 5))], ids=["hardening", "crossing", "coloured"]
)
def test_ten_times_the_unknowns(number, pieces, ours, report):
    """The ratios are scaled to exactly ten times, by the power that they show."""
    small, (_, large) = on_one_mesh(number, pieces[0]), ours(lambda: on_one_mesh(number, pieces[1]), rounds=1)
    assert (small[3], large[3]) == pytest.approx([CASES[number][2]] * 2, rel=2e-3)
    power, note = 1 / math.log10(large[0] / small[0]), f"{small[0]:,} to {large[0]:,} unknowns"
    report("time", (large[1] / small[1]) ** power, at_most=15, note=f"{note}, {small[1]:.2f} to {large[1]:.2f} s")
    report(
        "memory", (large[2] / small[2]) ** power, at_most=11, note=f"{small[2] / 1e9:.2f} to {large[2] / 1e9:.2f} GB"
    )
