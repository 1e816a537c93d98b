"""What the scores of `Planner.forgetting` say of the start: they are 0 once the paths have forgotten it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.problem.quantities import Quantity

from .bias import CheckedSample
from .measurement import upper_bound

# Standard errors beyond what the largest of the scores is by chance.
_CALLS_FOR_LONGER, _WIDENS_THE_ERROR = 2.0, 1.0


def _excess(checked: CheckedSample) -> Any:
    """By how many standard errors the worst score is beyond chance. Few paths give a poor error, and count for less."""
    tally = checked.sample.tally
    part = slice(len(checked.measurement.value), -1)
    means, errors = np.abs(tally.mean[part]), tally.standard_error[part] * (1 + 30 / tally.paths)
    with np.errstate(all="ignore"):
        worst = np.where(means > 0, means / errors, 0).max(axis=0, initial=0)
    return worst - math.sqrt(2 * math.log(max(len(means), 3)))


def has_settled(checked: CheckedSample) -> Any:
    """Whether the paths have settled, at each point if there are several."""
    return _excess(checked) <= _CALLS_FOR_LONGER


def with_memory(checked: CheckedSample, part: slice, quantity: Quantity, is_absorbed: bool) -> CheckedSample:
    """The sample in which a quantity's limits may be as far from settled as the worst score shows the states to be.

    Where paths end up at a boundary, the last few that have not would pass for a heavy tail, or for a tiny error.
    """
    measurement = checked.measurement
    times = np.atleast_1d(getattr(quantity, "times", math.inf))
    is_limit = np.zeros(len(measurement.value), bool)
    is_limit[part] = np.repeat(np.isinf(times), (part.stop - part.start) // len(times))
    is_limit = (is_limit & measurement.by_chance.T).T
    left = math.sqrt(2) * np.clip(_excess(checked) - _WIDENS_THE_ERROR, 0, _CALLS_FOR_LONGER)
    error = np.where(is_limit, measurement.error * np.hypot(1, left), measurement.error)
    tail_index = measurement.tail_index
    if is_absorbed:
        error = np.maximum(error, is_limit * upper_bound(measurement.paths) * measurement.size)
        tail_index = np.where(is_limit, np.inf, tail_index)
    return replace(checked, measurement=replace(measurement, error=error, tail_index=tail_index))
