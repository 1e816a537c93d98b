"""A small grid that settles the truncation boundaries and the time steps, and measures what they cost.

Finer grids then differ from each other in spacing alone, so that their values can be extrapolated.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gpufk import backends
from gpufk.backends import Backend
from gpufk.base import budget
from gpufk.pde.domain.domain import Domain, too_weak
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.reduction import Krylov
from gpufk.pde.evaluation.requests import Histogram, Power, Values, is_rough, takes_time_steps
from gpufk.pde.evaluation.stepping import Stepping
from gpufk.services.context import Context
from gpufk.services.progress import Progress

from .boundaries import GROSS_ERROR, Trial, settle_boundaries
from .steps import SHARE_OF_TRUNCATION, Errors, changes, error_ratio, settle_steps

_RESOLUTION, _RESOLUTION_FOR_RARE_EVENTS, _RESOLUTION_OF_A_LINE = 16, 36, 192
KRYLOV_VECTORS = 100
_LONG, _EARLIEST = 40, 4  # in the time of the typical motion
_FINEST_WITH_KRYLOV = 200  # of the resolutions that users name: finer ones may not have the memory
_DOUBTFUL_DEVIATIONS = 80  # a cloud this narrow suits the grids only for a quantity that hardly feels its shape


class TrialGrid:
    """A coarse grid that settles `domain` and `stepping` as it is built. `errors` holds each cause by name."""

    def __init__(self, problem: Problem, backend: Backend, progress: Progress) -> None:
        self._problem = problem
        self._context = Context(progress=progress)
        method = problem.method
        self._backend = backend if backend.on_host else backends.select("auto")
        rough = any(isinstance(r, Histogram) or is_rough(problem.dynamics, r, False) for r in problem.requests)
        self.stepping = Stepping(tolerance=min(3 * method.rtol, 3e-3), rough=rough and method.scheme == "graded")
        self.domain = problem.first_domain()
        self.stepping.krylov = self._krylov()
        values, truncation = self._settle_domain()
        is_gross = error_ratio(problem, truncation, values) * method.rtol > GROSS_ERROR
        if is_gross and self.domain.deviations > _DOUBTFUL_DEVIATIONS and method.resolution is None:
            raise too_weak(self.domain.deviations)
        if method.velocity_limit is not None:
            truncation = self._cost_of_velocity_limit(values, truncation)
        self.errors = {"cuts": truncation}
        if method.discount and problem.setting.settled:
            discounted = self._run(self.domain, self.stepping, discount=method.discount)
            self.errors["discount"] = changes(values, discounted, 1.5)
        if self.stepping.chosen or (method.dt and any(map(takes_time_steps, problem.requests))):
            run = partial(self._run, self.domain)
            values, self.errors["time steps"] = settle_steps(problem, self.stepping, run, values)
            if method.dt is not None:
                self.errors["time steps"] = self._euler_error(method.dt, values)
                self.stepping.dt = method.dt

    def _krylov(self) -> Krylov | None:
        """A grid's solves are iterative, so that a Krylov space repays only many periods, or many frequencies."""
        problem, method, domain = self._problem, self._problem.method, self.domain
        is_long = (
            problem.in_time
            and problem.setting.horizon > _LONG * domain.time_scale
            and not problem.dynamics.depends_on_time
        )
        is_wide = (
            sum(isinstance(request, Power) for request in problem.requests)
            > budget.current().frequencies_solved_directly
        )
        is_named = method.dt or method.discount or (method.resolution or 0) > (0 if is_long else _FINEST_WITH_KRYLOV)
        if is_named or method.scheme != "graded" or not (is_long or is_wide):
            return None
        krylov = Krylov(0.05 * method.rtol, KRYLOV_VECTORS, _EARLIEST * domain.time_scale)
        trial = self._run(domain, replace(self.stepping, krylov=krylov, chosen={}))
        return (
            krylov
            if error_ratio(problem, [part.error + 0 * part.value for part in trial], trial) <= SHARE_OF_TRUNCATION
            else None
        )

    def _run(
        self, domain: Domain, stepping: Stepping, *, extended: bool = False, discount: float = 0.0
    ) -> list[Values]:
        """Solve on a graded grid, because the upwind scheme would damp the very motion that the steps must follow."""
        resolution = _RESOLUTION
        solver = "direct" if self._backend.on_host or not domain.of_oscillator else "multigrid"
        if domain.dimension == 1:
            resolution = _RESOLUTION_OF_A_LINE
        elif domain.has_walls and domain.walls_are_far:
            resolution = _RESOLUTION_FOR_RARE_EVENTS
        self._context.progress.show("a trial grid")
        space = self._problem.space(domain, stepping, "graded", resolution, self._backend, solver, extended)
        return self._problem.evaluate(space, self._problem.requests, stepping, discount, self._context)

    def _settle_domain(self) -> tuple[list[Values], Errors]:
        """Widen the domain until more nodes beyond it change nothing, or widening stops helping."""

        def solve(domain: Domain) -> Trial[tuple[Domain, Stepping, list[Values], Errors]]:
            stepping = replace(self.stepping, chosen={})
            values = self._run(domain, stepping)
            errors = changes(values, self._run(domain, stepping, extended=True), 2)
            ratio = error_ratio(self._problem, errors, values)
            is_wide_enough = ratio <= SHARE_OF_TRUNCATION or domain.widened() == domain
            return Trial((domain, stepping, values, errors), ratio, None if is_wide_enough else domain.widened())

        trial = settle_boundaries(solve, self.domain, self._problem.method.rtol, least_gain=5).best
        self.domain, self.stepping, values, errors = trial.solution
        return values, errors

    def _cost_of_velocity_limit(self, values: list[Values], local: Errors) -> Errors:
        """Compare with a grid that has no velocity limit: a few more nodes show only part of a close one's cost."""
        uncut = self._problem.first_domain(with_velocity_limit=False)
        whole = changes(values, self._run(uncut, self.stepping), 1.25)
        # That grid has its own error too, which must not be blamed on a truncation boundary that costs next to nothing.
        return [np.clip(total, part, 10 * part) for total, part in zip(whole, local, strict=True)]

    def _euler_error(self, dt: float, exact: list[Values]) -> Errors:
        """Measured with a longer step where that is safe, since the error is proportional to it."""
        spans = (span for r in self._problem.requests for span in (*getattr(r, "times", ()), getattr(r, "lag", 0)))
        longer = max(dt, min(*filter(None, spans), self.domain.time_scale) / 50)
        return changes(exact, self._run(self.domain, replace(self.stepping, dt=longer)), 1.5 * dt / longer)
