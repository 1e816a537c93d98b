"""The one form in which solvers see every model."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from .expressions import ONE, ZERO, Node, bind, call, derivative, variable

# q is the position that the walls confine: z in the elasto-plastic model, x in the others.
Q, Y, DELTA, PLASTIC, TIME = map(variable, ("q", "y", "delta", "plastic", "t"))


@dataclass(frozen=True)
class Load:
    """White noise σ dW, or `output` · f for a filter df = `drift` f dt + σ dW that is driven in its first state.

    In the stationary filter the states are independent, with standard deviations `spread`.
    """

    sigma: float
    drift: tuple[tuple[float, ...], ...] = ()
    output: tuple[float, ...] = ()
    spread: tuple[float, ...] = ()

    @property
    def filters(self) -> int:
        return len(self.output)

    @property
    def rate(self) -> float:
        """How fast the filter moves."""
        return float(np.abs(np.linalg.eigvals(self.drift)).max()) if self.filters else 0.0

    @property
    def memory(self) -> float:
        """The time in which the filter forgets its state."""
        return float(-1 / np.linalg.eigvals(self.drift).real.max()) if self.filters else 0.0


@dataclass(frozen=True)
class Dynamics:
    """q′ = y + slip and y′ = −damping y − stiffness (q + hardening delta) + force + envelope × load.

    At `low` and `high` the oscillator yields, so that `delta` takes up the motion, or rebounds.
    """

    names: tuple[tuple[str, Node], ...]
    load: Load
    start: tuple[float, float]
    damping: float
    stiffness: float
    force: Node = ZERO
    slip: Node = ZERO
    envelope: Node = ONE
    wall: Literal["none", "yield", "impact"] = "none"
    low: float = -math.inf
    high: float = math.inf
    restitution: float = 1.0
    hardening: float = 0.0

    def observable(self, text: str) -> Node:
        return bind(text, dict(self.names))

    @property
    def position_name(self) -> str:
        return next(name for name, meaning in self.names if meaning == Q)

    @cached_property
    def velocity(self) -> Node:
        return Y + self.slip

    @cached_property
    def acceleration(self) -> Node:
        return self.force - Y * self.damping - (Q + DELTA * self.hardening) * self.stiffness

    @property
    def is_linear(self) -> bool:
        """Whether a step between events is Gaussian with constant coefficients."""
        return self.force.is_number and self.slip == ZERO and self.envelope.is_number

    @property
    def depends_on_time(self) -> bool:
        return "t" in self.force.variables | self.slip.variables | self.envelope.variables

    @property
    def linear_rate(self) -> float:
        """A bound on the eigenvalues of the linear part, in any phase."""
        return max(abs(self.damping), math.sqrt(abs(self.stiffness)), self.load.rate)

    @cached_property
    def local_rate(self) -> Node:
        """How fast the force and the slip turn the motion at a given state."""

        def slope(node: Node, *names: str) -> Node:
            return sum((call("abs", derivative(node, name)) for name in names), ZERO)

        spring = slope(self.force, "q", "delta") * slope(self.velocity, "y")
        spring += slope(self.slip, "y") * abs(self.stiffness)
        return call("sqrt", spring) + slope(self.force, "y") + slope(self.slip, "q")
