"""Scores with a heavy tail: a few paths make up their scatter, and those that would make up their mean never came."""

import math
from typing import NamedTuple

import numpy as np

Outliers = dict[int, np.ndarray]  # for some of a tally's numbers, the largest distances of its scores from their median

_KEPT = 128
_FEW = 10  # paths that carry the variance, which (Σd²)²/Σd⁴ counts
_LEAST_KURTOSIS = 25  # the square of a normal number has 15
_HEAVY, _HEAVY_AT_THE_END = 1.4, 1.6  # tail indices. At 2 the variance is infinite, and at 1 the mean
# Of the variance's few paths, by which the error grows. With it, lognormal and Pareto scores miss by four errors with
# no warning in at most 3% of runs.
_WIDENING_POWER = 0.4


def rests_on_few(paths: int, squares: np.ndarray, fourths: np.ndarray) -> np.ndarray:
    """Whether a few of the paths carry the variance, from the sums of the powers of their deviations."""
    return squares * squares < fourths * min(_FEW, paths / _LEAST_KURTOSIS)


def largest(distances: np.ndarray) -> np.ndarray:
    """The largest of some distances, falling, along the last axis."""
    kept = min(_KEPT, distances.shape[-1])
    return np.sort(np.partition(distances, -kept)[..., -kept:])[..., ::-1]


class Tail(NamedTuple):
    widening: float  # of the standard error
    alpha: float  # the tail index: a distance beyond d is as likely as d^(−α). It is infinite for a light tail


def tail_of(distances: np.ndarray, paths: int, squares: float) -> Tail:
    """What the largest distances show, with the index by Hill's estimator on their top quarter."""
    if not distances[0] > 0:
        return Tail(1.0, math.inf)
    shares = distances[distances > 0] / distances[0]
    carriers = max((squares / distances[0] ** 2) ** 2 / np.sum(shares**4), 1.0)
    if carriers >= min(_FEW, paths / _LEAST_KURTOSIS):
        return Tail(1.0, math.inf)
    widening = (_FEW / carriers) ** _WIDENING_POWER
    distinct = np.unique(shares)[::-1]
    if len(distinct) < 0.9 * min(_KEPT, paths // 2):  # a few events beside an atom, such as paths that never yield
        return Tail(widening, math.inf)
    top = len(distinct) // 4
    inverse, at_the_end = (float(np.log(distinct[:count] / distinct[count]).mean()) for count in (top, top // 3 + 1))
    # By more than its own standard error, and up to the end, where a light tail steepens.
    is_heavy = inverse * (1 - top**-0.5) > 1 / _HEAVY and at_the_end > 1 / _HEAVY_AT_THE_END
    return Tail(widening, 1 / inverse if is_heavy else math.inf)
