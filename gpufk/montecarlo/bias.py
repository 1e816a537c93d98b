"""Measuring the bias of the steps, and shortening them until it is under a third of the standard error.

A third of a standard error cannot be seen with fewer paths than the run itself has. So the check makes the bias
larger: other paths take steps that are long enough for 16 or 64 times the bias, and are cheap for the same reason.
What changes, divided by that factor, is the bias of the run. It needs no second kernel, and unlike a pair of paths on
one Brownian motion it works where neighbouring paths part, as they do after impacts and over long times.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpufk import backends
from gpufk.analysis.pilot import PilotRun
from gpufk.base import deadline
from gpufk.base.errors import NotFinite
from gpufk.problem.methods import MonteCarlo
from gpufk.services.checkpoint import Checkpoint
from gpufk.services.context import Context

from .batches import Run, Sample, tally_all
from .bias_control import STEP_BUDGET, Sampler, control_bias
from .extents import stiffest_rate
from .measurement import Estimator, Measurement
from .program import Program
from .seeds import seed_of
from .steps import Steps
from .tally import Tally
from .variant import Variant

_SHARE_OF_WORK = 0.11  # that the check may take; half of that where it stands three refinements back, and is sharper
_PATHS_FOR_FIXED = 0.2, 0.5  # the least and the most for each of the run's, where the check only reports
# The share of the time scale beyond which the bias of a step across an event no longer grows with the step.
_FIRST_ORDER_UP_TO = 0.125
_CHECKING_BATCHES = 6
_STEPS_PER_OUTPUT = 6  # what recording and scoring an output time costs
_STEPS_PER_EXIT = 50  # what lanes that end out of step cost
_LEAST_CHECKING_PATHS, _LEAST_FOR_A_TRIAL = 32, 1000
_MOST_SETBACKS = 2
# Fewer paths than these cost no less.
_LEAST_WIDTH = {"numpy": 2000, "cpu": 64, "cuda": 4000}


@dataclass(frozen=True)
class RunPlan:
    """Paths that can be run at any refinement. The first `asked` statistics are the users'."""

    run_at: Callable[[int], Run]
    asked: int
    pilot: PilotRun
    is_random: bool  # or else all paths are the same


@dataclass(frozen=True)
class CheckedSample:
    sample: Sample
    measurement: Measurement
    refinement: int
    cautions: list[str] = field(default_factory=list)
    is_cut_short: bool = False


