"""Approximate inverses of  shift E − L.  The two iterative ones are built on the first-order operator."""

from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.sparse import vstack

from gpufk.backends.base import Array
from gpufk.pde.grids.constraints import build_constraints
from gpufk.pde.grids.kernel_operator import KernelOperator
from gpufk.pde.grids.operator import GridOperator
from gpufk.pde.grids.stencils import REACH, velocity_weights
from gpufk.problem.expressions import evaluate

_LAST_SWEEPS = 12  # of the coarsest two lines, in turn. An exact solve there was measured to save few iterations
_FACTORS = 5  # lower, pivot, upper, west and east, as in kernels/lines.cu
# A level needs no coarser one if the fastest motion crosses at most so many of its lines in a time step.
_MOST_CROSSED, _SWEEPS_OF_A_TIME_STEP = 1.0, 5
_LINES_OF_AN_ILU_ON_A_GPU = 65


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


class _Kind(IntEnum):
    """What a stage does, as in kernels/lines.cu."""

    RESTRICT, CORRECT, RELAX, ALTERNATE, INWARD, MIDDLE, OUTWARD = range(7)


_Stages = list[tuple[_Kind, int, int]]  # each with its blocks and its turn


def _relaxation(lines: int, turns: range) -> _Stages:
    """Even and odd lines take turns. The first turn of all starts from zero."""
    return [(_Kind.RELAX, (lines + 1 - turn % 2) // 2, turn) for turn in turns]


class _LineSolver(Preconditioner):
    """A V-cycle with zebra line relaxation and semi-coarsening in position, down to a level of `coarsest` lines.

    Each line of constant position is a tridiagonal system, which is solved exactly. A short time step stops at a finer
    level. A CPU takes all stages in one launch, and a GPU replays a graph with a launch for each.
    """

    operator: KernelOperator

    def __init__(self, operator: KernelOperator, coarsest: int) -> None:
        super().__init__(operator)
        backend, (count, length) = self.backend, operator.grid.shape
        self.kernels = backend.module("lines.cu")
        subsets = [np.arange(count)]
        while len(subsets[-1]) > coarsest:
            subsets.append(np.union1d(subsets[-1][::2], subsets[-1][-1:]))
        self._lines = list(map(len, subsets))
        self._firsts = np.cumsum([0, *self._lines]).tolist()
        places = [
            np.column_stack(
                [lines, length * (_FACTORS * first + np.arange(len(lines))), 0 * lines + length * len(lines)]
            )
            for first, lines in zip(self._firsts, subsets, strict=False)
        ]
        inverses = [np.pad(1 / operator.grid.q.subset(lines).gaps, 1) for lines in subsets]
        self._places = backend.to_device(np.vstack(places), np.int64)
        self._inverse_gaps = backend.to_device(np.vstack([np.column_stack([one[:-1], one[1:]]) for one in inverses]))
        self._closest = [one.max() for one in inverses]
        self.factors = backend.xp.empty(_FACTORS * length * self._firsts[-1], np.float32)
        self._work = backend.xp.empty(2 * length * max(self._firsts[-1] - count, 1))
        self._out = None if backend.on_host else backend.xp.empty(operator.grid.size)
        self._counters = backend.xp.zeros(2, np.int32)
        self.depth = len(subsets)
        self._stages: dict[int, tuple[list[int], Array]] = {}  # by the depth: the blocks of each, and all on the device
        self._replay = backend.replayer()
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

    def _solve_coarsest(self, lines: int) -> _Stages:
        raise NotImplementedError

    def _cycle(self, level: int) -> list[tuple[int, ...]]:
        """The rows of `Stage` for the cycle from a level down."""
        lines, coarse = (*self._lines, 0)[level : level + 2]

        def here(stages: _Stages) -> list[tuple[int, ...]]:
            return [(*stage, self._firsts[level], lines, coarse) for stage in stages]

        if level + 1 == self.depth:
            return here(_relaxation(lines, range(_SWEEPS_OF_A_TIME_STEP)) if coarse else self._solve_coarsest(lines))
        down = [*_relaxation(lines, range(2)), (_Kind.RESTRICT, coarse, 0)]
        up = [(_Kind.CORRECT, (lines + 1) // 2, 0), *_relaxation(lines, range(1, 4))]
        return [*here(down), *self._cycle(level + 1), *here(up)]

    def factor(self, shift: complex, time: float) -> None:
        grid, drift = self.operator.grid, self.operator.drift(time)
        corners = {"q": grid.q.nodes[[0, -1], None], "y": grid.y.nodes[[0, -1]], "t": time}
        fastest = np.abs(evaluate(self.operator.mass.velocity, corners)).max()
        is_enough = [fastest * closest <= _MOST_CROSSED * shift.real for closest in self._closest[:-1]]
        self.depth = [*is_enough, True].index(True) + 1
        if self.depth not in self._stages:
            stages = np.array(self._cycle(0), np.int32)
            self._stages[self.depth] = stages[:, 1].tolist(), self.backend.to_device(stages)
        count = self._firsts[self.depth]
        tables = self._places[:count], self._inverse_gaps, self._tables, self.factors
        self.kernels.launch("factor_lines", count, grid.shape[1], *grid.shape, abs(shift), *drift.arguments, *tables)

    def _launch(self, blocks: int, width: int, stages: range, transposed: bool, rhs: Array, out: Array) -> None:
        self.kernels.launch(
            "run_stages", blocks, width, stages.start, stages.stop, self._stages[self.depth][1],
            *self.operator.grid.shape, transposed, self.factors, *self._ties[transposed], rhs, out, self._work,
            self._counters,
        )  # fmt: skip

    def _launch_each(self, transposed: bool, rhs: Array) -> None:
        for n, blocks in enumerate(self._stages[self.depth][0]):
            self._launch(blocks, self.operator.grid.shape[1], range(n, n + 1), transposed, rhs, self._out)

    def apply(self, transposed: bool, rhs: Array, out: Array) -> None:
        if self._out is None:
            blocks = self._stages[self.depth][0]
            self._counters[:] = 0
            self._launch(max(blocks), out.size // max(blocks), range(len(blocks)), transposed, rhs, out)
        else:  # with an output of its own, one graph serves every vector of a Krylov basis
            self._replay(lambda: self._launch_each(transposed, rhs), self.depth, transposed, rhs)
            self.backend.combine([1.0], self._out[None], out, keep=0)


class IncompleteLU(_LineSolver):
    """A block incomplete LU: the lines are solved in turn from both walls to the middle, and back.

    That keeps only two blocks busy. So a GPU sweeps a few of the lines, and fills in the others level by level.
    """

    def __init__(self, operator: KernelOperator) -> None:
        super().__init__(operator, len(operator.grid.q) if operator.backend.on_host else _LINES_OF_AN_ILU_ON_A_GPU)

    def _solve_coarsest(self, lines: int) -> _Stages:
        return [(_Kind.INWARD, 2, 0), (_Kind.MIDDLE, 1, 0), (_Kind.OUTWARD, 2, 0)]


class Multigrid(_LineSolver):
    """The cycle down to the two outer lines."""

    def __init__(self, operator: KernelOperator) -> None:
        super().__init__(operator, coarsest=2)

    def _solve_coarsest(self, lines: int) -> _Stages:
        return [(_Kind.ALTERNATE, 1, _LAST_SWEEPS)]


PRECONDITIONERS: dict[str, Any] = {"direct": Direct, "ilu": IncompleteLU, "multigrid": Multigrid}
