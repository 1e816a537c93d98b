"""Records, tables and sums of loads, and the distribution of peaks, against closed forms and identities."""

from math import inf, pi, sqrt

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import gpufk as fk
from tests.support import assert_agree, assert_right, coloured_moments, el_centro, linear_moments, slow

RAMP = fk.Record([0, 2, -1, 3], 0.5)
BAND = fk.PSDTable([0.2, 0.5, 2], [0.1, 0.8, 0.05])
PATHS = fk.MonteCarlo(20_000, 1)


def integrated(load):
    return fk.System({"u": "g"}, loads={"g": load})


def over_the_table(table, weight):
    def density(hertz):
        return np.exp(np.interp(np.log(hertz), np.log(table.frequencies), np.log(table.values)))

    ends = table.frequencies[0], table.frequencies[-1]
    return quad(lambda f: density(f) * weight(2 * pi * f), *ends, points=table.frequencies, limit=500)[0]


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_a_record_is_straight_between_samples_and_zero_after_the_last(backend):
    questions = [fk.Mean("u", [0.25, 1, 1.5, 9]), fk.Peak("u", 1)]
    area, peak = fk.solve(integrated(RAMP), questions, fk.MonteCarlo(backend=backend))
    assert area.value == pytest.approx([0.125, 0.75, 1.25, 1.25], abs=1e-12)
    assert abs(peak.value - 5 / 6) <= peak.error < 1e-6  # at t = 5/6, which is no sample
    assert (peak.parts["std"].value, *set(peak.parts["quantiles"].value)) == (0, peak.value)


def test_the_ground_enters_with_a_minus_sign_under_its_envelope():
    free = fk.Smooth(dy="0", noise=[RAMP, fk.Record([1, 1], 0.3, scale=2)], envelope="t < 1")
    assert fk.solve(free, fk.Mean("y", 2)).value == pytest.approx(-0.75 - 0.6, abs=1e-9)


def test_a_single_spike_is_never_stepped_over():
    spike = fk.Record(np.eye(1, 20_001, 12_345)[0], 1e-3, scale=1000)
    assert fk.solve(integrated(spike), fk.Mean("u", 20)).value == pytest.approx(1, abs=1e-9)
    noisy = fk.solve(integrated([spike, 0.01]), fk.Mean("u", 20), fk.MonteCarlo(500, 1))
    assert_right(noisy, 1)


def test_a_block_on_a_shaking_floor_slips_between_samples_or_never():
    block = fk.System({"v": "g - f*sign(v)"}, {"f": 1}, {"g": fk.Record([0, 3, 0], 1)})
    frictions = np.array([0.3, 1, 2.9, 4])
    peaks = fk.sweep(block, fk.Peak("v", 3), over={"parameters.f": frictions})
    for peak, exact in zip(peaks, np.maximum(3 - frictions, 0) ** 2 / 3, strict=True):
        assert abs(peak.value - exact) <= peak.error < 1e-6 * max(exact, 1e-3)


@pytest.mark.slow
def test_what_friction_holds_has_no_peak_under_a_filtered_load():
    held = fk.System({"v": "g - 9*sign(v)"}, loads={"g": fk.OrnsteinUhlenbeck(1, 0.5)})
    assert fk.solve(held, fk.Peak("v", 2), fk.MonteCarlo(500, 1)).value < 1e-12


@pytest.mark.slow
def test_a_storey_that_friction_holds_is_ground_to_the_one_above():
    lower = {"x": "v", "v": "-g - 100*x - 20*sign(v) + 80*(u - x) + f*sign(w - v)"}
    upper = {"u": "w", "w": "-g - 80*(u - x) - f*sign(w - v)"}
    both, alone = (
        fk.sweep(
            fk.System(upper | rest, {"f": 1}, {"g": el_centro()}), fk.Peak("w", 6), over={"parameters.f": [0.2, 1]}
        )
        for rest in (lower, {"x": "0", "v": "0"})
    )
    for first, second in zip(both, alone, strict=True):
        assert abs(first.value - second.value) <= first.error + second.error < 2e-6 * first.value


