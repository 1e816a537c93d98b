"""Paths that run until they reach some levels: when they do or, for ExitProbability, on which side."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from gpufk import backends
from gpufk.analysis.estimate import Estimate
from gpufk.analysis.functionals import value_at_start
from gpufk.analysis.passages import bind_passage, is_timed_exit
from gpufk.analysis.pilot import PilotRun, run_pilot
from gpufk.base.caching import cached_property
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import ExitProbability, ExitTime
from gpufk.services.context import Context

from .batches import PATHS_ALL_ALIKE, Maker, Run, tally_all
from .bias import CheckedSample
from .estimates import estimate_of
from .extents import Extent
from .measurement import Measurement
from .records import Needs
from .rules import effective_paths
from .statistics import Kind, scored
from .steps import exit_program
from .variant import Variant

ExitQuantity = ExitTime | ExitProbability
_PILOT_PATHS, _MOST_PILOTS, _LEAST_WEIGHTY = 32, 20, 100
_WEAK_NOISE = 100  # effective paths for each true one, from which the scatter no longer evens out where a step ends


class Exits:
    """The exits at the levels that lie `ahead` of the start. The others are reached at once."""

    def __init__(self, dynamics: Dynamics, quantity: ExitQuantity, seed: int) -> None:
        self._dynamics, self._quantity, self._seed = dynamics, quantity, seed
        if is_timed_exit(dynamics, quantity):  # which only a Sensitivity brings here
            raise ValueError(
                "paths give no Sensitivity of an exit with t, a record or a discount: take that of a Crossing"
            )
        passage = bind_passage(dynamics, quantity)
        self._asks_side = isinstance(quantity, ExitProbability)
        passage.require_reachable(dynamics, float(passage.levels.max()))
        self._functional = passage.functional
        self._levels, self._order = np.unique(passage.levels, return_inverse=True)
        self.ahead = self._levels[self._levels > passage.at_start(dynamics)]
        self.is_random = dynamics.has_noise or dynamics.has_random_start
        self._variant = cache(self._variant_of)

    @cached_property
    def pilot(self) -> PilotRun:
        return run_pilot(self._dynamics, 10 / (self._dynamics.linear_rate or 1))

    def _variant_of(self, dynamics: Dynamics, method: MonteCarlo) -> Variant:
        (needs := Needs()).peak(bind_passage(dynamics, self._quantity), ())
        is_weak = effective_paths(self.pilot, 1) > _WEAK_NOISE
        return replace(needs.variant(dynamics, method, exits=True), locates_levels=is_weak)

    def _run(
        self, time_scale: float, soonest: float, of_side: bool, dynamics: Dynamics, method: MonteCarlo, refinement: int
    ) -> Run:
        watched = bind_passage(dynamics, self._quantity).functional
        size = len(self.ahead)
        by_chance = self.is_random and self._dynamics.is_random(self._functional.final + self._functional.integral)
        kind = Kind.BY_CHANCE if by_chance else Kind.CERTAIN
        clock = scored(size, lambda records: records.clock(), kind, lambda _: Extent(soonest))
        side = scored(size, lambda records: (records.value(watched, None) > 0) + 0 * records.clock(), kind)
        variant = self._variant(dynamics, method)
        program = exit_program(variant, self.ahead, method, self._seed, self.pilot, time_scale, refinement)
        statistic = replace(side, is_probability=True) if of_side else clock
        return Run(program, np.zeros(1), [statistic], method.paths if self.is_random else PATHS_ALL_ALIKE)

    def maker(self, method: MonteCarlo, context: Context) -> Maker:
        """The maker of runs, whose steps are also short beside the exit time that a few paths show."""
        dynamics = self._dynamics
        few = replace(method, paths=_PILOT_PATHS)
        soonest = self.pilot.time_scale
        variant = self._variant(dynamics, few)
        unsaved = replace(context, checkpoint=Context().checkpoint)
        time_scale = 1e9 if dynamics.is_linear and dynamics.linear_rate == 0 and not dynamics.has_walls else soonest
        for _ in range(0 if variant.fixed else _MOST_PILOTS):
            pilot = self._run(time_scale, soonest, False, dynamics, few, 0)
            means = tally_all(pilot, method.backend, unsaved, None).tally.mean[:-1]
            soonest = float(min(means[means > 0], default=time_scale))  # an uncertain start may lie beyond a level
            short = soonest if variant.steps_exactly else soonest / 2
            time_scale, settled = min(time_scale, short), short > time_scale / 2
            if settled:
                break
        return partial(self._run, time_scale, soonest, self._asks_side)

    def estimate(self, checked: CheckedSample | None, method: MonteCarlo, gives_values: bool) -> Estimate:
        """The estimate for all levels, in the order in which they were asked. With none ahead, nothing was run."""
        at_once = float(self._asks_side and gives_values and value_at_start(self._dynamics, self._functional.final) > 0)
        if checked is None:
            ran, zeros = backends.select(method.backend).name, np.zeros(self._order.size)
            return Estimate(zeros + at_once, zeros, ran, {"seed": self._seed}, step_bias=zeros)
        measurement = checked.measurement
        has_heavy_tail = np.isfinite(measurement.tail_index).any()
        if gives_values:  # an exit has a warning of its own
            checked = replace(checked, measurement=replace(measurement, tail_index=measurement.tail_index + np.inf))
        result = estimate_of(checked, slice(None), method)
        passed = len(self._levels) - len(self.ahead)
        if gives_values and not self._asks_side and (_rests_on_few_paths(measurement) or has_heavy_tail):
            result.cautions.append(
                "a few very late exits make up this mean, so it may be infinite, and neither it nor its error can be "
                "trusted: use more paths, or ask for the Crossing by a finite time"
            )
        value, error, bias = (
            np.pad(part, (passed, 0), constant_values=known)[self._order.ravel()]
            for part, known in ((result.value, at_once), (result.error, 0), (checked.measurement.bias, 0))
        )
        return replace(result, value=value, error=error, step_bias=bias)


def _rests_on_few_paths(measurement: Measurement) -> bool:
    """(Σ time)² / Σ time² counts the paths that matter. Where there is no mean, it does not grow with their number."""
    scatter = measurement.error**2 * measurement.paths
    weighty = measurement.paths * measurement.value**2 / (measurement.value**2 + scatter + 1e-300)
    return bool(((measurement.value > 0) & (weighty < min(_LEAST_WEIGHTY, measurement.paths / 10))).any())
