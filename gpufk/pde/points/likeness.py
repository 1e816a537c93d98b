"""Which points can share a mesh, and how each stretches it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.reduction import in_general
from gpufk.analysis.representatives import Representatives
from gpufk.base.per_point import groups_of, values_of
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Flux, Power, observables
from gpufk.problem.expressions import Node, affine, evaluate, rewritten, switches, with_variables
from gpufk.problem.states import State

LEAST_POINTS = 3  # of a group
_CANDIDATES = 200  # for a leader
_WITHIN_REACH = 3  # times the pilot's, beyond which no domain goes
_PROBE = 0.4  # of the reach, which is about two deviations


def breaks_of(problem: Problem) -> list[Node]:
    """The expressions at whose zeros the equations or the observables jump or kink."""
    read = (node for request in problem.requests for node in observables(request))
    nodes = *in_general(problem.dynamics).coefficients, *read
    gaps = [request.gap for request in problem.requests if isinstance(request, Flux)]
    return list(dict.fromkeys([*gaps, *(switch for node in nodes for switch in switches(node, kinks=True))]))


def end_of(problem: Problem, state: State, side: int) -> Any:
    """The wall at one side of a state, or the level that comes before it."""
    wall, region = values_of(state.walls[side].place), problem.setting.region
    return (np.minimum if side else np.maximum)(wall, values_of(region[1 + side])) if region.key == state.key else wall


class Likeness(NamedTuple):
    """Arrays with a first axis for the points."""

    sizes: np.ndarray  # by which each axis stretches
    places: np.ndarray  # logarithms, which are equal for points whose problems are the same after stretching
    labels: np.ndarray  # which the points of a group have in common

    def groups(self, rows: np.ndarray, radius: float, most: int) -> Iterator[np.ndarray]:
        """Groups of points, each within a radius of its first, which is its leader. The fullest groups come first."""
        for waiting in (rows[members] for members in groups_of(self.labels[rows])):
            while len(waiting) >= LEAST_POINTS:
                places = self.places[waiting]
                candidates = places[:: -(-len(waiting) // _CANDIDATES)]
                gaps = np.array([np.abs(places - candidate).max(axis=1) for candidate in candidates])
                gaps = gaps[np.exp(-((gaps / radius) ** 8)).sum(axis=1).argmax()]
                near = np.argsort(gaps, kind="stable")[: min(np.count_nonzero(gaps <= radius), most)]
                if len(near) < LEAST_POINTS:
                    break
                yield waiting[near]
                waiting = np.delete(waiting, near)


def _anchors(problem: Problem, state: State, reach: np.ndarray) -> np.ndarray:
    """The places [point, place] of a state's start, jumps and ends, which must stay on their edges. Far ones are 0."""
    unsigned = (
        rewritten(node, lambda part: part.operands[0] if part.operation == "abs" else None)
        for node in breaks_of(problem)
    )
    lines = filter(None, map(affine, unsigned))
    jumps = [offset / slope for key, slope, offset in lines if key == state.key]
    places = *state.start * (not problem.setting.settled), *jumps, end_of(problem, state, 0), end_of(problem, state, 1)
    by_point = np.column_stack([values_of(place) + 0 * reach for place in places])
    return np.where(np.abs(by_point) < _WITHIN_REACH * reach[:, None], by_point, 0)


def _rates(problem: Problem, reaches: np.ndarray) -> np.ndarray:
    """How fast each drift and each noise moves its state by its reach, at a place on each axis."""
    dynamics, rates = in_general(problem.dynamics), []
    for probe in _PROBE * np.eye(2)[: len(dynamics.states)]:
        at = {state.key: probe[axis] * reaches[:, axis] for axis, state in enumerate(dynamics.states)}
        for state, reach in zip(dynamics.states, reaches.T, strict=False):
            for node, order in ((state.drift, 1), (dynamics.covariance(state.node, state.node), 2)):
                node, numbers = with_variables(node)
                value = evaluate(node, at | {name: number.values for name, number in numbers.items()})
                rates.append(np.abs(np.nan_to_num(value)) / (_PROBE * reach) ** order)
    return np.column_stack(rates)


def likeness_of(problem: Problem, known: Representatives[Problem]) -> Likeness:
    everyone, is_settled = np.arange(len(known.served)), problem.setting.settled
    widths = [np.ptp((pilot.settled_reach if is_settled else pilot.reach)[:2], axis=1) / 2 for pilot in known.pilots]
    reaches = np.ones((len(everyone), 2))
    reaches[:, : len(widths[0])] = known.interpolated(np.where(widths, widths, 1), everyone)
    sizes, rates, labels = reaches.copy(), _rates(problem, reaches), []
    for axis, state in enumerate(in_general(problem.dynamics).states):
        anchors = _anchors(problem, state, reaches[:, axis])
        sizes[:, axis] = np.where(anchors.any(axis=1), np.abs(anchors).max(axis=1), sizes[:, axis])
        labels += [
            *np.round(anchors.T / sizes[:, axis], 12),
            *(values_of(w.restitution) + 0.0 * everyone for w in state.walls),
        ]
    speed = rates.max(axis=1, keepdims=True)
    scales = [(pilot.correlation_time, 1 if is_settled else np.clip(pilot.weakness, 1, 1e6)) for pilot in known.pilots]
    # The leader's lift serves a wide range of correlation times, and its Krylov spaces a narrow one of speeds.
    has_a_clock = np.isfinite(problem.setting.horizon) or any(
        isinstance(request, Power) and any(request.frequencies) for request in problem.requests
    )
    shapes = rates / speed + 0.02, (sizes / reaches) ** 4, speed**has_a_clock
    places = np.log(np.column_stack([*shapes, known.interpolated(scales, everyone) ** (1 / 3, 1)]))
    return Likeness(sizes, places, np.column_stack(labels))
