"""Plain sampling at many points. All are run and checked together, and only those that fall short go round again.

A point that needs more than shorter steps, a longer burn-in or more paths gets no answer here, and so runs alone.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis import wells
from gpufk.analysis.estimate import Answers, Estimate
from gpufk.analysis.pilot import PilotRun, correlation_time_of, run_pilot
from gpufk.analysis.reduction import asks_for_stationarity, asks_for_the_limit
from gpufk.analysis.representatives import Representatives
from gpufk.analysis.stationarity import require_stationary
from gpufk.analysis.timeline import breakpoints, onset_of_chance
from gpufk.base import deadline
from gpufk.base.per_point import PerPoint, at_points, groups_of, require_of_each
from gpufk.montecarlo import burn_in_check
from gpufk.montecarlo.batches import Run, Sample, backend_of_all, workload_of
from gpufk.montecarlo.bias import CheckedSample, PlainSampler, RunPlan, refinements_for
from gpufk.montecarlo.bias_control import STEP_BUDGET
from gpufk.montecarlo.estimates import estimate_of, summarise
from gpufk.montecarlo.measurement import Estimator
from gpufk.montecarlo.precision import next_stage
from gpufk.montecarlo.rounding import rounding_may_matter
from gpufk.montecarlo.rules import missed_impacts
from gpufk.montecarlo.statistics import guesses_from, parts_of
from gpufk.montecarlo.steps import horizon_of
from gpufk.montecarlo.tally import Tally
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import ImpactRate, Quantity, innermost
from gpufk.services.context import Context

from .plans import PointsPlan, Question
from .run import PointsRun, tally_points

_MOST_REFINEMENT, _MOST_DOUBLINGS = 8, 3  # of the burn-in
_PATHS_FOR_A_GUESS = 32, 200
_STEPS_IN_A_SECOND = {"numpy": 1e6, "cpu": 2e7, "cuda": 2e9}  # that a plan shows, at the least


class _Stage(NamedTuple):
    """What the points of one run share. Paths and correlation times are rounded up, so that many do."""

    paths: int
    memory: int = 0  # the correlation time is √2 to this power
    doublings: int = 0  # of the burn-in
    refinement: int = 0


class _Sampler(PlainSampler):
    def __init__(self, plan: PointsPlan, pilot: PilotRun, backend: str, context: Context) -> None:
        self._points = plan
        quantities, method, _, is_random = plan.question
        super().__init__(
            RunPlan(plan.run_at, len(quantities), pilot, is_random), replace(method, backend=backend), context
        )

    def _estimator(self, run: Run) -> Estimator:
        return self._points.estimator

    def _control(self, refinement: int) -> tuple[int, float]:
        return self._points.control(refinement)

    def _tally(self, run: Any, backend: str, report: Callable[[Tally], None] | None) -> Sample:
        label = f"{run.paths:,} paths at {run.points:,} points" if report else "checking the steps"
        return tally_points(replace(run, largest_batch=math.inf), backend, self.context, label)

    def sample(self, refinement: int, previous: CheckedSample | None) -> CheckedSample:
        run = self.plan.run_at(refinement)
        sample = self._tally(run, self.method.backend, self._show)
        checked = CheckedSample(sample, self.read(sample.tally), refinement)
        if run.is_exact and self.is_random:
            return replace(checked, measurement=replace(checked.measurement, bias_ratio=0 * sample.tally.mean[-1]))
        return self._measured(checked, previous, effort=1)


class MonteCarloBatch:
    def __init__(self, dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo, points: int) -> None:
        self._dynamics, self._quantities, self._method, self._points = dynamics, quantities, method, points
        self._is_stationary = any(asks_for_stationarity(dynamics, quantity) for quantity in quantities)
        self._horizon = math.inf
        self._is_random = True
        if self._is_stationary:
            require_of_each(require_stationary, dynamics)
        else:
            times = Question(quantities, method, None, True).planned(dynamics).planner.needs.times
            self._horizon = horizon_of(dynamics, sorted(times))
            breakpoints(dynamics, self._horizon)  # which all points must share
            self._is_random = onset_of_chance(dynamics, self._horizon) < self._horizon

    def _pilot(self, dynamics: Dynamics) -> PilotRun:
        with deadline.limit(self._method.time_limit):
            if self._is_stationary:
                correlation_time_of(dynamics)
            return run_pilot(dynamics, self._horizon)

    def run(self, context: Context) -> Iterator[Answers]:
        context.progress.show("pilot runs")
        self._known = known = Representatives(self._dynamics, self._points, self._pilot, self._is_stationary)
        if not len(rows := np.flatnonzero(known.served)):
            return
        memories = np.zeros(len(rows), int)
        if self._is_stationary:
            self._question(_Stage(self._method.paths)).planned(self._dynamics)  # which all points must share
            times = known.interpolated([pilot.correlation_time for pilot in known.pilots], rows)
            memories = np.ceil(2 * np.log2(times) - 1e-6).astype(int)
        for members in groups_of(memories):
            stage = _Stage(self._method.paths, int(memories[members[0]]))
            yield from self._solve(rows[members], stage, None, context)

    def _question(self, stage: _Stage) -> Question:
        stationary = None
        if self._is_stationary:
            fastest = min(self._known.pilots, key=lambda pilot: pilot.time_scale)
            stationary = replace(fastest, correlation_time=2 ** (stage.memory / 2 + stage.doublings))
        return Question(self._quantities, replace(self._method, paths=stage.paths), stationary, self._is_random)

    def _plan(self, rows: np.ndarray, stage: _Stage) -> PointsPlan:
        dynamics = self._dynamics if len(rows) == self._points else at_points(self._dynamics, rows)
        return PointsPlan(self._question(stage), dynamics, rows, self._known)

    def _checked(
        self, plan: PointsPlan, stage: _Stage, before: CheckedSample | None, backend: str, context: Context
    ) -> CheckedSample:
        """The paths of a stage, with a better check of the bias at the points that miss narrowly."""
        self._guess_bins(plan, plan.run_at(stage.refinement), backend, context)
        sampler = _Sampler(plan, self._known.pilots[0], backend, context)
        checked = sampler.sample(stage.refinement, before)
        if not len(narrow := np.flatnonzero(sampler.is_missed_narrowly(checked))):
            return checked
        some, scope = self._plan(plan.rows[narrow], stage), context.within("narrow misses")
        self._guess_bins(some, some.run_at(stage.refinement), backend, scope)
        unchecked = replace(checked, measurement=sampler.read(checked.sample.tally).at(narrow))
        earlier = before and replace(before, measurement=before.measurement.at(narrow))
        better = _Sampler(some, self._known.pilots[0], backend, scope).measured_better(unchecked, earlier)
        return replace(checked, measurement=checked.measurement.with_some(narrow, better.measurement))

    def _solve(
        self, rows: np.ndarray, stage: _Stage, before: CheckedSample | None, context: Context
    ) -> Iterator[Answers]:
        plan = self._plan(rows, stage)
        run = plan.run_at(stage.refinement)
        backend = backend_of_all(
            run.program, workload_of(run.program, run.paths * len(rows)), self._method.backend, context
        )
        if not (fits := self._fit_their_time_limit(run, backend)).all():
            yield from self._solve(rows[fits], stage, None, context) if fits.any() else ()
            return
        scope = context.within(tuple(stage), PerPoint(rows).digest)
        with np.errstate(all="ignore"):
            checked = self._checked(plan, stage, before, backend, scope)
            following, is_done = self._following(checked, stage, before)
        yield from self._answers(plan, checked, np.flatnonzero(is_done))
        for members in groups_of(following):
            if (then := _Stage(*following[members[0]].tolist())).paths:
                earlier = replace(checked, measurement=checked.measurement.at(members))
                yield from self._solve(rows[members], then, earlier if then[:3] == stage[:3] else None, context)

    def _fit_their_time_limit(self, run: PointsRun, backend: str) -> np.ndarray:
        """Whether each point surely ends in time. One that may not runs alone, where its paths so far are an answer."""
        program = run.program
        work = run.paths * program.work_per_path * program.least_steps_by_point / max(program.least_steps, 1)
        return work <= _STEPS_IN_A_SECOND[backend] * (self._method.time_limit or math.inf)

    def _guess_bins(self, plan: PointsPlan, run: PointsRun, backend: str, context: Context) -> None:
        if not any(statistic.guess for statistic in run.statistics):
            return
        few = replace(run, paths=int(np.clip(run.paths // 8, *_PATHS_FOR_A_GUESS)))
        means = np.nan_to_num(tally_points(few, backend, context.within("peaks"), "a first look").tally.mean)
        plan.take_guesses(guesses_from(means, self._quantities, run.statistics))

    def _following(
        self, checked: CheckedSample, stage: _Stage, before: CheckedSample | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each point's next stage, with no paths if it has none, and whether it is done."""
        sample, measurement, method = checked.sample, checked.measurement, self._method
        is_sound = np.isfinite(sample.tally.squares).all(axis=0) & np.isfinite(measurement.bias).all(axis=0)
        more = refinements_for(measurement.bias_ratio, self._is_random) * (method.dt is None)
        work = sample.tally.mean[-1] * sample.program.variant.weight * sample.tally.paths * 2.0**more
        is_sound &= (more == 0) | ((work < STEP_BUDGET[sample.backend]) & (stage.refinement < _MOST_REFINEMENT))
        if before and not self._is_random:
            is_sound &= (more == 0) | (measurement.bias_ratio < before.measurement.bias_ratio / 2)
        following = np.tile(stage, (len(more), 1))
        following[:, 3] += more
        if self._is_stationary:
            following[:, 2] += (more == 0) & ~burn_in_check.has_settled(checked)
            is_sound &= following[:, 2] <= _MOST_DOUBLINGS
        if method.rtol:
            is_short = (measurement.by_chance & (measurement.error > method.rtol * measurement.goal)).any(axis=0)
            for point in np.flatnonzero(is_sound & is_short & (following == stage).all(axis=1)).tolist():
                alone = replace(checked, measurement=measurement.at(point))
                paths, _ = next_stage(alone, method.rtol, has_time_limit=False)
                is_sound[point] = paths > stage.paths
                following[point, 0] = math.ceil(2 ** (math.ceil(4 * math.log2(max(paths, 1))) / 4))
        is_done = is_sound & (following == stage).all(axis=1)
        following[is_done | ~is_sound] = 0
        for pilot in self._known.pilots if sample.program.variant.single else ():
            is_done &= ~rounding_may_matter(checked, pilot, self._is_random)
        return following, is_done

    def _has_other_cautions(self, plan: PointsPlan, checked: CheckedSample, points: np.ndarray) -> np.ndarray:
        """Whether each point may have a second well, or impacts too slight to see, of which it is warned alone."""
        doubted = np.zeros(len(points), bool)
        known, burn_in, measurement = self._known, plan.planner.burn_in, checked.measurement
        if burn_in is not None:
            highest = math.log(burn_in / max(pilot.time_scale for pilot in known.pilots)) / 2
            doubted |= any(wells.cautions(dynamics, highest) for dynamics in known.chosen)
        counts_all = (isinstance(one, ImpactRate) and not one.min_speed for one in map(innermost, self._quantities))
        for part in (part for part, does in zip(parts_of(plan.statistics), counts_all, strict=False) if does):
            missed = 0 if self._method.dt else max(map(missed_impacts, known.chosen))
            doubted |= (missed * measurement.value[part, points] > measurement.error[part, points]).any(axis=0)
        return doubted

    def _answers(self, plan: PointsPlan, checked: CheckedSample, points: np.ndarray) -> Iterator[Answers]:
        """The estimates of some points, in groups that share their cautions and the keys of their `info`."""
        points = points[~self._has_other_cautions(plan, checked, points)]
        flags = []
        for quantity, statistic, whole in zip(
            self._quantities, plan.statistics, parts_of(plan.statistics), strict=False
        ):
            part = statistic.shown_in(whole)
            if plan.planner.burn_in is not None and asks_for_the_limit(quantity):
                checked = burn_in_check.with_memory(checked, part, quantity, bool(self._dynamics.attracting))
            unseen, by_chance = checked.measurement.is_unseen[part], checked.measurement.by_chance[part]
            flags += [
                unseen.any(axis=0),
                (unseen == by_chance).all(axis=0),
                checked.measurement.is_biased[part].any(axis=0),
            ]
            flags.append(checked.measurement.tail_index[part].min(axis=0).round(1))
        for members in groups_of(np.column_stack(flags)[points]):
            asked = range(len(self._quantities))
            yield Answers(
                plan.rows[points[members]], [self._estimate(plan, checked, n, points[members]) for n in asked]
            )

    def _estimate(self, plan: PointsPlan, checked: CheckedSample, number: int, points: np.ndarray) -> Estimate:
        quantity, whole, program = self._quantities[number], parts_of(plan.statistics)[number], checked.sample.program
        part = plan.statistics[number].shown_in(whole)
        first, many = checked.measurement.at(points[0]), checked.measurement.at(points)
        sample = replace(checked.sample, program=replace(program, lengths=at_points(program.lengths, points[0])))
        estimate = estimate_of(replace(checked, sample=sample, measurement=first), part, self._method)
        estimate.value, estimate.error, estimate.step_bias = many.value[part].T, many.error[part].T, many.bias[part].T
        by_point = {
            "steps": PerPoint(checked.sample.tally.mean[-1, points]),
            "shortest_step": at_points(program.lengths.shortest, points),
            "step_bias_error": PerPoint(many.bias_error[part].max(axis=0)),
            "tail_index": PerPoint(many.tail_index[part].min(axis=0)),
        }
        estimate.info |= {key: column for key, column in by_point.items() if key in estimate.info}
        if plan.planner.burn_in is not None and asks_for_the_limit(quantity):
            estimate.info["burn_in"] = plan.planner.burn_in
        summarise(estimate, plan.statistics[number], many, whole, self._method, points)
        return estimate
