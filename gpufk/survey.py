"""A rough first look at a model: how far it roams and how long it remembers.

A small ensemble is run with crude steps. The PDE takes its first cuts from it and Monte Carlo its first horizon,
and each then checks that choice on its own results.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .dynamics import Dynamics
from .expressions import ZERO, derivative, evaluate
from .timeline import pieces

_PATHS = 256
# Half of the paths feel this much more noise, which takes them as far as a true path goes once in about 1e10.
_HEAT = 2.0
_MOST_STEPS = 15_000
_TURN_PER_STEP = 0.25
_USUAL_DEVIATIONS = 2.75


Range = tuple[float, float]


@dataclass(frozen=True)
class Survey:
    reach: tuple[Range, Range]  # of position and velocity
    settled_reach: tuple[Range, Range]  # the same once the start is forgotten
    usual_reach: Range  # the positions that are not rare at some time
    speed: float  # root mean square of the velocity
    scatter: float  # the part of it that differs between paths
    pace: float  # the shortest time in which the typical motion changes
    free_pace: float  # the same, not counting the time from wall to wall
    memory: float  # the time in which it forgets its start; the horizon if it has not by then


@lru_cache(maxsize=64)
def survey(dynamics: Dynamics, horizon: float) -> Survey:
    """Survey the motion up to `horizon`. For `inf`, raise ValueError unless it settles."""
    with np.errstate(all="ignore"):
        if math.isinf(horizon):
            _require_stationary(dynamics)
        try:
            return _follow(_Ensemble(dynamics, _HEAT), horizon)
        except _BlownUp:  # a softening spring may hold the true paths, and lose the hot ones
            return _follow(_Ensemble(dynamics, 1.0), horizon)


class _BlownUp(ValueError):
    pass


def _follow(ensemble: "_Ensemble", horizon: float) -> Survey:
    if not ensemble.dynamics.depends_on_time:
        return _settle(ensemble, horizon)
    for start, end, rate in pieces(ensemble.dynamics, horizon):
        ensemble.advance(end, min((end - start) / 16, _TURN_PER_STEP / rate if rate else math.inf))
    return ensemble.summary(horizon)


def _refuse_limit(reason: str) -> ValueError:
    return ValueError(f"this model has no stationary state, because {reason}: ask for finite times")


def _is_confined(dynamics: Dynamics) -> bool | None:
    """For a damped model with a potential: whether that rises far above the noise's energy where no wall stands."""
    if dynamics.slip != ZERO or dynamics.damping <= 0 or not dynamics.acceleration.variables <= {"q", "y"}:
        return None
    if not dynamics.force.variables <= {"q"}:
        return None
    energy = (dynamics.load.sigma * dynamics.envelope.value) ** 2 / (2 * dynamics.damping)
    for sign, wall in ((-1, dynamics.low), (1, dynamics.high)):
        if math.isinf(wall):
            q = dynamics.start[0] + sign * np.geomspace(1e-20, 1e20, 20_000)
            potential = -np.cumsum(evaluate(dynamics.acceleration, {"q": q[1:], "y": 0.0}) * np.diff(q))
            if np.isnan(potential).any():
                return None
            if not potential[-1] > potential.min() + 50 * energy:
                return False
    return True


def _require_stationary(dynamics: Dynamics) -> None:
    if dynamics.depends_on_time:
        raise _refuse_limit("its force or envelope depends on t")
    if dynamics.load.sigma * dynamics.envelope.value == 0:
        raise _refuse_limit("it has no noise")
    if _is_confined(dynamics) is False:
        raise _refuse_limit("nothing stops it from drifting away")
    if not dynamics.is_linear:
        return
    push = dynamics.force.value
    held_above = math.isfinite(dynamics.high) or dynamics.stiffness > 0 or (dynamics.stiffness == 0 and push < 0)
    held_below = math.isfinite(dynamics.low) or dynamics.stiffness > 0 or (dynamics.stiffness == 0 and push > 0)
    if not (held_above and held_below):
        raise _refuse_limit("nothing stops it from drifting away")
    walls_dissipate = dynamics.restitution < 1 or (
        dynamics.wall == "yield" and dynamics.hardening < 1 and dynamics.stiffness * dynamics.high > abs(push)
    )
    if dynamics.damping < 0 or (dynamics.damping == 0 and not walls_dissipate):
        raise _refuse_limit("with no damping its energy grows for ever")


