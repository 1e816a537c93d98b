"""Approximate inverses of  shift E − L.  The two iterative ones are built on the first-order operator."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import vstack

from gpufk.backends.base import Array
from gpufk.pde.grids.constraints import build_constraints
from gpufk.pde.grids.kernel_operator import KernelOperator
from gpufk.pde.grids.operator import GridOperator
from gpufk.pde.grids.stencils import REACH, velocity_weights

_LAST_SWEEPS = 12  # of the coarsest two lines, in turn. An exact solve there was measured to save few iterations
_FACTORS = 5  # lower, pivot, upper, west and east, as in kernels/lines.cu


class Preconditioner:
    is_complex = False

    def __init__(self, operator: GridOperator) -> None:
        self.operator, self.backend = operator, operator.backend

    def factor(self, shift: complex, time: float) -> None:
        raise NotImplementedError

    def apply(self, transposed: bool, rhs: Array, out: Array) -> None:
        raise NotImplementedError


class Direct(Preconditioner):
    """Sparse LU of the operator itself."""

    _factors: Any = None

    def factor(self, shift: complex, time: float) -> None:
        self._factors = None  # free the old factors first
        self.is_complex = isinstance(shift, complex)
        matrix = self.operator.matrix(shift, time)
        # Rows differ in size by twelve orders, which would mislead the choice of pivots.
        self._row_scale = 1 / abs(matrix.diagonal())
        entries = matrix.tocoo()
        entries.data[:] *= self._row_scale[entries.row]
        self._factors = self.backend.factor(entries)

    def apply(self, transposed: bool, rhs: Array, out: Array) -> None:
        if transposed:
            out[:] = self._factors.solve(rhs, trans="T") * self._row_scale
        else:
            out[:] = self._factors.solve(rhs * self._row_scale)


class _GridLevel:
    """Some of the grid's lines, and room for the factors of the first-order operator on them."""

    def __init__(self, operator: KernelOperator, lines: np.ndarray, storage: Array) -> None:
        backend = operator.backend
        self.fine_lines = backend.to_device(lines, np.int64)
        self.inverse_gaps = backend.to_device(np.pad(1 / operator.grid.q.subset(lines).gaps, 1))
        self.shape = len(lines), len(operator.grid.y)
        self.factors = storage.reshape(_FACTORS, *self.shape)


class _LineSolver(Preconditioner):
    """Exact solves along lines of constant position, each a tridiagonal system, on one or more levels."""

    operator: KernelOperator

    def __init__(self, operator: KernelOperator, coarsest: int) -> None:
        super().__init__(operator)
        self.kernels = self.backend.module("lines.cu")
        count, length = operator.grid.shape
        subsets = [np.arange(count)]
        while len(subsets[-1]) > coarsest:
            subsets.append(np.union1d(subsets[-1][::2], subsets[-1][-1:]))
        self.firsts = np.cumsum([0, *map(len, subsets)], dtype=np.int64)
        ends = (_FACTORS * length * self.firsts).tolist()
        self.factors = self.backend.xp.empty(ends[-1], np.float32)
        self.levels = [
            _GridLevel(operator, lines, self.factors[ends[n] : ends[n + 1]]) for n, lines in enumerate(subsets)
        ]
        self._describe_lines()

    def _describe_lines(self) -> None:
        """The tables of kernels/lines.cu: for each kind of line, the rates to the south and north, and the masks."""
        grid = replace(self.operator.grid, high_order=False)
        constraints = build_constraints(grid, self.operator.mass.restitution)
        weights = velocity_weights(grid.y, high_order=False)
        rates = np.zeros((3, 2, 4, len(grid.y)))  # [kind of line][south, north][rising, falling, diffusion, constant]
        rates[:, 0, :3], rates[:, 1, :3] = weights[:, REACH - 1], weights[:, REACH + 1]
        rates *= constraints.live[:, None, None, :]
        rates[:, 1, 3, 0], rates[:, 0, 3, -1] = (constraints.rate * ~constraints.pinned[:, end] for end in (0, -1))
        corner = len(grid.y) // 2
        for side, outward in enumerate((-1, 1)):
            if grid.domain.sides[0][side] == "impact":
                # The corner's outward neighbour is tied to its inward one, so the inward half stands alone.
                line = rates[2 * side, :, :, corner]
                line[1 - side] += constraints.ties[side][corner + outward, corner - outward] * line[side]
                line[side] = 0
        smearing = np.tile(np.diff(grid.y.cell_edges) / 2 * self.operator.grid.high_order, (3, 1))
        masks = np.stack([constraints.live, constraints.rate * constraints.pinned, smearing], axis=1)
        self._tables = self.backend.to_device(np.concatenate([rates.reshape(3, 8, -1), masks], axis=1))
        self._ties = []
        for ties in (vstack(constraints.ties, "csr"), vstack([tie.T for tie in constraints.ties], "csr")):
            arrays = (ties.indptr, np.int64), (ties.indices, np.int64), (ties.data, np.float64)
            self._ties.append([self.backend.to_device(*array) for array in arrays])

    def factor(self, shift: complex, time: float) -> None:
        drift = self.operator.drift(time)
        for level in self.levels:
            tables = level.fine_lines, level.inverse_gaps, self._tables, level.factors
            self.kernels.launch("factor_lines", *level.shape, *level.shape, abs(shift), *drift.arguments, *tables)


class IncompleteLU(_LineSolver):
    """A block incomplete LU: the lines are solved in turn from both walls to the middle, and back."""

    def __init__(self, operator: KernelOperator) -> None:
        super().__init__(operator, coarsest=len(operator.grid.q))

    def apply(self, transposed: bool, rhs: Array, out: Array) -> None:
        lines, length = self.operator.grid.shape
        arguments = lines, length, transposed, self.levels[0].factors, *self._ties[transposed]
        for stage, blocks in enumerate((2, 1, 2)):
            self.kernels.launch("sweep_lines", blocks, lines * length // 2, *arguments, stage, rhs, out)


class Multigrid(_LineSolver):
    """A V-cycle with zebra line relaxation and semi-coarsening in position. It is a single launch."""

    def __init__(self, operator: KernelOperator) -> None:
        super().__init__(operator, coarsest=2)
        self._firsts = self.backend.to_device(self.firsts)
        self._work = self.backend.xp.empty(2 * len(operator.grid.y) * int(self.firsts[-1] - self.firsts[1]))

    def apply(self, transposed: bool, rhs: Array, out: Array) -> None:
        lines, length = self.operator.grid.shape
        counters = self.backend.xp.zeros(2, np.int32)
        self.kernels.launch(
            "v_cycle", (lines + 1) // 2, length, len(self.levels), self._firsts, length, transposed, self.factors,
            *self._ties[transposed], _LAST_SWEEPS, rhs, out, self._work, counters,
        )  # fmt: skip


PRECONDITIONERS: dict[str, Any] = {"direct": Direct, "ilu": IncompleteLU, "multigrid": Multigrid}
