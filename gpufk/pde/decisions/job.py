"""From a question of control or stopping to its value and its policy."""

import math
from dataclasses import replace

import numpy as np

from gpufk.analysis.estimate import Estimate, Part, end_to_end
from gpufk.analysis.functionals import functionals_of, value_at_start
from gpufk.analysis.reduction import in_general
from gpufk.analysis.support import Case
from gpufk.base import deadline
from gpufk.pde.domain.choice import axes_of, domain_for, with_grid_keys
from gpufk.pde.domain.far_rewards import reaching_far_rewards
from gpufk.pde.evaluation.problem import Problem, Setting
from gpufk.pde.evaluation.requests import Moment
from gpufk.pde.support import SUPPORT, on_grids
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import variable
from gpufk.problem.methods import PDE
from gpufk.problem.quantities import Decision, OptimalControl
from gpufk.services.context import Context

from .control import Control, pushed_state
from .guess import first_guess
from .plan import E_FOLDS, Decider
from .refinement import PolicyRefinement
from .stopping import Stopping
from .tables import Policy, marginals_of, ranges_of

_MOST_HORIZONS = 200


class DecisionJob:
    """The job of a policy. After `run`, `policies` has for each time, rising, a policy and its horizon's number."""

    def __init__(self, dynamics: Dynamics, quantity: Decision, method: PDE) -> None:
        SUPPORT.require(case := Case(dynamics, quantity, method))
        self.dynamics = with_grid_keys(on_grids(case)[0])
        self._quantity = quantity
        self._method = replace(method, scheme="spectral")
        (self._earned,) = functionals_of(self.dynamics, quantity)
        self.times, self._order = np.unique(getattr(quantity, "times", math.inf), return_inverse=True)
        self.pushed = pushed_state(self.dynamics, quantity.on) if isinstance(quantity, OptimalControl) else None
        self.policies: list[tuple[Policy, int]] = []
        if len(self.times) > _MOST_HORIZONS:
            raise ValueError(f"OptimalStopping takes at most {_MOST_HORIZONS} times, got {len(self.times):,}")
        if self.times[0] == 0:
            raise ValueError(
                "with no time left there is nothing to decide: drop the time 0, and ask for the reward's Mean"
            )

    def _names(self) -> list[str]:
        names: list[str] = []
        for key in in_general(self.dynamics).by_key:
            name = next(
                (name for name, node in self.dynamics.names if node == variable(key)),
                "delta" if key == "delta" else "load",
            )
            names.append(name + "_" * (name in ("time", "side", "probability", *names)))
        return names

    def _solved(self, horizons: tuple[float, ...], context: Context) -> tuple[Estimate, list[Policy]]:
        """The estimate for some horizons, and the policies of the last two meshes."""
        quantity, earned, rtol = self._quantity, self._earned, self._method.rtol
        horizon = min(horizons[-1], E_FOLDS / (earned.discount or 1e-300))
        if isinstance(quantity, OptimalControl):
            guess, domain = first_guess(self.dynamics, quantity, earned.integral, self.pushed or "")
            decider: Decider = Control(quantity, earned.integral, self.pushed or "", guess, rtol)
        else:
            domain = domain_for(self.dynamics, horizon, any_cloud=True)
            decider = Stopping(earned, horizons, self.dynamics.depends_on_time, rtol)
        domain = reaching_far_rewards(domain, self.dynamics, (earned.final, earned.integral))
        problem = Problem(self.dynamics, Setting(horizon), [Moment(earned)], self._method)
        refinement = PolicyRefinement(problem, decider, context)
        estimate, base, plans = refinement.run(domain)
        mesh, weights = plans[-1].mesh, plans[-1].weights
        if isinstance(decider, Stopping):  # the picture shows where paths would go if they went on
            space = refinement.space(base, 1)
            mesh = space.grid
            weights = space.backend.to_host(space.soon(earned.discount + 1 / horizons[-1]) - 1e-3 * space.likely)
            if not self.dynamics.starts_at_random(earned.final):
                estimate.value = np.maximum(estimate.value, value_at_start(self.dynamics, earned.final))
        marginals = marginals_of(mesh, weights, axes_of(self.dynamics))
        ranges = ranges_of(mesh, marginals)
        return estimate, [Policy(decider, plan, ranges, marginals) for plan in plans]

    def run(self, context: Context) -> list[Estimate]:
        groups = [
            tuple(times.tolist())
            for times in (self.times[self.times < math.inf], self.times[self.times == math.inf])
            if len(times)
        ]
        solved = []
        for done, horizons in enumerate(groups):
            with deadline.share(1 / (len(groups) - done)):
                solved.append(self._solved(horizons, context))
        by_group = zip(solved, groups, strict=True)
        self.policies = [(policies[-1], n) for (_, policies), group in by_group for n in range(len(group))]
        # All horizons are shown on the states of the shortest run, which every mesh holds.
        shown = solved[0][1][-1]
        before, last = (
            np.concatenate([replace(policies[n], ranges=shown.ranges).shown() for _, policies in solved])[
                self._order.ravel()
            ]
            for n in (0, 1)
        )
        whole = end_to_end([estimate for estimate, _ in solved])
        axes = dict(zip(self._names(), shown.places(), strict=True))
        parts = {"stop" if self.pushed is None else "control": Part(last, np.abs(last - before), axes)}
        order = self._order.ravel()
        return [replace(whole, value=whole.value[order], error=whole.error[order], parts=parts)]
