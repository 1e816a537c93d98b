"""Many digits, light damping, rare and early events, and which scheme runs."""

from dataclasses import replace
from math import inf, pi

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import gpufk as fk
from gpufk.pde.accuracy import schemes
from tests.support import assert_agree, assert_right, linear_moments, reference_cases, spectral_cases

YIELDING, ENERGY = fk.ElastoPlastic(0.25), fk.Mean("y**2", inf)
AU_AND_BECK = fk.Smooth(dy="-0.314*y - 61.6225*x", noise=(2 * pi) ** 0.5)
UNDERSTATED = 1.35  # the uncertainties in reference_values.json are up to this many times too small


def assert_honest(result, value, uncertainty):
    assert abs(result.value - value) <= result.error + uncertainty, result
    assert result.info["scheme"] == "spectral"


@pytest.mark.parametrize(
    ("group", "rtol"),
    [("eight digits", 1e-2)]
    + [pytest.param("eight digits", rtol, marks=pytest.mark.slow) for rtol in (1e-4, 1e-6, 1e-8)]
    + [pytest.param("light damping", rtol, marks=pytest.mark.slow) for rtol in (1e-2, 1e-5, 1e-7)],
)
def test_values_of_another_spectral_code(group, rtol):
    for model, quantity, *reference in spectral_cases(group):
        assert_honest(fk.solve(model, quantity, fk.PDE(rtol)), *reference)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
def test_values_of_a_finite_difference_code(rtol):
    for model, cases in reference_cases().items():
        results = fk.solve(model, [quantity for quantity, _, _ in cases], fk.PDE(rtol))
        for result, (_, value, uncertainty) in zip(results, cases, strict=True):
            assert_honest(result, value, UNDERSTATED * uncertainty)


def test_that_codes_uncertainties_are_understated_by_the_other_codes_values_alone():
    coarser = {(model, quantity): rest for model, cases in reference_cases().items() for quantity, *rest in cases}
    ratios = [
        abs(coarser[model, quantity][0] - value) / coarser[model, quantity][1]
        for model, quantity, value, _ in spectral_cases("eight digits")
        if (model, quantity) in coarser
    ]
    assert 1.2 < max(ratios) < UNDERSTATED


@pytest.mark.parametrize(
    ("level", "value", "uncertainty"),
    [(2, 1.266e-4, 1.3e-6), pytest.param(2.4, 6.12e-7, 2.7e-8, marks=pytest.mark.slow)],
)
def test_a_rare_crossing_of_au_and_becks_oscillator(level, value, uncertainty):
    """The references are simulations: the first is good to 1%, and the second has a third of that as its deviation."""
    assert_honest(fk.solve(AU_AND_BECK, fk.Crossing("x", level, 30), fk.PDE(1e-2)), value, uncertainty)


def test_the_power_that_goes_in_comes_out_to_nine_digits():
    model = fk.ElastoPlastic(1.5, 0.02, 1, 0.2)
    assert_right(fk.solve(model, fk.Mean("0.02*y**2 + 1.5*abs(y)*plastic", inf), fk.PDE(1e-7)), 0.2**2 / 2, 1e-9)


def test_a_jump_right_beside_a_corner_leaves_the_mesh_graded():
    energy = fk.solve(YIELDING, [fk.Mean("z > 0.24999", inf), ENERGY], fk.PDE(scheme="spectral"))[1]
    assert_right(energy, 0.4207635558)
    assert energy.info["degree"] == 6


@pytest.mark.parametrize("scheme", ["spectral", "graded"])
def test_an_integrand_that_depends_on_time_with_nothing_else_to_read(scheme):
    quantity = fk.Mean(fk.Functional(integral="y**2*cos(t)"), 1)
    exact = quad(lambda time: linear_moments(time)[1, 1] * np.cos(time), 0, 1)[0]
    assert_right(fk.solve(fk.Smooth(), quantity, fk.PDE(1e-3, scheme)), exact, 1e-3)


