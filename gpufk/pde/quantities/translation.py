"""Each quantity as requests to the grids, and how their answers are put together."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from gpufk.analysis.estimate import Estimate
from gpufk.analysis.functionals import PathFunctional, bind_functional, value_at_start, wall_functional
from gpufk.analysis.histogram import cells_for, view_of
from gpufk.analysis.pilot import moment_after_start
from gpufk.analysis.stationarity import require_stationary
from gpufk.base.per_point import isfinite
from gpufk.pde.domain.choice import with_grid_keys
from gpufk.pde.evaluation.problem import STATIONARY, Setting
from gpufk.pde.evaluation.requests import Histogram, Moment, Power, Rate
from gpufk.problem import quantities
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import at_time
from gpufk.problem.methods import PDE

from .absorption import cells_at_the_end, moment_at_the_end
from .answers import Ask, Later, changed, clipped, joined, known, over_times
from .crossing_rate import crossing_rate
from .deformation import without_deformation
from .passage import passage
from .spectrum import spectrum

DISCOUNT_HORIZON = 30  # e^(−30) is below any tolerance


def state_functional(dynamics: Dynamics, of: str | quantities.Functional) -> PathFunctional:
    functional = bind_functional(dynamics, of)
    return without_deformation(dynamics, functional) or functional


def _product(pair: Estimate) -> tuple[np.ndarray, np.ndarray]:
    (a, b), (of_a, of_b) = (np.split(array, 2, axis=-1) for array in (pair.value, pair.error))
    return a * b, abs(b) * of_a + abs(a) * of_b + of_a * of_b


class Translator:
    def __init__(self, given: Dynamics, method: PDE, ask: Ask, phases: tuple[float, ...] = ()) -> None:
        self.given = given
        self.dynamics = with_grid_keys(given)
        self.method = method
        self.phases = phases
        self.ask: Ask = (lambda setting, request: ask(setting, replace(request, phases=phases))) if phases else ask  # type: ignore[arg-type]

    def __call__(self, quantity: quantities.Quantity) -> Later:
        match quantity:
            case quantities.Mean() | quantities.Variance() | quantities.Correlation():
                return self._moment(quantity)
            case quantities.GrowthRate():
                first = self.dynamics.observable(quantity.of)
                second = self.dynamics.observable(quantity.other or quantity.of)
                rate = self.ask(STATIONARY, Power(first, second))
                return clipped(rate) if first == second else rate
            case quantities.Spectrum():
                return spectrum(self.dynamics, self.ask, quantity)
            case quantities.Periodic():
                phases = () if quantity.phases is None else tuple((np.atleast_1d(quantity.phases) % 1).tolist())
                return Translator(self.given, self.method, self.ask, phases)(quantity.quantity)
            case quantities.Crossing() | quantities.ExitTime() | quantities.ExitProbability():
                return passage(self.dynamics, self.method, self.ask, quantity)
            case quantities.CrossingRate():
                return crossing_rate(self.dynamics, self.ask, quantity, len(self.phases) or 1)
            case quantities.Density():
                return self._density(quantity)
            case quantities.ImpactRate() | quantities.DissipationRate() | quantities.DissipatedEnergy():
                return self._at_walls(quantity)
        raise TypeError(f"the PDE cannot compute {type(quantity).__name__}")

    def _moment(self, quantity: quantities.Mean | quantities.Variance | quantities.Correlation) -> Later:
        dynamics, given = self.dynamics, [quantity.of]
        if isinstance(quantity, quantities.Correlation):
            given.append(quantity.other or quantity.of)
        first, second = (*(state_functional(dynamics, of) for of in given), None)[:2]
        assert first is not None
        moment = Moment(first, second, getattr(quantity, "lag", 0.0), isinstance(quantity, quantities.Variance))

        def start() -> Later:
            value = math.prod(value_at_start(dynamics, part.final) for part in (first, second) if part)
            if not isfinite(value):
                raise ValueError("the observable is not a finite number at the start")
            return known(0.0 if moment.centred else value)

        later = over_times(
            quantity.times,
            None
            if moment.lag or any(dynamics.starts_at_random(part.final) for part in (first, second) if part)
            else start,
            lambda times: self._finite(moment, times),
            lambda: self._limit(moment),
            len(self.phases) or 1,
        )
        if first.is_indicator and (second is None or second.is_indicator):
            return clipped(later, 1)
        return clipped(later) if moment.centred else later

    def _finite(self, moment: Moment, times: tuple[float, ...]) -> Later:
        first, second = moment.first, moment.second
        setting = Setting(times[-1] + moment.lag or moment_after_start(self.dynamics))
        if not any("t" in part.final.variables for part in (first, second) if part):
            return self.ask(setting, replace(moment, times=times))

        def at(time: float) -> Moment:
            later = second and replace(second, final=at_time(second.final, time + moment.lag))
            return replace(moment, first=replace(first, final=at_time(first.final, time)), second=later, times=(time,))

        return joined([self.ask(setting, at(time)) for time in times])

    def _is_absorbed(self) -> bool:
        """Whether every path ends up at a boundary. It raises if some may leave for good."""
        if self.dynamics.attracting:
            require_stationary(self.dynamics)
        return bool(self.dynamics.attracting)

    def _limit(self, moment: Moment) -> Later:
        parts = [part for part in (moment.first, moment.second) if part]
        slowest = min(part.discount for part in parts)
        if max(part.discount for part in parts) == 0:
            return moment_at_the_end(self.dynamics, moment) if self._is_absorbed() else self.ask(STATIONARY, moment)
        if slowest == 0:  # one is decided early and the other late, so they are independent
            return changed(joined([self._limit(Moment(part)) for part in parts]), _product)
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
            totals = self._finite(Moment(functional), times)
            return changed(totals, lambda total: (total.value / spans, total.error / spans))

        limit = partial(self.ask, STATIONARY, Rate(functional))
        return clipped(over_times(quantity.times, lambda: known(0), finite, limit, len(self.phases) or 1))

    def _density(self, quantity: quantities.Density) -> Later:
        cells = cells_for(self.given, quantity)
        view = view_of(self.given, quantity)
        at_start = cells.at_start(self.given, view)
        view = view._replace(nodes=tuple(map(dict(self.dynamics.names).__getitem__, view.names)))
        later = over_times(
            quantity.times,
            None if self.given.has_random_start else lambda: known(at_start),
            lambda times: self.ask(
                Setting(times[-1] or moment_after_start(self.dynamics)), Histogram(cells, view, times)
            ),
            lambda: (
                cells_at_the_end(self.dynamics, cells)
                if self._is_absorbed()
                else self.ask(STATIONARY, Histogram(cells, view))
            ),
            len(at_start) * (len(self.phases) or 1),
        )

        def read() -> Estimate:
            estimate = later()
            parts = cells.split(estimate.value.reshape(-1, len(at_start)))
            area = np.ptp(cells.q_range) * np.ptp(cells.y_range) / (cells.bins * cells.y_bins)
            masses = np.maximum(np.concatenate([parts["joint"], parts["plastic_lines"]], axis=1), 0)
            value = cells.flatten(masses / masses.sum(axis=(1, 2), keepdims=True)).ravel()
            info = estimate.info | {"least_density": float(parts["joint"].min() / area)}
            return replace(estimate, value=value, error=estimate.error + np.abs(value - estimate.value), info=info)

        return read
