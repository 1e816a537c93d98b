"""Structures under El Centro, spectra and white noise, against values from separate codes.

Those under the record come from leapfrog at a step of 1e-5 s, confirmed by the matrix exponential, OpenSees or DOP853.
Those of linear models come from quadrature or Lyapunov's equation, and the others from millions of leapfrog paths.
"""

from math import inf, pi, sqrt

import numpy as np
import pytest

import gpufk as fk
from tests.support import IRVINE, assert_right, el_centro, frame, oscillator, slow, yielding_frame

END, LAST_DIGIT = 31.18, 1e-7


def assert_history(results, expected):
    for result, value in zip(results, expected, strict=True):
        assert abs(result.value - value) <= result.error + LAST_DIGIT, (result, value)
        assert 0 < result.error < 1e-4 * abs(value)
        assert result.info["paths"] == 1


def peak_and_final(model):
    return fk.solve(model, [fk.Peak("x", END), fk.Mean("x", END)])


@pytest.mark.parametrize(
    ("period", "expected"), [(0.5, (0.0682746, 0.0064332)), (1, (0.1516178, 0.0111287)), (2, (0.1897085, -0.0252496))]
)
def test_linear_oscillators(period, expected):
    omega = 2 * pi / period
    assert_history(peak_and_final(fk.Smooth(dy=f"-{0.04 * omega}*y - {omega**2}*x", noise=el_centro())), expected)


@pytest.mark.parametrize(
    ("ratio", "bound", "expected"),
    [
        (0, 0.010638487, (0.0436108, -0.0142311)),
        (0.05, 0.02853692, (0.0412739, -0.0061374)),
        (0.05, 0.01426846, (0.0443507, -0.0304305)),
        (0.05, 0.00713423, (0.0524407, -0.0320345)),
    ],
)
def test_yielding_oscillators(ratio, bound, expected):
    assert_history(peak_and_final(fk.ElastoPlastic.from_structure(0.5, ratio, bound, el_centro())), expected)


def test_an_oscillator_that_never_yields():
    assert_history(peak_and_final(fk.ElastoPlastic.from_structure(0.5, 0.05, 1, el_centro()))[:1], [0.0570738])


def test_bouc_wen_alone_and_as_a_storey():
    law, expected = {"hardening": 0.05, "exponent": 2, "beta": 0.75, "gamma": 0.25}, (0.0391370, -0.0054927)
    assert_history(peak_and_final(fk.BoucWen.from_structure(0.5, 0.05, 0.015, el_centro(), **law)), expected)
    storey = fk.ShearBuilding([3], 3 * (4 * pi) ** 2, el_centro(), damping_ratio=0.05, bounds=0.015, **law)
    assert_history(fk.solve(storey, [fk.Peak("roof", END), fk.Mean("d1", END)]), expected)


@pytest.mark.parametrize(
    ("damping", "peaks"),
    [
        ({"damping_ratio": 0.05}, [0.1739496, 0.0589293]),
        slow({"dampings": 1.745e5}, [0.1684135, 0.0523643, 0.0454793, 0.0401656, 0.0355475, 0.0212474]),
    ],
)
def test_five_linear_storeys(damping, peaks):
    building = fk.ShearBuilding([45e3] * 5, 5.482e6, el_centro(), **damping)
    names = ["roof", "d1", "d2", "d3", "d4", "d5"][: len(peaks)]
    assert_history(fk.solve(building, [fk.Peak(name, END) for name in names]), peaks)


def test_two_yielding_storeys():
    building = fk.ShearBuilding((2e4, 1.5e4), (8e6, 6e6), el_centro(), (6e4, 4.5e4), bounds=(0.012, 0.009))
    questions = [fk.Peak(name, END) for name in ("roof", "d1", "d2")] + [fk.Mean(name, END) for name in ("d1", "d2")]
    assert_history(fk.solve(building, questions), [0.0595090, 0.0369219, 0.0225875, -0.0260559, -0.0144475])


def test_periods_and_mode_shapes():
    assert frame(1).periods == pytest.approx([0.484261, 0.205199, 0.139543], abs=5e-7)
    even = fk.ShearBuilding([2] * 4, 3, 1, damping_ratio=0.05)
    angles = pi * np.array([1, 3, 5, 7]) / 9
    shapes = np.sin(np.outer(angles, [1, 2, 3, 4]))
    assert even.periods == pytest.approx(pi / np.sin(angles / 2) / sqrt(1.5))
    assert even.mode_shapes / even.mode_shapes[:, -1:] == pytest.approx(shapes / shapes[:, -1:])
    assert all(f"period {period:#.6g}" in repr(even) for period in even.periods)


