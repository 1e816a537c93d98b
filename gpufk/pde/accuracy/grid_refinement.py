"""Refining the grid to a tolerance, and an error that covers the grid, the truncation boundaries and the time steps."""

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

from .final_estimate import MARGIN, cut_short, describe_domain, final_estimate, grid_error_ratio
from .steps import SHARE_OF_TRUNCATION, changes
from .trial_grid import KRYLOV_VECTORS, TrialGrid

_SHOWS_ITS_ORDER = {"graded": 16, "upwind": 12}  # the graded error changes sign below that
_FINEST_BY_LU = 384, 192  # for two states that are no oscillator: in a limit, and with time steps
_RESOLUTIONS_OF_A_LINE = (48, 96, 192, 384, 768, 1536, 3072, 6144, 12288)
_STRICT_BELOW = 96  # on cheap grids, even values that are nearly zero are refined to a relative error
_BY_STURDINESS = ["ilu", "multigrid", "direct"]
_WORK = ("solver", "solves", "iterations")


@dataclass
class _GridHistory:
    """The convergence history of one request on ever finer grids."""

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
        backend, _ = self._solver_for(self.method.resolution or self._resolutions()[0])
        try:
            self.trial = TrialGrid(problem, backend, context.progress)
        except SolverError as error:
            advice = "" if "MonteCarlo" in str(error) else ". No grid suits this model: use MonteCarlo"
            raise SolverError(f"{error}{advice}") from None
        if self.trial.stepping.krylov:  # each of its vectors is up to three grid functions
            self.vectors += (3 if problem.in_time else 2) * KRYLOV_VECTORS

    def run(self) -> list[Estimate]:
        histories = [
            _GridHistory(request, {cause: errors[n] for cause, errors in self.trial.errors.items()})
            for n, request in enumerate(self.problem.requests)
        ]
        resolutions = self._resolutions()

        def solve(pending: list[_GridHistory]) -> list[_GridHistory]:
            """Solve on the next grid, or on the first three, and return the requests that need yet another."""
            done = max(len(pending[0].values) + 1, 3)
            for resolution in resolutions[len(pending[0].values) : done]:
                self._solve_level(pending, resolution)
            with suppress(deadline.TimeIsUp):  # the trial grid's measure stands
                self._measure_truncation(pending, resolutions[done - 2])
            return [history for history in pending if not self._judge(history, len(resolutions) - done)]

        def mark(pending: list[_GridHistory]) -> list[_GridHistory] | None:
            return pending if pending and len(pending[0].values) < len(resolutions) else None

        pending, is_cut_short = refine(solve, histories, mark)
        for estimate in (history.estimate for history in pending if history.estimate and is_cut_short):
            cut_short(estimate, self.method.time_limit)
        return [history.estimate for history in histories if history.estimate]

    def _resolutions(self) -> Sequence[int]:
        n = self.method.resolution
        if n is None and axes_of(self.problem.dynamics) == 1:
            return _RESOLUTIONS_OF_A_LINE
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

    def _solve_level(self, histories: list[_GridHistory], resolution: int) -> None:
        solved, work = self._on_grid([history.request for history in histories], resolution)
        for history, values in zip(histories, solved, strict=True):
            history.values[resolution], history.work[resolution] = values, work

    def _on_grid(
        self, requests: list[Request], resolution: int, extended: bool = False
    ) -> tuple[list[Values], dict[str, Any]]:
        trial = self.trial
        backend, solver = self._solver_for(resolution)
        self.context.progress.show(f"resolution {resolution}")
        context = self.context.within(backend.name, trial.domain, resolution, extended, requests, trial.stepping)
        if (saved := context.checkpoint.load()) is not None:
            solved = [Values(*saved[f"values{n}"]) for n in range(len(requests))]
            return solved, {key: saved[key].item() for key in _WORK} | {"backend": backend.name}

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
                solved, work = self._solve(requests, resolution, extended, backend, name, context.within(name))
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
                context.checkpoint.save({f"values{n}": values.stacked for n, values in enumerate(solved)} | work)
                return solved, work | {"backend": backend.name}
        other = f'solver="{"multigrid" if name == "direct" else "direct"}", ' * bool(self.problem.dynamics.oscillator)
        raise SolverError(f"{stall}. Try {other}a looser rtol, another resolution or MonteCarlo")

    def _solve(
        self, requests: list[Request], resolution: int, extended: bool, backend: Backend, solver: str, context: Context
    ) -> tuple[list[Values], dict[str, Any]]:
        domain, stepping, method = self.trial.domain, self.trial.stepping, self.method
        with backend.explained_errors():
            space = self.problem.space(domain, stepping, method.scheme, resolution, backend, solver, extended)
        solved = self.problem.evaluate(space, requests, stepping, method.discount or 0.0, context)
        return solved, dict(zip(_WORK, (solver, space.solver.solves, space.solver.iterations), strict=True))

    def _measure_truncation(self, histories: list[_GridHistory], resolution: int) -> None:
        """Measure a large truncation error again on a finer grid, since the trial grid's ripples may be its cause."""

        def in_doubt(history: _GridHistory) -> bool:
            allowed = allowed_error(history.request, history.values[resolution], self.method.rtol)
            return bool((history.errors["cuts"] > SHARE_OF_TRUNCATION * allowed).any())

        is_truncated_by_us = self.method.scheme == "graded" and self.method.velocity_limit is None
        doubted = list(filter(in_doubt, histories)) if is_truncated_by_us else []
        if doubted:
            extended, _ = self._on_grid([history.request for history in doubted], resolution, extended=True)
            errors = changes([t.values[resolution] for t in doubted], extended, 2)
            for history, error in zip(doubted, errors, strict=True):
                history.errors["cuts"] = error

    def _judge(self, history: _GridHistory, grids_left: int) -> bool:
        """Estimate from the three finest grids so far, and say whether to stop refining."""
        method = self.method
        sizes = list(history.values)[-3:]
        graded = self.method.scheme == "graded"
        rows = np.array([history.values[size].value for size in sizes])
        centred = all(low == -high for low, high in self.trial.domain.ranges)
        may_feign = self.trial.domain.may_feign_its_order(sizes[0])
        rough = is_rough(self.problem.dynamics, history.request, centred) or may_feign
        value, spatial = extrapolate(sizes, rows, graded, graded and rough)
        resolution = method.resolution or sizes[-1]
        on_grid, scale, reduced, floor = history.values[resolution]
        if isinstance(history.request, Histogram):
            spatial = np.minimum(spatial, bound_for_a_field(rows, scale))
        if method.resolution is not None:
            value, spatial = on_grid, np.abs(on_grid - value) + spatial
        else:
            spatial = spatial + MARGIN * method.rtol * np.abs(value)
        solves = (
            (10 + history.work[resolution]["solves"])
            * self.problem.solver_tolerance(self.trial.stepping)
            * np.maximum(scale, np.abs(value))
        )
        errors = {"grid": spatial, **history.errors, "linear solves": solves}
        if np.any(reduced):  # extrapolation may enlarge it
            errors["time steps"] = errors.get("time steps", 0) + 2 * np.asarray(reduced)
        values = Values(value, scale, floor=floor)
        info = self._info(history, resolution)
        history.estimate = final_estimate(self.problem, history.request, values, errors, info, self.context.progress)
        if method.resolution is not None:
            return True
        wanted = allowed_error(history.request, values, method.rtol, strict=resolution < _STRICT_BELOW)
        grid_ratio = grid_error_ratio(spatial, history.estimate.error, wanted).max()
        is_costly = resolution >= (1 if history.estimate.is_unsure else 2) * _STRICT_BELOW * (2 - self.problem.in_time)
        hopeless = is_costly and grid_ratio > (16 if graded else 4) ** grids_left
        return bool(grid_ratio <= 1 or hopeless)

    def _info(self, history: _GridHistory, resolution: int) -> dict[str, Any]:
        return {
            "resolution": resolution,
            "grid": [2 * resolution + 1] * axes_of(self.problem.dynamics),
            **describe_domain(self.problem, self.trial.domain),
            **history.work[resolution],
            **(
                {"steps": self.trial.stepping.steps_taken or history.work[resolution]["solves"]}
                if takes_time_steps(history.request)
                else {}
            ),
        }
