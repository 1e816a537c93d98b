"""Which kind of run serves some quantities."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufk.analysis.estimate import AnyJob, Estimate
from gpufk.analysis.support import Case
from gpufk.analysis.variation import Variation
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Quantity
from gpufk.services.context import Context

from .histories import Histories, is_history
from .job import MonteCarloJob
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
        return _OneHistory(dynamics, quantities, method)
    if method.rare and (dynamics.has_noise or dynamics.has_random_start):
        return RareJob(dynamics, quantities, method)
    return MonteCarloJob(dynamics, quantities, method)


class _OneHistory:
    def __init__(self, dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo) -> None:
        self._arguments = dynamics, quantities, method
        self._histories = Histories(*self._arguments)

    def run(self, context: Context) -> list[Estimate]:
        """A path that blows up goes to the plain run, which stops at a crossing's last level, or names the cause."""
        context.progress.show("one path")
        outcome = self._histories.outcome()
        if np.isfinite(outcome.value).all():
            return self._histories.estimates(outcome, 0)
        return MonteCarloJob(*self._arguments).run(context)
