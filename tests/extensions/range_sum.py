import math
from dataclasses import dataclass

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.codegen.operations import less, where
from gpufk.montecarlo.accumulators import Accumulator
from gpufk.montecarlo.planner import statistic_of
from gpufk.montecarlo.statistics import scored
from gpufk.problem.expressions import ZERO, along
from gpufk.problem.quantities import Quantity


class SquaredRanges(Accumulator):
    """The sum of the squared ranges between successive reversals of `of`."""

    order = math.inf  # steps close in on each reversal, so nothing is lost between them

    def start(self):
        return [ZERO, self.of]  # the sum, and the last turning point

    def update(self, step, slots):
        total, turning_point = slots
        first, last = step.let(self.of), step.let(self.of, step.after)
        swing = first - turning_point
        reverses = less(swing * (last - first), 0)
        return [step.added(total, where(reverses, swing * swing, 0)), where(reverses, first, turning_point)]

    def switches(self, system):
        return [("jump", along(self.of, system.rates))]


@dataclass(frozen=True)
class RangeDamage(Quantity):
    of: str
    times: tuple[float, ...]


@statistic_of(RangeDamage)
def range_damage(planner, quantity):
    ranges, times = SquaredRanges(planner.dynamics.observable(quantity.of)), np.array(quantity.times)
    planner.needs.accumulated(ranges, times)
    kinds = planner.kinds(times, PathFunctional(ranges.of))
    return scored(len(times), lambda records: records.accumulated(ranges, times), kinds)
