"""Many points at once, beside the same points one at a time. With a GPU, each row is timed on it too."""

import time
import tracemalloc
from math import inf

import numpy as np
import pytest

import gpufk as fk
from gpufk import backends
from gpufk.backends import machine
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.pde.linear.fronts import FrontPlan, Fronts
from gpufk.pde.points import solver
from gpufk.services import blas
from tests.support import el_centro

YIELDING, PLASTIC = fk.ElastoPlastic(0.25), fk.Mean("plastic", 4)
pytestmark = pytest.mark.filterwarnings("ignore::gpufk.AccuracyWarning")


@pytest.fixture(params=["cpu", "cuda"])
def backend(request):
    try:
        return backends.get(request.param).name
    except fk.BackendError:
        pytest.skip("no CUDA device")


@pytest.fixture
def gpu(backend):
    if backend != "cuda":
        pytest.skip("it is for a GPU")


def one_at_a_time(results, best_time, count=8):
    """The seconds of a point alone, for some points whose answers must agree."""
    chosen = [results[n] for n in np.linspace(0, len(results) - 1, count).astype(int)]
    fk.solve(chosen[0].model, chosen[0].quantity, chosen[0].method)  # which compiles
    seconds, alone = best_time(lambda: [fk.solve(r.model, r.quantity, r.method) for r in chosen], rounds=1)
    deviations = 4.5 if chosen[0].info.get("paths", 1) > 1 else 1
    assert all(abs(a.value - b.value) <= deviations * (a.error + b.error) for a, b in zip(alone, chosen, strict=True))
    return seconds / count


def test_a_hundred_bounds(backend, ours, best_time, report):
    method, over = fk.MonteCarlo(10**4, 1, backend=backend), {"bound": np.linspace(0.1, 1, 100)}
    seconds, results = ours(swept := lambda: fk.sweep(YIELDING, PLASTIC, method, over=over), rounds=7)
    steps = 10**4 * sum(result.info["steps"] for result in results)
    paths = 10**5
    for _ in range(4):  # more paths take more steps each
        paths = round(
            paths * (steps / paths / fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(paths, 1)).info["steps"]) ** 0.8
        )
    one = (solved := lambda: fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(paths, 1, backend=backend)))()
    # In pairs, since a shared machine changes its speed by more than the margin.
    ratios = [best_time(swept, rounds=1)[0] / best_time(solved, rounds=1)[0] for _ in range(15)]
    ratio = np.median(ratios) * paths * one.info["steps"] / steps
    report("sweep / one solve of as many steps", ratio, at_most=1.3 if backend == "cpu" else None)
    report("seconds", seconds, at_most=0.2 if backend == "cuda" else None)
    report("one at a time / together", 100 * one_at_a_time(results, best_time) / seconds)


def listed(count):
    random = np.random.default_rng(0)
    return {"bound": random.uniform(0.1, 1, count), "damping": random.uniform(0.1, 2, count)}


def test_listed_points_of_few_paths(backend, ours, best_time, report):
    method, points = fk.MonteCarlo(100, 1, backend=backend), listed(10_000)
    seconds, results = ours(lambda: fk.sweep(YIELDING, PLASTIC, method, points=points))
    report("ms a point", seconds / 10, at_most=1 if backend == "cpu" else 0.1)
    report("one at a time / together", 10_000 * one_at_a_time(results, best_time) / seconds)


def histories(periods, scales, backend):
    model = fk.ElastoPlastic.from_structure(0.5, 0.05, 0.02, el_centro())
    over = {"period": np.geomspace(0.05, 5, periods), "noise.scale": np.linspace(0.2, 4, scales)}
    return lambda: fk.sweep(model, fk.Peak("x", 31.18), fk.MonteCarlo(backend=backend), over=over)


def test_histories(backend, ours, best_time, report, monkeypatch):
    seconds, results = ours(work := histories(100, 50, backend))
    report("seconds of 5,000", seconds, at_most=0.15 if backend == "cuda" else None)
    report("one at a time / together", 5000 * one_at_a_time(results, best_time) / seconds)
    run, in_kernels, outside = KernelPaths.run, [], []

    def timed(*arguments):
        began = time.perf_counter()
        records = run(*arguments)
        in_kernels.append(time.perf_counter() - began)
        return records

    monkeypatch.setattr(KernelPaths, "run", timed)
    for _ in range(3):
        in_kernels.clear()
        outside.append(best_time(work, rounds=1)[0] - sum(in_kernels))
    report("µs of Python a history", 1e6 * min(outside) / 5000, at_most=10)


def test_a_million_histories(gpu, ours, report):
    report("seconds", ours(histories(1000, 1000, "cuda"), rounds=2)[0], at_most=5)


def test_a_transient_at_many_points(backend, ours, best_time, report):
    over = {"bound": np.linspace(0.1, 1, 16), "damping": np.linspace(0.1, 2, 16)}
    seconds, results = ours(lambda: fk.sweep(YIELDING, PLASTIC, fk.PDE(backend=backend), over=over), rounds=2)
    report("together / one at a time", seconds / 256 / one_at_a_time(results, best_time, 24), note=f"{seconds:.1f} s")


