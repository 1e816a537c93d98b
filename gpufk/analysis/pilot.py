"""A rough first look at a model: how far it roams and how long it remembers.

A small ensemble is run with crude steps. The PDE takes its first truncation boundaries from it and Monte Carlo its
first horizon, and each then checks that choice on its own results.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gpufk.base import budget
from gpufk.base.errors import NeverSettles, NotFinite
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import evaluate
from gpufk.problem.loads import Load
from gpufk.problem.oscillator import Oscillator
from gpufk.problem.states import Range

from .ensemble import MOST_STEPS, TURN_PER_STEP, Ensemble, rounded
from .general_ensemble import GeneralEnsemble
from .modal_ensemble import ModalEnsemble
from .oscillator_ensemble import OscillatorEnsemble
from .stationarity import is_held_by_hardening, known_correlation_time, require_stationary
from .timeline import pieces

# The largest change of a mean or a deviation, or correlation with the past, that counts as settled: four times the
# scatter of a correlation. One that has decayed to this within a span has a correlation time under 0.72 of it.
_SETTLED = 0.25
_REPEATED = 0.05  # of its range, by which a state with no noise may change and count as settled
_FAST_LOAD = 3
_ARRIVED = 1e-3  # of the first gap to a boundary
_LONGEST_WAIT = 2.0**100  # first steps. Where nothing sets a time scale the steps grow with the time, and never run out


@dataclass(frozen=True)
class PilotRun:
    """The scales of a motion. Tuples have an entry for each state, or for an oscillator's position and velocity."""

    reach: tuple[Range, ...]
    settled_reach: tuple[Range, ...]  # the same once the start is forgotten
    usual_reach: tuple[Range, ...]  # what is not rare at some time
    is_inflated: bool  # or else the reach is only that of a few hundred true paths
    scatters: tuple[float, ...]  # the root mean square of what differs between paths
    weakness: float  # how many times the motion is larger than that
    time_scale: float  # the shortest time in which the typical motion changes
    free_time_scale: float  # the same, not counting the time from wall to wall
    correlation_time: float  # the time in which it forgets its start; the horizon if it has not by then
    deformations: Range  # the reach of an oscillator's `delta`
    usual_deformations: Range  # that of a few hundred true paths
    duration: float  # for which the paths were followed
    conserves: bool  # whether some sum of random states is the same on every path, and so keeps its start
    is_unsettled: bool = False  # though it will settle: `correlation_time` is then only a lower bound

    def deformations_by(self, mass: Oscillator, horizon: float, beyond_usual: float = math.inf) -> Range:
        """The range of the plastic deformation by a horizon, which grows like a random walk after the pilot ends.

        Inflated noise takes it much further than the other states, so it may be capped at a multiple of the usual.
        """
        most = beyond_usual * (max(map(abs, self.usual_deformations)) or math.inf)
        low, high = np.clip(self.deformations, -most, most).tolist()
        longer = 1.0 if mass.feels_delta or math.isinf(horizon) else max(horizon / self.duration, 1.0)
        drift = 0.0 if 0.5 * -low < high < 2 * -low else (low + high) * (longer - math.sqrt(longer))
        return low * math.sqrt(longer) + min(drift, 0), high * math.sqrt(longer) + max(drift, 0)


def run_pilot(dynamics: Dynamics, horizon: float) -> PilotRun:
    """Follow a few paths up to `horizon`. For `inf`, raise ValueError unless it settles."""
    outcome = _outcome(dynamics.pilot_of or dynamics, horizon)
    if isinstance(outcome, ValueError):
        raise type(outcome)(*outcome.args)
    return outcome


@lru_cache(maxsize=64)
def _outcome(dynamics: Dynamics, horizon: float) -> PilotRun | ValueError:
    """The run, or why there is none. That takes longest to find out, and so is kept too."""
    try:
        return _first_that_stays_finite(dynamics, horizon)
    except ValueError as error:
        return type(error)(*error.args)


