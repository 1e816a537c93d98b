"""From quantities to runs of paths, and from their tallies to estimates."""

import math
import secrets
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import backends, wells
from ..context import Context
from ..dynamics import Dynamics
from ..estimate import Estimate
from ..expressions import ONE
from ..functionals import bind_functional, require_reachable, value_at_start
from ..methods import MonteCarlo
from ..quantities import ExitTime, ImpactRate, Quantity
from ..survey import survey
from .batches import Run, tally_all
from .records import Needs
from .statistics import Planner, Statistic, scored
from .steps import exit_program, missed_impacts, timed_program

_MOST_PATIENCE = 32
_SIGNIFICANT = 5  # standard errors
_PILOT_PATHS = 32
_FEW_EVENTS = 30


def draw_seed() -> int:
    return secrets.randbits(53)  # so that any JSON reader keeps it exactly


class Job:
    """Building it checks the quantities; `run` computes them, all but exit times from the same paths."""

    def __init__(self, dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo) -> None:
        self._dynamics, self._quantities, self._method = dynamics, quantities, method
        self._seed = draw_seed() if method.seed is None else method.seed
        self._is_random = dynamics.load.sigma > 0
        self._timed = [quantity for quantity in quantities if not isinstance(quantity, ExitTime)]
        self._first_plan = self._plan(patience=1) if self._timed else None
        for quantity in quantities:
            if isinstance(quantity, ExitTime):
                functional = bind_functional(dynamics, quantity.of)
                if dynamics.depends_on_time or functional.discount:
                    raise ValueError(
                        "with a load that varies in time or with a discount, the level may never be reached: "
                        "ask for Crossing instead of ExitTime"
                    )
                require_reachable(dynamics, functional, float(np.max(quantity.level)))

    def run(self, context: Context) -> list[Estimate]:
        timed = iter(self._run_timed(context) if self._timed else ())
        return [
            self._exit_time(quantity, context.within(number)) if isinstance(quantity, ExitTime) else next(timed)
            for number, quantity in enumerate(self._quantities)
        ]

    def _plan(self, patience: float) -> tuple[Run, float | None]:
        planner = Planner(self._dynamics, self._method, patience)
        statistics = list(map(planner, self._timed))
        if planner.burn_in is not None:
            statistics.append(planner.forgetting())
        needs = planner.needs
        variant = needs.variant(self._dynamics, self._method)
        program, marks = timed_program(variant, sorted(needs.times), self._method, self._seed, needs.frequency)
        return Run(program, marks, statistics, self._paths(self._method.paths)), planner.burn_in

    def _paths(self, asked: int) -> int:
        return asked if self._is_random else 2  # without noise they are all the same

    def _run_timed(self, context: Context) -> list[Estimate]:
        assert self._first_plan is not None
        (run, burn_in), patience = self._first_plan, 1
        while True:
            estimates = self._estimates(run, context)
            if burn_in is None:
                break
            left = estimates.pop()
            # Few paths give a poor standard error, so they need stronger evidence.
            if (np.abs(left.value) <= _SIGNIFICANT * (1 + 30 / run.paths) * left.error).all():
                break
            patience *= 2
            if patience > _MOST_PATIENCE:
                raise ValueError(
                    f"the paths have not settled by t = {burn_in:.3g}: the model drifts away, or reaches its "
                    "stationary state too slowly to simulate. Ask for finite times, or use the PDE"
                )
            run, burn_in = self._plan(patience)
        for quantity, estimate in zip(self._timed, estimates, strict=True):
            if burn_in is not None and np.isinf(getattr(quantity, "times", math.inf)).any():
                estimate.info["burn_in"] = burn_in
                barrier = wells.barrier_to_other_wells(self._dynamics)
                if barrier > math.log(burn_in / survey(self._dynamics, math.inf).pace):
                    estimate.cautions.append(wells.caution(barrier))
            if isinstance(quantity, ImpactRate) and ONE in run.program.variant.jumps and not quantity.min_speed:
                missed = missed_impacts(self._dynamics)
                if not self._method.dt and (missed * estimate.value > estimate.error).any():
                    estimate.cautions.append(
                        f"about {missed:.1%} of the impacts are too slight for any step to see: give a min_speed"
                    )
        return estimates

    def _estimates(self, run: Run, context: Context) -> list[Estimate]:
        tally, backend = tally_all(run, self._method.backend, context)
        info = {"seed": self._seed, "paths": self._method.paths, "steps": float(tally.mean[-1])}
        if self._method.dt is None:
            info["shortest_step"] = float(run.program.settings.shortest_step)
        ends = np.cumsum([statistic.size for statistic in run.statistics])
        values, errors = np.split(tally.mean, ends)[:-1], np.split(tally.standard_error, ends)[:-1]
        return [
            self._estimate(*parts, backend, dict(info)) for parts in zip(run.statistics, values, errors, strict=True)
        ]

    def _estimate(
        self, statistic: Statistic, value: np.ndarray, error: np.ndarray, backend: str, info: dict[str, Any]
    ) -> Estimate:
        if statistic.probability_at is not None and self._is_random:
            unseen = statistic.probability_at & (error == 0)
            # A handful of events that happens to be too few would also understate its own scatter.
            events = np.minimum(value, 1 - value) * self._method.paths
            few = statistic.probability_at & (events < _FEW_EVENTS)
            error = np.where(few, np.maximum(error, np.sqrt(np.abs(events) + 3) / self._method.paths), error)
            if unseen.any():  # no path, or every path: the rule of three bounds what was not seen, at 95%
                info["upper_bound"] = -math.expm1(math.log(0.05) / self._method.paths)
                error = np.where(unseen, info["upper_bound"], error)
        return Estimate(value, error, backend, info)

    def _exit_time(self, quantity: ExitTime, context: Context) -> Estimate:
        dynamics, functional, needs = self._dynamics, bind_functional(self._dynamics, quantity.of), Needs()
        needs.peak(functional, ())
        variant = needs.variant(dynamics, self._method, exits=True)
        levels, order = np.unique(quantity.level, return_inverse=True)
        ahead = levels[levels > abs(value_at_start(dynamics, functional.final))]
        if not len(ahead):
            ran = backends.select(self._method.backend, large=False).name
            return Estimate(np.zeros(order.size), np.zeros(order.size), ran, {"seed": self._seed})
        found = survey(dynamics, 10 / (dynamics.linear_rate or 1))

        def estimate(pace: float, paths: int, context: Context) -> Estimate:
            program = exit_program(variant, ahead, replace(self._method, paths=paths), self._seed, found, pace)
            statistic = scored(len(ahead), lambda records: records.clock())
            return self._estimates(Run(program, np.zeros(1), [statistic], self._paths(paths)), context)[0]

        # The steps must also be short beside the exit time itself, which a few paths show.
        pace = 1e9 if dynamics.is_linear and dynamics.linear_rate == 0 and dynamics.wall == "none" else found.pace
        for _ in range(0 if variant.fixed else 20):
            soonest = float(estimate(pace, _PILOT_PATHS, replace(context, checkpoint=Context().checkpoint)).value[0])
            pace, settled = min(pace, soonest), soonest > pace / 2
            if settled:
                break
        result = estimate(pace, self._method.paths, context)
        at_once = np.zeros(len(levels) - len(ahead))
        value, error = (np.concatenate([at_once, part])[order.ravel()] for part in (result.value, result.error))
        return replace(result, value=value, error=error)
