"""Motion at a surface where the force jumps with the velocity, as dry friction does. The NumPy twin of
kernels/oscillator_slide.h, which explains it."""

from typing import Any

import numpy as np
from numpy import ndarray

from gpufk.problem.expressions import ZERO, Node, derivative, switches

from .oscillator import Oscillator

_SHARE_OF_CHANCE = 0.75


def surfaces(dynamics: Oscillator) -> list[Node]:
    """Expressions that are zero where the force jumps with the velocity."""
    return [surface for surface in switches(dynamics.force) if derivative(surface, "y") != ZERO]


def reaches(drift: Any, diffusion: Any, h: Any) -> tuple[ndarray, ndarray]:
    """How far a Brownian motion with this drift rises and falls, on average, in a random time of mean h."""
    along = h * (np.sqrt(drift * drift + 4 * diffusion / h) + np.abs(drift)) / 2
    against = diffusion * h / along
    return np.where(drift > 0, along, against), np.where(drift > 0, against, along)


def slide_by_chance(
    gap: ndarray, away: ndarray, beyond: ndarray, diffusion: Any, h: ndarray, first: ndarray, second: ndarray
) -> tuple[ndarray, ndarray]:
    """The distance from the surface after a step, and its mean over the step. The last two are exponential numbers."""
    (rise, fall), past = reaches(away, diffusion, h), reaches(beyond, diffusion, h)[0]
    lowest = gap - fall * first
    crosses = np.exp(np.minimum(lowest / fall, 0)) * (rise + past) > rise
    end = np.where(lowest > 0, lowest + rise * second, np.where(crosses, -past, rise) * second)
    expected = gap + rise - fall + np.exp(-gap / fall) * (fall - past)
    return end, expected + _SHARE_OF_CHANCE * (end - expected)


def slide_surely(gap: ndarray, away: ndarray, beyond: ndarray, h: ndarray) -> tuple[ndarray, ndarray]:
    """The same with no white noise."""
    free = gap + away * h
    before = np.where(free < 0, gap / -away, h)
    end = np.where(free < 0, -np.maximum(beyond, 0) * (h - before), free)
    return end, np.where(free < 0, (gap * before + end * (h - before)) / h, gap + free) / 2
