"""From quantities to one of the classical methods."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpufk.analysis.estimate import Estimate
from gpufk.analysis.reduction import asks_for_stationarity, dynamics_for, reduced_to
from gpufk.analysis.stationarity import require_stationary
from gpufk.analysis.support import Case
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import Approximation, PathIntegration, StochasticAveraging
from gpufk.problem.quantities import Density, Quantity
from gpufk.services.context import Context

from . import averaging, integration, linearization
from .averaging.mass import with_velocity
from .support import SUPPORTS


class ClassicalJob:
    def __init__(
        self,
        general: Dynamics,
        dynamics: Dynamics,
        quantities: Sequence[Quantity],
        method: Approximation | PathIntegration,
    ) -> None:
        """The approximations work from the `general` form. `dynamics` are as the other methods have them."""
        self._dynamics, self._quantities, self._method = dynamics, quantities, method
        self._groups: dict[Any, list[int]] = {}
        for number, quantity in enumerate(quantities):
            reduced: Any = dynamics if isinstance(method, PathIntegration) else dynamics_for(general, quantity)
            if isinstance(method, StochasticAveraging):  # at any time, as the others are in the limit
                reduced = replace(reduced_to(reduced, quantity), finish=None)
                reduced = reduced if isinstance(quantity, Density) else with_velocity(reduced)
            SUPPORTS[type(method)].require(Case(reduced, quantity, method))
            if asks_for_stationarity(dynamics, quantity):
                require_stationary(dynamics)
            self._groups.setdefault(reduced, []).append(number)

    def run(self, context: Context) -> list[Estimate]:
        if isinstance(self._method, PathIntegration):
            return integration.estimates(self._dynamics, self._quantities, self._method, context)
        by_number: dict[int, Estimate] = {}
        estimates = averaging.estimates if isinstance(self._method, StochasticAveraging) else linearization.estimates
        for dynamics, numbers in self._groups.items():
            context.progress.show(type(self._method).__name__)
            asked = [(self._quantities[number], self._dynamics) for number in numbers]
            by_number |= zip(numbers, estimates(dynamics, asked), strict=True)
        return [by_number[number] for number in range(len(by_number))]