def _settle(ensemble: "_Ensemble", horizon: float) -> Survey:
    """Double the time until the paths have forgotten where they were half-way, or the horizon comes."""
    dynamics = ensemble.dynamics
    first = min(horizon, 2 * ensemble.step_length(math.inf))
    ensemble.advance(first, first / 8)
    while ensemble.steps < _MOST_STEPS and ensemble.time < horizon:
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
            return ensemble.summary(max(span / 2, dynamics.load.memory), on_the_way)
    if math.isfinite(horizon):
        return ensemble.summary(horizon)
    if _is_confined(dynamics):  # it does settle, but slowly
        return ensemble.summary(max(2 / dynamics.damping, ensemble.time))
    raise ValueError(
        f"this model shows no stationary state by t = {ensemble.time:.3g}: it drifts away, or settles too slowly. "
        "Ask for finite times"
    )


class _Ensemble:
    def __init__(self, dynamics: Dynamics, heat: float) -> None:
        self.dynamics, self.time, self.steps = dynamics, 0.0, 0
        self.random = np.random.default_rng(0)
        self.heat = np.repeat([1.0, heat], _PATHS)
        self.q, self.y = (np.full(2 * _PATHS, value) for value in dynamics.start)
        self.delta = np.zeros(2 * _PATHS)
        spread = np.array(dynamics.load.spread)[:, None]
        self.filter = spread * self.heat * self.random.standard_normal((len(spread), 2 * _PATHS))
        self.lowest, self.highest = np.array([self.q, self.y]), np.array([self.q, self.y])
        self.square_speed = self.variance = 0.0
        self.usual = dynamics.start[0], dynamics.start[0]
        self.friction = -derivative(dynamics.acceleration, "y")

    def state(self, time: float) -> dict:
        outward = np.where(self.y > 0, self.q >= self.dynamics.high, self.q <= self.dynamics.low)
        return {"q": self.q, "y": self.y, "delta": self.delta, "plastic": outward * 1.0, "t": time}

    def features(self) -> np.ndarray:
        """What must settle: position, velocity, and their distances from the mean."""
        rows = [self.q[:_PATHS], self.y[:_PATHS]]
        rows += [np.abs(row - row.mean()) for row in rows]
        if "delta" in self.dynamics.acceleration.variables:
            rows.append(self.delta[:_PATHS])
        return np.array(rows)

    def rate(self) -> float:
        dynamics = self.dynamics
        rate = max(math.sqrt(abs(dynamics.stiffness)), abs(dynamics.damping) / 6, dynamics.load.rate)
        if dynamics.local_rate != ZERO:
            rate += float(np.nan_to_num(evaluate(dynamics.local_rate, self.state(self.time)), posinf=0).max()) / 2
        return rate

    def step_length(self, longest: float) -> float:
        dynamics, rate = self.dynamics, self.rate()
        width, sigma = dynamics.high - dynamics.low, dynamics.load.sigma
        if dynamics.wall == "impact" or rate == 0:
            rate = max(rate, float(np.abs(self.y).mean()) / width, (sigma / width) ** (2 / 3))
        step = min(longest, _TURN_PER_STEP / rate if rate else math.inf)
        # With no rate at the start (a purely cubic spring, say), begin small and let the doubling find the scale.
        return step if math.isfinite(step) else 1e-6

    def advance(self, end: float, longest: float) -> None:
        while self.time < end and self.steps < 2 * _MOST_STEPS:
            remaining = end - self.time
            step = min(self.step_length(longest), remaining)
            self._step(step)
            self.time, self.steps = (end if step == remaining else self.time + step), self.steps + 1
            if not np.abs(self.y).max() + np.abs(self.q).max() < 1e100 or step < 1e-13 * self.time < remaining:
                raise _BlownUp(
                    f"paths blow up, or their drift is not a number, near t = {self.time:.3g}: "
                    "check the signs in the drift, and the arguments of sqrt, log and powers"
                )

    def _step(self, step: float) -> None:
        """Drift, kick, drift: it keeps an undamped oscillator's energy, and the right variance at any damping."""
        dynamics, load, middle = self.dynamics, self.dynamics.load, self.time + step / 2
        kick = load.sigma * math.sqrt(step) * self.heat * self.random.standard_normal(2 * _PATHS)
        if load.filters:
            half = np.array(load.drift) * step / 2
            change = 2 * half @ self.filter
            change[0] += kick
            self.filter = self.filter + np.linalg.solve(np.eye(load.filters) - half, change)
            kick = step * np.array(load.output) @ self.filter
        self._drift(step / 2, middle)
        state = self.state(middle)
        kick = kick * evaluate(dynamics.envelope, state) + step * evaluate(dynamics.acceleration, state)
        self.y = self.y + kick / (1 + step / 2 * np.fmax(evaluate(self.friction, state), 0))
        self._drift(step / 2, middle)
        np.minimum(self.lowest, (self.q, self.y), out=self.lowest)
        np.maximum(self.highest, (self.q, self.y), out=self.highest)
        if self.steps % 4 == 0:
            centre, margin = float(self.q[:_PATHS].mean()), _USUAL_DEVIATIONS * float(self.q[:_PATHS].std())
            self.usual = min(self.usual[0], centre - margin), max(self.usual[1], centre + margin)
        true = self.y[:_PATHS]
        square = float(true @ true) / _PATHS
        self.square_speed += step * square
        self.variance += step * max(square - (float(true.sum()) / _PATHS) ** 2, 0)

    def _drift(self, step: float, time: float) -> None:
        dynamics = self.dynamics
        free = self.q + step * (self.y if dynamics.slip == ZERO else evaluate(dynamics.velocity, self.state(time)))
        self.q = np.minimum(np.maximum(free, dynamics.low), dynamics.high)
        if dynamics.wall == "yield":
            self.delta = self.delta + (free - self.q)
        elif dynamics.wall == "impact":
            self.y = np.where(free != self.q, -dynamics.restitution * self.y, self.y)

    def restart_reach(self) -> np.ndarray:
        """The lowest and highest position and velocity so far. From here on they are taken afresh."""
        reach = np.array([self.lowest.min(axis=1), self.highest.max(axis=1)])
        self.lowest, self.highest = np.array([self.q, self.y]), np.array([self.q, self.y])
        return reach

    def summary(self, memory: float, earlier: np.ndarray | None = None) -> Survey:
        def ranges(*reaches: np.ndarray) -> tuple[Range, Range]:
            (q_low, y_low), (q_high, y_high) = np.vstack(reaches).min(axis=0), np.vstack(reaches).max(axis=0)
            return (float(q_low), float(q_high)), (float(y_low), float(y_high))

        dynamics = self.dynamics
        speed, scatter = (math.sqrt(total / self.time) for total in (self.square_speed, self.variance))
        rate = max(dynamics.linear_rate, 1 / memory)
        if dynamics.local_rate != ZERO:
            local = np.nan_to_num(evaluate(dynamics.local_rate, self.state(self.time)), posinf=0)
            rate = max(rate, float(np.mean(np.broadcast_to(local, self.q.shape)[:_PATHS])))
        pace = 1 / max(rate, speed / (dynamics.high - dynamics.low) / 2)
        late = self.restart_reach()
        whole = ranges(late) if earlier is None else ranges(earlier, late)
        # Rounded, so that a run that resumes on another machine makes the same plan.
        scales = (float(f"{scale:.4g}") for scale in (speed, scatter, pace, 1 / rate, memory))
        return Survey(whole, ranges(late), self.usual, *scales)
