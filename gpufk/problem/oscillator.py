"""One mass on a spring, with additive noise. Where the equations have this structure, both methods are faster."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from gpufk.base.caching import cached_property
from gpufk.base.per_point import isfinite, largest, sqrt

from .expressions import ONE, ZERO, Node, call, derivative, number, parameter, variable
from .loads import Load
from .starts import Law
from .states import Filter, State, Wall, wall_names

# q is the position that the walls confine: z in the elasto-plastic model, x in the others.
Q, Y, DELTA, PLASTIC = map(variable, ("q", "y", "delta", "plastic"))


@dataclass(frozen=True)
class Oscillator:
    """q′ = mobility y + slip and y′ = −damping y − stiffness (q + hardening delta) + force + envelope × load.

    At `low` and `high` it yields, so that `delta` takes up the motion, or rebounds. The mobility is 1 where y is a
    velocity, one over the mass where it is a momentum, and 0 where q′ depends on y in any other way.
    """

    load: Load
    starts: tuple[Law, Law]
    damping: float
    stiffness: float
    force: Node = ZERO
    mobility: float = 1.0
    slip: Node = ZERO
    envelope: Node = ONE
    wall: Literal["none", "yield", "impact"] = "none"
    low: float = -math.inf
    high: float = math.inf
    restitution: float = 1.0
    hardening: float = 0.0
    period: float = 0.0  # positions this far apart are the same, for the quantity that is asked for
    reads_delta: bool = False  # whether that quantity needs `delta` as a state

    @property
    def start(self) -> tuple[float, float]:
        return self.starts[0].centre, self.starts[1].centre

    @property
    def yields(self) -> bool:
        return self.wall == "yield"

    @property
    def slips(self) -> bool:
        """Whether the position's rate is more than a multiple of y."""
        return self.slip != ZERO or not self.mobility

    @cached_property
    def per_y(self) -> Node:
        """The mobility, as a parameter unless it shapes the arithmetic."""
        return number(self.mobility) if self.mobility in (0, 1) else parameter(self.mobility, "mobility")

    @cached_property
    def velocity(self) -> Node:
        return Y * self.per_y + self.slip

    @cached_property
    def acceleration(self) -> Node:
        return self.force - Y * self.damping - (Q + DELTA * self.hardening) * self.stiffness

    @cached_property
    def spring(self) -> Node:
        """The spring's acceleration, in a form that no value of its numbers changes, so that a kernel serves all."""
        position = Q + DELTA * parameter(self.hardening, "hardening") if self.yields else Q
        return position * -parameter(self.stiffness, "stiffness")

    @property
    def squared_frequency(self) -> float:
        return self.stiffness * self.mobility

    @property
    def strength(self) -> Node:
        """The envelope times the intensity of the white noise, which drives the velocity or the load's filter."""
        return self.envelope * self.load.sigma

    @cached_property
    def white_noise(self) -> Node:
        """The strength with which white noise kicks the velocity. A filter leaves none."""
        return ZERO if self.load.filters or not self.load.sigma else self.envelope * parameter(self.load.sigma, "noise")

    @property
    def is_on_a_plastic_line(self) -> Node:
        """Whether the mass is on a bound and not moving inward. The two bounds lie at ±high."""
        outward = Q * call("copysign", ONE, Y)
        return call("greater_equal", outward, parameter(self.high, wall_names("q", 1)[0])) if self.yields else ZERO

    @property
    def position(self) -> State:
        kind: Literal["clamp", "impact"] = "clamp" if self.yields else "impact"
        low, high = (Wall(p, kind, self.restitution) if isfinite(p) else Wall(p) for p in (self.low, self.high))
        return State("q", self.velocity, self.starts[0], (low, high))

    def equations(self) -> dict[str, Any]:
        """The fields of its `Dynamics`, whose states are q, y, delta if it yields, and those of the filter."""
        acceleration = self.force + self.spring - Y * parameter(self.damping, "damping")
        others = [State("delta", Y * PLASTIC, Law(0.0))] if self.yields else []
        filters: tuple[Filter, ...] = ()
        driven, strength = "y", self.white_noise
        if self.load.filters:
            filters = (Filter(self.load, tuple(f"load {n}" for n in range(self.load.filters))),)
            acceleration += self.envelope * filters[0].output
            others += filters[0].states
            driven = "load 0"
            strength = ZERO if self.envelope.is_zero else parameter(self.load.sigma, "noise")
        plastic = call("logical_and", self.is_on_a_plastic_line, call("not_equal", Y, ZERO)) if self.yields else ZERO
        return {
            "states": (self.position, State("y", acceleration, self.starts[1]), *others),
            "noises": (((driven, strength),),) if strength != ZERO else (),
            "filters": filters,
            "definitions": (("plastic", plastic),),
        }

    @property
    def is_linear(self) -> bool:
        return self.force.is_number and not self.slips and self.envelope.is_number

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.force.variables - {"t"}) or self.slips

    @cached_property
    def feels_delta(self) -> bool:
        return "delta" in self.acceleration.variables

    @property
    def needs_delta(self) -> bool:
        """Whether the plastic deformation must be an axis of the PDE."""
        return self.feels_delta or self.reads_delta

    @property
    def state_count(self) -> int:
        return 2 + self.needs_delta + self.load.filters

    @property
    def settling(self) -> list[Node]:
        phase = [call(name, Q * (2 * math.pi / self.period)) for name in ("cos", "sin")] if self.period else [Q]
        return [*phase, Y] + [DELTA] * self.needs_delta

    @property
    def linear_rate(self) -> float:
        """A bound on the eigenvalues of the linear part, in any phase."""
        return largest(abs(self.damping), sqrt(abs(self.squared_frequency)), self.load.rate)

    @cached_property
    def local_rate(self) -> Node:
        def slope(node: Node, *names: str) -> Node:
            return sum((call("abs", derivative(node, name)) for name in names), ZERO)

        spring = slope(self.force, "q", "delta") * slope(self.velocity, "y")
        spring += slope(self.slip, "y") * parameter(abs(self.stiffness), "|stiffness|")
        return call("sqrt", spring) + slope(self.force, "y") + slope(self.slip, "q")
