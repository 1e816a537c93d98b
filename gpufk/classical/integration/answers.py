"""Each quantity from a refinement. The finite times of all share one, and so do their limits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpufk.analysis import wells
from gpufk.analysis.estimate import Estimate, end_to_end
from gpufk.analysis.functionals import bind_functional
from gpufk.analysis.pilot import moment_after_start
from gpufk.base import deadline
from gpufk.classical.readings import Reading, apart, mean_of, reading_of
from gpufk.pde.domain.choice import domain_for, with_grid_keys
from gpufk.pde.quantities.deformation import without_deformation
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import PathIntegration
from gpufk.problem.quantities import Mean
from gpufk.services.context import Context

from .refinement import Refinement

_E_FOLDS = 11
_HIGHEST_BARRIER = 10  # the flow over a higher one is lost in the tolerance of GMRES


def _reading(dynamics: Dynamics, quantity: Any, shown: Dynamics) -> Reading:
    reading = reading_of(dynamics, quantity, shown, _E_FOLDS)
    if isinstance(quantity, Mean) and (
        functional := without_deformation(dynamics, bind_functional(dynamics, quantity.of))
    ):
        return mean_of(functional, reading.times, _E_FOLDS)
    return reading


def estimates(given: Dynamics, quantities: Sequence[Any], method: PathIntegration, context: Context) -> list[Estimate]:
    dynamics = with_grid_keys(given)
    by_part = dict[tuple[int, bool], Estimate]()
    split = [apart(_reading(dynamics, quantity, given)) for quantity in quantities]
    parts = {(n, math.isinf(part.times[0])): part for n, (readings, _) in enumerate(split) for part in readings}
    kinds = sorted({is_limit for _, is_limit in parts})
    for done, is_limit in enumerate(kinds):
        chosen = {key: reading for key, reading in parts.items() if key[1] == is_limit}
        horizon = float(max(reading.times.max() for reading in chosen.values())) or moment_after_start(dynamics)
        with deadline.share(1 / (len(kinds) - done)):
            refinement = Refinement(dynamics, list(chosen.values()), method, context, horizon)
            by_part |= zip(chosen, refinement.run(domain_for(dynamics, horizon, settled=is_limit)), strict=True)
        cautions = wells.cautions(dynamics, _HIGHEST_BARRIER) if is_limit else []
        for key in chosen:
            by_part[key].cautions += cautions

    def joined(n: int) -> Estimate:
        whole = end_to_end([by_part[key] for key in parts if key[0] == n])
        order = split[n][1]
        value, error = (array.reshape(len(order), -1)[order].ravel() for array in (whole.value, whole.error))
        return replace(whole, value=value, error=error)

    return list(map(joined, range(len(quantities))))
