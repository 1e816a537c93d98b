"""From many points to groups of like ones. Those that fail on its meshes form closer groups, and then go alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpufk import backends
from gpufk.analysis import wells
from gpufk.analysis.estimate import Answers, BatchJob
from gpufk.analysis.pilot import PilotRun
from gpufk.analysis.representatives import Representatives
from gpufk.analysis.stationarity import require_stationary
from gpufk.base import deadline
from gpufk.base.per_point import PerPoint, PointsDiffer, at_points, groups_of, largest, require_of_each
from gpufk.pde.accuracy.schemes import tries_elements
from gpufk.pde.domain.choice import axes_of, pilot_for
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Moment
from gpufk.pde.job import HIGHEST_BARRIER, Requests
from gpufk.problem import quantities
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import PDE
from gpufk.services.cluster import ClusterIsLost, common_backend
from gpufk.services.context import Context
from gpufk.services.pieces import in_pieces

from .group import Group, solve_group
from .likeness import LEAST_POINTS, likeness_of
from .space import can_be_shared
from .table import Table, blank_table, estimates_of, is_answered, parts_of

_RADII = math.log(2.5), math.log(1.3)  # by how much a point's rates may differ from its leader's, in each round
_MOST_POINTS = {"numpy": 128, "cpu": 128, "cuda": 2048}  # of a group, which is saved, or sent to a worker, as one
_MESHES, _LAUNCHES = 4, 2e4  # of a point, and of a few groups
_COST_OF_A_TRANSIENT = 3  # in factorings
_OWN_TO_EACH = quantities.Density, quantities.Sensitivity, quantities.Decision


def batch_for(dynamics: Dynamics, asked: Sequence[quantities.Quantity], method: PDE, points: int) -> BatchJob | None:
    """The job of many points, or None unless all quantities can share meshes of one or two states."""
    is_apart = (
        axes_of(dynamics) > 2 or dynamics.poles or dynamics.boundaries or dynamics.depends_on_time or dynamics.period
    )
    if points <= LEAST_POINTS or is_apart or any(isinstance(quantity, _OWN_TO_EACH) for quantity in asked):
        return None
    requests = Requests(dynamics, asked, method)
    for problem in requests.problems:
        are_shared = all(can_be_shared(problem.dynamics, request) for request in problem.requests)
        if not (are_shared and tries_elements(problem) and axes_of(problem.dynamics) < 3):
            return None
        if problem.setting.settled:
            require_of_each(require_stationary, problem.dynamics)
    return PDEBatch(requests, method, points) if requests.problems else None


def _pilot(problem: Problem) -> PilotRun:
    with deadline.limit(problem.method.time_limit):
        return pilot_for(problem.dynamics, problem.setting.horizon, problem.setting.region)


def _solve_in_groups(problem: Problem, table: Table, rows: np.ndarray, context: Context) -> None:
    """Fill in those rows of a table that groups can answer."""
    if len(rows) < LEAST_POINTS:
        return
    context.progress.show("pilot runs")
    some, everyone = at_points(problem, rows), np.arange(len(rows))
    try:
        known = Representatives(some, len(rows), _pilot, problem.setting.settled)
    except PointsDiffer as differ:
        for members in groups_of(differ.labels):
            _solve_in_groups(problem, table, rows[members], context)
        return
    if not known.rows:
        return
    has_wells = [
        one.setting.settled and bool(wells.cautions(one.dynamics, HIGHEST_BARRIER / 2)) for one in known.chosen
    ]
    waiting, likeness = np.flatnonzero(known.served & ~known.nearest(has_wells, everyone)), likeness_of(some, known)
    for turn, radius in enumerate(_RADII):
        groups = list(likeness.groups(waiting, radius, _MOST_POINTS[problem.method.backend]))

        def group(number: int, groups: list[np.ndarray] = groups) -> Group:
            sizes = likeness.sizes[groups[number]]
            return Group(at_points(some, groups[number]), (sizes / sizes[0]).T)

        scope = context.within(turn, [PerPoint(rows[members]).digest for members in groups])
        solved = in_pieces(solve_group, group, len(groups), scope, f"{len(groups):,} groups of points")
        for members, own in zip(groups, solved, strict=True):
            for name, array in table.items():
                array[rows[members]] = own[name]
        waiting = waiting[~table["mesh"][rows[waiting]].any(axis=1)]


def _solve(problem: Problem, table: Table, rows: np.ndarray, context: Context) -> None:
    """Early times that lag behind are solved anew, as for one point, on smaller domains of their own."""
    _solve_in_groups(problem, table, rows, context)
    rows = np.flatnonzero(table["mesh"].any(axis=1) & table["early"].any(axis=1))
    if not len(rows):
        return
    counts, requests, columns = table["early"][rows].max(axis=0), list[Moment](), list[int]()
    for request, part, count in zip(problem.requests, parts_of(problem), counts.tolist(), strict=True):
        if count and isinstance(request, Moment):
            peak = largest(request.peak, PerPoint(np.abs(table["value"][:, part]).max(axis=1)))
            requests.append(replace(request, times=request.times[:count], peak=peak))
            columns += range(part.start, part.start + count)
    horizon = max(request.times[-1] for request in requests)
    early = replace(problem, setting=replace(problem.setting, horizon=horizon), requests=requests)
    of_early = blank_table(early, len(table["mesh"]))
    _solve(early, of_early, rows if horizon else rows[:0], context.within("early"))
    rows = np.flatnonzero(is_answered(of_early))
    for name in ("value", "error"):
        table[name][rows[:, None], columns] = of_early[name][rows]
    table["early"][rows] = 0


class PDEBatch:
    def __init__(self, requests: Requests, method: PDE, points: int) -> None:
        self._requests, self._method, self._points = requests, method, points

    def run(self, context: Context) -> Iterator[Answers]:
        problems = self._requests.problems
        cost = sum(_COST_OF_A_TRANSIENT if problem.in_time else 1 for problem in problems)
        workload = backends.Workload(_LAUNCHES * cost, factorings=_MESHES * cost * self._points)
        choose = partial(backends.select, self._method.backend, workload)
        backend = common_backend(choose, context.client, context.patience)
        method = replace(self._method, scheme="spectral", backend=backend)
        problems = [replace(problem, method=method) for problem in problems]
        tables, rows = [blank_table(problem, self._points) for problem in problems], np.arange(self._points)
        try:
            for number, (problem, table) in enumerate(zip(problems, tables, strict=True)):
                _solve(problem, table, rows, context.within(backend, number))
                rows = np.flatnonzero(is_answered(table))
        except ClusterIsLost:  # the points that are done are still worth having
            yield from self._answers(problems, tables)
            raise
        yield from self._answers(problems, tables)

    def _answers(self, problems: list[Problem], tables: list[Table]) -> Iterator[Answers]:
        rows = np.flatnonzero(is_answered(tables[-1]))
        for members in groups_of(np.hstack([table["mesh"][rows] for table in tables])):
            solved = [estimates_of(*pair, rows[members]) for pair in zip(problems, tables, strict=True)]
            yield Answers(rows[members], self._requests.answered(solved))
