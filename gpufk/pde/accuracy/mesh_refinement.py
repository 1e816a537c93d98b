"""Ever finer meshes on one domain.

The coarsest fits the base mesh and settles the time steps. The others raise the degree and add a layer at each corner,
so that the error falls by a like factor from each to the next.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpufk import backends
from gpufk.accuracy.refinement import refine
from gpufk.backends import Backend
from gpufk.base import budget
from gpufk.pde.domain.domain import Domain
from gpufk.pde.elements.base_mesh import widened_base_mesh
from gpufk.pde.elements.mesh import BaseMesh, Mesh
from gpufk.pde.evaluation.cycle import CycleSpace
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.perturbed import PerturbedSpace
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.reduction import Krylov
from gpufk.pde.evaluation.requests import Histogram, Request, Values, is_timed, takes_time_steps, with_times_of
from gpufk.pde.evaluation.stepping import Stepping
from gpufk.pde.evaluation.tolerance import LEAST_PROBABILITY, may_be_rare, rarity
from gpufk.pde.linear.factored import solver_name
from gpufk.services.context import Context
from gpufk.services.threads import side_by_side

from .final_estimate import describe_domain
from .fitting import base_mesh_for, crowded, fitted
from .history import ConvergenceHistory
from .levels import levels_for
from .memory import VECTORS_PER_DEGREE, backend_for, is_within_reach, is_worth_fitting
from .steps import error_ratio, settle_harmonics, settle_steps_of_a_mesh

_TIGHTEST_SOLVE = 1e-12
_LEAST_TO_STEP_ASIDE = 20_000  # unknowns: the steps of a smaller mesh are mostly Python, which threads only slow
_ONE_LEVEL = 20  # about by how much it lowers the error
_BLIND = 1000  # times the error that a Krylov space leaves in a value, for that in its slope
_SHARE_OF_KRYLOV = 0.2  # of the tolerance
_ROUNDING, _LOST_IN_A_LAYER = 1e-12, 1e-12
_WORK = ("solves", "iterations", "factorings")

_Found = tuple[list[Values], dict[str, Any]]


class _Round(NamedTuple):
    """The meshes that are solved side by side, for some requests."""

    histories: list[ConvergenceHistory]
    levels: list[int]
    widened_level: int | None  # at which the mesh is solved again with elements beyond the truncation boundaries


def _thinness(mesh: Mesh) -> float:
    """The widest element of the noisy state over the thinnest, with which the loss by rounding grows."""
    widths = mesh.axes[mesh.domain.dimension > 1].widths
    return float(widths.max() / widths.min())


class MeshRefinement:
    def __init__(self, problem: Problem, domain: Domain, context: Context) -> None:
        self.problem, self.context, self._rtol = problem, context, problem.method.rtol
        self.wider = domain.widened()
        is_rough = any(isinstance(r, Histogram) for r in problem.requests)
        self._stepping = Stepping(min(10 * self._rtol, 3e-3), rough=is_rough)
        self._routes, self._perturbed_routes = dict[Any, Any](), dict[Any, Any]()
        self._sharpness = 1.0  # by which the tolerance of Krylov spaces is divided
        self.base = base_mesh_for(problem, domain)
        is_stepped = problem.in_time and any(is_timed(problem.dynamics, request) for request in problem.requests)
        self._levels = levels_for(problem, domain, is_stepped)
        self._level_to_fit = int(is_stepped and domain.dimension < 3)
        self._rarity = LEAST_PROBABILITY if any(map(may_be_rare, problem.requests)) else 1.0

    def mesh(self, base: BaseMesh, level: int) -> Mesh:
        return base.mesh(self._levels[level])

    def needs_refined_solves(self, mesh: Mesh) -> bool:
        perturbed = self.problem.perturbed
        # Under a load that varies, the perturbed problem has factors of its own.
        lever = perturbed.lever if perturbed and self.problem.dynamics.depends_on_time else 1
        return bool(lever * _LOST_IN_A_LAYER * _thinness(mesh) > self._rtol)

    def rounding(self, mesh: Mesh) -> float:
        """The share of a value's scale that rounding leaves in doubt. It shows where the value is 0 by cancellation."""
        return _ROUNDING + math.ulp(1) * min(_thinness(mesh), self._rtol / _LOST_IN_A_LAYER)

    def _space(self, mesh: Mesh, backend: Backend) -> ElementSpace:
        tolerance = self.problem.solver_tolerance(self._stepping)
        # The tolerance falls with the degree, so that what it leaves shows in the change from mesh to mesh.
        if mesh.domain.dimension == 3:
            tolerance = max(tolerance * math.sqrt(self._rarity) / 2 ** (mesh.degree - 3), _TIGHTEST_SOLVE)
        if self.problem.dynamics.period:
            tolerance = max(tolerance * math.sqrt(self._rarity), _TIGHTEST_SOLVE)
        kind = CycleSpace if self.problem.dynamics.period else ElementSpace
        return kind(self.problem.dynamics, mesh, backend, tolerance, self.needs_refined_solves(mesh))

    def trial(self, base: BaseMesh, level: int) -> ElementSpace:
        """A space on the host, where meshes are fitted."""
        backend = backend_for(self.problem, mesh := self.mesh(base, level))
        return self._space(mesh, backend if backend.on_host else backends.on_host())

    def krylov(self, degree: int) -> Krylov:
        """A coarse mesh has ripples that a Krylov space would chase in vain, so its tolerance is looser."""
        share = _SHARE_OF_KRYLOV if degree > self._levels[0].degree else 1
        rtol = max(share * self._rtol, 10.0 ** -(degree + 1))
        is_cheap = degree <= self._levels[2].degree
        return Krylov(rtol / self._sharpness, VECTORS_PER_DEGREE * degree, is_strict=is_cheap, routes=self._routes)

    def _evaluate(
        self, space: ElementSpace, requests: Sequence[Request], context: Context, stepping: Stepping
    ) -> list[Values]:
        krylov = self.krylov(space.grid.degree)
        solved = self.problem.evaluate(space, requests, replace(stepping, krylov=krylov), 0.0, context)
        if (perturbed := self.problem.perturbed) is None:
            return solved
        changed_requests = [with_times_of(perturbed.requests[with_times_of(r, None)], r) for r in requests]
        nearby = PerturbedSpace(space, self.problem, perturbed.problem, self.needs_refined_solves(space.grid))
        of_perturbed = replace(stepping, krylov=replace(krylov, routes=self._perturbed_routes))
        changed = perturbed.problem.evaluate(nearby, changed_requests, of_perturbed, 0.0, context.within("twin"))
        solved = [first.beside(second, perturbed.lever) for first, second in zip(solved, changed, strict=True)]
        of_values, of_sensitivities = (
            error_ratio(self.problem, [np.repeat(v.stacked[2, n::2], 2) for v in solved], solved) for n in (0, 1)
        )
        if self._sharpness == 1 and of_sensitivities > max(_BLIND * of_values, 10):
            # A space that stops at the values' tolerance may be blind to the change, as where that breaks a symmetry.
            self._sharpness = perturbed.lever
            return self._evaluate(space, requests, context, stepping)
        return solved

    def on_mesh(self, base: BaseMesh, level: int, requests: Sequence[Request]) -> _Found:
        mesh = self.mesh(base, level)
        self.context.progress.show(f"elements of degree {mesh.degree}")
        context = self.context.within("spectral", base, level, requests, self._stepping)
        if (saved := context.checkpoint.load()) is not None:
            solved = [Values(*saved[f"values{n}"]) for n in range(len(requests))]
            work = {key: saved[key].item() for key in (*_WORK, "backend")}
        else:
            backend = backend_for(self.problem, mesh)
            solved = self._evaluate(space := self._space(mesh, backend), requests, context, self._stepping)
            solver = space.balance if isinstance(space, CycleSpace) else space.solver
            work = {key: getattr(solver, key) for key in _WORK} | {"backend": backend.name}
            context.checkpoint.save({f"values{n}": values.stacked for n, values in enumerate(solved)} | work)
        return solved, self.description(mesh) | work

    def description(self, mesh: Mesh) -> dict[str, Any]:
        shape = mesh.shape[: len(self.base.base_axes)]
        sizes = {"resolution": max(shape) // 2, "grid": list(shape), "degree": mesh.degree}
        return sizes | describe_domain(self.problem, mesh.domain) | {"solver": solver_name(self.problem.dynamics)}

    def fit(self) -> ElementSpace:
        """Improve the base mesh, and return its coarsest mesh."""
        problem = self.problem
        space = self.trial(self.base, self._level_to_fit)
        for _ in range(budget.current().mesh_adaptations):
            better, goes_on = fitted(problem, self.base, space)
            if better == self.base or not is_worth_fitting(problem, self.mesh(better, self._level_to_fit)):
                break
            self.base = better
            space = self.trial(better, self._level_to_fit)
            if not goes_on:
                break
        fitted_mesh = self.base
        self.base = crowded(problem, fitted_mesh, lambda base: self._try(self.trial(base, 0), self._stepping))
        return self.trial(self.base, 0) if self._level_to_fit or self.base is not fitted_mesh else space

    def _try(self, space: ElementSpace, stepping: Stepping) -> list[Values]:
        """Evaluate all requests with no checkpoint."""
        return self._evaluate(space, self.problem.requests, Context(progress=self.context.progress), stepping)

    def begin(self) -> list[ConvergenceHistory]:
        self.context.progress.show("a trial mesh")
        problem = self.problem
        space = self.fit()
        run = partial(self._try, space)
        settle = settle_steps_of_a_mesh
        if isinstance(space, CycleSpace):
            settle, self._stepping.harmonics = settle_harmonics, space.rough_count
        settled = list(zip(problem.requests, *settle(problem, self._stepping, run), strict=True))
        self._rarity = min(rarity(request, values, self.base.domain.time_scale) for request, values, *_ in settled)
        of_solves = _ROUNDING + 0.05 * self._rtol * (
            space.operator.varies or space.solver.is_iterative or isinstance(space, CycleSpace)
        )
        return [
            ConvergenceHistory(
                problem, self.base.domain, request, [values], better.value - values.value, error, of_solves
            )
            for request, values, better, error in settled
        ]

    def run(self) -> list[ConvergenceHistory]:
        histories = self.begin()
        is_cut_short = refine(self._solve_level, _Round(histories, [1, 2], widened_level=0), self._mark).is_cut_short
        for history in histories:
            history.is_cut_short = is_cut_short and history.grid_ratio > 1
        return histories

    def _mark(self, histories: list[ConvergenceHistory]) -> _Round | None:
        """The next round, for the requests whose mesh is too coarse or whose truncation boundaries are in doubt."""
        if not (pending := [history for history in histories if history.grid_ratio > 1 or history.doubts_truncation]):
            return None
        done = len(pending[0].values)
        grid_ratio = max(history.grid_ratio for history in pending)
        count = (grid_ratio > 1) + (grid_ratio > _ONE_LEVEL and self.base.domain.dimension < 3)
        levels = list(range(done, min(done + count, len(self._levels))))
        doubted = [max(history.truncation) + 1 for history in pending if history.doubts_truncation]
        if not (levels or doubted) or self._is_hopeless(done, min(history.grid_ratio for history in pending)):
            return None
        return _Round(pending, levels, max(min(doubted), done - 1 if levels else 0) if doubted else None)

    def _is_hopeless(self, done: int, grid_ratio: float) -> bool:
        """Whether all the costly levels that are left could not make up for it."""
        levels = range(done, len(self._levels))
        left = sum(is_within_reach(self.problem, self.mesh(self.base, level)) for level in levels)
        return done > 4 and self.base.domain.dimension > 1 and grid_ratio > _ONE_LEVEL**left

    def _solve_level(self, work: _Round) -> list[ConvergenceHistory]:
        histories, levels, widened_level = work
        requests = [history.request for history in histories]
        meshes = [(self.base, level) for level in levels]
        if widened_level is not None and self.wider != self.base.domain:
            meshes.insert(0, (widened_base_mesh(self.base, self.wider), widened_level))
        works = [partial(self.on_mesh, *mesh, requests) for mesh in meshes]
        is_python = self._stepping.chosen and self.mesh(*meshes[-1]).size < _LEAST_TO_STEP_ASIDE
        # The planes of a box have the threads to themselves, and a mesh has a GPU to itself.
        in_turn = is_python or self.base.domain.dimension == 3 or self.problem.method.backend == "cuda"
        outcomes = (work() for work in works) if in_turn else side_by_side(works)
        for (base, level), outcome in zip(meshes, outcomes, strict=True):
            if isinstance(outcome, Exception):
                raise outcome
            for history, values in zip(histories, outcome[0], strict=True):
                if base is self.base:
                    history.values.append(values)
                    history.of_solves = max(history.of_solves, self.rounding(self.mesh(base, level)))
                    history.info = self._info(history.request, outcome[1])
                else:
                    history.note_truncation(level, values)
                if len(history.values) >= 3:
                    history.judge()
                    error = np.sum(list(history.errors.values()), axis=0)
                    self.context.progress.so_far(history.latest.value[-1], error[-1])
        return histories

    def _info(self, request: Request, of_mesh: dict[str, Any]) -> dict[str, Any]:
        steps = {"steps": self._stepping.steps_taken or of_mesh["solves"]} if takes_time_steps(request) else {}
        return of_mesh | steps | ({"harmonics": self._stepping.harmonics} if self._stepping.harmonics else {})
