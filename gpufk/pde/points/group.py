"""A group of points on meshes that were fitted to one of them. Each point's error is judged as it would be alone."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpufk import backends
from gpufk.analysis.reduction import in_general
from gpufk.backends import machine
from gpufk.base import deadline
from gpufk.base.errors import SolverError
from gpufk.base.per_point import at_points
from gpufk.pde.accuracy.history import ConvergenceHistory
from gpufk.pde.accuracy.memory import bytes_needed, is_worth_fitting
from gpufk.pde.accuracy.mesh_refinement import MeshRefinement
from gpufk.pde.accuracy.spectral import first_spectral_domain
from gpufk.pde.elements.base_mesh import widened_base_mesh
from gpufk.pde.elements.mesh import BaseMesh
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.reduction import Krylov
from gpufk.pde.evaluation.requests import Moment, Power, Values
from gpufk.pde.evaluation.stepping import Stepping
from gpufk.services import blas
from gpufk.services.context import Context
from gpufk.services.progress import Progress
from gpufk.services.threads import all_side_by_side

from .likeness import LEAST_POINTS
from .members import members_of
from .solver import KEPT, SharedPattern
from .space import PointsSpace
from .stretched import StretchedOperator
from .table import CAUSES, WORK, Table, blank_table, parts_of

_LEVELS = 3, 5  # that every point takes, and that any may. One that needs more does better on a mesh of its own
_POINTS_ON_A_THREAD, _UNKNOWNS_ON_A_THREAD = 8, 80_000
_NUMBERS_ON_A_GPU, _SHARE_OF_MEMORY = 2**30, 0.5
_VECTORS_BEYOND_THE_LEADERS = 3, 24  # a factor and a term, so that one hard point does not slow the others much


class Group(NamedTuple):
    """A problem with many points, of which the first is the leader, and how each stretches its axes: [axis, point]."""

    problem: Problem
    factors: np.ndarray


class _OnAMesh(NamedTuple):
    values: np.ndarray  # [field of Values, number, point]. Not a number where a solve failed
    work: np.ndarray  # [count, point]

    def at(self, rows: np.ndarray) -> "_OnAMesh":
        return _OnAMesh(self.values[..., rows], self.work[:, rows])


class _Refinement:
    def __init__(self, group: Group) -> None:
        self.group, self.leader = group, at_points(group.problem, 0)
        self.backend, self.parts = backends.get(group.problem.method.backend), parts_of(group.problem)
        if not self.backend.on_host:  # where the one point's trial runs are quicker
            self.leader = replace(self.leader, method=replace(self.leader.method, backend=backends.on_host().name))
        self.meshes = MeshRefinement(self.leader, first_spectral_domain(self.leader), Context())
        self.is_odd = False

    def _stretched(self, leader: ElementSpace, rows: np.ndarray, backend: backends.Backend) -> StretchedOperator:
        dynamics = in_general(at_points(self.group.problem.dynamics, rows))
        return StretchedOperator(leader.operator, dynamics, self.group.factors[:, rows], backend)

    def members(self) -> np.ndarray:
        """Fit the base mesh and find the leader's routes, and return the points that the mesh can be stretched to."""
        host, everyone = backends.on_host(), np.arange(self.group.factors.shape[1])
        rows = members_of(self.group.problem, self._stretched(self.meshes.trial(self.meshes.base, 0), everyone, host))
        if len(rows) < LEAST_POINTS:
            return rows[:0]
        (self.meshes.begin if self.leader.in_time else self.meshes.fit)()
        coarsest = self.meshes.trial(self.meshes.base, 0)
        self.is_odd = self._stretched(coarsest, rows, host).is_odd()
        return rows if is_worth_fitting(self.leader, coarsest.grid) else rows[:0]

    def _krylov(self, degree: int) -> Krylov:
        krylov, (factor, term) = self.meshes.krylov(degree), _VECTORS_BEYOND_THE_LEADERS
        needed = max((factor * size + term for _, size in krylov.routes.values()), default=krylov.most)
        return replace(krylov, most=min(krylov.most, needed))

    def _points_at_once(self, shared: SharedPattern, krylov: Krylov, size: int) -> int:
        """Only a GPU that is short of memory changes this number, on which the last bits depend."""
        if not shared.plan:
            return int(np.clip(_UNKNOWNS_ON_A_THREAD // size, 1, _POINTS_ON_A_THREAD))
        requests = self.leader.requests
        numbers = shared.plan.numbers_a_matrix
        if self.leader.in_time or any(isinstance(request, Power) for request in requests):
            grid_functions = 2 + sum(isinstance(one, Moment) and (one.centred or bool(one.second)) for one in requests)
            numbers += 2 * (KEPT * shared.plan.dissection.factor_size + grid_functions * krylov.most * size)
        room = min(_NUMBERS_ON_A_GPU, _SHARE_OF_MEMORY * self.backend.free_memory() / 8)
        return 2 ** int(np.log2(max(room / numbers, 1)))

    def on_mesh(self, base: BaseMesh, level: int, rows: np.ndarray) -> _OnAMesh:
        leader, problem = self.meshes.trial(base, level), at_points(self.group.problem, rows)
        found = _OnAMesh(np.full((4, self.parts[-1].stop, len(rows)), np.nan), np.zeros((len(WORK), len(rows)), int))
        if self.meshes.needs_refined_solves(leader.grid):
            return found
        operator, krylov = self._stretched(leader, rows, self.backend), self._krylov(leader.grid.degree)
        shared = SharedPattern(operator, self.is_odd)

        def solve(some: slice) -> None:
            own = at_points(problem, some)
            pairs = zip(own.requests, self.leader.requests, strict=True)
            routes = {request: krylov.routes[leaders] for request, leaders in pairs if leaders in krylov.routes}
            space = PointsSpace(own.dynamics, operator.at_points(some), shared, leader)
            stepping = Stepping(0.0, krylov=replace(krylov, routes=routes))  # which takes no steps
            with suppress(SolverError):
                solved = own.evaluate(space, own.requests, stepping, 0.0, Context())
                found.values[..., some] = np.hstack([values.stacked for values in solved])
                found.work[:, some] = [[getattr(space.solver, name)] for name in WORK]

        step = self._points_at_once(shared, krylov, leader.grid.size)
        works = [partial(solve, slice(first, first + step)) for first in range(0, len(rows), step)]
        fitting = int(machine.free_memory() / (step * bytes_needed(self.leader, leader.grid)))
        at_once = 1 if shared.plan else len(works) if fitting >= machine.threads() else max(fitting, 1)
        for first in range(0, len(works), at_once):
            all_side_by_side(works[first : first + at_once])
        return found

    def judged(
        self, row: int, by_level: list[np.ndarray], widened: list[np.ndarray], rounding: float
    ) -> list[ConvergenceHistory]:
        """One point's histories, from its [field, number] at each level. There are none if a solve failed."""
        if np.isnan([*by_level, *widened]).any():
            return []
        histories = []
        for own, request, part in zip(self.group.problem.requests, self.leader.requests, self.parts, strict=True):
            if isinstance(own, Moment) and isinstance(request, Moment):
                request = replace(request, peak=at_points(own.peak, row))
            values, zero = [Values(*fields[:, part]) for fields in by_level], np.zeros(part.stop - part.start)
            history = ConvergenceHistory(self.leader, self.meshes.base.domain, request, values, zero, zero, rounding)
            history.info = {"backend": "", "resolution": 0}
            for level, fields in enumerate(widened):
                history.note_truncation(level, Values(*fields[:, part]))
            history.judge()
            histories.append(history)
        return histories

    def enter(self, table: Table, row: int, histories: list[ConvergenceHistory]) -> bool:
        """Put a point's values into the table, unless it has a warning to give."""
        estimates = [history.estimate(Progress(wanted=False), with_early=False) for history in histories]
        for number, (history, estimate, part) in enumerate(zip(histories, estimates, self.parts, strict=True)):
            late = slice(part.start + history.early, part.stop)
            table["value"][row, late], table["error"][row, late] = estimate.value, estimate.error
            table["causes"][row, number] = [estimate.info["errors"][cause] for cause in CAUSES]
            table["early"][row, number] = history.early
        return not any(estimate.cautions for estimate in estimates)


def _fill(table: Table, group: Group) -> None:
    refinement = _Refinement(group)
    rows, meshes = refinement.members(), refinement.meshes
    if not len(rows):
        return
    wider = widened_base_mesh(meshes.base, meshes.wider)
    widened = [refinement.on_mesh(wider, 0, rows)] if meshes.wider != meshes.base.domain else []
    by_level = [refinement.on_mesh(meshes.base, level, rows) for level in range(_LEVELS[0])]
    while True:
        mesh, (goes_on, is_doubted) = meshes.mesh(meshes.base, len(by_level) - 1), np.zeros((2, len(rows)), bool)
        for n, row in enumerate(rows.tolist()):
            own = ([found.values[..., n] for found in levels] for levels in (by_level, widened))
            histories = refinement.judged(row, next(own), next(own), meshes.rounding(mesh))
            if not histories or any(history.truncation_ratio for history in histories):
                continue
            is_doubted[n] = any(history.doubts_truncation for history in histories)
            goes_on[n] = is_doubted[n] or any(history.grid_ratio > 1 for history in histories)
            if not goes_on[n] and refinement.enter(table, row, histories):
                table["mesh"][row], table["work"][row] = (*mesh.shape, mesh.degree), by_level[-1].work[:, n]
                table["ranges"][row] = np.array(mesh.domain.ranges) * group.factors[:, row, None]
        rows = rows[goes_on]
        by_level, widened = ([found.at(goes_on) for found in levels] for levels in (by_level, widened))
        if is_doubted.any():
            widened.append(refinement.on_mesh(wider, len(widened), rows))
        elif len(rows) and len(by_level) < _LEVELS[1]:
            by_level.append(refinement.on_mesh(meshes.base, len(by_level), rows))
        else:
            return


def solve_group(group: Group) -> Table:
    count, limit = group.factors.shape[1], group.problem.method.time_limit
    table = blank_table(group.problem, count)
    with suppress(ValueError, SolverError), deadline.limit(limit and limit * count), blas.on_one_thread():
        _fill(table, group)
    return table
