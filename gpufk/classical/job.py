"""From quantities to one of the classical methods."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpufk.analysis.estimate import Estimate
from gpufk.analysis.functionals import functionals_of
from gpufk.analysis.histogram import view_of
from gpufk.analysis.stationarity import require_stationary
from gpufk.analysis.support import Case, require_support
from gpufk.analysis.taming import asks_for_stationarity, dynamics_for, with_periods, without_unread_states
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node
from gpufk.problem.methods import Approximation, PathIntegration, StatisticalLinearization, StochasticAveraging
from gpufk.problem.motion import Motion
from gpufk.problem.quantities import Density, Quantity
from gpufk.services.context import Context

from . import averaging, integration, linearization, support

LIMITS = {
    StatisticalLinearization: support.OF_LINEARIZATION,
    StochasticAveraging: support.OF_AVERAGING,
    PathIntegration: support.OF_INTEGRATION,
}


def _read_by(dynamics: Dynamics, quantity: Quantity) -> list[Node]:
    if isinstance(quantity, Density):
        return list(view_of(dynamics, quantity).nodes)
    read = [
        node for functional in functionals_of(dynamics, quantity) for node in (functional.final, functional.integral)
    ]
    return read or [state.node for state in dynamics.states if state.has("impact") or state.has("clamp")]


def _for_averaging(dynamics: Dynamics, quantity: Quantity) -> Dynamics:
    """At any time, it leaves out a deformation that nothing reads, and takes a periodic position as an angle."""
    read = _read_by(dynamics, quantity)
    dynamics = dynamics if isinstance(quantity, Density) else with_periods(dynamics, read)
    return replace(without_unread_states(dynamics, read), finish=None)


class Job:
    def __init__(
        self,
        general: Dynamics,
        dynamics: Motion,
        quantities: Sequence[Quantity],
        method: Approximation | PathIntegration,
    ) -> None:
        """The approximations work from the `general` form. `dynamics` are as the other methods have them."""
        self._dynamics, self._quantities, self._method = dynamics, quantities, method
        self._groups: dict[Any, list[int]] = {}
        for number, quantity in enumerate(quantities):
            own: Any = dynamics if isinstance(method, PathIntegration) else dynamics_for(general, quantity)
            own = _for_averaging(own, quantity) if isinstance(method, StochasticAveraging) else own
            require_support(LIMITS[type(method)], Case(own, quantity, method))
            if asks_for_stationarity(dynamics, quantity):
                require_stationary(dynamics)
            self._groups.setdefault(own, []).append(number)

    def run(self, context: Context) -> list[Estimate]:
        if isinstance(self._method, PathIntegration):
            return integration.estimates(self._dynamics, self._quantities, self._method, context)
        found: dict[int, Estimate] = {}
        estimates = averaging.estimates if isinstance(self._method, StochasticAveraging) else linearization.estimates
        for dynamics, numbers in self._groups.items():
            context.progress.show(type(self._method).__name__)
            asked = [(self._quantities[number], self._dynamics) for number in numbers]
            found |= zip(numbers, estimates(dynamics, asked), strict=True)
        return [found[number] for number in range(len(found))]
