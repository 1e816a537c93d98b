"""Scores with a heavy tail: a few paths make up their scatter, and those that would make up their mean never came."""

import math
from typing import NamedTuple

import numpy as np

Outliers = dict[int, np.ndarray]  # for some of a tally's numbers, the largest distances of its scores from their median

_KEPT = 128
_FEW = 10  # paths that carry the variance, which (Σd²)²/Σd⁴ counts
_LEAST_KURTOSIS = 25  # the square of a normal number has 15
_LEAST_FOR_AN_INDEX = 4
_HEAVY = 1.4  # a tail index. At 2 the variance is infinite, and at 1 the mean
# Of the variance's few paths, by which the error grows. With it, lognormal and Pareto scores that give no warning are
# within two errors about as often as normal ones.
_WIDENING_POWER = 0.4


def rests_on_few(paths: int, squares: np.ndarray, fourths: np.ndarray) -> np.ndarray:
    """Whether a few of the paths carry the variance, from the sums of the powers of their deviations."""
    return squares * squares < fourths * min(_FEW, paths / _LEAST_KURTOSIS)


def largest(distances: np.ndarray) -> np.ndarray:
    """The largest of some distances, falling."""
    kept = min(_KEPT, len(distances))
    return np.sort(np.partition(distances, -kept)[-kept:])[::-1]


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
    top = len(shares) // 4
    inverse = float(np.log(shares[:top] / shares[top]).mean()) if top >= _LEAST_FOR_AN_INDEX else 0.0
    is_heavy = inverse > 0 and inverse * (1 - top**-0.5) > 1 / _HEAVY  # by more than its own standard error
    return Tail((_FEW / carriers) ** _WIDENING_POWER, 1 / inverse if is_heavy else math.inf)
