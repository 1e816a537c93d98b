"""Approximate inverses of  shift E − L.  The two iterative ones are built on the first-order operator."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import vstack

from gpufk import backends
from gpufk.backends.base import Array
from gpufk.pde.grids.constraints import build_constraints
from gpufk.pde.grids.grid import Axis
from gpufk.pde.grids.kernel_operator import KernelOperator
from gpufk.pde.grids.operator import GridOperator
from gpufk.pde.grids.stencils import REACH, velocity_weights

_COARSEST_LINES = 5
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


class _Level:
    """Some of the grid's lines, and the factors of the first-order operator on them."""

    def __init__(self, operator: KernelOperator, lines: np.ndarray) -> None:
        backend = operator.backend
        self.axis: Axis = operator.grid.q.subset(lines)
        self.fine_lines = backend.to_device(lines, np.int64)
        self.inverse_gaps = backend.to_device(np.pad(1 / self.axis.gaps, 1))
        self.shape = len(lines), len(operator.grid.y)
        self.factors = backend.xp.empty((_FACTORS, *self.shape), np.float32)


class _LineSolver(Preconditioner):
    """Exact solves along lines of constant position, each a tridiagonal system."""

    operator: KernelOperator

    def __init__(self, operator: KernelOperator) -> None:
        super().__init__(operator)
        self.kernels = self.backend.module("lines.cu")
        self.first_order = replace(operator.grid, high_order=False)
        self.levels = [_Level(operator, np.arange(len(operator.grid.q)))]
        self._describe_lines()

    def _describe_lines(self) -> None:
        """The tables of kernels/lines.cu: for each kind of line, the rates to the south and north, and the masks."""
        grid = self.first_order
        constraints = build_constraints(grid, self.operator.dynamics.restitution)
        weights = velocity_weights(grid.y, high_order=False)
        rates = np.zeros((3, 2, 4, len(grid.y)))  # [kind of line][south, north][rising, falling, diffusion, constant]
        rates[:, 0, :3], rates[:, 1, :3] = weights[:, REACH - 1], weights[:, REACH + 1]
        rates *= constraints.live[:, None, None, :]
        rates[:, 1, 3, 0], rates[:, 0, 3, -1] = (constraints.rate * ~constraints.pinned[:, end] for end in (0, -1))
        corner = len(grid.y) // 2
        for side, outward in enumerate((-1, 1)):
            if grid.domain.sides[side] == "impact":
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

    def _arguments(self, level: _Level, transposed: bool) -> tuple[Any, ...]:
        return *level.shape, transposed, level.factors, *self._ties[transposed]


class IncompleteLU(_LineSolver):
    """A block incomplete LU: the lines are solved in turn from both walls to the middle, and back."""

    def apply(self, transposed: bool, rhs: Array, out: Array) -> None:
        (lines, length), arguments = self.levels[0].shape, self._arguments(self.levels[0], transposed)
        for stage, blocks in enumerate((2, 1, 2)):
            self.kernels.launch("sweep_lines", blocks, lines * length // 2, *arguments, stage, rhs, out)


class Multigrid(_LineSolver):
    """A V-cycle that relaxes even and odd lines in turn, and coarsens in position only."""

    def __init__(self, operator: KernelOperator) -> None:
        super().__init__(operator)
        lines = np.arange(len(operator.grid.q))
        while len(lines) > _COARSEST_LINES:
            lines = np.union1d(lines[::2], lines[-1:])
            self.levels.append(_Level(operator, lines))
        self._work = [self.backend.xp.empty((2, level.shape[0] * level.shape[1])) for level in self.levels[1:]]
        coarsest = replace(self.first_order, q=self.levels[-1].axis)
        # These few lines are solved on the host: cuSPARSE would analyse their factors anew in every cycle.
        self._coarsest = Direct(KernelOperator(operator.dynamics, coarsest, backends.get("numpy")))

    def factor(self, shift: complex, time: float) -> None:
        super().factor(shift, time)
        self._coarsest.factor(abs(shift), time)

    def apply(self, transposed: bool, rhs: Array, out: Array) -> None:
        self._cycle(0, transposed, rhs, out)

    def _cycle(self, depth: int, transposed: bool, rhs: Array, u: Array) -> None:
        if depth == len(self.levels) - 1:
            solution = np.empty(u.size)
            self._coarsest.apply(transposed, self.backend.to_host(rhs), solution)
            u[:] = self.backend.to_device(solution)
            return
        level, coarse = self.levels[depth : depth + 2]
        (lines, length), (coarse_rhs, correction) = level.shape, self._work[depth]
        arguments = self._arguments(level, transposed)
        transfer = lines, length, transposed, level.factors, coarse.factors

        def relax(parity: int, from_zero: bool = False) -> None:
            self.kernels.launch("relax_lines", (lines + 1 - parity) // 2, length, *arguments, parity, from_zero, rhs, u)

        relax(0, from_zero=True)
        relax(1)
        self.kernels.launch("restrict_residual", coarse.shape[0], length // 2, *transfer, u, coarse_rhs)
        self._cycle(depth + 1, transposed, coarse_rhs, correction)
        self.kernels.launch("add_correction", (lines + 1) // 2, length // 2, *transfer, correction, u)
        for parity in (1, 0, 1):
            relax(parity)


PRECONDITIONERS: dict[str, Any] = {"direct": Direct, "ilu": IncompleteLU, "multigrid": Multigrid}
