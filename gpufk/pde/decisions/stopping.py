"""The obstacle problem  max(L U − λU + g − ∂U/∂τ, reward − U) = 0,  where τ is the time that is left.

With no horizon it takes Howard's iteration: paths end at a high rate where stopping pays. With one, it takes backward
differences of order 2 and Ikonen and Toivanen's splitting, so that a few factors serve all steps.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from gpufk.analysis.functionals import PathFunctional
from gpufk.pde.domain.chart import shape_widths
from gpufk.pde.elements.projection import sample
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.problem.expressions import Node, substituted, switches, variable

from .plan import MOST_ROUNDS, PolicySolution, carried

_FINAL_RATE, _FIRST_RATES = 1e8, (1.0, 1e2, 1e4, 1e6)  # of ending, over the motion's own
_NARROW = 1e-3  # of an axis
_FASTER_THAN_NOISE = 1e4  # a path then gets a hundredth of the way into a narrow reward
_INDIFFERENT = 1e-7  # a gain from stopping that is below this share of the reward is only a ripple
_DOUBLINGS = 4  # of the step
_KEPT_TIMES = 49
_E_FOLDS = 18  # of the discount, after which nothing counts

_shape_widths = lru_cache(maxsize=16)(shape_widths)  # all meshes of a domain ask the same


def _rates_in_narrow_shapes(reward: Node, space: ElementSpace) -> np.ndarray:
    """The rates of ending at which a path cannot pass through a narrow peak or band of the reward."""
    mesh, dynamics = space.grid, space.operator.dynamics
    rates = np.zeros(mesh.shape)
    for axis, (state, line) in enumerate(zip(dynamics.states, mesh.axes, strict=False)):
        if state.key not in dynamics.noisy & reward.variables:
            continue
        along = substituted(reward, {"q": variable(state.key), state.key: variable("q")})
        places, widths = _shape_widths(along, (), *mesh.domain.ranges[axis])
        if (width := widths.min()) < _NARROW * np.ptp(places):
            narrow = np.concatenate([[-np.inf], places[widths < 3 * width], [np.inf]])
            above = np.searchsorted(narrow, line.nodes)
            is_near = np.minimum(narrow[above] - line.nodes, line.nodes - narrow[above - 1]) < 2 * width
            variance = space.operator.sample(dynamics.covariance(state.node, state.node)).reshape(mesh.shape)
            rates += _FASTER_THAN_NOISE * variance / width**2 * mesh.spread(axis, is_near)
    return rates.ravel()


@dataclass(frozen=True)
class Stopping:
    earned: PathFunctional
    horizons: tuple[float, ...]  # rising, and all finite or the one limit
    is_timed: bool
    rtol: float

    @property
    def is_stepped(self) -> bool:
        return self.is_timed or math.isfinite(self.horizons[-1])

    @property
    def has_jumps(self) -> bool:
        return bool(switches(self.earned.final))

    def _reward(self, space: ElementSpace, time: float) -> np.ndarray:
        """The reward at the very nodes, since a policy would exploit the overshoot of a projection."""
        return sample(self.earned.final, space.grid, space.operator.held, time, projects=False)

    def _solve(
        self, space: ElementSpace, shift: float, rhs: np.ndarray, guess: np.ndarray, **options: Any
    ) -> np.ndarray:
        backend = space.backend
        rhs = backend.to_device(rhs)
        out = backend.to_device(guess.copy())
        return backend.to_host(space.solver.solve(shift, rhs, out, **options))

    def _end_where(self, space: ElementSpace, stops: np.ndarray, rate: float, least: Any = 0.0) -> np.ndarray:
        rates = rate * (1 / space.grid.domain.time_scale + self.earned.discount)
        space.steer(killing=stops * np.maximum(rates, least))
        return space.operator.killing

    def _for_ever(
        self, space: ElementSpace, earlier: PolicySolution | None
    ) -> tuple[float, float, np.ndarray, np.ndarray]:
        """The value, its last change, the backward solutions, and where to stop."""
        reward = self._reward(space, 0.0)
        source = space.backend.to_host(space.source(self.earned))
        start = space.backend.to_host(space.start)
        backward, in_narrow_shapes = reward, _rates_in_narrow_shapes(self.earned.final, space)
        value = math.inf
        stops = carried(earlier, earlier.policies[0][1][0], space, is_smooth=False) > 0.5 if earlier else 0 * start > 0
        for rate in (*_FIRST_RATES[2 * bool(earlier) :], *[_FINAL_RATE] * MOST_ROUNDS):
            killing = self._end_where(space, stops, rate, in_narrow_shapes)
            backward = self._solve(space, self.earned.discount, source + killing * reward, backward)
            before = value
            value = float(start @ backward)
            stopped = stops
            stops = backward < reward
            left = abs(value - before) if (stops != stopped).any() else 0.0
            if rate == _FINAL_RATE and left <= 0.003 * self.rtol * abs(value) and (stops != stopped).mean() < 0.01:
                break
        gain = (reward - backward) * killing / (1 / space.grid.domain.time_scale + self.earned.discount)
        return value, left, backward, gain > _INDIFFERENT * self._typical(space, reward)

    def _typical(self, space: ElementSpace, values: np.ndarray) -> float:
        return space.typical(space.backend.to_device(values), space.likely)

    def _until(
        self, space: ElementSpace, horizon: float, steps: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The time left after each step, the values then, the last backward solution, and in bits where to stop."""
        start = space.backend.to_host(space.start)
        live = space.backend.to_host(space.ones)
        earned = self.earned
        counts = steps // 2 ** np.minimum(np.arange(_DOUBLINGS, -1, -1), _DOUBLINGS - 1)
        lengths = np.repeat(2.0 ** np.arange(_DOUBLINGS + 1), counts)
        lengths *= horizon / lengths.sum()
        reward = self._reward(space, horizon)
        source = space.backend.to_host(space.source(earned, horizon))
        history = [reward]
        gain = 0 * reward
        least = _INDIFFERENT * self._typical(space, reward) / horizon
        values = [start @ reward]
        stops = [np.packbits(gain == 0)]
        for n, (step, time) in enumerate(zip(lengths.tolist(), (horizon - lengths.cumsum()).tolist(), strict=True)):
            reward = self._reward(space, time) if "t" in earned.final.variables else reward
            source = space.backend.to_host(space.source(earned, time)) if earned.is_timed else source
            before = history[-2 if step == lengths[n - 1] else -3] if n else None
            rate, past = (1 / step, history[-1]) if before is None else (1.5 / step, (4 * history[-1] - before) / 3)
            rates = np.where(live, rate, space.operator.constraints.rate)  # it may stop just before an impact, too
            rhs = rate * live * past + source + gain
            free = self._solve(space, rate + earned.discount, rhs, history[-1], time=time) - gain / rates
            history = [*history[-2:], np.maximum(free, reward)]
            gain = rates * np.maximum(reward - free, 0)
            values.append(start @ history[-1])
            stops.append(np.packbits(gain > least))
        return np.append(0, lengths.cumsum()), np.array(values), history[-1], np.array(stops)

    def _stepped(
        self, space: ElementSpace, steps: int
    ) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """The values and policies by time steps. Where nothing depends on the time, one run serves every horizon."""
        horizons = [asked if math.isfinite(asked) else _E_FOLDS / self.earned.discount for asked in self.horizons]
        values, policies, run = [], [], None
        for horizon in horizons:
            run = (
                self._until(space, horizon if self.is_timed else horizons[-1], steps)
                if self.is_timed or run is None
                else run
            )
            left, at_start, backward, stops = run
            values.append(scipy.interpolate.CubicSpline(np.sqrt(left), at_start)(math.sqrt(horizon)))
            times = np.linspace(0, horizon, _KEPT_TIMES)
            nearest = np.abs(left[1:] - (horizon - times[:, None])).argmin(axis=1) + 1
            policies.append((times, np.unpackbits(stops[nearest], axis=1, count=space.grid.size)))
        return np.array(values), backward, policies

    def plan(self, space: ElementSpace, earlier: PolicySolution | None, steps: int) -> PolicySolution:
        if self.is_stepped:
            values, backward, policies = self._stepped(space, steps)
            left = 0.0
        else:
            value, left, backward, stops = self._for_ever(space, earlier)
            values = np.array([value])
            policies = [(np.zeros(1), stops[None] * np.uint8(1))]
        start = space.backend.to_host(space.start)
        shift = self.earned.discount + 1 / self.horizons[-1]
        self._end_where(space, policies[-1][1][0], _FIRST_RATES[-1], _rates_in_narrow_shapes(self.earned.final, space))
        weights = self._solve(space, shift, start, 0 * start, transposed=True)
        at_stake = abs(
            weights
            @ ((shift * space.backend.to_host(space.ones) + space.operator.killing) * np.abs(self._reward(space, 0.0)))
        )
        size = np.full(len(values), max(np.abs(values).max(), 0.01 * at_stake, 1e-300))
        return PolicySolution(space.grid, values, size, backward, weights, policies, left)
