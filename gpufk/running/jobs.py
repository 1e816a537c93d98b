"""Which job serves some quantities by one method."""

from collections.abc import Sequence
from typing import Any

from gpufk import montecarlo, pde
from gpufk.analysis.estimate import AnyJob
from gpufk.analysis.structure import motion_of
from gpufk.problem.methods import PDE, Method, MonteCarlo
from gpufk.problem.models import Model
from gpufk.problem.motion import Motion
from gpufk.problem.quantities import Decision

from .playing import Playing


def motion_for(model: Model, method: Any) -> Motion:
    """Splitting has no faster code for an oscillator."""
    return model._dynamics() if getattr(method, "rare", False) else motion_of(model)


def job_for(model: Model, dynamics: Motion, quantities: Sequence[Any], method: Method, quickly: bool = False) -> AnyJob:
    """The quantities share those dynamics, and one with a policy is alone. If the PDE must run `quickly`, it refuses
    what would take it long."""
    if not isinstance(method, PDE | MonteCarlo):
        from gpufk import classical  # which brings in much more of SciPy

        return classical.Job(model._dynamics(), dynamics, quantities, method)
    if isinstance(first := quantities[0], Decision):
        return pde.DecisionJob(dynamics, first, method) if isinstance(method, PDE) else Playing(dynamics, first, method)
    if isinstance(method, MonteCarlo):
        return montecarlo.job_for(dynamics, quantities, method)
    return pde.Job(dynamics, quantities, method, quickly=quickly)
