"""Densities, and the looks inside: solutions, generators and sample paths."""

from math import inf

import numpy as np
import pytest
from scipy import stats
from scipy.sparse import diags
from scipy.sparse.linalg import spsolve

import gpufk as fk
from tests.support import linear_moments

YIELDING = fk.ElastoPlastic(0.25)
GIBBS = {
    "elastic walls": (fk.Obstacle(0.6, 1), lambda x: x * x / 2),
    "one-sided stop": (fk.Obstacle((-inf, 0.3), 1), lambda x: x * x / 2),
    "duffing": (fk.Smooth(dy="-y - x - 2*x**3"), lambda x: x * x / 2 + x**4 / 2),
    "duffing by force": (fk.Obstacle(50, 0.5, force="-2*x**3"), lambda x: x * x / 2 + x**4 / 2),
}


def cell_area(result):
    return np.prod([axis[1] - axis[0] for name, axis in result.axes.items() if name != "time"])


@pytest.mark.parametrize("name", GIBBS)
def test_gibbs_densities(name):
    model, potential = GIBBS[name]
    result, sampled = (fk.solve(model, fk.Density(inf), method) for method in (fk.PDE(), fk.MonteCarlo(30_000, 1)))
    x, y = result.axes.values()
    exact = np.exp(-2 * potential(x)[:, None] - y**2)
    exact /= exact.sum() * cell_area(result)
    assert np.abs(result.value - exact).max() < 1e-3 * exact.max()
    assert result.value.min() >= 0
    for axis, part in enumerate(("marginal_velocity", "marginal_position")):
        marginal = exact.sum(axis=axis) * np.diff((x, y)[axis])[0]
        assert np.abs(result.parts[part].value - marginal).max() < 1e-3 * marginal.max()
        assert np.all(np.abs(sampled.parts[part].value - marginal) < 5 * sampled.parts[part].error)


@pytest.mark.slow
def test_a_transient_density_is_the_linear_oscillators_gaussian():
    result = fk.solve(fk.Smooth(), fk.Density([3, 2], bins=200), fk.PDE(3e-4))
    points = np.stack(np.meshgrid(result.axes["x"], result.axes["y"], indexing="ij"), axis=-1)
    for density, time in zip(result.value, (3, 2), strict=True):
        exact = stats.multivariate_normal(cov=linear_moments(time)).pdf(points)
        assert np.abs(density - exact).max() < 1e-3 * exact.max()


def test_the_plastic_lines_complete_the_total():
    quantity = fk.Density([0, 1, inf], bins=12)
    pde, sampled = (fk.solve(YIELDING, quantity, method) for method in (fk.PDE(1e-3), fk.MonteCarlo(40_000, 1)))
    for result in (pde, sampled):
        mass, lines = result.parts["plastic_mass"], result.parts["plastic_lines"]
        np.testing.assert_allclose(result.value.sum(axis=(1, 2)) * cell_area(result) + mass.value.sum(axis=1), 1)
        assert np.all(np.abs(mass.value - np.array([[0], [0.41359479], [0.46468817]]) / 2) <= 4 * mass.error + 1e-5)
        assert not lines.value[:, 0, lines.axes["y"] > 0].any()
    for ours, theirs in zip((pde, *pde.parts.values()), (sampled, *sampled.parts.values()), strict=True):
        assert np.all(np.abs(ours.value - theirs.value) <= ours.error + 5 * theirs.error)
    assert pde.info["least_density"] > -1e-3


def test_the_solution_from_every_start():
    result = fk.solution(fk.Smooth(), "y**2", 1, fk.PDE(resolution=24))
    exact = np.array(
        [[linear_moments(1, start=(x, y))[1, 1] for y in result.axes["y"][::4]] for x in result.axes["x"][::4]]
    )
    assert np.all(np.abs(result.value[::4, ::4] - exact) <= result.error[::4, ::4])
    assert np.abs(result.value[::4, ::4] - exact)[4:9, 4:9].max() < 1e-3


def test_the_solution_of_x_starts_from_z():
    result = fk.solution(YIELDING, "x", 0.5, fk.PDE(1e-3, resolution=16))
    start = float(result.axes["z"][20]), float(result.axes["y"][22])
    single = fk.solve(fk.ElastoPlastic(0.25, start=start), fk.Mean("x", 0.5), fk.PDE(1e-2))
    assert result.value[20, 22] == pytest.approx(single.value, abs=2e-3)


def test_the_generator_solves_a_discounted_problem():
    grid = fk.generator(fk.Obstacle(0.25, 0.5))
    assert np.all(np.abs(grid.matrix @ np.ones(len(grid.mass))) < 1e-14 * np.abs(grid.matrix.diagonal()))
    source = grid.mass * np.tile(grid.velocity**2, len(grid.position))
    u = spsolve((diags(0.5 * grid.mass) - grid.matrix).tocsc(), source)
    assert u[len(u) // 2] == pytest.approx(0.48484292, rel=1e-4)


def test_sample_paths_obey_the_model():
    times = np.linspace(0, 5, 2001)
    paths = fk.sample_paths(YIELDING, times, fk.MonteCarlo(4, seed=1))
    assert paths["y"].shape == (4, 2001)
    assert np.abs(paths["z"]).max() == 0.25
    np.testing.assert_allclose(paths["x"][:, -1], np.trapezoid(paths["y"], times), atol=0.01)
    np.testing.assert_allclose(paths["delta"][:, -1], np.trapezoid(paths["y"] * paths["plastic"], times), atol=0.02)
    assert len(paths.plot().lines) == len(paths.plot_hysteresis().lines) == 4
