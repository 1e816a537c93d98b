"""Which kind of run serves some quantities."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from gpufk.analysis.estimate import AnyJob, BatchJob, Estimate
from gpufk.analysis.passages import is_timed_exit
from gpufk.analysis.support import Case
from gpufk.analysis.variation import Variation
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Decision, Density, Sensitivity, innermost
from gpufk.services.context import Context

from .exits import ExitQuantity
from .free_motion import ExitOfAHistory, PeakOfAllTime
from .histories import is_certain, is_endless_peak, is_history
from .job import MonteCarloJob
from .one_history import OneHistory
from .points.histories import HistoriesBatch
from .points.job import MonteCarloBatch
from .rare.job import RareJob
from .sensitivities import MonteCarloSensitivityJob
from .support import SUPPORT
from .timed_exits import TimedExits

_LEAST_POINTS = 4  # fewer would each need a pilot run anyway


def sensitivity_job_for(variation: Variation, quantities: Sequence[Any], method: MonteCarlo) -> AnyJob:
    for quantity in quantities:
        SUPPORT.require(Case(variation.at(0), quantity, method))
    return MonteCarloSensitivityJob(variation, quantities, method)


class _Apart(NamedTuple):
    """Quantities of which some have a job of their own, by their place, while the others share one."""

    own: dict[int, AnyJob]
    shared: AnyJob | None
    quantities: int

    def run(self, context: Context) -> list[Estimate]:
        others = iter(self.shared.run(context) if self.shared else ())
        return [
            self.own[n].run(context.within("apart", n))[0] if n in self.own else next(others)
            for n in range(self.quantities)
        ]


def _own_job(dynamics: Dynamics, quantity: Any, method: MonteCarlo) -> AnyJob | None:
    """The job of a quantity that has no last time, though time itself matters."""
    if is_endless_peak(quantity):
        return PeakOfAllTime(dynamics, quantity, method)
    if is_timed_exit(dynamics, quantity):
        return (ExitOfAHistory if is_certain(dynamics, method) else TimedExits)(dynamics, quantity, method)
    return None


def job_for(dynamics: Dynamics, quantities: Sequence[Any], method: MonteCarlo) -> AnyJob:
    """Raises whatever can be known to be wrong before the work begins. With `rare`, the dynamics are general."""
    for quantity in quantities:
        SUPPORT.require(Case(dynamics, quantity, method))
    if own := {n: job for n, one in enumerate(quantities) if (job := _own_job(dynamics, one, method))}:
        others = [one for n, one in enumerate(quantities) if n not in own]
        return _Apart(own, job_for(dynamics, others, method) if others else None, len(quantities))
    if is_history(dynamics, quantities, method):
        return OneHistory(dynamics, quantities, method)
    if method.rare and (dynamics.has_noise or dynamics.has_random_start):
        return RareJob(dynamics, quantities, method)
    return MonteCarloJob(dynamics, quantities, method)


def batch_for(dynamics: Dynamics, quantities: Sequence[Any], method: MonteCarlo, points: int) -> BatchJob | None:
    """The job of many points, or None if each needs a run of its own, as its cells, levels or policy do."""
    if any(isinstance(innermost(quantity), ExitQuantity | Density | Decision) for quantity in quantities):
        return None
    if any(is_endless_peak(quantity) or isinstance(quantity, Sensitivity) for quantity in quantities):
        return None
    for quantity in quantities:
        SUPPORT.require(Case(dynamics, quantity, method))
    if is_history(dynamics, quantities, method):
        return HistoriesBatch(dynamics, quantities, method, points)
    if method.rare or points < _LEAST_POINTS or dynamics.poles or dynamics.boundaries:
        return None
    return MonteCarloBatch(dynamics, quantities, method, points)
