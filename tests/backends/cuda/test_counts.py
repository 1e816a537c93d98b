"""What the host does for each problem of rows.py, counted on the double. A card can only be busy if these stay few.

The double runs a thread at a time, so the problems are small here, and each count is for one unit of their work.
"""

import os
import subprocess
import sys
from dataclasses import replace
from math import inf

import numpy as np
import pytest

import gpufk as fk
from gpufk import backends
from gpufk.analysis.structure import dynamics_of
from gpufk.backends import Workload
from gpufk.montecarlo.job import MonteCarloJob
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.pde.linear.preconditioners import _LineSolver
from gpufk.pde.linear.richardson import Richardson
from gpufk.pde.linear.solver import GridSolver, choose_solver
from tests.support import slow

from .arrays import compiled, work
from .double import H100
from .rows import ROWS, YIELDING

REDUCTIONS = "sum", "mean", "all", "any", "max", "min", "argmin", "argmax", "var"
WORKSTATION = H100 | {"MultiProcessorCount": 20, "SingleToDoublePrecisionPerfRatio": 64, "GlobalMemoryBusWidth": 256}


@pytest.fixture
def counted(double, monkeypatch):
    """Solves a row with other options, beside the CPU, and gives the work for each call of a method that it names."""

    def solve(name, unit, quantity=None, model=None, **options):
        owner, attribute = unit
        original, calls = getattr(owner, attribute), []

        def counting(self, *arguments, **keywords):
            backend = getattr(self, "backend", None) or self.operator.backend
            calls.extend([self] * (not backend.on_host))
            return original(self, *arguments, **keywords)

        row = ROWS[name]
        problem, method = (model or row.model, quantity or row.quantity), replace(row.method, **options)
        expected = fk.solve(*problem, replace(method, backend="cpu"))
        backends.get("cuda")
        monkeypatch.setattr(owner, attribute, counting)
        work.clear(), compiled.clear()
        result = fk.solve(*problem, replace(method, backend="cuda"))
        assert result.backend == "cuda" and calls
        assert np.all(np.abs(result.value - expected.value) <= 4 * expected.error), (result, expected)
        counts = {key: round(work[key] / len(calls), 1) for key in ("launches", "waits", "uploads")}
        print(f"{name}: {len(calls)} calls of {attribute}, each with {counts}; CuPy compiles {sorted(compiled)}")
        return result, len(calls), counts

    return solve


def assert_within(counts, launches, waits, uploads, kernels, reductions=0):
    assert all(counts[key] <= most for key, most in zip(counts, (launches, waits, uploads), strict=True)), counts
    assert len(compiled) <= kernels, compiled
    assert sum(name.removeprefix("ndarray.") in REDUCTIONS for name, *_ in compiled) <= reductions, compiled


@pytest.mark.parametrize(
    ("name", "options", "most"),
    [
        ("fixed steps", {"paths": 2000, "dt": 0.01}, (45, 7, 4, 1)),
        ("adaptive steps", {"paths": 2000}, (100, 8, 4, 6)),
        ("200 times", {"paths": 1000}, (60, 8, 4, 2)),
        slow("ten storeys", {"paths": 64, "quantity": fk.Peak("d1", 0.5)}, (40, 8, 6, 8, 1)),
    ],
)
def test_a_batch_of_paths(counted, set_budget, name, options, most):
    """As in a batch of a million, each thread takes up to eight paths in turn."""
    set_budget(threads_on_a_gpu=256, threads_left_unpacked=0)
    assert_within(counted(name, (KernelPaths, "run"), **options)[2], *most)


def test_a_card_gets_whole_batches_of_many_output_times():
    model, quantity, method, _ = ROWS["200 times"]
    plan = MonteCarloJob(dynamics_of(model), [quantity], method)._plan(method.paths)[0]
    assert len(plan.run_at(0).batches("cuda")) <= 10


def test_replicas_share_each_move_and_a_move_is_one_launch_of_paths(counted, double):
    crossing = fk.Crossing("x", 2.5, 1.5)
    result, moves, counts = counted("rare", (KernelPaths, "run"), crossing, fk.Smooth())
    assert result.info["replicas"] == 32 and moves < 25 * result.info["levels"]
    assert sum(name == "run_paths" for _, name, _ in double.launches) == moves
    assert_within(counts, 10, 2.2, 2.6, 7)


@pytest.mark.parametrize(
    ("name", "resolution", "launches"),
    [("mean at 800", 16, 270), slow("ILU at 800", 40, 250)],
    ids=["multigrid", "ILU"],
)
def test_a_stationary_solve(counted, name, resolution, launches):
    """A first cycle is launched stage by stage, and the others replayed. The counts include setting up the grid."""
    result, solves, counts = counted(name, (GridSolver, "solve"), resolution=resolution)
    assert (solves, work["captures"]) == (3, 3) and result.info["iterations"] <= 10
    assert_within(counts, launches, 20, 42, 7)


