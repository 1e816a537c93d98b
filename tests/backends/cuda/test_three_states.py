"""Three states on the cuda backend. The shim runs a block's threads one by one, so the meshes here are tiny."""

from math import inf

import numpy as np
import pytest

import gpufk as fk
from gpufk.pde.linear.factored import FactoredSolver
from tests.support import slow

from .arrays import transfers

pytestmark = pytest.mark.filterwarnings("ignore::gpufk.AccuracyWarning")

HARDENING, COLOURED = fk.ElastoPlastic(0.5, hardening=0.2), fk.Obstacle(0.6, 0.7, noise=fk.OrnsteinUhlenbeck(1, 0.5))
GENERAL = fk.System({"x": "v", "v": "-v - x - r + w", "r": "v - 2*r"}, loads={"w": 1})
ENERGY = fk.Mean("y**2", inf)


@pytest.fixture(autouse=True)
def tiny_meshes(set_budget, request):
    """The double needs them. A card takes the usual ones."""
    if request.node.get_closest_marker("gpu"):
        return
    set_budget(
        degrees_in_three_states=(1, 1, 2),
        layers_in_three_states=0,
        mesh_adaptations=0,
        hermite_multiplier=1,
        widenings=0,
    )


@pytest.mark.parametrize(
    ("model", "quantity"),
    [
        pytest.param(COLOURED, ENERGY, id="planes"),
        slow(HARDENING, fk.Spectrum("x", 1), id="sheets"),
        slow(fk.ElastoPlastic(0.5), fk.Crossing("x", 0.7, 5), id="crossing"),
        slow(GENERAL, fk.Mean("x**2", inf), id="slabs"),
        slow(HARDENING, fk.ExitTime("x", 1), id="exit"),
        slow(HARDENING, fk.Density(inf, 4, ("x", "y")), id="density"),
        slow(HARDENING, fk.CrossingRate("x", 0.2), id="flux"),
        slow(COLOURED, fk.Spectrum("x", 1), id="complex"),
        slow(fk.ElastoPlastic(0.5, hardening=0.2, envelope="1 + t"), fk.Mean("y**2", 0.1), id="time-dependent"),
    ],
)
def test_the_device_gives_what_the_cpu_does(cuda, model, quantity):
    actual, expected = (fk.solve(model, quantity, fk.PDE(0.1, backend=name)) for name in ("cuda", "cpu"))
    assert (actual.backend, len(actual.info["grid"])) == ("cuda", 3)
    np.testing.assert_allclose(actual.value, expected.value, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_planes_are_batched_and_vectors_stay_on_the_device(double, monkeypatch):
    def watched(solver, *arguments, **options):
        solve(solver, *arguments, **options)  # which makes the factors, and sends them over
        if solver.operator.backend.on_host:
            return arguments[2]
        transfers.clear()
        double.launches.clear()
        arguments[2][:], before = 0, solver.iterations
        solve(solver, *arguments, **options)
        launches = sum(name == "solve_fronts" for _, name, _ in double.launches)
        seen.append((solver.iterations - before, launches, sum(transfers.values()) / arguments[2].nbytes))
        return arguments[2]

    seen, solve = [], FactoredSolver.solve
    monkeypatch.setattr(FactoredSolver, "solve", watched)
    fk.solve(COLOURED, ENERGY, fk.PDE(0.1, backend="cuda"))
    iterations, launches, vectors_moved = seen[-1]
    assert 3 < iterations < launches <= 3 * (iterations + 4)  # two halves of the planes, and the slow modes
    assert vectors_moved < 0.5


def test_auto_takes_large_meshes_to_the_device_if_they_fit(double, monkeypatch):
    def backend():
        return fk.solve(HARDENING, ENERGY, fk.PDE(0.1)).backend

    assert backend() == "cpu"
    monkeypatch.setattr("gpufk.pde.accuracy.memory._BYTES_AN_ENTRY", 1e6)
    assert backend() == "cuda"
    double.free_bytes = 10**5
    assert backend() == "cpu"
    with pytest.raises(fk.TooLargeError, match="use Monte Carlo"):
        fk.solve(HARDENING, ENERGY, fk.PDE(backend="cuda"))
