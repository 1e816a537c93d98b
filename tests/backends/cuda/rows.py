"""The problems by which a GPU's speed is judged. The benchmarks time them whole, and the tests count them in small."""

from math import inf
from typing import Any, NamedTuple

import numpy as np

import gpufk as fk
from tests.support import AU_AND_BECK

YIELDING, OBSTACLE = fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5)
STOREYS = fk.ShearBuilding(
    [3e4] * 10, [6e7] * 10, fk.KanaiTajimi(0.02, 15.6, 0.6), damping_ratio=0.05, bounds=0.01, hardening=0.05
)
STATIONARY, CURVE = fk.Mean("plastic", inf), fk.Mean("plastic", np.linspace(0.1, 4, 40))


class Row(NamedTuple):
    model: Any
    quantity: Any
    method: Any
    goal: float  # seconds on an H100


def upwind(resolution, **options):
    return fk.PDE(scheme="upwind", resolution=resolution, **options)


ROWS = {
    "fixed steps": Row(OBSTACLE, fk.Mean("y**2", 4), fk.MonteCarlo(10**7, 1, "fixed", 1e-3), 0.2),
    "adaptive steps": Row(YIELDING, fk.Mean("plastic", 4), fk.MonteCarlo(3 * 10**6, 1), 0.08),
    "1e8 paths": Row(YIELDING, fk.Mean("plastic", 4), fk.MonteCarlo(10**8, 1), 2.5),
    "200 times": Row(YIELDING, fk.Mean("y**2", np.linspace(0.02, 4, 200)), fk.MonteCarlo(10**6, 1), 0.3),
    "rare": Row(AU_AND_BECK, fk.Crossing("x", 2.4, 30), fk.MonteCarlo(12_800, 1, rare=True), 0.5),
    "ten storeys": Row(STOREYS, fk.Peak("d1", 15), fk.MonteCarlo(50_000, 1), 1.5),
    "mean at 800": Row(YIELDING, STATIONARY, upwind(800), 0.08),
    "mean at 2400": Row(YIELDING, STATIONARY, upwind(2400), 0.2),
    "ILU at 800": Row(YIELDING, STATIONARY, upwind(800, solver="ilu"), 0.25),
    "50 Euler steps": Row(OBSTACLE, fk.Mean("y**2", 50e-4), upwind(800, dt=1e-4), 0.2),
    "40000 Euler steps": Row(OBSTACLE, fk.Mean("y**2", 4), upwind(800, dt=1e-4), 60),
    "curve at 400": Row(YIELDING, CURVE, upwind(400), 2.5),
    "curve at 800": Row(YIELDING, CURVE, upwind(800), 5),
}
