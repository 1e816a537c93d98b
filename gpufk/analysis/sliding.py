"""Motion at a surface where the force jumps with the velocity, as dry friction does."""

from typing import Any

import numpy as np
from numpy import ndarray

from gpufk.problem.expressions import ZERO, Node, derivative, switches
from gpufk.problem.oscillator import Oscillator


def surfaces(mass: Oscillator) -> list[Node]:
    """Expressions that are zero where the force jumps with the velocity."""
    return [surface for surface in switches(mass.force) if derivative(surface, "y") != ZERO]


def reaches(drift: Any, diffusion: Any, h: Any) -> tuple[ndarray, ndarray]:
    """How far a Brownian motion with this drift rises and falls, on average, in a random time of mean h."""
    along = h * (np.sqrt(drift * drift + 4 * diffusion / h) + np.abs(drift)) / 2
    against = diffusion * h / along
    return np.where(drift > 0, along, against), np.where(drift > 0, against, along)
