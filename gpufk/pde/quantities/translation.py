"""Each quantity as requests to the grids, and how their answers are put together."""

import math
from dataclasses import replace

import numpy as np

from gpufk.analysis.estimate import Estimate
from gpufk.analysis.functionals import PathFunctional, bind_functional, require_limit, value_at_start, wall_functional
from gpufk.analysis.histogram import cells_for
from gpufk.base.errors import unsuited
from gpufk.pde.evaluation.problem import Setting
from gpufk.pde.evaluation.requests import Histogram, Moment, Power, Rate
from gpufk.problem import quantities
from gpufk.problem.dynamics import DELTA, PLASTIC, Dynamics, Q, Y
from gpufk.problem.expressions import ZERO, Node, number

from .answers import Ask, Later, changed, clipped, joined, known, over_times
from .passage import passage

STATIONARY = Setting(math.inf, settled=True)
DISCOUNT_HORIZON = 30  # e^(−30) is below any tolerance


def require_two_states(dynamics: Dynamics) -> None:
    if dynamics.load.filters:
        cause = "coloured noise adds the state of its filter"
    elif "delta" in dynamics.acceleration.variables:
        cause = "hardening, or a force that uses x or delta, adds the plastic deformation"
    else:
        return
    raise unsuited(f"the PDE has two states, position and velocity, and {cause}")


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
        raise unsuited(
            'the PDE takes "x" and "delta" only alone, as in Variance("x", 4), because they are integrals of the state'
        )
    return node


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
                return clipped(rate) if first == second else rate
            case quantities.Spectrum():
                node = self._observable(quantity.of)
                distinct, order = np.unique(np.abs(quantity.frequencies), return_inverse=True)
                return clipped(
                    joined([self.ask(STATIONARY, Power(node, node, (w,))) for w in distinct.tolist()], order.ravel())
                )
            case quantities.Crossing() | quantities.ExitTime():
                return passage(self.dynamics, self.ask, state_functional(self.dynamics, quantity.of), quantity)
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
            return known(0.0 if moment.centred else value)

        later = over_times(
            quantity.times,
            None if moment.lag else start,
            lambda times: self._finite(moment, times),
            lambda: self._limit(moment),
        )
        if first.is_indicator and (second is None or second.is_indicator):
            return clipped(later, 1)
        return clipped(later) if moment.centred else later

    def _finite(self, moment: Moment, times: tuple[float, ...]) -> Later:
        return self.ask(Setting(times[-1] + moment.lag), replace(moment, times=times))

    def _limit(self, moment: Moment) -> Later:
        parts = [part for part in (moment.first, moment.second) if part]
        slowest = min(part.discount for part in parts)
        if max(part.discount for part in parts) == 0:
            return self.ask(STATIONARY, moment)
        if slowest == 0:  # one is decided early and the other late, so they are independent
            means = joined([self._limit(Moment(part)) for part in parts])
            return changed(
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
            return changed(
                self._finite(Moment(functional), times), lambda total: (total.value / spans, total.error / spans)
            )

        return clipped(
            over_times(quantity.times, lambda: known(0), finite, lambda: self.ask(STATIONARY, Rate(functional)))
        )

    def _density(self, quantity: quantities.Density) -> Later:
        cells = cells_for(self.dynamics, quantity)
        at_start = cells.at_start(self.dynamics)
        later = over_times(
            quantity.times,
            lambda: known(at_start),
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
