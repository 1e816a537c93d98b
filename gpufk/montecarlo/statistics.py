"""What a run adds up over its paths."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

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


@dataclass(frozen=True)
class Statistic:
    size: int
    tally: Callable[[Records], Tally]
    kinds: Any = Kind.BY_CHANCE  # for all its numbers, or for each
    extent: Callable[[PilotRun], Extent] = lambda _: Extent(1.0)  # of a path's score
    is_probability: bool = False
    keeps_scores: bool = True  # whether it holds a number for every path
    goal: Callable[[np.ndarray], np.ndarray] = np.abs  # from its values to what rtol is relative to
    heights: Any = None  # of a peak, below which its paths are counted
    score: Callable[[Records], Array] | None = None  # of each path, if it has one
    sample: Callable[[Records], Array] | None = None  # each path's own value, where that is no score

    @property
    def scores(self) -> int:
        """About how many numbers it holds for each path."""
        counts = 1 if self.heights is None else math.prod(self.heights.shape[-2:])
        return (self.size - counts + 1) * self.keeps_scores


def scored(size: int, score: Callable[[Records], Array], *about: Any) -> Statistic:
    def tally(records: Records) -> Tally:
        return Tally.of_scores(score(records), records.backend, is_bounded=statistic.is_probability)

    statistic = Statistic(size, tally, *about)
    return replace(statistic, score=score)
