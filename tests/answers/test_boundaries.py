"""Places at which the noise of a state dies: their kinds, exits at them, and limits that depend on the start."""

from math import exp, expm1, inf

import numpy as np
import pytest
from scipy.integrate import quad

import gpufk as fk
from gpufk.analysis.poles import fenced
from tests.support import assert_right, slow

BOTH = [pytest.param(fk.PDE(), id="pde"), pytest.param(fk.MonteCarlo(20_000, 1), id="paths")]


def one_state(rate, start, noise=1):
    return fk.System({"x": rate}, loads={"w": noise}, start={"x": start}, calculus="ito")


def gene(start=0.1):
    return one_state("2*x*(1 - x) + sqrt(x*(1 - x))*w", start)


def fixation(start=0.1):
    """Kimura's probability that the gene takes over."""
    return expm1(-4 * start) / expm1(-4)


@pytest.mark.parametrize(
    ("rate", "kinds"),
    [
        ("1 - x + sqrt(x)*w", [("unreachable", False)]),
        ("0.5 - x + sqrt(x)*w", [("unreachable", False)]),
        ("0.4 - x + sqrt(x)*w", [("reflecting", False)]),
        ("-x + sqrt(x)*w", [("absorbing", True)]),
        ("-x + x**0.75*w", [("absorbing", True)]),
        ("x*(1 - x) + x*w", [("unreachable", False)]),
        ("x*(1 - x) + 1.5*x*w", [("unreachable", True)]),
        ("0.1*(1 - x) + sqrt(x - x**2)*w", [("reflecting", False), ("absorbing", True)]),
        ("-1 + sqrt(abs(x))*w", []),
        ("1 - x + sqrt(1e-3 + abs(x))*w", []),
    ],
)
def test_fellers_classification(rate, kinds):
    boundaries = fenced(one_state(rate, 0.3)._dynamics()).boundaries
    assert [(boundary.kind, boundary.attracts) for boundary in boundaries] == kinds


@pytest.mark.parametrize("method", BOTH)
def test_one_noise_that_dies_beside_another_makes_no_wall(method):
    model = fk.System({"x": "1 - x + w - sqrt(abs(x))*u"}, loads={"w": 1, "u": 1}, start={"x": 1}, calculus="ito")
    assert_right(fk.solve(model, fk.Mean("x", 10), method), 1)


def test_a_drift_that_another_positive_state_keeps_inward():
    equations = {"x": "y - x + sqrt(x)*w", "y": "1 - y + sqrt(y)*u"}
    model = fk.System(equations, loads={"w": 2, "u": 2}, start={"x": 0.2, "y": 1}, calculus="ito")
    assert_right(fk.solve(model, fk.Mean("x", 1), fk.MonteCarlo(20_000, 1)), 1 - 0.8 * exp(-1))


@pytest.mark.parametrize("method", BOTH)
def test_the_limit_depends_on_the_start(method):
    mean, variance, side = fk.solve(
        gene(), [fk.Mean("x", inf), fk.Variance("x", inf), fk.ExitProbability("x - 0.5", 0.5)], method
    )
    assert_right(mean, fixation())
    assert_right(variance, fixation() * (1 - fixation()))
    assert_right(side, fixation())


def test_the_limit_from_an_uncertain_start_and_its_density_and_slope():
    exact = quad(fixation, 0.1, 0.5)[0] / 0.4
    assert_right(fk.solve(gene(fk.Uniform(0.1, 0.5)), fk.Mean("x", inf)), exact)
    assert_right(fk.solve(gene(), fk.Mean("x", 30)), fixation())
    density = fk.solve(gene(), fk.Density(inf, bins=10)).value
    assert density / 10 == pytest.approx([1 - fixation(), *[0] * 8, fixation()], abs=1e-7)
    slope = fk.solve(gene(), fk.Sensitivity(fk.Mean("x", inf), "start.x"))
    assert_right(slope, -4 * exp(-0.4) / expm1(-4), rtol=1e-3)


@pytest.mark.parametrize("method", BOTH)
def test_boundaries_that_attract_but_are_never_reached(method):
    assert_right(fk.solve(one_state("x*(1 - x)*w", 0.3, noise=2), fk.Mean("x", inf), method), 0.3)


