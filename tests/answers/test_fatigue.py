"""Rainflow damage against the `rainflow` package, closed forms, and values that the package counted on other paths."""

from dataclasses import replace
from math import gamma, inf, pi, sqrt

import numpy as np
import pytest
import rainflow
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufk as fk
from tests.support import assert_right, el_centro, slow

STOPS = fk.Smooth(dy="-0.1*y - x - 100*sign(x)*max(abs(x) - 0.8, 0)", noise=0.3)
FREE = fk.Smooth(dy="-0.1*y - x", noise=0.3)
BOARD = fk.Smooth(
    dy=f"-{0.06 * 240 * pi}*y - {(240 * pi) ** 2}*x", noise=fk.PSDTable([20, 1000, 2000], [0.04, 0.04, 0.01], "g")
)


def counted(signal, exponent):
    return sum(cycles * (span / 2) ** exponent for span, cycles in rainflow.count_cycles(signal))


def following(signal):
    """A model whose load `g` is the line through the signal's values, a second apart."""
    return fk.System({"u": "g"}, loads={"g": fk.Record(signal, 1)})


def assert_near(result, value, uncertainty, largest_error):
    assert result.error <= largest_error * value
    assert abs(result.value - value) <= 4 * np.hypot(result.error, uncertainty), (result, value)


@pytest.mark.parametrize("backend", ["cpu", slow("numpy")])
@settings(max_examples=25)
@given(
    signal=st.lists(st.integers(-6, 6), min_size=4, max_size=40) | st.lists(st.floats(-9, 9), min_size=4, max_size=40)
)
def test_the_counter_agrees_with_the_rainflow_package(backend, signal):
    """Whole numbers give ties and plateaus. The package counts a lone rise only if it has a third point."""
    signal = np.round(signal, 6)
    times = np.array([2, len(signal) // 2, len(signal) - 1])
    result = fk.solve(following(signal), fk.Damage("g", 3, 2, times), fk.MonteCarlo(backend=backend))
    expected = [counted(signal[: time + 1], 3) / 2 for time in times]
    assert result.value == pytest.approx(expected, rel=1e-8, abs=1e-12)


def test_the_histogram_has_the_cycles_of_the_package():
    signal = np.random.default_rng(0).normal(size=300)
    cycles = fk.solve(following(signal), fk.Damage("g", 3, times=299)).parts["cycles"]
    centres = cycles.axes["amplitude"]
    spans, counts = np.transpose(rainflow.count_cycles(signal))
    expected, _ = np.histogram(spans / 2, np.append(0, centres + centres[0]), weights=counts)
    assert expected.sum() == counts.sum() and expected[-8:].any()
    assert cycles.value == pytest.approx(expected)


def test_a_dying_swing_outgrows_the_first_stack_and_loses_nothing():
    """No cycle ever closes, so all of its turning points stay open. They fall inside steps."""
    decay, turns = 0.002, np.arange(201)
    half_period = pi / sqrt(1 - decay**2)
    swing = fk.Smooth(dy=f"-{2 * decay}*y - x", noise=0, start=(1, 0))
    result = fk.solve(swing, fk.Damage("x", 4, times=200 * half_period))
    exact = counted((-1) ** turns * np.exp(-decay * half_period * turns), 4)
    assert abs(result.value - exact) <= result.error <= 1e-4 * exact


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_one_large_swing_closes_all_that_a_full_stack_left_open(backend, set_budget):
    set_budget(open_turning_points=2)
    signal = [*(-0.9) ** np.arange(20), 3, -3]
    result = fk.solve(following(signal), fk.Damage("g", 2, times=21), fk.MonteCarlo(backend=backend))
    assert result.value == pytest.approx(counted(signal, 2))


def test_a_stack_that_no_memory_would_hold_is_refused(monkeypatch):
    monkeypatch.setattr("gpufk.montecarlo.runner._MOST_WORDS", 500)
    with pytest.raises(fk.TooLargeError, match="open turning points"):
        fk.solve(fk.Smooth(dy="-0.001*y - x", noise=0, start=(1, 0)), fk.Damage("x", 4, times=3000))


def test_a_yielding_frame_under_a_record():
    record = replace(el_centro(), scale=9.80665 / 9.81 * el_centro().scale)
    frame = fk.ElastoPlastic.from_structure(period=0.5, damping_ratio=0.05, yield_displacement=0.02, noise=record)
    results = fk.solve(frame, [fk.Damage("x", exponent, times=31.18) for exponent in (3, 6)])
    for result, value in zip(results, (1.46182e-4, 2.84147e-9), strict=True):
        assert abs(result.value - value) <= result.error + 1e-5 * value <= 1e-4 * value


@pytest.mark.parametrize(
    ("model", "of", "third", "sixth"),
    [
        (STOPS, "x", (0.08055, 0.00024), (0.04837, 0.0002)),
        slow(FREE, "x", (0.1759, 0.001), (0.660, 0.009)),
        slow(BOARD, "3e5*x", (8.60e7, 0.05e7), (2.090e14, 0.024e14)),
    ],
    ids=["stops", "free", "table"],
)
def test_stationary_rates(model, of, third, sixth):
    results = fk.solve(model, [fk.Damage(of, 3), fk.Damage(of, 6)], fk.MonteCarlo(2000, 1))
    for result, reference in zip(results, (third, sixth), strict=True):
        assert_near(result, *reference, largest_error=0.04)
        assert abs(result.info["step_bias"]) <= result.error / 3
        assert result.parts["life"].value == pytest.approx(1 / result.value)
    if model is STOPS:  # which cut off the large cycles that a Gaussian signal of the same variance would have
        assert results[1].parts["dirlik"].value > 1.5 * results[1].value
    if model is BOARD:  # by FLife 2.3
        assert_right(results[1].parts["dirlik"], 2.11803e14)
        assert_right(results[1].parts["narrow_band"], 2.15660e14)


def test_the_first_power_is_a_quarter_of_the_way_travelled_and_the_narrow_band_is_rayleighs():
    """Both hold at any damping: x and y have the variance 1/2, and rainflow cycles use up every rise and fall."""
    first, fourth = fk.solve(fk.Smooth(), [fk.Damage("x", 1, 2), fk.Damage("x", 4)], fk.MonteCarlo(4000, 1))
    assert_right(first, sqrt(1 / pi) / 4 / 2)
    assert_right(fourth.parts["narrow_band"], gamma(3) / (2 * pi))
    assert fourth.value < fourth.parts["narrow_band"].value


@pytest.mark.slow
def test_the_stationary_rate_is_that_of_a_very_long_count():
    """At heavy damping the largest cycles close long after they open, which a short window would miss."""
    total = fk.solve(fk.Smooth(), fk.Damage("x", 8, times=1e5), fk.MonteCarlo(32, 1))
    rate = fk.solve(fk.Smooth(), fk.Damage("x", 8), fk.MonteCarlo(50_000, 1))
    assert_near(rate, total.value / 1e5, total.error / 1e5, largest_error=0.02)


def test_a_later_time_in_the_same_run_leaves_the_rate_alone():
    questions = [fk.Damage("x", 1), fk.Damage("x", 1, times=[300, inf]), fk.Mean("x", 600)]
    alone, mixed, _ = fk.solve(fk.Smooth(), questions, fk.MonteCarlo(500, 1))
    assert_right(alone, sqrt(1 / pi) / 4)
    assert abs(mixed.value[1] - sqrt(1 / pi) / 4) < 4 * mixed.error[1] < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        fk.MonteCarlo(2000, 1, precision="single"),
        fk.MonteCarlo(2000, 1, "fixed", 0.01),
        fk.MonteCarlo(100, 1, backend="numpy"),
    ],
    ids=["single", "fixed", "numpy"],
)
def test_other_steps_precisions_and_backends(method):
    question = fk.Damage("x", 3, times=[5, 30])
    result, usual = (fk.solve(FREE, question, one) for one in (method, fk.MonteCarlo(20_000, 2)))
    assert np.all(np.abs(result.value - usual.value) <= 4 * np.hypot(result.error, usual.error))
    assert np.all(result.error < 2 * usual.value / sqrt(method.paths))


