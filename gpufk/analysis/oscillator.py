"""One mass on a spring, with additive noise. Where the general form has this structure, both methods are faster."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from gpufk.problem.dynamics import Dynamics, Filter, State, Wall, wall_names
from gpufk.problem.expressions import (
    ONE,
    ZERO,
    Node,
    call,
    derivative,
    number,
    parameter,
    substituted,
    switches,
    variable,
)
from gpufk.problem.loads import Load
from gpufk.problem.lowering import filter_of, states_of
from gpufk.problem.motion import Motion, Range
from gpufk.problem.starts import Law

# q is the position that the walls confine: z in the elasto-plastic model, x in the others.
Q, Y, DELTA, PLASTIC, LOAD = map(variable, ("q", "y", "delta", "plastic", "load"))


@dataclass(frozen=True)
class Oscillator(Motion):
    """q′ = y + slip and y′ = −damping y − stiffness (q + hardening delta) + force + envelope × load.

    At `low` and `high` it yields, so that `delta` takes up the motion, or rebounds.
    """

    load: Load
    starts: tuple[Law, Law]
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
    period: float = 0.0  # positions this far apart are the same, for the quantity that is asked for
    reads_delta: bool = field(default=False, repr=False)  # whether that quantity needs `delta` as a state

    @property
    def laws(self) -> dict[str, Law]:
        return {"q": self.starts[0], "y": self.starts[1], "delta": Law(0.0)}

    @property
    def start(self) -> tuple[float, float]:
        return self.starts[0].centre, self.starts[1].centre

    @property
    def at_start(self) -> dict[str, float]:
        q, y = self.start
        is_outward = (q >= self.high and y > 0) or (q <= self.low and y < 0)
        return super().at_start | {"plastic": float(is_outward and self.yields)}

    def starts_at_random(self, node: Node) -> bool:
        may_yield = "plastic" in node.variables and abs(self.start[0]) == self.high and self.has_random_start
        return may_yield or super().starts_at_random(node)

    def bounds(self, key: str) -> Range:
        return (self.low, self.high) if key == "q" else (-math.inf, math.inf)

    @property
    def impacts(self) -> list[tuple[str, float]]:
        return [("y", self.restitution)] * (self.wall == "impact")

    @property
    def yields(self) -> bool:
        return self.wall == "yield"

    @property
    def plane(self) -> tuple[str, ...]:
        return "q", "y"

    @property
    def coefficients(self) -> tuple[Node, ...]:
        return self.force, self.slip, self.envelope

    @property
    def strengths(self) -> tuple[Node, ...]:
        return (self.envelope * self.load.sigma,)

    def roughness(self, node: Node) -> Node:
        return derivative(node, "y") * self.white_noise

    def variance_slope(self, node: Node) -> Node:
        return derivative(derivative(node, "y"), "y") * self.white_noise * self.white_noise * 2

    @cached_property
    def velocity(self) -> Node:
        return Y + self.slip

    @cached_property
    def acceleration(self) -> Node:
        return self.force - Y * self.damping - (Q + DELTA * self.hardening) * self.stiffness

    @cached_property
    def spring(self) -> Node:
        """The spring's acceleration, in a form that no value of its numbers changes, so that a kernel serves all."""
        position = Q + DELTA * parameter(self.hardening, "hardening") if self.yields else Q
        return position * -parameter(self.stiffness, "stiffness")

    @property
    def is_on_a_plastic_line(self) -> Node:
        """Whether it is on a bound and not moving inward. The two bounds lie at ±high."""
        outward = Q * call("copysign", ONE, Y)
        return call("greater_equal", outward, parameter(self.high, wall_names("q", 1)[0])) if self.yields else ZERO

    def equations(self) -> Dynamics:
        """The general form, with the states q, y, delta if it yields, and those of the filter."""
        kind: Literal["clamp", "impact"] = "clamp" if self.yields else "impact"
        low, high = (Wall(p, kind, self.restitution) if math.isfinite(p) else Wall(p) for p in (self.low, self.high))
        acceleration = self.force + self.spring - Y * parameter(self.damping, "damping")
        others, filters, noise = [State("delta", Y * PLASTIC, Law(0.0))] * self.yields, [], ("y", self.white_noise)
        if self.load.filters:
            filters = [filter_of(self.load, tuple(f"load {n}" for n in range(self.load.filters)))]
            acceleration += self.envelope * filters[0].output
            others, noise = others + states_of(filters[0]), ("load 0", parameter(self.load.sigma, "noise"))
        states = State("q", self.velocity, self.starts[0], (low, high)), State("y", acceleration, self.starts[1])
        plastic = call("logical_and", self.is_on_a_plastic_line, call("not_equal", Y, ZERO)) if self.yields else ZERO
        noises = ((noise,),) if noise[1] != ZERO else ()
        return Dynamics((*states, *others), noises, tuple(filters), definitions=(("plastic", plastic),), names=())

    @property
    def is_linear(self) -> bool:
        return self.force.is_number and self.slip == ZERO and self.envelope.is_number

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.force.variables - {"t"}) or self.slip != ZERO

    @cached_property
    def feels_delta(self) -> bool:
        return "delta" in self.acceleration.variables

    @property
    def settling(self) -> list[Node]:
        """A periodic position counts only by its phase."""
        phase = [call(name, Q * (2 * math.pi / self.period)) for name in ("cos", "sin")] if self.period else [Q]
        return [*phase, Y] + [DELTA] * (self.feels_delta or self.reads_delta)

    @cached_property
    def follows_velocity(self) -> bool:
        """Whether the position's rate depends on y at all."""
        jumps = any("y" in switch.variables for switch in switches(self.slip))
        return jumps or derivative(self.velocity, "y") != ZERO

    def is_random(self, node: Node) -> bool:
        reached = {"y", "plastic"} | ({"q", "delta"} if self.follows_velocity else set())
        if self.starts[0].is_random:
            return not node.variables <= {"t"}
        return (self.has_noise or self.starts[1].is_random) and not reached.isdisjoint(node.variables)

    @property
    def linear_rate(self) -> float:
        """A bound on the eigenvalues of the linear part, in any phase."""
        return max(abs(self.damping), math.sqrt(abs(self.stiffness)), self.load.rate)

    @cached_property
    def white_noise(self) -> Node:
        """The strength with which it kicks the velocity. A filter leaves none."""
        return ZERO if self.load.filters or not self.load.sigma else self.envelope * parameter(self.load.sigma, "noise")

    @cached_property
    def local_rate(self) -> Node:
        def slope(node: Node, *names: str) -> Node:
            return sum((call("abs", derivative(node, name)) for name in names), ZERO)

        spring = slope(self.force, "q", "delta") * slope(self.velocity, "y")
        spring += slope(self.slip, "y") * parameter(abs(self.stiffness), "|stiffness|")
        return call("sqrt", spring) + slope(self.force, "y") + slope(self.slip, "q")

    @property
    def state_count(self) -> int:
        return 2 + (self.feels_delta or self.reads_delta) + self.load.filters

    def in_general(self) -> Dynamics:
        """With three states at most. The third is `delta`, or the filter's, which is called `load`."""
        assert self.state_count <= 3
        kind: Literal["clamp", "impact"] = "clamp" if self.yields else "impact"
        low, high = (Wall(p, kind, self.restitution) if math.isfinite(p) else Wall(p) for p in (self.low, self.high))
        q, load = State("q", self.velocity, self.starts[0], (low, high)), self.load
        acceleration, noise = substituted(self.acceleration, {"plastic": q.is_held}), ("y", self.strengths[0])
        others, filters = [State("delta", Y * q.is_held, Law(0.0))] * (self.feels_delta or self.reads_delta), []
        if load.filters:
            filters = [Filter(load, ("load",), LOAD * load.output[0])]
            acceleration, noise = acceleration + self.envelope * filters[0].output, ("load", number(load.sigma))
            others = [State("load", LOAD * load.drift[0][0], Law(0.0, load.spread[0]))]
        states = q, State("y", acceleration, self.starts[1]), *others
        return Dynamics(states, ((noise,),), tuple(filters), names=self.names, poles=self.poles, signals=self.signals)
