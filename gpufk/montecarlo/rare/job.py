"""From a Crossing to schedules and replicas, and from their tallies to an estimate."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gpufk import backends
from gpufk.analysis.estimate import Estimate
from gpufk.analysis.passages import bind_passage
from gpufk.analysis.timeline import onset_of_chance
from gpufk.base import deadline
from gpufk.montecarlo.bias_control import control_bias
from gpufk.montecarlo.seeds import seed_of
from gpufk.montecarlo.steps import horizon_of
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Crossing
from gpufk.services.context import Context

from .chains import CHAIN
from .replicas import IN_LAST_SUBSET, RUNS, STEPS
from .sampler import SubsetSample, SubsetSampler, second_opinion, with_backend
from .target import Target, graded

_FAR_MORE = 5


class RareJob:
    """Subset simulation, which checks its quantities when it is built, and gives each paths of its own."""

    def __init__(self, dynamics: Dynamics, quantities: Sequence[Crossing], method: MonteCarlo) -> None:
        self._dynamics, self._quantities, self._method = dynamics, quantities, method
        self._passages = [
            graded(
                dynamics, bind_passage(dynamics, quantity), horizon_of(dynamics, np.atleast_1d(quantity.times).tolist())
            )
            for quantity in quantities
        ]

    def run(self, context: Context) -> list[Estimate]:
        estimates = []
        for number in range(len(self._quantities)):
            with deadline.share(1 / (len(self._quantities) - number)):
                estimates.append(self._crossing(number, context.within(number)))
        return estimates

    def _crossing(self, number: int, context: Context) -> Estimate:
        """One schedule serves all levels, and those times at which the top is not much rarer than at the last."""
        dynamics, passage = self._dynamics, self._passages[number]
        times, order = np.unique(self._quantities[number].times, return_inverse=True)
        is_open = (passage.levels > passage.at_start(dynamics)) & (passage.levels <= passage.highest(dynamics))
        value, error, bias = np.zeros((3, len(passage.levels), len(times)))
        value[passage.levels <= passage.at_start(dynamics)] = 1
        backend = backends.select(self._method.backend).name if context.client is None else "cpu"
        info: dict[str, Any] = {"seed": seed_of(self._method), "paths": 0}
        cautions = list[str]()
        is_cut_short = False
        left = np.flatnonzero((times > 0) | dynamics.has_random_start) if is_open.any() else order[:0]
        while len(left):
            target = Target(dynamics, passage._replace(levels=passage.levels[is_open]), times[left], self._method)
            target = with_backend(target, context)
            with deadline.share(1 / min(len(left), 3)):
                sampled = control_bias(SubsetSampler(target, context.within(len(left)))).best
                estimate = self._read(sampled)
                with suppress(deadline.TimeIsUp):
                    _note_lost_modes(estimate, target, second_opinion(sampled, context))
            serves = estimate.info.pop("serves")
            for whole, part in ((value, estimate.value), (error, estimate.error), (bias, estimate.step_bias)):
                whole[np.ix_(is_open, left[serves])] = np.asarray(part).reshape(-1, len(left))[:, serves]
            info = estimate.info | info | {"paths": info["paths"] + estimate.info["paths"]}
            cautions, is_cut_short = cautions + estimate.cautions, is_cut_short or estimate.is_cut_short
            backend, left = estimate.backend, left[~serves]
        value, error, bias = (array[:, order.ravel()].ravel() for array in (value, error, bias))
        return Estimate(value, error, backend, info, cautions, bias, is_cut_short)

    def _read(self, sampled: SubsetSample) -> Estimate:
        target = sampled.replicas.target
        tally, method, cautions = sampled.tally, self._method, []
        value, error, worst = sampled.value, sampled.error, sampled.worst_error
        info = {"replicas": tally.paths, "levels": len(sampled.schedule.subsets) + 1, "serves": sampled.schedule.serves}
        info |= {"paths": round(tally.paths * tally.mean[RUNS]), "steps": float(tally.mean[STEPS])}
        is_sure = np.resize(target.times <= onset_of_chance(self._dynamics, float(target.times[-1])), len(value))
        if (is_unseen := (value == 0) & (~is_sure | self._dynamics.has_random_start)).any():
            bound = _upper_bound(sampled, target)
            error = np.where(is_unseen, bound, error)
            if (is_unseen & sampled.is_served).any():
                info["upper_bound"] = bound
                cautions.append(
                    f"no path reached a level, so its error is a rough upper bound of {bound:.2g}. It may be out of "
                    "reach, or the observable may give no sign of how near a path came: ask for one that rises "
                    "steadily towards the event"
                )
        if worst**2 * tally.paths > 5 and not cautions:
            cautions.append("a few replicas make up a value, so neither it nor its error is sure: use more paths")
        if sampled.is_cut_short:
            cautions.append(f"time_limit={method.time_limit:g} s ended the run after {tally.paths} replicas")
        elif method.rtol and worst > method.rtol:
            cautions.append(f"rtol={method.rtol:g} would take too long: loosen it, or set a time_limit")
        if sampled.is_biased:
            advice = 'the bias of the steps, in info["step_bias"], is not small beside the error, which leaves it out'
            info |= {"advice": f"{advice}: shorten dt"} if method.dt else {}
            cautions += [] if method.dt else [f"{advice}: use fewer paths, or no time_limit"]
        bias = value * np.where(np.isinf(sampled.bias), np.nan, sampled.bias)
        return Estimate(value, error, sampled.backend, info, cautions, bias, sampled.is_cut_short)


def _note_lost_modes(estimate: Estimate, target: Target, rough: float) -> None:
    """Warn, and widen the errors, if the top level is far more likely by another way."""
    place = (target.passage.levels.argmax() + 1) * len(target.times) - 1
    if rough > _FAR_MORE * (estimate.value[place] + 2 * estimate.error[place]):
        estimate.error = np.maximum(estimate.error, rough)
        estimate.cautions.append(
            f"a mode of failure seems to be lost, since a rough search of another kind puts the probability near "
            f"{rough:.1g}, so this value cannot be trusted: ask for each mode alone, or for an observable that rises "
            "steadily towards all of them"
        )


def _upper_bound(sampled: SubsetSample, target: Target) -> float:
    """The rule of three, on the chains of the last subset, if any replica got there."""
    at_last = sampled.tally.mean[IN_LAST_SUBSET] or (1 / CHAIN) ** len(sampled.schedule.subsets)
    return float(3 * at_last / (sampled.tally.paths * sampled.replicas.chains))
