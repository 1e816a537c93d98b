"""The table of methods, and the job by which each serves some quantities."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

from gpufk import montecarlo, pde
from gpufk.analysis.estimate import AnyJob, BatchJob
from gpufk.analysis.histogram import DensityOnCells, cells_for
from gpufk.analysis.reduction import asks_for_stationarity, dynamics_for, read_by_any
from gpufk.analysis.stationarity import require_stationary
from gpufk.analysis.structure import with_structure
from gpufk.analysis.variation import Variation
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import PDE, MonteCarlo, PathIntegration, StatisticalLinearization, StochasticAveraging
from gpufk.problem.models import Model, System
from gpufk.problem.quantities import (
    Decision,
    Density,
    Periodic,
    Quantity,
    Sensitivity,
    Spectrum,
    names_read_by,
    undifferentiated,
)

from .differences import Differences
from .policy_simulation import PolicySimulation
from .varying import Argument, scale_of

_LARGEST_CHANGE = 0.1


class Assignment(NamedTuple):
    """Quantities that share their dynamics and their kind, and so one job."""

    model: Model
    dynamics: Dynamics
    quantities: Sequence[Any]
    asked: Sequence[Quantity]  # these, and all others of the same call
    method: Any
    quickly: bool  # whether the PDE should refuse what would take it long


class MethodEntry(NamedTuple):
    job: Callable[[Assignment], AnyJob]
    # The share of a number's size by which a Sensitivity from whole solves changes it. It suits the method's own error.
    change: Callable[[Any], float]
    # A cheaper way to a Sensitivity, given the variation and the job of whole solves.
    sensitivity: Callable[[Assignment, Variation, Callable[[], AnyJob]], AnyJob] = lambda work, variation, whole: (
        whole()
    )
    when_time_is_up: str = ""  # advice
    # The job of so many points at once, if it has one for that work.
    batch: Callable[[Assignment, int], BatchJob | None] = lambda work, points: None


def _pde_job(work: Assignment) -> AnyJob:
    if isinstance(first := work.quantities[0], Decision):
        return pde.DecisionJob(work.dynamics, first, work.method)
    return pde.PDEJob(work.dynamics, work.quantities, work.method, quickly=work.quickly)


def _has_cross_spectra(work: Assignment) -> bool:
    """Whether a value is a modulus, whose slope is not that of the numbers that make it up."""
    return any(isinstance(quantity, Spectrum) and quantity.other for quantity in work.quantities)


def _pde_sensitivity(work: Assignment, variation: Variation, whole: Callable[[], AnyJob]) -> AnyJob:
    if isinstance(work.quantities[0], Decision) or work.dynamics.period or _has_cross_spectra(work):
        return whole()
    return pde.PDESensitivityJob(variation, work.quantities, work.method, whole, quickly=work.quickly)


def _monte_carlo_job(work: Assignment) -> AnyJob:
    if isinstance(first := work.quantities[0], Decision):
        return PolicySimulation(work.dynamics, first, work.method)
    return montecarlo.job_for(work.dynamics, work.quantities, work.method)


def _monte_carlo_sensitivity(work: Assignment, variation: Variation, whole: Callable[[], AnyJob]) -> AnyJob:
    if not (work.dynamics.has_noise or work.dynamics.has_random_start) or _has_cross_spectra(work):
        return whole()
    if isinstance(first := work.quantities[0], Decision):
        return PolicySimulation(work.dynamics, first, work.method, variation)
    return montecarlo.sensitivity_job_for(variation, work.quantities, work.method)


def _classical_job(work: Assignment) -> AnyJob:
    from gpufk import classical  # which brings in much more of SciPy

    return classical.ClassicalJob(
        general_dynamics(work.model, work.asked, work.method), work.dynamics, work.quantities, work.method
    )


# Each job refuses what the `support` module of its package does not list.
METHOD_TABLE: dict[type, MethodEntry] = {
    PDE: MethodEntry(
        _pde_job,
        lambda method: min(0.4 * method.rtol ** (1 / 3), _LARGEST_CHANGE),
        _pde_sensitivity,
        ", loosen rtol, or use MonteCarlo",
        lambda work, points: pde.batch_for(work.dynamics, work.quantities, work.method, points),
    ),
    MonteCarlo: MethodEntry(
        _monte_carlo_job,
        lambda _: 0.005,
        _monte_carlo_sensitivity,
        ", or ask for fewer paths",
        lambda work, points: montecarlo.batch_for(work.dynamics, work.quantities, work.method, points),
    ),
    PathIntegration: MethodEntry(_classical_job, lambda _: 0.12, when_time_is_up=", or use the PDE"),
    StatisticalLinearization: MethodEntry(_classical_job, lambda _: 0.01),
    StochasticAveraging: MethodEntry(_classical_job, lambda _: 0.01),
}


def entry_of(method: Any) -> MethodEntry:
    """The table's entry for a method. The automatic choice has the PDE's."""
    return next((entry for kind, entry in METHOD_TABLE.items() if isinstance(method, kind)), METHOD_TABLE[PDE])


def general_dynamics(model: Model, asked: Sequence[Quantity], method: Any) -> Dynamics:
    """A model's equations. A System's lose the states that nothing reads, which may be stiff, or may blow up.

    A mass keeps its position, and so does any pair of states for a method whose options need a plane.
    """
    dynamics = model._observed_by([name for one in asked for name in names_read_by(one)])._lowered()
    if not isinstance(model, System):
        return dynamics
    mass = with_structure(dynamics).oscillator
    if mass and (not mass.slips or getattr(method, "_needs_a_grid", False)):
        return dynamics
    return read_by_any(dynamics, map(undifferentiated, asked))


def dynamics_to_solve(model: Model, asked: Sequence[Quantity], method: Any) -> Dynamics:
    """The dynamics that a method solves, with their structure if that serves.

    Subset simulation has no faster code for it, and an oscillator's filtered load is no observable.
    """
    general = general_dynamics(model, asked, method)
    structured = general if getattr(method, "rare", False) else with_structure(general)
    lost = dict(general.loads).keys() - dict(structured.loads).keys()
    return general if any(lost.intersection(names_read_by(quantity)) for quantity in asked) else structured


def kind_of_job(quantity: Quantity) -> Hashable:
    """The kind of job that a quantity takes. Those of the same dynamics and kind share one."""
    plain = undifferentiated(quantity)
    return getattr(quantity, "wrt", None), isinstance(plain, Decision) and plain


def job_for(work: Assignment) -> AnyJob:
    return _sensitivity_job(work) if isinstance(work.quantities[0], Sensitivity) else entry_of(work.method).job(work)


def _sensitivity_job(work: Assignment) -> AnyJob:
    model, dynamics, sensitivities, asked, method, _ = work
    if getattr(method, "rare", False):
        raise ValueError("rare=True serves only Crossing: ask for Sensitivity in a run without it, or by the PDE")
    argument = Argument(model, sensitivities[0].wrt)
    plain = [_on_fixed_cells(dynamics, quantity.quantity) for quantity in sensitivities]

    @cache
    def at(offset: float) -> Dynamics:
        changed = dynamics
        if offset:
            changed = dynamics_for(dynamics_to_solve(argument.changed(offset), asked, method), plain[0])
        if any(asks_for_stationarity(dynamics, quantity) for quantity in plain):
            require_stationary(changed)
        return changed

    variation = Variation(argument.name, scale_of(argument, at, plain), at)
    work = work._replace(quantities=plain)
    entry = entry_of(method)

    def job_at(offset: float) -> AnyJob:
        return job_for(work._replace(model=argument.changed(offset), dynamics=at(offset)))

    return entry.sensitivity(work, variation, partial(Differences, variation, job_at, entry.change(method)))


def _on_fixed_cells(dynamics: Dynamics, quantity: Quantity) -> Quantity:
    if isinstance(quantity, Periodic):
        return replace(quantity, quantity=_on_fixed_cells(dynamics, quantity.quantity))
    if not isinstance(quantity, Density):
        return quantity
    return DensityOnCells(**vars(quantity), cells=cells_for(dynamics, quantity))
