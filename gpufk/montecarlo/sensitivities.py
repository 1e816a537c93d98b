"""Sensitivities on common random numbers: each path runs in models on both sides of the given one.

The change shrinks and grows with the steps, so the check that measures their bias measures its bias too.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gpufk.analysis.pilot import PilotRun, run_pilot
from gpufk.analysis.variation import Variation, slope_weights
from gpufk.backends import Backend
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Quantity

from .batches import Maker, Run, path_runner
from .extents import Extent, stiffest_rate
from .job import MonteCarloJob
from .records import Records
from .statistics import Kind, Statistic
from .tally import Tally

_PATTERNS = (-1, 1), (-0.5, 0.5), (-0.25, 0.25), (0, 0.5, 1), (0, -0.5, -1)
_FIRST_CHANGE, _LARGEST_CHANGE = 0.5, 0.25  # of the scale; the first over the fifth root of the paths
_FIRST_STEP = 1 / 64  # of the time scale
_GROUPS, _LEAST_IN_A_GROUP = 128, 4
_UNSEEN_EVENTS = 3


@dataclass(frozen=True, eq=False)
class _PairedRun(Run):
    """Runs on common random numbers. The first `asked` statistics are weighted sums, and the rest the first run's."""

    runs: Sequence[Run] = ()
    weights: Sequence[float] = ()
    asked: int = 0

    @property
    def is_exact(self) -> bool:
        return False

    def _in_groups(self, number: int, raws: list, count: int, backend: Backend) -> Tally:
        """The tally of a count, of which a path has no score: the scatter of groups stands for that of paths."""
        paths = raws[0].shape[-1]
        ends = np.linspace(0, paths, min(count, max(paths // _LEAST_IN_A_GROUP, 2)) + 1).astype(int)

        def mean(run: Run, raw: np.ndarray) -> np.ndarray:
            return run.statistics[number].tally(Records(raw, 1, run.output_times, run.program.variant, backend)).mean

        parts = [slice(*pair) for pair in itertools.pairwise(ends.tolist())]
        slopes = np.array(
            [
                np.dot(self.weights, [mean(run, raw[..., group]) for run, raw in zip(self.runs, raws, strict=True)])
                for group in parts
            ]
        )
        whole = np.diff(ends) @ slopes / paths
        return Tally(paths, whole, np.diff(ends) @ (slopes - whole) ** 2 * (paths - 1) / (len(parts) - 1))

    def _scorer(self, backend: Backend, heartbeat: Callable[[], None]) -> Callable[[int, int, int], Tally]:
        runners = [path_runner(replace(run.program, seed=self.program.seed), backend) for run in self.runs]
        groups = max(2, math.ceil(_GROUPS / len(self.batches(backend.name))))

        def tally(first: int, blocks: int, size: int) -> Tally:
            raws = [runner.run(first, blocks * size, heartbeat) for runner in runners]
            records = [
                Records(raw, blocks, run.output_times, run.program.variant, backend)
                for run, raw in zip(self.runs, raws, strict=True)
            ]

            def of(number: int, statistic: Statistic) -> Tally:
                if number >= self.asked:
                    return statistic.tally(records[0])
                scores = [run.statistics[number].score for run in self.runs]
                terms = [
                    weight * score(of_run)
                    for weight, score, of_run in zip(self.weights, scores, records, strict=True)
                    if score
                ]
                tallied = (
                    Tally.of_scores(sum(terms), backend) if terms else self._in_groups(number, raws, groups, backend)
                )
                # The few paths on which an event differs would understate their own scatter.
                unseen = _UNSEEN_EVENTS * statistic.is_probability * max(self.weights) ** 2 * tallied.paths / self.paths
                by_chance = np.asarray(statistic.kinds) == Kind.BY_CHANCE
                return tallied._replace(squares=tallied.squares + unseen * by_chance)

            parts = itertools.starmap(of, enumerate(self.runs[0].statistics))
            return Tally.side_by_side([*parts, Tally.of_scores(records[0].steps(), backend)])

        return tally


def _as_a_sensitivity(statistic: Statistic, scale: float) -> Statistic:
    def extent(pilot: PilotRun) -> Extent:
        return Extent(statistic.extent(pilot).size / scale, has_both_signs=True)

    # A value that is exact still has a slope that errs with the change. Counts that are exact are 0 in every model.
    kinds = np.maximum(statistic.kinds, Kind.CERTAIN) if statistic.score else statistic.kinds
    return replace(statistic, kinds=kinds, extent=extent, is_probability=False)


class MonteCarloSensitivityJob(MonteCarloJob):
    _gives_values = False

    def __init__(self, variation: Variation, quantities: Sequence[Quantity], method: MonteCarlo) -> None:
        self._variation = variation
        self._changed = cache(lambda offset: replace(variation.at(offset), pilot_of=variation.at(0)))
        super().__init__(variation.at(0), quantities, method)

    def _fixed_step(self, plain: Run) -> float | None:
        """Steps that close in on events fall differently in two models, and their paths then part. Fixed ones keep
        them together, and serve unless they would miss what only a touch or the slightest impact shows."""
        variant, lengths = plain.program.variant, plain.program.lengths
        has_rough_threshold = any(switch.role == "threshold" and switch.is_rough for switch in variant.switches)
        is_subtle = variant.counts_every_impact or has_rough_threshold
        if variant.fixed or is_subtle or not (variant.has_events or variant.has_bends):
            return self._method.dt
        pilot = run_pilot(self._dynamics, 10 * lengths.horizon if variant.exits else lengths.horizon)
        time_scale = min(pilot.time_scale, lengths.earliest)
        return min(_FIRST_STEP * time_scale, 0.25 / (stiffest_rate(variant, pilot) or 1e-300), lengths.longest)

    def _run(self, make: Maker, paths: int, refinement: int, asked: int) -> Run:
        method = self._stepping(paths)
        if (dt := self._fixed_step(make(self._dynamics, method, 0))) is not None:
            method = replace(method, scheme="fixed", dt=dt)
        plain = make(self._dynamics, method, refinement)
        change = _FIRST_CHANGE * paths**-0.2 * (2.0 if dt else 4.0) ** (-refinement / 2)
        offsets = self._variation.offsets(min(change, _LARGEST_CHANGE), _PATTERNS)
        runs = [_in_step_with(plain, make(self._changed(offset), method, refinement)) for offset in offsets.tolist()]
        statistics = [
            _as_a_sensitivity(statistic, self._variation.scale) if n < asked else statistic
            for n, statistic in enumerate(plain.statistics)
        ]
        weights = slope_weights(offsets).tolist()
        return _PairedRun(
            plain.program, plain.output_times, statistics, plain.paths, runs=runs, weights=weights, asked=asked
        )


def _in_step_with(plain: Run, run: Run) -> Run:
    """A run with the steps of the plain one, which the rules would make a little longer or shorter for it."""
    program, lengths = run.program, plain.program.lengths
    if program.intervals.shape != plain.program.intervals.shape or len(program.lengths.floors) != len(lengths.floors):
        return run
    intervals = program.intervals.copy()
    pilot = run_pilot(program.variant.dynamics, lengths.horizon)
    intervals[:, 2] = plain.program.intervals[:, 2]
    settings = program.variant.settings(lengths, program.variant.nudges(pilot))
    return replace(run, program=replace(program, lengths=lengths, intervals=intervals, settings=settings))
