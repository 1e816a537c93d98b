"""The PDE beside SciPy's sparse LU and PyAMG, on the paper's grid of 2,563,201 unknowns."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import inf
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import diags
from scipy.sparse.linalg import splu

import gpufk as fk
from gpufk import backends
from gpufk.analysis.structure import dynamics_of
from gpufk.backends import machine
from gpufk.pde.fields import operator_for
from gpufk.pde.linear.preconditioners import Multigrid

DISCOUNT = 1e-3
GRID = {"scheme": "upwind", "resolution": 800, "velocity_limit": 3}
MODELS = {"yielding": fk.ElastoPlastic(0.25), "obstacle": fk.Obstacle(0.25, 0.5)}
CONVERGED_ENERGY = {"yielding": 0.42076346, "obstacle": 0.27530218}
ENERGY = fk.Mean("y**2", inf)


@pytest.fixture(scope="module", params=MODELS)
def lu(request):
    """The paper's way: factor λE − L with SciPy's defaults, and read λu at the start."""
    grid = fk.generator(MODELS[request.param], fk.PDE(**GRID))
    matrix = (diags(DISCOUNT * grid.mass) - grid.matrix).tocsc()
    source = grid.mass * np.tile(grid.velocity**2, len(grid.position))
    began = time.perf_counter()
    factors = splu(matrix)
    factoring, solving = time.perf_counter() - began, inf
    for _ in range(3):
        began = time.perf_counter()
        value = DISCOUNT * factors.solve(source)[len(source) // 2]
        solving = min(solving, time.perf_counter() - began)
    found = {"matrix": matrix, "source": source, "value": value, "factoring": factoring, "solving": solving}
    return SimpleNamespace(name=request.param, model=MODELS[request.param], **found)


def in_fresh_process(model, resolution):
    """Seconds (the best of two), peak bytes and the result of a stationary mean."""
    script = f"""
