"""Refining the grid to a tolerance, and an error that covers the grid, the cuts and the time steps."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufk.accuracy.extrapolation import bound_for_a_field, extrapolate
from gpufk.accuracy.refinement import refine
from gpufk.analysis.estimate import Estimate
from gpufk.backends import Backend
from gpufk.base import budget, deadline
from gpufk.base.errors import SolverError, TooLargeError
from gpufk.pde.domain.choice import axes_of
from gpufk.pde.domain.domain import FINEST_IN_TIME
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Histogram, Request, Values, is_rough, takes_time_steps, vectors_needed
from gpufk.pde.evaluation.tolerance import allowed_error
from gpufk.pde.linear.solver import choose_solver, require_memory
from gpufk.services.context import Context

from .pilot import KRYLOV_VECTORS, Pilot
from .steps import SHARE_OF_CUTS, changes
from .verdict import MARGIN, cut_short, describe_cuts, shortfall, verdict

_SHOWS_ITS_ORDER = {"graded": 16, "upwind": 12}  # the graded error changes sign below that
_FINEST_BY_LU = 384, 192  # for two states that are no oscillator: in a limit, and with time steps
_LADDER_OF_A_LINE = (48, 96, 192, 384, 768, 1536, 3072, 6144, 12288)
_STRICT_BELOW = 96  # on cheap grids, even values that are nearly zero are refined to a relative error
_BY_STURDINESS = ["ilu", "multigrid", "direct"]
_WORK = ("solver", "solves", "iterations")


@dataclass
class _Track:
    """One request on its way up the ladder."""

    request: Request
    errors: dict[str, np.ndarray]  # those that a finer grid does not lower
    values: dict[int, Values] = field(default_factory=dict)  # by resolution
    work: dict[int, dict[str, Any]] = field(default_factory=dict)
    estimate: Estimate | None = None


class GridRefinement:
    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.method, self.context = problem, problem.method, context
        self.vectors = vectors_needed(problem.dynamics, problem.requests)
        # A grid that cannot fit is refused before any work.
        backend, _ = self._solver_for(self.method.resolution or self._ladder()[0])
        try:
            self.pilot = Pilot(problem, backend, context.progress)
        except SolverError as error:
            advice = "" if "MonteCarlo" in str(error) else ". No grid suits this model: use MonteCarlo"
            raise SolverError(f"{error}{advice}") from None
        if self.pilot.clock.krylov:  # each of its vectors is up to three grid functions
            self.vectors += (3 if problem.in_time else 2) * KRYLOV_VECTORS

    def run(self) -> list[Estimate]:
        tracks = [
            _Track(request, {cause: errors[n] for cause, errors in self.pilot.errors.items()})
            for n, request in enumerate(self.problem.requests)
        ]
        ladder = self._ladder()

        def solve(pending: list[_Track]) -> list[_Track]:
            """Solve on the next grid, or on the first three, and return the requests that need yet another."""
            done = max(len(pending[0].values) + 1, 3)
            for resolution in ladder[len(pending[0].values) : done]:
                self._climb(pending, resolution)
            with suppress(deadline.TimeIsUp):  # the pilot's measure stands
                self._measure_cuts_again(pending, ladder[done - 2])
            return [track for track in pending if not self._judge(track, len(ladder) - done)]

        def mark(pending: list[_Track]) -> list[_Track] | None:
            return pending if pending and len(pending[0].values) < len(ladder) else None

        pending, is_cut_short = refine(solve, tracks, mark)
        for estimate in (track.estimate for track in pending if track.estimate and is_cut_short):
            cut_short(estimate, self.method.time_limit)
        return [track.estimate for track in tracks if track.estimate]

    def _ladder(self) -> Sequence[int]:
        n = self.method.resolution
        if n is None and axes_of(self.problem.dynamics) == 1:
            return _LADDER_OF_A_LINE
        if n is None:
            finest = (math.inf, 1.05 * FINEST_IN_TIME) if self.problem.dynamics.oscillator else _FINEST_BY_LU
            limits = budget.current()
            sizes = limits.graded_resolutions if self.method.scheme == "graded" else limits.upwind_resolutions
            return [size for size in sizes if size <= finest[self.problem.in_time]]
        # Grids too coarse to show their order are judged from finer ones.
        least = _SHOWS_ITS_ORDER[self.method.scheme]
        return (n, 2 * n, 4 * n) if n < 2 * least else (n // 2, n, 2 * n) if n < 4 * least else (n // 4, n // 2, n)

    def _solver_for(self, resolution: int) -> tuple[Backend, str]:
        return choose_solver(self.problem.dynamics, self.method, resolution, self.problem.in_time, self.vectors)

    def _climb(self, tracks: list[_Track], resolution: int) -> None:
        found, work = self._on_grid([track.request for track in tracks], resolution)
        for track, values in zip(tracks, found, strict=True):
            track.values[resolution], track.work[resolution] = values, work

    def _on_grid(
        self, requests: list[Request], resolution: int, extended: bool = False
    ) -> tuple[list[Values], dict[str, Any]]:
        pilot, (backend, solver) = self.pilot, self._solver_for(resolution)
        self.context.progress.show(f"resolution {resolution}")
        context = self.context.within(backend.name, pilot.domain, resolution, extended, requests, pilot.clock)
        if (saved := context.checkpoint.load()) is not None:
            found = [Values(*saved[f"values{n}"]) for n in range(len(requests))]
            return found, {key: saved[key].item() for key in _WORK} | {"backend": backend.name}

        # Where one solver stalls, "auto" goes on to a sturdier.
        stall = ""
        for name in _BY_STURDINESS[_BY_STURDINESS.index(solver) :] if self.method.solver == "auto" else [solver]:
            try:
                require_memory(
                    backend,
                    resolution,
                    name,
                    self.method.scheme == "graded",
                    self.vectors,
                    axes_of(self.problem.dynamics),
                )
                found, work = self._solve(requests, resolution, extended, backend, name, context.within(name))
            except SolverError as error:
                stall = str(error)  # not the exception itself, which would keep the solver's memory
            except TooLargeError:
                if not stall:
                    raise
                raise SolverError(
                    f'{stall}, and the sturdier solver="{name}" would not fit in memory. '
                    "Try a looser rtol or a lower resolution"
                ) from None
            else:
                context.checkpoint.save({f"values{n}": values.stacked for n, values in enumerate(found)} | work)
                return found, work | {"backend": backend.name}
        other = f'solver="{"multigrid" if name == "direct" else "direct"}", ' * bool(self.problem.dynamics.oscillator)
        raise SolverError(f"{stall}. Try {other}a looser rtol, another resolution or MonteCarlo")

    def _solve(
        self, requests: list[Request], resolution: int, extended: bool, backend: Backend, solver: str, context: Context
    ) -> tuple[list[Values], dict[str, Any]]:
        domain, clock, method = self.pilot.domain, self.pilot.clock, self.method
        with backend.explained_errors():
            space = self.problem.space(domain, clock, method.scheme, resolution, backend, solver, extended)
        found = self.problem.evaluate(space, requests, clock, method.discount or 0.0, context)
        return found, dict(zip(_WORK, (solver, space.solver.solves, space.solver.iterations), strict=True))

    def _measure_cuts_again(self, tracks: list[_Track], resolution: int) -> None:
        """Where the pilot blames the cuts, its own ripples may be the cause. A finer grid knows better."""

        def in_doubt(track: _Track) -> bool:
            allowed = allowed_error(track.request, track.values[resolution], self.method.rtol)
            return bool((track.errors["cuts"] > SHARE_OF_CUTS * allowed).any())

        own_cuts = self.method.scheme == "graded" and self.method.velocity_limit is None
        doubted = list(filter(in_doubt, tracks)) if own_cuts else []
        if doubted:
            extended, _ = self._on_grid([track.request for track in doubted], resolution, extended=True)
            for track, error in zip(
                doubted, changes([t.values[resolution] for t in doubted], extended, 2), strict=True
            ):
                track.errors["cuts"] = error

    def _judge(self, track: _Track, rungs_left: int) -> bool:
        """Estimate from the three finest grids so far, and say whether to stop refining."""
        method, sizes, graded = self.method, list(track.values)[-3:], self.method.scheme == "graded"
        rows = np.array([track.values[size].value for size in sizes])
        centred = all(low == -high for low, high in self.pilot.domain.ranges)
        rough = is_rough(self.problem.dynamics, track.request, centred) or self.pilot.domain.may_feign_its_order(
            sizes[0]
        )
        value, spatial = extrapolate(sizes, rows, graded, graded and rough)
        resolution = method.resolution or sizes[-1]
        own, scale, reduced, floor = track.values[resolution]
        if isinstance(track.request, Histogram):
            spatial = np.minimum(spatial, bound_for_a_field(rows, scale))
        if method.resolution is not None:
            value, spatial = own, np.abs(own - value) + spatial
        else:
            spatial = spatial + MARGIN * method.rtol * np.abs(value)
        solves = (
            (10 + track.work[resolution]["solves"])
            * self.problem.solver_tolerance(self.pilot.clock)
            * np.maximum(scale, np.abs(value))
        )
        errors = {"grid": spatial, **track.errors, "linear solves": solves}
        if np.any(reduced):  # extrapolation may enlarge it
            errors["time steps"] = errors.get("time steps", 0) + 2 * np.asarray(reduced)
        values, info = Values(value, scale, floor=floor), self._info(track, resolution)
        track.estimate = verdict(self.problem, track.request, values, errors, info, self.context.progress)
        if method.resolution is not None:
            return True
        wanted = allowed_error(track.request, values, method.rtol, strict=resolution < _STRICT_BELOW)
        lack = shortfall(spatial, track.estimate.error, wanted).max()
        is_costly = resolution >= (1 if track.estimate.is_unsure else 2) * _STRICT_BELOW * (2 - self.problem.in_time)
        hopeless = is_costly and lack > (16 if graded else 4) ** rungs_left
        return bool(lack <= 1 or hopeless)

    def _info(self, track: _Track, resolution: int) -> dict[str, Any]:
        return {
            "resolution": resolution,
            "grid": [2 * resolution + 1] * axes_of(self.problem.dynamics),
            **describe_cuts(self.problem, self.pilot.domain),
            **track.work[resolution],
            **(
                {"steps": self.pilot.clock.steps_taken or track.work[resolution]["solves"]}
                if takes_time_steps(track.request)
                else {}
            ),
        }
