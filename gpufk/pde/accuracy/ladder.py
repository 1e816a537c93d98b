"""Ever finer meshes on one domain.

The coarsest fits the outline and settles the time steps. The others raise the degree and add a layer at each corner, so
that the error falls by a like factor from each to the next.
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
from gpufk.pde.elements.layout import widened_layout
from gpufk.pde.elements.mesh import Layout, Mesh
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.reduction import Krylov
from gpufk.pde.evaluation.requests import (
    Histogram,
    Request,
    Values,
    is_timed,
    takes_time_steps,
    with_times_of,
)
from gpufk.pde.evaluation.stepping import Clock
from gpufk.pde.evaluation.tolerance import LEAST_PROBABILITY, may_be_rare, rarity
from gpufk.pde.evaluation.twins import TwinSpace
from gpufk.pde.linear.factored import solver_name
from gpufk.services.context import Context
from gpufk.services.threads import side_by_side

from .fitting import crowded, fitted, layout_for
from .levels import levels_for
from .room import VECTORS_PER_DEGREE, backend_for, is_within_reach, is_worth_fitting
from .steps import excess, settle_steps_of_a_mesh
from .track import Track
from .verdict import describe_cuts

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

    tracks: list[Track]
    levels: list[int]
    cuts_level: int | None  # at which the mesh is solved again with elements beyond the cuts


class Ladder:
    def __init__(self, problem: Problem, domain: Domain, context: Context) -> None:
        self.problem, self.context, self._rtol = problem, context, problem.method.rtol
        self.wider = domain.widened()
        self._clock = Clock(min(10 * self._rtol, 3e-3), rough=any(isinstance(r, Histogram) for r in problem.requests))
        self._routes, self._routes_of_the_twin = dict[Any, Any](), dict[Any, Any]()
        self._sharpness = 1.0  # by which the tolerance of Krylov spaces is divided
        self.layout = layout_for(problem, domain)
        is_stepped = problem.in_time and any(is_timed(problem.dynamics, request) for request in problem.requests)
        self._levels, self._level_to_fit = (
            levels_for(problem, domain, is_stepped),
            int(is_stepped and domain.dimension < 3),
        )
        self._rarity = LEAST_PROBABILITY if any(map(may_be_rare, problem.requests)) else 1.0

    def mesh(self, layout: Layout, level: int) -> Mesh:
        return layout.mesh(self._levels[level])

    def _is_refined(self, mesh: Mesh) -> bool:
        """What rounding loses grows as the thinnest element of the noisy state shrinks."""
        noisy, twin = mesh.axes[mesh.domain.dimension > 1].widths, self.problem.twin
        lever = twin.lever if twin and self.problem.dynamics.depends_on_time else 1  # it has factors of its own then
        return bool(lever * _LOST_IN_A_LAYER * noisy.max() / noisy.min() > self._rtol)

    def _space(self, mesh: Mesh, backend: Backend) -> ElementSpace:
        tolerance = self.problem.solver_tolerance(self._clock)
        if (
            mesh.domain.dimension == 3
        ):  # it falls with the degree, so that what it leaves shows in the change from mesh to mesh
            tolerance = max(tolerance * math.sqrt(self._rarity) / 2 ** (mesh.degree - 3), _TIGHTEST_SOLVE)
        return ElementSpace(self.problem.dynamics, mesh, backend, tolerance, self._is_refined(mesh))

    def _trial(self, layout: Layout, level: int) -> ElementSpace:
        """On the host, where meshes are fitted."""
        backend = backend_for(self.problem, mesh := self.mesh(layout, level))
        return self._space(mesh, backend if backend.on_host else backends.on_host())

    def _evaluate(
        self, space: ElementSpace, requests: Sequence[Request], context: Context, clock: Clock
    ) -> list[Values]:
        """A coarse mesh has ripples that a Krylov space would chase in vain, so its tolerance is looser."""
        degree = space.grid.degree
        share = _SHARE_OF_KRYLOV if degree > self._levels[0].degree else 1
        rtol, is_cheap = max(share * self._rtol, 10.0 ** -(degree + 1)), degree <= self._levels[2].degree
        krylov = Krylov(rtol / self._sharpness, VECTORS_PER_DEGREE * degree, is_strict=is_cheap, routes=self._routes)
        found = self.problem.evaluate(space, requests, replace(clock, krylov=krylov), 0.0, context)
        if (twin := self.problem.twin) is None:
            return found
        own = [with_times_of(twin.requests[with_times_of(request, None)], request) for request in requests]
        nearby = TwinSpace(space, self.problem, twin.problem, self._is_refined(space.grid))
        of_twin = replace(clock, krylov=replace(krylov, routes=self._routes_of_the_twin))
        changed = twin.problem.evaluate(nearby, own, of_twin, 0.0, context.within("twin"))
        found = [first.beside(second, twin.lever) for first, second in zip(found, changed, strict=True)]
        of_values, of_slopes = (
            excess(self.problem, [np.repeat(v.stacked[2, n::2], 2) for v in found], found) for n in (0, 1)
        )
        if self._sharpness == 1 and of_slopes > max(_BLIND * of_values, 10):
            # A space that stops at the values' tolerance may be blind to the change, as where that breaks a symmetry.
            self._sharpness = twin.lever
            return self._evaluate(space, requests, context, clock)
        return found

    def on_mesh(self, layout: Layout, level: int, requests: Sequence[Request]) -> _Found:
        mesh = self.mesh(layout, level)
        self.context.progress.show(f"elements of degree {mesh.degree}")
        context = self.context.within("spectral", layout, level, requests, self._clock)
        if (saved := context.checkpoint.load()) is not None:
            found = [Values(*saved[f"values{n}"]) for n in range(len(requests))]
            work = {key: saved[key].item() for key in (*_WORK, "backend")}
        else:
            backend = backend_for(self.problem, mesh)
            found = self._evaluate(space := self._space(mesh, backend), requests, context, self._clock)
            work = {key: getattr(space.solver, key) for key in _WORK} | {"backend": backend.name}
            context.checkpoint.save({f"values{n}": values.stacked for n, values in enumerate(found)} | work)
        shape = mesh.shape[: len(layout.outlines)]
        sizes = {"resolution": max(shape) // 2, "grid": list(shape), "degree": mesh.degree}
        how = {"solver": solver_name(self.problem.dynamics)}
        return found, sizes | describe_cuts(self.problem, layout.domain) | how | work

    def _fit(self) -> ElementSpace:
        """Improve the layout, and return its coarsest mesh."""
        problem, space = self.problem, self._trial(self.layout, self._level_to_fit)
        for _ in range(budget.current().mesh_adaptations):
            better, goes_on = fitted(problem, self.layout, space)
            if better == self.layout or not is_worth_fitting(problem, self.mesh(better, self._level_to_fit)):
                break
            self.layout, space = better, self._trial(better, self._level_to_fit)
            if not goes_on:
                break
        outlined = self.layout
        self.layout = crowded(problem, outlined, lambda layout: self._try(self._trial(layout, 0), self._clock))
        return self._trial(self.layout, 0) if self._level_to_fit or self.layout is not outlined else space

    def _try(self, space: ElementSpace, clock: Clock) -> list[Values]:
        """With nothing saved."""
        return self._evaluate(space, self.problem.requests, Context(progress=self.context.progress), clock)

    def begin(self) -> list[Track]:
        self.context.progress.show("a trial mesh")
        problem, space = self.problem, self._fit()
        run = partial(self._try, space)
        found = list(zip(problem.requests, *settle_steps_of_a_mesh(problem, self._clock, run), strict=True))
        self._rarity = min(rarity(request, own, self.layout.domain.pace) for request, own, *_ in found)
        of_solves = _ROUNDING + 0.05 * self._rtol * (space.operator.varies or space.solver.is_iterative)
        return [
            Track(problem, self.layout.domain, request, [own], better.value - own.value, error, of_solves)
            for request, own, better, error in found
        ]

    def run(self) -> list[Track]:
        tracks = self.begin()
        is_cut_short = refine(self._climb, _Round(tracks, [1, 2], cuts_level=0), self._mark).is_cut_short
        for track in tracks:
            track.is_cut_short = is_cut_short and track.lack > 1
        return tracks

    def _mark(self, tracks: list[Track]) -> _Round | None:
        """The next round, for the requests whose mesh is too coarse or whose cuts are in doubt."""
        if not (pending := [track for track in tracks if track.lack > 1 or track.doubts_cuts]):
            return None
        done = len(pending[0].values)
        lack = max(track.lack for track in pending)
        count = (lack > 1) + (lack > _ONE_LEVEL and self.layout.domain.dimension < 3)
        levels = list(range(done, min(done + count, len(self._levels))))
        doubted = [max(track.cuts) + 1 for track in pending if track.doubts_cuts]
        if not (levels or doubted) or self._is_hopeless(done, min(track.lack for track in pending)):
            return None
        return _Round(pending, levels, max(min(doubted), done - 1 if levels else 0) if doubted else None)

    def _is_hopeless(self, done: int, lack: float) -> bool:
        """Whether all the costly levels that are left could not make up for it."""
        left = sum(
            is_within_reach(self.problem, self.mesh(self.layout, level)) for level in range(done, len(self._levels))
        )
        return done > 4 and self.layout.domain.dimension > 1 and lack > _ONE_LEVEL**left

    def _climb(self, work: _Round) -> list[Track]:
        tracks, levels, cuts_level = work
        requests, meshes = [track.request for track in tracks], [(self.layout, level) for level in levels]
        if cuts_level is not None and self.wider != self.layout.domain:
            meshes.insert(0, (widened_layout(self.layout, self.wider), cuts_level))
        works = [partial(self.on_mesh, *mesh, requests) for mesh in meshes]
        is_python = self._clock.chosen and self.mesh(*meshes[-1]).size < _LEAST_TO_STEP_ASIDE
        # The planes of a box have the threads to themselves.
        outcomes = (
            (work() for work in works) if is_python or (self.layout.domain.dimension == 3) else side_by_side(works)
        )
        for (layout, level), outcome in zip(meshes, outcomes, strict=True):
            if isinstance(outcome, Exception):
                raise outcome
            for track, values in zip(tracks, outcome[0], strict=True):
                if layout is self.layout:
                    track.values.append(values)
                    track.info = self._info(track.request, outcome[1])
                else:
                    track.note_cuts(level, values)
                if len(track.values) >= 3:
                    track.judge()
                    self.context.progress.so_far(
                        track.latest.value[-1], np.sum(list(track.errors.values()), axis=0)[-1]
                    )
        return tracks

    def _info(self, request: Request, of_mesh: dict[str, Any]) -> dict[str, Any]:
        steps = {"steps": self._clock.steps_taken or of_mesh["solves"]} if takes_time_steps(request) else {}
        return of_mesh | steps
