"""From many points to groups of like ones. Those that fail on its meshes form closer groups, and then go alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpufk import backends
from gpufk.analysis import wells
from gpufk.analysis.estimate import Answers, BatchJob, Estimate
from gpufk.analysis.pilot import PilotRun, run_pilot
from gpufk.analysis.reduction import asks_for_stationarity, in_general
from gpufk.analysis.representatives import Representatives
from gpufk.analysis.stationarity import require_stationary
from gpufk.base import deadline
from gpufk.base.per_point import PerPoint, at_points, groups_of, require_of_each, values_of
from gpufk.pde.accuracy.final_estimate import describe_ranges
from gpufk.pde.accuracy.schemes import tries_elements
from gpufk.pde.domain.choice import axes_of
from gpufk.pde.job import HIGHEST_BARRIER, Requests
from gpufk.problem import quantities
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import affine, evaluate, with_variables
from gpufk.problem.methods import PDE
from gpufk.services.cluster import common_backend
from gpufk.services.context import Context
from gpufk.services.pieces import in_pieces

from .group import CAUSES, Group, breaks_of, solve_group
from .stationary import ROUNDS, is_stationary_mean

_LEAST_POINTS = 3  # of a group
_RADII = math.log(2.5), math.log(1.3)  # by how much a point's rates may differ from its leader's, in each round
_MOST_POINTS = {"numpy": 128, "cpu": 128, "cuda": 2048}  # of a group, which is saved, or sent to a worker, as one
_CANDIDATES = 200  # for a leader
_MESHES, _LAUNCHES = 4, 2e4  # of a point, and of a few groups


def batch_for(dynamics: Dynamics, asked: Sequence[quantities.Quantity], method: PDE, points: int) -> BatchJob | None:
    """The job of many points, or None unless all quantities are stationary means on meshes of one or two states."""
    kinds = *quantities.MOMENTS, *quantities.OF_WALLS
    is_stationary = (
        isinstance(one, kinds) and np.isinf(one._axes()["time"]).all() and asks_for_stationarity(dynamics, one)
        for one in asked
    )
    if (
        points <= _LEAST_POINTS
        or not all(is_stationary)
        or axes_of(dynamics) > 2
        or dynamics.poles
        or dynamics.boundaries
    ):
        return None
    requests = Requests(dynamics, asked, method)
    problem, *others = requests.problems
    if others or not (tries_elements(problem) and all(map(is_stationary_mean, problem.requests))):
        return None
    return PDEBatch(requests, method, points) if axes_of(problem.dynamics) < 3 else None


def _around_leaders(places: np.ndarray, labels: np.ndarray, radius: float, most: int) -> Iterator[np.ndarray]:
    """Groups of points with one label, each within a radius of its first. The fullest groups come first."""
    for waiting in groups_of(labels):
        while len(waiting) >= _LEAST_POINTS:
            candidates = places[waiting[:: -(-len(waiting) // _CANDIDATES)]]
            gaps = np.array([np.abs(places[waiting] - candidate).max(axis=1) for candidate in candidates])
            gaps = gaps[np.exp(-((gaps / radius) ** 8)).sum(axis=1).argmax()]
            near = np.argsort(gaps, kind="stable")[: min(np.count_nonzero(gaps <= radius), most)]
            if len(near) < _LEAST_POINTS:
                break
            yield waiting[near]
            waiting = np.delete(waiting, near)


class PDEBatch:
    def __init__(self, requests: Requests, method: PDE, points: int) -> None:
        self._requests, self._method, self._points = requests, method, points
        (self._problem,) = requests.problems
        require_of_each(require_stationary, self._problem.dynamics)
        self._general = in_general(self._problem.dynamics)

    def _pilot(self, dynamics: Dynamics) -> PilotRun:
        with deadline.limit(self._method.time_limit):
            return run_pilot(dynamics, math.inf)

    def _each(self, number: float) -> np.ndarray:
        return values_of(number) + np.zeros(self._points)

    def _scales(self, known: Representatives) -> tuple[np.ndarray, np.ndarray]:
        """The reach of each point's motion as [point, axis], and the size by which its axes stretch.

        That is the place of a wall that the motion meets, or else of a jump, since those must stay on their edges.
        """
        widths = [[(high - low) / 2 for low, high in pilot.settled_reach[:2]] for pilot in known.pilots]
        reaches = np.ones((self._points, 2))
        reaches[:, : len(widths[0])] = known.interpolated(widths, np.arange(self._points))
        sizes, lines = reaches.copy(), list(filter(None, map(affine, breaks_of(self._problem))))
        for axis, state in enumerate(self._general.states):
            walls = [wall.place for wall in state.walls]
            jumps = [offset / slope for key, slope, offset in lines if key == state.key]
            for place in (np.abs(self._each(place)) for place in (*jumps, *walls)):
                sizes[:, axis] = np.where((place > 0) & (place < 3 * reaches[:, axis]), place, sizes[:, axis])
        return reaches, sizes

    def _likeness(self, reaches: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Logarithms that are equal for points whose problems are the same after stretching, but for their speed."""
        states, rates = self._general.states, []
        for probe in np.diag([0.4, 0.4])[: len(states)]:  # about two deviations out along each axis
            at = {state.key: probe[axis] * reaches[:, axis] for axis, state in enumerate(states)}
            for state, reach in zip(states, reaches.T, strict=False):
                for node, order in ((state.drift, 1), (self._general.covariance(state.node, state.node), 2)):
                    node, numbers = with_variables(node)
                    value = evaluate(node, at | {name: number.values for name, number in numbers.items()})
                    rates.append(np.abs(np.nan_to_num(value)) / (0.4 * reach) ** order)
        by_rate = np.column_stack(rates)
        return np.log(np.column_stack([by_rate / by_rate.max(axis=1, keepdims=True) + 0.02, (sizes / reaches) ** 4]))

    def run(self, context: Context) -> Iterator[Answers]:
        context.progress.show("pilot runs")
        problem, everyone = self._problem, np.arange(self._points)
        known = Representatives(problem.dynamics, self._pilot, is_stationary=True)
        if not known.rows:
            return
        has_wells = [bool(wells.cautions(dynamics, HIGHEST_BARRIER / 2)) for dynamics in known.dynamics]
        waiting = np.flatnonzero(known.served & ~known.nearest(has_wells, everyone))
        reaches, sizes = self._scales(known)
        likeness = self._likeness(reaches, sizes)
        labels = np.column_stack([self._each(wall.restitution) for wall in self._general.states[0].walls])
        times = known.interpolated([pilot.correlation_time for pilot in known.pilots], everyone)
        workload = backends.Workload(_LAUNCHES, factorings=_MESHES * len(waiting))
        backend = common_backend(
            partial(backends.select, self._method.backend, workload), context.client, context.patience
        )
        problem = replace(problem, method=replace(self._method, scheme="spectral", backend=backend))
        for turn, radius in enumerate(_RADII):
            near = _around_leaders(likeness[waiting], labels[waiting], radius, _MOST_POINTS[backend])
            groups = [waiting[members] for members in near]

            def group(number: int, groups: list[np.ndarray] = groups) -> Group:
                rows = groups[number]
                return Group(at_points(problem, rows), 0, sizes[rows] / sizes[rows[0]], times[rows])

            scope = context.within(turn, backend, [PerPoint(rows).digest for rows in groups])
            solved = in_pieces(solve_group, group, len(groups), scope, f"{len(groups):,} groups of points")
            for rows, arrays in zip(groups, solved, strict=True):
                for members in (members for members in groups_of(arrays["mesh"]) if arrays["mesh"][members[0]].any()):
                    yield Answers(rows[members], self._estimates(arrays, members, backend))
                    waiting = np.setdiff1d(waiting, rows[members])

    def _estimates(self, arrays: dict[str, np.ndarray], members: np.ndarray, backend: str) -> list[Estimate]:
        """The estimates of the points of a group that ended on the same mesh."""
        *shape, degree = arrays["mesh"][members[0]].tolist()
        shape = shape[: len(self._general.states)]
        ranges = [list(map(PerPoint, ends.T)) for ends in arrays["ranges"][members].swapaxes(0, 1)]
        info = {"scheme": "spectral", "resolution": max(shape) // 2, "grid": shape, "degree": degree}
        info |= describe_ranges(self._problem.dynamics, dict(zip(self._general.by_key, ranges, strict=False)))
        info |= {"solver": "direct", "solves": ROUNDS, "iterations": 0, "factorings": 1}
        by_request = []
        for value, errors in zip(arrays["value"][members].T, arrays["errors"][members].swapaxes(0, 1), strict=True):
            causes = dict(zip(CAUSES, map(PerPoint, errors.T), strict=True))
            by_request.append(Estimate(value[:, None], errors.sum(axis=1)[:, None], backend, info | {"errors": causes}))
        return self._requests.answered([by_request])
