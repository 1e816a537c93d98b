"""MonteCarlo(rare=True): no bias, and a standard error that covers the truth as often as it should."""

from math import sqrt

import numpy as np
import pytest
from scipy.stats import norm

import gpufk as fk
from tests.hunts import hunted
from tests.support import AU_AND_BECK, assert_agree, assert_right, slow

BROWNIAN = fk.System({"b": "w"}, loads={"w": 1})
FAR = fk.Crossing("b", 5, 1, "above")


def rare(paths=10_000, seed=1, **options):
    return fk.MonteCarlo(paths, seed, rare=True, **options)


def test_a_brownian_motion_at_all_levels_and_times():
    levels, times = np.array([-1, 2, 4, 5]), np.array([0, 0.8, 1])
    result = fk.solve(BROWNIAN, fk.Crossing("b", levels, times, "above"), rare())
    assert_right(result, np.minimum(2 * norm.sf(levels[:, None] / np.sqrt(times + 1e-300)), 1))
    assert np.all(result.error <= 0.3 * result.value)
    assert result.info["paths"] < 0.2 / result.value[-1, -1]


@pytest.mark.slow
def test_an_event_that_is_written_as_a_comparison():
    assert_right(fk.solve(BROWNIAN, fk.Crossing("b > 5 or b < -5.2", 1, 1), rare()), 2 * norm.sf([5, 5.2]).sum())


@pytest.mark.slow
def test_chance_that_lies_in_the_start_alone():
    swing = fk.Smooth(dy="-x", noise=0, start=(0, fk.Normal(0, 1)))
    result = fk.solve(swing, fk.Crossing("x", 5, 2), rare())
    assert_right(result, 2 * norm.sf(5))
    assert result.error < 0.2 * result.value


@pytest.mark.slow
def test_a_narrow_table_has_rayleighs_peaks():
    """Over a few cycles of so narrow a band, the load's integral is a sine of one amplitude, and its offset."""
    table = fk.PSDTable([1 - 1e-5, 1 + 1e-5], [1, 1])
    model = fk.System({"u": "100*(g - u)"}, loads={"g": table})
    size = table.rms * 100 / np.hypot(100, 2 * np.pi)
    assert_right(
        fk.solve(model, fk.Crossing("u", 5 * size, 0.8), rare()), np.exp(-12.5), largest_error=np.exp(-12.5) / 4
    )


@pytest.mark.parametrize(
    ("model", "crossing"),
    [
        (fk.ElastoPlastic(1), fk.Crossing("x", 4.5, 4)),
        slow(fk.ElastoPlastic(2.5), fk.Crossing("delta", 0.5, 4)),
        slow(fk.Obstacle(1, 0.5, damping=0.1), fk.Crossing("y", 4.3, 4)),
        slow(fk.Smooth(dy="-y + x - x**3", noise=0.25, start=(-1, 0)), fk.Crossing("x", 0.5, 10, "above")),
    ],
    ids=["drift", "first yield", "impacts", "two wells"],
)
def test_against_the_pde(model, crossing):
    sampled = fk.solve(model, crossing, rare(20_000))
    assert_agree(fk.solve(model, crossing, fk.PDE(0.03)), sampled)
    assert sampled.error < 0.2 * sampled.value < 1e-4


@pytest.mark.slow
def test_au_and_becks_oscillator():
    result = fk.solve(AU_AND_BECK, fk.Crossing("x", [1.6, 2, 2.4], 30), rare(rtol=0.1))
    expected, uncertainty = np.array([8.69e-3, 1.266e-4, 6.12e-7]), np.array([9e-5, 1.3e-6, 9e-9])
    assert np.all(np.abs(result.value - expected) < 4 * np.hypot(result.error, uncertainty))
    assert np.all(result.error <= 0.1 * result.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "crossing", "step_bias"),
    [(BROWNIAN, FAR, 0), (fk.Smooth(), fk.Crossing("x", 3.5, 5), 0.01)],
    ids=["Brownian", "oscillator"],
)
def test_coverage_over_many_seeds(model, crossing, step_bias):
    """To ask for no bias at all would be wrong for the oscillator, whose steps may add a third of one run's error.

    They add 1.0 ± 0.3%, a tenth of an error, which many seeds resolve. With 14 times the steps, -0.3 ± 0.5% is left.
    """
    exact = fk.solve(model, crossing, fk.PDE(1e-3)).value
    runs = [fk.solve(model, crossing, rare(seed=seed)) for seed in hunted(80)]
    values, errors = np.array([(run.value, run.error) for run in runs]).T
    covered = [float(np.mean(np.abs(values - exact) < width * errors)) for width in (1, 2, 3)]
    scatter = values.std() / sqrt(len(runs))
    print(f"{exact:.2g}: {covered} within 1, 2 and 3 errors; mean {values.mean() / exact:.3f} ± {scatter / exact:.3f}")
    assert abs(values.mean() - exact * (1 + step_bias)) < 3 * scatter
    for found, share in zip(covered, (0.683, 0.954), strict=False):
        assert abs(found - share) < 3 * sqrt(share * (1 - share) / len(runs))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"backend": "numpy"}, {"scheme": "fixed", "dt": 0.05}], ids=["numpy", "fixed"])
def test_other_ways_to_step(options):
    assert_right(fk.solve(BROWNIAN, fk.Crossing("b", 4, 1, "above"), rare(**options)), 2 * norm.sf(4))


@pytest.mark.slow
def test_a_goal_adds_replicas():
    result = fk.solve(BROWNIAN, FAR, rare(rtol=0.04))
    assert_right(result, 2 * norm.sf(5))
    assert result.error <= 0.04 * result.value
    assert result.info["replicas"] > 32


@pytest.mark.slow
def test_a_level_out_of_reach_is_no_silent_zero():
    with pytest.warns(fk.AccuracyWarning, match="no path reached a level"):
        result = fk.solve(BROWNIAN, fk.Crossing("sign(b - 9) + 1", 1, 1), rare())
    assert result.value == 0 and result.error > 2 * norm.sf(9)


def test_a_value_that_a_few_replicas_make_up_says_so():
    with pytest.warns(fk.AccuracyWarning, match="a few replicas make up a value"):
        fk.solve(BROWNIAN, fk.Crossing("b", 9, 1, "above"), rare())
