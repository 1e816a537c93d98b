"""Closed forms and identities, at other parameters than the paper's."""

from math import erfc, exp, inf, pi, sqrt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufk as fk
from tests.support import assert_agree, assert_right, gibbs_mean, linear_moments

BOTH = pytest.mark.parametrize("method", [fk.PDE(), fk.MonteCarlo(30_000, seed=2)], ids=["pde", "mc"])
POWER_LOST = "damping*y**2 + stiffness*bound*abs(y)*plastic"


@BOTH
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (fk.ElastoPlastic, {"damping": 2, "start": (0.5, -1)}),
        (fk.ElastoPlastic, {"damping": 7, "noise": 3}),
        (lambda bound, **options: fk.Obstacle(bound, 0.5, **options), {"damping": 0.3, "stiffness": 0}),
    ],
    ids=["critical", "overdamped", "free"],
)
def test_walls_out_of_reach_leave_the_lyapunov_equation(make, options, method):
    position = "z" if make is fk.ElastoPlastic else "x"
    quantities = [fk.Mean(f"{position}**2", 1), fk.Correlation(position, 1, "y"), fk.Mean("y**2", 1)]
    exact = linear_moments(1, **options)
    for result, value in zip(fk.solve(make(1e4, **options), quantities, method), exact.flat[[0, 1, 3]], strict=True):
        assert_right(result, value)


@BOTH
@pytest.mark.parametrize(
    "options",
    [
        {"bound": 1, "damping": 0},
        {"bound": 0.5, "stiffness": 0},
        {"bound": 3, "damping": 0.1},
        {"bound": 1e-4, "damping": 10, "stiffness": 1e4, "noise": 0.05},
    ],
    ids=["undamped", "no spring", "lightly damped", "tiny and stiff"],
)
def test_stationary_energy_balance(options, method):
    model = fk.ElastoPlastic(**options)
    assert_right(fk.solve(model, fk.Mean(POWER_LOST, inf), method), model.noise**2 / 2)


@BOTH
def test_elastic_walls_keep_the_gibbs_density(method):
    position, velocity = fk.solve(fk.Obstacle(0.8, 1), [fk.Variance("x", inf), fk.Mean("y**4", inf)], method)
    assert_right(position, gibbs_mean(lambda x: x * x, lambda x: x * x / 2, -0.8, 0.8))
    assert_right(velocity, 3 / 4)


@BOTH
def test_x_and_delta_grow_alike(method):
    pairs = ("y", None), ("y*plastic", None), ("y", "y*plastic")
    for result in fk.solve(fk.ElastoPlastic(0.5), [fk.GrowthRate(*pair) for pair in pairs], method):
        assert abs(result.value - 0.23807609) <= 4.4e-7 + result.error * (1 if isinstance(method, fk.PDE) else 4)


@BOTH
def test_linear_spectrum(method):
    omega = np.array([2.0, 0.0, -1.0])
    result = fk.solve(fk.Smooth(dy="-1.5*y - 2*x", noise=3), fk.Spectrum("x + 5", omega), method)
    assert_right(result, 9 / ((2 - omega**2) ** 2 + 2.25 * omega**2))


@BOTH
def test_discounted_integral_of_the_velocity(method):
    """y is an Ornstein-Uhlenbeck process: the integral has mean y₀ / (c + λ) and variance 1 / (2λ (c + λ)²)."""
    total = fk.Functional(final="x", integral="y", discount=1.5)
    quantities = [fk.Mean(total, inf), fk.Variance(total, inf)]
    mean, variance = fk.solve(fk.Smooth(dy="-y", start=(0, 1)), quantities, method)
    assert_right(mean, 1 / 2.5)
    assert_right(variance, 1 / (3 * 2.5**2))


@BOTH
def test_a_drift_whose_position_is_no_integral_of_the_velocity(method):
    assert_right(fk.solve(fk.Smooth(dx="y - x", dy="-y"), fk.Mean("x**2", inf), method), 1 / 4)


def test_a_very_long_time_is_the_limit():
    assert_right(fk.solve(fk.Smooth(), fk.Mean("x**2", 1e7)), 0.5)


