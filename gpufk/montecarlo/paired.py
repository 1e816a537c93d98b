"""Runs on common random numbers, whose weighted sum has far less scatter than any of them."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array

from .batches import Run, path_runner
from .records import Records
from .statistics import Kind, Statistic
from .tally import Tally

_GROUPS, _LEAST_IN_A_GROUP = 128, 4
_UNSEEN_EVENTS = 3


@dataclass(frozen=True, eq=False)
class PairedRun(Run):
    """Runs on common random numbers. The first `asked` statistics are weighted sums, and the rest the first run's."""

    runs: Sequence[Run] = ()
    weights: Sequence[float] = ()
    asked: int = 0

    @property
    def is_exact(self) -> bool:
        return False

    def in_double(self) -> Self:
        return replace(self, runs=[run.in_double() for run in self.runs])

    @classmethod
    def of_difference(cls, first: Run, second: Run, asked: int) -> Self:
        """The first run less the second, on the paths of the first."""
        runs, weights = list[Run](), list[float]()
        for sign, run in ((1, first), (-1, second)):
            runs += run.runs if isinstance(run, PairedRun) else [run]
            weights += [sign * weight for weight in run.weights] if isinstance(run, PairedRun) else [sign]
        plain = first.program, first.output_times, first.statistics, first.paths
        return cls(*plain, runs=runs, weights=weights, asked=asked)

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
                scorers = [run.statistics[number].score for run in self.runs]
                scores = [score(of_run) for score, of_run in zip(scorers, records, strict=True) if score]
                if scores:
                    tallied = _weighted_sum(self.weights, scores, backend, statistic.is_probability)
                else:
                    tallied = self._in_groups(number, raws, groups, backend)
                # The few paths on which an event differs would understate their own scatter.
                unseen = _UNSEEN_EVENTS * statistic.is_probability * max(self.weights) ** 2 * tallied.paths / self.paths
                by_chance = np.asarray(statistic.kinds) == Kind.BY_CHANCE
                return tallied._replace(squares=tallied.squares + unseen * by_chance)

            parts = itertools.starmap(of, enumerate(self.runs[0].statistics))
            return Tally.side_by_side([*parts, Tally.of_scores(records[0].steps(), backend, is_bounded=True)])

        return tally


def _weighted_sum(weights: Sequence[float], scores: Sequence[Array], backend: Backend, is_bounded: bool) -> Tally:
    """Its tail is taken as that of the first scores, since the few paths that part would always look like one."""
    tally = Tally.of_scores(sum(w * score for w, score in zip(weights, scores, strict=True)), backend, is_bounded=True)
    if is_bounded:
        return tally
    first = Tally.of_scores(scores[0], backend)
    outliers = {n: row * math.sqrt(tally.squares[n] / first.squares[n]) for n, row in first.outliers.items()}
    return tally._replace(outliers=outliers)
