"""Each instruction set that this machine has, the first answer, and how near the kernels come to their limits."""

import subprocess
import sys
import time

import numpy as np
import pytest
from processes import timed_apart

import gpufk as fk
from gpufk import backends
from gpufk.backends.base import Backend
from gpufk.backends.compiler import Compiler
from gpufk.backends.cpu import CpuModule
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.running.task import Task
from tests.support import chain, yielding_frame

# The flags, and the macro that shows that this machine has them.
TARGETS = {
    "AVX2": ({"GPUFK_CXXFLAGS": "-march=x86-64-v3"}, "__AVX2__"),
    "AVX-512": ({"GPUFK_CXXFLAGS": "-march=x86-64-v4 -mprefer-vector-width=512"}, "__AVX512DQ__"),
    "native": ({}, ""),
}
PATHS = {
    "fixed": ('Obstacle(0.25, 0.5), Mean("y**2", 4)', '8000, 1, "fixed", 1e-4', 0.27530217),
    "adaptive": ('ElastoPlastic(0.25), Mean("plastic", 4)', "300_000, 1", 0.46464463),
}


@pytest.mark.parametrize("work", PATHS)
@pytest.mark.parametrize("target", TARGETS)
def test_instruction_set(target, work, ours, report):
    """The precisions take turns, so that a busy spell of a shared machine falls on both alike."""
    flags, macro = TARGETS[target]
    problem, options, exact = PATHS[work]
    if macro not in Compiler().identity:
        pytest.skip(f"this processor has no {target}")

    def seconds(precision):
        call = f"solve({problem}, MonteCarlo({options}, precision={precision!r}))"
        least, value, error = timed_apart(call, rounds=3, **flags)
        assert abs(value - exact) < 4 * error
        return least

    rounds = []
    ours(lambda: rounds.append([seconds("double"), seconds("single")]), rounds=4)
    double, single = np.min(rounds, axis=0)
    report("double / single", double / single, at_least=1.7, note=f"{double:.2f} s, {single:.2f} s")


YIELDING, FRAME = "ElastoPlastic(0.25)", "ShearBuilding([1] * 3, [400, 350, 300], 1.0, damping_ratio=0.05, bounds=0.02)"
FIRST_ANSWERS = {
    "mean": f'{YIELDING}, Mean("plastic", 4), PDE()',
    "density": f"{YIELDING}, Density(inf), PDE()",
    "spectrum": 'Obstacle(0.25, 0.5), Spectrum("x", [0, 1, 2]), PDE()',
    "three states": f'{YIELDING}, Crossing("x", 1, 4), PDE()',
    "graded": f'{YIELDING}, Mean("plastic", inf), PDE(scheme="graded")',
    "paths": f'{YIELDING}, Mean("plastic", 4), MonteCarlo()',
    "impacts": "Obstacle(0.25, 0.5), ImpactRate(), MonteCarlo()",
    "exit": f'{YIELDING}, ExitTime("x", 1), MonteCarlo()',
    "paths' spectrum": f'{YIELDING}, Spectrum("y", 1), MonteCarlo()',
    "earthquake": 'ElastoPlastic(0.1, 0.2, 4, KanaiTajimi(0.03, 15, 0.6)), Peak("x", 3), MonteCarlo()',
    "Bouc-Wen": 'BoucWen(0.5), Peak("x", 4), MonteCarlo()',
    "building": f'{FRAME}, Peak("d1", 5), MonteCarlo()',
    "rare": f'{YIELDING}, Crossing("x", 3, 4), MonteCarlo(rare=True)',
}


@pytest.mark.parametrize("name", FIRST_ANSWERS)
def test_first_answer(name, ours, best_time, report, tmp_path):
    """From a new process, at default options."""
    caches = [tmp_path / str(n) for n in range(3)]

    def answer(cache):
        _, value, error = timed_apart(f"solve({FIRST_ANSWERS[name]})", GPUFK_CACHE_DIR=str(cache))
        assert 0 < np.max(error) < 0.1 * np.max(value)

    empty = iter(caches)
    cold, warm = ours(lambda: answer(next(empty)))[0], best_time(lambda: answer(caches[0]), rounds=2)[0]
    report("seconds with an empty cache", cold, at_most=4, note=f"{warm:.1f} s with a full one")


