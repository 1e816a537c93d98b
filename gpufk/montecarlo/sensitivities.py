"""Sensitivities on common random numbers: each path runs in models on both sides of the given one.

The change shrinks and grows with the steps, so the check that measures their bias measures its bias too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from gpufk.analysis.pilot import PilotRun, run_pilot
from gpufk.analysis.variation import Variation, slope_weights
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Quantity

from .batches import Maker, Run
from .extents import Extent, stiffest_rate
from .job import MonteCarloJob
from .paired import PairedRun
from .statistics import Kind, Statistic

_PATTERNS = (-1, 1), (-0.5, 0.5), (-0.25, 0.25), (0, 0.5, 1), (0, -0.5, -1)
_FIRST_CHANGE, _LARGEST_CHANGE = 0.5, 0.25  # of the scale; the first over the fifth root of the paths
_FIRST_STEP = 1 / 64  # of the time scale


def _as_a_sensitivity(statistic: Statistic, scale: float) -> Statistic:
    def extent(pilot: PilotRun) -> Extent:
        return Extent(statistic.extent(pilot).size / scale, has_both_signs=True)

    # A value that is exact still has a slope that errs with the change. Counts that are exact are 0 in every model.
    kinds = np.maximum(statistic.kinds, Kind.CERTAIN) if statistic.score else statistic.kinds
    summary = statistic.summary_of_slopes
    return replace(statistic, kinds=kinds, extent=extent, is_probability=False, is_relative=False, summary=summary)


class MonteCarloSensitivityJob(MonteCarloJob):
    _gives_values = False

    def __init__(self, variation: Variation, quantities: Sequence[Quantity], method: MonteCarlo) -> None:
        self._variation = variation
        self._changed = cache(lambda offset: replace(variation.at(offset), pilot_of=variation.at(0)))
        super().__init__(variation.at(0), quantities, method)

    def _fixed_step(self, plain: Run) -> float | None:
        """Steps that close in on events fall differently in two models, and their paths then part. Fixed ones keep
        them together, and serve unless they would miss what only a touch or the slightest impact shows."""
        variant, lengths = plain.program.variant, plain.program.lengths
        has_rough_threshold = any(switch.role == "threshold" and switch.is_rough for switch in variant.switches)
        is_subtle = variant.counts_every_impact or has_rough_threshold
        if variant.fixed or is_subtle or not (variant.has_events or variant.has_bends):
            return self._method.dt
        pilot = run_pilot(self._dynamics, 10 * lengths.horizon if variant.exits else lengths.horizon)
        time_scale = min(pilot.time_scale, lengths.earliest)
        return min(_FIRST_STEP * time_scale, 0.25 / (stiffest_rate(variant, pilot) or 1e-300), lengths.longest)

    def _run(self, make: Maker, paths: int, refinement: int, asked: int) -> Run:
        method = self._stepping(paths)
        if (dt := self._fixed_step(make(self._dynamics, method, 0))) is not None:
            method = replace(method, scheme="fixed", dt=dt)
        plain = make(self._dynamics, method, refinement)
        change = _FIRST_CHANGE * paths**-0.2 * (2.0 if dt else 4.0) ** (-refinement / 2)
        offsets = self._variation.offsets(min(change, _LARGEST_CHANGE), _PATTERNS)
        runs = [_in_step_with(plain, make(self._changed(offset), method, refinement)) for offset in offsets.tolist()]
        statistics = [
            _as_a_sensitivity(statistic, self._variation.scale) if n < asked else statistic
            for n, statistic in enumerate(plain.statistics)
        ]
        weights = slope_weights(offsets).tolist()
        return PairedRun(
            plain.program, plain.output_times, statistics, plain.paths, runs=runs, weights=weights, asked=asked
        )


def _in_step_with(plain: Run, run: Run) -> Run:
    """A run with the steps of the plain one, which the rules would make a little longer or shorter for it."""
    program, lengths = run.program, plain.program.lengths
    if program.intervals.shape != plain.program.intervals.shape or len(program.lengths.floors) != len(lengths.floors):
        return run
    intervals = program.intervals.copy()
    pilot = run_pilot(program.variant.dynamics, lengths.horizon)
    intervals[:, 2] = plain.program.intervals[:, 2]
    settings = program.settings | program.variant.settings(lengths, program.variant.nudges(pilot))
    return replace(run, program=replace(program, lengths=lengths, intervals=intervals, settings=settings))
