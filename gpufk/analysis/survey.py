"""A rough first look at a model: how far it roams and how long it remembers.

A small ensemble is run with crude steps. The PDE takes its first cuts from it and Monte Carlo its first horizon,
and each then checks that choice on its own results.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpufk.base.errors import NotFinite
from gpufk.problem.dynamics import Dynamics

from .ensemble import MOST_STEPS, TURN_PER_STEP, Ensemble
from .stationarity import is_confined, require_stationary
from .timeline import pieces

# Half of the paths feel this much more noise, which takes them as far as a true path goes once in about 1e10.
_HEAT = 2.0

Range = tuple[float, float]


@dataclass(frozen=True)
class Survey:
    reach: tuple[Range, Range]  # of position and velocity
    settled_reach: tuple[Range, Range]  # the same once the start is forgotten
    usual_reach: Range  # the positions that are not rare at some time
    speed: float  # root mean square of the velocity
    scatter: float  # the part of it that differs between paths
    position_scatter: float
    pace: float  # the shortest time in which the typical motion changes
    free_pace: float  # the same, not counting the time from wall to wall
    memory: float  # the time in which it forgets its start; the horizon if it has not by then


@lru_cache(maxsize=64)
def survey(dynamics: Dynamics, horizon: float) -> Survey:
    """Survey the motion up to `horizon`. For `inf`, raise ValueError unless it settles."""
    with np.errstate(all="ignore"):
        if math.isinf(horizon):
            require_stationary(dynamics)
        # A softening spring may hold the true paths and lose the hot ones, and crude steps may lose either.
        for heat, turn in ((_HEAT, TURN_PER_STEP), (1.0, TURN_PER_STEP), (1.0, TURN_PER_STEP / 8)):
            try:
                return _follow(Ensemble(dynamics, heat, turn), horizon)
            except NotFinite as error:
                refusal = ValueError(*error.args)
    raise refusal


def _follow(ensemble: Ensemble, horizon: float) -> Survey:
    if not ensemble.dynamics.depends_on_time:
        return _settle(ensemble, horizon)
    for start, end, rate in pieces(ensemble.dynamics, horizon):
        ensemble.advance(end, min((end - start) / 16, ensemble.turn / rate if rate else math.inf))
    return _summary(ensemble, horizon)


def _settle(ensemble: Ensemble, horizon: float) -> Survey:
    """Double the time until the paths have forgotten where they were half-way, or the horizon comes."""
    dynamics = ensemble.dynamics
    first = min(horizon, 2 * ensemble.step_length(math.inf))
    ensemble.advance(first, first / 8)
    while ensemble.steps < MOST_STEPS and ensemble.time < horizon:
        before, span = ensemble.features(), ensemble.time
        ensemble.advance(min(2 * span, horizon), span / 4)
        after = ensemble.features()
        spread = after.std(axis=1) + 1e-300
        moved = np.abs(after.mean(axis=1) - before.mean(axis=1)) / spread
        grown = np.abs(spread - before.std(axis=1)) / spread
        kept = np.nan_to_num(np.corrcoef(before, after)[: len(before), len(before) :])
        if 2 * span < horizon and max(moved.max(), grown.max(), np.abs(kept).max()) < 0.25:
            on_the_way = ensemble.restart_reach()
            ensemble.advance(min(4 * span, horizon), span / 4)
            return _summary(ensemble, max(span / 2, dynamics.load.memory), on_the_way)
    if math.isfinite(horizon):
        return _summary(ensemble, horizon)
    if is_confined(dynamics):  # it does settle, but slowly
        return _summary(ensemble, max(2 / dynamics.damping, ensemble.time))
    raise ValueError(
        f"this model shows no stationary state by t = {ensemble.time:.3g}: it drifts away, or settles too slowly. "
        "Ask for finite times"
    )


def _summary(ensemble: Ensemble, memory: float, earlier: np.ndarray | None = None) -> Survey:
    def ranges(*reaches: np.ndarray) -> tuple[Range, Range]:
        (q_low, y_low), (q_high, y_high) = np.vstack(reaches).min(axis=0), np.vstack(reaches).max(axis=0)
        return (float(q_low), float(q_high)), (float(y_low), float(y_high))

    dynamics = ensemble.dynamics
    speed, scatter, position_scatter = np.sqrt(ensemble.squares / ensemble.time)
    rate = max(dynamics.linear_rate, 1 / memory, ensemble.typical_rate())
    pace = 1 / max(rate, speed / (dynamics.high - dynamics.low) / 2)
    late = ensemble.restart_reach()
    whole = ranges(late) if earlier is None else ranges(earlier, late)
    # Rounded, so that a run that resumes on another machine makes the same plan.
    scales = (float(f"{scale:.4g}") for scale in (speed, scatter, position_scatter, pace, 1 / rate, memory))
    return Survey(whole, ranges(late), ensemble.usual, *scales)
