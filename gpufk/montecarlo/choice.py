"""Which kind of run serves some quantities."""

from collections.abc import Sequence
from typing import Any

from gpufk.analysis.estimate import AnyJob, BatchJob
from gpufk.analysis.support import Case
from gpufk.analysis.variation import Variation
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Decision, Density, Sensitivity

from .exits import ExitQuantity
from .histories import is_history
from .job import MonteCarloJob
from .one_history import OneHistory
from .points.histories import HistoriesBatch
from .points.job import MonteCarloBatch
from .rare.job import RareJob
from .sensitivities import MonteCarloSensitivityJob
from .support import SUPPORT

_LEAST_POINTS = 4  # fewer would each need a pilot run anyway


def sensitivity_job_for(variation: Variation, quantities: Sequence[Any], method: MonteCarlo) -> AnyJob:
    for quantity in quantities:
        SUPPORT.require(Case(variation.at(0), quantity, method))
    return MonteCarloSensitivityJob(variation, quantities, method)


def job_for(dynamics: Dynamics, quantities: Sequence[Any], method: MonteCarlo) -> AnyJob:
    """Raises whatever can be known to be wrong before the work begins. With `rare`, the dynamics are general."""
    for quantity in quantities:
        SUPPORT.require(Case(dynamics, quantity, method))
    if is_history(dynamics, quantities, method):
        return OneHistory(dynamics, quantities, method)
    if method.rare and (dynamics.has_noise or dynamics.has_random_start):
        return RareJob(dynamics, quantities, method)
    return MonteCarloJob(dynamics, quantities, method)


def batch_for(dynamics: Dynamics, quantities: Sequence[Any], method: MonteCarlo, points: int) -> BatchJob | None:
    """The job of many points, or None if each needs a run of its own, as its cells, levels or policy do."""
    if any(isinstance(quantity, ExitQuantity | Density | Decision | Sensitivity) for quantity in quantities):
        return None
    for quantity in quantities:
        SUPPORT.require(Case(dynamics, quantity, method))
    if is_history(dynamics, quantities, method):
        return HistoriesBatch(dynamics, quantities, method, points)
    if method.rare or points < _LEAST_POINTS or dynamics.poles or dynamics.boundaries:
        return None
    return MonteCarloBatch(dynamics, quantities, method, points)
