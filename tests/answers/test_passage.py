"""Crossings and exit times."""

from math import exp, inf, pi

import numpy as np
import pytest
from scipy.special import gamma, hyp2f1

import gpufk as fk
from gpufk.pde.quantities.brownian import crossing_probability
from tests.support import assert_agree, assert_right

SAMPLED = fk.MonteCarlo(40_000, seed=1)
BROWNIAN = fk.Smooth(dy="0")


@pytest.mark.parametrize("method", [fk.PDE(), SAMPLED], ids=["pde", "mc"])
def test_exit_time_of_a_randomly_accelerated_mass(method):
    """The closed form for a start at rest in the middle of a unit interval, 1.45644."""
    exact = (4 / 3) ** (-5 / 6) / gamma(4 / 3) * 2 * hyp2f1(1, -1 / 3, 7 / 6, 0.5)
    assert exact == pytest.approx(1.45645, rel=1e-5)
    assert_right(fk.solve(BROWNIAN, fk.ExitTime("x", [4, 0.5]), method), exact * np.array([4, 1]))


@pytest.mark.slow
def test_rough_peaks_are_not_missed_between_steps():
    """Here y is a Brownian motion, whose exit time is level² and whose crossings the series give."""
    crossing, time = fk.solve(BROWNIAN, [fk.Crossing("y", [0.5, 1.5], [1, 0.25]), fk.ExitTime("y", 2)], SAMPLED)
    assert_right(crossing, crossing_probability(np.array([1, 0.25]), np.array([[0.5], [1.5]])))
    assert_right(time, 4)


def test_both_brownian_series_meet():
    below, above = crossing_probability(np.array([1 - 1e-13, 1 + 1e-13]), np.array(1.0))
    assert below == pytest.approx(above, abs=1e-12)
    assert below == pytest.approx(0.6292225702, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "position", "level"),
    [(fk.ElastoPlastic(1), "z", 1), (fk.Obstacle((-0.2, inf), 0.5), "x", 0.8), (fk.Smooth(start=(0.3, 0.5)), "x", 1.2)],
    ids=["first yield", "past a stop", "smooth"],
)
@pytest.mark.slow
def test_the_methods_agree_on_first_passage(model, position, level):
    quantities = [fk.Crossing(position, level, [3, 0, 1.5]), fk.ExitTime(position, level)]
    for pde, sampled in zip(
        fk.solve(model, quantities, fk.PDE(3e-3)), fk.solve(model, quantities, SAMPLED), strict=True
    ):
        assert_agree(pde, sampled)
        assert "asymptotic" not in pde.info


@pytest.mark.slow
def test_a_failure_probability_of_1e_8_keeps_its_relative_accuracy():
    """Crossings this rare hardly clump, so Rice's rate, an upper bound, is right to a fraction of a percent."""
    level = 4.3
    rice = exp(-(level**2)) / pi
    time = fk.solve(fk.Smooth(), fk.ExitTime("x", level), fk.PDE(2e-3))
    assert 1 - 2e-3 < time.value * rice < 1.01
    early, late = fk.solve(fk.Smooth(), fk.Crossing("x", level, [12, 16]), fk.PDE(0.05)).value
    assert late - early == pytest.approx(4 / time.value, rel=0.01)
    assert late < 1e-7


def test_capsizing_paths_that_would_blow_up_afterwards():
    model, quantity = fk.Smooth(dy="-0.5*y - x + x**3", noise=0.35), fk.Crossing("x", 1.2, 6)
    sampled = fk.solve(model, quantity, fk.MonteCarlo(20_000, 1))
    assert_agree(fk.solve(model, quantity, fk.PDE(1e-2)), sampled)
    assert sampled.value > 0.02


def test_a_handful_of_crossings_does_not_understate_its_error():
    result = fk.solve(fk.Smooth(), fk.Crossing("x", 1.9, 3), fk.MonteCarlo(500, 1))
    events = round(500 * result.value)
    assert 0 < events < 30
    assert result.error == pytest.approx((events + 3) ** 0.5 / 500)


@pytest.mark.parametrize("method", [fk.PDE(), fk.MonteCarlo(100, 1)], ids=["pde", "mc"])
def test_levels_already_reached_or_behind_the_walls(method):
    model = fk.Obstacle(0.25, 0.5, start=(0.2, 0))
    assert fk.solve(model, fk.Crossing("x", [0.1, 0.3], [0, 1]), method).value.tolist() == [[1, 1], [0, 0]]
    assert fk.solve(model, fk.ExitTime("x", 0.1), method).value == 0
    with pytest.raises(ValueError, match="exit time is infinite"):
        fk.solve(model, fk.ExitTime("x", 0.3), method)


def test_an_exit_that_never_comes_is_an_error(set_budget):
    set_budget(steps_to_an_exit=1000)
    for backend in ("cpu", "numpy"):
        with pytest.raises(ValueError, match="too long to simulate"):
            fk.solve(fk.Smooth(), fk.ExitTime("x", 6), fk.MonteCarlo(100, 1, backend=backend))


def test_the_brownian_limit_is_marked_and_its_error_covers_the_truth():
    model, quantity = fk.ElastoPlastic(0.25), fk.Crossing("x", 10, [100, 200])
    limit = fk.solve(model, quantity, by_name := fk.PDE(brownian_limit=True))
    assert limit.info["asymptotic"]
    np.testing.assert_allclose(limit.value, crossing_probability(0.5110273 * np.array([100, 200]), 10), rtol=1e-4)
    assert_agree(limit, fk.solve(model, quantity, fk.MonteCarlo(2000, 1)))
    with pytest.warns(fk.AccuracyWarning, match="Brownian limit holds for levels above"):
        fk.solve(model, fk.Crossing("x", 0.5, 1), by_name)


@pytest.mark.parametrize(
    ("of", "message"),
    [
        (fk.Functional(integral="y**2"), "stationary mean 0"),
        (fk.Functional(integral="y"), "stays bounded"),
        ("x + y", "MonteCarlo"),
    ],
)
def test_crossings_that_the_pde_cannot_give_are_refused(of, message):
    with pytest.raises(ValueError, match=message):
        fk.solve(fk.Obstacle(0.25, 0.5), fk.Crossing(of, 50, 1000), fk.PDE())


def test_an_exit_time_with_no_mean_is_not_passed_off_as_a_number():
    """A Brownian motion is sure to reach any level, but the time has the tail t^(−1/2)."""
    model, exit_time = fk.System({"b": "w"}, loads={"w": 1}), fk.ExitTime("b", 1, side="above")
    with pytest.raises(ValueError, match="may be infinite"):
        fk.solve(model, exit_time, fk.PDE())
    with pytest.warns(fk.AccuracyWarning, match="may be infinite"):
        fk.solve(model, exit_time, fk.MonteCarlo(1000, 1))
