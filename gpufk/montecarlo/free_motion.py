"""Histories with no last time: a peak over all time, and exits. Each is followed until its motion has shown its all."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.estimate import Estimate, end_to_end
from gpufk.analysis.passages import bind_passage
from gpufk.analysis.timeline import end_of_loads
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import ExitProbability, ExitTime, Mean, Peak
from gpufk.services.context import Context

from .histories import Histories
from .instability import UNBOUNDED
from .one_history import OneHistory
from .peaks import parts_of_one_path

_PERIODS = 10, 100  # of the slowest mode: the fewest and the most in a first window, which lasts its time of decay
_MOST_DOUBLINGS = 6
_SAMPLES = 500  # in a window. The largest of so many phases of a sine is within 1e-4 of its top
_SAMPLING_ERROR = 2e-3
_FORESIGHT = 10  # windows for which a rise is taken to go on
_GOLDEN = (5**0.5 - 1) / 2


class Horizon(NamedTuple):
    """A time by which a peak has been reached, unless the motion `keeps_growing`."""

    time: float
    keeps_growing: bool = False
    cautions: tuple[str, ...] = ()


def _first_window(dynamics: Dynamics, end: float) -> tuple[float, int]:
    """How long to watch the motion at first, and how many of its modes oscillate."""
    modes = dynamics.eigenvalues[np.abs(dynamics.eigenvalues) > 1e-6 * dynamics.linear_rate]
    if not len(modes):
        return end or 1.0, 0
    period, decay = 2 * math.pi / np.abs(modes).min(), np.abs(modes.real).min()
    window = np.clip(1 / (decay + 1e-300), _PERIODS[0] * period, _PERIODS[1] * period)
    return float(f"{window:.3g}"), int((modes.imag > 0).sum())


def horizon_for(dynamics: Dynamics, of: Any, side: str, method: MonteCarlo, enough: float = math.inf) -> Horizon:
    """Watch two windows after the loads have ended, twice as long each time, until the second adds nothing to the peak
    and its own largest value would not either, were it to go on rising. A peak that is `enough` ends the search."""
    window, modes = _first_window(dynamics, end_of_loads(dynamics, 0))
    end = end_of_loads(dynamics, window * 2**_MOST_DOUBLINGS)
    is_driven = any("t" in node.variables for node in (*dynamics.coefficients, *dynamics.signals))
    phases = np.sort(np.arange(1, _SAMPLES + 1) * _GOLDEN % 1)  # which no period fits
    for window in (window * 2.0 ** np.arange(_MOST_DOUBLINGS + 1)).tolist():  # noqa: B020
        times = end + window, end + 2 * window
        samples = Mean(of, tuple(end + window * np.append(phases, 1 + phases)))
        first, last, *values = Histories(dynamics, [Peak(of, times, side=side), samples], method).first_look()
        heights = {"both": np.abs, "above": np.positive, "below": np.negative}[side](values).reshape(2, -1)
        if not max(first, last) < enough or not np.isfinite(last):
            return Horizon(times[1], keeps_growing=not np.isfinite(last))
        (earlier, later), swings = heights.max(axis=1), np.ptp(np.reshape(values, (2, -1)), axis=1)
        slack = _SAMPLING_ERROR * max(abs(last), swings[1])
        rise = max(later - earlier - _SAMPLING_ERROR * swings[1], 0)
        if last - first <= 1e-6 * abs(last) and later + _FORESIGHT * rise <= last + slack:
            lives_on = modes > 1 and swings[1] > 0.5 * swings[0] and later + swings[1] > last + slack
            cause = "its equations still depend on t" if is_driven else "the motion has not died out"
            caution = f"it was followed up to t = {times[1]:.4g}, where {cause}, so a later value may be larger"
            return Horizon(times[1], cautions=(caution,) * bool(is_driven or lives_on))
    return Horizon(times[1], keeps_growing=True)


def _still_grows(horizon: Horizon, advice: str) -> ValueError:
    return ValueError(f"the motion still grows at t = {horizon.time:.4g}, long after any record has ended: {advice}")


class PeakOfAllTime:
    def __init__(self, dynamics: Dynamics, peak: Peak, method: MonteCarlo) -> None:
        self._dynamics, self._peak, self._method = dynamics, peak, method

    def run(self, context: Context) -> list[Estimate]:
        peak, asked = self._peak, np.atleast_1d(self._peak.times)
        horizon = horizon_for(self._dynamics, peak.of, peak.side, self._method)
        late = max(horizon.time, asked[np.isfinite(asked)].max(initial=0))
        finite = replace(peak, times=tuple(np.minimum(asked, late)))
        (estimate,) = OneHistory(self._dynamics, [finite], self._method).run(context)
        if horizon.keeps_growing and UNBOUNDED not in estimate.cautions:
            raise _still_grows(horizon, "ask for finite times")
        if horizon.keeps_growing:
            estimate.value = np.where(np.isinf(asked), -math.inf if peak.side == "below" else math.inf, estimate.value)
            estimate.error = np.where(np.isinf(asked), math.inf, estimate.error)
            estimate.parts = parts_of_one_path(estimate.value, estimate.error, np.atleast_1d(peak.probabilities))
        estimate.cautions += horizon.cautions
        estimate.info["horizon"] = late
        return [estimate]


class ExitOfAHistory:
    """When one path reaches each level, or on which side. Each level has a run that stops there."""

    def __init__(self, dynamics: Dynamics, quantity: ExitTime | ExitProbability, method: MonteCarlo) -> None:
        self._dynamics, self._quantity, self._method = dynamics, quantity, method
        self._passage, self._side = bind_passage(dynamics, quantity), getattr(quantity, "side", "both")

    def run(self, context: Context) -> list[Estimate]:
        levels, order = np.unique(self._passage.levels, return_inverse=True)
        horizon = horizon_for(self._dynamics, self._quantity.of, self._side, self._method, 1.01 * abs(levels[-1]))
        by_level = []
        for number, level in enumerate(levels.tolist()):
            context.progress.show("one path", number / len(levels))
            by_level.append(self._at(level, horizon, context))
        estimate = end_to_end([by_level[n] for n in order.ravel()])
        return [replace(estimate, step_bias=0 * estimate.error)]

    def _at(self, level: float, horizon: Horizon, context: Context) -> Estimate:
        peak, asks_side = (
            Peak(self._quantity.of, horizon.time, side=self._side),
            isinstance(self._quantity, ExitProbability),
        )
        histories = Histories(self._dynamics, [peak], self._method, stop=level, gives_exit=True)
        estimate = histories.exit_estimate(histories.outcome())
        height, time, side = estimate.value
        doubt = estimate.error[0]
        if np.isnan(estimate.value).any():
            raise ValueError(f"the path blew up before its exit: {self._dynamics.advice_on_blowing_up}")
        if height >= level:
            return replace(
                estimate, value=np.array([side if asks_side else time]), error=estimate.error[1:2] * (not asks_side)
            )
        if horizon.keeps_growing:
            raise _still_grows(horizon, "lower the level, or ask for the Crossing by a finite time")
        if asks_side:
            raise ValueError(
                "this path never exits, so it has no side: lower the level, or ask for the Peak on each side"
            )
        grazes = ["the peak is within its error of a level, so it may exit after all"] * bool(level - height <= doubt)
        cautions = [*estimate.cautions, *horizon.cautions, *grazes]
        return replace(estimate, value=np.array([math.inf]), error=np.zeros(1), cautions=cautions)
