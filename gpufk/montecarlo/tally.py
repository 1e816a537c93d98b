"""Means and scatter that can be merged, so that only sums are kept and never paths."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array


class Tally(NamedTuple):
    paths: int
    mean: np.ndarray
    squares: np.ndarray  # the sum of squares about the mean

    @classmethod
    def of_scores(cls, scores: Array, backend: Backend) -> Self:
        """From one score for each [number, block, path in the block]."""
        _, blocks, size = scores.shape
        means, squares = backend.moments(scores)
        offsets = means - means[:, :1]
        pooled = squares.sum(axis=1) + size * blocks * offsets.var(axis=1)
        return cls(blocks * size, means[:, 0] + offsets.mean(axis=1), pooled)

    @classmethod
    def of_counts(cls, counts: np.ndarray, paths: int) -> Self:
        return cls(paths, counts / paths, counts * (1 - counts / paths))

    @classmethod
    def side_by_side(cls, parts: Sequence["Tally"]) -> Self:
        return cls(parts[0].paths, np.concatenate([p.mean for p in parts]), np.concatenate([p.squares for p in parts]))

    def merged(self, other: "Tally") -> "Tally":
        """Chan's update, which loses no digits to a large mean."""
        paths, gap = self.paths + other.paths, other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * (self.paths * other.paths / paths)
        return Tally(paths, self.mean + gap * (other.paths / paths), squares)

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(self.squares / (self.paths * (self.paths - 1.0)))