def test_a_tolerance_below_rounding_is_not_passed_over():
    with pytest.warns(fk.AccuracyWarning, match="no rtol under 1e-10"):
        fk.solve(integrated(RAMP), fk.Mean("u", 1), fk.MonteCarlo(rtol=1e-12))


@pytest.mark.slow
def test_what_yielding_dissipates_is_what_the_ground_gave_and_the_dashpot_did_not_take():
    c, k = 1.2, 160
    model = fk.ElastoPlastic(0.008, c, k, el_centro())
    ledger = fk.System(
        {"y": "-c*y - k*z - g", "z": "y", "left": "-g*y - c*y**2"}, {"c": c, "k": k}, {"g": el_centro()}, {},
        [fk.Clamp("z", 0.008)],
    )  # fmt: skip
    lost, left = fk.solve(model, fk.DissipatedEnergy(12)), fk.solve(ledger, fk.Mean("left - y**2/2 - k*z**2/2", 12))
    assert abs(lost.value - left.value) <= lost.error + left.error < 1e-5 * lost.value


@pytest.mark.parametrize(
    "method",
    [PATHS, fk.MonteCarlo(2000, 1, backend="numpy"), slow(fk.MonteCarlo(20_000, 1, "fixed", 0.02, "single"))],
    ids=["adaptive", "numpy", "fixed single"],
)
def test_a_sum_of_loads(method):
    """In a linear model the record gives the mean, and the variances of the others add up."""
    model = fk.Smooth(noise=[RAMP, 0.5, fk.OrnsteinUhlenbeck(1, 0.5), BAND])
    mean, variance = fk.solve(model, [fk.Mean("x", 2), fk.Variance("x", 2)], method)
    roots = np.roots([1, 1, 1])

    def gain(omega):
        return abs(np.diff(np.expm1((roots - 1j * omega) * 2) / (roots - 1j * omega))[0]) ** 2 / 3

    assert_right(mean, fk.solve(fk.Smooth(noise=RAMP), fk.Mean("x", 2)).value)
    assert_right(variance, linear_moments(2, noise=0.5)[0, 0] + coloured_moments(2)[0, 0] + over_the_table(BAND, gain))


def test_a_table_is_gaussian_has_its_spectrum_and_does_not_repeat():
    """The load's integral would come back to 0 after a period, and its variance would show a gap in the spectrum."""
    times = np.linspace(0.4, 60, 40)
    variance, tails = fk.solve(integrated(BAND), [fk.Variance("u", times), fk.Mean("abs(u) > 0.5", times)], PATHS)
    exact = np.array([over_the_table(BAND, lambda w, t=t: (2 * np.sin(w * t / 2) / w) ** 2) for t in times])
    assert_right(variance, exact)
    assert_right(tails, 2 * norm.sf(0.5 / np.sqrt(exact)))


@pytest.mark.slow
def test_the_spectrum_of_a_response_to_a_table():
    omega = 2 * pi * np.array([0.3, 0.5, 1])
    density = np.exp(np.interp(np.log(omega / 2 / pi), np.log(BAND.frequencies), np.log(BAND.values)))
    result = fk.solve(fk.System({"u": "g - u"}, loads={"g": BAND}), fk.Spectrum("u", omega), PATHS)
    assert_right(result, density / 2 / (1 + omega**2))


@pytest.mark.slow
def test_tables_in_one_system_are_independent():
    pair = fk.System({"a": "g - a", "b": "h - b"}, loads={"g": BAND, "h": BAND})
    product, square = fk.solve(pair, [fk.Mean("a*b", inf), fk.Mean("b*b", inf)], PATHS)
    assert_right(product, 0, largest_error=0.05 * square.value)
    assert_right(square, over_the_table(BAND, lambda w: 1 / (1 + w**2)))


