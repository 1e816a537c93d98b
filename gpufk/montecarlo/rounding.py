"""The error of single precision, measured by running some of the same paths in double."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.pilot import PilotRun
from gpufk.base import deadline
from gpufk.services.context import Context

from .batches import tally_all
from .bias import CheckedSample, RunPlan
from .paired import PairedRun

_OF_A_STEP = 4 * 2.0**-24  # what one step may add to a relative error, with room for a probability in a tail
_SHARE_OF_PATHS, _LEAST_PATHS = 1 / 16, 256
_SIGNIFICANT = 2  # standard errors of the difference


def rounding_may_matter(checked: CheckedSample, pilot: PilotRun, is_random: bool) -> Any:
    """Whether rounding could be a third of an error, if that of all the steps within a path's memory added up."""
    measurement, sample = checked.measurement, checked.sample
    remembered = 1 if sample.program.variant.exits else min(pilot.correlation_time / sample.program.lengths.horizon, 1)
    offsets = [abs(high + low) / (high - low) for low, high in pilot.reach if high > low]  # which cost digits
    share = _OF_A_STEP * sample.tally.mean[-1] * remembered * max([1, *offsets])
    sizes = np.hypot(measurement.value, measurement.error * np.sqrt(measurement.paths))
    return (share * sizes > measurement.error / 3).any(axis=0) | (not is_random)


def with_rounding(checked: CheckedSample, plan: RunPlan, context: Context) -> CheckedSample:
    """The sample with its rounding in its error."""
    measurement = checked.measurement
    if not checked.sample.program.variant.single or not rounding_may_matter(checked, plan.pilot, plan.is_random):
        return checked
    run = plan.run_at(checked.refinement)
    run = replace(run, paths=min(measurement.paths, max(_LEAST_PATHS, round(_SHARE_OF_PATHS * measurement.paths))))
    difference = PairedRun.of_difference(run, run.in_double(), plan.asked)
    try:
        tally = tally_all(difference, checked.sample.backend, context.within("rounding"), None).tally
    except deadline.TimeIsUp:
        caution = "no time was left to measure the rounding of single precision, and the error leaves it out"
        return replace(checked, cautions=[*checked.cautions, caution], is_cut_short=True)
    count = len(measurement.value)
    rounding = np.maximum(np.abs(tally.mean[:count]) - _SIGNIFICANT * tally.standard_error[:count], 0)
    return replace(checked, measurement=replace(measurement, error=measurement.error + rounding))
