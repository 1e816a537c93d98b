"""Answers that once were wrong with a small error. Each must now be right, or say that it is not."""

import warnings
from math import erf, exp, inf, pi, sqrt

import numpy as np
import pytest
from scipy.special import ndtr

import gpufk as fk
from gpufk.analysis.histogram import cells_for
from gpufk.analysis.structure import dynamics_of
from gpufk.backends import get
from gpufk.montecarlo.tails import tail_of
from gpufk.montecarlo.tally import Tally
from gpufk.pde.decisions import tables
from tests.support import assert_right, brownian, el_centro, slow


def ito(equations, loads, start):
    return fk.System(equations, loads=loads, start=start, calculus="ito")


def paths(count, **options):
    return fk.MonteCarlo(count, 1, **options)


def test_a_state_in_tiny_units_is_no_small_correction():
    model = fk.System({"s": "-s + w", "D": "1e-6*s**2"}, loads={"w": 1})
    assert_right(fk.solve(model, fk.Mean("D > 8e-6", 10), paths(20_000)), 0.07566)


def test_a_heavy_tail_is_measured():
    growth = ito({"s": "s*w"}, {"w": 1}, {"s": 1})
    assert_right(fk.solve(growth, fk.Mean("s", 2), paths(20_000)), 1)
    for quantity in fk.Mean("s + 100", 60), fk.Sensitivity(fk.Mean("s", 60), "start.s"):
        with pytest.warns(fk.AccuracyWarning, match="heavy tail"):
            assert fk.solve(growth, quantity, paths(2000)).info["tail_index"] < 1


@pytest.mark.parametrize(
    ("draw", "mean", "warned"),
    [
        (lambda random, n: random.normal(size=n) ** 4, 3, (0, 0)),
        (lambda random, n: random.exponential(size=n) * (random.random(n) < 0.005), 0.005, (0, 0.03)),
        (lambda random, n: random.exponential(size=n) ** 2 * (random.random(n) < 0.004), 0.008, (0, 0)),
        (lambda random, n: np.exp(2 * random.normal(size=n)), exp(2), (0, 0.2)),
        (lambda random, n: 1 + random.pareto(1.7, n), 1.7 / 0.7, (0, 0.15)),
        (lambda random, n: np.exp(6 * random.normal(size=n)), exp(18), (0.97, 1)),
        (lambda random, n: 1 + random.pareto(0.7, n), inf, (0.97, 1)),
    ],
    ids=["a fourth power", "few events", "few squared", "lognormal", "no variance", "a mean out of sight", "no mean"],
)
def test_tails_warn_or_their_errors_cover(draw, mean, warned):
    runs, count = 300, 10_000
    scores = draw(np.random.default_rng(1), runs * count).reshape(runs, 10, -1)
    tally = Tally.of_scores(scores, get("numpy"))
    tails = [
        tail_of(tally.outliers[n], count, tally.squares[n]) if n in tally.outliers else (1, inf) for n in range(runs)
    ]
    widenings, indices = np.transpose(tails)
    assert warned[0] <= np.isfinite(indices).mean() <= warned[1]
    is_silent_miss = np.isinf(indices) & (np.abs(tally.mean - mean) > 4 * widenings * tally.standard_error)
    assert is_silent_miss.mean() <= 0.03


@pytest.mark.slow
def test_a_start_that_is_forgotten_slowly():
    logistic = ito({"n": "n*(1 - n) + n*w"}, {"w": 1.3}, {"n": 1})
    assert_right(fk.solve(logistic, fk.Mean("n", inf), paths(20_000)), 1 - 1.3**2 / 2)


def test_the_rounding_of_single_precision_is_in_the_error():
    swing = fk.Smooth(dy="-x", noise=fk.Record([1] * 3, 500))
    result = fk.solve(swing, fk.Mean("x", 1000), paths(100, precision="single"))
    assert abs(result.value - (np.cos(1000) - 1)) <= result.error < 3e-3


TWO_WALKS = fk.System({"x": "w", "y": "u"}, loads={"w": 1, "u": 0.01})


@pytest.mark.parametrize(
    "crossing",
    [fk.Crossing("x > 5 or y > 0.06", 1, 1), slow(fk.Crossing("max(x - 5, y - 0.06)", 0, 1, "above"))],
    ids=["or", "max"],
)
def test_the_margins_of_a_union_are_scaled(crossing):
    assert_right(fk.solve(TWO_WALKS, crossing, paths(60_000, rare=True)), 2 * ndtr(-5) + 2 * ndtr(-6))


def test_a_mode_that_the_score_hides_is_found_out():
    with pytest.warns(fk.AccuracyWarning, match="mode of failure"):
        result = fk.solve(TWO_WALKS, fk.Crossing("y/0.07 + (x > 5)", 1, 1, "above"), paths(10_000, rare=True))
    assert 0.1 < result.error / ndtr(-5) < 10


def by_smooth_fit(level):
    """The value of stopping a walk for 0.1, or for 1.1 at that level, under a discount of 0.5."""
    return 0.1 * np.cosh(np.arccosh(11) - level)


STOPPING = {
    "a put": (ito({"s": "0.05*s + s*w"}, {"w": 0.2}, {"s": 100}), "max(100 - s, 0)", 0.05, 100 / 3.5 * 1.4**-2.5),
    "a jump": (brownian(), "0.1 + (y > 1)", 0.5, by_smooth_fit(1)),
    "a narrow band": (brownian(), "0.1 + (abs(y - 2) < 1e-4)", 0.5, by_smooth_fit(2 - 1e-4)),
}


