"""From weights on a grid to the probabilities of a density's cells."""

import math

import numpy as np

from gpufk.analysis.histogram import Cells
from gpufk.backends.base import Array
from gpufk.pde.grids.domain import Side
from gpufk.pde.grids.grid import Axis
from gpufk.pde.grids.stencils import lagrange

from .requests import Values
from .space import Space


class Binning:
    def __init__(self, space: Space, cells: Cells) -> None:
        grid, self._backend, self._cells = space.grid, space.backend, cells
        q_shares, y_shares = (
            _shares(*axis, grid.high_order)
            for axis in ((grid.q, cells.q_edges, grid.domain.sides), (grid.y, cells.y_edges, grid.domain.y_sides))
        )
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


def _shares(axis: Axis, edges: np.ndarray, sides: tuple[Side, Side], high_order: bool) -> np.ndarray:
    """[cell, node]: by interpolating the cumulative probability, so that the shares of each node sum to 1."""
    count, (first, last) = len(axis), axis.cell_edges[[0, -1]]
    if len(edges) == 2:
        return np.ones((1, count))
    nodes, weights = lagrange(axis.index_of(np.clip(edges, first, last)) + 0.5, 4 if high_order else 2, 0, count)
    below = np.zeros((len(edges), count + 1))
    np.put_along_axis(below, nodes, weights, axis=1)
    # A node on a reflecting wall holds half a cell. The other half, beyond the wall, is its mirror image.
    beyond = below[:, [0, -1]] * np.equal(sides, "reflect")
    below = np.cumsum(below[:, :0:-1], axis=1)[:, ::-1]
    below[:, [0, -1]] += beyond * (-1, 1)
    below[edges <= first], below[edges >= last] = 0, 1
    below[0], below[-1] = 0, 1
    return np.diff(below, axis=0)
