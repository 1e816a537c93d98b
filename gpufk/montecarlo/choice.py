"""Which kind of run serves some quantities."""

from collections.abc import Sequence
from typing import Any

from gpufk.analysis.estimate import AnyJob
from gpufk.analysis.support import Case
from gpufk.analysis.variation import Variation
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo

from .histories import is_history
from .job import MonteCarloJob
from .one_history import OneHistory
from .rare.job import RareJob
from .sensitivities import MonteCarloSensitivityJob
from .support import SUPPORT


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
