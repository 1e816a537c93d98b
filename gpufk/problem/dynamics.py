"""The one form to which every model is lowered: N states, a drift, a noise matrix and walls."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from .expressions import (
    ONE,
    ZERO,
    Node,
    along,
    call,
    derivative,
    joined,
    linear_terms,
    parameter,
    substituted,
    total,
    variable,
)
from .loads import Load
from .motion import Motion, Range
from .starts import Law

Column = tuple[tuple[str, Node], ...]  # the states that one Brownian motion drives, and how strongly


def key_of(index: int) -> str:
    """As kernels know a state."""
    return f"s[{index}]"


def wrapped(angle: Node, low: float, high: float) -> Node:
    return angle - call("rint", (angle - (low + high) / 2) * (1 / (high - low))) * (high - low)


class Wall(NamedTuple):
    place: float
    kind: Literal["none", "clamp", "impact", "wrap"] = "none"
    restitution: float = 1.0
    nodes: tuple[Node, Node] | None = None  # the place and the restitution, where they differ from path to path


def wall_names(key: str, side: int) -> tuple[str, str]:
    """Of the parameters that are a wall's place and its restitution."""
    return f"wall {side} of {key}", f"rebound {side} of {key}"


class Event(NamedTuple):
    """Where `guard` is true at the end of a step, each state in `reset` takes the value of its expression.

    Steps close in on the switches of the guard, so an event happens within the shortest step of its true time.
    """

    guard: Node
    reset: tuple[tuple[str, Node], ...]
    restitution: Node | None = None  # if it is an impact

    def with_nodes(self, change: Callable[[Node], Node]) -> "Event":
        return self._replace(guard=change(self.guard), reset=tuple((key, change(node)) for key, node in self.reset))


class Track(NamedTuple):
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
    output: Node


@dataclass(frozen=True)
class State:
    """At an impact the state that is this one's `drift` rebounds."""

    key: str
    drift: Node
    start: Law
    walls: tuple[Wall, Wall] = (Wall(-math.inf), Wall(math.inf))

    @property
    def node(self) -> Node:
        return variable(self.key)

    def has(self, kind: str) -> bool:
        return kind in (self.walls[0].kind, self.walls[1].kind)

    def wall_nodes(self, side: int) -> tuple[Node, Node]:
        wall, names = self.walls[side], wall_names(self.key, side)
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
        """What its walls do besides confining it: an angle wraps round, and a velocity rebounds."""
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
        """1 while it yields."""
        sides = [self.pushes_on(side) for side, wall in enumerate(self.walls) if wall.kind == "clamp"]
        return joined("logical_or", sides or [ZERO])