def test_import(ours, report):
    seconds, _ = ours(lambda: subprocess.run([sys.executable, "-c", "import gpufk"], check=True))
    report("seconds to start Python and import gpufk", seconds, at_most=0.5)


_MULTIPLY_ADDS = """using Scalar = double;
#include "lanes.h"
KERNEL multiply_add(int first, int last, int rounds, double* out) {
    Real sums[12];
    UNROLL for (int n = 0; n < 12; ++n) sums[n] = splat(n);
    for (int round = 0; round < rounds; ++round) {
        UNROLL for (int n = 0; n < 12; ++n) sums[n] = sums[n] * out[0] + out[1];
    }
    UNROLL for (int n = 1; n < 12; ++n) sums[0] += sums[n];
    out[0] = sums[0][0] / 12, out[1] = LANES;
}
"""


@pytest.fixture
def peak(best_time, monkeypatch):
    """The operations a second of one core, which then is the only one in use."""
    monkeypatch.setenv("GPUFK_THREADS", "1")
    kernels, rounds = backends.get("cpu").module("launch.h", _MULTIPLY_ADDS), 10**7

    def run():
        kernels.launch("multiply_add", 1, 1, rounds, out := np.array([0.5, 1.0]))
        return out

    seconds, (limit, lanes) = best_time(run, rounds=7)
    assert limit == pytest.approx(2)
    return 24 * rounds * lanes / seconds


@pytest.mark.parametrize("name", [2, 8, 32, "frame"])
def test_limit_of_the_splitting_step(name, peak, ours, report):
    """Its own operations, without those of its normal numbers."""
    model, horizon = (yielding_frame(), 5) if name == "frame" else (chain(name), 100)
    job = Task(model, {"": fk.Mean("x1**2", horizon)}, fk.MonteCarlo(seed=1), "").parts[0].job
    program = job._plan(100_000)[0].run_at(0).program
    runner = KernelPaths(program, backends.get("cpu"))
    seconds, records = ours(lambda: runner.run(0, 4000, lambda: None), rounds=9)
    assert np.isfinite(records).all() and records[-1, 2:].std() > 0
    step = seconds / records[-1, 1].sum()
    report(
        "share of the peak", program.variant.routines.step.operations / step / peak, note=f"{step * 1e9:.1f} ns a step"
    )


SOLVES = {
    "spectral": (fk.ElastoPlastic(0.25), fk.Mean("plastic", np.inf), fk.PDE(1e-6)),
    "three states": (fk.ElastoPlastic(0.25, hardening=0.1), fk.Crossing("x", 1, 4), fk.PDE()),
}


@pytest.mark.parametrize("name", SOLVES)
def test_limits_of_the_solvers(name, peak, ours, best_time, report, monkeypatch):
    fk.solve(*SOLVES[name])
    factorings, launches = [], []
    factor, launch = Backend._splu, CpuModule.launch

    def timed_factor(self, matrix, **options):
        seconds, factors = best_time(lambda: factor(self, matrix, **options), rounds=1)
        factorings.append((seconds, factors))
        return factors

    def timed_launch(self, kernel, count, width, *arguments):
        began = time.perf_counter()
        launch(self, kernel, count, width, *arguments)
        if kernel == "solve_planes":
            firsts, shared, starts = arguments[1:4]
            entries = (starts[2 * (shared + np.diff(firsts))] - starts[2 * shared]).sum()
            launches.append((time.perf_counter() - began, 12 * entries))

    monkeypatch.setattr(Backend, "_splu", timed_factor)
    monkeypatch.setattr(CpuModule, "launch", timed_launch)
    whole, result = ours(lambda: fk.solve(*SOLVES[name]), rounds=1)
    assert result.error <= result.method.rtol * result.value
    seconds = sum(own for own, _ in factorings)
    operations = sum(2.0 * np.diff(lu.L.indptr) @ np.diff(lu.U.tocsr().indptr) for _, lu in factorings)
    note = f"{seconds / whole:.0%} of the time; the peak is {peak / 1e9:.0f} GFLOP/s"
    report("factoring: share of the peak", operations / seconds / peak, note=note)
    if launches:
        (seconds, moved), long = np.sum(launches, axis=0), np.ones(2**25)
        stream = long.nbytes / best_time(long.max, rounds=5)[0]
        note = f"{seconds / whole:.0%} of the time; a core reads {stream / 1e9:.0f} GB/s"
        report("planes' solves: share of the bandwidth", moved / seconds / stream, note=note)
