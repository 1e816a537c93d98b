"""Which job serves some quantities by one method."""

from collections.abc import Hashable, Sequence
from functools import cache, partial
from typing import Any

from gpufk import montecarlo, pde
from gpufk.analysis.estimate import AnyJob
from gpufk.analysis.histogram import DensityOnCells, cells_for
from gpufk.analysis.stationarity import require_stationary
from gpufk.analysis.structure import dynamics_of
from gpufk.analysis.taming import asks_for_stationarity, dynamics_for
from gpufk.analysis.variation import Variation
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import PDE, Method, MonteCarlo, PathIntegration
from gpufk.problem.models import Model
from gpufk.problem.quantities import Decision, Density, Quantity, Sensitivity, undifferentiated

from .differences import Differences
from .playing import Playing
from .varying import Argument

# For a difference of whole solves: shares of the number's size that suit each method's own error.
_CHANGES = {MonteCarlo: 0.005, PathIntegration: 0.12}
_OF_AN_APPROXIMATION, _LARGEST_CHANGE = 0.01, 0.1


def motion_for(model: Model, method: Any) -> Dynamics:
    """Splitting has no faster code for an oscillator."""
    return model._dynamics() if getattr(method, "rare", False) else dynamics_of(model)


def kind_of_job(quantity: Quantity) -> Hashable:
    """Quantities of the same dynamics share a job if they are of one kind."""
    own = undifferentiated(quantity)
    return getattr(quantity, "wrt", None), isinstance(own, Decision) and own


def job_for(
    model: Model, dynamics: Dynamics, quantities: Sequence[Any], method: Method, quickly: bool = False
) -> AnyJob:
    """The quantities share those dynamics and their kind. If the PDE must run `quickly`, it refuses
    what would take it long."""
    if isinstance(quantities[0], Sensitivity):
        return _slope_job(model, dynamics, quantities, method, quickly)
    if not isinstance(method, PDE | MonteCarlo):
        from gpufk import classical  # which brings in much more of SciPy

        return classical.Job(model._dynamics(), dynamics, quantities, method)
    if isinstance(first := quantities[0], Decision):
        return pde.DecisionJob(dynamics, first, method) if isinstance(method, PDE) else Playing(dynamics, first, method)
    if isinstance(method, MonteCarlo):
        return montecarlo.job_for(dynamics, quantities, method)
    return pde.Job(dynamics, quantities, method, quickly=quickly)


def _slope_job(model: Model, dynamics: Dynamics, asked: Sequence[Sensitivity], method: Method, quickly: bool) -> AnyJob:
    if getattr(method, "rare", False):
        raise ValueError("rare=True serves only Crossing: ask for Sensitivity in a run without it, or by the PDE")
    argument, own = Argument(model, asked[0].wrt), [quantity.quantity for quantity in asked]
    own = [
        DensityOnCells(q.times, q.bins, q.states, cells_for(dynamics, q)) if isinstance(q, Density) else q for q in own
    ]

    @cache
    def at(offset: float) -> Dynamics:
        changed = dynamics_for(dynamics_of(argument.changed(offset)), own[0]) if offset else dynamics
        if any(asks_for_stationarity(dynamics, quantity) for quantity in own):
            require_stationary(changed)
        return changed

    at(0.0)
    variation = Variation(argument.name, argument.scale, at)
    change = (
        min(0.4 * method.rtol ** (1 / 3), _LARGEST_CHANGE)
        if isinstance(method, PDE)
        else _CHANGES.get(type(method), _OF_AN_APPROXIMATION)
    )
    by_differences = partial(
        Differences,
        variation,
        lambda offset: job_for(argument.changed(offset), at(offset), own, method, quickly),
        change,
    )
    if isinstance(method, PDE) and not isinstance(own[0], Decision):
        return pde.SlopeJob(variation, own, method, by_differences, quickly=quickly)
    if not isinstance(method, MonteCarlo) or not (dynamics.has_noise or dynamics.has_random_start):
        return by_differences()
    if isinstance(own[0], Decision):
        return Playing(dynamics, own[0], method, variation)
    return montecarlo.slope_job_for(variation, own, method)