@pytest.mark.parametrize(
    ("name", "options", "most"),
    [
        ("50 Euler steps", {"resolution": 4}, (15, 2.3, 0.9, 6)),
        slow(
            "curve at 400",
            {"resolution": 4, "rtol": 1e-2, "quantity": fk.Mean("plastic", [0.2, 0.4])},
            (18, 2.5, 1.4, 6),
        ),
    ],
)
def test_a_stage_of_a_time_step(counted, name, options, most):
    """It waits once for its solve, and once for its readings."""
    assert_within(counted(name, (GridSolver, "solve"), **options)[2], *most)


def test_the_iterations_that_a_card_is_given_ahead_change_no_bit(cuda, monkeypatch):
    def energy():
        method = fk.PDE(1e-2, "upwind", 4, dt=0.01, backend="cuda")
        return fk.solve(ROWS["50 Euler steps"].model, fk.Mean("y**2", 0.04), method).value

    usual, solve = energy(), Richardson.solve
    monkeypatch.setattr(Richardson, "solve", lambda self, *rest: setattr(self, "_expected", 7) or solve(self, *rest))
    assert energy() == usual


def test_a_short_step_takes_few_levels_and_no_more_iterations(monkeypatch):
    def solved():
        depths.clear()
        result = fk.solve(YIELDING, fk.Mean("y**2", 4e-3), fk.PDE(1e-3, "upwind", 64, dt=1e-3, solver="multigrid"))
        return result, max(depths)

    factor, depths = _LineSolver.factor, []
    monkeypatch.setattr(_LineSolver, "factor", lambda self, *at: factor(self, *at) or depths.append(self.depth))
    result, depth = solved()
    monkeypatch.setattr("gpufk.pde.linear.preconditioners._MOST_CROSSED", 0)
    with_all, most = solved()
    assert depth <= 2 and most == 8
    assert result.info["iterations"] <= with_all.info["iterations"]
    assert result.value == pytest.approx(with_all.value, rel=1e-5)


@pytest.mark.parametrize(
    ("cores", "state", "in_time", "on_cpu", "on_gpu"),
    [
        (2, "cold", False, 1400, 1600), (2, "cached", False, 900, 1100), (2, "started", False, 110, 140),
        (16, "cold", False, 2600, 2900), (16, "started", False, 200, 270), (16, "cached", True, 190, 230),
    ],
)  # fmt: skip
def test_auto_takes_a_grid_to_the_gpu_where_the_manual_says(
    double, monkeypatch, tmp_path, cores, state, in_time, on_cpu, on_gpu
):
    monkeypatch.setattr("gpufk.backends.machine.cores", lambda: cores)
    monkeypatch.setattr("gpufk.pde.linear.solver.require_memory", lambda *_: None)
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    if state == "cached":
        (tmp_path / "a.cubin").touch()
    if state == "started":
        backends.get("cuda")
    method = fk.PDE(scheme="upwind")
    chosen = [choose_solver(dynamics_of(YIELDING), method, n, in_time, 12)[0].name for n in (on_cpu, on_gpu)]
    assert chosen == ["cpu", "cuda"]


def test_auto_starts_no_gpu_for_small_work_and_knows_one_that_is_slow_in_double(double, monkeypatch):
    monkeypatch.setattr("gpufk.backends.machine.cores", lambda: 32)
    monkeypatch.setattr(double, "attributes", WORKSTATION)
    assert fk.solve(YIELDING, fk.Mean("y**2", inf), fk.MonteCarlo(2000, 1)).backend == "cpu"
    assert not double.launches
    chosen = [backends.select("auto", Workload(path_steps=1e12, is_single=is_single)) for is_single in (False, True)]
    assert [backend.name for backend in chosen] == ["cpu", "cuda"]


def test_auto_counts_the_steps_that_events_add(double, monkeypatch):
    seen, select = [], backends.select
    monkeypatch.setattr(backends, "select", lambda name, load: seen.append(load.path_steps) or select("cpu"))
    result = fk.solve(YIELDING, fk.Mean("plastic", 4), fk.MonteCarlo(20_000, 1))
    assert max(seen) == pytest.approx(2 * 20_000 * result.info["steps"], rel=0.3)


def test_cupy_is_imported_without_its_slow_reductions_unless_they_are_asked_for(needs_nvrtc):
    code = "from gpufk.backends.cuda import import_cupy; print(import_cupy()._core.get_routine_accelerators())"
    plain = {name: value for name, value in os.environ.items() if name != "CUPY_ACCELERATORS"}
    environments = plain, plain | {"CUPY_ACCELERATORS": "cub"}
    printed = [subprocess.check_output([sys.executable, "-c", code], env=one, text=True) for one in environments]
    assert printed == ["[]\n", "[1]\n"]