def test_a_map_by_the_pde(backend, ours, best_time, report):
    over, method = {"bound": np.linspace(0.1, 1, 32), "damping": np.linspace(0.1, 2, 32)}, fk.PDE(backend=backend)
    seconds, results = ours(lambda: fk.sweep(YIELDING, fk.Mean("plastic", inf), method, over=over), rounds=2)
    report("seconds", seconds, at_most=3 if backend == "cuda" else None, note=f"{seconds / 1.024:.0f} ms a point")
    of_one = one_at_a_time(results, best_time, 24)
    report("together / one at a time", seconds / 1024 / of_one, at_most=0.5, note=f"{1e3 * of_one:.0f} ms alone")


def test_ways_to_factor_a_group_on_a_cpu(ours, best_time, report, monkeypatch):
    """The matrices are those of a group's finest mesh."""
    seen, factored = [], solver.ReorderedFactors
    monkeypatch.setattr(solver, "ReorderedFactors", lambda *given: seen.append(given) or factored(*given))
    patterns, ordered = {}, solver.SharedOrder
    monkeypatch.setattr(
        solver, "SharedOrder", lambda *given: ordered(given[0], patterns.setdefault(given[1].size, given[1]))
    )
    fk.sweep(YIELDING, fk.Mean("plastic", inf), fk.PDE(backend="cpu"), over={"bound": np.linspace(0.3, 0.4, 8)})
    order, values, scales = max(seen, key=lambda given: given[1].size)
    pattern, cpu = patterns[scales.shape[1]], backends.get("cpu")
    plan = FrontPlan(cpu, pattern)
    with blas.on_one_thread(), machine.one_thread():
        seconds = ours(lambda: factored(order, values, scales), rounds=9)[0]
        of_own = best_time(lambda: [cpu.factor(pattern.matrix(one)) for one in values], rounds=9)[0]
        of_fronts = best_time(lambda: Fronts(plan, values, scales, is_rough=True), rounds=9)[0]
    report("an order for each / a shared one", of_own / seconds, at_least=1, note=f"{pattern.size:,} unknowns")
    report("fronts / SuperLU in a shared order", of_fronts / seconds, at_least=1)


HARDENING = fk.ElastoPlastic.from_structure(0.5, 0.05, 0.02, 0.4, hardening=0.1)


@pytest.mark.parametrize(
    ("model", "quantity", "rtol", "goal"),
    [
        (YIELDING, fk.Variance("x", 4), 1e-4, 0.75),
        (HARDENING, fk.Mean("x**2", inf), 1e-3, 0.7),
        (fk.ElastoPlastic(0.5), fk.Crossing("x", 1.5, 10), 1e-4, 0.5),
        (fk.ElastoPlastic(0.5, noise=fk.OrnsteinUhlenbeck(1, 0.5)), fk.Mean("y**2", inf), 1e-4, 0.5),
    ],
    ids=["transient", "hardening", "crossing", "coloured"],
)
def test_one_problem_by_fronts(gpu, model, quantity, rtol, goal, ours, best_time, report):
    seconds, result = ours(lambda: fk.solve(model, quantity, fk.PDE(rtol, backend="cuda")))
    on_cpu, expected = best_time(lambda: fk.solve(model, quantity, fk.PDE(rtol, backend="cpu")))
    assert abs(result.value - expected.value) <= result.error + expected.error
    report("seconds", seconds, at_most=goal)
    report("all cores / GPU", on_cpu / seconds)


def short_histories(count):
    model = fk.ElastoPlastic(0.01, 1, 40, fk.Record([0, 1, -2, 1.5, 0], 0.2))
    return fk.sweep(model, fk.Peak("x", 1), points={"bound": np.linspace(0.001, 0.02, count)})


@pytest.mark.parametrize("suffix", ["json", "nc"])
def test_saving_and_loading(suffix, ours, best_time, report, tmp_path):
    results, path = short_histories(100_000), tmp_path / f"results.{suffix}"
    report("seconds to save 100,000", ours(lambda: results.save(path))[0], at_most=2)
    seconds, loaded = best_time(lambda: fk.load(path))
    assert loaded[-1].value == results[-1].value
    report("seconds to load them", seconds, at_most=2)


@pytest.mark.parametrize("kind", ["histories", "paths", "meshes"])
def test_ten_times_the_points(kind, ours, best_time, report):
    count, work = {
        "histories": (100_000, short_histories),
        "paths": (5000, lambda count: fk.sweep(YIELDING, PLASTIC, fk.MonteCarlo(100, 1), points=listed(count))),
        "meshes": (60, lambda count: fk.sweep(YIELDING, fk.Mean("plastic", inf), fk.PDE(1e-3), points=listed(count))),
    }[kind]

    def peak_bytes(count):
        tracemalloc.start()
        work(count)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    of_few = best_time(lambda: work(count))[0]
    report("times the time", ours(lambda: work(10 * count), rounds=2)[0] / of_few, at_most=11)
    report("times the memory", peak_bytes(10 * count) / peak_bytes(count), at_most=11)