def test_a_constant_has_no_spectrum():
    assert not fk.solve(YIELDING, fk.Spectrum("2", [0, 1, 2, 3]), fk.PDE(scheme="spectral")).value.any()


def test_times_that_are_decades_apart_each_get_their_digits():
    times = [1e-3, 0.03, 4]
    result = fk.solve(YIELDING, fk.Mean("z**2", times))
    np.testing.assert_allclose(result.value[:2], [linear_moments(time)[0, 0] for time in times[:2]], rtol=1e-4)


@pytest.mark.slow
def test_yielding_that_has_hardly_begun_is_next_to_nothing_with_no_warning():
    result = fk.solve(YIELDING, fk.Variance("delta", 0.15), fk.PDE(1e-2))
    assert result.value + result.error < 1e-11


@pytest.mark.slow
def test_an_envelope_that_dies_away():
    def moments(time, m):
        return 2 * m[1], m[2] - m[0] - m[1], np.exp(-2 * time) - 2 * m[1] - 2 * m[2]

    exact = solve_ivp(moments, (0, 8), (0, 0, 0), rtol=1e-11, atol=1e-16).y[2, -1]
    assert_right(fk.solve(fk.Smooth(envelope="exp(-t)"), fk.Mean("y**2", 8), fk.PDE(1e-3, "spectral")), exact, 1e-3)


@pytest.mark.slow
def test_the_drift_of_a_frame_in_an_earthquake():
    frame = fk.ElastoPlastic(0.02, 0.754, 157.914, 0.4, envelope="(t/2)*exp(1 - t/2)")
    drift = fk.Variance("delta", 10)
    assert_agree(fk.solve(frame, drift, fk.PDE(1e-3, "spectral")), fk.solve(frame, drift, fk.MonteCarlo(200_000, 1)))


@pytest.mark.parametrize(
    ("model", "quantity"),
    [
        (
            fk.System({"a": "-a + w"}, {}, {"w": 1}, {"a": fk.Uniform(0, 0.3)}, [fk.Clamp("a", (0, inf))]),
            fk.Density(0.4, 8),
        ),
        (
            fk.System({"a": "-a + b + w", "b": "-b + w/2 + p"}, {}, {"w": 1, "p": 0.4}, {}, [fk.Clamp("a", 0.6)]),
            fk.Mean("a*b", inf),
        ),
        (fk.System({"a": "b - a/2", "b": "-b + w"}, {}, {"w": 1}, {}, [fk.Clamp("a", 0.4)]), fk.Mean("a**2", inf)),
        (fk.Smooth(dy="-y - sin(x) + 0.3"), fk.Mean("y", inf)),
        (fk.Smooth(dy="-y - x - 1e3*max(x - 0.5, 0)"), fk.CrossingRate("x", [0, 0.4])),
        (fk.Obstacle(0.25, 0), fk.ImpactRate(min_speed=0.2)),
        (fk.Obstacle(0.25, 0.5), fk.ExitProbability("y - 0.1", 0.8)),
        (YIELDING, fk.Variance(fk.Functional(integral="y**2", discount=0.3), [1, inf])),
        (YIELDING, fk.Density(inf, 8)),
    ],
    ids=["line", "shared noise", "held", "periodic", "stiff", "dead stop", "velocity", "discount", "density"],
)
def test_the_two_schemes_agree(model, quantity):
    by_elements, on_a_grid = (fk.solve(model, quantity, fk.PDE(5e-3, scheme)) for scheme in ("spectral", "graded"))
    assert np.all(np.abs(by_elements.value - on_a_grid.value) <= by_elements.error + on_a_grid.error)


