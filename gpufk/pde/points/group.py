"""A group of points on meshes that were fitted to one of them. Each point's error is judged as it would be alone."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpufk import backends
from gpufk.analysis.reduction import in_general
from gpufk.base import deadline
from gpufk.base.errors import SolverError
from gpufk.base.per_point import at_points, values_of
from gpufk.pde.accuracy.history import ConvergenceHistory
from gpufk.pde.accuracy.memory import is_worth_fitting
from gpufk.pde.accuracy.mesh_refinement import ROUNDING, MeshRefinement
from gpufk.pde.accuracy.spectral import first_spectral_domain
from gpufk.pde.domain.domain import Domain
from gpufk.pde.elements.base_mesh import widened_base_mesh
from gpufk.pde.elements.mesh import BaseMesh
from gpufk.pde.elements.operator import ElementOperator
from gpufk.pde.elements.projection import cut_elements
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Values, observables
from gpufk.problem.expressions import Node, switches
from gpufk.services import blas
from gpufk.services.context import Context
from gpufk.services.progress import Progress

from .stationary import StationaryBatch, are_odd
from .stretched import StretchedMesh

CAUSES = "grid", "cuts", "time steps", "linear solves"
_LEVELS = 3, 5  # that every point takes, and that any may. One that needs more does better on a mesh of its own
_SETTLED = 0.01  # of the tolerance, for what the last round of a solve changed


class Group(NamedTuple):
    """A problem with many points, and how each stretches the leader's axes, as [point, axis]."""

    problem: Problem
    leader: int
    factors: np.ndarray
    correlation_times: np.ndarray


def breaks_of(problem: Problem) -> list[Node]:
    """The expressions at whose zeros the equations or the observables jump or kink."""
    read = (node for request in problem.requests for node in observables(request))
    found = (
        switch for node in (*in_general(problem.dynamics).coefficients, *read) for switch in switches(node, kinks=True)
    )
    return list(dict.fromkeys(found))


def _has_its_walls(group: Group, domain: Domain, wider: Domain) -> np.ndarray:
    """Whether each point's walls stand where its stretched domain has them, and none where that is truncated."""
    fits, dynamics = np.ones(len(group.factors), bool), in_general(group.problem.dynamics)
    for state, axis, widened, factors in zip(dynamics.states, domain.axes, wider.axes, group.factors.T, strict=False):
        for side, wall in enumerate(state.walls):
            place, end = values_of(wall.place), widened.interval[side] * factors
            if widened.sides[side] == "cut":
                fits &= (2 * side - 1) * (place - end) > 0
            else:
                restitution = values_of(wall.restitution) + 0 * factors
                fits &= (np.abs(place - end) <= 1e-14 * np.abs(end)) & (restitution == restitution[group.leader])
                fits &= axis.sides[side] == widened.sides[side]
    return fits


def _has_its_breaks(group: Group, coarsest: StretchedMesh) -> np.ndarray:
    """Whether each point's jumps and kinks lie on the edges of its mesh, as the leader's do."""
    breaks, count = breaks_of(group.problem), len(group.factors)
    fits = np.full(count, not len(cut_elements(at_points(breaks, group.leader), coarsest.mesh)[0]))
    places = coarsest.places(slice(None))
    for switch in breaks:
        signs = np.sign(coarsest.at(switch, places, slice(None)) + np.zeros((count, 1, 1)))
        fits &= (signs == signs[group.leader]).all(axis=(1, 2))
    return fits


