"""The distribution of a peak. Paths are counted below fixed heights, so that only sums are kept."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.estimate import Part
from gpufk.analysis.passages import bind_passage
from gpufk.analysis.pilot import PilotRun
from gpufk.backends.base import Array
from gpufk.base.per_point import PerPoint, largest
from gpufk.problem.quantities import Peak

from .extents import Extent
from .planner import Planner, statistic_of
from .records import Records, without_exact_integrals
from .statistics import Kind, Statistic, Summary
from .tally import Tally

HEIGHTS = 256
_SPAN = np.sinh(np.linspace(-5, 8, HEIGHTS - 4))  # deviations from the mean: fine near it, and reaching far out
_NEAR = 3e-6  # the share by which a peak on its floor or its ceiling may be off, by rounding
_FEW_PATHS, _MOST_PEAK_TIMES = 10, 10_000


class Guess(NamedTuple):
    """A guess at a peak's mean and variance at each time, from a few paths. Points may come first."""

    mean: np.ndarray
    variance: np.ndarray


def heights_for(guess: Guess, floor: Any, ceiling: Any) -> np.ndarray:
    """The heights as [time, height], or [point, time, height].

    Many paths peak at their start or on a wall, so those get their own cells.
    """
    mean, variance = guess.mean[..., None], guess.variance[..., None]
    floor, ceiling = (end.values[:, None, None] if isinstance(end, PerPoint) else end for end in (floor, ceiling))
    spread = np.where(variance > 0, np.sqrt(np.abs(variance)), 0.01 * np.abs(mean) + 1e-300)
    heights = np.clip(mean + spread * _SPAN, floor, ceiling)
    first, last = heights[..., :1], heights[..., -1:]
    bottom = np.where(np.isfinite(floor), floor, first - np.maximum(np.abs(first), spread))
    top = np.where(np.isfinite(ceiling), ceiling, last + np.maximum(np.abs(last), spread))
    ends = [bottom, bottom + np.abs(bottom) * _NEAR + 1e-300, top - np.abs(top) * _NEAR - 1e-300, top]
    return np.sort(np.concatenate([heights, *ends], axis=-1))


def tally_of(peaks: Array, heights: np.ndarray, records: Records) -> Tally:
    """The means, the variances, and then for each time the share of paths below each height."""
    moments = Tally.of_scores(records.xp.concatenate([peaks, records.centred(peaks) ** 2]), records.backend)
    heights = heights[records.points].swapaxes(0, 1) if heights.ndim == 3 else heights.reshape(len(peaks), -1, HEIGHTS)
    heights = np.broadcast_to(heights, (len(peaks), math.prod(peaks.shape[1:-2]), HEIGHTS))
    below = records.backend.count_below(peaks.reshape(-1, records.paths), heights.reshape(-1, HEIGHTS))
    below = below.reshape(heights.shape).swapaxes(1, 2).reshape(-1, *peaks.shape[1:-2])
    return Tally.side_by_side([moments, Tally.of_counts(below, records.paths)])


def parts_of(
    values: np.ndarray, errors: np.ndarray, heights: np.ndarray, shares: np.ndarray, paths: int
) -> dict[str, Part]:
    """A peak's deviation and quantiles, from the numbers of `tally_of`. Points may come first."""
    count = heights.shape[-2]
    means = values[..., :count]
    variances = values[..., count : 2 * count]
    below = values[..., 2 * count :].reshape(-1, HEIGHTS)
    std = np.sqrt(np.maximum(variances, 0))
    std_error = np.sqrt(np.abs(variances) + errors[..., count : 2 * count]) - std
    heights = np.broadcast_to(heights, (*means.shape, HEIGHTS)).reshape(-1, HEIGHTS)
    quantiles, spreads = (part.reshape(*means.shape, -1) for part in _quantiles(heights, below, shares, paths))
    is_alike = (variances <= 0)[..., None]
    quantiles = np.where(is_alike, means[..., None], quantiles)
    spreads = np.where(is_alike, errors[..., :count, None], spreads)
    return _named(std, std_error, quantiles, spreads, shares)


def parts_of_one_path(value: np.ndarray, error: np.ndarray, shares: np.ndarray) -> dict[str, Part]:
    """Its arrays are views that take no memory, since a sweep may have millions."""
    quantiles = (np.broadcast_to(array[..., None], (*array.shape, len(shares))) for array in (value, error))
    zeros = np.broadcast_to(0.0, value.shape)
    return _named(zeros, zeros, *quantiles, shares)


def _named(*numbers: np.ndarray) -> dict[str, Part]:
    std, std_error, quantiles, errors, shares = numbers
    axis = {"probability": shares}
    return {
        "std": Part(std, std_error),
        "quantiles": Part(quantiles, errors, axis),
        "probabilities": Part(shares, 0 * shares, axis, has_own_axes_only=True),
    }


