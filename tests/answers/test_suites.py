"""Response spectra, incremental analyses and fragilities, and peaks and exits over all time."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import gpufk as fk
from tests.support import DATA, ROOT, assert_agree, assert_right, brownian, horizontal_records, pinching_frame

G = 9.80665
QUAKE = fk.Record.read(ROOT / "examples/el_centro.csv")
PIECES = [fk.Record(QUAKE.values[n : n + 150], 0.02, name=f"from {n}") for n in (0, 150, 300, 450)]
STOREY = fk.ShearBuilding([1], 100, 0, damping_ratio=0.05, bounds=0.02, heights=1, p_delta=True)
LEVELS = np.arange(2, 14, 1.5)


def test_the_elastic_spectrum_of_el_centro():
    spectrum = fk.response_spectrum(QUAKE, [0, 0.5])
    assert spectrum.psa == pytest.approx([QUAKE.pga, 9.00966], rel=1e-6)
    assert spectrum.sd == pytest.approx([0, 9.00966 / (4 * np.pi) ** 2], rel=1e-6)


def test_the_shock_spectrum_of_a_half_sine():
    """pyyeti's value."""
    pulse = fk.Record(40 * G * np.sin(np.linspace(0, np.pi, 1001)), 0.011 / 1000)
    assert fk.response_spectrum(pulse, 2 ** (-np.arange(40) / 6) / 10).sa.max() / G == pytest.approx(65.99, abs=0.005)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_a_spectrum_counts_the_motion_between_samples_and_after_the_record(backend):
    periods = np.array([0.03, 1.5, 3, 40])
    spectrum = fk.response_spectrum(fk.Record([1, 1], 1), periods, 0, method=fk.MonteCarlo(backend=backend))
    assert spectrum.psa == pytest.approx(2 * np.sin(np.pi * np.minimum(1 / periods, 0.5)), rel=1e-6)


@pytest.mark.slow
def test_the_strengths_of_constant_ductility():
    spectrum = fk.response_spectrum([QUAKE, QUAKE.scaled(2)], [0.5], ductility=[2, 4, 8])
    assert np.abs(spectrum.strength_ratio[..., 0] - [0.36960, 0.19540, 0.12028]).max() <= 2e-5
    assert spectrum.strength_ratio_error.max() < 1e-5


@pytest.mark.slow
def test_a_floors_motion_is_a_record():
    """A light mass on the floor moves as the floor's spectrum says."""
    omega, carrier = 2 * np.pi / 0.2, fk.ShearBuilding([1], 100, PIECES[0], 1)
    floor = fk.sample_paths(carrier, np.linspace(0, 5, 5001)).records("a1")[0]
    carried = fk.ShearBuilding([1, 1e-9], [100, 1e-9 * omega**2], PIECES[0], [1, 1e-10 * omega])
    assert fk.response_spectrum(floor, 0.2).sa == pytest.approx(fk.solve(carried, fk.Peak("a2")).value, rel=1e-4)


@pytest.mark.slow
def test_the_incremental_analysis_of_the_pinching_frame():
    analysis = fk.ida(pinching_frame(), horizontal_records(), G * np.arange(1, 13) / 4, 0.5, collapse=0.08)
    first = np.array([259, 487, 879, 1377, 1786, 2104, 2307, 2277, 2501, 3158, 3898, 4711]) * 1e-5
    assert np.all(np.abs(analysis.demands[0] - first) <= analysis.errors[0] + 5e-6)
    assert np.isinf(analysis.demands[5, 7:11]).tolist() == [True, True, True, False]
    for limit, counts, median, dispersion in (
        (0.02, [0, 0, 0, 1, 2, 5, 6, 6, 7, 7, 8, 8], 1.48972, 0.32745),
        (math.inf, [0, 0, 0, 0, 0, 0, 1, 3, 4, 5, 4, 5], 2.47854, 0.32430),
    ):
        fit = analysis.fragility(limit)
        assert fit.counts.tolist() == counts
        assert (fit.median / G, fit.dispersion) == pytest.approx((median, dispersion), abs=1e-5)


def test_each_analysis_is_the_history_of_its_scaled_record():
    analysis = fk.ida(STOREY, PIECES, LEVELS)
    assert analysis.period == pytest.approx(2 * np.pi / math.sqrt(100 - G))
    record = PIECES[1].scaled(analysis.scales[1, 1])
    assert fk.response_spectrum(record, analysis.period).psa == pytest.approx(LEVELS[1])
    alone = fk.solve(replace(STOREY, noise=record), fk.Peak("drift", record.duration))
    assert 0.02 < alone.value == pytest.approx(analysis.demands[1, 1], rel=1e-6)
    assert analysis.quantiles(0.5)[1] == pytest.approx(np.median(analysis.demands[:, 1]))
    assert len(analysis.to_pandas()) == analysis.demands.size
    assert [line.get_label() for line in analysis.plot().lines] == [*analysis.names, "16%", "50%", "84%"]


