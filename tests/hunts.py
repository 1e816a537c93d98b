"""What the hunts share: their draws, a clock that counts work, and a count of the comparisons that they really made."""

import os
import re
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import gpufk as fk
from gpufk.backends.base import Backend
from gpufk.base import deadline
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.montecarlo.variant import STEPS
from gpufk.pde.linear.factored import FactoredSolver
from gpufk.pde.linear.solver import GridSolver

DEVIATIONS = 4.5  # one false alarm in 150,000 comparisons
WIDEST = 0.25  # of the reference's size: two values whose errors add up to more would agree on nearly anything
# About what one core takes for a step of an oscillator, an entry of a matrix to factor, and an unknown of an iteration.
STEP_SECONDS, ENTRY_SECONDS, UNKNOWN_SECONDS = 5e-9, 3e-7, 1e-7
SOLVE_SECONDS = 1e-4  # the Python around each solve


def hunted(usual):
    """The numbers of a hunt's draws. GPUFK_HUNT=300 takes that many, and GPUFK_HUNT=300:400 another stretch."""
    return range(*map(int, os.environ.get("GPUFK_HUNT", str(usual)).split(":")))


def in_blocks(usual, size):
    """Parametrize a slow test by `numbers`, a block of draws, so that it can ask how many of them were compared."""
    numbers = hunted(usual)
    blocks = [numbers[first : first + size] for first in range(0, len(numbers), size)]
    return pytest.mark.parametrize(
        "numbers", [pytest.param(block, marks=pytest.mark.slow, id=f"{block[0]}-{block[-1]}") for block in blocks]
    )


def count_work_as_time(monkeypatch):
    """Let `time_limit` read a clock that only work moves, so that a run gets as far on any machine, however busy."""
    clock = SimpleNamespace(now=0.0)
    clock.monotonic = lambda: clock.now
    run_paths, factor = KernelPaths.run, Backend.factor

    def counted_paths(self, first_path, paths, heartbeat, *rest):
        records = run_paths(self, first_path, paths, heartbeat, *rest)
        clock.now += STEP_SECONDS * self.program.variant.weight * np.nansum(records[-1, STEPS])
        return records

    def counted_factor(self, matrix, *rest, **options):
        clock.now += ENTRY_SECONDS * matrix.nnz
        self._last_lu = 1, 0.0  # its real seconds would decide whether this one is begun
        return factor(self, matrix, *rest, **options)

    def counted(solve):
        def counted_solve(self, shift, rhs, out, **options):
            before = self.iterations
            solve(self, shift, rhs, out, **options)
            clock.now += SOLVE_SECONDS + UNKNOWN_SECONDS * rhs.size * (1 + self.iterations - before)
            return out

        return counted_solve

    monkeypatch.setenv("GPUFK_THREADS", "1")
    monkeypatch.setattr(deadline, "time", clock)
    monkeypatch.setattr(KernelPaths, "run", counted_paths)
    monkeypatch.setattr(Backend, "factor", counted_factor)
    for solver in (FactoredSolver, GridSolver):
        monkeypatch.setattr(solver, "solve", counted(solver.solve))


def attempt(model, quantity, method, may_refuse=False):
    """The result, or None if the method stands behind none within its limit. A refusal must point to Monte Carlo."""
    is_averaged = isinstance(quantity, fk.Mean | fk.Variance) and quantity.times == np.inf
    if is_averaged and isinstance(method, fk.MonteCarlo):  # each path then gives far more than one sample
        method = replace(method, paths=method.paths // 10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.AccuracyWarning)
        try:
            result = fk.solve(model, quantity, method)
        except (ValueError, fk.SolverError) as error:
            assert type(error) in (ValueError, fk.SolverError) and not re.search(r"\b_[A-Za-z]", str(error))
            assert "time_limit" in str(error) or (may_refuse and "MonteCarlo" in str(error)), (model, quantity, error)
            return None
    cautions = " ".join(result.info.get("warnings", ()))
    return None if re.search("trusted|leaves it out|another potential well", cautions) else result


def margin(result):
    """How far from the truth a result says that it may be."""
    return result.error * (DEVIATIONS if isinstance(result.method, fk.MonteCarlo) else 1)


class Comparisons:
    """Asserts that results agree within their errors, and counts by kind the pairs that could have disagreed."""

    def __init__(self):
        self.misses_over_errors = {}

    def check(self, kind, result, reference):
        """`reference` is a result or an exact number. If either is None, nothing is compared."""
        if result is None or reference is None:
            return
        is_exact = not isinstance(reference, fk.Result)
        expected = reference if is_exact else reference.value
        allowed = margin(result) + (0 if is_exact else margin(reference))
        miss = np.abs(result.value - expected)
        assert np.all(miss <= allowed), (kind, result.model, result.quantity, result, reference)
        if np.max(allowed) < WIDEST * np.abs(expected).max():
            self.misses_over_errors.setdefault(kind, []).append(float(np.max(miss / (allowed + 1e-300))))

    def count(self, kind):
        """Note a comparison of two verdicts, which have no error."""
        self.misses_over_errors.setdefault(kind, []).append(0.0)

    def require(self, **least):
        """Assert that at least so many real comparisons of each kind were made."""
        for kind, ratios in self.misses_over_errors.items():
            print(f"{kind}: {len(ratios)} compared, with a largest miss of {max(ratios):.2g} errors")
        made = {kind: len(self.misses_over_errors.get(kind, ())) for kind in least}
        assert all(made[kind] >= least[kind] for kind in least), f"too few real comparisons: {made}, short of {least}"
