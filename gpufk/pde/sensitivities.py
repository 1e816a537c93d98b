"""Sensitivities from the meshes and the factors at hand, by solving a perturbed problem beside the given one.

The value is refined to rtol, and so is its tangent a little way off.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpufk.analysis.estimate import AnyJob, Estimate
from gpufk.analysis.reduction import in_general
from gpufk.analysis.variation import Variation
from gpufk.base.errors import SolverError, Unsuited
from gpufk.problem.methods import PDE
from gpufk.problem.quantities import ExitTime, Quantity
from gpufk.services.context import Context

from .accuracy.schemes import tries_elements
from .evaluation.problem import Perturbation, Problem
from .evaluation.requests import Power, takes_time_steps, with_times_of
from .job import PDEJob, Requests

_REACH = 0.25  # of the scale. Further off, the slope would often take one mesh more than the value does
_LEAST_CHANGE, _LARGEST_CHANGE = 1e-8, 1e-5
_MOST_ELASTICITY = 50
_CURVATURE = 4  # of the value, over the square of the scale


def _shape(problem: Problem) -> object:
    """What a perturbed problem must share."""
    dynamics = in_general(problem.dynamics)
    states = [(state.key, [wall.kind for wall in state.walls], state.start.is_random) for state in dynamics.states]
    requests = [(type(request), getattr(request, "times", ())) for request in problem.requests]
    return (
        states,
        dynamics.noisy,
        getattr(problem.dynamics.oscillator, "period", 0),
        problem.setting.region.key,
        requests,
    )


class PDESensitivityJob:
    """Sensitivities by a perturbed problem on the same mesh. On a grid, the job `otherwise` does the work."""

    def __init__(
        self,
        variation: Variation,
        quantities: Sequence[Quantity],
        method: PDE,
        otherwise: Callable[[], AnyJob],
        *,
        quickly: bool,
    ) -> None:
        self._job = PDEJob(variation.at(0), quantities, method, quickly=quickly)
        self._otherwise = otherwise
        self._quantities, self._scale = quantities, variation.scale
        is_reduced = any(
            takes_time_steps(request) or isinstance(request, Power)
            for p in self._job.problems
            for request in p.requests
        )
        least = _LARGEST_CHANGE if is_reduced else _LEAST_CHANGE  # a Krylov space has more rounding than a solve
        change = float(np.clip(method.rtol / 10, least, _LARGEST_CHANGE))
        (self._change,) = variation.offsets(change, [[1], [-1]]).tolist()
        self._lever = _REACH * variation.scale / abs(self._change)
        self._perturbed = None
        with suppress(Unsuited):  # as when the least hardening adds a state
            self._perturbed = Requests(variation.at(self._change), quantities, method)

    def _paired(self, perturbed: Requests) -> list[Problem]:
        problems, others = self._job.problems, perturbed.problems
        if list(map(_shape, problems)) != list(map(_shape, others)) or not all(map(tries_elements, problems)):
            raise Unsuited
        pairs = [zip(one.requests, other.requests, strict=True) for one, other in zip(problems, others, strict=True)]
        requests = [{with_times_of(first, None): second for first, second in of_problem} for of_problem in pairs]
        return [
            replace(problem, perturbed=Perturbation(other, of_problem, self._lever))
            for problem, other, of_problem in zip(problems, others, requests, strict=True)
        ]

    def _slope(self, quantity: Quantity, base: Estimate, perturbed: Estimate) -> Estimate:
        slope = (perturbed.value - base.value) / self._change
        elasticity = np.minimum(np.abs(slope) * self._scale / (np.abs(base.value) + 1e-300), _MOST_ELASTICITY)
        of_meshes = base.error / (_REACH * self._scale)
        if isinstance(quantity, ExitTime):  # one over what was solved for
            of_meshes = of_meshes * (1 + 2 * _REACH * elasticity)
        rounding = 1e-15 * np.abs(base.value / self._change)
        # The difference is one-sided, and where the slope is 0 only the value tells how large the curvature may be.
        curvature = ((2 + elasticity) * np.abs(slope) + _CURVATURE * np.abs(base.value) / self._scale) / self._scale
        of_change = np.abs(self._change) * curvature + rounding
        info = {key: item for key, item in base.info.items() if key not in ("errors", "least_density")}
        return replace(base, value=slope, error=of_meshes + of_change, info=info | {"derivative": "same meshes"})

    def run(self, context: Context) -> list[Estimate]:
        try:
            solved = self._job.solved(self._paired(self._perturbed), context) if self._perturbed else None
        except (Unsuited, SolverError):
            solved = None
        if not self._perturbed or solved is None or any(estimate.is_unsure for group in solved for estimate in group):
            return self._otherwise().run(context)

        def parted(both: Estimate, share: float) -> Estimate:
            first, levered = both.value.reshape(-1, 2).T
            return replace(both, value=first + share * (levered - first), error=both.error.reshape(-1, 2).sum(axis=1))

        bases, perturbed = (
            requests.answered([[parted(both, share) for both in group] for group in solved])
            for requests, share in ((self._job.requests, 0.0), (self._perturbed, 1 / self._lever))
        )
        return list(map(self._slope, self._quantities, bases, perturbed))