def _first_that_stays_finite(dynamics: Dynamics, horizon: float) -> PilotRun:
    with np.errstate(all="ignore"):
        if math.isinf(horizon):
            require_stationary(dynamics)
        # A softening spring may hold the true paths and lose the inflated ones, and crude steps may lose either.
        for inflation, turn in (
            (budget.current().noise_inflation, TURN_PER_STEP),
            (1.0, TURN_PER_STEP),
            (1.0, TURN_PER_STEP / 8),
        ):
            try:
                return _follow(_ensemble(dynamics, inflation, turn), horizon)
            except NotFinite as error:
                refusal = ValueError(*error.args)
    raise refusal


def with_fast_load_white(mass: Oscillator) -> Oscillator:
    """The oscillator with white noise in place of a load so fast that it would set the time scale."""
    load = mass.load
    plain = replace(mass, load=Load(0.0))
    if load.filters == 1 and load.rate > _FAST_LOAD * plain.linear_rate > 0:
        return replace(mass, load=Load(load.sigma * load.output[0] / load.rate))
    return mass


def moment_after_start(dynamics: Dynamics) -> float:
    """A horizon for a question about an uncertain start alone."""
    return 0.1 / (dynamics.linear_rate or 1.0)


def _ensemble(dynamics: Dynamics, inflation: float, turn: float) -> Ensemble:
    kind = OscillatorEnsemble if dynamics.mass else ModalEnsemble if dynamics.modal else GeneralEnsemble
    return kind(dynamics, inflation, turn)


def _follow(ensemble: Ensemble, horizon: float) -> PilotRun:
    if not ensemble.dynamics.depends_on_time or ensemble.dynamics.period:
        return _settle(ensemble, horizon)
    for start, end, rate in pieces(ensemble.dynamics, horizon):
        ensemble.advance(end, min((end - start) / 16, ensemble.turn / rate if rate else math.inf))
    return _summary(ensemble, horizon)


def _settle(ensemble: Ensemble, horizon: float) -> PilotRun:
    """Double the time until the paths have forgotten where they were half-way, or the horizon comes.

    Under a period all those times are whole cycles.
    """
    dynamics = ensemble.dynamics
    first = min(horizon, dynamics.period or 2 * ensemble.step_length(math.inf))
    fastest = max((rate for *_, rate in pieces(dynamics, first)), default=0) if dynamics.period else 0
    longest = min(first / 16, ensemble.turn / fastest if fastest else math.inf) if dynamics.period else math.inf
    ensemble.advance(first, min(first / 8, longest))
    last = horizon if math.isfinite(horizon) else _LONGEST_WAIT * first
    is_steady = False
    while ensemble.steps < MOST_STEPS and ensemble.time < last:
        before = ensemble.features()
        span, earlier = ensemble.time, ensemble.states.copy()
        ensemble.advance(min(2 * span, horizon), min(span / 4, longest))
        after = ensemble.features()
        spread = after.std(axis=1) + 1e-300
        moved = np.abs(after.mean(axis=1) - before.mean(axis=1)) / spread
        grown = np.abs(spread - before.std(axis=1)) / spread
        kept = np.nan_to_num(np.corrcoef(before, after)[: len(before), len(before) :])
        kept *= not dynamics.attracting  # a path never forgets at which boundary it has ended
        by_chance = (1.2 + math.sqrt(2 * math.log(kept.size))) / math.sqrt(after.shape[1])  # the largest of so many
        change = max(moved.max(), grown.max(), np.abs(kept).max())
        # Under weak noise or none, the crude steps of two cycles differ by more than the paths do.
        if dynamics.period and _repeats(ensemble, earlier):
            change = max(grown.max(), np.abs(kept).max()) if dynamics.has_noise else 0
        elif dynamics.period and not dynamics.has_noise:
            change = math.inf
        is_steady = change < max(_SETTLED, by_chance)
        if 2 * span < horizon and is_steady and _has_arrived(ensemble):
            on_the_way = ensemble.restart_reach()
            ensemble.advance(min(4 * span, horizon), min(span / 4, longest))
            return _summary(ensemble, max(span / 2, _least_correlation_time(dynamics)), on_the_way)
    if math.isfinite(horizon):
        return _summary(ensemble, horizon)
    if correlation_time := known_correlation_time(dynamics):  # it does settle, but slowly
        return _summary(ensemble, max(correlation_time, ensemble.time))
    # Where yields are rare the deformation outlasts any run of paths, and so may the way to a boundary.
    if is_held_by_hardening(dynamics) or (dynamics.attracting and is_steady):
        return replace(_summary(ensemble, ensemble.time), is_unsettled=True)
    raise NeverSettles(
        f"this model shows no stationary state by t = {ensemble.time:.3g}: it drifts away, or settles too slowly. "
        "Ask for finite times"
    )


