"""Random sweeps from rare yielding to frequent, and from light damping to heavy. Each point must be as it is alone."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest

import gpufk as fk
from tests.hunts import Comparisons, attempt, in_blocks

pytestmark = pytest.mark.filterwarnings("ignore::gpufk.AccuracyWarning")


def drawn(number, count):
    """A model in units of its own, and points over damping ratios of 2% to 150% and bounds of 0.2 to 4 deviations."""
    random = np.random.default_rng([27, number])
    omega, noise = np.exp(random.uniform(-3, 3, 2))
    ratios, deviations = np.exp(random.uniform(np.log([0.02, 0.2]), np.log([1.5, 4]), (count, 2))).T
    points = {"damping": 2 * ratios * omega, "bound": deviations * noise / np.sqrt(4 * ratios * omega**3)}
    shared = {"stiffness": omega**2, "noise": noise}
    model = fk.ElastoPlastic(1, **shared) if number % 3 else fk.Obstacle(1, random.uniform(0.3, 1), **shared)
    at_walls = fk.Mean("plastic", inf) if number % 3 else fk.ImpactRate()
    return model, points, omega, [fk.Variance("y", inf), at_walls, fk.DissipationRate()], random


@in_blocks(3, 3)
def test_points_on_shared_meshes_are_as_right_as_they_say(numbers, alone):
    comparisons = Comparisons()
    for number in numbers:
        model, points, omega, quantities, random = drawn(number, 48)
        time = random.uniform(2, 20) / omega
        position = "z" if number % 3 else "x"
        quantities += [
            fk.Mean("y**2", time * np.linspace(0, 1, 9)),
            fk.Variance("x", time),
            fk.Crossing(f"{position}/bound", random.uniform(0.5, 0.99), time),
            fk.ExitTime(f"{position}/bound", random.uniform(0.5, 0.99)),
            fk.Spectrum("y", omega * np.array([0, 0.5, 1, 2, 4])),
            fk.CrossingRate(position, 0),
        ]
        quantities = quantities[(number + number // 3) % 3 :: 3]
        rtol = random.choice([1e-2, 1e-3, 1e-4]) if number % 3 else 1e-2
        alone.clear()
        results = fk.sweep(model, quantities, fk.PDE(rtol), points=points)
        together = np.setdiff1d(np.arange(48), alone)
        print(f"{len(together)} of 48 points together")
        for point in random.permutation(together)[:6]:
            result = results[3 * point + random.integers(3)]
            comparisons.check("meshes", result, attempt(result.model, result.quantity, fk.PDE(rtol / 30)))
    comparisons.require(meshes=4 * len(numbers))


@in_blocks(3, 3)
def test_points_in_shared_launches_agree_with_the_pde_and_with_themselves_alone(numbers, alone):
    comparisons = Comparisons()
    for number in numbers:
        model, points, omega, (energy, *_), random = drawn(number, 24)
        time = random.uniform(2, 20) / omega
        quantities = [replace(energy, times=time), fk.DissipatedEnergy(time), energy, fk.Peak("x", time)]
        results = fk.sweep(model, quantities, fk.MonteCarlo(10_000, number), points=points)
        assert len(alone) < 3
        for place in random.permutation(len(results))[:10]:
            result = results[place]
            peer = fk.MonteCarlo(40_000, number + 1000) if isinstance(result.quantity, fk.Peak) else fk.PDE(3e-3)
            comparisons.check("paths", result, attempt(result.model, result.quantity, peer, may_refuse=True))
        alone.clear()
    comparisons.require(paths=6 * len(numbers))
