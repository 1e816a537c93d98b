"""The error estimators cover the cases from which their constants are derived, and are not far above them."""

import numpy as np
import pytest

from gpufk.accuracy.extrapolation import bound_for_a_field, error_of_the_last, extrapolate

SIZES = 10, 20, 40


def falling_by(gains):
    """Values on three grids whose limit is 0."""
    return gains ** -np.arange(3.0)[:, None]


@pytest.mark.parametrize("high_order", [False, True])
def test_an_extrapolation_covers_every_steady_gain(high_order):
    gains = np.geomspace(1.25, 40, 2000)
    value, error = extrapolate(SIZES, falling_by(gains), high_order, rough=False)
    assert np.all(np.abs(value) <= error * (1 + 1e-12))


@pytest.mark.parametrize("gain", [4, 8])
def test_where_the_order_shows_the_error_is_a_sixteenth_of_the_finest_grid_s(gain):
    values = falling_by(np.array([gain]))
    value, error = extrapolate(SIZES, values, True, rough=False)
    assert abs(value) < 1e-15 and error == pytest.approx(values[2] / 16)


def test_the_last_of_three_meshes_is_covered_from_a_gain_of_a_fifth():
    for sign in (1, -1):
        values = falling_by(sign * np.geomspace(1.2, 100, 2000))
        assert np.all(np.abs(values[2]) <= error_of_the_last(values) * (1 + 1e-12))


def test_two_meshes_that_agree_by_chance_are_covered_if_the_errors_fall_fast():
    errors = falling_by(np.geomspace(4.6, 100, 200))
    errors[1] = errors[2]
    assert np.all(errors[2] <= error_of_the_last(errors))


def test_a_field_is_bounded_only_once_it_shows_its_order():
    assert np.isinf(bound_for_a_field(falling_by(np.array([3.0, 3.9])), np.ones(2))).all()
    values = falling_by(np.array([4.1, 9]))
    assert np.all(values[2] <= bound_for_a_field(values, np.ones(2)))