@pytest.mark.parametrize(
    ("hertz", "expected"),
    [
        (200, (11.086542, 4.695842e-9, 7.511853e-3)),
        slow(100, (6.375803, 2.483445e-8, 1.051666e-2)),
        slow(1000, (16.058593, 1.578840e-11, 5.326243e-4)),
    ],
)
def test_irvines_table(hertz, expected):
    part = oscillator(1 / hertz, 0.05, fk.PSDTable(*IRVINE, "g", 9.81))
    questions = [fk.Mean("(a1/9.81)**2", inf), fk.Variance("x1", inf), fk.Variance("y1", inf)]
    results = fk.solve(part, questions, fk.MonteCarlo(20_000, 1))
    for result, value in zip(results, (expected[0] ** 2, *expected[1:]), strict=True):
        assert_right(result, value)


SOIL = fk.CloughPenzien(0.01, 15, 0.6, 1.5, 0.6)
ENVELOPED = [
    [2.164430e-5, 6.977449e-5, 7.993557e-6],
    [1.835460e-5, 6.160374e-5, 7.132842e-6],
    [1.219244e-5, 4.039593e-5, 4.626400e-6],
    [1.507733e-4, 5.041184e-4, 5.828939e-5],
]


@pytest.mark.parametrize(
    ("model", "times", "variances"),
    [
        slow(frame(fk.KanaiTajimi(0.01, 15, 0.6)), inf, [6.995012e-5, 6.170621e-5, 4.044197e-5, 5.050328e-4]),
        slow(frame(SOIL), inf, [7.028073e-5, 6.205804e-5, 4.068800e-5, 5.078277e-4]),
        (frame(SOIL, envelope="min((t/2)**2, 1, exp(-0.4*(t - 6)))"), [2, 6, 10], ENVELOPED),
    ],
    ids=["Kanai-Tajimi", "Clough-Penzien", "enveloped"],
)
def test_a_linear_frame_on_soil(model, times, variances):
    questions = [fk.Variance(name, times) for name in ("d1", "d2", "d3", "roof")]
    for result, value in zip(fk.solve(model, questions, fk.MonteCarlo(20_000, 1)), variances, strict=True):
        assert_right(result, value)


def assert_sampled(results, expected):
    for result, (value, error) in zip(results, expected, strict=True):
        assert abs(result.value - value) < 4 * np.hypot(result.error, error), (result, value)


@pytest.mark.slow
def test_bouc_wen_under_white_noise():
    model = fk.BoucWen(0.04, 54772.26 / 6e4, 5e6 / 6e4, sqrt(2 * pi * 0.005), hardening=0.1, exponent=3)
    results = fk.solve(
        model, [fk.Variance("x", 8), fk.Peak("x", 8), fk.Crossing("x", 0.05, 8)], fk.MonteCarlo(200_000, 1)
    )
    assert_sampled(results, [(0.013119**2, 8e-8), (0.031039, 2e-6), (4.515e-3, 2.1e-5)])


@pytest.mark.parametrize("paths", [20_000, slow(500_000)])
def test_a_yielding_frame_under_white_noise(paths):
    drifts = "d1", "d2", "d3"
    questions = [kind(drift, 5) for kind in (fk.Variance, fk.Peak) for drift in drifts]
    questions.append(fk.Crossing("max(abs(d1), abs(d2), abs(d3))", 0.05, 5))
    variances = (3.5965e-4, 3.9e-7), (1.5716e-4, 1.5e-7), (1.7155e-4, 1.6e-7)
    peaks = (0.028693, 7e-6), (0.021755, 4e-6), (0.021582, 4e-6)
    results = fk.solve(yielding_frame(), questions, fk.MonteCarlo(paths, 1))
    assert_sampled(results, [*variances, *peaks, (0.05587, 0.00014)])


@pytest.mark.slow
def test_the_top_of_a_tall_building_waits_for_the_shaking_in_few_steps():
    """Until it comes, a storey's speed is rounding, whose every change of sign looks like an event."""
    building = fk.ShearBuilding([45e3] * 10, 5e7, el_centro(), 1e5, bounds=0.01, exponent=2)
    assert fk.solve(building, fk.Peak("roof", 1)).info["steps"] < 20_000