@pytest.mark.slow
def test_a_yielding_spring_keeps_its_plastic_lines_under_any_load():
    model = fk.ElastoPlastic(0.1, noise=[RAMP, BAND], hardening=0.1)
    density, yielding = fk.solve(model, [fk.Density(2, bins=8), fk.Mean("plastic", 2)], PATHS)
    assert list(density.axes) == ["z", "y"]
    assert density.parts["plastic_mass"].value.sum() == pytest.approx(yielding.value)


@pytest.mark.slow
def test_the_stationary_density_under_a_sum_leaves_the_deformation_to_wander():
    loads, density = [0.5, fk.OrnsteinUhlenbeck(1, 0.5)], fk.Density(inf, bins=4)
    without = fk.System({"z": "y", "y": "-y - z + w"}, {}, {"w": loads}, {}, [fk.Clamp("z", 0.25)])
    results = fk.solve(without, density, fk.PDE(1e-2)), fk.solve(fk.ElastoPlastic(0.25, noise=loads), density, PATHS)
    assert_agree(*(result.parts["plastic_mass"] for result in results))


def test_the_peak_of_a_brownian_motion():
    def below(height):
        odd = np.arange(1, 200, 2)
        return 4 / pi * np.sum((-1) ** (odd // 2) / odd * np.exp(-((odd * pi / height) ** 2) / 8))

    shares, times = [0.01, 0.3, 0.5, 0.99], np.array([1, 4])
    peak = fk.solve(integrated(1), fk.Peak("u", times, shares), fk.MonteCarlo(100_000, 1))
    quantiles = [brentq(lambda height, share=share: below(height) - share, 0.1, 9) for share in shares]
    assert_right(peak, np.sqrt(pi / 2 * times))
    assert_right(peak.parts["std"], np.sqrt((2 * 0.9159655942 - pi / 2) * times))  # with Catalan's constant
    assert_right(peak.parts["quantiles"], np.outer(np.sqrt(times), quantiles))
    assert peak.parts["probabilities"].value.tolist() == shares
    assert np.all(peak.parts["quantiles"].error < 0.01 * peak.parts["quantiles"].value)


def test_the_quantiles_of_a_peak_are_the_levels_of_the_pdes_crossings():
    model, share = fk.Obstacle(1, 0.5), 0.4
    quantiles = fk.solve(model, fk.Peak("x", 4, [share, 0.95]), PATHS).parts["quantiles"]
    levels = quantiles.value[0] + np.array([4, -4]) * quantiles.error[0]
    higher, lower = fk.solve(model, fk.Crossing("x", levels, 4), fk.PDE(1e-3)).value
    assert higher < 1 - share < lower
    assert quantiles.value[1] == pytest.approx(1, abs=1e-5)  # on the wall, as many are


@pytest.mark.slow
def test_the_peak_of_a_free_swing_from_an_uncertain_start():
    swing = fk.Smooth(dy="-x", noise=0, start=(0, fk.Uniform(1, 3)))
    peak = fk.solve(swing, fk.Peak("x", 2, 0.25), PATHS)
    for part, exact in (peak, 2), (peak.parts["std"], 1 / sqrt(3)), (peak.parts["quantiles"], 1.5):
        assert_right(part, exact)


@pytest.mark.slow
def test_bouc_wen_by_both_methods():
    model, energy = fk.BoucWen(1, exponent=2), fk.Mean("y**2", inf)
    assert_agree(fk.solve(model, energy, fk.PDE(1e-2)), fk.solve(model, energy, PATHS))


@pytest.mark.slow
def test_a_history_that_blows_up_or_is_chaotic_says_so():
    with pytest.raises(ValueError, match="blow up"):
        fk.solve(fk.Smooth(dy="x**3", noise=RAMP), fk.Peak("x", 20))
    with pytest.warns(fk.AccuracyWarning, match="have not converged"):
        fk.solve(fk.Smooth(dy="-0.05*y - x**3 + 7.5*cos(t)", noise=RAMP), fk.Mean("x", 600))
