"""Subset simulation of one target: its levels, its replicas, and the control run that measures their bias."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpufk.base import deadline
from gpufk.base.errors import NotFinite
from gpufk.base.keys import key_text
from gpufk.montecarlo.batches import choose_backend, tally_all
from gpufk.montecarlo.bias_control import STEP_BUDGET, Sampler
from gpufk.montecarlo.seeds import seed_of
from gpufk.montecarlo.tally import Tally
from gpufk.services.cluster import on_workers
from gpufk.services.context import Context

from .chains import CHAIN, Chains
from .ladder import Ladder, ladder_for
from .replicas import AT_LAST_RUNG, RUNS, STEPS, Replicas
from .target import Target, nearness_to_yield

_REPLICAS = 32
_CHAINS = 80, 2000  # the fewest and the most of a replica
_MOST_NUMBERS = {"cpu": 2**18, "cuda": 2**23}  # in the paths that a replica moves at once. Small ones answer sooner
_LEAST_REPLICAS = 4  # from which there is an answer, if time is up
_MOST_REFINEMENT, _MOST_GROWTH = 4, 30
_BUDGETS_FOR_A_GOAL = 1000
_CHECK, _FIXED_CHECK = (2, 16), (1, 2)  # how many refinements back it stands, and how many times the bias it has


class SubsetSample(NamedTuple):
    tally: Tally
    ladder: Ladder
    backend: str
    replicas: Replicas
    is_cut_short: bool
    bias: Any = math.nan  # of the steps, as a share of each value

    @property
    def value(self) -> np.ndarray:
        return self.tally.mean[:AT_LAST_RUNG]

    @property
    def error(self) -> np.ndarray:
        """With the deviation of Student's t, since it is estimated from few. Replicas that came out low also scatter
        less, so it is scaled to a value that is one error higher."""
        error = self.tally.standard_error[:AT_LAST_RUNG] * math.sqrt((self.tally.paths - 1) / (self.tally.paths - 3))
        return error * (1 + error / np.maximum(self.value, 1e-300))

    @property
    def is_served(self) -> np.ndarray:
        return np.resize(self.ladder.serves, len(self.value))

    @property
    def worst_error(self) -> float:
        """As a share of its value, among those that the ladder serves and that are not 0."""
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


def _pilot(target: Target, refinement: int) -> Ladder:
    program = target.program(refinement)
    backend = choose_backend(target.method.backend, program[0], 1)
    with backend.explained_errors(), np.errstate(all="ignore"):
        return ladder_for(Chains(target, program, backend, (seed_of(target.method), 0), deadline.check))


class SubsetSampler(Sampler[SubsetSample]):
    def __init__(self, target: Target, context: Context) -> None:
        self._target, self._context = target, context
        self._dynamics, self._method = target.dynamics, target.method
        self.may_be_steep = target.dynamics.is_nonlinear and not target.method.dt

    def sample(self, refinement: int, previous: SubsetSample | None) -> SubsetSample:
        target = previous.replicas.target if previous else self._target
        with deadline.share(0.85):
            climb = self._climb(target, refinement, self._context.within(refinement))
        return self._checked(climb, refinement, self._context.within(refinement, "check"))

    def refinements_needed(self, sample: SubsetSample, refinement: int) -> int:
        is_affordable = 2 * sample.work * sample.replicas.target.variant.weight < STEP_BUDGET[sample.backend]
        may_refine = (
            is_affordable and refinement < _MOST_REFINEMENT and not (self._method.dt or self._method.time_limit)
        )
        return int(may_refine and sample.is_biased)

    def _checked(self, climb: SubsetSample, refinement: int, context: Context) -> SubsetSample:
        """As in any run, other paths take steps that are long enough for many times the bias."""
        target, (gap, ratio) = climb.replicas.target, _FIXED_CHECK if self._method.dt else _CHECK
        numbers, planned = range(max(climb.tally.paths // 2, _LEAST_REPLICAS)), target.program(refinement - gap)
        replicas = replace(climb.replicas, planned=planned, numbers=numbers, is_check=True)
        try:
            other = tally_all(replicas, climb.backend, context.within(key_text(replicas.rungs), numbers), None).tally
        except NotFinite:
            return climb._replace(bias=math.inf)
        except deadline.TimeIsUp:
            return climb._replace(is_cut_short=True)
        value, error, coarse = climb.value, climb.error, other.mean[:AT_LAST_RUNG]
        with np.errstate(all="ignore"):
            noise = error / value * math.sqrt(1 + climb.tally.paths / other.paths)
            change = np.log(np.maximum(coarse, 1e-3 * value * (noise < 0.5) + value * (noise >= 0.5)) / value)
        beyond_chance = np.sign(change) * np.maximum(np.abs(change) - noise * math.sqrt(2 * math.log(len(value))), 0)
        return climb._replace(bias=np.nan_to_num(beyond_chance) / (ratio - 1))

    def _ladder(self, target: Target, refinement: int, context: Context) -> Ladder:
        context.progress.show("choosing the levels")
        if context.client is None:
            return _pilot(target, refinement)
        return next(on_workers(context.client, partial(_pilot, target), [refinement]))

    def _climb(self, target: Target, refinement: int, context: Context) -> SubsetSample:
        ladder = self._ladder(target, refinement, context)
        if ladder.is_stuck and not (ladder.rungs or target.helper) and (helper := nearness_to_yield(self._dynamics)):
            return self._climb(replace(target, helper=helper), refinement, context)
        planned, paths = target.program(refinement), self._method.paths
        room = _MOST_NUMBERS["cuda" if self._method.backend == "cuda" else "cpu"]
        most = min(_CHAINS[1], room // max(planned[0].feeds.numbers, 1))
        chains = max(_CHAINS[0], min(-(-paths // (_REPLICAS * CHAIN)), most))
        count = _REPLICAS if self._method.rtol else max(_REPLICAS, -(-paths // (chains * CHAIN)))
        replicas = Replicas(target, planned, ladder.rungs, chains, range(count))
        climb = None
        while replicas.numbers:
            try:
                own = context.within(key_text(ladder.rungs), replicas.numbers)
                sample = tally_all(replicas, self._method.backend, own, partial(_show, context))
            except deadline.TimeIsUp:
                if climb is None:
                    raise
                return climb._replace(is_cut_short=True)
            tally = sample.tally if climb is None else climb.tally.merged(sample.tally)
            if tally.paths < _LEAST_REPLICAS:
                raise deadline.TimeIsUp
            climb = SubsetSample(tally, ladder, sample.backend, replicas, not sample.is_whole)
            replicas = replace(replicas, numbers=range(tally.paths, self._replicas_needed(target, climb)))
        assert climb is not None
        return climb

    def _replicas_needed(self, target: Target, climb: SubsetSample) -> int:
        rtol, worst = self._method.rtol, climb.worst_error
        if rtol is None or worst <= rtol or climb.is_cut_short:
            return 0
        growth, budget = 1.15 * (worst / rtol) ** 2, _BUDGETS_FOR_A_GOAL * STEP_BUDGET[climb.backend]
        is_affordable = self._method.time_limit or growth * climb.work * target.variant.weight < budget
        return math.ceil(climb.tally.paths * min(growth, _MOST_GROWTH)) if is_affordable else 0


def _show(context: Context, tally: Tally) -> None:
    if tally.paths > 1:
        context.progress.so_far(tally.mean[AT_LAST_RUNG - 1], tally.standard_error[AT_LAST_RUNG - 1])