def _quantiles(heights: np.ndarray, below: np.ndarray, shares: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of each row, and their errors from the sampling of the share and the unevenness of their cell."""
    is_repeated = np.diff(heights, prepend=-np.inf) == 0
    below = np.where(heights == heights[:, -1:], 1, np.where(heights == heights[:, :1], 0, below))
    distinct_first = np.argsort(is_repeated, kind="stable")
    heights, below = (np.maximum.accumulate(np.take_along_axis(a, distinct_first, 1), axis=1) for a in (heights, below))
    masses, widths = np.diff(below), np.diff(heights)
    rows = np.arange(len(heights))[:, None]

    def cell_of(share: np.ndarray) -> np.ndarray:
        return np.column_stack([np.count_nonzero(below < one, axis=1) for one in share]) - 1

    def quantile(share: np.ndarray) -> np.ndarray:
        share = np.clip(share, 0.5 / paths, 1 - 0.5 / paths)
        cell = cell_of(share)
        return heights[rows, cell] + widths[rows, cell] * (share - below[rows, cell]) / masses[rows, cell]

    scatter = np.sqrt(shares * (1 - shares) / paths)
    cell = cell_of(shares)
    densities = np.pad(masses / np.maximum(widths, 1e-200), ((0, 0), (1, 1)))
    beside = np.minimum(densities[rows, [cell, cell + 2]] / densities[rows, cell + 1], 1.5).mean(axis=0)
    sampling = (quantile(shares + scatter) - quantile(shares - scatter)) / 2
    return quantile(shares), np.hypot(sampling, widths[rows, cell] * np.abs(1 - beside))


def caution_about(shares: np.ndarray, paths: int) -> list[str]:
    """The usual quantiles of a small run are rough, as their errors show. Those further out may be far off."""
    tails = np.minimum(shares, 1 - shares)
    if tails.min() >= min(_FEW_PATHS / paths, 0.049):
        return []
    rarest = shares[tails.argmin()]
    return [
        f"fewer than {_FEW_PATHS} paths lie beyond the quantile at {rarest:g}, so neither it nor its error is sure: "
        "use more paths, or ask for a Crossing with rare=True"
    ]


@statistic_of(Peak)
def _peak(planner: Planner, quantity: Peak) -> Statistic:
    """A peak's mean, which is held to rtol, its variance, and its distribution, whose bias is not measured."""
    passage = bind_passage(planner.dynamics, quantity)
    times = np.atleast_1d(quantity.times)
    if len(times) > _MOST_PEAK_TIMES:
        raise ValueError(f"Peak takes at most {_MOST_PEAK_TIMES:,} times, got {len(times):,}")
    passage = passage._replace(functional=without_exact_integrals(planner.dynamics, passage.functional))
    planner.needs.peak(passage, times)
    guess = planner.guesses.get(quantity, Guess(np.ones(len(times)), np.ones(len(times))))
    sign, start = -1 if quantity.side == "below" else 1, passage.at_start(planner.dynamics)
    floor, ceiling = start if passage.signed else largest(start, 0.0), passage.highest(planner.dynamics)
    heights = heights_for(guess, *(floor, ceiling) if sign > 0 else (-ceiling, -floor))
    counted = len(times) * HEIGHTS
    kinds = planner.kinds(times, passage.functional)
    kinds = np.concatenate([kinds, np.where(kinds == Kind.BY_CHANCE, kinds, Kind.EXACT), np.zeros(counted)])
    powers = np.repeat([1, 2, 0], [len(times), len(times), counted])

    def score(records: Records) -> Array:
        return sign * records.xp.minimum(records.peak(passage, times), records.by_point(ceiling))

    def tally(records: Records) -> Tally:
        return tally_of(score(records), heights, records)

    def extent(pilot: PilotRun) -> Extent:
        return Extent(planner.extent(float(times.max()), passage.functional)(pilot).size ** powers)

    def goal(values: np.ndarray) -> np.ndarray:
        return np.where(powers == 1, values.T, np.inf).T

    def summary(values: np.ndarray, errors: np.ndarray, paths: int, points: Any) -> Summary:
        shares = np.atleast_1d(quantity.probabilities)
        parts = parts_of(values, errors, heights[points] if heights.ndim == 3 else heights, shares, paths)
        return Summary(
            values[..., : len(times)], errors[..., : len(times)], parts, caution_about(shares, paths) * is_random
        )

    def first_look(means: np.ndarray) -> Guess:
        return Guess(means[..., : len(times)], means[..., len(times) : 2 * len(times)])

    is_random = bool((kinds == Kind.BY_CHANCE).any())
    return Statistic(
        kinds.size, tally, kinds, extent, goal=goal, sample=score, counts=counted, shown=len(times), summary=summary,
        guess=first_look if is_random else None,
    )  # fmt: skip
