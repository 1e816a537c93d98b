"""From quantities to runs of paths, and from their readings to estimates."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from gpufk import backends
from gpufk.analysis import wells
from gpufk.analysis.estimate import Estimate
from gpufk.analysis.functionals import value_at_start
from gpufk.analysis.passages import bind_passage
from gpufk.analysis.survey import survey
from gpufk.analysis.timeline import onset_of_chance
from gpufk.base import deadline
from gpufk.base.errors import NotFinite
from gpufk.problem.expressions import ONE
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.motion import Motion
from gpufk.problem.quantities import Density, ExitProbability, ExitTime, ImpactRate, Peak, Quantity
from gpufk.services.context import Context

from . import peaks
from .batches import Run, tally_all
from .bias import Check, Checked, Plan
from .extents import Extent
from .precision import to_tolerance
from .program import Variant
from .reading import Reading, upper_bound
from .records import Needs
from .rules import effective_paths, missed_impacts
from .seeds import seed_of
from .statistics import Kind, Planner, Statistic, scored
from .steps import exit_program, horizon_of, timed_program

_Exit = ExitTime | ExitProbability
Maker = Callable[[Motion, MonteCarlo, int], Run]  # from dynamics, how they step and a refinement
_MOST_PATIENCE = 32
_SIGNIFICANT = 5  # standard errors
_LEAST_WEIGHTY = 100
_PILOT_PATHS, _PATHS_ALL_ALIKE, _PATHS_FOR_A_GUESS = 32, 2, 200
_WEAK_NOISE = 100  # effective paths for each true one, from which the scatter no longer evens out where a step ends


class Job:
    """Building it checks the quantities; `run` computes them, all but exits from the same paths."""

    _gives_values = True  # or else their derivatives

    def __init__(self, dynamics: Motion, quantities: Sequence[Quantity], method: MonteCarlo) -> None:
        self._dynamics, self._quantities, self._method, self._seed = dynamics, quantities, method, seed_of(method)
        self._timed = [quantity for quantity in quantities if not isinstance(quantity, _Exit)]
        self._plans: dict[tuple[int, float], tuple[Plan, float | None]] = {}
        self._patience, self._guesses = 1.0, dict[Quantity, peaks.Guess]()
        if self._timed:
            self._plan(method.paths)[0].run_at(0)
        for quantity in quantities:
            if isinstance(quantity, _Exit):
                passage = bind_passage(dynamics, quantity)
                passage.require_reachable(dynamics, float(passage.levels.max()))

    def run(self, context: Context) -> list[Estimate]:
        exits = {n: quantity for n, quantity in enumerate(self._quantities) if isinstance(quantity, _Exit)}
        found: dict[int, Estimate] = {}
        with deadline.share(1 / (1 + len(exits))):
            timed = iter(self._run_timed(context) if self._timed else ())
        for number, quantity in exits.items():
            with deadline.share(1 / (len(exits) - len(found))):
                found[number] = self._exit(quantity, context.within(number))
        return [found[number] if number in exits else next(timed) for number in range(len(self._quantities))]

    def _stage(self, context: Context, paths: int) -> Context:
        return context if paths == self._method.paths else context.within("stage", paths)

    def _stepping(self, paths: int) -> MonteCarlo:
        """The method by which that many paths move."""
        return replace(self._method, paths=paths)

    def _run(self, make: Maker, paths: int, refinement: int, asked: int) -> Run:
        """Of which the first `asked` statistics are the users'."""
        return make(self._dynamics, self._stepping(paths), refinement)

    def _plan(self, paths: int) -> tuple[Plan, float | None]:
        """The plan for the patience of the moment, and its burn-in."""
        if (paths, patience := self._patience) not in self._plans:

            @cache
            def planned(dynamics: Motion, method: MonteCarlo) -> tuple[Planner, list[Statistic], Variant]:
                planner = Planner(dynamics, method, patience, self._guesses)
                statistics = list(map(planner, self._timed))
                statistics += [planner.forgetting()] if planner.burn_in is not None else []
                return planner, statistics, planner.needs.variant(dynamics, method)

            def make(dynamics: Motion, method: MonteCarlo, refinement: int) -> Run:
                planner, statistics, variant = planned(dynamics, method)
                times, frequency = sorted(planner.needs.times), planner.needs.frequency
                program, marks = timed_program(variant, times, method, self._seed, frequency, refinement)
                return Run(program, marks, statistics, paths if is_random else _PATHS_ALL_ALIKE)

            planner = planned(self._dynamics, self._stepping(paths))[0]
            horizon = horizon_of(self._dynamics, sorted(planner.needs.times))
            is_random = onset_of_chance(self._dynamics, horizon) < horizon
            run_at = cache(lambda refinement: self._run(make, paths, refinement, len(self._timed)))
            plan = Plan(run_at, len(self._timed), survey(self._dynamics, horizon), is_random)
            self._plans[paths, patience] = plan, planner.burn_in
        return self._plans[paths, patience]

    def _settled(self, paths: int, context: Context) -> Checked:
        """Lengthen the burn-in until the paths show that they have forgotten their start."""
        plan, burn_in = self._plan(paths)
        checked = Check(plan, self._method, context).run()
        while burn_in is not None and not _has_settled(checked):
            if 2 * self._patience > _MOST_PATIENCE:
                raise ValueError(
                    f"the paths have not settled by t = {burn_in:.3g}: the model drifts away, or reaches its "
                    "stationary state too slowly to simulate. Ask for finite times, or use the PDE"
                )
            self._patience *= 2
            try:
                plan, burn_in = self._plan(paths)
                checked = Check(plan, self._method, context).run(checked.refinement)
            except deadline.TimeIsUp:
                self._patience /= 2
                caution = "the paths had not yet forgotten their start, which the error leaves out"
                return replace(checked, cautions=[*checked.cautions, caution], is_cut_short=True)
        return checked

    def _guess_peaks(self, context: Context) -> None:
        """Where their quantiles lie, from a few paths. Those may blow up where the run's shorter steps will not."""
        plan, _ = self._plan(self._method.paths)
        if not (self._gives_values and plan.is_random and any(isinstance(quantity, Peak) for quantity in self._timed)):
            return
        for refinement in (0, 2, 4):
            with suppress(NotFinite):
                run = replace(plan.run_at(refinement), paths=_PATHS_FOR_A_GUESS)
                means = tally_all(run, self._method.backend, context.within("peaks"), None).tally.mean
                parts = np.split(means, np.cumsum([statistic.size for statistic in run.statistics]))
                for quantity, part in zip(self._timed, parts, strict=False):
                    if isinstance(quantity, Peak):
                        self._guesses[quantity] = peaks.Guess(*part[: 2 * np.size(quantity.times)].reshape(2, -1))
                self._plans.clear()
                return

    def _run_timed(self, context: Context) -> list[Estimate]:
        self._guess_peaks(context)
        burn_ins = {}

        def attempt(paths: int) -> Checked:
            checked = self._settled(paths, self._stage(context, paths))
            burn_ins[checked.reading.paths] = self._plan(paths)[1]
            return checked

        checked = to_tolerance(attempt, self._method)
        burn_in, statistics = burn_ins[checked.reading.paths], self._plan(self._method.paths)[0].run_at(0).statistics
        ends = np.cumsum([0, *(statistic.size for statistic in statistics)])
        estimates = []
        for number, quantity in enumerate(self._timed):
            own = slice(*ends[number : number + 2])
            if isinstance(quantity, Peak):
                estimates.append(self._peak(checked, own, quantity, statistics[number].heights))
                continue
            estimate = self._estimate(checked, own, isinstance(quantity, Density))
            if burn_in is not None and np.isinf(getattr(quantity, "times", math.inf)).any():
                estimate.info["burn_in"] = burn_in
                barrier = wells.barrier_to_other_wells(self._dynamics)
                if barrier > math.log(burn_in / survey(self._dynamics, math.inf).pace):
                    estimate.cautions.append(wells.caution(barrier))
            if isinstance(quantity, ImpactRate) and ONE in checked.sample.program.variant.jumps:
                missed = 0 if quantity.min_speed or self._method.dt else missed_impacts(self._dynamics)
                if (missed * estimate.value > estimate.error).any():
                    estimate.cautions.append(
                        f"about {missed:.1%} of the impacts are too slight for any step to see: give a min_speed"
                    )
            estimates.append(estimate)
        return estimates

    def _peak(self, checked: Checked, own: slice, quantity: Peak, heights: np.ndarray) -> Estimate:
        reading, shares = checked.reading, np.atleast_1d(quantity.probabilities)
        estimate = self._estimate(checked, slice(own.start, own.start + len(heights)))
        if not self._gives_values:
            return estimate
        estimate.parts = peaks.parts_of(reading.value[own], reading.error[own], heights, shares, reading.paths)
        estimate.cautions += peaks.caution_about(shares, reading.paths) if reading.by_chance[own].any() else []
        return estimate

    def _estimate(self, checked: Checked, part: slice, has_empty_cells: bool = False) -> Estimate:
        sample, reading, method, cautions = checked.sample, checked.reading, self._method, list(checked.cautions)
        paths = reading.paths if reading.by_chance.any() or not sample.is_whole else method.paths
        info: dict[str, Any] = {"seed": self._seed, "paths": paths, "steps": sample.steps}
        if method.dt is None:
            info["shortest_step"] = float(sample.program.lengths.shortest)
        else:
            info["step_bias_error"] = float(reading.bias_error[part].max())
        if method.dt is not None and reading.is_biased[part].any():
            info["advice"] = 'the bias of dt, in info["step_bias"], is not small beside the error: shorten dt'
        is_unseen = reading.is_unseen[part]
        if is_unseen.any():
            info["upper_bound"] = upper_bound(paths)
        if is_unseen.any() and not has_empty_cells:
            advice = (
                f"all {paths:,} paths gave the same value, so the error rests on an upper bound of "
                f"{info['upper_bound']:.2g} (at 95%) for the probability of any other. To resolve so rare an event, "
                "use more paths, a level nearer to the usual motion, or the PDE if it takes this problem"
            )
            if (is_unseen == reading.by_chance[part]).all():
                cautions.append(advice)
            else:
                info["advice"] = f"for some of these numbers, {advice}"
        if checked.is_cut_short:
            goal = f", short of rtol={method.rtol:g}" if method.rtol else f" of {method.paths:,}"
            where = f"after {paths:,} paths{goal}" if method.rtol or paths < method.paths else "before its checks"
            cautions.append(f"time_limit={method.time_limit:g} s ended the run {where}")
        value, error, bias = reading.value[part], reading.error[part], reading.bias[part]
        return Estimate(value, error, sample.backend, info, cautions, bias, checked.is_cut_short)

    def _exit(self, quantity: _Exit, context: Context) -> Estimate:
        """The time at which each level is reached or, for ExitProbability, the side."""
        dynamics, passage = self._dynamics, bind_passage(self._dynamics, quantity)
        functional, asks_side = passage.functional, isinstance(quantity, ExitProbability)
        levels, order = np.unique(passage.levels, return_inverse=True)
        ahead = levels[levels > passage.at_start(dynamics)]
        at_once = float(asks_side and self._gives_values and value_at_start(dynamics, functional.final) > 0)
        if not len(ahead):
            ran, zeros = backends.select(self._method.backend).name, np.zeros(order.size)
            return Estimate(zeros + at_once, zeros, ran, {"seed": self._seed}, step_bias=zeros)
        found = survey(dynamics, 10 / (dynamics.linear_rate or 1))
        is_random = dynamics.has_noise or dynamics.has_random_start
        kind = (
            Kind.BY_CHANCE if is_random and dynamics.is_random(functional.final + functional.integral) else Kind.CERTAIN
        )
        soonest = found.pace

        @cache
        def variant_of(own: Motion, scheme: MonteCarlo) -> Variant:
            (needs := Needs()).peak(bind_passage(own, quantity), ())
            return replace(
                needs.variant(own, scheme, exits=True), locates_levels=effective_paths(found, 1) > _WEAK_NOISE
            )

        def make(pace: float, of_side: bool, own: Motion, method: MonteCarlo, refinement: int) -> Run:
            watched, size = bind_passage(own, quantity).functional, len(ahead)
            clock = scored(size, lambda records: records.clock(), kind, lambda _: Extent(soonest))
            side = scored(size, lambda records: (records.value(watched, None) > 0) + 0 * records.clock(), kind)
            program = exit_program(variant_of(own, method), ahead, method, self._seed, found, pace, refinement)
            statistic = replace(side, is_probability=True) if of_side else clock
            return Run(program, np.zeros(1), [statistic], method.paths if is_random else _PATHS_ALL_ALIKE)

        variant = variant_of(dynamics, few := replace(self._method, paths=_PILOT_PATHS))
        # The steps must also be short beside the exit time itself, which a few paths show.
        pace = 1e9 if dynamics.is_linear and dynamics.linear_rate == 0 and not dynamics.has_walls else found.pace
        for _ in range(0 if variant.fixed else 20):
            pilot = replace(context, checkpoint=Context().checkpoint)
            means = tally_all(make(pace, False, dynamics, few, 0), self._method.backend, pilot, None).tally.mean[:-1]
            soonest = float(min(means[means > 0], default=pace))  # an uncertain start may lie beyond a level
            short = soonest if variant.steps_exactly else soonest / 2
            pace, settled = min(pace, short), short > pace / 2
            if settled:
                break

        def attempt(paths: int) -> Checked:
            maker = partial(make, pace, asks_side)
            plan = Plan(cache(lambda refinement: self._run(maker, paths, refinement, 1)), 1, found, is_random)
            return Check(plan, self._method, self._stage(context, paths)).run()

        checked = to_tolerance(attempt, self._method)
        result, passed = self._estimate(checked, slice(None)), len(levels) - len(ahead)
        if self._gives_values and not asks_side and _rests_on_few_paths(checked.reading):
            result.cautions.append(
                "a few very late exits make up this mean, so it may be infinite, and neither it nor its error can be "
                "trusted: use more paths, or ask for the Crossing by a finite time"
            )
        parts = (result.value, at_once), (result.error, 0), (checked.reading.bias, 0)
        value, error, bias = (np.pad(part, (passed, 0), constant_values=known)[order.ravel()] for part, known in parts)
        return replace(result, value=value, error=error, step_bias=bias)


def _rests_on_few_paths(reading: Reading) -> bool:
    """(Σ time)² / Σ time² counts the paths that matter. Where there is no mean, it does not grow with their number."""
    scatter = reading.error**2 * reading.paths
    weighty = reading.paths * reading.value**2 / (reading.value**2 + scatter + 1e-300)
    return bool(((reading.value > 0) & (weighty < min(_LEAST_WEIGHTY, reading.paths / 10))).any())


def _has_settled(checked: Checked) -> bool:
    """By the numbers of `Planner.forgetting`. Few paths give a poor standard error, so they need stronger evidence."""
    tally, own = checked.sample.tally, slice(len(checked.reading.value), -1)
    return bool((np.abs(tally.mean[own]) <= _SIGNIFICANT * (1 + 30 / tally.paths) * tally.standard_error[own]).all())
