"""From a Crossing to ladders and replicas, and from their tallies to an estimate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpufk import backends
from gpufk.analysis.estimate import Estimate
from gpufk.analysis.passages import bind_passage
from gpufk.analysis.timeline import onset_of_chance
from gpufk.base import deadline
from gpufk.base.errors import NotFinite
from gpufk.base.keys import key_text
from gpufk.montecarlo.batches import choose_backend, tally_all
from gpufk.montecarlo.bias import STEP_BUDGET
from gpufk.montecarlo.seeds import seed_of
from gpufk.montecarlo.tally import Tally
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Crossing
from gpufk.services.cluster import on_workers
from gpufk.services.context import Context

from .chains import CHAIN, Chains
from .ladder import Ladder, ladder_for
from .replicas import AT_LAST_RUNG, RUNS, STEPS, Replicas
from .target import Target, graded, nearness_to_yield

_REPLICAS = 32
_CHAINS = 80, 2000  # the fewest and the most of a replica
_MOST_NUMBERS = {"cpu": 2**18, "cuda": 2**23}  # in the paths that a replica moves at once. Small ones answer sooner
_LEAST_REPLICAS = 4  # from which there is an answer, if time is up
_MOST_REFINEMENT, _MOST_GROWTH = 4, 30
_BUDGETS_FOR_A_GOAL = 1000
_CHECK, _FIXED_CHECK = (2, 16), (1, 2)  # how many refinements back it stands, and how many times the bias it has


class _Climb(NamedTuple):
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
    def work(self) -> float:
        return self.tally.paths * self.tally.mean[RUNS] * self.tally.mean[STEPS]


def _pilot(target: Target, refinement: int) -> Ladder:
    program = target.program(refinement)
    backend = choose_backend(target.method.backend, program[0], 1)
    with backend.explained_errors(), np.errstate(all="ignore"):
        return ladder_for(Chains(target, program, backend, (seed_of(target.method), 0), deadline.check))


class RareJob:
    """Building it checks the quantities, and `run` computes each from paths of its own."""

    def __init__(self, dynamics: Dynamics, quantities: Sequence[Crossing], method: MonteCarlo) -> None:
        self._dynamics, self._quantities, self._method = dynamics, quantities, method
        self._passages = [graded(bind_passage(dynamics, quantity)) for quantity in quantities]

    def run(self, context: Context) -> list[Estimate]:
        estimates = []
        for number in range(len(self._quantities)):
            with deadline.share(1 / (len(self._quantities) - number)):
                estimates.append(self._crossing(number, context.within(number)))
        return estimates

    def _crossing(self, number: int, context: Context) -> Estimate:
        """One ladder serves all levels, and those times at which the top is not much rarer than at the last."""
        dynamics, passage = self._dynamics, self._passages[number]
        times, order = np.unique(self._quantities[number].times, return_inverse=True)
        is_open = (passage.levels > passage.at_start(dynamics)) & (passage.levels <= passage.highest(dynamics))
        value, error, bias = np.zeros((3, len(passage.levels), len(times)))
        value[passage.levels <= passage.at_start(dynamics)] = 1
        backend = backends.select(self._method.backend).name if context.client is None else "cpu"
        info: dict[str, Any] = {"seed": seed_of(self._method), "paths": 0}
        cautions, is_cut_short = list[str](), False
        left = np.flatnonzero((times > 0) | dynamics.has_random_start) if is_open.any() else order[:0]
        while len(left):
            target = Target(dynamics, passage._replace(levels=passage.levels[is_open]), times[left], self._method)
            found = self._estimate(target, context.within(len(left)), share=1 / min(len(left), 3))
            serves = found.info.pop("serves")
            for whole, part in ((value, found.value), (error, found.error), (bias, found.step_bias)):
                whole[np.ix_(is_open, left[serves])] = np.asarray(part).reshape(-1, len(left))[:, serves]
            info = found.info | info | {"paths": info["paths"] + found.info["paths"]}
            cautions, is_cut_short = cautions + found.cautions, is_cut_short or found.is_cut_short
            backend, left = found.backend, left[~serves]
        value, error, bias = (array[:, order.ravel()].ravel() for array in (value, error, bias))
        return Estimate(value, error, backend, info, cautions, bias, is_cut_short)

    def _estimate(self, target: Target, context: Context, share: float) -> Estimate:
        """Paths that blow up, or a bias that shows, call for shorter steps."""
        refinement, is_fixed = 0, self._method.dt is not None
        with deadline.share(share):
            while True:
                try:
                    with deadline.share(0.85):
                        target, climb = self._climb(target, refinement, context.within(refinement))
                except NotFinite:
                    if is_fixed or refinement >= _MOST_REFINEMENT or not self._dynamics.is_nonlinear:
                        raise
                    refinement += 2
                    continue
                climb = self._checked(climb, refinement, context.within(refinement, "check"))
                is_affordable = 2 * climb.work * target.variant.weight < STEP_BUDGET[climb.backend]
                may_refine = is_affordable and refinement < _MOST_REFINEMENT and self._method.time_limit is None
                if is_fixed or not (may_refine and _is_biased(climb)):
                    return self._read(target, climb)
                refinement += 1

    def _checked(self, climb: _Climb, refinement: int, context: Context) -> _Climb:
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

    def _climb(self, target: Target, refinement: int, context: Context) -> tuple[Target, _Climb]:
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
                return target, climb._replace(is_cut_short=True)
            tally = sample.tally if climb is None else climb.tally.merged(sample.tally)
            if tally.paths < _LEAST_REPLICAS:
                raise deadline.TimeIsUp
            climb = _Climb(tally, ladder, sample.backend, replicas, not sample.is_whole)
            replicas = replace(replicas, numbers=range(tally.paths, self._replicas_needed(target, climb)))
        assert climb is not None
        return target, climb

    def _replicas_needed(self, target: Target, climb: _Climb) -> int:
        rtol, worst = self._method.rtol, climb.worst_error
        if rtol is None or worst <= rtol or climb.is_cut_short:
            return 0
        growth, budget = 1.15 * (worst / rtol) ** 2, _BUDGETS_FOR_A_GOAL * STEP_BUDGET[climb.backend]
        is_affordable = self._method.time_limit or growth * climb.work * target.variant.weight < budget
        return math.ceil(climb.tally.paths * min(growth, _MOST_GROWTH)) if is_affordable else 0

    def _read(self, target: Target, climb: _Climb) -> Estimate:
        tally, method, cautions = climb.tally, self._method, []
        value, error, worst = climb.value, climb.error, climb.worst_error
        info = {"replicas": tally.paths, "levels": len(climb.ladder.rungs) + 1, "serves": climb.ladder.serves}
        info |= {"paths": round(tally.paths * tally.mean[RUNS]), "steps": float(tally.mean[STEPS])}
        is_sure = np.resize(target.times <= onset_of_chance(self._dynamics, float(target.times[-1])), len(value))
        if (is_unseen := (value == 0) & (~is_sure | self._dynamics.has_random_start)).any():
            bound = _upper_bound(climb, target)
            error = np.where(is_unseen, bound, error)
            if (is_unseen & climb.is_served).any():
                info["upper_bound"] = bound
                cautions.append(
                    f"no path reached a level, so its error is a rough upper bound of {bound:.2g}. It may be out of "
                    "reach, or the observable may give no sign of how near a path came: ask for one that rises "
                    "steadily towards the event"
                )
        if worst**2 * tally.paths > 5 and not cautions:
            cautions.append("a few replicas make up a value, so neither it nor its error is sure: use more paths")
        if climb.is_cut_short:
            cautions.append(f"time_limit={method.time_limit:g} s ended the run after {tally.paths} replicas")
        elif method.rtol and worst > method.rtol:
            cautions.append(f"rtol={method.rtol:g} would take too long: loosen it, or set a time_limit")
        if _is_biased(climb):
            advice = 'the bias of the steps, in info["step_bias"], is not small beside the error, which leaves it out'
            info |= {"advice": f"{advice}: shorten dt"} if method.dt else {}
            cautions += [] if method.dt else [f"{advice}: use fewer paths, or no time_limit"]
        bias = value * np.where(np.isinf(climb.bias), np.nan, climb.bias)
        return Estimate(value, error, climb.backend, info, cautions, bias, climb.is_cut_short)


def _show(context: Context, tally: Tally) -> None:
    if tally.paths > 1:
        context.progress.so_far(tally.mean[AT_LAST_RUNG - 1], tally.standard_error[AT_LAST_RUNG - 1])


def _upper_bound(climb: _Climb, target: Target) -> float:
    """The rule of three, on the chains of the last rung, if any replica got there."""
    at_last = climb.tally.mean[AT_LAST_RUNG] or (1 / CHAIN) ** len(climb.ladder.rungs)
    return float(3 * at_last / (climb.tally.paths * climb.replicas.chains))


def _is_biased(climb: _Climb) -> bool:
    """By more than a third of the standard error."""
    value, error = climb.value, climb.error
    return bool(((3 * np.abs(climb.bias) > error / np.where(value > 0, value, 1)) & (error > 0)).any())