@pytest.mark.slow
def test_errors_match_the_scatter_between_seeds():
    runs = [fk.solve(STOPS, fk.Damage("x", 6), fk.MonteCarlo(100, seed)) for seed in range(40)]
    for results in (runs, *([run.parts[name] for run in runs] for name in ("life", "narrow_band", "dirlik"))):
        scatter, reported = np.std([r.value for r in results], ddof=1), np.mean([r.error for r in results])
        assert 0.65 < scatter / reported < 1.35


@pytest.mark.slow
def test_a_sweep_samples_and_a_sensitivity_follow_the_power_of_the_level():
    """A linear part's damage goes as the density to half the exponent."""
    model, method = fk.Smooth(noise=fk.PSDTable([0.05, 1], [1, 1])), fk.MonteCarlo(500, 1)
    question = fk.Damage("x", 4, times=20)
    low, high = fk.sweep(model, question, method, over={"noise.scale": [1, 3]})
    assert high.value == pytest.approx(9 * low.value, rel=1e-3)
    own = fk.samples(model, {"damage": question}, method)["damage"]
    assert own.mean() == pytest.approx(low.value, abs=low.error) and own.std() > 0.3 * low.value
    assert fk.solve(model, fk.Sensitivity(question, "noise.scale"), method).value == pytest.approx(
        2 * low.value, abs=2 * low.error
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.solve(FREE, fk.Damage("y", 3)), "infinitely many cycles"),
        (lambda: fk.solve(FREE, fk.Damage("x + (y > 0)", 3)), "infinitely many cycles"),
        (lambda: fk.solve(FREE, fk.Damage("x", 3), fk.PDE()), "no Damage"),
        (lambda: fk.solve(fk.Smooth(noise=fk.Record([0, 1], 1)), fk.Damage("x", 3)), "comes to an end"),
        (lambda: fk.Damage("x", 0.5), "exponent must be between 1 and 50"),
        (lambda: fk.Damage("x", 3, strength=0), "strength must be positive"),
    ],
    ids=range(6),
)
def test_what_cannot_be_counted_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
