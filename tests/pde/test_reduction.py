"""Time and frequency from a Krylov space."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from scipy.linalg import expm

import gpufk as fk
from gpufk.pde.evaluation import transient
from gpufk.pde.linear.small import exponential, in_frequency, in_time, motion_of
from tests.support import assert_right, linear_moments

LIGHT = fk.Smooth(dy="-0.04*y - x", noise=0.3, start=(1, 0))


def test_the_exponential_keeps_a_slow_mode_beside_a_fast_one_and_a_jordan_block():
    matrix, times = np.array([[-1e9, 1, 0], [0, -1e-3, 1], [0, 0, -1e-3]]), np.array([0.0, 0.3, 7, 1e3])
    np.testing.assert_allclose(
        exponential(matrix, np.eye(3)[2], times)[:, 1], times * np.exp(-1e-3 * times), rtol=1e-13
    )


def test_a_whole_small_resolvent_gives_its_generators_motion_integral_and_response():
    generator = np.random.default_rng(0).normal(size=(6, 6)) - 3 * np.eye(6)
    resolvent, one = np.linalg.inv(2 * np.eye(6) - generator), np.eye(6)
    found = in_time(motion_of(resolvent, 2, 1.5), resolvent.T[:, [1, 2]], [0.4], np.array([1.5]))[0]
    discounted = generator - 0.4 * one
    integral = np.linalg.solve(discounted, expm(1.5 * discounted) - one)
    np.testing.assert_allclose(found, [expm(1.5 * generator)[1, 0], integral[2, 0]], rtol=1e-11)
    response = resolvent @ in_frequency(resolvent, 2, np.array([0.7]))[0]
    np.testing.assert_allclose(response, np.linalg.inv(0.7j * one - generator)[:, 0], rtol=1e-11)


def test_a_curve_of_forty_periods_takes_one_factorisation_a_mesh():
    times = np.linspace(0, 250, 1000)
    result = fk.solve(LIGHT, fk.Mean("x**2", times))
    assert_right(result, [linear_moments(time, 0.04, 1, 0.3, (1, 0))[0, 0] for time in times])
    assert result.info["factorings"] == 1
    assert result.info["solves"] < 100


@pytest.mark.parametrize("time", [3e3, 1e5, 1e8])
def test_what_lasts_is_not_damped_away_over_a_long_time(time):
    model = fk.ElastoPlastic(1, 0.04, 1, 0.3)
    late, limit = fk.solve(model, [fk.Mean("y**2", [30, time]), fk.Mean("y**2", inf)], fk.PDE(1e-3))
    assert abs(late.value[1] - limit.value) <= late.error[1] + limit.error


@pytest.mark.parametrize(
    "quantity",
    [
        fk.Variance("x", 2),
        fk.Mean(fk.Functional("y**2", "z**2", discount=0.5), 2),
        fk.Correlation("x", 2, "delta", lag=0.5),
        fk.DissipatedEnergy(2),
        fk.Crossing("z", 0.2, 0.6),
    ],
    ids=lambda quantity: type(quantity).__name__,
)
def test_the_forward_and_the_backward_equations_agree(quantity, monkeypatch):
    results = []
    for is_forward in (True, False):
        monkeypatch.setattr(transient, "_routes", lambda *_, way=is_forward: [transient._Route(way, "usual")])
        results.append(fk.solve(fk.ElastoPlastic(0.25, start=(0.1, 0.2)), quantity, fk.PDE(1e-3, "spectral")))
    assert 0 < abs(results[0].value - results[1].value) <= 0.2 * (results[0].error + results[1].error)


@pytest.mark.parametrize(("scheme", "rtol"), [("spectral", 1e-7), pytest.param("graded", 1e-3, marks=pytest.mark.slow)])
def test_a_spectrum_takes_far_fewer_solves_than_it_has_frequencies(scheme, rtol):
    frequencies = np.linspace(0.01, 3, 200)
    result = fk.solve(LIGHT, fk.Spectrum("x", frequencies), fk.PDE(rtol, scheme))
    assert_right(result, 0.3**2 / ((1 - frequencies**2) ** 2 + (0.04 * frequencies) ** 2), rtol)
    assert result.info["solves"] < 60


@pytest.mark.slow
def test_the_graded_scheme_steps_through_early_times_and_leaps_to_late_ones():
    times = [0.5, 2, 60, 250]
    result = fk.solve(replace(LIGHT, start=(0, 0)), fk.Mean("x**2", times), fk.PDE(1e-3, "graded"))
    assert_right(result, [linear_moments(time, 0.04, 1, 0.3)[0, 0] for time in times], 1e-3)
    assert 0 < result.info["steps"] < 100
