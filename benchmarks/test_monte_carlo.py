"""Monte Carlo on all cores beside scalar C on one, JAX and diffrax."""

import tracemalloc
from functools import partial
from math import inf, sqrt

import numpy as np
import peers
import pytest

import gpufk as fk
from gpufk import backends
from gpufk.analysis.structure import dynamics_of
from gpufk.montecarlo import bias, program, variant
from gpufk.montecarlo.job import MonteCarloJob
from gpufk.montecarlo.kernel_paths import KernelPaths

OBSTACLE, ENERGY, ENERGY_AT_4, ENERGY_SPREAD = fk.Obstacle(0.25, 0.5), fk.Mean("y**2", 4), 0.27530217, 0.385
YIELDING, PLASTIC, PLASTIC_AT_4 = fk.ElastoPlastic(0.25), fk.Mean("plastic", 4), 0.46464463
DT, STEPS, PATHS = 1e-4, 40_000, 16_000


def fixed_obstacle(paths=PATHS, **options):
    result = fk.solve(OBSTACLE, ENERGY, fk.MonteCarlo(paths, 1, "fixed", DT, **options))
    assert abs(result.value - ENERGY_AT_4) < 4 * result.error
    return result


def peer_obstacle(best_time, make, paths, dt=DT):
    """Seconds a step."""
    seconds, value = best_time(make(dt, 4, paths), rounds=1)
    assert abs(value - ENERGY_AT_4) < 4 * ENERGY_SPREAD / sqrt(paths)
    return seconds * dt / (4 * paths)


def test_fixed_step(ours, best_time, report, monkeypatch):
    """The rounds take turns, so that a busy spell of a shared machine falls on all sides alike."""

    def on_one_thread():
        with monkeypatch.context() as patch:
            patch.setenv("GPUFK_THREADS", "1")
            return fixed_obstacle()

    ours(fixed_obstacle, rounds=1)
    fixed_obstacle(100, precision="single")
    runs = fixed_obstacle, on_one_thread, lambda: fixed_obstacle(precision="single")
    rounds = [
        [best_time(run, rounds=1)[0] / (PATHS * STEPS) for run in runs]
        + [peer_obstacle(best_time, peers.scalar_obstacle, 400)]
        for _ in range(5)
    ]
    step, alone, single, scalar = np.median(rounds, axis=0)
    note = f"{1e-6 / step:.0f} and {1e-6 / scalar:.1f} million steps/s"
    report("scalar C / gpufk", scalar / step, at_least=20, note=note)
    report("scalar C / gpufk on one thread", scalar / alone, at_least=10)
    report("JAX / gpufk", peer_obstacle(best_time, peers.jax_obstacle, 10_000, dt=1e-3) / step, at_least=20)
    report("double / single", step / single, at_least=1.7)
    report("one thread / all", alone / step, at_least=1.8)


_NORMALS_ONLY = """using Scalar = double;
#include "random.h"
KERNEL only_normals(int first, int last, int rounds, double* mean_square) {
    Stream stream = {lane_numbers(), splat_word(0), splat_word(0)};
    const Key key(1);
    Real sum = {}, normals[16];
    for (int round = 0; round < rounds; ++round, stream.round += 1) {
        draw_normals<4>(stream, key, 0, normals);
        for (int n = 0; n < 16; n += 2) sum += normals[n] * normals[n] + normals[n + 1] * normals[n + 1];
    }
    mean_square[0] = sum[0] / (16.0 * rounds), mean_square[1] = LANES;
}
"""


def test_cost_of_random_numbers(ours, best_time, report, monkeypatch):
    monkeypatch.setenv("GPUFK_THREADS", "1")
    kernels, out, rounds = backends.get("cpu").module("vectors.cu", _NORMALS_ONLY), np.zeros(2), 2_000_000
    seconds, _ = best_time(lambda: kernels.launch("only_normals", 1, 1, rounds, out))
    assert out[0] == pytest.approx(1, abs=2e-3)
    step = ours(lambda: fixed_obstacle(4000))[0] / (4000 * STEPS)
    report("a step / its two normals alone", step / (seconds / (8 * rounds * out[1])))


def test_duffing(ours, best_time, report):
    """Both are of weak order 2 with nearly the same constant, so the same step gives the same error."""
    model, quantity, paths, dt = fk.Smooth(dy="-y - x - x**3"), fk.Mean("x**2", 4), 400_000, 0.05
    exact = fk.solve(model, quantity).value
    seconds, result = ours(lambda: fk.solve(model, quantity, fk.MonteCarlo(paths, 1, "fixed", dt)))
    theirs, value = best_time(peers.diffrax_duffing(dt, 4, paths), rounds=2)
    default, adaptive = best_time(lambda: fk.solve(model, quantity, fk.MonteCarlo(paths, 1)))
    assert max(abs(estimate - exact) for estimate in (result.value, value, adaptive.value)) < 4 * result.error
    report("diffrax / gpufk", theirs / seconds, at_least=20, note=f"{theirs:.1f} s, {seconds:.2f} s")
    report("diffrax / gpufk's default steps", theirs / default, note=f"{adaptive.info['steps']:.0f} steps against 80")