class _Refinement:
    def __init__(self, group: Group) -> None:
        self.group, self.leader = group, at_points(group.problem, group.leader)
        self.backend = backends.get(group.problem.method.backend)
        self.meshes = MeshRefinement(self.leader, first_spectral_domain(self.leader), Context())
        self.is_odd = False

    def _stretched(self, base: BaseMesh, level: int, rows: np.ndarray, backend: backends.Backend) -> StretchedMesh:
        leader = ElementOperator(in_general(self.leader.dynamics), self.meshes.mesh(base, level), backends.on_host())
        dynamics = in_general(at_points(self.group.problem.dynamics, rows))
        return StretchedMesh(leader, dynamics, self.group.factors[rows], backend)

    def members(self) -> np.ndarray:
        """Fit the base mesh, and return the points that it can be stretched to."""
        domain, everyone = self.meshes.base.domain, np.arange(len(self.group.factors))
        if any(axis.chart for axis in domain.axes) or (domain.dimension == 2 and domain.axes[1].has_walls):
            return everyone[:0]
        self.meshes.fit()
        coarsest = self._stretched(self.meshes.base, 0, everyone, backends.on_host())
        rows = np.flatnonzero(
            _has_its_walls(self.group, domain, self.meshes.wider) & _has_its_breaks(self.group, coarsest)
        )
        self.is_odd = len(rows) > 0 and are_odd(self._stretched(self.meshes.base, 0, rows, backends.on_host()))
        return rows

    def values(self, base: BaseMesh, level: int, rows: np.ndarray) -> np.ndarray:
        mesh = self.meshes.mesh(base, level)
        requests = at_points(list(self.group.problem.requests), rows)
        if self.meshes.needs_refined_solves(mesh) or (level == 0 and not is_worth_fitting(self.leader, mesh)):
            return np.full((len(requests), 3, len(rows)), np.nan)
        stretched = self._stretched(base, level, rows, self.backend)
        return StationaryBatch(stretched, self.is_odd, self.group.correlation_times[rows]).values(requests)

    def judged(self, by_level: Sequence[np.ndarray], widened: np.ndarray | None) -> list[ConvergenceHistory] | None:
        """One point's histories, from its [request, value or scale or error] on each mesh. None if a solve failed."""
        histories, zero = [], np.zeros(1)
        for number, request in enumerate(self.leader.requests):
            value, scale, change = np.array([values[number] for values in by_level]).T
            of_solves = change.max() / (scale[-1] + 1e-300)
            if not of_solves <= _SETTLED * self.leader.method.rtol or (widened is not None and np.isnan(widened).any()):
                return None
            values = [Values(value[n : n + 1], scale[n : n + 1]) for n in range(len(value))]
            history = ConvergenceHistory(
                self.leader, self.meshes.base.domain, request, values, zero, zero, ROUNDING + of_solves
            )
            if widened is not None:
                history.note_truncation(0, Values(*widened[number, :2, None]))
            history.judge()
            histories.append(history)
        return histories


def _solved(group: Group, arrays: dict[str, Any]) -> None:
    refinement, progress = _Refinement(group), Progress(wanted=False)
    rows, meshes = refinement.members(), refinement.meshes
    if not len(rows):
        return
    wider = widened_base_mesh(meshes.base, meshes.wider) if meshes.wider != meshes.base.domain else None
    widened = refinement.values(wider, 0, rows) if wider else None
    by_level = []
    for level in range(_LEVELS[1]):
        by_level.append(refinement.values(meshes.base, level, rows))
        if len(by_level) < _LEVELS[0]:
            continue
        mesh, goes_on = meshes.mesh(meshes.base, level), np.zeros(len(rows), bool)
        for n, row in enumerate(rows.tolist()):
            histories = refinement.judged(
                [one[..., n] for one in by_level], None if widened is None else widened[..., n]
            )
            if not histories or any(history.doubts_truncation or history.truncation_ratio for history in histories):
                continue
            if any(history.grid_ratio > 1 for history in histories):
                goes_on[n] = True
                continue
            for history in histories:
                history.info = {"backend": "", "resolution": 0}
            estimates = [history.estimate(progress, with_early=True) for history in histories]
            if not any(estimate.cautions for estimate in estimates):
                arrays["value"][row] = [estimate.value[0] for estimate in estimates]
                arrays["errors"][row] = [[estimate.info["errors"][cause] for cause in CAUSES] for estimate in estimates]
                arrays["mesh"][row] = *mesh.shape, mesh.degree
                arrays["ranges"][row] = np.array(mesh.domain.ranges) * group.factors[row, :, None]
        if not goes_on.any():
            return
        rows, by_level = rows[goes_on], [values[..., goes_on] for values in by_level]
        widened = None if widened is None else widened[..., goes_on]


def solve_group(group: Group) -> dict[str, Any]:
    """Each point's values and their errors by cause, its mesh and its domain. One with no answer has a mesh of 0."""
    count, requests, limit = len(group.factors), len(group.problem.requests), group.problem.method.time_limit
    arrays = {
        "value": np.zeros((count, requests)),
        "errors": np.zeros((count, requests, len(CAUSES))),
        "mesh": np.zeros((count, 3), int),
        "ranges": np.zeros((count, 2, 2)),
    }
    with suppress(ValueError, SolverError), deadline.limit(limit and limit * count), blas.on_one_thread():
        _solved(group, arrays)
    return arrays
