"""The parts of a model's equations: states, walls, events, filters and sampled inputs."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from gpufk.base.caching import cached_property

from .expressions import ONE, ZERO, Node, call, evaluate, joined, parameter, total, variable
from .loads import Load
from .starts import Law

TIME = variable("t")
Range = tuple[float, float]


def stretch(interval: Range, factor: float) -> Range:
    margin = (interval[1] - interval[0]) / 2 * (factor - 1)
    return interval[0] - margin, interval[1] + margin


class Pole(NamedTuple):
    """Where the drift is infinite, along one state from the start."""

    state: str
    place: float
    is_fixed: bool  # at that place, whatever the other states and the time


class Boundary(NamedTuple):
    """A place at which all the noise of a state dies, and which no path passes. Its kind is by Feller's test."""

    state: str
    side: int
    place: float
    kind: Literal["unreachable", "reflecting", "absorbing"]
    attracts: bool  # whether paths may end at it, or tend to it, for ever
    exponent: float = 1.0  # the power of the gap by which the time to get there grows from 0
    is_sticky: bool = False  # whether paths that come near stay for a time that grows as the logarithm of the gap

    @property
    def gap(self) -> Node:
        return call("abs", variable(self.state) - parameter(self.place, f"boundary {self.side} of {self.state}"))


class Finish(NamedTuple):
    """A path's end, once final + ∫ integrand dt, or unless `signed` its absolute value, reaches `level`."""

    final: Node
    integrand: Node
    level: float
    signed: bool = False

    def is_reached(self, state: Mapping[str, Any], integral: Any) -> Any:
        value = evaluate(self.final, state) + integral
        return (value if self.signed else abs(value)) >= self.level


Column = tuple[tuple[str, Node], ...]  # the states that one Brownian motion drives, and how strongly


def key_of(index: int) -> str:
    """The key by which kernels know a state."""
    return f"s[{index}]"


def wrapped(angle: Node, low: float, high: float) -> Node:
    return angle - call("rint", (angle - (low + high) / 2) * (1 / (high - low))) * (high - low)


class Wall(NamedTuple):
    place: float
    kind: Literal["none", "clamp", "impact", "wrap"] = "none"
    restitution: float = 1.0
    nodes: tuple[Node, Node] | None = None  # the place and the restitution, where they differ from path to path


def wall_names(key: str, side: int) -> tuple[str, str]:
    """The names of the parameters that are a wall's place and its restitution."""
    return f"wall {side} of {key}", f"rebound {side} of {key}"


class Event(NamedTuple):
    """An event: where `guard` is true at the end of a step, each state in `reset` takes its expression's value.

    Steps close in on the switches of the guard, so an event happens within the shortest step of its true time.
    """

    guard: Node
    reset: tuple[tuple[str, Node], ...]
    restitution: Node | None = None  # if it is an impact

    def with_nodes(self, change: Callable[[Node], Node]) -> "Event":
        return self._replace(guard=change(self.guard), reset=tuple((key, change(node)) for key, node in self.reset))


class Corner(NamedTuple):
    """A law with memory: the speed of its link, and the distance that way to the next corner of its force."""

    speed: Node
    ahead: Node
    size: Node  # of a displacement that matters to it

    def with_nodes(self, change: Callable[[Node], Node]) -> "Corner":
        return Corner(*map(change, self))


class Damper(NamedTuple):
    """A state that is the force coefficient × sign(speed) |speed|^exponent, on which velocities depend linearly.

    Below the exponent 1 its slope is infinite at rest, and at 0 it takes whatever value holds the link still. So it is
    solved for together with the speed.
    """

    key: str
    speed: Node
    coefficient: Node
    exponent: Node

    @property
    def explicit(self) -> Node:
        """The force as an expression in the speed, which is right unless friction sticks."""
        size = ONE if self.exponent == ZERO else call("power", call("abs", self.speed), self.exponent)
        return self.coefficient * call("sign", self.speed) * size

    def with_nodes(self, change: Callable[[Node], Node]) -> "Damper":
        return Damper(change(variable(self.key)).name, *map(change, self[1:]))


class SampledInput(NamedTuple):
    """States that are set from data, again and again, at even times.

    For a record or a spectrum they are the load and its slope. For a bridge the one state is what a Brownian motion
    has still to rise until the next of those times.
    """

    kind: Literal["record", "spectrum", "bridge"]
    keys: tuple[str, ...]
    source: Any = None  # Samples, or a PowerSpectrum


class Filter(NamedTuple):
    """States that are a load's own, and the load in terms of them."""

    load: Load
    keys: tuple[str, ...]

    @property
    def output(self) -> Node:
        return self._combination(self.load.output, "output of ")

    @property
    def states(self) -> list["State"]:
        rows = zip(self.keys, self.load.drift, self.load.spread, strict=True)
        return [State(key, self._combination(row, f"{key} from "), Law(0.0, spread)) for key, row, spread in rows]

    def _combination(self, weights: Iterable[float], name: str) -> Node:
        terms = zip(self.keys, weights, strict=True)
        return total(variable(key) * parameter(weight, name + key) for key, weight in terms if weight)


@dataclass(frozen=True)
class State:
    """One state, with its drift, its start and its walls. At an impact, the state that is its `drift` rebounds."""

    key: str
    drift: Node
    start: Law
    walls: tuple[Wall, Wall] = (Wall(-math.inf), Wall(math.inf))
    column: int | None = None  # of its start among those that `Dynamics.draws` gives

    @property
    def node(self) -> Node:
        return variable(self.key)

    def has(self, kind: str) -> bool:
        return kind in (self.walls[0].kind, self.walls[1].kind)

    def wall_nodes(self, side: int) -> tuple[Node, Node]:
        wall = self.walls[side]
        names = wall_names(self.key, side)
        return wall.nodes or (parameter(wall.place, names[0]), parameter(wall.restitution, names[1]))

    def place(self, side: int) -> Node:
        return self.wall_nodes(side)[0]

    def restitution(self, side: int) -> Node:
        return self.wall_nodes(side)[1]

    def pushes_on(self, side: int) -> Node:
        """1 on that wall while the drift is outward."""
        on, outward = ("greater_equal", "greater") if side else ("less_equal", "less")
        return call("logical_and", call(on, self.node, self.place(side)), call(outward, self.drift, ZERO))

    @property
    def wrapped(self) -> Node:
        """An angle, from its value after any number of turns."""
        return wrapped(self.node, *(wall.place for wall in self.walls))

    def confined(self, value: Node) -> Node:
        """A value, put within this state's clamps and impacts. One that is not a number stays so."""
        for side, bounded in enumerate(("fmax", "fmin")):
            if self.walls[side].kind in ("clamp", "impact"):
                value = call(bounded, self.place(side), value)
        return value

    @property
    def events(self) -> list[Event]:
        """The events of the state's walls: an angle wraps round, and a velocity rebounds."""
        if self.has("wrap"):
            period = self.place(1) - self.place(0)
            inside = call("where", call("less", self.wrapped, self.place(1)), self.wrapped, self.wrapped - period)
            return [Event(ONE, ((self.key, inside),))]
        return [
            Event(
                self.pushes_on(side), ((self.drift.name, self.drift * -self.restitution(side)),), self.restitution(side)
            )
            for side, wall in enumerate(self.walls)
            if wall.kind == "impact"
        ]

    @cached_property
    def is_held(self) -> Node:
        """1 while the state yields."""
        sides = [self.pushes_on(side) for side, wall in enumerate(self.walls) if wall.kind == "clamp"]
        return joined("logical_or", sides or [ZERO])
