"""Means and scatter that can be merged, so that only sums are kept and never paths."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array

from .tails import Outliers, largest, rests_on_few

_FOR_A_MEDIAN = 255  # scores


class Tally(NamedTuple):
    paths: int
    mean: np.ndarray  # of each number, or as [number, point]
    squares: np.ndarray  # the sum of squares about the mean
    outliers: Outliers = {}  # noqa: RUF012, since none is ever changed. Its keys count through `mean`

    @classmethod
    def of_scores(cls, scores: Array, backend: Backend, *, is_bounded: bool = False) -> Self:
        """From one score for each [number, block, path in the block], or each [number, point, block, path].

        Scores that are bounded have no tail to watch.
        """
        *shape, blocks, size = scores.shape
        means, squares, fourths = backend.moments(scores).reshape(3, -1, blocks)
        offsets = means - means[:, :1]
        pooled = squares.sum(axis=1) + size * blocks * offsets.var(axis=1)
        outliers = {}
        flagged = np.flatnonzero(rests_on_few(blocks * size, pooled, fourths.sum(axis=1)) & (not is_bounded))
        if len(flagged):
            rows = backend.to_host(scores.reshape(-1, blocks * size)[backend.to_device(flagged)])
            distances = np.abs(rows - np.median(rows[:, :_FOR_A_MEDIAN], axis=1, keepdims=True))
            outliers = dict(zip(flagged.tolist(), largest(distances), strict=True))
        return cls(blocks * size, (means[:, 0] + offsets.mean(axis=1)).reshape(shape), pooled.reshape(shape), outliers)

    @classmethod
    def of_arrays(cls, saved: Mapping[str, np.ndarray]) -> Self:
        outliers = {int(name.split()[1]): array for name, array in saved.items() if name.startswith("outliers ")}
        return cls(int(saved["paths"]), saved["mean"], saved["squares"], outliers)

    @property
    def arrays(self) -> dict[str, Any]:
        """The tally as a checkpoint keeps it."""
        outliers = {f"outliers {number}": distances for number, distances in self.outliers.items()}
        return {"paths": self.paths, "mean": self.mean, "squares": self.squares} | outliers

    @classmethod
    def of_counts(cls, counts: np.ndarray, paths: int) -> Self:
        return cls(paths, counts / paths, counts * (1 - counts / paths))

    @classmethod
    def side_by_side(cls, parts: Sequence["Tally"]) -> Self:
        firsts = itertools.accumulate((part.mean.size for part in parts), initial=0)
        outliers = {first + n: row for first, p in zip(firsts, parts, strict=False) for n, row in p.outliers.items()}
        means, squares = np.concatenate([p.mean for p in parts]), np.concatenate([p.squares for p in parts])
        return cls(parts[0].paths, means, squares, outliers)

    @classmethod
    def of_points(cls, parts: Sequence["Tally"]) -> Self:
        """Join the tallies of successive points."""
        *firsts, points = itertools.accumulate((part.mean.shape[1] for part in parts), initial=0)
        outliers = {
            n // part.mean.shape[1] * points + first + n % part.mean.shape[1]: row
            for first, part in zip(firsts, parts, strict=True)
            for n, row in part.outliers.items()
        }
        return cls(parts[0].paths, np.hstack([p.mean for p in parts]), np.hstack([p.squares for p in parts]), outliers)

    def merged(self, other: "Tally") -> "Tally":
        """Chan's update, which loses no digits to a large mean."""
        paths, gap = self.paths + other.paths, other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * (self.paths * other.paths / paths)
        outliers = self.outliers | {
            number: largest(np.append(self.outliers.get(number, []), distances))
            for number, distances in other.outliers.items()
        }
        return Tally(paths, self.mean + gap * (other.paths / paths), squares, outliers)

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(self.squares / (self.paths * (self.paths - 1.0)))