@dataclass(frozen=True)
class Dynamics(Motion):
    """d state = drift dt + Σ column dW by Itô, between walls. The states of the loads come after its own."""

    states: tuple[State, ...]
    noises: tuple[Column, ...]
    filters: tuple[Filter, ...] = ()
    left_out: int = 0  # states that the quantity does not depend on
    tracks: tuple[Track, ...] = ()
    events: tuple[Event, ...] = ()  # besides those of the walls
    definitions: tuple[tuple[str, Node], ...] = ()  # variables that follow from the states, and have no slope

    @cached_property
    def all_events(self) -> list[Event]:
        return [*(event for state in self.states for event in state.events), *self.events]

    @cached_property
    def by_key(self) -> dict[str, State]:
        return {state.key: state for state in self.states}

    @cached_property
    def laws(self) -> dict[str, Law]:
        return {state.key: state.start for state in self.states}

    def bounds(self, key: str) -> Range:
        low, high = self.by_key[key].walls
        return low.place, high.place

    @property
    def impacts(self) -> list[tuple[str, float]]:
        return [(s.drift.name, wall.restitution) for s in self.states for wall in s.walls if wall.kind == "impact"]

    @property
    def yields(self) -> bool:
        return self.rates != self.drifts

    @cached_property
    def rough(self) -> frozenset[str]:
        """The states that white noise drives."""
        return frozenset(key for column in self.noises for key, _ in column)

    @cached_property
    def fed(self) -> frozenset[str]:
        """The states that are set from data."""
        return frozenset(key for track in self.tracks for key in track.keys)

    def tracks_of(self, kind: str) -> list[Track]:
        return [track for track in self.tracks if track.kind == kind]

    @property
    def has_records(self) -> bool:
        return bool(self.tracks_of("record"))

    @property
    def has_spectra(self) -> bool:
        return bool(self.tracks_of("spectrum"))

    @cached_property
    def reflected(self) -> tuple[State, ...]:
        """Those of them that meet a clamp."""
        return tuple(state for state in self.states if state.has("clamp") and state.key in self.rough)

    @cached_property
    def velocities(self) -> dict[str, str]:
        """From each position to the state that is its rate."""
        smooth = (state for state in self.states if state.key not in self.rough and state.drift != state.node)
        return {state.key: state.drift.name for state in smooth if state.drift.name in self.by_key}

    @cached_property
    def plane(self) -> tuple[str, ...]:
        of_loads = {key for found in self.filters for key in found.keys} | self.fed
        own = tuple(key for key in self.by_key if key not in of_loads)
        return (
            tuple(sorted(own, key=lambda key: (key not in self.velocities, key in self.rough)))
            if len(own) == 2
            else own
        )

    @cached_property
    def drifts(self) -> dict[str, Node]:
        return {state.key: state.drift for state in self.states}

    @cached_property
    def rates(self) -> dict[str, Node]:
        """The drifts, but 0 while a state yields."""
        yielding = (state for state in self.states if state.has("clamp") and state.key not in self.rough)
        return self.drifts | {state.key: call("where", state.is_held, ZERO, state.drift) for state in yielding}

    @cached_property
    def coefficients(self) -> tuple[Node, ...]:
        return *self.drifts.values(), *self.strengths

    @cached_property
    def strengths(self) -> tuple[Node, ...]:
        return tuple(strength for column in self.noises for _, strength in column)

    @cached_property
    def _columns(self) -> list[dict[str, Node]]:
        return list(map(dict, self.noises))

    def kicks(self, node: Node) -> list[Node]:
        """How strongly each Brownian motion moves an expression."""
        return [along(node, column) for column in self._columns]

    def covariance(self, first: Node, second: Node) -> Node:
        """Of two expressions, per unit time."""
        return total(a * b for a, b in zip(self.kicks(first), self.kicks(second), strict=True))

    def roughness(self, node: Node) -> Node:
        kicks = [kick for kick in self.kicks(node) if kick != ZERO]
        return call("sqrt", total(kick * kick for kick in kicks)) if len(kicks) > 1 else total(kicks)

    def noise_dies_at(self, key: str, side: int) -> bool:
        """Whether a wall of a state that white noise drives stands where that noise is zero, as sqrt(x) is at 0."""
        state = self.by_key[key]
        if state.walls[side].kind != "clamp" or key not in self.rough:
            return False
        return all(substituted(kick, {key: state.place(side)}).is_zero for kick in self.kicks(state.node))

    def variance_slope(self, node: Node) -> Node:
        variance = self.covariance(node, node)
        return self.covariance(variance, node) / variance

    @cached_property
    def sources(self) -> dict[str, set[str]]:
        """The states that each one's change depends on."""
        found = {state.key: set(state.drift.variables) for state in self.states}
        for key, strength in (entry for column in self.noises for entry in column):
            found[key] |= strength.variables
        for state in (state for state in self.states if state.has("impact")):
            found[state.drift.name].add(state.key)
        for event in self.events:
            for key, value in event.reset:
                found[key] |= event.guard.variables | value.variables
        return {key: keys & found.keys() for key, keys in found.items()}

    def ancestors(self, keys: Iterable[str]) -> set[str]:
        """Those states, and all that can ever change them."""
        found, pending = set[str](), set(keys) & self.by_key.keys()
        while pending:
            found |= pending
            pending = set().union(*(self.sources[key] for key in pending)) - found
        return found

    def is_random(self, node: Node) -> bool:
        driven = {key for column in self.noises for key, strength in column if not strength.is_zero}
        driven.update(key for track in self.tracks_of("spectrum") for key in track.keys)
        return any(key in driven or self.laws[key].is_random for key in self.ancestors(node.variables))

    @cached_property
    def constants(self) -> frozenset[str]:
        """The states that never move."""
        reset = {key for event in self.all_events for key, _ in event.reset}
        return frozenset(state.key for state in self.states if state.drift.is_zero) - self.rough - self.fed - reset

    @property
    def keeps_its_start(self) -> bool:
        return any(self.laws[key].is_random for key in self.constants)

    @cached_property
    def settling(self) -> list[Node]:
        """An angle counts only by its phase."""
        found = []
        for state in (state for state in self.states if state.key not in self.constants | self.fed):
            phase = state.node * (2 * math.pi / (state.walls[1].place - state.walls[0].place))
            found += [call("cos", phase), call("sin", phase)] if state.has("wrap") else [state.node]
        return found

    @property
    def echoes(self) -> list[tuple[Node, Node]]:
        """All pairs would grow as the square of the states, so these are each with itself and with its velocity."""
        pairs = [(variable(position), variable(velocity)) for position, velocity in self.velocities.items()]
        own, settling = [(node, node) for node in self.settling], set(self.settling)
        return [] if self.keeps_its_start else own + [pair for pair in pairs if settling.issuperset(pair)]

    @cached_property
    def linear_part(self) -> tuple[np.ndarray, list[Node]]:
        """The drift is matrix @ states + rest."""
        splits = [linear_terms(state.drift, self.by_key) for state in self.states]
        matrix = np.array([[terms.get(key, ZERO).value for key in self.by_key] for terms, _ in splits])
        return matrix, [rest for _, rest in splits]

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return np.linalg.eigvals(self.linear_part[0])

    @property
    def linear_rate(self) -> float:
        return float(f"{np.abs(self.eigenvalues).max():.4g}")  # rounded, so that every machine makes the same plan

    @property
    def is_linear(self) -> bool:
        return not self.events and all(node.is_number for node in (*self.linear_part[1], *self.strengths))

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.events) or any(node.variables - {"t"} for node in (*self.linear_part[1], *self.strengths))

    @cached_property
    def local_rate(self) -> Node:
        """The fastest state's: by its own slope, by its exchanges with one other, and by noise that grows with it.

        Unlike a norm of the Jacobian, this does not depend on the states' units.
        """
        rates = []
        for key, drift in self.drifts.items():
            partners = [other for other in self.by_key if other in drift.variables and other != key]
            loops = [derivative(drift, other) * derivative(self.drifts[other], key) for other in partners]
            slope, spring = derivative(drift, key), total(call("abs", loop) for loop in loops)
            growth = derivative(derivative(self.covariance(variable(key), variable(key)), key), key) * 0.5
            parts = (part for part in (call("abs", slope), call("sqrt", spring)) if not part.is_number)
            rates.append(total([*parts, call("abs", growth)]))
        return joined("maximum", [rate for rate in dict.fromkeys(rates) if rate != ZERO] or [ZERO])

    @cached_property
    def has_varying_rates(self) -> bool:
        return not self.local_rate.variables <= {key for key, drift in self.drifts.items() if drift == ZERO}

    def with_state(self, state: State) -> Self:
        return replace(self, states=tuple((self.by_key | {state.key: state}).values()))

    def with_constants(self, values: Iterable[float]) -> tuple[Self, list[Node]]:
        """With more states, which have no drift, and those."""
        added = [State(key_of(n), ZERO, Law(value)) for n, value in enumerate(values, len(self.states))]
        return replace(self, states=(*self.states, *added)), [state.node for state in added]

    def with_nodes(self, change: Callable[[Node], Node]) -> Self:
        """With every expression changed."""

        def changed(state: State) -> State:
            walls = list(state.walls)
            for side in (0, 1):
                place, restitution = map(change, state.wall_nodes(side))
                if walls[side].kind != "none" and not (place.is_number and restitution.is_number):
                    walls[side] = walls[side]._replace(nodes=(place, restitution))
            return replace(state, drift=change(state.drift), walls=(walls[0], walls[1]))

        finish = self.finish
        return replace(
            self,
            states=tuple(map(changed, self.states)),
            noises=tuple(tuple((key, change(node)) for key, node in column) for column in self.noises),
            filters=tuple(found._replace(output=change(found.output)) for found in self.filters),
            events=tuple(event.with_nodes(change) for event in self.events),
            names=tuple((name, change(node)) for name, node in self.names),
            power=self.power and change(self.power),
            signals=tuple(map(change, self.signals)),
            finish=finish and finish._replace(final=change(finish.final), integrand=change(finish.integrand)),
        )

    def with_wall(self, key: str, side: int, wall: Wall) -> Self:
        low, high = self.by_key[key].walls
        return self.with_state(replace(self.by_key[key], walls=(low, wall) if side else (wall, high)))

    def with_keys(self, keys: Mapping[str, str]) -> Self:
        """Only these states, in this order, under new keys."""
        meanings = {old: variable(new) for old, new in keys.items()}

        def is_kept(node: Node) -> bool:
            return node.variables & self.by_key.keys() <= keys.keys()

        def moved(own: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(keys[key] for key in own)

        columns = (tuple((keys[key], node) for key, node in column if key in keys) for column in self.noises)
        events = (
            event._replace(reset=tuple((keys[key], node) for key, node in event.reset if key in keys))
            for event in self.events
        )
        return replace(
            self,
            events=tuple(event for event in events if event.reset),
            states=tuple(replace(self.by_key[old], key=new) for old, new in keys.items()),
            noises=tuple(filter(None, columns)),
            filters=tuple(found._replace(keys=moved(found.keys)) for found in self.filters if is_kept(found.output)),
            tracks=tuple(track._replace(keys=moved(track.keys)) for track in self.tracks if track.keys[0] in keys),
            left_out=self.left_out + len(self.states) - len(keys),
            names=tuple((name, node) for name, node in self.names if is_kept(node)),
            power=self.power if self.power and is_kept(self.power) else None,
            poles=tuple(pole._replace(state=keys[pole.state]) for pole in self.poles if pole.state in keys),
        ).with_nodes(lambda node: substituted(node, meanings))