@pytest.mark.parametrize(
    "options", [{"resolution": 16}, {"dt": 0.05}, {"solver": "ilu"}, {"solver": "multigrid"}, {"velocity_limit": 4}]
)
def test_an_option_of_a_grid_means_the_graded_scheme_and_elements_refuse_it(options):
    method, quantity = fk.PDE(3e-2, **options), fk.Mean("y**2", 1 if "dt" in options else inf)
    chosen, named = (fk.solve(YIELDING, quantity, replace(method, scheme=scheme)) for scheme in ("auto", "graded"))
    assert (chosen.value, chosen.info["scheme"]) == (named.value, "graded")
    with pytest.raises(ValueError, match=f"drop {next(iter(options))}.*graded"):
        replace(method, scheme="spectral")


def test_elements_refuse_a_look_at_the_grid():
    with pytest.raises(ValueError, match='drop scheme="spectral"'):
        fk.generator(YIELDING, fk.PDE(scheme="spectral"))


def test_a_force_that_jumps_along_a_curve_goes_to_the_graded_scheme():
    model = fk.Smooth(dy="-y - x - 0.3*sign(x + y)")
    chosen, by_elements = (fk.solve(model, ENERGY, fk.PDE(3e-3, scheme)) for scheme in ("auto", "spectral"))
    assert chosen.info["scheme"] == "graded"
    assert abs(chosen.value - by_elements.value) <= chosen.error + by_elements.error


def test_the_graded_scheme_takes_over_where_elements_fall_short(set_budget):
    set_budget(element_levels=((1, 1), (1, 1), (2, 1), (3, 1)))
    with pytest.warns(fk.AccuracyWarning, match="was missed"):
        fk.solve(YIELDING, ENERGY, fk.PDE(scheme="spectral"))
    result = fk.solve(YIELDING, ENERGY)
    assert result.info["scheme"] == "graded"
    assert_right(result, 0.4207635558)


def test_the_default_reports_all_that_the_graded_scheme_does():
    default, graded = (fk.solve(YIELDING, fk.Mean("y**2", 1), fk.PDE(1e-2, scheme)) for scheme in ("auto", "graded"))
    assert default.info.keys() >= graded.info.keys()
    assert default.info["errors"].keys() == graded.info["errors"].keys()


def test_threads_change_no_bit(monkeypatch):
    results = []
    for threads in "13":
        monkeypatch.setenv("GPUFK_THREADS", threads)
        results.append(fk.solve(YIELDING, fk.Variance("x", 2), fk.PDE(1e-5)))
    assert (results[0].value, results[0].error) == (results[1].value, results[1].error)


def test_finished_meshes_are_not_solved_again_and_the_graded_scheme_does_not_take_their_answer(tmp_path, monkeypatch):
    def interrupted(*arguments):
        by_elements(*arguments)
        raise KeyboardInterrupt

    by_elements, unbroken = schemes.by_elements, fk.solve(YIELDING, ENERGY)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(schemes, "by_elements", interrupted)
        fk.solve(YIELDING, ENERGY, checkpoint=tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("gpufk.pde.accuracy.memory._MOST_UNKNOWNS", 3000)  # room for the trial mesh alone
        assert fk.solve(YIELDING, ENERGY, checkpoint=tmp_path).value == unbroken.value
    assert fk.solve(YIELDING, ENERGY, fk.PDE(scheme="graded"), checkpoint=tmp_path).info["scheme"] == "graded"


def test_a_zero_by_cancellation_has_an_error_that_covers_the_rounding_in_thin_elements():
    """The position between walls stays bounded, so its velocity has no power at frequency 0."""
    model = fk.Obstacle(
        2.270386926398163, 0.40663290949896685, 2.2519418211499773, 6.603527003902904, 17.270617096794474
    )
    spectrum = fk.Spectrum("y", model.stiffness**0.5 * np.array([0, 0.5, 1, 2, 4]))
    _, power = fk.solve(model, [fk.ImpactRate(), spectrum], fk.PDE(1e-2))
    assert 5 * power.value[0] <= power.error[0] < 1e-6 * power.value.max()
