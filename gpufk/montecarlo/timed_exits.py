"""Exits of random paths under loads that vary in time. They run up to a horizon, which grows until all have left."""

from dataclasses import dataclass, replace

import numpy as np

from gpufk.analysis.estimate import Estimate, end_to_end
from gpufk.analysis.passages import bind_passage
from gpufk.analysis.timeline import end_of_loads
from gpufk.backends.base import Array
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Crossing, ExitProbability, ExitTime
from gpufk.services.context import Context

from .extents import Extent
from .job import MonteCarloJob
from .planner import Planner, statistic_of
from .records import Records
from .statistics import Kind, Statistic, scored

_FEW_PATHS, _GROWTH, _MOST_HORIZONS = 200, 4, 5


@dataclass(frozen=True)
class _ExitBy(Crossing):
    """The time at which paths end, or their side then, and the share of them that end by an exit."""

    asks_side: bool = False


@statistic_of(_ExitBy)
def _exit_by(planner: Planner, quantity: _ExitBy) -> Statistic:
    passage, times = bind_passage(planner.dynamics, quantity), np.atleast_1d(quantity.times)
    planner.needs.peak(passage, times)
    planner.needs.locates_levels = True

    def score(records: Records) -> Array:
        clock = records.clock()[-1:]
        answer = (records.value(passage.functional, times, clock) > 0) * 1.0 if quantity.asks_side else clock
        return records.xp.concatenate(
            [answer, (records.peak(passage, times) >= records.rounded(passage.levels[0])) * 1.0]
        )

    statistic = scored(
        2, score, np.array([Kind.BY_CHANCE, Kind.EXACT]), lambda _: Extent(1.0 if quantity.asks_side else times[0])
    )
    return replace(statistic, is_probability=quantity.asks_side)


class TimedExits:
    def __init__(self, dynamics: Dynamics, quantity: ExitTime | ExitProbability, method: MonteCarlo) -> None:
        self._dynamics, self._quantity, self._method = dynamics, quantity, method
        self._passage = bind_passage(dynamics, quantity)
        self._passage.require_reachable(dynamics, float(self._passage.levels.max()))

    def run(self, context: Context) -> list[Estimate]:
        levels = np.atleast_1d(self._quantity.level).tolist()
        by_level = [self._at(level, context.within(number)) for number, level in enumerate(levels)]
        return [
            replace(
                end_to_end(by_level),
                step_bias=np.hstack([np.nan if one.step_bias is None else one.step_bias for one in by_level]),
            )
        ]

    def _by(self, level: float, horizon: float, method: MonteCarlo, context: Context) -> Estimate:
        quantity = self._quantity
        by_then = _ExitBy(
            quantity.of, level, horizon, getattr(quantity, "side", "both"), isinstance(quantity, ExitProbability)
        )
        passage = bind_passage(self._dynamics, by_then)
        dynamics = replace(self._dynamics, finish=passage.finish(float(passage.levels[0])))
        return MonteCarloJob(dynamics, [by_then], method).run(context.within(method.paths, horizon))[0]

    def _at(self, level: float, context: Context) -> Estimate:
        """A few paths find a horizon for all. It stops growing once a longer one has let no more of them out."""
        method, first = self._method, 10 / (self._dynamics.linear_rate or 1)
        horizon, before = float(f"{end_of_loads(self._dynamics, 100 * first) + first:.3g}"), 0.0
        few = replace(method, paths=min(_FEW_PATHS, method.paths), rtol=None)
        for stage in few, method:
            for _ in range(_MOST_HORIZONS):
                estimate = self._by(level, horizon, stage, context)
                share, horizon = float(estimate.value[1]), horizon * _GROWTH
                if share == 1 or 0 < share <= before:
                    break
                before = share
            if share < 1:
                raise ValueError(
                    f"{1 - share:.2%} of the paths have not reached {level:g} by t = {horizon / _GROWTH:.3g}, so the "
                    f"{type(self._quantity).__name__} has no mean: ask for the Crossing by some times"
                )
        bias = None if estimate.step_bias is None else estimate.step_bias[:1]
        return replace(estimate, value=estimate.value[:1], error=estimate.error[:1], step_bias=bias)
