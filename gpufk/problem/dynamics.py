"""The one form to which every model is lowered: N states, a drift, a noise matrix, walls and events."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpufk.base.caching import cached_property
from gpufk.base.per_point import as_number, isfinite

from .expressions import (
    ZERO,
    Node,
    along,
    bind,
    call,
    derivative,
    evaluate,
    linear_terms,
    parse,
    substituted,
    total,
    variable,
    while_elastic,
)
from .local_rate import fastest_rate
from .oscillator import Oscillator
from .starts import Law
from .states import (
    TIME,
    Boundary,
    Column,
    Corner,
    Damper,
    Event,
    Filter,
    Finish,
    Pole,
    Range,
    SampledInput,
    State,
    Wall,
    key_of,
)

if TYPE_CHECKING:
    from .modal import ModalSystem
    from .uncertain import Draws


@dataclass(frozen=True)
class Dynamics:
    """d state = drift dt + Σ column dW by Itô, between walls and events. The states of the loads come last.

    Expressions know a state by a *key* of our own choosing. Users' names stand only in `names`.
    """

    states: tuple[State, ...]
    noises: tuple[Column, ...]
    filters: tuple[Filter, ...] = ()
    inputs: tuple[SampledInput, ...] = ()
    events: tuple[Event, ...] = ()  # besides those of the walls
    corners: tuple[Corner, ...] = ()
    dampers: tuple[Damper, ...] = ()
    modal: "ModalSystem | None" = None  # which sets some of the states
    definitions: tuple[tuple[str, Node], ...] = ()  # variables that follow from the states, and have no slope
    draws: "Draws | None" = None  # if a parameter is uncertain
    names: tuple[tuple[str, Node], ...] = ()  # what an observable may use
    loads: tuple[tuple[str, Node], ...] = ()  # more such names, which are shown only if they are asked for
    refusals: tuple[tuple[str, str], ...] = ()  # names that this model cannot give, and why
    hint: str = ""  # for a user who wrote another name
    power: Node | None = None  # that yielding takes, per unit mass, if that is known
    stored: Node = ZERO  # the part of the integral of that which unloading would give back
    phase_plane: tuple[str, ...] = ()  # the names of the position and velocity that a Density shows, among more states
    # What the analysis has found.
    oscillator: Oscillator | None = None  # if the equations are those of one mass with additive noise
    poles: tuple[Pole, ...] = ()  # the nearest on each side of the start
    boundaries: tuple[Boundary, ...] = ()  # likewise
    # What comes from the quantity that is asked for.
    signals: tuple[Node, ...] = ()  # observables that vary in time, which steps must follow
    finish: Finish | None = None
    period: float = 0.0  # in time, if the periodic steady state is asked for
    # The dynamics whose pilot run it shares, to keep their paths in step.
    pilot_of: "Dynamics | None" = field(default=None, repr=False)

    # Names and the start.

    def observable(self, text: str) -> Node:
        for name, reason in self.refusals:
            if name in parse(text).variables:
                raise ValueError(f"{name} {reason}")
        return bind(text, dict(self.names + self.loads) | {"t": TIME}, self.hint)

    def name_of(self, key: str) -> str:
        return next((name for name, meaning in self.names if meaning == variable(key)), "the load")

    @property
    def at_start(self) -> dict[str, float]:
        """Every variable at time 0, or in the middle of an uncertain start."""
        start = {key: law.centre for key, law in self.laws.items()} | {"t": 0.0}
        return start | {name: as_number(evaluate(node, start)) for name, node in self.definitions}

    def drawn_starts(self, drawn: np.ndarray) -> np.ndarray:
        """The starts as [path, state], from what `draws` gave for the states that the model itself has."""
        starts = (state.start.centre if state.column is None else drawn[:, state.column] for state in self.states)
        return np.column_stack(np.broadcast_arrays(*starts, drawn[:, 0])[:-1])

    def starts_at_random(self, node: Node) -> bool:
        starts_on_a_bound = any(law.centre in self.bounds(key) for key, law in self.laws.items())
        read = self.states_in(node) if starts_on_a_bound else node.variables
        return any(law.is_random and key in read for key, law in self.laws.items())

    @property
    def has_random_start(self) -> bool:
        return any(self.laws[key].is_random for key in self.plane)

    def states_in(self, node: Node) -> frozenset[str]:
        """The states that an expression reads, directly or through a definition."""
        return frozenset(substituted(node, dict(self.definitions)).variables & self.by_key.keys())

    # States, walls and noise.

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
    def has_walls(self) -> bool:
        return any(isfinite(wall.place) for state in self.states for wall in state.walls)

    @property
    def impacts(self) -> list[tuple[str, float]]:
        """The velocity and the restitution of each wall at which a mass rebounds."""
        return [(s.drift.name, wall.restitution) for s in self.states for wall in s.walls if wall.kind == "impact"]

    @property
    def yields(self) -> bool:
        """Whether a wall holds a state that white noise does not drive."""
        return self.rates != self.drifts

    @cached_property
    def noisy(self) -> frozenset[str]:
        """The states that white noise drives."""
        return frozenset(key for column in self.noises for key, _ in column)

    @cached_property
    def sampled_states(self) -> frozenset[str]:
        """The states that are set from data."""
        return frozenset(key for sampled in self.inputs for key in sampled.keys)

    @cached_property
    def solved_states(self) -> frozenset[str]:
        """The states that a step works out by other means than their drifts."""
        return frozenset([*(damper.key for damper in self.dampers), *(self.modal.keys if self.modal else ())])

    @cached_property
    def pushes(self) -> list[dict[str, Node]]:
        """For each damper, the acceleration of each velocity by a unit of its force."""
        velocities = sorted({key for damper in self.dampers for key in damper.speed.variables})
        by_damper = ({key: derivative(self.drifts[key], damper.key) for key in velocities} for damper in self.dampers)
        return [{key: push for key, push in pushes.items() if push != ZERO} for pushes in by_damper]

    def inputs_of(self, kind: str) -> list[SampledInput]:
        return [sampled for sampled in self.inputs if sampled.kind == kind]

    @property
    def has_records(self) -> bool:
        return bool(self.inputs_of("record"))

    @property
    def has_spectra(self) -> bool:
        return bool(self.inputs_of("spectrum"))

    @property
    def has_noise(self) -> bool:
        return self.has_spectra or not all(strength.is_zero for strength in self.strengths)

    @cached_property
    def depends_on_time(self) -> bool:
        return self.has_records or any("t" in node.variables for node in (*self.coefficients, *self.signals))

    @cached_property
    def reflected(self) -> tuple[State, ...]:
        """Noise-driven states with a reflecting boundary."""
        return tuple(state for state in self.states if state.has("clamp") and state.key in self.noisy)

    @cached_property
    def velocities(self) -> dict[str, str]:
        """From each position to the state that is its rate."""
        smooth = (state for state in self.states if state.key not in self.noisy and state.drift != state.node)
        return {state.key: state.drift.name for state in smooth if state.drift.name in self.by_key}

    @cached_property
    def plane(self) -> tuple[str, ...]:
        """The states that users see. Of two, a position, or one that white noise does not drive, comes first."""
        if self.oscillator:
            return "q", "y"
        of_loads = {key for load_filter in self.filters for key in load_filter.keys} | self.sampled_states
        shown = tuple(key for key in self.by_key if key not in of_loads)
        return (
            tuple(sorted(shown, key=lambda key: (key not in self.velocities, key in self.noisy)))
            if len(shown) == 2
            else shown
        )

    @cached_property
    def drifts(self) -> dict[str, Node]:
        return {state.key: state.drift for state in self.states}

    @cached_property
    def rates(self) -> dict[str, Node]:
        """The drifts, but 0 while a state yields."""
        yielding = (state for state in self.states if state.has("clamp") and state.key not in self.noisy)
        return self.drifts | {state.key: call("where", state.is_held, ZERO, state.drift) for state in yielding}

    @cached_property
    def coefficients(self) -> tuple[Node, ...]:
        """All of the equations that may switch, bend or vary in time."""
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
        """The covariance that two expressions gain per unit time."""
        return total(a * b for a, b in zip(self.kicks(first), self.kicks(second), strict=True))

    def diffusion(self, node: Node) -> Node:
        """The coefficient of white noise in the rate of an expression, up to its sign."""
        kicks = [kick for kick in self.kicks(node) if kick != ZERO]
        return call("sqrt", total(kick * kick for kick in kicks)) if len(kicks) > 1 else total(kicks)

    def boundary_at(self, key: str, side: int) -> Boundary | None:
        return next((one for one in self.boundaries if (one.state, one.side) == (key, side)), None)

    def noise_dies_at(self, key: str, side: int) -> bool:
        """Whether a wall of a state that white noise drives stands where that noise is zero, as sqrt(x) is at 0."""
        return self.by_key[key].walls[side].kind == "clamp" and self.boundary_at(key, side) is not None

    def variance_slope(self, node: Node) -> Node:
        """How the variance rate of an expression grows as the noise raises that expression."""
        variance = self.covariance(node, node)
        return self.covariance(variance, node) / variance

    # What depends on what.

    @cached_property
    def sources(self) -> dict[str, set[str]]:
        """The states that each one's change depends on."""
        read = {state.key: set(self.states_in(state.drift)) for state in self.states}
        for key, strength in (entry for column in self.noises for entry in column):
            read[key] |= strength.variables
        for state in (state for state in self.states if state.has("impact")):
            read[state.drift.name].add(state.key)
        for state in self.states:
            read[state.key].update(key for wall in state.walls for node in wall.nodes or () for key in node.variables)
        for event in self.events:
            for key, value in event.reset:
                read[key] |= event.guard.variables | value.variables
        for damper in self.dampers:
            read[damper.key] |= damper.explicit.variables
        for key in self.modal.keys if self.modal else ():
            read[key] = set(self.by_key)
        return {key: keys & read.keys() for key, keys in read.items()}

    def ancestors(self, keys: Iterable[str]) -> set[str]:
        """Some states, and all that can ever change them."""
        reached = set[str]()
        pending = set(keys) & self.by_key.keys()
        while pending:
            reached |= pending
            pending = set().union(*(self.sources[key] for key in pending)) - reached
        return reached

    def is_random(self, node: Node) -> bool:
        """Whether the noise or an uncertain start can reach an expression."""
        driven = {key for column in self.noises for key, strength in column if not strength.is_zero}
        driven.update(key for sampled in self.inputs_of("spectrum") for key in sampled.keys)
        return any(key in driven or self.laws[key].is_random for key in self.ancestors(self.states_in(node)))

    @cached_property
    def constants(self) -> frozenset[str]:
        """The states that never move."""
        reset = {key for event in self.all_events for key, _ in event.reset}
        return (
            frozenset(state.key for state in self.states if state.drift.is_zero)
            - self.noisy
            - self.sampled_states
            - self.solved_states
            - reset
        )

    @property
    def keeps_its_start(self) -> bool:
        """Whether an uncertain state never moves, as an uncertain parameter does."""
        return any(self.laws[key].is_random for key in self.constants)

    @property
    def attracting(self) -> list[Boundary]:
        """The boundaries at which paths may stay for ever, so that the long-time limit depends on the start."""
        return [boundary for boundary in self.boundaries if boundary.attracts]

    # Rates. An oscillator knows its own more sharply, and in either phase of a yield.

    @property
    def mass(self) -> Oscillator | None:
        """The oscillator, if it obeys Newton's law: its position's rate is in proportion to `y`, but for a slip."""
        return self.oscillator if self.oscillator and self.oscillator.mobility else None

    @cached_property
    def linear_part(self) -> tuple[np.ndarray, list[Node]]:
        """The drift is matrix @ states + rest."""
        matrix = np.array([[terms.get(key, ZERO).value for key in self.by_key] for terms, _ in self._linear_terms])
        return matrix, self._rests

    @cached_property
    def _linear_terms(self) -> list[tuple[dict[str, Node], Node]]:
        return [linear_terms(state.drift, self.by_key) for state in self.states]

    @property
    def _rests(self) -> list[Node]:
        return [rest for _, rest in self._linear_terms]

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Those of the linear part, with each law that has a memory at its first slope."""
        matrix = self._elastic.linear_part[0]
        if not self.modal:
            return np.linalg.eigvals(matrix)
        of_loads = [n for n, key in enumerate(self.by_key) if any(key in one.keys for one in self.filters)]
        return np.append(self.modal.poles, np.linalg.eigvals(matrix[np.ix_(of_loads, of_loads)]))

    @cached_property
    def _elastic(self) -> "Dynamics":
        states = tuple(replace(state, drift=while_elastic(state.drift)) for state in self.states if self.corners)
        return replace(self, states=states, corners=()) if states else self

    @property
    def linear_rate(self) -> float:
        """About the largest eigenvalue of the linear part."""
        if self.mass:
            return self.mass.linear_rate
        rates = [self.modal.rate, *self.eigenvalues[len(self.modal.poles) :]] if self.modal else self.eigenvalues
        return float(f"{np.abs(rates).max():.4g}")  # rounded, so that every machine makes the same plan

    @property
    def is_linear(self) -> bool:
        """Whether the motion between walls is Gaussian, with constant coefficients."""
        if self.oscillator:
            return self.oscillator.is_linear
        return self.has_linear_equations

    @property
    def has_linear_equations(self) -> bool:
        """Whether the drift is linear and the noise constant, also where an oscillator has a slip."""
        return not (self.events or self.solved_states) and all(
            node.is_number for node in (*self._rests, *self.strengths)
        )

    @property
    def is_nonlinear(self) -> bool:
        """Whether the rest of the equations reads a state. With a load that depends on time alone, they are neither."""
        if self.oscillator:
            return self.oscillator.is_nonlinear
        return bool(self.events or self.dampers or (self.modal and self.modal.links)) or any(
            node.variables - {"t"} for node in (*self._rests, *self.strengths)
        )

    @cached_property
    def local_rate(self) -> Node:
        """How fast the nonlinear terms turn the motion at a given state."""
        if self.mass:
            return self.mass.local_rate
        if self.corners or self.modal:
            return ZERO if self.modal else self._elastic.local_rate
        return fastest_rate(self.drifts, self.covariance)

    @cached_property
    def has_varying_rates(self) -> bool:
        return not self.local_rate.variables <= {key for key, drift in self.drifts.items() if drift == ZERO}

    @property
    def pole_places(self) -> str:
        return " or ".join(f"{self.name_of(pole.state)} = {pole.place:g}" for pole in self.poles)

    @property
    def advice_on_blowing_up(self) -> str:
        if not self.poles:
            return "check the signs in the drift, and the arguments of sqrt, log and powers"
        return (
            f"the drift has a pole at {self.pole_places}, which the motion reaches or comes too near: "
            "smooth it, or stop short of it with a wall or a level"
        )

    # Changed copies. Only `with_oscillator` keeps that structure, which any other change may break.

    def with_oscillator(self, given: Oscillator | None = None, **changes: Any) -> Self:
        """A copy whose equations are those of the given oscillator, or of its own, after some changes."""
        oscillator = given or self.oscillator
        assert oscillator is not None
        oscillator = replace(oscillator, **changes)
        return replace(self, oscillator=oscillator, **oscillator.equations())

    def with_state(self, state: State) -> Self:
        return replace(self, oscillator=None, states=tuple((self.by_key | {state.key: state}).values()))

    def with_constants(self, values: Iterable[float]) -> tuple[Self, list[Node]]:
        """A copy with more states that have no drift, and the variables of those."""
        added = [State(key_of(n), ZERO, Law(value)) for n, value in enumerate(values, len(self.states))]
        return replace(self, oscillator=None, states=(*self.states, *added)), [state.node for state in added]

    def with_nodes(self, change: Callable[[Node], Node]) -> Self:
        """A copy with every expression changed."""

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
            oscillator=None,
            definitions=tuple((name, change(node)) for name, node in self.definitions),
            events=tuple(event.with_nodes(change) for event in self.events),
            corners=tuple(corner.with_nodes(change) for corner in self.corners),
            dampers=tuple(damper.with_nodes(change) for damper in self.dampers),
            modal=self.modal and self.modal.with_nodes(change),
            names=tuple((name, change(node)) for name, node in self.names),
            loads=tuple((name, change(node)) for name, node in self.loads),
            stored=change(self.stored),
            power=self.power and change(self.power),
            signals=tuple(map(change, self.signals)),
            finish=finish and finish._replace(final=change(finish.final), integrand=change(finish.integrand)),
        )

    def with_wall(self, key: str, side: int, wall: Wall) -> Self:
        low, high = self.by_key[key].walls
        return self.with_state(replace(self.by_key[key], walls=(low, wall) if side else (wall, high)))
