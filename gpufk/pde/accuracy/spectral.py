"""Refining a mesh of spectral elements to a tolerance.

The coarsest mesh fits the outline and settles the time steps. Finer ones raise the degree and add layers at the corners,
so that the error falls by a like factor from each to the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gpufk import backends
from gpufk.analysis.estimate import Estimate, end_to_end
from gpufk.analysis.survey import moment_after_start
from gpufk.base import deadline
from gpufk.base.errors import SolverError, TooLargeError
from gpufk.pde.elements.layout import first_layout, widened_layout
from gpufk.pde.elements.mesh import Layout, Level
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.reduction import Krylov, are_late
from gpufk.pde.evaluation.requests import (
    Histogram,
    Moment,
    Request,
    Values,
    feels_corners,
    observables,
    takes_time_steps,
)
from gpufk.pde.evaluation.stepping import Clock
from gpufk.pde.evaluation.tolerance import allowed_error, is_few
from gpufk.pde.grids.domain import Domain
from gpufk.pde.grids.kinds import in_general
from gpufk.services.context import Context
from gpufk.services.threads import side_by_side

from .extrapolation import error_of_the_last
from .fitting import fitted
from .steps import settle_steps
from .verdict import MARGIN, cut_short, describe_cuts, shortfall, verdict

LEVELS = (
    *(Level(degree, depth) for depth, degree in enumerate((4, 5, 6, 8, 10, 12), 2)),
    *(Level(degree, depth, pieces) for depth, (degree, pieces) in enumerate(((10, 2), (12, 2), (12, 3), (12, 4)), 8)),
)
_MOST_UNKNOWNS, _MOST_TO_FIT = 250_000, 25_000
_MOST_FITS = 8
_MOST_WIDENINGS = 8
_STRICT_LEVELS = 4  # on these cheap meshes, even values that are nearly zero are refined to a relative error
_SHARE_OF_KRYLOV, _SHARE_OF_CUTS = 0.2, 0.3  # of the tolerance
_ONE_LEVEL = 20  # about by how much it lowers the error
_BYTES_PER_UNKNOWN = 6000
_WORK = ("solves", "iterations", "factorings")


@dataclass
class _Track:
    """One request on its way up the levels."""

    request: Request
    values: list[Values]  # by level
    info: dict[str, Any]
    errors: dict[str, np.ndarray]  # those that a finer mesh does not lower
    cuts: dict[int, np.ndarray] = field(default_factory=dict)  # by level, the change from elements beyond them
    blame: float = 0.0  # the error from the cuts over what is allowed, once that is known to be no ripple
    doubts_cuts: bool = False
    lack: float = np.inf  # how many times too large the mesh's error is
    early: int = 0  # how many of its first times this mesh leaves to one of their own
    estimate: Estimate | None = None


@dataclass
class _Found:
    values: list[Values]
    info: dict[str, Any] = field(default_factory=dict)


def _early_part(track: _Track) -> Moment | Histogram:
    assert isinstance(track.request, Moment | Histogram) and track.estimate
    part = replace(track.request, times=track.request.times[: track.early])
    return replace(part, peak=max(part.peak, np.abs(track.estimate.value).max())) if isinstance(part, Moment) else part


class SpectralRefinement:
    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.method, self.context = problem, problem.method, context
        backend = backends.select(self.method.backend, large=False)
        self.backend = backend if backend.on_host else backends.get("numpy")
        self._deeper = any(feels_corners(request) for request in problem.requests)

    def run(self) -> list[Estimate]:
        """Early times that lag behind are then solved anew, on the smaller domain that holds the paths until then."""
        tracks = self._with_settled_cuts()
        estimates = [track.estimate for track in tracks if track.estimate]
        early = {n: _early_part(track) for n, track in enumerate(tracks) if track.early}
        if early:
            horizon = max(request.times[-1] + getattr(request, "lag", 0) for request in early.values())
            setting = replace(self.problem.setting, horizon=horizon or moment_after_start(self.problem.dynamics))
            earlier = SpectralRefinement(
                replace(self.problem, setting=setting, requests=list(early.values())), self.context
            )
            for n, estimate in zip(early, earlier.run(), strict=True):
                estimates[n] = end_to_end([estimate, estimates[n]])
        return estimates

    def _with_settled_cuts(self) -> list[_Track]:
        """The cuts move out, and the work starts again, for as long as they are the main error and that helps."""
        domain, best, last = self.problem.first_domain(), None, np.inf
        for _ in range(_MOST_WIDENINGS):
            try:
                tracks = self._refine(domain)
            except (SolverError, deadline.TimeIsUp) as error:
                if best is None:
                    raise
                self._ended_by(error, best)
                break
            blame = max(track.blame for track in tracks)
            if best is not None and blame > last * (2 if last * self.method.rtol > 0.1 else 0.5):
                break
            best, last, domain = tracks, blame, self._wider
            if not blame or self._wider == self._layout.domain or tracks[0].estimate.is_cut_short:
                break
        return best or []

    def _ended_by(self, error: Exception, tracks: list[_Track]) -> None:
        for track in tracks:
            if track.estimate and isinstance(error, deadline.TimeIsUp):
                cut_short(track.estimate, self.method.time_limit)

    def _space(self, layout: Layout, level: int, clock: Clock) -> ElementSpace:
        mesh = layout.mesh(LEVELS[level]._replace(depth=LEVELS[level].depth + self._deeper))
        if mesh.size > _MOST_UNKNOWNS or 2 * mesh.size * _BYTES_PER_UNKNOWN > self.backend.free_memory():
            raise TooLargeError(f'a mesh of {mesh.size:,} unknowns is too large: use scheme="graded" or MonteCarlo')
        return ElementSpace(self.problem.dynamics, mesh, self.backend, self.problem.solver_tolerance(clock))

    def _clock_at(self, level: int, clock: Clock) -> Clock:
        """A coarse mesh has ripples that a Krylov space would chase in vain."""
        degree = LEVELS[level].degree
        rtol = max(_SHARE_OF_KRYLOV * self.method.rtol, 10.0 ** -(degree + 1))
        return replace(clock, krylov=Krylov(rtol, 20 * degree, routes=self._routes))

    def _evaluate(
        self, space: ElementSpace, level: int, requests: Sequence[Request], clock: Clock, context: Context
    ) -> _Found:
        values = self.problem.evaluate(space, requests, self._clock_at(level, clock), 0.0, context)
        return _Found(values, {key: getattr(space.solver, key) for key in _WORK})

    def _on_mesh(self, layout: Layout, level: int, requests: list[Request]) -> _Found:
        self.context.progress.show(f"elements of degree {LEVELS[level].degree}")
        context = self.context.within("spectral", self.backend.name, layout, level, requests, self._clock)
        space = self._space(layout, level, self._clock)
        if (saved := context.checkpoint.load()) is not None:
            values = [Values(*saved[f"values{n}"]) for n in range(len(requests))]
            found = _Found(values, {key: saved[key].item() for key in _WORK})
        else:
            found = self._evaluate(space, level, requests, self._clock, context)
            context.checkpoint.save(
                {f"values{n}": values.stacked for n, values in enumerate(found.values)} | found.info
            )
        shape = space.grid.shape[: len(layout.outlines)]
        found.info = {
            "resolution": max(shape) // 2,
            "grid": list(shape),
            "degree": LEVELS[level].degree,
            **describe_cuts(self.problem, layout.domain),
            "solver": "direct",
            **found.info,
            "backend": self.backend.name,
        }
        return found

    def _begin(self, domain: Domain) -> list[_Track]:
        """Fit the outline and settle the steps, on the coarsest mesh."""
        problem, context = self.problem, Context(progress=self.context.progress)
        context.progress.show("a trial mesh")
        nodes = list(dict.fromkeys(node for request in problem.requests for node in observables(request)))
        layout = first_layout(in_general(problem.dynamics), domain, nodes, problem.setting.horizon)
        rough = any(isinstance(request, Histogram) for request in problem.requests)
        self._clock, self._routes = Clock(min(3 * self.method.rtol, 3e-3), rough=rough), dict[Any, Any]()
        space = self._space(layout, 0, self._clock)
        for _ in range(_MOST_FITS):
            with np.errstate(all="ignore"):
                better = fitted(problem, layout, space)
            if better == layout or better.mesh(LEVELS[0]).size > _MOST_TO_FIT:
                break
            layout, space = better, self._space(better, 0, self._clock)
        self._layout, self._wider = layout, domain.widened(problem.dynamics, problem.setting.region)

        def run(clock: Clock) -> list[Values]:
            return self._evaluate(space, 0, problem.requests, clock, context).values

        values = run(self._clock)
        errors = [0 * part.value for part in values]
        if self._clock.chosen:
            values, _, errors = settle_steps(problem, self._clock, run, values)
        return [
            _Track(request, [own], {}, {"cuts": 0 * error, "time steps": error})
            for request, own, error in zip(problem.requests, values, errors, strict=True)
        ]

    def _refine(self, domain: Domain) -> list[_Track]:
        tracks = pending = self._begin(domain)
        self._climb(pending, [1, 2], cuts_level=0)
        while pending := [track for track in pending if track.lack > 1 or track.doubts_cuts]:
            done, lack = len(pending[0].values), max(track.lack for track in pending)
            levels = [level for level in (done, done + 1)[: (lack > 1) + (lack > _ONE_LEVEL)] if level < len(LEVELS)]
            doubted = [max(track.cuts) for track in pending if track.doubts_cuts]
            if not levels and not doubted:
                break
            try:
                self._climb(pending, levels, max(min(doubted) + 1, done - 1 if levels else 0) if doubted else None)
            except (TooLargeError, SolverError, deadline.TimeIsUp) as error:
                self._ended_by(error, [track for track in pending if track.lack > 1])
                break
        return tracks

    def _climb(self, tracks: list[_Track], levels: list[int], cuts_level: int | None) -> None:
        """Solve at those levels, and at `cuts_level` with elements beyond the cuts, side by side."""
        requests, meshes = [track.request for track in tracks], [(self._layout, level) for level in levels]
        if cuts_level is not None and self._wider != self._layout.domain:
            meshes.insert(0, (widened_layout(self._layout, self._wider), cuts_level))
        outcomes = side_by_side([partial(self._on_mesh, *mesh, requests) for mesh in meshes[::-1]])[::-1]
        for (layout, level), found in zip(meshes, outcomes, strict=True):
            if isinstance(found, Exception):
                raise found
            for track, values in zip(tracks, found.values, strict=True):
                if layout is self._layout:
                    track.values, track.info = [*track.values, values], found.info
                else:
                    own = track.values[level]
                    # What the Krylov spaces leave open is counted apart.
                    track.cuts[level] = np.maximum(2 * np.abs(values.value - own.value) - values.error - own.error, 0)
                    track.errors["cuts"] = track.cuts[level]
                if len(track.values) >= 3:
                    self._judge(track)

    def _judge(self, track: _Track) -> None:
        request, rtol, values = track.request, self.method.rtol, track.values[-1]
        rows = np.array([part.value for part in track.values[-3:]])
        spatial = error_of_the_last(rows, values.scale if isinstance(request, Histogram) else None)
        spatial += MARGIN * rtol * np.abs(values.value)
        solves = (
            1e-12
            + 5
            * self._clock.steps_taken
            * self.problem.solver_tolerance(self._clock)
            * self.problem.dynamics.depends_on_time
        )
        errors = {
            "grid": spatial,
            **track.errors,
            "linear solves": solves * np.maximum(values.scale, np.abs(values.value)),
        }
        errors["time steps"] = errors["time steps"] + values.error
        steps = {"steps": self._clock.steps_taken or track.info["solves"]} if takes_time_steps(request) else {}
        error, is_strict = np.sum(list(errors.values()), axis=0), len(track.values) < _STRICT_LEVELS and is_few(values)
        wanted = allowed_error(request, values, rtol, strict=is_strict)
        # A finer mesh has a larger Krylov space too.
        lacks = shortfall(spatial + values.error, error, wanted)
        track.early, track.lack = self._too_early(request, values, error, lacks)
        own = slice(track.early * len(error) // len(getattr(request, "times", ()) or [0]), None)
        self._weigh_cuts(track, own, allowed_error(request, values, rtol)[own])
        errors = {cause: part[own] for cause, part in errors.items()}
        info, progress = track.info | steps, self.context.progress
        track.estimate = verdict(self.problem, request, Values(*values.stacked[:, own]), errors, info, progress)

    def _weigh_cuts(self, track: _Track, own: slice, allowed: np.ndarray) -> None:
        """The ripples of a coarse mesh reach any cut. They fall from level to level, and a cut's own error does not."""
        levels = sorted(track.cuts)
        *earlier, last = [float((track.cuts[level][own] / allowed).max()) for level in levels] or [0.0]
        is_steady = bool(earlier) and earlier[-1] / 2 < last < 2 * earlier[-1]
        is_known = is_steady or max(levels, default=0) == len(track.values) - 1
        track.doubts_cuts = last > _SHARE_OF_CUTS and not is_known
        track.blame = last if is_steady and last > _SHARE_OF_CUTS else 0.0

    def _too_early(self, request: Request, values: Values, error: np.ndarray, lacks: np.ndarray) -> tuple[int, float]:
        """How many of the first times lag behind the late ones, and what the others lack."""
        times = np.array(getattr(request, "times", ()))
        if len(times) < 2:
            return 0, float(lacks.max())
        # A separate number that is small beside the others gets its own relative error, if it has any digit at all.
        is_vague = (
            is_few(values) & (error > self.method.rtol * np.abs(values.value)) & (error < 0.1 * np.abs(values.value))
        )
        lags = ((lacks > 1) | is_vague).reshape(len(times), -1).any(axis=1) & ~are_late(self._layout.domain, times)
        early = int(np.flatnonzero(lags).max(initial=-1)) + 1
        return early, float(lacks.reshape(len(times), -1)[early:].max())
