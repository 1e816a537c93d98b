"""From weights on a grid to the probabilities of a density's cells."""

import math

import numpy as np

from gpufk.analysis.histogram import Cells
from gpufk.backends.base import Array

from .requests import Values
from .space import Space


class Binning:
    def __init__(self, space: Space, cells: Cells) -> None:
        grid, self._backend, self._cells = space.grid, space.backend, cells
        q_shares, y_shares = space.shares(0, cells.q_edges), space.shares(1, cells.y_edges)
        plastic = np.zeros((2, len(grid.y)))
        for side in (0, 1):
            plastic[side] = (grid.domain.sides[side] == "yield" and not cells.is_line) * (
                grid.outward(side) + 0.5 * (grid.y.nodes == 0)
            )
        self._q_shares, self._y_shares, self._plastic = map(space.backend.to_device, (q_shares, y_shares, plastic))
        self._space, self.size = space, sum(map(math.prod, cells.shapes.values()))

    def __call__(self, weights: Array) -> np.ndarray:
        xp = self._backend.xp
        masses = (weights * self._space.ones).reshape(self._space.grid.shape)
        walls = masses[:: len(masses) - 1]
        lines = walls * self._plastic
        walls -= lines
        rows = xp.concatenate([xp.einsum("bi,ij->bj", self._q_shares, masses), lines])
        binned = self._backend.to_host(xp.einsum("bj,cj->bc", rows, self._y_shares))
        # A plastic line lies on one side of y = 0, whatever interpolation spills across.
        middle = self._cells.y_bins // 2
        for row, spilled, kept in ((-2, np.s_[-middle:], -middle - 1), (-1, np.s_[:middle], middle)) if middle else ():
            binned[row, kept] += binned[row, spilled].sum()
            binned[row, spilled] = 0
        return self._cells.flatten(binned)

    def as_values(self, masses: np.ndarray) -> Values:
        """For rows of probabilities. Each part is held to 10 rtol of its peak, since a picture needs no more."""
        scale = np.empty_like(masses)
        for part, its_scale in zip(self._cells.split(masses).values(), self._cells.split(scale).values(), strict=True):
            peak = part.max(axis=tuple(range(1, part.ndim)), keepdims=True)
            its_scale[:] = 10 * np.maximum(peak, 1e-3 / math.prod(part.shape[1:]))
        return Values(masses.ravel(), scale.ravel())
