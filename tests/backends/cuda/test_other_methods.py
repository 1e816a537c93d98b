"""Path integration and policies on the cuda backend."""

from math import inf

import numpy as np
import pytest

import gpufk as fk

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::gpufk.AccuracyWarning")]


def on_both(model, quantity, method):
    actual, expected = (fk.solve(model, quantity, method(name)) for name in ("cuda", "cpu"))
    assert actual.backend == "cuda"
    np.testing.assert_allclose(actual.value, expected.value, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("quantity", [fk.Mean("plastic", [1, inf]), fk.DissipatedEnergy(1), fk.Density(1, 6)])
def test_path_integration(cuda, quantity):
    on_both(fk.ElastoPlastic(0.25), quantity, lambda name: fk.PathIntegration(8, 0.25, name))


@pytest.mark.parametrize("quantity", [fk.OptimalControl("x**2", effort=1, discount=2), fk.OptimalStopping("x", 1)])
def test_paths_play_a_policy(cuda, quantity):
    on_both(fk.Smooth(), quantity, lambda name: fk.MonteCarlo(64, 1, "fixed", 0.05, backend=name))


@pytest.mark.parametrize("quantity", [fk.Mean("y**2", 1), fk.Crossing("z", 0.2, 1)])
def test_a_sensitivity_by_paths(cuda, quantity):
    on_both(
        fk.ElastoPlastic(0.25),
        fk.Sensitivity(quantity, "noise"),
        lambda name: fk.MonteCarlo(64, 1, "fixed", 0.05, backend=name),
    )


@pytest.mark.parametrize(
    "quantity",
    [
        fk.OptimalControl("x**2", effort=1),
        fk.OptimalStopping("x", 20),  # A short memory keeps the rounds few: the double is slow.
        fk.Sensitivity(fk.Mean("x**2", inf), "noise.std"),
    ],
)
def test_three_states(cuda, quantity, set_budget):
    set_budget(
        degrees_in_three_states=(2, 2, 2), mesh_adaptations=0, mesh_adaptations_for_a_policy=1, hermite_multiplier=1
    )
    on_both(fk.Smooth(noise=fk.OrnsteinUhlenbeck(1, 0.5)), quantity, lambda name: fk.PDE(0.3, backend=name))
