"""Each quantity as requests to the grids, and how their answers are put together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import quantities
from ..dynamics import DELTA, PLASTIC, Dynamics, Q, Y
from ..estimate import Estimate
from ..expressions import ONE, ZERO, Node, call, number
from ..functionals import (
    PathFunctional,
    bind_functional,
    require_limit,
    require_reachable,
    value_at_start,
    wall_functional,
)
from ..histogram import cells_for
from ..survey import survey
from .brownian import crossing_probability
from .domain import choose_domain
from .problem import Setting
from .requests import Exit, Histogram, Moment, Power, Rate, Request, Wander

Later = Callable[[], Estimate]  # an answer that can be read once the grids have run
Ask = Callable[[Setting, Request], Later]

STATIONARY = Setting(math.inf, settled=True)
DISCOUNT_HORIZON = 30  # e^(−30) is below any tolerance
_BEYOND_REACH = 1e-15  # bounds the probability of a level that the grid leaves out


def require_two_states(dynamics: Dynamics) -> None:
    if dynamics.load.filters:
        cause = "coloured noise adds the state of its filter"
    elif "delta" in dynamics.acceleration.variables:
        cause = "hardening, or a force that uses x or delta, adds the plastic deformation"
    else:
        return
    raise ValueError(f"the PDE has two states, position and velocity, and {cause}: use MonteCarlo (Monte Carlo)")


def state_functional(dynamics: Dynamics, of: str | quantities.Functional) -> PathFunctional:
    """The functional in terms of position and velocity alone: x and delta become integrals."""
    functional = bind_functional(dynamics, of)
    if functional.discount == 0 and functional.final in (Q + DELTA, DELTA):
        start, rate = (ZERO, Y * PLASTIC) if functional.final == DELTA else (number(dynamics.start[0]), Y)
        functional = PathFunctional(start, functional.integral + rate)
    _state_only(functional.final), _state_only(functional.integral)
    return functional


def _state_only(node: Node) -> Node:
    if "delta" in node.variables:
        raise ValueError(
            'the PDE takes "x" and "delta" only alone, as in Variance("x", 4), because they are integrals of the '
            "state: for other expressions in them, use MonteCarlo (Monte Carlo)"
        )
    return node


def _known(value: Any, error: float = 0.0) -> Later:
    return lambda: Estimate(np.atleast_1d(value) * 1.0, np.full(np.size(value), error), "")


def _changed(later: Later, change: Callable[[Estimate], Any]) -> Later:
    """`change` gives the new value and error."""

    def read() -> Estimate:
        estimate = later()
        value, error = change(estimate)
        return replace(estimate, value=value, error=error, info=dict(estimate.info))

    return read


def _clipped(later: Later, highest: float = math.inf) -> Later:
    """The graded scheme is not monotone, so it may step over a bound by less than its error."""
    return _changed(later, lambda estimate: (np.clip(estimate.value, 0, highest), estimate.error))


def _joined(parts: Sequence[Later], order: Any = slice(None), width: int = 1) -> Later:
    """The parts end to end, as rows of `width` numbers that are then taken in `order`."""

    def read() -> Estimate:
        estimates = [part() for part in parts]
        finest = max(estimates, key=lambda estimate: estimate.info.get("resolution", 0))
        value, error = (
            np.concatenate([getattr(estimate, name) for estimate in estimates]).reshape(-1, width)[order].ravel()
            for name in ("value", "error")
        )
        info = {key: item for estimate in (*estimates, finest) for key, item in estimate.info.items()}
        return Estimate(value, error, finest.backend, info, [text for e in estimates for text in e.cautions])

    return read


def _over_times(
    times: Any,
    start: Callable[[], Later] | None,
    finite: Callable[[Any], Later],
    limit: Callable[[], Later],
    width: int = 1,
) -> Later:
    """Time 0 is known without a grid, unless `start` is None."""
    distinct, order = np.unique(times, return_inverse=True)
    parts = [start()] if start and distinct[0] == 0 else []
    between = tuple(float(time) for time in distinct[len(parts) :] if math.isfinite(time))
    parts += [finite(between)] if between else []
    parts += [limit()] if math.isinf(distinct[-1]) else []
    return _joined(parts, order.ravel(), width)


class Translator:
    def __init__(self, dynamics: Dynamics, ask: Ask) -> None:
        self.dynamics, self.ask = dynamics, ask

    def __call__(self, quantity: quantities.Quantity) -> Later:
        match quantity:
            case quantities.Mean() | quantities.Variance() | quantities.Correlation():
                return self._moment(quantity)
            case quantities.GrowthRate():
                first, second = self._observable(quantity.of), self._observable(quantity.other or quantity.of)
                rate = self.ask(STATIONARY, Power(first, second))
                return _clipped(rate) if first == second else rate
            case quantities.Spectrum():
                node = self._observable(quantity.of)
                distinct, order = np.unique(np.abs(quantity.frequencies), return_inverse=True)
                return _clipped(
                    _joined([self.ask(STATIONARY, Power(node, node, (w,))) for w in distinct.tolist()], order.ravel())
                )
            case quantities.Crossing() | quantities.ExitTime():
                return self._passage(quantity)
            case quantities.Density():
                return self._density(quantity)
            case quantities.ImpactRate() | quantities.DissipationRate() | quantities.DissipatedEnergy():
                return self._at_walls(quantity)
        raise TypeError(f"the PDE cannot compute {type(quantity).__name__}")

    def _observable(self, text: str) -> Node:
        node = self.dynamics.observable(text)
        require_limit(self.dynamics, PathFunctional(node))
        return node

    def _moment(self, quantity: quantities.Mean | quantities.Variance | quantities.Correlation) -> Later:
        dynamics, given = self.dynamics, [quantity.of]
        if isinstance(quantity, quantities.Correlation):
            given.append(quantity.other or quantity.of)
        if np.isinf(quantity.times).any():
            for of in given:
                require_limit(dynamics, bind_functional(dynamics, of))
        first, second = (*(state_functional(dynamics, of) for of in given), None)[:2]
        assert first is not None
        moment = Moment(first, second, getattr(quantity, "lag", 0.0), isinstance(quantity, quantities.Variance))

        def start() -> Later:
            value = math.prod(value_at_start(dynamics, part.final) for part in (first, second) if part)
            if not math.isfinite(value):
                raise ValueError("the observable is not a finite number at the start")
            return _known(0.0 if moment.centred else value)

        later = _over_times(
            quantity.times,
            None if moment.lag else start,
            lambda times: self._finite(moment, times),
            lambda: self._limit(moment),
        )
        if first.is_indicator and (second is None or second.is_indicator):
            return _clipped(later, 1)
        return _clipped(later) if moment.centred else later

    def _finite(self, moment: Moment, times: tuple[float, ...]) -> Later:
        return self.ask(Setting(times[-1] + moment.lag), replace(moment, times=times))

    def _limit(self, moment: Moment) -> Later:
        parts = [part for part in (moment.first, moment.second) if part]
        slowest = min(part.discount for part in parts)
        if max(part.discount for part in parts) == 0:
            return self.ask(STATIONARY, moment)
        if slowest == 0:  # one is decided early and the other late, so they are independent
            means = _joined([self._limit(Moment(part)) for part in parts])
            return _changed(
                means, lambda m: (m.value[:1] * m.value[1:], np.abs(m.value[::-1]) @ m.error[:, None] + m.error.prod())
            )
        horizon = DISCOUNT_HORIZON / slowest
        if self.dynamics.depends_on_time:
            return self._finite(replace(moment, lag=0.0), (horizon,))
        return self.ask(Setting(horizon), replace(moment, lag=0.0))

    def _at_walls(
        self, quantity: quantities.ImpactRate | quantities.DissipationRate | quantities.DissipatedEnergy
    ) -> Later:
        functional = wall_functional(self.dynamics, quantity)

        def finite(times: tuple[float, ...]) -> Later:
            spans = 1 if isinstance(quantity, quantities.DissipatedEnergy) else np.array(times)
            return _changed(
                self._finite(Moment(functional), times), lambda total: (total.value / spans, total.error / spans)
            )

        return _clipped(
            _over_times(quantity.times, lambda: _known(0), finite, lambda: self.ask(STATIONARY, Rate(functional)))
        )

    def _density(self, quantity: quantities.Density) -> Later:
        cells = cells_for(self.dynamics, quantity)
        at_start = cells.at_start(self.dynamics)
        later = _over_times(
            quantity.times,
            lambda: _known(at_start),
            lambda times: self.ask(Setting(times[-1]), Histogram(cells, times)),
            lambda: self.ask(STATIONARY, Histogram(cells)),
            len(at_start),
        )

        def read() -> Estimate:
            estimate = later()
            parts = cells.split(estimate.value.reshape(-1, len(at_start)))
            area = np.ptp(cells.q_range) * np.ptp(cells.y_range) / cells.bins**2
            masses = np.maximum(np.concatenate([parts["joint"], parts["plastic_lines"]], axis=1), 0)
            value = cells.flatten(masses / masses.sum(axis=(1, 2), keepdims=True)).ravel()
            info = estimate.info | {"least_density": float(parts["joint"].min() / area)}
            return replace(estimate, value=value, error=estimate.error + np.abs(value - estimate.value), info=info)

        return read

    def _passage(self, quantity: quantities.Crossing | quantities.ExitTime) -> Later:
        functional = state_functional(self.dynamics, quantity.of)
        levels = np.atleast_1d(quantity.level)
        times = np.atleast_1d(quantity.times) if isinstance(quantity, quantities.Crossing) else None
        if functional in (PathFunctional(Q), PathFunctional(call("abs", Q))):
            return _joined([self._first_passage(float(level), times) for level in levels])
        if functional.accumulates and functional.final.is_number and functional.discount == 0:
            wander = self.ask(Setting(math.inf), Wander(functional.integral))
            return lambda: _brownian_limit(
                wander(), abs(functional.final.value), levels, times, survey(self.dynamics, math.inf).memory
            )
        raise ValueError(
            f"the PDE gives crossings of the position {self.dynamics.position_name!r} exactly, and of an undiscounted "
            "integral in the Brownian limit: for anything else, use MonteCarlo (Monte Carlo)"
        )

    def _first_passage(self, level: float, times: np.ndarray | None) -> Later:
        dynamics = self.dynamics
        if abs(dynamics.start[0]) >= level:
            return _known(0 if times is None else np.ones(len(times)))
        if times is None:
            require_reachable(dynamics, PathFunctional(Q), level)
        elif level > max(-dynamics.low, dynamics.high) or times.max() == 0:
            return _known(np.zeros(len(times)))
        setting = Setting(math.inf if times is None else float(times.max()), level=level)
        if "absorb" not in choose_domain(dynamics, setting.horizon, level=level).sides:
            if times is None:
                raise ValueError(f"level {level:g} is so far out that the exit time is beyond any grid: lower it")
            return _known(np.zeros(len(times)), _BEYOND_REACH)
        if times is None:
            return _changed(self.ask(setting, Exit()), _time_from_rate)
        outflow = PathFunctional(jump=ONE)
        later = _over_times(
            times, lambda: _known(0), lambda some: self.ask(setting, Moment(outflow, times=some)), lambda: _known(1)
        )
        return _clipped(later, 1)


def _time_from_rate(rate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    if rate.value[0] <= 2 * rate.error[0]:
        raise ValueError("exits are too rare for this grid to resolve: raise the resolution, or lower the level")
    return 1 / rate.value, 1 / (rate.value - rate.error) - 1 / rate.value


def _brownian_limit(
    wander: Estimate, offset: float, levels: np.ndarray, times: np.ndarray | None, memory: float
) -> Estimate:
    """The integral differs from its Brownian motion by a bounded part. The error is what that part could change."""
    (mean, growth, bounded), (mean_error, growth_error, _) = wander.value, wander.error
    if abs(mean) > 2 * mean_error + 1e-7 * math.sqrt(abs(growth) / memory):
        raise ValueError(
            f"the Brownian limit needs an integrand with stationary mean 0, got {mean:.4g}: "
            "use MonteCarlo (Monte Carlo)"
        )
    if growth <= 2 * growth_error:
        raise ValueError("this integral stays bounded, so it has no Brownian limit: use MonteCarlo (Monte Carlo)")
    blur = bounded + offset + math.sqrt(growth * memory) / 2

    def formula(levels: np.ndarray, rate: float) -> np.ndarray:
        return levels**2 / rate if times is None else crossing_probability(rate * times, levels[:, None]).ravel()

    value = formula(levels, growth)
    extremes = (
        formula(np.maximum(levels - blur, 0), growth + growth_error),
        formula(levels + blur, growth - growth_error),
    )
    cautions = list(wander.cautions)
    shortest = math.inf if times is None else times[times > 0].min(initial=math.inf)
    if levels.min() < 5 * blur or shortest < 10 * memory:
        cautions.append(
            f"the Brownian limit holds for levels above about {5 * blur:.3g} and times above about {10 * memory:.3g}: "
            "below them, use MonteCarlo"
        )
    info = wander.info | {"asymptotic": True, "growth_rate": float(growth)}
    return Estimate(value, np.abs(np.array(extremes) - value).max(axis=0), wander.backend, info, cautions)
