"""The generator of any system of one or two states, as a sparse matrix."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gpufk import backends
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, at_time
from gpufk.problem.oscillator import Q, Y

from .constraints import plane_constraints
from .grid import Axis, Grid
from .operator import GridOperator
from .sampling import sample
from .stencils import OFFSETS, general_weights, interpolation

_EVEN_BLEND = 4  # the cell's Péclet number at which upwind and central differences have equal shares


def _rebounds(axis: Axis, restitution: float, outward: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nodes, weights = interpolation(axis, -restitution * axis.nodes[outward], high_order=True)
    rows = np.broadcast_to(np.flatnonzero(outward)[:, None], nodes.shape)
    used = weights != 0
    return rows[used], nodes[used], weights[used]


class AssembledOperator(GridOperator):
    """Any system's generator, in central differences that blend into upwind ones where drift outweighs noise."""

    dynamics: Dynamics

    def __init__(self, dynamics: Dynamics, grid: Grid, backend: Backend) -> None:
        super().__init__(dynamics, grid, backend, plane_constraints(dynamics, grid, partial(_rebounds, grid.y)))
        self._weights = general_weights(grid.q)[..., None], general_weights(grid.y)[..., None, :]
        self._index = np.arange(grid.size, dtype=np.int32).reshape(grid.shape)
        self._live = np.isin(self._index, self.constraints.nodes, invert=True)
        self._steady: dict[Node, np.ndarray] = {}
        self._time: float | None = None
        self._rows: dict[bool, tuple[Array, ...]] = {}

    def _sample(self, node: Node, time: float) -> np.ndarray:
        if node not in self._steady or "t" in node.variables:
            try:
                values = sample(at_time(node, time), self.grid, backends.get("numpy"))
                self._steady[node] = values.reshape(self.grid.shape)
            except ValueError:
                raise self._not_finite(time) from None
        return self._steady[node]

    def _rates(self, time: float) -> dict[tuple[int, int], np.ndarray]:
        """From each node to the one at an offset along q and y."""
        dynamics, grid = self.dynamics, self.grid
        rates: dict[tuple[int, int], np.ndarray] = {}
        widths = np.diff(grid.q.cell_edges)[:, None], np.diff(grid.y.cell_edges)
        for axis, state in enumerate(dynamics.states):
            drift = self._sample(state.drift, time)
            diffusion = self._sample(dynamics.covariance(state.node, state.node), time) / 2
            transport = (drift * widths[axis]) ** 2
            upwind = transport / np.maximum(transport + (_EVEN_BLEND * diffusion) ** 2, 1e-300)
            by_offset = zip(OFFSETS.tolist(), self._weights[axis].swapaxes(0, 1), strict=True)
            for offset, (rising, falling, central, spreading) in by_offset:
                slope = upwind * np.where(drift > 0, rising, falling) + (1 - upwind) * central
                rates[(0, offset) if axis else (offset, 0)] = drift * slope + diffusion * spreading
        if (shared := dynamics.covariance(Q, Y)) != ZERO:
            is_centre = (OFFSETS == 0)[:, None, None]
            along_q, along_y = (weights[2] - is_centre * weights[2].sum(axis=0) for weights in self._weights)
            for i, first in zip(OFFSETS.tolist(), along_q, strict=True):
                for j, second in zip(OFFSETS.tolist(), along_y, strict=True):
                    rates[i, j] = rates.get((i, j), 0) + self._sample(shared, time) * first * second
        return {offset: rate * self._live for offset, rate in rates.items() if offset != (0, 0)}

    def _at(self, time: float) -> csr_array:
        """−L, with its whole diagonal stored."""
        if self._time is None or (self.varies and time != self._time):
            rates = self._rates(time)
            entries = [
                self.constraints.triplets(),
                (self._index.ravel(), self._index.ravel(), np.ravel(sum(rates.values()))),
            ]
            for (i, j), rate in rates.items():  # only on a circle does a rate reach round the end
                used = rate != 0
                entries.append((self._index[used], np.roll(self._index, (-i, -j), (0, 1))[used], -rate[used]))
            rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
            self._matrix = csr_array((values, (rows, columns)), (self.grid.size,) * 2)
            self._time = time
            self._rows = {}
        return self._matrix

    def apply(self, shift: float, time: float, transposed: bool, vector: Array, out: Array) -> None:
        matrix = self._at(time)
        if transposed not in self._rows:
            matrix = matrix.tocsc() if transposed else matrix
            parts = (self._index.ravel(), matrix.indptr, matrix.indices)
            places = (self.backend.to_device(part, np.int64) for part in parts)
            self._rows[transposed] = *places, self.backend.to_device(matrix.data)
        out[:] = self.mask(shift * vector)
        kernels = self.backend.module("vectors.cu")
        kernels.launch("add_sparse_rows", self.grid.size, 10, *self._rows[transposed], vector, out)

    def matrix(self, shift: complex, time: float) -> Any:
        entries = self._at(time).tocoo()
        values = entries.data + shift * ((entries.row == entries.col) & self._live.ravel()[entries.row])
        return self.backend.sparse_matrix(csr_array((values, (entries.row, entries.col)), entries.shape))
