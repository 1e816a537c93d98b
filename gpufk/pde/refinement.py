"""Answering requests to a tolerance, with an error that covers the grid, the cuts and the time steps.

A small *pilot* grid settles the cuts and the time steps and measures what they cost. Finer grids then differ from
each other in spacing alone, so their values can be extrapolated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import backends
from ..context import Context
from ..dynamics import Dynamics
from ..errors import SolverError, TooLargeError
from ..estimate import Estimate
from ..methods import PDE
from .domain import Domain, choose_domain
from .extrapolation import extrapolate
from .grid import build_grid
from .limits import Limits
from .linear import affordable_solver, require_memory
from .requests import Request, Values, is_rough, is_transient, takes_time_steps, vectors_needed
from .space import Space
from .stepping import Clock
from .transient import evaluate_transient

_PILOT = 16
_LADDERS = {"graded": (12, 24, 48, 96, 192, 384, 768), "upwind": (25, 50, 100, 200, 400, 800)}
_FINEST_IN_TIME = 400
_STRICT_UP_TO = 96  # beyond this, values that are small by cancellation are held to their scale
_LARGE = 100  # the resolution from which a GPU repays its start-up
_MOST_WIDENINGS = 8
_MOST_SPLITS = 32
_SHARE_OF_CUTS, _SHARE_OF_STEPS = 0.05, 0.2  # of the tolerance


@dataclass(frozen=True)
class Setting:
    """What requests must have in common to share grids."""

    horizon: float
    settled: bool = False
    level: float = math.inf


class Refinement:
    def __init__(
        self, dynamics: Dynamics, setting: Setting, requests: Sequence[Request], method: PDE, context: Context
    ):
        self.dynamics, self.setting, self.requests, self.method = dynamics, setting, list(requests), method
        self.context = context
        self.backend = backends.select(method.backend, large=(method.resolution or 0) >= _LARGE)
        self.in_time = any(map(is_transient, requests))
        self.vectors = vectors_needed(dynamics, requests)
        self.tolerance = float(np.clip(method.rtol * (1e-4 if self.in_time else 1e-6), 1e-11, 1e-7))
        self.clock = Clock(tolerance=min(3 * method.rtol, 3e-3))
        if method.resolution is not None:
            self._solver_for(method.resolution)
        self.domain: Domain = choose_domain(
            dynamics, setting.horizon, settled=setting.settled and not method.discount, level=setting.level,
            velocity_limit=method.velocity_limit,
        )  # fmt: skip

    def _solver_for(self, resolution: int) -> str:
        return affordable_solver(self.backend, self.method, resolution, self.in_time, self.vectors)

    def _evaluate(
        self, space: Space, requests: Sequence[Any], clock: Clock, discount: float, context: Context
    ) -> list[Values]:
        if self.in_time:
            found = evaluate_transient(space, requests, clock, context)
        else:
            found = list(map(Limits(space, discount, clock, context).evaluate, requests))
        if not all(np.isfinite(values).all() for values in found):
            raise SolverError("the solution overflowed: the model is unstable, or an observable is too large")
        return found

    def _pilot(self, clock: Clock, *, extended: bool = False, discount: float = 0.0) -> Values:
        """Always graded, because the upwind scheme would damp the very motion that the steps must follow."""
        backend = self.backend if self.backend.on_host else backends.select("auto", large=False)
        room = max(self.dynamics.low, -self.setting.level), min(self.dynamics.high, self.setting.level)
        grid = build_grid(self.domain, "graded", _PILOT, extended=extended, room=room)
        space = Space(self.dynamics, grid, backend, "direct" if backend.on_host else "multigrid", self.tolerance)
        found = self._evaluate(space, self.requests, clock, discount, Context(progress=self.context.progress))
        self._ends = np.cumsum([len(values.value) for values in found])[:-1]
        return Values(*map(np.concatenate, zip(*found, strict=True)))

    def _allowed(self, values: Values, strict: bool = False) -> np.ndarray:
        size = np.abs(values.value)
        cancelled = size <= (self.method.rtol if strict else 0.1) * values.scale
        return self.method.rtol * np.where(cancelled, values.scale, size)

    def _settle_cuts(self) -> tuple[Values, np.ndarray]:
        """Move the cuts out until more nodes beyond them change nothing. Return the values and that change."""
        for attempt in range(_MOST_WIDENINGS + 1):
            self.clock.chosen.clear()
            values = self._pilot(self.clock)
            change = np.abs(self._pilot(self.clock, extended=True).value - values.value)
            excess = (change / (self._allowed(values) + 1e-300)).max()
            wider = self.domain.widened(self.dynamics, self.setting.level)
            if excess <= _SHARE_OF_CUTS or wider == self.domain:
                break
            if attempt == 0 or excess < best[0]:  # noqa: F821
                best = excess, self.domain, dict(self.clock.chosen), values, change
            elif (excess > 0 and (self.domain.velocity_is_given or attempt >= 2)) or attempt == _MOST_WIDENINGS:
                # Widening has stopped helping: the pilot is too coarse for it, or the tails never end.
                _, self.domain, self.clock.chosen, values, change = best
                break
            if attempt < _MOST_WIDENINGS:
                self.domain = wider
        return values, 2 * change

    def _settle_steps(self, values: Values) -> tuple[Values, np.ndarray]:
        """Split the steps until splitting them again changes nothing. Return the better values and that change."""
        while True:
            finer = self._pilot(replace(self.clock, splits=2 * self.clock.splits))
            error = 1.5 * np.abs(finer.value - values.value)
            if (error <= _SHARE_OF_STEPS * self._allowed(finer)).all() or self.clock.splits >= _MOST_SPLITS:
                return finer, error
            values, self.clock.splits = finer, 2 * self.clock.splits

    def _euler_error(self, dt: float, exact: Values) -> np.ndarray:
        """Measured with a longer step where that is safe, since the error is proportional to it."""
        spans = [span for r in self.requests for span in (*getattr(r, "times", ()), getattr(r, "lag", 0)) if span > 0]
        longer = max(dt, min(*spans, self.domain.pace) / 50)
        return 1.5 * dt / longer * np.abs(self._pilot(replace(self.clock, dt=longer)).value - exact.value)

    def _fixed_errors(self) -> list[dict[str, np.ndarray]]:
        """For each request, the errors that a finer grid does not lower."""
        values, cuts = self._settle_cuts()
        errors = {"cuts": cuts, "linear solves": 10 * self.tolerance * np.maximum(values.scale, np.abs(values.value))}
        if self.method.discount and self.setting.settled:
            errors["discount"] = 1.5 * np.abs(
                self._pilot(self.clock, discount=self.method.discount).value - values.value
            )
        if any(map(takes_time_steps, self.requests)):
            values, errors["time steps"] = self._settle_steps(values)
            if self.method.dt is not None:
                errors["time steps"] = self._euler_error(self.method.dt, values)
                self.clock.dt = self.method.dt
        parts = {name: np.split(error, self._ends) for name, error in errors.items()}
        return [{name: part[n] for name, part in parts.items()} for n in range(len(self.requests))]

    def _on_grid(self, resolution: int, numbers: Sequence[int]) -> tuple[list[Values], dict[str, Any]]:
        requests, solver = [self.requests[n] for n in numbers], self._solver_for(resolution)
        self.context.progress.show(f"resolution {resolution}", 0)
        context = self.context.within(self.backend.name, self.domain, resolution, requests, self.clock.splits)
        if (saved := context.checkpoint.load()) is not None:
            return [Values(*saved[f"values{n}"]) for n in numbers], {key: saved[key].item() for key in _WORK}
        grid = build_grid(self.domain, self.method.scheme, resolution)

        def attempt(solver: str) -> tuple[list[Values], dict[str, Any]]:
            space = Space(self.dynamics, grid, self.backend, solver, self.tolerance)
            found = self._evaluate(space, requests, self.clock, self.method.discount or 0.0, context.within(solver))
            return found, dict(zip(_WORK, (solver, space.solver.solves, space.solver.iterations), strict=True))

        try:
            found, work = attempt(solver)
        except SolverError as stall:
            if self.method.solver != "auto" or solver == "direct":
                other = "multigrid" if solver == "direct" else "direct"
                raise SolverError(f'{stall}. Try solver="{other}", a looser rtol or another resolution') from None
            require_memory(self.backend, resolution, "direct", grid.high_order, self.vectors)
            found, work = attempt("direct")
        context.checkpoint.save({f"values{n}": values for n, values in zip(numbers, found, strict=True)} | work)
        return found, work

    def _ladder(self) -> Sequence[int]:
        n = self.method.resolution
        if n is None:
            return [size for size in _LADDERS[self.method.scheme] if size <= _FINEST_IN_TIME or not self.in_time]
        # Grids too coarse to show their order are judged from finer ones.
        return (n, 2 * n, 4 * n) if n < 24 else (n // 2, n, 2 * n) if n < 48 else (n // 4, n // 2, n)

    def run(self) -> list[Estimate]:
        with self.backend.explained_errors():
            fixed = self._fixed_errors()
        ladder, pending = self._ladder(), list(range(len(self.requests)))
        history: list[dict[int, tuple[Values, dict[str, Any]]]] = [{} for _ in self.requests]
        estimates: dict[int, Estimate] = {}
        for rung, resolution in enumerate(ladder):
            if self.method.resolution is None and resolution >= _LARGE:
                self.backend = backends.select(self.method.backend, large=True)
            try:
                with self.backend.explained_errors():
                    found, work = self._on_grid(resolution, pending)
            except TooLargeError:
                if rung < 3:
                    raise
                break  # the estimates so far stand, with their warnings
            for n, values in zip(list(pending), found, strict=True):
                history[n][resolution] = values, work
                if rung >= 2:
                    estimates[n], finished = self._judge(self.requests[n], history[n], fixed[n], len(ladder) - 1 - rung)
                    if finished:
                        pending.remove(n)
            if not pending:
                break
        return [estimates[n] for n in range(len(self.requests))]

    def _judge(
        self,
        request: Request,
        history: dict[int, tuple[Values, dict[str, Any]]],
        fixed: dict[str, np.ndarray],
        rungs_left: int,
    ) -> tuple[Estimate, bool]:
        """The estimate from the three finest grids so far, and whether to stop refining."""
        method, sizes, graded = self.method, list(history)[-3:], self.method.scheme == "graded"
        rows = np.array([history[size][0].value for size in sizes])
        value, spatial = extrapolate(sizes, rows, graded, graded and is_rough(request))
        resolution = method.resolution or sizes[-1]
        (own, scale), work = history[resolution]
        if method.resolution is not None:
            value, spatial = own, np.abs(own - value) + spatial
        errors = {"grid": spatial} | fixed
        error = sum(errors.values(), np.zeros(len(value)))
        info = {
            "resolution": resolution,
            "grid": [2 * resolution + 1] * 2,
            "position_range": list(self.domain.q_range),
            "velocity_range": list(self.domain.y_range),
            **work,
            "errors": {name: float(part.max()) for name, part in errors.items()},
        }
        if takes_time_steps(request):
            info["steps"] = self.clock.steps_taken
        estimate = Estimate(value, error, self.backend.name, info)
        if method.resolution is not None:
            return estimate, True
        allowed = self._allowed(Values(value, scale)) + 1e-300
        if (error > allowed).any():
            worst = int(np.argmax(error / allowed))
            cause = max(errors, key=lambda name: errors[name][worst])
            estimate.cautions.append(
                f"rtol={method.rtol:g} was missed at resolution {resolution}: the error is {error[worst]:.2g} on a value "
                f"of {value[worst]:.6g}, mostly from the {cause}. Result.error says how good each value is"
            )
        wanted = self._allowed(Values(value, scale), strict=resolution < _STRICT_UP_TO) + 1e-300
        shortfall = (
            spatial / np.maximum(wanted - (error - spatial), 0.3 * np.maximum(wanted, 0.1 * (error - spatial)))
        ).max()
        hopeless = resolution >= 2 * _STRICT_UP_TO and shortfall > (16 if graded else 4) ** rungs_left
        return estimate, bool(shortfall <= 1 or hopeless)


_WORK = ("solver", "solves", "iterations")