def test_adaptive_steps(ours, best_time, report):
    paths = 10**6
    seconds, result = ours(lambda: fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(paths, 1)), rounds=2)
    assert abs(result.value - PLASTIC_AT_4) < 4 * result.error
    scalar, value = best_time(peers.scalar_yielding(1e-5, 4, 200), rounds=1)
    assert abs(value - PLASTIC_AT_4) < 4 * 0.5 / sqrt(200)
    note = f"{seconds / paths * 1e6:.1f} µs and {result.info['steps']:.0f} steps a path"
    report("scalar C at dt = 1e-5 / gpufk", (scalar / 200) / (seconds / paths), at_least=3000, note=note)

    # The fixed step's bias is proportional to dt. Measure its slope, and time the dt that meets the same bound.
    coarse = fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(4 * paths, 1, "fixed", 0.02))
    dt = 4 / round(4 / (0.02 * (result.error / 3) / abs(coarse.value - PLASTIC_AT_4)))
    fixed, check = best_time(lambda: fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(paths // 10, 1, "fixed", dt)), rounds=1)
    assert abs(check.value - PLASTIC_AT_4) < 4 * check.error
    report("fixed / adaptive at equal bias", 10 * fixed / seconds, note=f"dt = {dt:.1e}")


CHECKED = {
    "yielding": (YIELDING, PLASTIC),
    "stationary": (fk.ElastoPlastic(1), fk.Mean("y**2", inf)),
    "curve": (YIELDING, fk.Mean("plastic", np.linspace(0, 4, 101))),
    "obstacle": (OBSTACLE, ENERGY),
    "dissipation": (YIELDING, fk.DissipationRate(4)),
    "earthquake": (fk.ElastoPlastic(0.1, 0.2, 4, fk.KanaiTajimi(0.03, 15, 0.6)), fk.Variance("x", 3)),
    "duffing": (fk.Smooth(dy="-y - x - x**3"), fk.Mean("x**2", 4)),
    "crossing": (fk.Smooth(), fk.Crossing("x", 1, 4)),
    "exit": (fk.Smooth(), fk.ExitTime("x", 1)),
}


@pytest.mark.parametrize("case", CHECKED)
def test_cost_of_the_bias_check(case, ours, best_time, report, monkeypatch):
    """Over eight seeds, so that a second look or a refinement counts as often as it happens."""

    def checked(seed):
        result = fk.solve(*CHECKED[case], fk.MonteCarlo(seed=seed))
        assert np.all(np.abs(result.info["step_bias"]) <= result.error / 3)
        return result

    def unchecked(seed):
        with monkeypatch.context() as patch:
            patch.setattr(bias.PlainSampler, "_measured", lambda self, checked, *_, **__: checked)
            return fk.solve(*CHECKED[case], fk.MonteCarlo(seed=seed))

    _, result = ours(lambda: checked(0), rounds=2)
    assert np.all(np.abs(unchecked(0).value - result.value) <= 6 * result.error)
    seconds = [[best_time(partial(run, seed), rounds=4)[0] for run in (checked, unchecked)] for seed in range(8)]
    with_check, without = np.sum(seconds, axis=0)
    report("with the check / without", with_check / without, at_most=1.25, note=f"{with_check / 8:.2f} s")


def test_idle_lanes(ours, report):
    """A lane waits for the end of its round after each path, and for the other lanes after its last."""
    run = MonteCarloJob(dynamics_of(YIELDING), [PLASTIC], fk.MonteCarlo(10**6, 1))._plan(10**6)[0].run_at(0)
    (_, blocks, size), lanes = run.batches("cpu")[0], 8
    runner = KernelPaths(run.program, backends.get("cpu"))
    _, records = ours(lambda: runner.run(0, blocks * size // lanes * lanes, lambda: None))
    steps = records[-1, variant.STEPS].reshape(-1, lanes)
    rounds = np.ceil(steps / program.STEPS_PER_ROUND).sum(axis=0).max()
    assert np.mean(np.abs(records[-1, variant.FIRST_VARIABLE]) == 0.25) == pytest.approx(PLASTIC_AT_4, abs=0.03)
    report("share of eight lanes idle", 1 - steps.sum() / (rounds * program.STEPS_PER_ROUND * lanes))


def test_ten_times_the_paths(ours, best_time, report):
    """By the fixed step: the adaptive one also shortens its steps, to keep its bias below the smaller error."""

    def run(paths):
        result = fk.solve(OBSTACLE, ENERGY, fk.MonteCarlo(paths, 1, "fixed", 2e-3))
        assert abs(result.value - ENERGY_AT_4) < 4 * result.error
        return result

    def peak(paths):
        tracemalloc.start()
        run(paths)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    few = best_time(lambda: run(50_000))[0]
    report("time", ours(lambda: run(500_000), rounds=2)[0] / few, at_most=11)
    report("memory", peak(500_000) / peak(50_000), at_most=1.2)
