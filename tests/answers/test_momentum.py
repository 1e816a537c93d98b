"""One mass is found whether its second state is a velocity or a momentum, and gives the same numbers."""

from math import erfc, inf, sqrt

import pytest

import gpufk as fk
from gpufk.analysis.structure import dynamics_of
from tests.support import assert_right

TAIL = erfc(sqrt(2))  # beyond two deviations


def in_momentum(mass, spring="k*q", rate="p/m"):
    """The frequency is 20 and the stationary deviation 0.0125, whatever the mass."""
    numbers = {"m": mass, "k": 400 * mass, "c": 2 * mass}
    return fk.System({"q": rate, "p": f"-c*p/m - {spring} + w"}, numbers, {"w": mass / 2})


@pytest.mark.parametrize("mass", [1e-4, 2e4])
@pytest.mark.parametrize("method", [fk.PDE(1e-3), fk.PDE(1e-3, "graded"), fk.MonteCarlo(20_000, 1)])
def test_the_tail_of_a_linear_oscillator(method, mass):
    assert dynamics_of(in_momentum(mass)).oscillator.mobility == pytest.approx(1 / mass)
    assert_right(fk.solve(in_momentum(mass), fk.Mean("abs(q) > 0.025", inf), method), TAIL, rtol=1e-3)


def test_a_finite_time_is_not_taken_for_a_narrow_cloud():
    assert_right(fk.solve(in_momentum(2e4), fk.Mean("abs(q) > 0.025", 10)), TAIL)


@pytest.mark.parametrize("method", [fk.PDE(1e-3), fk.MonteCarlo(20_000, 1)])
@pytest.mark.parametrize("rate", ["p/m", "tanh(p/m)"], ids=["a momentum", "no Newton's law"])
def test_a_stiffening_spring_gives_the_same_in_any_unit_of_mass(rate, method):
    quantities = [fk.Mean("q**2", 1), fk.Variance(fk.Functional(integral="p/m"), 1)]
    plain, heavy = (fk.solve(in_momentum(m, "k*q*(1 + 5000*q**2)", rate), quantities, method) for m in (1, 2e4))
    for one, other in zip(plain, heavy, strict=True):
        assert abs(one.value - other.value) <= one.error + other.error < 0.05 * one.value
