"""Derivatives, against closed forms and Taylor's theorem."""

from dataclasses import replace
from math import e, erf, exp, inf, pi, sqrt

import numpy as np
import pytest

import gpufk as fk

from ..support import assert_agree, assert_right, brownian, gibbs_mean, slow

PATHS = fk.MonteCarlo(20_000, 1)
SPRING = fk.System({"x": "y", "y": "-c*y - k*x - e*x**3 + w"}, {"c": 1, "k": 1, "e": 0, "a": 0.5}, {"w": 1})
AT_A_WALL = exp(-0.0625) / (sqrt(pi) * erf(0.25))  # the density of x between elastic walls at ±0.25
BETWEEN_WALLS = gibbs_mean(lambda x: x * x, lambda x: x * x / 2, -0.25, 0.25)
CLOSED_FORMS = [
    (SPRING, fk.Mean("x**2", inf), "parameters.c", -0.5),
    (SPRING, fk.Mean("x**2", inf), "loads.w", 1),
    (SPRING, fk.Mean("x**2", inf), "parameters.e", -0.75),  # from 0, below which it has no stationary state
    (SPRING, fk.Mean("x > a", inf), "parameters.a", -exp(-0.25) / sqrt(pi)),
    (SPRING, fk.Spectrum("x", [0, 1]), "parameters.k", [-2, 0]),
    (fk.Obstacle(0.25, 1), fk.Mean("x**2", inf), "bound", 2 * AT_A_WALL * (0.0625 - BETWEEN_WALLS)),
    (fk.Obstacle(0.25, 1), fk.Mean("y**2", inf), "restitution", AT_A_WALL / sqrt(pi)),  # by the balance of power
    (fk.Smooth(dy="-y"), fk.Mean("y", [0, 1]), "start.1", [1, 1 / e]),
    (brownian(2), fk.ExitTime("y", 1), "loads.w", -0.25),
    (brownian(), fk.OptimalStopping("max(y, 0)", 0.5), "loads.w", 1 / e),
]


@pytest.mark.parametrize(("model", "quantity", "wrt", "exact"), CLOSED_FORMS)
def test_the_pde_against_closed_forms(model, quantity, wrt, exact):
    result = fk.solve(model, fk.Sensitivity(quantity, wrt))
    assert_right(result, exact, rtol=1e-3, largest_error=0.01 * np.abs(exact).max())
    assert result.info["derivative"] == ("differences" if isinstance(quantity, fk.OptimalStopping) else "same meshes")


@pytest.mark.parametrize("case", list(map(slow, CLOSED_FORMS)))
def test_paths_against_closed_forms(case):
    model, quantity, wrt, exact = case
    # Paths part at impacts, so the slope by the restitution is the noisiest: its error is a fifth of it.
    largest_error = 0.22 * abs(exact) if wrt == "restitution" else None
    assert_right(fk.solve(model, fk.Sensitivity(quantity, wrt), PATHS), exact, largest_error=largest_error)


@pytest.mark.parametrize(
    ("model", "quantity", "wrt"),
    [
        (fk.ElastoPlastic(0.25), fk.Mean("plastic", inf), "bound"),
        slow(fk.ElastoPlastic(0.25), fk.Variance("x", 4), "bound"),
        slow(fk.Obstacle(0.25, 0.5), fk.DissipationRate(), "restitution"),
        slow(fk.Obstacle(0.5, 0.5), fk.Crossing("y", 1.5, 3), "damping"),
        slow(fk.Smooth(), fk.ExitTime("x", 1.5), "noise"),
        slow(fk.ElastoPlastic(0.5, noise=fk.OrnsteinUhlenbeck(1, 0.5)), fk.Mean("y**2", inf), "bound"),
    ],
)
def test_taylor(model, quantity, wrt):
    """What the tangent leaves falls as the square of the change."""
    slope, own = fk.solve(model, fk.Sensitivity(quantity, wrt)).value, getattr(model, wrt)
    changes = own * np.array([0, 0.01, 0.02, 0.04])
    first, *others = (
        fk.solve(replace(model, **{wrt: own + change}), quantity, fk.PDE(1e-5)).value for change in changes
    )
    left = np.abs(np.array(others) - first - slope * changes[1:])
    assert np.log2(left[1:] / left[:-1]) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "quantity", "wrt"),
    [
        (fk.ElastoPlastic(0.25), fk.Variance("x", 4), "bound"),
        (fk.Obstacle(0.25, 0.5), fk.Mean("y**2", 2), "restitution"),
        (fk.Obstacle((-0.3, 0.3), 0.5), fk.Mean("x", 2), "bound.1"),
        (fk.Smooth(), fk.Crossing("x", 1.5, 5), "noise"),
        (fk.Smooth(), fk.Density(inf, bins=4, states="x"), "noise"),
        (fk.Smooth(), fk.OptimalControl("x**2", effort=1), "noise"),
        (fk.ElastoPlastic.from_structure(0.5, 0.05, 0.02, 0.4), fk.Mean("y**2", 1), "period"),
    ],
)
def test_both_methods_agree(model, quantity, wrt):
    slope = fk.Sensitivity(quantity, wrt)
    assert_agree(fk.solve(model, slope), fk.solve(model, slope, PATHS))


def test_paths_keep_together_through_yields():
    """Independent runs, 7% to each side, would have ten times the value's error over the bound."""
    model, quantity = fk.ElastoPlastic(0.25), fk.Mean("y**2", 2)
    plain, slope = (fk.solve(model, own, PATHS) for own in (quantity, fk.Sensitivity(quantity, "bound")))
    assert slope.error < plain.error / 0.25


@pytest.mark.slow
def test_a_peak_grows_in_proportion_to_the_load():
    quake = fk.Record([0, 1, -1, 0], 0.5)
    for model, wrt in (fk.Smooth(), "noise"), (fk.Smooth(noise=quake), "noise.scale"):
        peak, slope = fk.solve(model, [fk.Peak("x", 3), fk.Sensitivity(fk.Peak("x", 3), wrt)], PATHS)
        assert abs(peak.value - slope.value) < 4 * (peak.error + slope.error) < 0.05 * peak.value


@pytest.mark.parametrize(
    "method",
    [fk.PDE(scheme="graded"), fk.StatisticalLinearization(), fk.StochasticAveraging(), slow(fk.PathIntegration())],
)
def test_other_methods_take_differences(method):
    result = fk.solve(SPRING, fk.Sensitivity(fk.Mean("x**2", inf), "parameters.k"), method)
    assert abs(result.value + 0.5) < np.nan_to_num(result.error, nan=1e-5) < 0.05
    assert np.isnan(result.error) == result.info.get("approximate", False)


@pytest.mark.parametrize(
    ("model", "wrt", "message"),
    [
        (fk.ElastoPlastic(0.25), "buond", "did you mean 'bound'"),
        (SPRING, "c", "take parameters.c"),
        (fk.Obstacle((-1, 2), 0.5), "bound", "take bound.0 or bound.1"),
        (fk.Smooth(noise=fk.WhiteNoise(1)), "noise", "take noise.intensity"),
    ],
)
def test_what_is_no_number_is_refused(model, wrt, message):
    with pytest.raises(ValueError, match=message):
        fk.solve(model, fk.Sensitivity(fk.Mean("x", 1), wrt))
