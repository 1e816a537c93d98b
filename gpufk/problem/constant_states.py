"""Numbers that differ from path to path, as states that never move. A kernel then needs nothing but their starts."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.base.per_point import PerPoint, at_points, values_of

from .dynamics import Dynamics
from .expressions import Node, rewritten
from .starts import Law
from .states import State


def varying_numbers(dynamics: Dynamics) -> list[PerPoint]:
    """The numbers in the equations that differ between points, in an order that their values do not change."""
    numbers = list[Any]()

    def note(node: Node) -> Node:
        numbers.extend(part.value for part in node.parts(of_laws=True) if isinstance(part.value, PerPoint))
        return node

    dynamics.with_nodes(note)
    return numbers


def distinct_among(numbers: list[PerPoint]) -> list[int]:
    """The places of the numbers that equal no earlier one, nor its negative."""
    first: dict[int, int] = {}
    for place, number in enumerate(numbers):
        if number.digest not in first and (-number).digest not in first:
            first[number.digest] = place
    return list(first.values())


def with_constant_states(dynamics: Dynamics) -> Dynamics:
    """Equal dynamics in which only the starts and the records differ between points."""
    numbers = varying_numbers(dynamics)
    distinct = [numbers[place] for place in distinct_among(numbers)]
    widened, columns = dynamics.with_constants(distinct)  # type: ignore[arg-type]
    meanings = {(-number).digest: (-number, -column) for number, column in zip(distinct, columns, strict=True)}
    meanings |= {number.digest: (number, column) for number, column in zip(distinct, columns, strict=True)}

    def rule(part: Node) -> Node | None:
        if not isinstance(part.value, PerPoint):
            return None
        number, column = meanings[part.value.digest]
        assert np.array_equal(number.values, part.value.values, equal_nan=True)
        return column

    freed = widened.with_nodes(lambda node: rewritten(node, rule))
    return replace(freed, states=tuple(map(_with_widest_walls, freed.states)), filters=at_points(freed.filters, 0))


def _with_widest_walls(state: State) -> State:
    """A wall's `nodes` say where it is on each path, and its `place` is then the furthest out that it stands."""
    low, high = (
        at_points(wall, 0)._replace(place=float(furthest(values_of(wall.place))))
        for wall, furthest in zip(state.walls, (np.min, np.max), strict=True)
    )
    return replace(state, walls=(low, high))


def without_starts(dynamics: Dynamics) -> Dynamics:
    """Dynamics that are the same for any points, so that the step which is built for some serves the next."""

    def bare(state: State) -> State:
        low, high = (
            wall._replace(place=side, restitution=1.0) if wall.nodes else wall
            for wall, side in zip(state.walls, (-1e300, 1e300), strict=True)
        )
        return replace(state, start=Law(0.0), walls=(low, high))

    inputs = tuple(sampled._replace(source=None) for sampled in dynamics.inputs)
    return replace(dynamics, states=tuple(map(bare, dynamics.states)), inputs=inputs)
