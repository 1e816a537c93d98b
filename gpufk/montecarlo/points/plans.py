"""The plan of a run at many points. Its equations are each point's own, and its steps are interpolated."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.pilot import PilotRun
from gpufk.analysis.representatives import Representatives
from gpufk.base.caching import cached_property
from gpufk.base.per_point import PerPoint, PointsDiffer, values_of
from gpufk.montecarlo.batches import PATHS_ALL_ALIKE
from gpufk.montecarlo.bias import control_of
from gpufk.montecarlo.input_samples import samples_for
from gpufk.montecarlo.measurement import Estimator
from gpufk.montecarlo.planner import Planner
from gpufk.montecarlo.program import Program
from gpufk.montecarlo.seeds import seed_of
from gpufk.montecarlo.statistics import Statistic
from gpufk.montecarlo.steps import Steps, timed_steps
from gpufk.montecarlo.variant import Variant
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Quantity

from .run import PointsRun

_LONGEST_FITTED = 1.0  # a step times the linear rate, up to which the exact step's polynomials hold


class Planned(NamedTuple):
    planner: Planner
    statistics: list[Statistic]
    variant: Variant


class Question(NamedTuple):
    """What all points of a run share. `stationary` has the scales of their burn-in, if they have one."""

    quantities: Sequence[Quantity]
    method: MonteCarlo
    stationary: PilotRun | None
    is_random: bool

    def planned(self, dynamics: Dynamics, guesses: Mapping[Any, Any] = {}) -> Planned:
        planner = Planner(dynamics, self.method, 1.0, guesses, self.stationary)
        return Planned(planner, planner.statistics(self.quantities), planner.needs.variant(dynamics, self.method))


class PointsPlan:
    """Runs of some `rows` among the points that the representatives stand for. `dynamics` are those rows'."""

    def __init__(
        self, question: Question, dynamics: Dynamics, rows: np.ndarray, known: Representatives[Dynamics]
    ) -> None:
        self.question, self.dynamics, self.rows, self._known = question, dynamics, rows, known
        self._of_known = [question.planned(dynamics) for dynamics in known.chosen]
        self.planner, self.statistics, variant = question.planned(dynamics)
        self.variant = replace(variant, has_rows=True)
        self._steps_at, self._program_at = cache(self._steps), cache(self._program)

    def take_guesses(self, guesses: Mapping[Any, Any]) -> None:
        self.planner, self.statistics, _ = self.question.planned(self.dynamics, guesses)

    def _alike(self, values: Sequence[Any]) -> Any:
        """What must be the same at every representative, such as the times at which a load jumps."""
        if not all(np.array_equal(value, values[0]) for value in values):
            raise PointsDiffer(np.arange(len(self.rows)))
        return values[0]

    def _steps(self, refinement: int) -> tuple[list[Steps], np.ndarray]:
        needs = self.planner.needs
        method = needs.stepping(self.question.method)
        steps, output_times = zip(
            *(
                timed_steps(planned.variant, pilot, sorted(needs.times), method, needs.frequency, refinement)
                for planned, pilot in zip(self._of_known, self._known.pilots, strict=True)
            ),
            strict=True,
        )
        self._alike([(one.lengths.dt, len(one.lengths.floors)) for one in steps])
        self._alike([len(self.variant.switches), len(steps[0].lengths.floors)])
        return list(steps), self._alike(output_times)

    def _between(self, values: Sequence[Any]) -> np.ndarray:
        return self._known.interpolated(values, self.rows)

    def _program(self, refinement: int) -> Program:
        steps, _ = self._steps_at(refinement)
        method, lengths = self.question.method, steps[0].lengths
        guessed = [one.variant.step_settings(*step[:2]) for one, step in zip(self._of_known, steps, strict=True)]
        columns = self._between([[settings[name] for name in guessed[0]] for settings in guessed]).T
        intervals = self._between([step.intervals for step in steps])
        shortest, longest = self._between([(step.lengths.shortest, step.lengths.longest) for step in steps]).T
        if mass := self.dynamics.mass:
            longest = np.minimum(longest, _LONGEST_FITTED / (values_of(mass.linear_rate) + 1e-300))
        if not lengths.dt:
            intervals[..., 2] = np.minimum(intervals[..., 2], longest[:, None])
        settings = dict(zip(guessed[0], map(PerPoint, columns), strict=True))
        settings |= self.variant.model_settings(PerPoint(longest), lengths.dt)  # type: ignore[arg-type]
        by_spectrum = zip(*(step.samples.syntheses for step in steps), strict=True)
        finest = [max(syntheses, key=lambda one: (one.is_in_blocks, one.samples)) for syntheses in by_spectrum]
        samples = samples_for(self.dynamics, lengths.horizon, method.paths, syntheses=finest)
        lengths = lengths._replace(shortest=PerPoint(shortest))  # type: ignore[arg-type]
        return Program(self.variant, lengths, settings, intervals, seed_of(method), samples)

    def run_at(self, refinement: int) -> PointsRun:
        method = self.question.method
        paths = method.paths if self.question.is_random else PATHS_ALL_ALIKE
        output_times = self._steps_at(refinement)[1]
        program = self._program_at(refinement).counting(list(self.planner.needs.curves.values()))
        return PointsRun(program, output_times, self.statistics, paths, time_limit=method.time_limit)

    def control(self, refinement: int) -> tuple[int, float]:
        """Where the control run stands, which is as near as any representative needs it."""
        known = zip(self._of_known, self._steps_at(refinement)[0], self._known.pilots, strict=True)
        return min(
            control_of(planned.variant, steps, pilot, self.question.is_random) for planned, steps, pilot in known
        )

    @cached_property
    def estimator(self) -> Estimator:
        quantities, method, _, is_random = self.question
        known = [
            Estimator(planned.statistics[: len(quantities)], pilot, method, is_random)
            for planned, pilot in zip(self._of_known, self._known.pilots, strict=True)
        ]
        may_cancel = self._known.nearest([estimator.may_cancel for estimator in known], self.rows)
        return known[0].at_points(self._between([estimator.size for estimator in known]).T, may_cancel.T)