def test_a_state_that_follows_one_that_is_absorbed():
    equations = {"x": "sqrt(x*(1 - x))*w", "y": "x - y + 0.3*u"}
    model = fk.System(equations, loads={"w": 1, "u": 1}, start={"x": 0.3}, calculus="ito")
    with pytest.raises(ValueError, match=r"many stationary states.*MonteCarlo"):
        fk.solve(model, fk.Mean("y**2", inf), fk.PDE())
    assert_right(fk.solve(model, fk.Mean("y**2", inf), fk.MonteCarlo(10_000, 1)), 0.3 + 0.045)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("model", "quantity", "message"),
    [
        (one_state("sqrt(x)*w", 1), fk.Mean("x", inf), "no stationary"),
        (one_state("x + sqrt(x)*w", 1), fk.Mean("x > 1", inf), "no stationary"),
        (gene(), fk.GrowthRate("x"), "paths that keep moving"),
        (one_state("1 - x + sqrt(x)*w", 1), fk.ExitTime("x", 0, side="below"), "exit time is infinite"),
    ],
    ids=["a martingale", "an escape", "a growth rate", "an unreachable level"],
)
def test_what_has_no_value_is_refused(model, quantity, message, method):
    with pytest.raises(ValueError, match=message):
        fk.solve(model, quantity, method)


def time_to_zero(inflow, decay, noise, start):
    """Of x′ = inflow − decay × x + noise √x w, from its scale and speed densities."""
    power, rate = 2 * inflow / noise**2, 2 * decay / noise**2

    def beyond(x):
        return quad(lambda y: y ** (power - 1) * exp(-rate * (y - x)), x, inf)[0]

    return 2 / noise**2 * quad(lambda x: x**-power * beyond(x), 0, start)[0]


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    "numbers", [(0.0042, 0.1, 0.3, 0.02), (0, 1, 1, 0.5), (-0.5, 1, 1, 0.5), slow((0.25, 1, 1, 0.5))], ids=str
)
def test_an_exit_at_the_zero_of_a_root(numbers, method):
    inflow, decay, noise, start = numbers
    model = one_state(f"{inflow} - {decay}*x + sqrt(x)*w", start, noise)
    assert_right(fk.solve(model, fk.ExitTime("x", 0, side="below"), method), time_to_zero(*numbers))


@pytest.mark.parametrize("method", BOTH)
def test_an_exit_at_a_boundary_far_from_the_origin(method):
    share = "((x - 293.15)/0.7)"
    model = one_state(f"0.7*(2*{share}*(1 - {share}) + sqrt({share}*(1 - {share}))*w)", 293.15 + 0.07)
    assert_right(fk.solve(model, fk.ExitProbability("x - 293.5", 0.35), method), fixation())


def test_a_boundary_that_is_barely_reached_shows_its_rounding():
    exact = time_to_zero(0.4, 1, 1, 0.5)
    assert_right(fk.solve(one_state("0.4 - x + sqrt(x)*w", 0.5), fk.ExitTime("x", 0, "below")), exact)
    with pytest.warns(fk.AccuracyWarning, match="measure the state from where its noise dies"):
        far = fk.solve(one_state("293.4 - x + sqrt(x - 293)*w", 293.5), fk.ExitTime("x", 293, "below"), fk.PDE())
    assert abs(far.value - exact) < far.error < 0.02 * exact


def test_a_tank_empties_and_an_unreachable_level_is_never_crossed():
    assert_right(
        fk.solve(one_state("-sqrt(x) + w", 1, 1e-3), fk.ExitTime("x", 0.01, "below"), fk.MonteCarlo(2000, 1)), 1.8
    )
    for method in fk.PDE(), fk.MonteCarlo(2000, 1):
        never = fk.solve(one_state("0.5 - x + sqrt(x)*w", 0.1), fk.Crossing("x", 0, 5, "below"), method)
        assert np.all(never.value == 0)


def test_a_conserved_sum_keeps_its_start():
    tanks = fk.System({"x": "3*y - x + w", "y": "x - 3*y - w"}, loads={"w": 1}, start={"x": 2})
    assert_right(fk.solve(tanks, fk.Mean("x", inf), fk.MonteCarlo(2000, 1)), 1.5)
    with pytest.raises(ValueError, match="a sum of these states never changes"):
        fk.solve(tanks, fk.Mean("x", inf), fk.PDE())


@pytest.mark.parametrize("method", BOTH)
def test_a_moment_that_a_power_law_makes_infinite_is_refused(method):
    with pytest.raises(ValueError, match="no stationary moment of that order"):
        fk.solve(one_state("-1.2*x/(1 + x**2) + w", 0), fk.Variance("x", inf), method)


def test_a_lower_moment_of_a_power_law_is_given():
    assert_right(fk.solve(one_state("-4*x/(1 + x**2) + w", 0), fk.Variance("x", inf)), 1 / 5)