@pytest.mark.parametrize("method", [fk.PDE(), paths(5000)], ids=["pde", "paths"])
@pytest.mark.parametrize("case", STOPPING)
def test_a_policy_is_fine_where_its_boundary_is(case, method):
    model, reward, discount, exact = STOPPING[case]
    assert_right(fk.solve(model, fk.OptimalStopping(reward, discount), method), exact)


def test_earnings_are_held_against_the_plan(monkeypatch):
    monkeypatch.setattr(tables, "_MOST_MAPS", 0)
    model, reward, discount, exact = STOPPING["a narrow band"]
    with pytest.warns(fk.AccuracyWarning, match="where the PDE planned 0.165"):
        result = fk.solve(model, fk.OptimalStopping(reward, discount), paths(5000))
    assert abs(result.value - exact) < 1.01 * result.error


@pytest.mark.parametrize(
    ("reward", "exact"),
    [("max(y - 22, 0)", exp(-23)), ("1*(abs(y - 2) < 1e-4)", exp(1e-4 - 2)), slow("exp(-(y - 2)**2/1e-8)", exp(-2))],
)
def test_a_far_or_narrow_reward(reward, exact):
    assert_right(fk.solve(brownian(), fk.OptimalStopping(reward, 0.5)), exact)


def test_a_huge_reward_far_out():
    """Paths stop for 1 at a place −a, where 1e9 e^(−19) e^y + B e^(−y) is 1 and flat."""
    far = 1e9 * exp(1e-9 - 19)
    assert_right(fk.solve(brownian(), fk.OptimalStopping("1 + 1e9*max(y - 18, 0)", 0.5)), far + 1 / (4 * far))
    with warnings.catch_warnings(action="ignore", category=fk.AccuracyWarning):
        result = fk.solve(brownian(), fk.Mean("1 + 1e15*max(y - 8, 0)", 1), fk.PDE())
    assert abs(result.value - 1 - 1e15 * (exp(-32) / sqrt(2 * pi) - 8 * ndtr(-8))) < result.error < 0.05


def test_a_difference_is_sized_by_the_problems_scale():
    spread, offset = sqrt((1 - exp(-2)) / 2), 0.5 * exp(-1)

    def inside(shift):
        return (erf((1 - shift) / spread / sqrt(2)) + erf((1 + shift) / spread / sqrt(2))) / 2

    exact = (inside(offset + 1e-6) - inside(offset - 1e-6)) / 2e-6 * exp(-1)
    room = fk.System({"T": "-(T - T0) + w"}, {"T0": 293}, {"w": 1}, {"T": 293.5})
    slope = fk.Sensitivity(fk.Mean("abs(T - 293) < 1", 1), "start.T")
    assert_right(fk.solve(room, slope, paths(200_000)), exact, largest_error=0.006)
    assert_right(fk.solve(room, slope), exact, rtol=1e-3, largest_error=1e-3)
    by_the_walls = fk.Sensitivity(fk.Mean("abs(T - 293) < 1", 1), "parameters.T0")
    assert_right(fk.solve(room, by_the_walls, paths(200_000)), exact * (exp(1) - 1), largest_error=0.01)
    flat = fk.solve(brownian(start={"y": 100}), fk.Sensitivity(fk.ExitTime("y - 100", 1), "start.y"))
    assert abs(flat.value) < flat.error < 1e-3


def test_a_number_next_to_zero_is_not_its_own_scale():
    slope = fk.Sensitivity(fk.Mean("y > 0", 1), "start.y")
    assert_right(fk.solve(brownian(start={"y": 1e-9}), slope, paths(100_000)), 1 / sqrt(2 * pi))


def test_a_light_damping_is_its_own_scale_over_a_long_time():
    """The mean energy is (1 − e^(−cT))/(2c), but for a ripple of a thousandth."""
    swing = fk.System({"x": "y", "y": "-c*y - x + w"}, {"c": 1e-3}, {"w": 1})
    slope = fk.solve(swing, fk.Sensitivity(fk.Mean("(x**2 + y**2)/2", 1000), "parameters.c"), paths(4000))
    assert_right(slope, (2 * exp(-1) - 1) / 2e-6)


def test_the_window_of_a_density_holds_a_limit_cycle():
    cycle = fk.System({"x": "v", "v": "(-0.1 + x**2 - x**4)*v - x + 0.2*w"}, loads={"w": 1})
    low, high = cells_for(dynamics_of(cycle), fk.Density(inf)).q_range
    assert -2.5 < low < -1.52 and 1.52 < high < 2.5


def test_a_path_that_overflows_ends_and_says_so():
    equations = {"x": "v", "v": "-0.628*v - 39.5*z + 160*x - a", "z": "v"}
    toppling = fk.System(equations, loads={"a": el_centro()}, constraints=[fk.Clamp("z", 0.02)])
    with pytest.warns(fk.AccuracyWarning, match="grows without bound"):
        peak, crossing = fk.solve(toppling, [fk.Peak("x", 64), fk.Crossing("x", 0.35, 64)])
    assert (peak.value, crossing.value) == (inf, 1)
    with pytest.warns(fk.AccuracyWarning, match="grows without bound"):
        assert 1e90 < fk.solve(toppling, fk.Peak("x", 20)).value < inf


def test_with_no_method_weak_noise_takes_few_paths():
    weak = fk.System({"x": "v", "v": "-0.1*v - x - x**3 + w"}, loads={"w": 1e-4}, start={"x": 1})
    result = fk.solve(weak, fk.Mean("x", 3))
    assert result.info["paths"] == result.method.paths == 1000 and result.error < 1e-4 * abs(result.value)
    assert_right(result, fk.solve(fk.Smooth(dy="-0.1*y - x - x**3", noise=0, start=(1, 0)), fk.Mean("x", 3)).value)
