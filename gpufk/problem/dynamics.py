"""The one form in which solvers see every model."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from .expressions import ONE, ZERO, Node, bind, call, derivative, switches, variable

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


class Pole(NamedTuple):
    """Where the drift is infinite, along one state from the start."""

    state: str
    place: float
    is_fixed: bool  # at that position, whatever the velocity and the time


class Finish(NamedTuple):
    """A path is over once |final + ∫ integrand dt| reaches `level`."""

    final: Node
    integrand: Node
    level: float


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
    poles: tuple[Pole, ...] = ()  # the nearest on each side of the start
    # These two come from the quantity that is asked for.
    period: float = 0.0  # positions this far apart are the same
    finish: Finish | None = None

    def observable(self, text: str) -> Node:
        return bind(text, dict(self.names))

    @property
    def position_name(self) -> str:
        return next(name for name, meaning in self.names if meaning == Q)

    @property
    def pole_places(self) -> str:
        return " or ".join(f"{self.position_name if p.state == 'q' else p.state} = {p.place:g}" for p in self.poles)

    @property
    def advice_on_blowing_up(self) -> str:
        if not self.poles:
            return "check the signs in the drift, and the arguments of sqrt, log and powers"
        return (
            f"the drift has a pole at {self.pole_places}, which the motion reaches or comes too near: "
            "smooth it, or stop short of it with a wall or a level"
        )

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
    def is_nonlinear(self) -> bool:
        """Whether the force or the slip depends on the state. A load that depends on time alone is neither."""
        return bool(self.force.variables - {"t"}) or self.slip != ZERO

    @property
    def settling(self) -> list[Node]:
        """What must have settled in a stationary state. A periodic position counts only by its phase."""
        phase = [call(name, Q * (2 * math.pi / self.period)) for name in ("cos", "sin")] if self.period else [Q]
        return [*phase, Y] + [DELTA] * ("delta" in self.acceleration.variables)

    @cached_property
    def follows_velocity(self) -> bool:
        """Whether the position's rate depends on y at all."""
        jumps = any("y" in switch.variables for switch in switches(self.slip))
        return jumps or derivative(self.velocity, "y") != ZERO

    def is_random(self, node: Node) -> bool:
        """Whether the noise can reach an expression."""
        reached = {"y", "plastic"} | ({"q", "delta"} if self.follows_velocity else set())
        return self.load.sigma > 0 and not reached.isdisjoint(node.variables)

    @property
    def depends_on_time(self) -> bool:
        return "t" in self.force.variables | self.slip.variables | self.envelope.variables

    @property
    def linear_rate(self) -> float:
        """A bound on the eigenvalues of the linear part, in any phase."""
        return max(abs(self.damping), math.sqrt(abs(self.stiffness)), self.load.rate)

    @cached_property
    def white_noise(self) -> Node:
        """The strength with which it kicks the velocity. A filter leaves none."""
        return ZERO if self.load.filters else self.envelope * self.load.sigma

    @cached_property
    def drag(self) -> Node:
        """How steeply the acceleration depends on the velocity."""
        return call("abs", derivative(self.acceleration, "y"))

    @cached_property
    def local_rate(self) -> Node:
        """How fast the force and the slip turn the motion at a given state."""

        def slope(node: Node, *names: str) -> Node:
            return sum((call("abs", derivative(node, name)) for name in names), ZERO)

        spring = slope(self.force, "q", "delta") * slope(self.velocity, "y")
        spring += slope(self.slip, "y") * abs(self.stiffness)
        return call("sqrt", spring) + slope(self.force, "y") + slope(self.slip, "q")
