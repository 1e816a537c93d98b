"""From a tally to numbers with honest errors, and what two tallies with different steps say of the bias."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpufk.analysis.pilot import PilotRun
from gpufk.problem.methods import MonteCarlo

from .statistics import Kind, Statistic
from .tails import tail_of
from .tally import Tally

_FEW_EVENTS = 30
_TOLERANCE_AMONG_PATHS = 1e-3
_SIGNIFICANT = 3  # standard errors


def upper_bound(paths: int) -> float:
    """The 95% bound on the probability of what no path showed: the rule of three."""
    return -math.expm1(math.log(0.05) / paths)


@dataclass(frozen=True, eq=False)
class Measurement:
    """The numbers of all statistics, end to end. For a sweep each array is [number, point]."""

    paths: int
    value: np.ndarray
    error: np.ndarray
    bias: np.ndarray
    goal: np.ndarray  # what rtol is relative to
    may_cancel: np.ndarray
    by_chance: np.ndarray
    is_biased: np.ndarray  # beyond doubt, by more than a third of the error
    is_unseen: np.ndarray  # left to chance, and yet the same on every path
    bias_error: np.ndarray  # the standard error of the bias itself
    size: np.ndarray  # the extent of a path's score
    tail_index: np.ndarray  # infinite unless the scores have a heavy tail
    bias_ratio: Any = 0.0  # by how many times the worst bias is too large
    change: np.ndarray | None = None  # from these steps to the longer ones, where that is sure

    def at(self, points: Any) -> Self:
        """The measurement at one of its points, or at an array of them."""
        parts: dict[str, Any] = {name: x[..., points] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **parts)

    def with_some(self, points: np.ndarray, theirs: Self) -> Self:
        """A copy in which some points have been measured anew."""
        parts: dict[str, Any] = {name: x.copy() for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        for name, array in parts.items():
            array[..., points] = getattr(theirs, name)
        return replace(self, **parts)


class Estimator:
    """Reads values, standard errors and biases from tallies.

    Where steps err by less than `tolerance` of a number's extent, they need not beat a standard error smaller still.
    `rounding` is the share of that extent that no step can get right.
    """

    def __init__(self, statistics: Sequence[Statistic], pilot: PilotRun, method: MonteCarlo, is_random: bool) -> None:
        tolerance, rounding = (1e-4, 1e-6) if method.precision == "single" else (1e-6, 1e-10)
        tolerance = tolerance if is_random or method.rtol is None else max(min(tolerance, method.rtol), rounding)

        def joined(parts: list) -> np.ndarray:
            return np.concatenate([np.broadcast_to(part, s.size) for part, s in zip(parts, statistics, strict=True)])

        extents = [statistic.extent(pilot) for statistic in statistics]
        self.kind = joined([statistic.kinds for statistic in statistics])
        self.is_probability = joined([statistic.is_probability for statistic in statistics])
        self.is_relative = joined([statistic.is_relative for statistic in statistics])
        self.size = joined([e.size for e in extents])
        self.may_cancel = joined([e.has_both_signs for e in extents])
        self.statistics, self.rounding = statistics, rounding
        # A number that no noise reaches must not make all the paths of a random run take the steps that one path can.
        self.tolerance = np.where(is_random & (self.kind == Kind.CERTAIN), _TOLERANCE_AMONG_PATHS, tolerance)

    def at_points(self, size: np.ndarray, may_cancel: np.ndarray) -> Self:
        """The estimator of many points, which differ only in these, each as [number, point]."""
        many = copy.copy(self)
        many.size, many.may_cancel = size, may_cancel
        for name in "kind", "is_probability", "is_relative", "tolerance":
            setattr(many, name, np.broadcast_to(getattr(self, name)[:, None], size.shape))
        return many

    def __call__(self, tally: Tally) -> Measurement:
        """The values and standard errors of a tally, with no bias yet."""
        count = len(self.kind)
        by_chance = self.kind == Kind.BY_CHANCE
        value = tally.mean[:count]
        error = np.where(self.kind == Kind.EXACT, 0, tally.standard_error[:count])
        tail_index = np.full(value.shape, np.inf)
        for number, distances in tally.outliers.items():
            if number < value.size and by_chance.flat[number] and not self.is_probability.flat[number]:
                widening, tail_index.flat[number] = tail_of(distances, tally.paths, tally.squares.flat[number])
                error.flat[number] *= widening
        is_unseen = by_chance & (error == 0)
        # A handful of events that happens to be too few would also understate its own scatter.
        events = np.abs(np.minimum(value, 1 - value)) * tally.paths
        are_few = by_chance & self.is_probability & (events < _FEW_EVENTS)
        error = np.where(are_few, np.maximum(error, np.sqrt(events + 3) / tally.paths), error)
        error = np.where(is_unseen, upper_bound(tally.paths) * self.size, error)
        size = np.where(self.is_relative & (value != 0), np.abs(value), self.size)
        rounded = np.where(by_chance, np.minimum(np.abs(value), size), size)
        rounded *= self.rounding * self._may_be_biased * ~self.is_probability
        parts = np.split(value, np.cumsum([statistic.size for statistic in self.statistics])[:-1])
        goal = np.concatenate([statistic.goal(part) for statistic, part in zip(self.statistics, parts, strict=True)])
        error = np.maximum(error, rounded)
        bias = np.zeros(value.shape)
        about = self.may_cancel, by_chance, bias != 0, is_unseen
        return Measurement(tally.paths, value, error, bias, goal, *about, bias, size, tail_index)

    @property
    def _may_be_biased(self) -> np.ndarray:
        return (self.kind == Kind.CERTAIN) | (self.kind == Kind.BY_CHANCE)

    def against(self, sampled: Measurement, others: Sequence[Tally], ratio: float | np.ndarray) -> Measurement:
        """Add the bias, of which the first of `others` has `ratio` times as much. More guard against chance."""
        changes = [np.where(self._may_be_biased, other.mean[: len(self.kind)] - sampled.value, 0) for other in others]
        by_chance, change = self.kind == Kind.BY_CHANCE, changes[0]
        noise = by_chance * sampled.error * math.sqrt(1 + sampled.paths / others[0].paths)
        # The largest of many changes is large by chance. Taking that much off each leaves a single one as it is.
        beyond_chance = np.maximum(
            np.abs(change) - math.sqrt(2 * math.log(max(by_chance.sum(axis=0).max(), 1))) * noise, 0
        )
        bias = np.sign(change) * beyond_chance / (ratio - 1) + 0.0
        # The whole change, which holds even if the bias falls far more slowly than it should.
        step_error = np.abs(changes).max(axis=0) * np.maximum(1, 2 / np.abs(ratio - 1))
        with np.errstate(all="ignore"):
            beside_noise = np.where(by_chance, 3 * np.abs(bias) / sampled.error, np.inf)
            beside_size = np.where(
                by_chance & self.is_probability, np.inf, step_error / (self.tolerance * sampled.size)
            )
        is_step_error = ~by_chance | ((beside_noise > 1) & (beside_size <= 1))
        return replace(
            sampled,
            error=np.where(is_step_error, np.maximum(sampled.error, step_error), sampled.error),
            bias=bias,
            bias_error=noise / np.abs(ratio - 1),
            bias_ratio=np.fmin(beside_noise, beside_size).max(axis=0),
            change=np.where(beyond_chance > _SIGNIFICANT * noise, change, 0),
            is_biased=(beyond_chance > _SIGNIFICANT * noise) & (beside_noise > 1) & ~is_step_error,
        )