def _repeats(ensemble: Ensemble, earlier: np.ndarray) -> bool:
    """Whether some states are where they were on every path, and the others are random with the mean that they had."""
    changes = ensemble.states - earlier
    is_back = (np.abs(changes) <= _REPEATED * ensemble.range()).all(axis=1)
    keeps_its_mean = np.abs(changes.mean(axis=1)) < _SETTLED * earlier.std(axis=1)
    return bool(is_back.any() and (is_back | keeps_its_mean & ensemble.dynamics.has_noise).all())


def _has_arrived(ensemble: Ensemble) -> bool:
    """Whether nearly all paths are at a boundary, if there is one that attracts them."""
    dynamics = ensemble.dynamics
    if not dynamics.attracting or dynamics.finish:
        return True
    state = dict(zip(dynamics.by_key, ensemble.states[:, : ensemble.paths], strict=True))
    gaps = ((evaluate(one.gap, state), evaluate(one.gap, dynamics.at_start)) for one in dynamics.attracting)
    return bool(np.any([now <= _ARRIVED * first for now, first in gaps], axis=0).mean() > 1 - _SETTLED / 4)


def correlation_time_of(dynamics: Dynamics) -> float:
    """The correlation time that a burn-in must outlast. Raises if the pilot run could not find it."""
    if (pilot := run_pilot(dynamics, math.inf)).is_unsettled:
        raise NeverSettles(
            f"this model has not settled by t = {pilot.duration:.3g}, which is too slow for paths: "
            "ask for finite times, or use the PDE"
        )
    return pilot.correlation_time


def _least_correlation_time(dynamics: Dynamics) -> float:
    """The correlation time that a few hundred paths can overlook: a filter's, or that of a slow mode."""
    if dynamics.oscillator:
        return dynamics.oscillator.load.correlation_time
    return max(
        [
            known_correlation_time(dynamics),
            *(sampled.source.correlation_time for sampled in dynamics.inputs_of("spectrum")),
        ]
    )


def _summary(ensemble: Ensemble, correlation_time: float, earlier: np.ndarray | None = None) -> PilotRun:
    def ranges(*reaches: np.ndarray) -> tuple[Range, ...]:
        return tuple(zip(np.vstack(reaches).min(axis=0).tolist(), np.vstack(reaches).max(axis=0).tolist(), strict=True))

    (turning, crossing), late = ensemble.rates(), ensemble.restart_reach()
    rate = max(ensemble.dynamics.linear_rate, 1 / correlation_time, turning)
    return PilotRun(
        ranges(late) if earlier is None else ranges(earlier, late),
        ranges(late),
        ranges(ensemble.usual),
        ensemble.is_inflated,
        tuple(map(rounded, ensemble.scatters)),
        ensemble.weakness(),
        rounded(1 / max(rate, crossing)),
        rounded(1 / rate),
        rounded(correlation_time),
        (float(ensemble.deformations[0]), float(ensemble.deformations[1])),
        (float(ensemble.usual_deformations[0]), float(ensemble.usual_deformations[1])),
        ensemble.time,
        _conserves(ensemble.states[:, : ensemble.paths]),
    )


def _conserves(states: np.ndarray) -> bool:
    random = states[np.ptp(states, axis=1) > 1e-9 * np.abs(states).max(axis=1)]
    return 1 < len(random) <= 3 and bool(np.linalg.eigvalsh(np.corrcoef(random))[0] < 1e-12)
