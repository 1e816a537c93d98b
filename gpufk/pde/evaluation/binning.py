"""From weights on a grid to the probabilities of a density's cells."""

import math
from functools import partial

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.pde.elements.axis import shares_of_a_sum
from gpufk.pde.grids.grid import Grid, Nodes
from gpufk.pde.grids.stencils import cell_shares
from gpufk.problem.expressions import ZERO, Node, linear_terms

from .requests import Histogram, Values

_Shares = tuple[str, np.ndarray]  # the letters of the axes that make up a coordinate, and [cell, node on each of them]


def _shares(grid: Nodes, node: Node, edges: np.ndarray) -> _Shares:
    terms, rest = linear_terms(node, grid.domain.keys)
    axes = sorted(map(grid.domain.keys.index, terms))
    edges = edges - rest.value
    letters = "".join("ijk"[axis] for axis in axes)
    lines = [grid.axes[axis] for axis in axes]
    if len(axes) != 1:
        return letters, shares_of_a_sum(lines[0], lines[1], edges) if axes else np.ones(1)
    return letters, cell_shares(grid, axes[0], edges) if isinstance(grid, Grid) else lines[0].shares(edges)


class Binning:
    def __init__(self, grid: Nodes, backend: Backend, request: Histogram, live: Array = 1.0) -> None:
        """`live` is 1 on the nodes whose weights are probabilities."""
        cells, self._backend, self._shape, self._live = request.cells, backend, grid.shape, live
        parts = map(partial(_shares, grid), request.view.coordinates, (cells.q_edges, cells.y_edges))
        self._first, self._second = ((letters, backend.to_device(shares)) for letters, shares in parts)
        plastic = [
            (grid.outward(side) + 0.5 * (grid.y.nodes == 0)) * (grid.domain.sides[0][side] == "yield")
            for side in (0, 1)
        ]
        self._plastic = None if request.view.held == ZERO else backend.to_device(np.array(plastic))
        self._cells = cells
        self.size = sum(map(math.prod, cells.shapes.values()))

    def __call__(self, weights: Array) -> np.ndarray:
        xp = self._backend.xp
        shape = self._shape
        ((one, first), (other, second)) = self._first, self._second
        masses = xp.einsum(f"{'ijk'[: len(shape)]}->{one}{other}", (weights * self._live).reshape(shape))
        lines = xp.zeros((2, *masses.shape[len(one) :]))
        if self._plastic is not None:
            walls = masses[:: len(masses) - 1]
            lines = walls * self._plastic
            walls -= lines
        rows = xp.concatenate([xp.einsum(f"b{one},{one}{other}->b{other}", first, masses), lines])
        binned = self._backend.to_host(xp.einsum(f"b{other},c{other}->bc", rows, second))
        # A plastic line lies on one side of y = 0, whatever interpolation spills across.
        edges = self._cells.y_edges / np.ptp(self._cells.y_range)
        below, above = np.count_nonzero(edges[:-1] < -1e-9), np.count_nonzero(edges[1:] < 1e-9)
        spills = (-2, np.s_[below:], below - 1), (-1, np.s_[:above], above)
        for row, spilled, kept in (spill for spill in spills if 0 <= spill[2] < self._cells.y_bins):
            binned[row, kept] += binned[row, spilled].sum()
            binned[row, spilled] = 0
        return self._cells.flatten(binned)

    def as_values(self, masses: np.ndarray) -> Values:
        """The values of rows of probabilities. Each part is held to 10 rtol of its peak: a picture needs no more."""
        scale = np.empty_like(masses)
        for (name, part), its_scale in zip(
            self._cells.split(masses).items(), self._cells.split(scale).values(), strict=True
        ):
            peak = self._cells.shown(name, part).max(axis=tuple(range(1, part.ndim)), keepdims=True)
            its_scale[:] = 10 * np.maximum(np.maximum(peak, part), 1e-3 / math.prod(part.shape[1:]))
        return Values(masses.ravel(), scale.ravel())
