"""The spectral scheme against the clock, and against the graded scheme."""

from math import inf, pi

import numpy as np
import pytest

import gpufk as fk
from tests.support import assert_agree, spectral_cases

FRAME = fk.ElastoPlastic(bound=0.02, damping=1.25664, stiffness=157.914, noise=0.398437)
YIELDING, OBSTACLE = fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5)
GOALS = {"eight digits": 1e-8, "light damping": 1e-5}
CASES = {f"{group} {n}": (rtol, *case) for group, rtol in GOALS.items() for n, case in enumerate(spectral_cases(group))}


@pytest.mark.parametrize("name", CASES)
def test_reference_value(name, ours, report):
    rtol, model, quantity, value, uncertainty = CASES[name]
    seconds, result = ours(lambda: fk.solve(model, quantity, fk.PDE(rtol)))
    assert abs(result.value - value) <= result.error + uncertainty
    assert result.error <= rtol * result.value
    report("seconds", seconds, at_most=2, note=f"{result.name}, error {result.error / value:.0e}")


def test_drift_over_forty_periods(ours, best_time, report):
    drift = fk.Variance("delta", 20)
    seconds, result = ours(lambda: fk.solve(FRAME, drift))
    assert result.value == pytest.approx(0.003459396958, rel=1e-4)
    theirs, graded = best_time(lambda: fk.solve(FRAME, drift, fk.PDE(scheme="graded")), rounds=1)
    assert_agree(result, graded)
    report("graded / spectral", theirs / seconds, note=f"{seconds:.2f} s, {theirs:.0f} s")


@pytest.mark.parametrize(
    ("model", "of"),
    [(fk.ElastoPlastic(1, 0.02, 1, 0.2), "z"), (fk.Obstacle(1, 0.8, 0.02, 1, 0.2), "x")],
    ids=["yielding", "obstacle"],
)
def test_spectrum_at_400_frequencies(model, of, ours, report):
    frequencies = np.linspace(0.01, 4, 400)
    seconds, result = ours(lambda: fk.solve(model, fk.Spectrum(of, frequencies)), rounds=2)
    alone = fk.solve(model, fk.Spectrum(of, frequencies[99]))
    assert abs(result.value[99] - alone.value) <= result.error[99] + alone.error
    report("seconds", seconds, at_most=5)


@pytest.mark.parametrize(
    ("model", "kind", "of", "time"),
    [
        (FRAME, fk.Variance, "delta", 20),
        (FRAME, fk.Mean, "z**2", 20),
        (YIELDING, fk.Variance, "x", 4),
        (YIELDING, fk.Mean, "y**2", 4),
        (YIELDING, fk.Mean, "plastic", 4),
        (OBSTACLE, fk.Mean, "y**2", 4),
    ],
    ids=["frame-delta", "frame-z2", "yielding-x", "yielding-y2", "yielding-plastic", "obstacle-y2"],
)
def test_curve_at_1000_times(model, kind, of, time, ours, best_time, report):
    seconds, curve = ours(lambda: fk.solve(model, kind(of, np.linspace(time / 1000, time, 1000))))
    once, last = best_time(lambda: fk.solve(model, kind(of, time)))
    assert abs(curve.value[-1] - last.value) <= curve.error[-1] + last.error
    report("curve / its last time", seconds / once, at_most=1.5, note=f"{seconds:.2f} s, {once:.2f} s")


def test_five_digits_of_an_early_drift(ours, report):
    model, drift = fk.ElastoPlastic(0.04, 0.471239, 61.685, 0.228742), fk.Variance("delta", 2)
    seconds, result = ours(lambda: fk.solve(model, drift, fk.PDE(1e-5)), rounds=2)
    assert result.error < 1e-5 * result.value
    assert_agree(result, fk.solve(model, drift, fk.MonteCarlo(seed=1)))
    report("seconds", seconds, at_most=2)


def test_au_and_becks_crossing(ours, report):
    model = fk.Smooth(dy="-0.314*y - 61.6225*x", noise=(2 * pi) ** 0.5)
    seconds, result = ours(lambda: fk.solve(model, fk.Crossing("x", 2, 30), fk.PDE(1e-2)), rounds=2)
    assert result.value == pytest.approx(1.266e-4, rel=1e-2)
    report("seconds", seconds, at_most=20, note=f"{result.value:.5g} ± {result.error:.0e}")


@pytest.mark.parametrize(
    "envelope", ["(t/2)*exp(1 - t/2)", "min((t/2)**2, 1, exp(-0.6*(t - 5)))"], ids=["smooth", "plateau"]
)
def test_drift_under_an_envelope(envelope, ours, report):
    frame, drift = fk.ElastoPlastic(0.02, 0.754, 157.914, 0.4, envelope=envelope), fk.Variance("delta", 10)
    seconds, result = ours(lambda: fk.solve(frame, drift, fk.PDE(1e-3)), rounds=2)
    assert_agree(result, fk.solve(frame, drift, fk.MonteCarlo(seed=1)))
    report("seconds", seconds, at_most=20)


@pytest.mark.parametrize(
    ("envelope", "quantity"),
    [(None, fk.Mean("plastic", 0.2)), (None, fk.Variance("delta", 0.15)), ("exp(-t)", fk.Variance("delta", 10))],
    ids=["early-plastic", "early-drift", "dying"],
)
def test_early_times_and_a_dying_load(envelope, quantity, ours, report):
    model = fk.ElastoPlastic(0.25, envelope=envelope)
    seconds, result = ours(lambda: fk.solve(model, quantity), rounds=1)
    assert "warnings" not in result.info
    report("seconds", seconds, note=f"{result.value:.5g} ± {result.error:.0e}")


@pytest.mark.parametrize(
    ("model", "quantity"),
    [
        (YIELDING, fk.Mean("plastic", inf)),
        (YIELDING, fk.GrowthRate("y*plastic")),
        (OBSTACLE, fk.Mean("y**2", inf)),
        (OBSTACLE, fk.GrowthRate("x")),
    ],
    ids=["plastic", "drift", "energy", "integral"],
)
def test_entry_of_the_papers_tables(model, quantity, ours, best_time, report):
    seconds, result = ours(lambda: fk.solve(model, quantity), rounds=9)
    theirs, graded = best_time(lambda: fk.solve(model, quantity, fk.PDE(scheme="graded")), rounds=9)
    assert_agree(result, graded)
    report("spectral / graded", seconds / theirs, at_most=1, note=f"{seconds:.3f} s, {theirs:.3f} s")
