"""The pieces of the spectral scheme, and its rate."""

from math import erf, inf, pi

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpufk as fk
from gpufk import backends
from gpufk.analysis.reduction import in_general
from gpufk.analysis.structure import dynamics_of
from gpufk.pde.domain.choice import domain_for
from gpufk.pde.elements.base_mesh import first_base_mesh
from gpufk.pde.elements.mesh import BaseAxis, GradingPoint, Level
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.linear.factors import Factors

YIELDING, OBSTACLE = fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5)
ENERGIES = {YIELDING: 0.4207635558, OBSTACLE: 0.2753012574}


def space_of(model, degree, depth, is_refined=False):
    dynamics = dynamics_of(model)
    base = first_base_mesh(in_general(dynamics), domain_for(dynamics, inf, settled=True), [], inf, is_plain=False)
    return ElementSpace(dynamics, base.mesh(Level(degree, depth)), backends.get("numpy"), 1e-13, is_refined)


def stationary_mean(space, text):
    return space.dot(space.weights(), space.values(space.dynamics.observable(text)))


@pytest.mark.parametrize("model", ENERGIES, ids=["yielding", "obstacle"])
def test_the_error_falls_exponentially_with_the_degree(model):
    """As a power of the unknowns, that is far beyond the graded scheme's first."""
    degrees = np.array([2, 4, 6, 8])
    spaces = [space_of(model, degree, degree / 2 + 0.6) for degree in degrees]
    errors = np.abs([stationary_mean(space, "y**2") - ENERGIES[model] for space in spaces])
    assert np.all(errors[1:] < errors[:-1] / 4)
    assert np.polyfit(degrees, np.log10(errors), 1)[0] < -0.75
    assert np.polyfit(np.log([space.grid.size for space in spaces]), np.log(errors), 1)[0] < -3


@given(st.integers(2, 12), st.integers(0, 4), st.booleans(), st.floats(0.1, 0.9))
def test_a_line_is_exact_for_a_parabola(degree, depth, is_mirrored, edge):
    line = BaseAxis((0, edge, 1), (GradingPoint(1, 0.3, 1),), is_mirrored=is_mirrored).line(Level(degree, depth))
    values, places, low = (line.nodes - 2) ** 2, np.linspace(line.edges[0], 1, 9), line.edges[0]
    for slope in line.slopes:
        np.testing.assert_allclose(slope @ values, 2 * line.nodes - 4, atol=1e-6)
    np.testing.assert_allclose((line.curvature @ values)[1:-1], 2, atol=1e-2)  # the ends are mirrors
    np.testing.assert_allclose(line.basis(places) @ values, (places - 2) ** 2, atol=1e-10)
    masses = line.shares(places) @ (line.lengths * (line.nodes - low))
    np.testing.assert_allclose(masses, np.diff((places - low) ** 2) / 2, atol=1e-10)


@pytest.mark.parametrize(
    ("of", "exact"),
    [
        ("x**2 + y**2 < 0.5", 1 - np.exp(-0.5)),
        ("abs(x + y)", (2 / pi) ** 0.5),
        ("abs(x - y) < 1e-3", erf(1e-3 / 2**0.5)),
        ("(x - 0.3)**2 + (y - 0.4)**2 < 1e-3", 1e-3 * np.exp(-0.25) * (1 - 0.75e-3 / 2)),
        ("x > 0.123", (1 - erf(0.123)) / 2),
    ],
)
def test_an_observable_that_jumps_inside_elements_keeps_the_rate(of, exact):
    assert stationary_mean(space_of(fk.Smooth(), 11, 0), of) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("shift", [1.0, 2j])
def test_the_two_halves_of_a_mirrored_matrix_solve_the_whole(shift, transposed, monkeypatch):
    operator = space_of(OBSTACLE, 5, 2).operator
    assert operator.is_odd(0.0)
    rhs = np.random.default_rng(0).normal(size=operator.grid.size) * shift
    folded = Factors(operator, shift, 0.0, False, operator.backend).solve(rhs, transposed)
    monkeypatch.setattr(operator, "is_odd", lambda time: False)
    np.testing.assert_allclose(
        folded, Factors(operator, shift, 0.0, False, operator.backend).solve(rhs, transposed), rtol=1e-7, atol=1e-8
    )


@pytest.mark.parametrize(
    "model",
    [
        fk.System({"x": "y", "y": "-y - x + (1 + tanh(y)/2)*w"}, loads={"w": 1}, calculus="ito"),
        fk.Obstacle(0.25, 0.5, force="0.3*(abs(x - 0.1) < 0.01)"),
    ],
    ids=["noise", "force"],
)
@pytest.mark.slow
def test_what_is_only_nearly_symmetric_is_not_folded(model):
    by_elements, on_a_grid = (
        fk.solve(model, fk.Mean("x", inf), fk.PDE(1e-2, scheme)) for scheme in ("spectral", "graded")
    )
    assert abs(by_elements.value - on_a_grid.value) <= by_elements.error + on_a_grid.error


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="this processor has no extended precision")
def test_extended_precision_keeps_the_probability_that_thin_layers_lose():
    def lost(space):
        return np.abs(space.solver.solve(1.0, space.ones.copy(), space.zeros()) - 1).max()

    plain, refined = (lost(space_of(YIELDING, 4, 14, is_refined)) for is_refined in (False, True))
    assert refined < 1e-10 < plain
