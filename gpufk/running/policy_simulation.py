"""Monte Carlo for control and stopping: paths follow the PDE's policy, and report what it earns."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from gpufk import montecarlo, pde
from gpufk.analysis.estimate import AnyJob, Estimate, end_to_end
from gpufk.analysis.reduction import in_general
from gpufk.analysis.support import Case
from gpufk.analysis.variation import Variation
from gpufk.base import deadline
from gpufk.base.errors import Unsuited
from gpufk.montecarlo.planner import POLICY
from gpufk.montecarlo.support import SUPPORT
from gpufk.pde.decisions.guess import pushed_by
from gpufk.pde.domain.choice import with_grid_keys
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, call, substituted
from gpufk.problem.methods import PDE, MonteCarlo
from gpufk.problem.quantities import Decision, OptimalStopping
from gpufk.problem.renaming import with_keys
from gpufk.problem.states import Finish, key_of
from gpufk.services.context import Context

_LOOSEST, _TIGHTEST = 1e-3, 1e-4  # tolerances of a policy, which loses about that share of its value
_SIGNIFICANT = 4  # standard errors


def under_policy(given: Dynamics, policy: Node, pushed: str | None) -> Dynamics:
    """The dynamics with the policy as a force on a state or, with none, ending where the policy is positive."""
    dynamics = with_grid_keys(given)
    node = policy if pushed else call("greater", policy, ZERO)
    finish = None if pushed else Finish(node, ZERO, 1.0, signed=True)
    dynamics = replace(dynamics, names=(*dynamics.names, (POLICY, node)), finish=finish)
    if dynamics.oscillator and not dynamics.filters:
        return pushed_by(dynamics, pushed, policy) if pushed else dynamics
    general = replace(in_general(dynamics), finish=finish)
    general = general.with_nodes(lambda part: substituted(part, {"plastic": general.states[0].is_held}))
    general = pushed_by(general, pushed, policy) if pushed else general
    return with_keys(general, {key: key_of(n) for n, key in enumerate(general.by_key)})


def _missed_plan(earned: float, planned: float) -> str:
    return (
        f"the paths give {earned:.4g} where the PDE planned {planned:.4g}, so this value cannot be trusted: the "
        "policy's table may be too coarse, or the value may rest on paths too rare to be seen. Use the PDE"
    )


class PolicySimulation:
    def __init__(
        self, dynamics: Dynamics, quantity: Decision, method: MonteCarlo, variation: Variation | None = None
    ) -> None:
        """A `variation` makes it give the derivative. The policy may stay as it is, since it is the best."""
        self._variation = variation
        SUPPORT.require(Case(dynamics, quantity, method))
        self._dynamics, self._quantity, self._method = dynamics, quantity, method
        backend = "numpy" if method.backend == "numpy" else "auto"
        wanted = min(method.paths**-0.5, method.rtol or 1) / 4
        rtol = float(np.clip(wanted, _TIGHTEST, _TIGHTEST if variation else _LOOSEST))
        try:
            planning = PDE(rtol, backend=backend, time_limit=method.time_limit)
            self._planner = pde.DecisionJob(dynamics, quantity, planning)
        except Unsuited as error:
            raise ValueError(
                f"{type(quantity).__name__} needs the PDE's policy, also by Monte Carlo, and {error.reason}"
            ) from None

    def _job(self, quantity: Decision, policy: Node) -> AnyJob:
        variation = self._variation
        steer = partial(under_policy, policy=policy, pushed=self._planner.pushed)
        if variation is None:
            return montecarlo.job_for(steer(self._dynamics), [quantity], self._method)
        steered = replace(variation, at=cache(lambda offset: steer(variation.at(offset))))
        return montecarlo.sensitivity_job_for(steered, [quantity], self._method)

    def run(self, context: Context) -> list[Estimate]:
        with deadline.share(0.5):
            (planned,) = self._planner.run(context)
        times = self._planner.times.tolist()
        estimates = []
        for number, (time, (policy, horizon)) in enumerate(zip(times, self._planner.policies, strict=True)):
            quantity = (
                replace(self._quantity, times=time) if isinstance(self._quantity, OptimalStopping) else self._quantity
            )
            with deadline.share(1 / (len(times) - number)):
                estimates += self._job(quantity, policy.node(horizon)).run(context.within(number))
        order = np.searchsorted(times, np.atleast_1d(getattr(self._quantity, "times", math.inf)))
        whole = end_to_end(estimates)
        bias = np.concatenate([estimate.step_bias for estimate in estimates])
        if self._variation:  # unlike the value, it feels the policy's error to first order
            doubt = np.sqrt(2 * planned.error.max() / (np.abs(planned.value).max() + 1e-300))
            whole.error = np.hypot(whole.error, doubt * whole.value)
        info = whole.info | {"planned": planned.value.tolist(), "planned_error": planned.error.tolist()}
        cautions = (
            whole.cautions
            + ["the PDE's meshes do not agree on this policy, so it may be far from the best"] * planned.is_unsure
        )
        value, error = whole.value[order], whole.error[order]
        if not self._variation:
            gap = np.abs(value - planned.value)
            is_off = gap > _SIGNIFICANT * error + 2 * planned.error + _LOOSEST * np.abs(planned.value)
            error = np.where(is_off, np.hypot(error, gap), error)
            cautions += [_missed_plan(value[n], planned.value[n]) for n in np.flatnonzero(is_off)[:1]]
        return [
            replace(
                whole,
                value=value,
                error=error,
                step_bias=bias[order],
                info=info,
                cautions=cautions,
                parts={} if self._variation else planned.parts,
            )
        ]
