"""The PDE in three states: hardening, coloured loads, crossings of the total deformation, and general systems."""

from dataclasses import replace
from math import inf, pi, sqrt

import numpy as np
import pytest
from scipy.special import ndtr

import gpufk as fk
from tests.support import (
    assert_agree,
    assert_right,
    coloured_moments,
    linear_moments,
    second_moments,
    slow,
    spectral_cases,
)

CASES = spectral_cases("three states")
YIELDING, HARDENING = fk.ElastoPlastic(0.25), fk.ElastoPlastic(0.5, hardening=0.2)
COLOURED = fk.OrnsteinUhlenbeck(1, 0.5)
ROUGH, USUAL, SAMPLED = fk.PDE(1e-2), fk.PDE(1e-3), fk.MonteCarlo(20_000, 1)
GROWTH = 0.5110273  # of the variance of YIELDING's drift


def assert_meets(result, value, uncertainty):
    assert abs(result.value - value) <= result.error + uncertainty
    assert result.error <= result.method.rtol * result.value


@pytest.mark.parametrize("number", [n if n in (0, 1, 2, 3, 7, 10) else slow(n) for n in range(len(CASES))])
def test_reference_value(number):
    model, quantity, value, uncertainty = CASES[number]
    result = fk.solve(model, quantity, USUAL)
    assert len(result.info["grid"]) == 3
    assert_meets(result, value, uncertainty)


@pytest.mark.slow
@pytest.mark.parametrize("number", [n for n, case in enumerate(CASES) if case[0].damping == 1])
def test_reference_value_to_four_digits(number):
    model, quantity, value, uncertainty = CASES[number]
    assert_meets(fk.solve(model, quantity), value, uncertainty)


@pytest.mark.slow
@pytest.mark.parametrize("number", [n for n, (*_, value, doubt) in enumerate(CASES) if doubt > 2e-4 * value])
def test_monte_carlo_confirms_the_uncertain_reference_values(number):
    model, quantity, *_ = CASES[number]
    assert_agree(fk.solve(model, quantity, USUAL), fk.solve(model, quantity, fk.MonteCarlo(100_000, 1)))


def test_no_hardening_is_the_limit_of_a_little():
    questions = [fk.Variance("x", 2), fk.Mean("plastic", 2)]
    for little, none in zip(
        *(fk.solve(replace(YIELDING, hardening=ratio), questions, ROUGH) for ratio in (1e-6, 0)), strict=True
    ):
        assert (len(little.info["grid"]), len(none.info["grid"])) == (3, 2)
        assert abs(little.value - none.value) <= little.error + none.error


@pytest.mark.parametrize("hardening", [slow(1 - 1e-6), 1])
def test_full_hardening_is_the_linear_oscillator(hardening):
    model = replace(HARDENING, hardening=hardening)
    variance, spectrum = fk.solve(model, [fk.Variance("x", [2, inf]), fk.Spectrum("x", 2)], USUAL)
    assert_right(variance, [linear_moments(2)[0, 0], 0.5], 1e-3)
    assert_right(spectrum, 1 / 13, 1e-3)


def test_a_force_in_the_deformation_is_hardening():
    pulled, hardened = (
        fk.solve(model, fk.Mean("x**2", 4), ROUGH) for model in (fk.ElastoPlastic(0.5, force="-0.2*delta"), HARDENING)
    )
    assert len(pulled.info["grid"]) == 3
    assert abs(pulled.value - hardened.value) <= pulled.error + hardened.error


def test_the_power_of_the_load_is_lost_to_damping_and_yielding():
    energy, lost = fk.solve(HARDENING, [fk.Mean("y**2", inf), fk.DissipationRate()], USUAL)
    assert abs(energy.value + lost.value - 0.5) <= energy.error + lost.error


@pytest.mark.slow
def test_a_deformation_that_settles_too_slowly_for_paths():
    """Rare slips of mean σ²/b, whose rates differ by the factor exp(2bαδ/σ²), leave δ the variance σ⁴/(b²α)."""
    model, quantity = fk.ElastoPlastic(3, hardening=0.05), fk.Variance("delta", inf)
    assert fk.solve(model, quantity, ROUGH).value == pytest.approx(0.25 / (9 * 0.05), rel=0.06)
    with pytest.raises(ValueError, match=r"too slow for paths.*use the PDE"):
        fk.solve(model, quantity, SAMPLED)