def test_cuts_that_start_too_close_move_out(set_budget):
    set_budget(noise_inflation=0.5)
    result = fk.solve(fk.Smooth(noise=1.01), fk.Mean("y**4", inf))
    assert_right(result, 3 / 4 * 1.01**4)
    assert result.info["velocity_range"][1] > 3.5


@pytest.mark.slow
def test_an_observable_that_lives_in_the_tails_gets_an_honest_error():
    assert_right(fk.solve(fk.Smooth(), fk.Mean("exp(0.6*y**2)", inf)), 1 / sqrt(0.4))
    with pytest.warns(fk.AccuracyWarning, match="mostly from the cuts"):
        steep = fk.solve(fk.Smooth(), fk.Mean("exp(0.9*y**2)", inf))
    assert abs(steep.value - sqrt(10)) <= steep.error < 0.2


def test_an_indicator_thinner_than_a_cell_is_not_missed():
    result = fk.solve(fk.Smooth(), fk.Mean("abs(x - 0.4) < 0.003", inf), fk.PDE(rtol=0.03))
    assert_right(result, (erfc(0.397) - erfc(0.403)) / 2, rtol=0.03)


def test_a_value_that_is_zero_by_cancellation_is_held_to_its_scale():
    result = fk.solve(fk.Obstacle((-0.1, 0.6), 0.5), fk.Mean("y", inf))
    assert abs(result.value) <= result.error < 1e-4


def test_a_start_off_the_grid_and_a_start_on_a_wall():
    quantities = [fk.Mean("x", [0.5, 0]), fk.Correlation("x", [0, 0.5], "y", lag=0.25)]
    for model in (fk.ElastoPlastic(0.25, start=(0.13, 0.4)), fk.Obstacle(0.25, 0.3, start=(-0.25, -1))):
        results = (fk.solve(model, quantities, method) for method in (fk.PDE(3e-3), fk.MonteCarlo(50_000, seed=3)))
        for pde, sampled in zip(*results, strict=True):
            assert_agree(pde, sampled)
        assert pde.value.shape == (2,)


def test_a_decided_functional_is_independent_of_a_late_one():
    early = fk.Functional(integral="1", discount=2)
    assert_right(fk.solve(fk.Smooth(), fk.Correlation(early, inf, "x**2")), 0.25)


@settings(max_examples=6)
@given(st.floats(-5, 5), st.floats(-4, 4), st.booleans())
@pytest.mark.slow
def test_a_change_of_units_changes_no_answer(log_length, log_time, yields):
    metre, second = 10**log_length, 10**log_time
    options = {"damping": 1 / second, "stiffness": second**-2, "noise": metre / second**1.5}
    options |= {"start": (0.1 * metre, 0.2 * metre / second)}
    model = fk.ElastoPlastic(0.25 * metre, **options) if yields else fk.Obstacle(0.25 * metre, 0.5, **options)
    energy, growth = (0.42076346, 0.5110273) if yields else (0.27530218, 0.017678863)
    expected = energy * (metre / second) ** 2, growth * metre**2 * (1 / second if yields else second)
    quantities = [fk.Mean("y**2", inf), fk.GrowthRate("y" if yields else "x")]
    for method, errors in ((fk.PDE(1e-3), 1), (fk.MonteCarlo(3000, seed=4), 4)):
        for result, value in zip(fk.solve(model, quantities, method), expected, strict=True):
            assert abs(result.value - value) <= errors * result.error + 2e-5 * value  # the reference's uncertainty


def test_rice_gives_the_rate_of_elastic_impacts():
    at_wall = exp(-0.25) / (sqrt(pi) * (1 - erfc(0.5)))
    for method in (fk.PDE(), fk.MonteCarlo(20_000, seed=5)):
        every, fast = fk.solve(fk.Obstacle(0.5, 1), [fk.ImpactRate(), fk.ImpactRate(min_speed=0.7)], method)
        assert_right(every, at_wall / sqrt(pi))
        assert_right(fast, at_wall / sqrt(pi) * exp(-0.49))


def test_a_well_behind_a_high_barrier_is_not_passed_over_in_silence():
    model = fk.Smooth(dy="-y + 9*x - x**3", start=(3, 0))
    for method in (fk.PDE(1e-2), fk.MonteCarlo(200, seed=1, backend="numpy")):
        with pytest.warns(fk.AccuracyWarning, match="another potential well"):
            fk.solve(model, fk.Mean("x", inf), method)
