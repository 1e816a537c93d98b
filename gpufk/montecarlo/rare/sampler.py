"""Subset simulation of one target: its levels, its replicas, and the control run that measures their bias."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpufk.base import deadline
from gpufk.base.errors import NotFinite
from gpufk.base.keys import key_text
from gpufk.montecarlo.batches import backend_of_all, choose_backend, tally_all
from gpufk.montecarlo.bias_control import STEP_BUDGET, Sampler
from gpufk.montecarlo.seeds import seed_of
from gpufk.montecarlo.tally import Tally
from gpufk.services.cluster import on_workers
from gpufk.services.context import Context

from .chains import CHAIN, Chains
from .levels import LevelSchedule, choose_levels
from .other_modes import by_weakening_loads
from .replicas import IN_LAST_SUBSET, RUNS, STEPS, Replicas, rare_workload
from .target import Target, nearness_to_yield

_REPLICAS = 32
_CHAINS = 80, 2000  # the fewest and the most of a replica
_MOST_NUMBERS = {"cpu": 2**18, "cuda": 2**23}  # in the paths that a replica moves at once. Small ones answer sooner
_LEAST_REPLICAS = 4  # from which there is an answer, if time is up
_MOST_REFINEMENT, _MOST_GROWTH = 4, 30
_BUDGETS_FOR_A_GOAL = 1000
_LEAST_SUBSETS_TO_LOSE_A_MODE = 3  # with fewer, the first paths would show any that matters
_CHECK, _FIXED_CHECK = (2, 16), (1, 2)  # how many refinements back it stands, and how many times the bias it has


class SubsetSample(NamedTuple):
    tally: Tally
    schedule: LevelSchedule
    backend: str
    replicas: Replicas
    is_cut_short: bool
    bias: Any = math.nan  # of the steps, as a share of each value

    @property
    def value(self) -> np.ndarray:
        return self.tally.mean[:IN_LAST_SUBSET]

    @property
    def error(self) -> np.ndarray:
        """The standard error, with the deviation of Student's t, since it is estimated from few replicas.

        Replicas that came out low also scatter less, so it is scaled to a value that is one error higher.
        """
        error = self.tally.standard_error[:IN_LAST_SUBSET] * math.sqrt((self.tally.paths - 1) / (self.tally.paths - 3))
        return error * (1 + error / np.maximum(self.value, 1e-300))

    @property
    def is_served(self) -> np.ndarray:
        return np.resize(self.schedule.serves, len(self.value))

    @property
    def worst_error(self) -> float:
        """The largest relative error, among the values that the schedule serves and that are not 0."""
        is_known = (self.value > 0) & self.is_served
        return float((self.error[is_known] / self.value[is_known]).max(initial=0))

    @property
    def is_biased(self) -> bool:
        """Whether the bias of the steps is over a third of the standard error."""
        value, error = self.value, self.error
        return bool(((3 * np.abs(self.bias) > error / np.where(value > 0, value, 1)) & (error > 0)).any())

    @property
    def work(self) -> float:
        return self.tally.paths * self.tally.mean[RUNS] * self.tally.mean[STEPS]


def with_backend(target: Target, context: Context) -> Target:
    """The target with the backend that all parts of its run take."""
    program, paths = target.program(0)[0], max(target.method.paths, _REPLICAS * CHAIN * _CHAINS[0])
    name = backend_of_all(program, rare_workload(program, paths, _REPLICAS), target.method.backend, context)
    return replace(target, method=replace(target.method, backend=name)) if name == "cuda" else target


def _pilot_schedule(target: Target, refinement: int) -> LevelSchedule:
    program = target.program(refinement)
    backend = choose_backend(target.method.backend, program[0], 1)
    with backend.explained_errors(), np.errstate(all="ignore"):
        return choose_levels(Chains(target, program, backend, (seed_of(target.method), 0), deadline.check))


def _by_weakening_loads(target: Target, refinement: int) -> float:
    program = target.program(refinement)
    backend = choose_backend(target.method.backend, program[0], 1)
    with backend.explained_errors(), np.errstate(all="ignore"), suppress(NotFinite):  # strong loads may blow paths up
        return by_weakening_loads(Chains(target, program, backend, (seed_of(target.method), 0, 1), deadline.check))
    return 0.0


def second_opinion(sampled: SubsetSample, context: Context) -> float:
    """A rough probability of the top level by the last time, which does not rest on the score."""
    if len(sampled.schedule.subsets) < _LEAST_SUBSETS_TO_LOSE_A_MODE:
        return 0.0
    context.progress.show("looking for other modes")
    estimate = partial(_by_weakening_loads, sampled.replicas.target)
    return estimate(0) if context.client is None else next(on_workers(context.client, estimate, [0]))


class SubsetSampler(Sampler[SubsetSample]):
    def __init__(self, target: Target, context: Context) -> None:
        self._target, self._context = target, context
        self._dynamics, self._method = target.dynamics, target.method
        self.may_be_steep = target.dynamics.is_nonlinear and not target.method.dt

    def sample(self, refinement: int, previous: SubsetSample | None) -> SubsetSample:
        target = previous.replicas.target if previous else self._target
        with deadline.share(0.85):
            sampled = self._simulate(target, refinement, self._context.within(refinement))
        return self._checked(sampled, refinement, self._context.within(refinement, "check"))

    def refinements_needed(self, sample: SubsetSample, refinement: int) -> int:
        is_affordable = 2 * sample.work * sample.replicas.target.variant.weight < STEP_BUDGET[sample.backend]
        is_free = not (self._method.dt or self._method.time_limit)
        may_refine = is_affordable and refinement < _MOST_REFINEMENT and is_free
        return int(may_refine and sample.is_biased)

    def _checked(self, sampled: SubsetSample, refinement: int, context: Context) -> SubsetSample:
        """The sample with its bias, from a control run whose steps are long enough for many times as much."""
        target = sampled.replicas.target
        gap, ratio = _FIXED_CHECK if self._method.dt else _CHECK
        numbers = range(max(sampled.tally.paths // 2, _LEAST_REPLICAS))
        planned = target.program(refinement - gap)
        replicas = replace(sampled.replicas, planned=planned, numbers=numbers, is_check=True)
        try:
            part = context.within(key_text(replicas.subsets), numbers)
            other = tally_all(replicas, sampled.backend, part, None).tally
        except NotFinite:
            return sampled._replace(bias=math.inf)
        except deadline.TimeIsUp:
            return sampled._replace(is_cut_short=True)
        value, error, coarse = sampled.value, sampled.error, other.mean[:IN_LAST_SUBSET]
        with np.errstate(all="ignore"):
            noise = error / value * math.sqrt(1 + sampled.tally.paths / other.paths)
            change = np.log(np.maximum(coarse, 1e-3 * value * (noise < 0.5) + value * (noise >= 0.5)) / value)
        beyond_chance = np.sign(change) * np.maximum(np.abs(change) - noise * math.sqrt(2 * math.log(len(value))), 0)
        return sampled._replace(bias=np.nan_to_num(beyond_chance) / (ratio - 1))

    def _schedule(self, target: Target, refinement: int, context: Context) -> LevelSchedule:
        context.progress.show("choosing the levels")
        if context.client is None:
            return _pilot_schedule(target, refinement)
        return next(on_workers(context.client, partial(_pilot_schedule, target), [refinement]))

    def _simulate(self, target: Target, refinement: int, context: Context) -> SubsetSample:
        schedule = self._schedule(target, refinement, context)
        if (
            schedule.is_stuck
            and not (schedule.subsets or target.helper)
            and (helper := nearness_to_yield(self._dynamics))
        ):
            return self._simulate(replace(target, helper=helper), refinement, context)
        planned = target.program(refinement)
        paths = self._method.paths
        most_numbers = _MOST_NUMBERS["cuda" if self._method.backend == "cuda" else "cpu"]
        most = min(_CHAINS[1], most_numbers // max(planned[0].samples.numbers, 1))
        chains = max(_CHAINS[0], min(-(-paths // (_REPLICAS * CHAIN)), most))
        count = _REPLICAS if self._method.rtol else max(_REPLICAS, -(-paths // (chains * CHAIN)))
        replicas = Replicas(target, planned, schedule.subsets, chains, range(count))
        sampled = None
        while replicas.numbers:
            try:
                scope = context.within(key_text(schedule.subsets), replicas.numbers)
                sample = tally_all(replicas, self._method.backend, scope, partial(_show, context))
            except deadline.TimeIsUp:
                if sampled is None:
                    raise
                return sampled._replace(is_cut_short=True)
            tally = sample.tally if sampled is None else sampled.tally.merged(sample.tally)
            if tally.paths < _LEAST_REPLICAS:
                raise deadline.TimeIsUp
            sampled = SubsetSample(tally, schedule, sample.backend, replicas, not sample.is_whole)
            replicas = replace(replicas, numbers=range(tally.paths, self._replicas_needed(target, sampled)))
        assert sampled is not None
        return sampled

    def _replicas_needed(self, target: Target, sampled: SubsetSample) -> int:
        rtol, worst = self._method.rtol, sampled.worst_error
        if rtol is None or worst <= rtol or sampled.is_cut_short:
            return 0
        growth, budget = 1.15 * (worst / rtol) ** 2, _BUDGETS_FOR_A_GOAL * STEP_BUDGET[sampled.backend]
        is_affordable = self._method.time_limit or growth * sampled.work * target.variant.weight < budget
        return math.ceil(sampled.tally.paths * min(growth, _MOST_GROWTH)) if is_affordable else 0


def _show(context: Context, tally: Tally) -> None:
    if tally.paths > 1:
        context.progress.so_far(tally.mean[IN_LAST_SUBSET - 1], tally.standard_error[IN_LAST_SUBSET - 1])