@pytest.mark.slow
@pytest.mark.parametrize(
    "quantity",
    [
        fk.Mean(fk.Functional(integral="x**2", discount=0.5), inf),
        fk.Correlation("x", 1, "y", 0.5),
        fk.GrowthRate("x"),
        fk.Spectrum("z", [0.5, 2]),
        fk.Crossing("z", 0.4, 2),
        fk.Crossing("delta", 0.5, 3, "above"),
        fk.ExitTime("y", 1),
        fk.ExitProbability("x - 0.2", 1),
        fk.CrossingRate("x", 0.7),
        fk.DissipatedEnergy(2),
    ],
    ids=lambda quantity: type(quantity).__name__,
)
def test_every_quantity_with_hardening(quantity):
    assert_agree(fk.solve(HARDENING, quantity, ROUGH), fk.solve(HARDENING, quantity, SAMPLED))


def test_crossings_of_the_total_deformation_are_exact_by_default():
    quantity = fk.Crossing("x", [0.2, 0.6], 1)
    exact = fk.solve(YIELDING, quantity, ROUGH)
    assert exact.info["asymptotic"] is False
    assert_agree(exact, fk.solve(YIELDING, quantity, SAMPLED))


def test_far_levels_lie_a_fixed_distance_beyond_their_brownian_limit():
    """An exit time tends to (level + c)² / growth + d. Meshes that miss the layers at the two ends get c wrong."""
    levels = np.array([10, 30, 100, 1000])
    result = fk.solve(YIELDING, fk.ExitTime("x", levels), fk.PDE())
    growth = fk.solve(YIELDING, fk.GrowthRate("y"), fk.PDE(1e-7)).value
    excess = result.value - levels**2 / growth
    line = np.polyfit(levels, excess, 1, w=1 / result.error)
    assert np.all(np.abs(np.polyval(line, levels) - excess) <= result.error)
    assert abs(result.value[0] - fk.solve(YIELDING, fk.ExitTime("x", 10), fk.PDE(1e-5)).value) <= result.error[0]
    assert result.info["iterations"] < 10


def test_the_brownian_limit_has_a_name_and_is_all_that_a_grid_can_give():
    quantity = fk.ExitTime("x", 100)
    for method in fk.PDE(brownian_limit=True), fk.PDE(scheme="graded"):
        limit = fk.solve(YIELDING, quantity, method)
        assert limit.info["asymptotic"]
        assert limit.value == pytest.approx(100**2 / GROWTH, rel=1e-4)
    with pytest.raises(ValueError, match="drop brownian_limit"):
        fk.solve(HARDENING, quantity, fk.PDE(brownian_limit=True))


def test_the_distribution_of_the_drift_has_its_variance_and_its_atom():
    density = fk.solve(YIELDING, fk.Density(2, 60, "delta"), ROUGH)
    variance, has_yielded = fk.solve(YIELDING, [fk.Variance("delta", 2), fk.Crossing("z", 0.25, 2)], USUAL)
    places = density.axes["delta"]
    masses = density.value * (width := places[1] - places[0])
    assert masses.sum() == pytest.approx(1, abs=1e-3)
    assert masses @ places**2 == pytest.approx(variance.value, abs=width**2 / 6)
    assert places[masses.argmax()] == pytest.approx(0, abs=1e-12)
    assert masses.max() > 1 - has_yielded.value > 0.01
    assert density.plot().get_xlabel() == "delta"


@pytest.mark.slow
@pytest.mark.parametrize("states", [None, "x", ("delta", "y"), ("x", "y")], ids=str)
def test_marginal_densities(states):
    quantity = fk.Density(2, 12, states)
    exact, sampled = (fk.solve(HARDENING, quantity, method) for method in (ROUGH, SAMPLED))
    assert np.all(np.abs(exact.value - sampled.value) <= exact.error + 5 * sampled.error)
    assert exact.plot().get_xlabel().endswith(next(iter(exact.axes)))


def test_a_linear_oscillator_under_a_coloured_load():
    questions = [fk.Variance("x", [1.5, inf]), fk.Spectrum("x", 2), fk.CrossingRate("x", 0)]
    variance, spectrum, rate = fk.solve(fk.Smooth(noise=COLOURED), questions, USUAL)
    early, late = coloured_moments(1.5), coloured_moments(100)
    assert_right(variance, [early[0, 0], late[0, 0]], 1e-3)
    assert_right(spectrum, 0.5 / 13, 1e-3)
    assert_right(rate, sqrt(late[1, 1] / late[0, 0]) / (2 * pi), 1e-3)


