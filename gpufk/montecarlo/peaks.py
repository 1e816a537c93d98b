"""The distribution of a peak. Paths are counted below fixed heights, so that only sums are kept."""

import math
from typing import NamedTuple

import numpy as np

from gpufk.analysis.estimate import Part
from gpufk.backends.base import Array

from .records import Records
from .tally import Tally

HEIGHTS = 256
_SPAN = np.sinh(np.linspace(-5, 8, HEIGHTS - 4))  # deviations from the mean: fine near it, and reaching far out
_NEAR = 3e-6  # the share by which a peak on its floor or its ceiling may be off, by rounding
_FEW_PATHS = 10


class Guess(NamedTuple):
    """A guess at a peak's mean and variance at each time, from a few paths."""

    mean: np.ndarray
    variance: np.ndarray


def heights_for(guess: Guess, floor: float, ceiling: float) -> np.ndarray:
    """The heights as [time, height]. Many paths peak at their start or on a wall, so those get their own cells."""
    spread = np.where(guess.variance > 0, np.sqrt(np.abs(guess.variance)), 0.01 * guess.mean + 1e-300)
    heights = np.clip(guess.mean[:, None] + spread[:, None] * _SPAN, floor, ceiling)
    top = np.full_like(spread, ceiling) if math.isfinite(ceiling) else 2 * heights[:, -1]
    ends = [floor + 0 * top, floor * (1 + _NEAR) + 1e-300 + 0 * top, top * (1 - _NEAR), top]
    return np.sort(np.column_stack([heights, *ends]))


def tally_of(peaks: Array, heights: np.ndarray, records: Records) -> Tally:
    """The means, the variances, and then for each time the share of paths below each height."""
    xp, backend = records.xp, records.backend
    moments = Tally.of_scores(xp.concatenate([peaks, records.centred(peaks) ** 2]), backend)
    rising = xp.sort(peaks.reshape(len(heights), -1), axis=1)
    pairs = zip(rising, backend.to_device(heights), strict=True)
    below = xp.stack([xp.searchsorted(row, thresholds) for row, thresholds in pairs])
    return Tally.side_by_side([moments, Tally.of_counts(backend.to_host(below).ravel(), records.paths)])


def parts_of(
    values: np.ndarray, errors: np.ndarray, heights: np.ndarray, shares: np.ndarray, paths: int
) -> dict[str, Part]:
    """A peak's deviation and quantiles, from the numbers of `tally_of`."""
    count = len(heights)
    means = values[:count]
    variances = values[count : 2 * count]
    below = values[2 * count :].reshape(heights.shape)
    std = np.sqrt(np.maximum(variances, 0))
    std_error = np.sqrt(np.abs(variances) + errors[count : 2 * count]) - std
    by_time = [_quantiles(*row, shares, paths) for row in zip(heights, below, strict=True)]
    quantiles, spreads = np.array(by_time).swapaxes(0, 1)
    is_alike = (variances <= 0)[:, None]
    quantiles = np.where(is_alike, means[:, None], quantiles)
    spreads = np.where(is_alike, errors[:count, None], spreads)
    return _named(std, std_error, quantiles, spreads, shares)


def parts_of_one_path(value: np.ndarray, error: np.ndarray, shares: np.ndarray) -> dict[str, Part]:
    count = len(shares)
    zeros = np.zeros(len(value))
    return _named(zeros, zeros, value.repeat(count), error.repeat(count), shares)


def _named(*numbers: np.ndarray) -> dict[str, Part]:
    std, std_error, quantiles, errors, shares = numbers
    axis = {"probability": shares}
    return {
        "std": Part(std, std_error),
        "quantiles": Part(quantiles, errors, axis),
        "probabilities": Part(shares, 0 * shares, axis, has_own_axes_only=True),
    }


def _quantiles(heights: np.ndarray, below: np.ndarray, shares: np.ndarray, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles, and their errors from the sampling of the share and the unevenness of their cell."""
    heights, first = np.unique(heights, return_index=True)
    below = np.concatenate([[0], below[first][1:-1], [1]])
    masses, widths = np.diff(below), np.diff(heights)

    def cell_of(share: np.ndarray) -> np.ndarray:
        return np.searchsorted(below, share) - 1

    def quantile(share: np.ndarray) -> np.ndarray:
        share = np.clip(share, 0.5 / paths, 1 - 0.5 / paths)
        cell = cell_of(share)
        return heights[cell] + widths[cell] * (share - below[cell]) / masses[cell]

    scatter = np.sqrt(shares * (1 - shares) / paths)
    cell = cell_of(shares)
    densities = np.pad(masses / np.maximum(widths, 1e-200), 1)
    beside = np.minimum(densities[[cell, cell + 2]] / densities[cell + 1], 1.5).mean(axis=0)
    sampling = (quantile(shares + scatter) - quantile(shares - scatter)) / 2
    return quantile(shares), np.hypot(sampling, widths[cell] * np.abs(1 - beside))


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
