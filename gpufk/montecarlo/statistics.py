"""What a run adds up over its paths."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.estimate import Part
from gpufk.analysis.pilot import PilotRun
from gpufk.backends.base import Array

from .extents import Extent
from .records import Records
from .tally import Tally


class Kind(IntEnum):
    """What it means if a number is the same on every path."""

    EXACT = 0
    CERTAIN = 1  # no noise reaches it, but its steps may err
    BY_CHANCE = 2  # another value was too rare to be seen
    INCIDENTAL = 3  # it serves a part or a check, and has only its standard error


class Summary(NamedTuple):
    """What users get of a statistic's numbers. Its arrays may have a first axis for points."""

    value: np.ndarray
    error: np.ndarray
    parts: dict[str, Part]
    cautions: Sequence[str] = ()


@dataclass(frozen=True)
class Statistic:
    size: int
    tally: Callable[[Records], Tally]
    kinds: Any = Kind.BY_CHANCE  # for all its numbers, or for each
    extent: Callable[[PilotRun], Extent] = lambda _: Extent(1.0)  # of a path's score
    is_probability: bool = False
    keeps_scores: bool = True  # whether it holds a number for every path
    goal: Callable[[np.ndarray], np.ndarray] = np.abs  # from its values to what rtol is relative to
    score: Callable[[Records], Array] | None = None  # of each path, if it has one
    sample: Callable[[Records], Array] | None = None  # each path's own value, where that is no score
    is_relative: bool = False  # whether each number is its own extent, since they span too many decades to share one
    working: int = 0  # the numbers that a path needs on the way to its scores
    counts: int = 0  # of its numbers, those that no path has a score for
    shown: int | None = None  # how many of its first numbers stand for the value, if others serve the summary
    summary: Callable[[np.ndarray, np.ndarray, int, Any], Summary] | None = None  # of values, errors, paths and points
    summary_of_slopes: Callable[[np.ndarray, np.ndarray, int, Any], Summary] | None = None  # for a Sensitivity
    guess: Callable[[np.ndarray], Any] | None = None  # what its bins need to know, from the means of a few paths

    @property
    def scores(self) -> int:
        """About how many numbers it holds for each path."""
        return (self.size - max(self.counts - 1, 0)) * self.keeps_scores + self.working

    def shown_in(self, part: slice) -> slice:
        """The place of the value among a run's numbers, from that of all of this statistic's."""
        return slice(part.start, part.start + (self.shown or self.size))


def scored(size: int, score: Callable[[Records], Array], *about: Any, **more: Any) -> Statistic:
    def tally(records: Records) -> Tally:
        return Tally.of_scores(score(records), records.backend, is_bounded=statistic.is_probability)

    statistic = Statistic(size, tally, *about, **more)
    return replace(statistic, score=score)


def parts_of(statistics: Sequence[Statistic]) -> list[slice]:
    """The place of each statistic's numbers among a run's."""
    ends = itertools.accumulate((statistic.size for statistic in statistics), initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def guesses_from(means: np.ndarray, quantities: Sequence[Any], statistics: Sequence[Statistic]) -> dict[Any, Any]:
    """What each quantity learns from a first look, whose means are [number] or [number, point]."""
    triples = zip(quantities, statistics, parts_of(statistics), strict=False)
    return {quantity: statistic.guess(means[part].T) for quantity, statistic, part in triples if statistic.guess}
