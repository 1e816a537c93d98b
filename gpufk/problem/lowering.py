"""From a model's equations, loads, start and constraints to the one form."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gpufk.base import checks
from gpufk.base.per_point import as_number, isfinite

from .constraints import Angle, Clamp, Constraint, Impact
from .distributions import MOST_OUTSIDE
from .dynamics import Dynamics
from .expressions import ONE, ZERO, Node, along, linear_terms, parameter, substituted, switches, total, variable
from .loads import Sampled, Samples, Terms
from .starts import Law, Start, law_of
from .states import Column, Event, Filter, SampledInput, State, Wall, key_of

_IS_WHITE = (
    "is white noise, which has no value at an instant: take a load with a band, such as OrnsteinUhlenbeck or a PSDTable"
)


def state_names(names: Iterable[str]) -> dict[str, Node]:
    return {name: variable(key_of(index)) for index, name in enumerate(names)}


def load_names(names: Iterable[str]) -> dict[str, Node]:
    return {name: variable(f"load[{index}]") for index, name in enumerate(names)}


def lower(
    rates: Mapping[str, Node],
    names: Mapping[str, Node],
    loads: Mapping[str, Terms],
    start: Mapping[str, Start],
    constraints: Sequence[Constraint] = (),
    calculus: str | None = None,
    events: Sequence[Event] = (),
    of_loads: Mapping[str, Node] = {},
) -> Dynamics:
    """The dynamics of `rates`, which read `state_names(rates)` and `load_names(loads)`.

    Observables may use `names`, and `of_loads`, which read the loads too.
    """
    keys = {name: node.name for name, node in state_names(rates).items()}
    symbols = load_names(loads)
    free_keys = map(key_of, itertools.count(len(keys)))
    filters = list[Filter]()
    inputs = list[SampledInput]()
    outputs = dict[str, Node]()
    white, sigmas = dict[str, str](), dict[str, float]()
    for name, terms in loads.items():
        symbol, parts = symbols[name].name, []
        for number, load in enumerate(terms):
            if isinstance(load, Sampled):
                pair = next(free_keys), next(free_keys)
                inputs.append(
                    SampledInput("record" if isinstance(load.source, Samples) else "spectrum", pair, load.source)
                )
                parts.append(variable(pair[0]) * parameter(load.scale, f"scale {number} of {name}"))
            elif load.filters:
                filters.append(Filter(load, tuple(itertools.islice(free_keys, load.filters))))
                parts.append(filters[-1].output)
            else:
                white[symbol], sigmas[symbol] = name, load.sigma
                parts.append(symbols[name])
        outputs[symbol] = total(parts)

    states: dict[str, State] = {}
    columns: dict[str, dict[str, Node]] = {symbol: {} for symbol in white}
    for name, rate in rates.items():
        rate = substituted(rate, outputs)
        strengths, drift = linear_terms(rate, white, constant=False)
        for symbol in sorted(drift.variables & white.keys()):
            raise ValueError(
                f"white noise {white[symbol]!r} does not enter the equation of {name!r} linearly: it may only be "
                "multiplied by an expression that has no white noise. For any other use, take an OrnsteinUhlenbeck load"
            )
        for symbol, strength in strengths.items():
            columns[symbol][keys[name]] = strength * parameter(sigmas[symbol], symbol)
        states[name] = State(keys[name], _plainly(drift), law_of(start.get(name, 0.0)))
    noises = [tuple((key, node) for key, node in column.items() if node != ZERO) for column in columns.values()]
    noises = [column for column in noises if column]

    for constraint in constraints:
        _constrain(states, constraint, {key for column in noises for key, _ in column})
    by_ito = [
        replace(_with_start_inside(name, s), drift=s.drift + _correction(name, s, noises, calculus))
        for name, s in states.items()
    ]
    for load_filter in filters:
        by_ito += load_filter.states
        noises.append(((load_filter.keys[0], parameter(load_filter.load.sigma, f"noise of {load_filter.keys[0]}")),))
    for value, slope in (sampled.keys for sampled in inputs):
        by_ito += [State(value, variable(slope), Law(0.0)), State(slope, ZERO, Law(0.0))]
    by_ito.sort(key=lambda state: (len(state.key), state.key))
    silent = {symbol: ZERO for symbol in white if sigmas[symbol] == 0}
    observed = {name: substituted(substituted(node, outputs), silent) for name, node in of_loads.items()}
    rough = [name for name, node in observed.items() if node.variables & white.keys()]
    return Dynamics(
        tuple(by_ito),
        tuple(noises),
        tuple(filters),
        inputs=tuple(inputs),
        events=tuple(events),
        names=tuple(names.items()),
        loads=tuple((name, node) for name, node in observed.items() if name not in rough),
        refusals=tuple((name, _IS_WHITE) for name in rough),
    )


def _states_in(constraint: Constraint) -> list[str]:
    return [constraint.position, constraint.velocity] if isinstance(constraint, Impact) else [constraint.state]


def _plainly(drift: Node) -> Node:
    """Simplify a drift such as "1*y", so that it is seen to be a velocity."""
    terms, rest = linear_terms(drift, drift.variables - {"t"})
    return variable(*terms) if list(terms.values()) == [ONE] and rest == ZERO else drift


def _constrain(states: dict[str, State], constraint: Constraint, rough: set[str]) -> None:
    kind = type(constraint).__name__
    named = _states_in(constraint)
    for name in named:
        if name not in states:
            raise ValueError(
                f"{kind} names {checks.brief(name)}, which is no state{checks.suggestion(name, states)}: "
                "give it an equation, or name a state that has one"
            )
    state = states[named[0]]
    if isinstance(constraint, Impact) and (
        state.drift != states[named[1]].node or state.key in rough or len(set(named)) < 2
    ):
        raise ValueError(
            f"the velocity of an Impact must be its position's rate, and {named[1]!r} is not that of {named[0]!r}: "
            f'the equation of the position must be its velocity alone, as in {{"x": "v"}}'
        )
    walls = list(state.walls)
    for side, wall in enumerate(_walls_of(constraint)):
        if isfinite(wall.place):
            if walls[side].kind != "none":
                raise ValueError(f"{named[0]!r} has two constraints on its {('low', 'high')[side]} side: keep one")
            walls[side] = wall
    if walls[0].place >= walls[1].place:
        raise ValueError(
            f"the constraints of {named[0]!r} leave no room: {walls[0].place:g} is not below {walls[1].place:g}"
        )
    states[named[0]] = replace(state, walls=(walls[0], walls[1]))


def _walls_of(constraint: Constraint) -> list[Wall]:
    if isinstance(constraint, Angle):
        return [Wall(-math.pi, "wrap"), Wall(math.pi, "wrap")]
    places = constraint.bound if isinstance(constraint.bound, tuple) else (-constraint.bound, constraint.bound)
    if isinstance(constraint, Clamp):
        return [Wall(place, "clamp") for place in places]
    return [Wall(place, "impact", constraint.restitution) for place in places]


def _with_start_inside(name: str, state: State) -> State:
    law, low, high = state.start, state.walls[0].place, state.walls[1].place
    if state.has("wrap"):
        turns = np.floor((law.centre - low) / (high - low))
        return replace(state, start=law._replace(centre=as_number(law.centre - (high - low) * turns)))
    outside = law.below(low) + law.above(high)
    if outside > (MOST_OUTSIDE if law.std else 1e-12):  # those few start on the bound
        got = f"but {outside:.2%} of it lies outside: narrow it" if law.is_random else f"got {law.centre:g}"
        advice = ", or take a Uniform" * bool(law.std)
        raise ValueError(f"the start must lie within the bounds {low:g} and {high:g} for {name!r}, {got}{advice}")
    return state


def _correction(name: str, state: State, noises: list[Column], calculus: str | None) -> Node:
    """What Stratonovich's reading adds to Itô's drift: half the change of the noise along itself."""
    driving = [(column[state.key], column) for column in map(dict, noises) if state.key in column]
    correction = total(along(strength, column) for strength, column in driving) * 0.5
    jumps = any(along(switch, column) != ZERO for strength, column in driving for switch in switches(strength))
    if calculus is None and (correction != ZERO or jumps):
        raise ValueError(
            f"the noise in the equation of {name!r} depends on a state that it drives, so Itô and Stratonovich differ: "
            'give calculus="ito", or calculus="stratonovich" if it stands for a fast physical load'
        )
    if calculus == "stratonovich" and jumps:
        raise ValueError(
            f"the noise in the equation of {name!r} jumps with a state that it drives, which has no meaning by "
            'Stratonovich: smooth it, or give calculus="ito"'
        )
    return correction if calculus == "stratonovich" else ZERO
