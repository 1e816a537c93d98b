"""What the oscillators whose spring yields have in common."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from gpufk.problem import parameters
from gpufk.problem.loads import Loading

from .base import Loop, OneMass, coefficients_of


class Hysteretic(OneMass):
    """An oscillator whose restoring force is k (αx + (1 − α) z), where α is `hardening`."""

    stiffness: float
    hardening: float

    @classmethod
    def from_structure(
        cls, period: float, damping_ratio: float, yield_displacement: float, noise: Loading, **others: Any
    ) -> Self:
        """The model with stiffness ω² and damping 2ζω, for ω = 2π / `period` and the `damping_ratio` ζ.

        yield_displacement: the bound.
        noise: an acceleration.
        others: any other arguments of the model.
        """
        given = {"bound": parameters.positive("yield_displacement", yield_displacement), "noise": noise}
        return cls(**given, **coefficients_of(period, damping_ratio), **others)

    def _loops(self, states: Mapping[str, np.ndarray]) -> list[Loop]:
        return [Loop(states["x"], self.stiffness * (self.hardening * states["x"] + (1 - self.hardening) * states["z"]))]
