"""Whole solves on a GPU beside all of the machine's cores, hand-written CUDA and JAX. They skip where there is none."""

import time
from dataclasses import replace
from math import inf, sqrt

import numpy as np
import peers
import pytest
from processes import timed_apart

import gpufk as fk
from gpufk import backends
from gpufk.analysis import pilot
from gpufk.analysis.structure import dynamics_of
from gpufk.backends import graphs, machine
from gpufk.backends.cuda import CudaModule
from gpufk.pde.domain.choice import domain_for
from gpufk.pde.grids.grid import build_grid
from gpufk.pde.grids.kernel_operator import KernelOperator
from gpufk.pde.linear.preconditioners import Multigrid
from tests.backends.cuda.rows import OBSTACLE, ROWS, YIELDING

ENERGY_AT_4, ENERGY_SPREAD = 0.27530217, 0.385
# The rows that would take the cores minutes: a smaller one, and how many times more work the whole is.
SCALED = {
    "fixed steps": ({"paths": 10**6}, None, 10),
    "1e8 paths": ({"paths": 3 * 10**6}, None, 100 / 3 * (100 / 3) ** 0.25),  # steps shorten with the paths
    "40000 Euler steps": ({}, fk.Mean("y**2", 0.02), 200),
    "curve at 800": ({"resolution": 400}, None, 4),
}
FIRST_ANSWERS = {
    "mean at 800": "ElastoPlastic(0.25), Mean('plastic', inf), PDE(scheme='upwind', resolution=800, backend={!r})",
    "fixed steps": "Obstacle(0.25, 0.5), Mean('y**2', 4), MonteCarlo(10**7, 1, 'fixed', 1e-3, backend={!r})",
}


@pytest.fixture(autouse=True)
def cuda():
    try:
        return backends.get("cuda")
    except fk.BackendError:
        pytest.skip("no CUDA device")


def solved(name, backend, quantity=None, **options):
    row = ROWS[name]
    if name == "ten storeys":  # which stands for a new model
        pilot._outcome.cache_clear()
    return fk.solve(row.model, quantity or row.quantity, replace(row.method, backend=backend, **options))


def seconds_in_kernels(cupy, monkeypatch, work):
    """Between events around each of gpufk's own launches and graphs. CuPy's kernels and copies count as idle."""
    pairs, is_inside = [], []

    def timed(function):
        def between_events(*arguments):
            if is_inside or graphs._is_capturing.get():
                return function(*arguments)
            pairs.append((cupy.cuda.Event(), cupy.cuda.Event()))
            is_inside.append(pairs[-1][0].record())
            function(*arguments)
            is_inside.clear()
            return pairs[-1][1].record()

        return between_events

    with monkeypatch.context() as patch:
        patch.setattr(CudaModule, "launch", timed(CudaModule.launch))
        patch.setattr(graphs.Graphs, "__call__", timed(graphs.Graphs.__call__))
        work()
    pairs[-1][1].synchronize()
    return sum(cupy.cuda.get_elapsed_time(*pair) for pair in pairs) / 1e3


@pytest.mark.parametrize("name", ROWS)
def test_row(name, cuda, ours, best_time, report, monkeypatch):
    options, quantity, factor = SCALED.get(name, ({}, None, 1))
    is_long = ROWS[name].goal > 10
    on_cpu, expected = best_time(lambda: solved(name, "cpu", quantity, **options), rounds=2)
    part, result = best_time(lambda: solved(name, "cuda", quantity, **options), rounds=2)
    assert np.all(np.abs(result.value - expected.value) <= 6 * expected.error), (result, expected)
    seconds, _ = ours(lambda: solved(name, "cuda"), rounds=1 if is_long else 3)
    report("seconds", seconds, at_most=ROWS[name].goal, note=cuda.device_name())
    report(f"{machine.threads()} cores / the card", on_cpu * factor / seconds, note="scaled" * (factor > 1))
    busy = seconds_in_kernels(cuda.xp, monkeypatch, lambda: solved(name, "cuda", quantity if is_long else None))
    report("share of the time that it is busy", busy / (part if is_long else seconds))
    if factor == 1:
        chosen, automatic = best_time(lambda: solved(name, "auto"), rounds=2)
        report('"auto" / the better backend', chosen / min(seconds, on_cpu), at_most=1.3, note=automatic.backend)


