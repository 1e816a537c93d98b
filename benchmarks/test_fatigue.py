"""Rainflow damage beside scalar C and `rainflow`; spectra and stationary means by paths; periodic states by the PDE."""

from math import inf, pi

import numpy as np
import peers
import pytest

import gpufk as fk
from gpufk import backends
from gpufk.analysis import pilot
from tests.answers import test_periodic, test_vibration
from tests.answers.test_fatigue import FREE, STOPS, assert_near
from tests.support import assert_right

RATES = {3: (0.08055, 0.00024), 6: (0.04837, 0.0002)}


def afresh(*arguments, solve=fk.solve, **options):
    """A solve that has to run its pilot, as that of a new model does."""
    pilot._outcome.cache_clear()
    return solve(*arguments, **options)


@pytest.mark.parametrize("exponent", RATES)
def test_damage_with_stops(exponent, ours, best_time, report):
    """The peer's step is about the longest whose bias is under the error. Both are scaled to an error of 0.3%."""
    value, uncertainty = RATES[exponent]
    paths = round(1000 * (fk.solve(STOPS, fk.Damage("x", exponent), fk.MonteCarlo(1000, 1)).error / value / 3e-3) ** 2)
    seconds, result = ours(lambda: fk.solve(STOPS, fk.Damage("x", exponent), fk.MonteCarlo(paths, 2)))
    assert_near(result, value, uncertainty, largest_error=3.5e-3)
    seconds *= (result.error / value / 3e-3) ** 2
    for name, is_thinned, goal in ("all samples", False, 10), ("turning points", True, None):
        theirs, (rate, error) = best_time(peers.scalar_damage(0.05, 5e5, exponent, is_thinned), rounds=2)
        assert abs(rate - value) < 4 * np.hypot(error, uncertainty)
        theirs *= (error / value / 3e-3) ** 2
        report(
            f"C, rainflow on {name} / gpufk", theirs / seconds, at_least=goal, note=f"{theirs:.2f} s, {seconds:.2f} s"
        )


@pytest.mark.parametrize("name", ["stops", "free", "table"])
def test_cost_of_counting(name, ours, best_time, report):
    """The same model for the same time. Without a count, a linear one needs no steps at all, so it gets a Peak."""
    model, time = {"stops": (STOPS, 200), "free": (FREE, 1000), "table": (test_vibration.PART, 1)}[name]
    method = fk.MonteCarlo(4000, 1)
    seconds, counted = ours(lambda: fk.solve(model, fk.Damage("x", 3, times=time), method))
    without, plain = best_time(lambda: fk.solve(model, (fk.Peak if model is FREE else fk.Variance)("x", time), method))
    assert counted.error < 0.02 * counted.value
    note = f"{counted.info['steps']:.0f} and {plain.info['steps']:.0f} steps"
    report("with Damage / without", seconds / without, at_most=2, note=note)


def test_400_lines(ours, best_time, report):
    hertz, method = np.geomspace(20, 2000, 400), fk.MonteCarlo(800, 1)
    seconds, result = ours(lambda: afresh(test_vibration.PART, fk.Spectrum("a", hertz, True), method))
    exact = test_vibration.density(hertz) * np.abs(test_vibration.transmissibility(hertz)) ** 2
    test_vibration.assert_each_line(result, exact, 0.03)
    report("seconds", seconds, at_most=3, note=f"the largest error is {np.max(result.error / exact):.1%}")
    highest, _ = best_time(lambda: afresh(test_vibration.PART, fk.Spectrum("a", 2000, True), method))
    report("all lines / the highest alone", seconds / highest)


@pytest.mark.parametrize(
    ("model", "of", "exact"),
    [
        (fk.ElastoPlastic(0.25), "plastic", 0.46469),
        (fk.ElastoPlastic(0.25), "y**2", 0.42076346),
        (fk.Obstacle(0.25, 0.5), "y**2", None),
        (fk.Smooth(dy="-0.1*y - x - x**3", noise=0.3), "y**2", 0.45),
    ],
    ids=["plastic", "yielding", "walls", "duffing"],
)
def test_stationary_mean(model, of, exact, ours, best_time, report):
    """Beside it, each path gives one sample at the end of its burn-in, and there are enough for the same error."""
    seconds, averaged = ours(lambda: fk.solve(model, fk.Mean(of, inf), fk.MonteCarlo(50_000, 1)))
    once = fk.Mean(of, averaged.info["burn_in"])
    paths = round(50_000 * (fk.solve(model, once, fk.MonteCarlo(50_000, 1)).error / averaged.error) ** 2)
    theirs, single = best_time(lambda: fk.solve(model, once, fk.MonteCarlo(paths, 1)), rounds=2)
    for result in averaged, single:
        assert_right(result, exact or fk.solve(model, fk.Mean(of, inf)).value)
    report("one sample a path / the average", theirs / seconds, at_least=5, note=f"{theirs:.2f} s, {seconds:.2f} s")


@pytest.mark.parametrize("name", [*test_periodic.CASES, "linear"])
def test_periodic_state(name, ours, report):
    linear = test_periodic.LINEAR, 1.2, 1e-6, [("x**2", None, 0.418471)]
    model, omega, uncertainty, rows = test_periodic.CASES.get(name, linear)
    questions = [fk.Periodic(fk.Mean(of, inf), 2 * pi / omega, phases) for of, phases, _ in rows]
    seconds, results = ours(lambda: afresh(model, questions, fk.PDE()), rounds=2)
    for result, (*_, value) in zip(results, rows, strict=True):
        assert np.all(np.abs(result.value - np.array(value)) <= result.error + uncertainty)
    report("seconds for all its values", seconds, at_most=5)


@pytest.mark.parametrize("backend", ["cpu", "cuda"])
def test_map_of_lives(backend, ours, report):
    try:
        backends.get(backend)
    except fk.BackendError:
        pytest.skip("no CUDA device")
    equations = {"x": "y", "y": "-0.1*y - x - 100*sign(x)*max(abs(x) - gap, 0) + level*w"}
    model = fk.System(equations, {"gap": 0.8, "level": 0.3}, {"w": 1})
    over = {"parameters.gap": np.linspace(0.8, 1.6, 32), "parameters.level": np.linspace(0.3, 0.6, 32)}
    method = fk.MonteCarlo(500, 1, backend=backend)
    seconds, results = ours(
        lambda: afresh(model, fk.Damage("x", 3), method, over=over, solve=fk.sweep), rounds=1 + (backend == "cuda")
    )
    assert_near(results[0], *RATES[3], largest_error=0.02)
    worst = max(result.error / result.value for result in results)
    assert worst < 0.02
    report("seconds", seconds, at_most=5 if backend == "cuda" else None, note=f"the largest error is {worst:.1%}")
