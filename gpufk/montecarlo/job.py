"""From quantities to runs of paths, and from their measurements to estimates."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from gpufk.analysis import wells
from gpufk.analysis.estimate import Estimate
from gpufk.analysis.pilot import run_pilot
from gpufk.analysis.reduction import asks_for_the_limit
from gpufk.analysis.timeline import onset_of_chance
from gpufk.base import deadline
from gpufk.base.errors import NotFinite
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Density, ImpactRate, Quantity, innermost
from gpufk.services.context import Context

from . import burn_in_check
from .batches import PATHS_ALL_ALIKE, Maker, Run, tally_all
from .bias import CheckedSample, PlainSampler, RunPlan
from .estimates import estimate_of, summarise
from .exits import ExitQuantity, Exits
from .planner import Planner
from .precision import to_tolerance
from .rounding import with_rounding
from .rules import missed_impacts
from .seeds import seed_of
from .statistics import Statistic, guesses_from, parts_of
from .steps import horizon_of, timed_program
from .variant import Variant

_MOST_BURN_IN_FACTOR = 32
_PATHS_FOR_A_GUESS, _LONG_PATHS_FOR_A_GUESS = 200, 48


class MonteCarloJob:
    """Plain sampling, which checks its quantities when it is built. All but exits come from the same paths."""

    _gives_values = True  # or else their derivatives

    def __init__(self, dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo) -> None:
        self._dynamics = dynamics
        self._quantities = quantities
        self._method = method
        self._seed = seed_of(method)
        self._timed = [quantity for quantity in quantities if not isinstance(quantity, ExitQuantity)]
        self._plans: dict[tuple[int, float], tuple[RunPlan, float | None]] = {}
        self._burn_in_factor = 1.0
        self._guesses = dict[Quantity, Any]()
        self._averages = True
        if self._timed:
            self._plan(method.paths)[0].run_at(0)
        self._exits = {
            n: Exits(dynamics, quantity, self._seed)
            for n, quantity in enumerate(quantities)
            if isinstance(quantity, ExitQuantity)
        }

    def run(self, context: Context) -> list[Estimate]:
        if context.checkpoint.version == 1 and not self._dynamics.period:
            self._averages, self._plans = False, {}
        exits = self._exits
        by_number: dict[int, Estimate] = {}
        with deadline.share(1 / (1 + len(exits))):
            timed = iter(self._run_timed(context) if self._timed else ())
        for number, one_exit in exits.items():
            with deadline.share(1 / (len(exits) - len(by_number))):
                by_number[number] = self._run_exits(one_exit, context.within(number))
        return [by_number[number] if number in exits else next(timed) for number in range(len(self._quantities))]

    def _stage(self, context: Context, paths: int) -> Context:
        return context if paths == self._method.paths else context.within("stage", paths)

    def _stepping(self, paths: int) -> MonteCarlo:
        """The method by which that many paths move."""
        return replace(self._method, paths=paths)

    def _run(self, make: Maker, paths: int, refinement: int, asked: int) -> Run:
        """A run whose first `asked` statistics are the users'."""
        return make(self._dynamics, self._stepping(paths), refinement)

    def _plan(self, paths: int) -> tuple[RunPlan, float | None]:
        """The plan at the present burn-in factor, and its burn-in."""
        if (paths, burn_in_factor := self._burn_in_factor) not in self._plans:

            @cache
            def planned(dynamics: Dynamics, method: MonteCarlo) -> tuple[Planner, list[Statistic], Variant]:
                planner = Planner(dynamics, method, burn_in_factor, self._guesses, averages=self._averages)
                return planner, planner.statistics(self._timed), planner.needs.variant(dynamics, method)

            def make(dynamics: Dynamics, method: MonteCarlo, refinement: int) -> Run:
                planner, statistics, variant = planned(dynamics, method)
                needs, times = planner.needs, sorted(planner.needs.times)
                program, output_times = timed_program(
                    variant, times, needs.stepping(method), self._seed, needs.frequency, refinement
                )
                program = program.counting(list(needs.curves.values()))
                return Run(program, output_times, statistics, paths if is_random else PATHS_ALL_ALIKE)

            planner = planned(self._dynamics, self._stepping(paths))[0]
            horizon = horizon_of(self._dynamics, sorted(planner.needs.times))
            is_random = onset_of_chance(self._dynamics, horizon) < horizon
            run_at = cache(lambda refinement: self._run(make, paths, refinement, len(self._timed)))
            plan = RunPlan(run_at, len(self._timed), run_pilot(self._dynamics, horizon), is_random)
            self._plans[paths, burn_in_factor] = plan, planner.burn_in
        return self._plans[paths, burn_in_factor]

    def _settled(self, paths: int, context: Context) -> CheckedSample:
        """Lengthen the burn-in until the paths show that they have forgotten their start."""
        plan, burn_in = self._plan(paths)
        checked = PlainSampler(plan, self._method, context).run()
        while burn_in is not None and not burn_in_check.has_settled(checked):
            if 2 * self._burn_in_factor > _MOST_BURN_IN_FACTOR:
                raise ValueError(
                    f"the paths have not settled by t = {burn_in:.3g}: the model drifts away, or reaches its "
                    "stationary state too slowly to simulate. Ask for finite times, or use the PDE"
                    + ". With no noise, its response may also have a longer period, or none"
                    * (not plan.is_random)
                )
            self._burn_in_factor *= 2
            try:
                plan, burn_in = self._plan(paths)
                checked = PlainSampler(plan, self._method, context).run(checked.refinement)
            except deadline.TimeIsUp:
                self._burn_in_factor /= 2
                caution = "the paths had not yet forgotten their start, which the error leaves out"
                return replace(checked, cautions=[*checked.cautions, caution], is_cut_short=True)
        return checked

    def _guess_bins(self, context: Context) -> None:
        """Where peaks and cycles lie, from a few paths. Those may blow up where the run's shorter steps will not."""
        plan, _ = self._plan(self._method.paths)
        first = plan.run_at(0)
        if not (self._gives_values and any(statistic.guess for statistic in first.statistics)):
            return
        are_short = any(statistic.counts for statistic in first.statistics) and not first.program.samples.is_in_blocks
        paths = (
            _PATHS_FOR_A_GUESS if are_short else min(max(first.paths // 16, 8), first.paths, _LONG_PATHS_FOR_A_GUESS)
        )
        for refinement in (0, 2, 4):
            with suppress(NotFinite):
                run = replace(plan.run_at(refinement), paths=paths)
                means = tally_all(run, self._method.backend, context.within("peaks"), None).tally.mean
                self._guesses |= guesses_from(means, self._timed, run.statistics)
                self._plans.clear()
                return

    def _run_timed(self, context: Context) -> list[Estimate]:
        self._guess_bins(context)
        stages: dict[int, tuple[float | None, RunPlan]] = {}

        def attempt(paths: int) -> CheckedSample:
            checked = self._settled(paths, self._stage(context, paths))
            stages[checked.measurement.paths] = self._plan(paths)[::-1]
            return checked

        self._checked = checked = to_tolerance(attempt, self._method)
        burn_in, plan = stages[checked.measurement.paths]
        checked = with_rounding(checked, plan, context)
        statistics = plan.run_at(0).statistics
        estimates = []
        for quantity, statistic, whole in zip(self._timed, statistics, parts_of(statistics), strict=False):
            sample, part, inner = checked, statistic.shown_in(whole), innermost(quantity)
            if burn_in is not None and asks_for_the_limit(quantity):
                sample = burn_in_check.with_memory(checked, part, quantity, bool(self._dynamics.attracting))
            estimate = estimate_of(sample, part, self._method, isinstance(inner, Density))
            summarise(estimate, statistic, sample.measurement, whole, self._method)
            if burn_in is not None and asks_for_the_limit(quantity):
                estimate.info["burn_in"] = burn_in
                time_scales = burn_in / run_pilot(self._dynamics, math.inf).time_scale
                estimate.cautions += wells.cautions(self._dynamics, highest=math.log(time_scales))
            if isinstance(inner, ImpactRate) and checked.sample.program.variant.counts_every_impact:
                missed = 0 if inner.min_speed or self._method.dt else missed_impacts(self._dynamics)
                if (missed * estimate.value > estimate.error).any():
                    caution = f"about {missed:.1%} of the impacts are too slight for any step to see: give a min_speed"
                    estimate.cautions.append(caution)
            estimates.append(estimate)
        return estimates

    def _run_exits(self, exits: Exits, context: Context) -> Estimate:
        if not len(exits.ahead):
            return exits.estimate(None, self._method, self._gives_values)
        make = exits.maker(self._method, context)

        def attempt(paths: int) -> CheckedSample:
            plan = RunPlan(
                cache(lambda refinement: self._run(make, paths, refinement, 1)), 1, exits.pilot, exits.is_random
            )
            stage = self._stage(context, paths)
            return with_rounding(PlainSampler(plan, self._method, stage).run(), plan, stage)

        return exits.estimate(to_tolerance(attempt, self._method), self._method, self._gives_values)