@pytest.mark.parametrize("model", [YIELDING, slow(fk.Obstacle(0.5, 0.7))], ids=["yielding", "impacts"])
def test_a_load_with_no_memory_is_white(model):
    energy, times = fk.Mean("y**2", inf), np.array([1e-2, 1e-4])
    white = fk.solve(model, energy)
    coarse, fine = (
        fk.solve(replace(model, noise=fk.OrnsteinUhlenbeck((2 * t) ** -0.5, t)), energy, USUAL) for t in times
    )
    assert fine.info["solver"] == "planes"
    assert abs(fine.value - white.value) <= fine.error + abs(coarse.value - white.value) / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "quantity"),
    [
        (fk.Obstacle(0.6, 0.7, 0.5, noise=COLOURED), fk.ImpactRate(min_speed=0.1)),
        (fk.Obstacle((-0.3, inf), 0.5, noise=COLOURED), fk.Mean("x", 2)),
        (fk.ElastoPlastic(0.5, 0.4, noise=COLOURED), fk.Variance("x", 3)),
        (fk.Smooth(dy="-0.3*y + x - x**3", noise=COLOURED), fk.Mean("x**2", inf)),
        (fk.Smooth(noise=COLOURED, envelope="min(t, 1)"), fk.Mean("y**2", 2)),
    ],
    ids=["impacts", "one stop", "drift", "two wells", "envelope"],
)
def test_coloured_loads_against_monte_carlo(model, quantity):
    assert_agree(fk.solve(model, quantity, ROUGH), fk.solve(model, quantity, SAMPLED))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gap", "restitution", "correlation_time", "time", "value", "uncertainty"),
    [(0.3, 0.8, 3, inf, 0.05595, 1e-4), (0.6, 0.32, 1.1, 8, 0.1828, 5e-4)],
    ids=["slow load", "little rebound"],
)
def test_a_load_that_holds_the_mass_on_a_wall(gap, restitution, correlation_time, time, value, uncertainty):
    """The first value is from elements along the load, with edges where it begins to hold. The second is from paths."""
    model = fk.Obstacle(gap, restitution, 0.8, noise=fk.OrnsteinUhlenbeck(1, correlation_time))
    result = fk.solve(model, fk.Mean("x**2", time), ROUGH)
    assert_meets(result, value, uncertainty)
    assert result.info["degree"] <= 6  # growing modes in the corner would keep the meshes from agreeing


CASCADE = fk.System({"a": "-a + b", "b": "-2*b + c + 0.5*v", "c": "-a - 1.5*c + w"}, loads={"v": 1, "w": 1})


def cascade_moments(time):
    drift, nothing = [[-1, 1, 0], [0, -2, 1], [-1, 0, -1.5]], np.zeros((3, 3))
    return sum(second_moments(drift, noise, time, nothing) for noise in ([0, 0.5, 0], [0, 0, 1]))


@pytest.mark.parametrize("time", [slow(1.5), inf])
def test_a_linear_system_has_its_lyapunov_covariance(time):
    exact = cascade_moments(min(time, 100))
    results = fk.solve(CASCADE, [fk.Mean(product, time) for product in ("a*a", "a*b", "c*c")], ROUGH)
    for result, value in zip(results, (exact[0, 0], exact[0, 1], exact[2, 2]), strict=True):
        assert_right(result, value, 1e-2)


@pytest.mark.slow
def test_the_marginal_of_a_linear_system_is_normal():
    density = fk.solve(CASCADE, fk.Density(inf, 20, "c"), ROUGH)
    places, deviation = density.axes["c"], sqrt(cascade_moments(100)[2, 2])
    assert_right(
        density, np.diff(ndtr(np.r_[-inf, places[1:] + places[:-1], inf] / 2 / deviation)) / np.diff(places)[0], 0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equations", "constraints", "of"),
    [
        ({"x": "v", "v": "-v - x - r + w", "r": "v - 2*r"}, [fk.Impact("x", "v", 0.6, 0.6)], "v**2"),
        ({"x": "v", "v": "-v - x + r", "r": "-r + w"}, [fk.Clamp("r", (0, 1))], "x"),
        ({"a": "s", "s": "-s - sin(a) + r + w", "r": "-r + 0.5*s"}, [fk.Angle("a")], "cos(a)"),
    ],
    ids=["impact", "clamp", "angle"],
)
def test_constraints_against_monte_carlo(equations, constraints, of):
    model, quantity = fk.System(equations, loads={"w": 1}, constraints=constraints), fk.Mean(of, inf)
    assert_agree(fk.solve(model, quantity, ROUGH), fk.solve(model, quantity, SAMPLED))