import json, re, gpufk as fk
method = fk.PDE(**{GRID | {"resolution": resolution}})
results = [fk.solve(fk.{model!r}, fk.Mean("y**2", float("inf")), method) for _ in range(2)]
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps([min(r.info["seconds"] for r in results), peak, results[0].value, results[0].error]))
"""
    return json.loads(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout)


def test_table_entry(lu, ours, best_time, report):
    first, second = {
        "yielding": [(fk.Mean("plastic", inf), 0.46468817), (fk.GrowthRate("y*plastic"), 0.5110273)],
        "obstacle": [(ENERGY, 0.27530218), (fk.GrowthRate("x"), 0.017678863)],
    }[lu.name]
    graded = partial(fk.solve, lu.model, method=fk.PDE(scheme="graded"))
    timings = ours(lambda: graded(first[0])), best_time(lambda: graded(second[0]))
    for (_, result), (_, reference) in zip(timings, (first, second), strict=True):
        assert result.value == pytest.approx(reference, rel=1e-4)
    seconds = max(seconds for seconds, _ in timings)
    report("splu / the slower table entry", lu.factoring / seconds, at_least=100, note=f"{seconds:.2f} s")


def test_stationary_mean(lu, ours, best_time, report):
    import pyamg

    seconds, result = ours(lambda: fk.solve(lu.model, ENERGY, fk.PDE(**GRID, discount=DISCOUNT)))
    assert abs(result.value - lu.value) < 1e-7
    report(
        "splu / gpufk",
        (lu.factoring + lu.solving) / seconds,
        at_least=20,
        note=f"{lu.factoring:.0f} s, {seconds:.2f} s",
    )
    report("difference from LU", abs(result.value - lu.value), at_most=1e-7)

    matrix = lu.matrix.tocsr()
    amg_seconds, u = best_time(lambda: pyamg.air_solver(matrix).solve(lu.source, tol=1e-8, accel="gmres"), rounds=1)
    assert DISCOUNT * u[len(u) // 2] == pytest.approx(lu.value, rel=1e-5)
    report("air_solver / gpufk", amg_seconds / seconds, at_least=10, note=f"{amg_seconds:.0f} s")


def test_euler_step(lu, ours, best_time, report):
    """The difference of two runs, so set-up cancels. It still includes the coarser grids of the error estimate."""

    def run(steps, **options):
        return fk.solve(lu.model, fk.Mean("y**2", steps * 1e-4), fk.PDE(**GRID | options, dt=1e-4))

    (short, _), (long, result) = best_time(lambda: run(5), rounds=2), ours(lambda: run(45), rounds=2)
    assert result.value == pytest.approx(run(45, resolution=100, solver="direct").value, rel=1e-3)
    step = (long - short) / 40
    report("LU back-substitution / step", lu.solving / step, at_least=10, note=f"{lu.solving:.2f} s, {step:.3f} s")


def test_whole_curve(lu, ours, report):
    """The peer's time is one back-substitution times 40,000."""
    observable, converged = ("plastic", 0.46464463) if lu.name == "yielding" else ("y**2", 0.27530217)
    seconds, result = ours(lambda: fk.solve(lu.model, fk.Mean(observable, np.linspace(0, 4, 41)), fk.PDE(**GRID)), 1)
    assert abs(result.value[-1] - converged) <= result.error[-1]
    report(
        "40,000 LU steps / gpufk",
        40_000 * lu.solving / seconds,
        at_least=500,
        note=f"{seconds:.0f} s, {result.info['steps']} steps",
    )
    report("time error", result.info["errors"]["time steps"], at_most=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_ten_times_the_unknowns(name, ours, report):
    _, small = ours(lambda: in_fresh_process(MODELS[name], 800), rounds=1)
    large = in_fresh_process(MODELS[name], 2530)
    for _, _, value, error in (small, large):
        assert abs(value - CONVERGED_ENERGY[name]) <= error
    report("GB at resolution 800", small[1] / 1e9, at_most=1.5)
    report("time at 2,530 / at 800", large[0] / small[0], at_most=13, note=f"{large[0]:.1f} s, {small[0]:.2f} s")
    report("memory at 2,530 / at 800", large[1] / small[1], at_most=11, note=f"{large[1] / 1e9:.1f} GB")


def test_memory_bandwidth(ours, best_time, report):
    """Bytes that each kernel must move, over what NumPy moves on all cores in a[:] += b."""
    arrays = np.ones((machine.threads(), 2, 2**25))
    with ThreadPoolExecutor(len(arrays)) as pool:
        seconds, _ = best_time(lambda: list(pool.map(lambda pair: np.add(*pair, out=pair[0]), arrays)), rounds=7)
    stream = 1.5 * arrays.nbytes / seconds
    operator = operator_for(dynamics_of(MODELS["obstacle"]), inf, fk.PDE(**GRID))
    multigrid, size = Multigrid(operator), operator.grid.size
    multigrid.factor(1.0, 0.0)
    basis, out = np.ones((8, size)), np.ones(size)
    operator.mask(basis[0])  # (E − L)⁻¹ E 1 = 1
    # On two grids' worth of nodes: 2.5 line sweeps of 52 bytes a node, and 36 bytes for the transfers.
    cycle, _ = ours(lambda: multigrid.apply(False, basis[0], out), rounds=9)
    for _ in range(8):  # cycles on the residual converge
        operator.apply(1.0, 0.0, False, out, basis[1])
        multigrid.apply(False, basis[0] - basis[1], basis[2])
        out += basis[2]
    assert np.median(out) == pytest.approx(1, rel=1e-3)
    shares = {
        "multigrid cycle": 2 * (2.5 * 52 + 36) / cycle,
        "operator": 24 / best_time(lambda: operator.apply(1.0, 0.0, False, basis[0], out), rounds=9)[0],
        "Krylov update": 80 / best_time(lambda: backends.get("cpu").combine(np.ones(8), basis, out), rounds=9)[0],
    }
    for name, per_node in shares.items():
        report(f"share of bandwidth: {name}", per_node * size / stream, note=f"of {stream / 1e9:.1f} GB/s")


@pytest.mark.parametrize(("scheme", "resolution"), [("graded", 24), ("graded", 48), ("graded", 96), ("upwind", 200)])
@pytest.mark.parametrize("horizon", [1, inf])
def test_solver_crossover(scheme, resolution, horizon, ours, best_time, report):
    """What solver="auto" rests on. Times include the trial grid and the grids of the error estimate."""

    def run(solver):
        return fk.solve(MODELS["yielding"], fk.Mean("y**2", horizon), fk.PDE(1e-3, scheme, resolution, solver=solver))

    seconds, chosen = ours(lambda: run("auto"), rounds=2)
    for solver in ("direct", "ilu", "multigrid"):
        other, result = best_time(lambda solver=solver: run(solver), rounds=1)
        assert result.value == pytest.approx(chosen.value, rel=1e-4)
        report(f"{solver} / auto", other / seconds, note=f"auto is {chosen.info['solver']}, {seconds:.2f} s")