class PlainSampler(Sampler[CheckedSample]):
    """Plain Monte Carlo, with a control run of longer steps."""

    def __init__(self, plan: RunPlan, method: MonteCarlo, context: Context) -> None:
        self.plan, self.method, self.context = plan, method, context
        first = plan.run_at(0)
        self.variant, self.is_random = first.program.variant, plan.is_random
        self.read = self._estimator(first)
        self.may_be_steep = self.variant.dynamics.is_nonlinear and not method.dt
        self._samples: dict[int, Sample] = {}
        self._affordable = 0.0
        self._setbacks = 0  # refinements that gained nothing, as on a chaotic path
        self._was_cut_short = False

    def _estimator(self, run: Run) -> Estimator:
        return Estimator(run.statistics[: self.plan.asked], self.plan.pilot, self.method, self.is_random)

    def _tally(self, run: Run, backend: str, report: Callable[[Tally], None] | None) -> Sample:
        return tally_all(run, backend, self.context, report)

    def _control(self, refinement: int) -> tuple[int, float]:
        return control_of(self.variant, self.plan.run_at(refinement).program, self.plan.pilot, self.is_random)

    def run(self, refinement: int = 0) -> CheckedSample:
        """The sample whose steps are short enough. Raises TimeIsUp if no path was finished."""
        best, is_cut_short = control_bias(self, refinement)
        cautions = [self._caution(best.measurement)] if best.measurement.bias_ratio > 1 and not self.method.dt else []
        is_cut_short = is_cut_short or self._was_cut_short or best.is_cut_short
        return replace(best, cautions=best.cautions + cautions, is_cut_short=is_cut_short)

    def refinements_needed(self, sample: CheckedSample, refinement: int) -> int:
        if (
            self.method.dt
            or sample.measurement.bias_ratio <= 1
            or sample.is_cut_short
            or self._setbacks >= _MOST_SETBACKS
        ):
            return 0
        self._affordable = self._affordable or max(STEP_BUDGET[sample.sample.backend], 8 * _work(sample.sample))
        more = int(refinements_for(sample.measurement.bias_ratio, self.is_random))
        return more if _work(sample.sample) * 2**more <= self._affordable else 0

    def improves(self, previous: CheckedSample, finer: CheckedSample) -> bool:
        self._setbacks += not self.is_random and finer.measurement.bias_ratio > previous.measurement.bias_ratio / 2
        self._was_cut_short = finer.is_cut_short
        return not (finer.is_cut_short and _total_error(finer) > _total_error(previous))

    def sample(self, refinement: int, previous: CheckedSample | None) -> CheckedSample:
        run = self.plan.run_at(refinement)
        is_exact = run.is_exact and self.is_random
        run = self._with_measured_steps(run)
        with deadline.share(1 if is_exact else 0.8):
            sample = self._tally(run, self.method.backend, self._show)
        self._samples[refinement] = sample
        checked = CheckedSample(sample, self.read(sample.tally), refinement, is_cut_short=not sample.is_whole)
        if is_exact:
            return checked
        unknown = replace(checked.measurement, bias=np.full(len(checked.measurement.value), np.nan))
        try:
            measured = self._measured(checked, previous, effort=1)
        except NotFinite:
            return replace(checked, measurement=replace(unknown, bias_ratio=math.inf))
        except deadline.TimeIsUp:
            if not self.is_random:  # the check is the only error that it has
                raise
            caution = "no time was left to measure the bias of the steps, which the error leaves out"
            return replace(checked, measurement=unknown, cautions=[caution], is_cut_short=True)
        if self.is_missed_narrowly(measured):
            with suppress(NotFinite, deadline.TimeIsUp):
                return self.measured_better(checked, previous)
        return measured

    def is_missed_narrowly(self, checked: CheckedSample) -> Any:
        """Whether the miss may be the check's own noise. A better check then costs less than shorter steps."""
        ratio = checked.measurement.bias_ratio
        return (ratio > 1) & (ratio < 2) & (self.is_random and not self.method.dt)

    def measured_better(self, checked: CheckedSample, previous: CheckedSample | None) -> CheckedSample:
        return self._measured(checked, previous, effort=4)

    def _with_measured_steps(self, run: Run) -> Run:
        """A stiff force or a late exit takes far more steps than the plan shows, which would make batches too long."""
        may_be_stiff = self.variant.dynamics.is_nonlinear or self.variant.weight > 1
        is_open = self.variant.exits or (not self.variant.fixed and may_be_stiff)
        if run.paths < _LEAST_FOR_A_TRIAL or self.method.backend == "numpy":
            return run
        # So do events, which decides whether a GPU pays, unless even the low estimate says so.
        may_gain = self.method.backend == "auto" and self.variant.has_events and backends.may_have_a_gpu()
        if not is_open and not (may_gain and backends.select("auto", run.workload).on_host):
            return run
        unsaved = replace(self.context, checkpoint=Checkpoint())
        steps = tally_all(replace(run, paths=_LEAST_CHECKING_PATHS), self.method.backend, unsaved, None).steps
        overrun = 8.0 ** math.floor(math.log(max(steps / max(run.program.steps_per_path, 1), 1), 8))
        return replace(run, overrun=overrun if is_open else 1.0, measured_steps=steps)

    def _measured(self, checked: CheckedSample, before: CheckedSample | None, effort: float) -> CheckedSample:
        refinement = checked.refinement
        gap, gain = self._control(refinement)
        others = [self._other(checked, n, effort) for n in ((gap,) if self.is_random else (gap, gap // 2))]
        tallies = [other.tally for other in others]
        measurement = self.read.against(checked.measurement, tallies, gain**gap)
        if before is not None and before.measurement.change is not None:
            # Where two checks in a row are sure of their change, it is known how fast the bias really falls.
            with np.errstate(all="ignore"):
                seen = np.abs(before.measurement.change / measurement.change) ** (1 / (refinement - before.refinement))
            gains = np.where(np.isfinite(seen) & (seen > 0), np.clip(seen, 2, gain), gain)
            measurement = self.read.against(checked.measurement, tallies, gains**gap)
        return replace(checked, measurement=measurement, is_cut_short=checked.is_cut_short or not others[0].is_whole)

    def _other(self, checked: CheckedSample, gap: int, effort: float) -> Sample:
        """Other paths, `gap` refinements back, and as many as the check's share of the work pays for."""
        if checked.refinement - gap in self._samples:
            return self._samples[checked.refinement - gap]
        run = self.plan.run_at(checked.refinement - gap)
        sample = checked.sample
        if self.is_random:
            share = _SHARE_OF_WORK / _relative_cost(run.program, sample, gap) / (2 if gap >= 3 else 1)
            share = effort * float(np.clip(share, *_PATHS_FOR_FIXED) if self.variant.fixed else min(share, 1))
            run = replace(run, paths=max(_LEAST_CHECKING_PATHS, round(share * sample.tally.paths)))
        program = replace(run.program, seed=seed_of(self.method, for_check=True))
        # Its batches take no more memory than the run's, and are enough to keep a few cores busy.
        run = replace(run, program=program, largest_batch=min(sample.batch, run.paths / _CHECKING_BATCHES))
        return self._tally(run, sample.backend, None)

    def _show(self, tally: Tally) -> None:
        measurement = self.read(tally)
        worst = int(measurement.error.argmax())
        self.context.progress.so_far(measurement.value[worst], measurement.error[worst])

    def _caution(self, measurement: Measurement) -> str:
        advice = "" if measurement.by_chance.any() else ": the motion may be chaotic, or graze an event"
        if math.isinf(measurement.bias_ratio):
            return (
                f"longer steps blow up, so the bias of these could not be measured, and the error leaves it out{advice}"
            )
        if not measurement.by_chance.any():
            return f"the steps have not converged, so neither the value nor its error is sure{advice}"
        return (
            f"the bias of the steps is {measurement.bias_ratio / 3:.2g} standard errors, and shorter steps would take "
            'too long. The error leaves it out: see info["step_bias"], and use fewer paths or the PDE'
        )


def refinements_for(bias_ratio: Any, is_random: bool) -> Any:
    """How much further to refine. After two refinements the present paths are the next check, for nothing."""
    return np.where(bias_ratio <= 1, 0, np.where((bias_ratio < 3) & is_random, 1, 2))


def control_of(variant: Variant, steps: Steps | Program, pilot: PilotRun, is_random: bool) -> tuple[int, float]:
    """How many refinements back the control run stands, and by how much each multiplies the bias."""
    lengths = steps.lengths
    if not variant.fixed:  # it can go further where nothing but walls calls for steps
        is_plain = variant.steps_exactly and not (variant.switches or variant.maxima or variant.counters)
        longest = min(8 * lengths.longest, _FIRST_ORDER_UP_TO * pilot.time_scale)
        return 3 if is_plain and is_random and 64 * lengths.shortest < longest else 2, 4.0
    is_smooth = min(variant.orders, default=2) >= 2 and not replace(variant, fixed=False).has_events
    gain, most = (4.0, 3) if is_smooth else (2.0, 5)
    time_scale = pilot.time_scale * (0.5 if is_smooth else _FIRST_ORDER_UP_TO)
    fastest = max(1 / time_scale, stiffest_rate(variant, pilot))
    longest = min(1 / fastest, steps.intervals[:-1, 1].max(initial=0), steps.samples.finest)
    gap = min(math.floor(math.log2(max(longest / lengths.dt, 1))), most)
    return gap if gap and is_random else -2, gain  # a step too long to double is checked by a shorter


def _relative_cost(program: Program, sample: Sample, gap: int) -> float:
    """The cost of a control path over that of a sample's. Steps near events grow more slowly than they shorten."""
    output_times = _STEPS_PER_OUTPUT * program.outputs + _STEPS_PER_EXIT * program.variant.exits
    least = min(sample.program.least_steps, sample.steps)
    near_events = (sample.steps - least) * (0.7 if program.variant.has_events else 0.5) ** gap
    between = least * program.least_steps / max(sample.program.least_steps, 1)
    return (between + near_events + output_times) / (sample.steps + output_times)


def _work(sample: Sample) -> float:
    return sample.steps * sample.program.variant.weight * max(sample.tally.paths, _LEAST_WIDTH[sample.backend])


def _total_error(checked: CheckedSample) -> float:
    return float(np.hypot(checked.measurement.error, np.nan_to_num(checked.measurement.bias)).max())
