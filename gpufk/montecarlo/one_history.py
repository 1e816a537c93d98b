"""The job of a single history, which may end in an overflow."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpufk.analysis.estimate import Estimate
from gpufk.base import deadline
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Peak, Quantity
from gpufk.services.context import Context

from .histories import Histories
from .instability import UNBOUNDED
from .job import MonteCarloJob
from .peaks import parts_of_one_path

_MOST_HALVINGS = 12  # of the time, to find one before an overflow


class OneHistory:
    def __init__(self, dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo) -> None:
        self._arguments = dynamics, quantities, method
        self._histories = Histories(*self._arguments)

    def run(self, context: Context) -> list[Estimate]:
        """A path that blows up goes to the plain run, which stops at a crossing's last level, or names the cause."""
        context.progress.show("one path")
        outcome = self._histories.outcome()
        if outcome.has_no_answer[0]:
            raise deadline.TimeIsUp
        estimates = self._histories.estimates(outcome, 0)
        if np.isfinite(outcome.value).all():
            return estimates
        dynamics, quantities, method = self._arguments
        left = [n for n, estimate in enumerate(estimates) if not self._is_overflow(quantities[n], estimate)]
        if left:
            plain = MonteCarloJob(dynamics, [quantities[n] for n in left], method).run(context)
            for number, estimate in zip(left, plain, strict=True):
                estimates[number] = estimate
        return estimates

    def _is_overflow(self, quantity: Quantity, estimate: Estimate) -> bool:
        """Whether a peak is lost to steady exponential growth, which earlier times show. It is then made infinite."""
        if not isinstance(quantity, Peak) or np.isfinite(estimate.value).all():
            return False
        dynamics, _, method = self._arguments
        times = np.max(quantity.times) * 2.0 ** np.arange(-_MOST_HALVINGS, 0)
        earlier = Histories(dynamics, [replace(quantity, times=tuple(times))], method).outcome().value[0]
        if not np.isfinite(earlier).any():
            return False
        last = replace(quantity, times=float(times[np.isfinite(earlier)].max()))
        grows = Histories(dynamics, [last], method).outcome().is_unbounded
        if grows is None or not grows.all():
            return False
        estimate.value = np.where(
            np.isfinite(estimate.value), estimate.value, -np.inf if quantity.side == "below" else np.inf
        )
        estimate.error = np.where(np.isfinite(estimate.value), estimate.error, np.inf)
        estimate.parts = parts_of_one_path(estimate.value, estimate.error, np.atleast_1d(quantity.probabilities))
        estimate.cautions = [UNBOUNDED]
        return True