@pytest.mark.slow
def test_uncertain_parameters_add_an_axis_and_give_the_same_bits_resumed_or_on_workers(tmp_path):
    model = replace(STOREY, bounds=fk.Lognormal(0.02, 0.2))
    first, resumed = (fk.ida(model, PIECES, LEVELS, paths=3, checkpoint=tmp_path / "saved") for _ in range(2))
    shared = fk.ida(model, PIECES, LEVELS, paths=3, method=first.method, workers=2)
    assert np.array_equal(first.demands, resumed.demands) and np.array_equal(first.demands, shared.demands)
    certain = fk.ida(replace(STOREY, bounds=first.parameters["bounds"][2]), PIECES, LEVELS)
    assert first.demands[..., 2] == pytest.approx(certain.demands, rel=1e-6)


def fit_of(capacities, levels):
    return fk.Fragility._of(math.inf, levels, (levels >= capacities[:, None])[..., None])


def test_a_fragility_has_the_greatest_likelihood_and_the_error_of_its_records():
    levels, random = np.linspace(1, 20, 15), np.random.default_rng(1)
    fits = [fit_of(random.lognormal(2, 0.4, 30), levels) for _ in range(40)]

    def misfit(guess):
        return -stats.binom.logpmf(fits[0].counts, 30, stats.norm.cdf(np.log(levels / guess[0]) / guess[1])).sum()

    best = optimize.minimize(misfit, [7, 0.5], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}).x
    assert (fits[0].median, fits[0].dispersion) == pytest.approx(best, rel=1e-5)
    for name in "median", "dispersion":
        values, errors = ([getattr(fit, name + end) for fit in fits] for end in ("", "_error"))
        assert np.mean(errors) == pytest.approx(np.std(values), rel=0.3)


@pytest.mark.parametrize(
    ("capacities", "message"), [([9, 9], "higher"), ([0.5, 0.5], "lower"), ([1.5, 2.5], "only one intensity")]
)
def test_counts_that_allow_no_fit_say_what_to_add(capacities, message):
    with pytest.raises(ValueError, match=message):
        fit_of(np.array(capacities), np.array([1.0, 2, 3]))


@pytest.mark.parametrize("name", ["spectrum.json", "ida.json"])
@pytest.mark.parametrize("suffix", [".json", ".nc"])
def test_stored_answers_open_whole(name, suffix, tmp_path):
    stored = fk.load(DATA / "format2" / name)
    stored.save(tmp_path / f"again{suffix}")
    np.testing.assert_equal(vars(fk.load(tmp_path / f"again{suffix}")), vars(stored))
    if name == "ida.json":
        assert stored.model == STOREY and stored.demands == pytest.approx(fk.ida(STOREY, PIECES, LEVELS).demands)
    else:
        assert stored.sa == pytest.approx(fk.response_spectrum(PIECES, stored.periods).sa)
        assert stored.strength_ratio.shape == (4, 2, 3)


def test_a_large_spectrum_is_saved_exactly(tmp_path):
    spectrum = fk.response_spectrum(PIECES, np.linspace(0.1, 3, 3000))
    spectrum.save(tmp_path / "s.json")
    np.testing.assert_equal(vars(fk.load(tmp_path / "s.json")), vars(spectrum))


@pytest.mark.slow
def test_the_sides_of_a_peak():
    kicked = fk.Linear(0, 1, fk.Record([1, 1], 1))  # x = cos t − 1, and then a free swing
    damped = replace(kicked, damping=1e-4)
    above, below = fk.solve(damped, [fk.Peak("x", side=side) for side in ("above", "below")])
    assert (above.value, below.value) == pytest.approx(2 * math.sin(0.5) * np.array([1, -1]), rel=1e-3)
    assert above.value < -below.value
    assert_right(fk.solve(brownian(), fk.Peak("y", 1, side="below"), fk.MonteCarlo(seed=1)), -math.sqrt(2 / math.pi))


@pytest.mark.slow
def test_an_exit_under_a_load_that_varies_in_time():
    quantity, method = fk.ExitTime("x", 0.8), fk.MonteCarlo(20_000, 1)
    assert_agree(fk.solve(fk.Linear(), quantity), fk.solve(fk.Linear(envelope="1 + 1e-6*sin(t)"), quantity, method))
    with pytest.raises(ValueError, match="ask for the Crossing"):
        fk.solve(fk.Linear(envelope="exp(-t)"), quantity, method)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.response_spectrum("quake.AT2", 1), "Record.read"),
        (lambda: fk.response_spectrum(QUAKE, 1, 5), "5% is 0.05"),
        (lambda: fk.response_spectrum(QUAKE, 1, ductility=0.5), "ductility"),
        (lambda: fk.response_spectrum(QUAKE, 1, method=fk.PDE()), "MonteCarlo"),
        (lambda: fk.ida(fk.Linear(0.1), PIECES, LEVELS), "has no drift"),
        (lambda: fk.ida(STOREY, [fk.Record([0, 0], 1)], LEVELS), "zero throughout"),
        (lambda: fk.ida(STOREY, PIECES, LEVELS, paths=9), "drop paths"),
        (lambda: fk.ida(replace(STOREY, bounds=fk.Lognormal(0.02, 0.2)), PIECES, LEVELS), "give paths"),
        (lambda: fk.load(DATA / "format2/ida.json").fragility(0.2), "stopped at collapse"),
    ],
    ids=range(9),
)
def test_bad_input(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