@pytest.mark.parametrize(("name", "make", "goal"), [("CUDA", peers.cuda_obstacle, 2), ("JAX", peers.jax_obstacle, 10)])
def test_fixed_steps_beside(name, make, goal, ours, best_time, report):
    if name == "JAX" and pytest.importorskip("jax").default_backend() != "gpu":
        pytest.skip('JAX has no GPU: pip install "jax[cuda13]"')
    paths = 2**22
    theirs, value = best_time(make(1e-3, 4, paths), rounds=2)
    seconds, result = ours(lambda: solved("fixed steps", "cuda"))
    for estimate in value, result.value:  # both have the bias of the fixed step, which is about dt
        assert abs(estimate - ENERGY_AT_4) < 4 * ENERGY_SPREAD / sqrt(paths) + 1e-3
    rate = ROWS["fixed steps"].method.paths / seconds
    report(f"{name} / gpufk", rate * theirs / paths, at_least=goal, note=f"{4000 * rate:.2g} steps a second")


@pytest.mark.parametrize("resolution", [800, 2400])
@pytest.mark.parametrize("model", [YIELDING, OBSTACLE], ids=["yielding", "obstacle"])
def test_cycles_share_of_the_bandwidth(model, resolution, cuda, ours, best_time, report):
    def twenty_times(launch):
        for _ in range(20):
            launch()
        return cuda.norm(out[:1])  # which waits

    dynamics = dynamics_of(model)
    operator = KernelOperator(dynamics, build_grid(dynamics, domain_for(dynamics, inf), "upwind", resolution), cuda)
    multigrid, size = Multigrid(operator), operator.grid.size
    rhs, out, large = operator.mask(cuda.xp.ones(size)), cuda.xp.ones(size), cuda.xp.zeros((2, 8 * size))
    factoring, _ = best_time(lambda: twenty_times(lambda: multigrid.factor(1.0, 0.0)))
    cycles, _ = ours(lambda: twenty_times(lambda: multigrid.apply(False, rhs, out)))
    assert 0.1 < np.median(cuda.to_host(out)) < 2  # (E − L)⁻¹ E 1 = 1
    copies, _ = best_time(lambda: twenty_times(lambda: large.__setitem__(1, large[0])))
    # On two grids' worth of nodes: 2.5 line sweeps of 52 bytes a node, and 36 bytes for the transfers.
    share = 2 * (2.5 * 52 + 36) * size / cycles / (large.nbytes / copies)
    report(
        "share of the copy bandwidth", share, note=f"{50 * cycles:.2f} ms a cycle, {50 * factoring:.2f} ms to factor"
    )


@pytest.mark.parametrize("name", FIRST_ANSWERS)
def test_first_answer(name, ours, report, tmp_path):
    """From starting Python: with empty caches, and then with full ones."""

    def seconds(backend):
        caches = {key: str(tmp_path / backend / key) for key in ("GPUFK_CACHE_DIR", "CUPY_CACHE_DIR")}
        began = time.perf_counter()
        _, value, error = timed_apart(f"solve({FIRST_ANSWERS[name].format(backend)})", **caches)
        assert 0 < error < 0.02 * value
        return time.perf_counter() - began

    chosen = ours(lambda: seconds("auto"), rounds=1)[1], seconds("auto")
    named = {backend: (seconds(backend), seconds(backend)) for backend in ("cpu", "cuda")}
    report("seconds with empty caches", chosen[0], at_most=5, note=f"{named['cuda'][0]:.1f} s on the card")
    for n, caches in enumerate(("empty", "full")):
        report(f'"auto" / the better, {caches} caches', chosen[n] / min(one[n] for one in named.values()), at_most=1.3)
