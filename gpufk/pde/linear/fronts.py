"""The factors of many matrices of one pattern, as dense fronts of a nested dissection that stay on the device."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base import deadline
from gpufk.base.errors import SolverError

from .dissection import Dissection, Pattern

_MOST_REFINEMENTS = 4
_SETTLED, _LEAST_GAIN = 1e-13, 30  # a refinement is of no use if it changes less than that, or gains less than that
_USABLE = 1e-6  # of the solution, for the change that refinements have left


class FrontPlan:
    """A pattern's dissection, with its tables where a backend keeps its arrays."""

    def __init__(self, backend: Backend, pattern: Pattern) -> None:
        self.backend, self.pattern = backend, pattern
        self.dissection = tree = Dissection(pattern)

        def tables(*arrays: Any) -> list[Array]:
            return [backend.to_device(np.append(array, 0), np.int32) for array in arrays]  # none may be empty

        self.groups = backend.to_device(tree.groups, np.int64)
        self.to_gather = [backend.to_device(tree.fronts), *tables(tree.entries, tree.entry_places, tree.child_places)]
        self.to_solve = [
            len(tree.groups),
            pattern.size,
            self.groups,
            *tables(tree.owns, tree.edges, tree.starts, tree.incoming),
        ]
        self.by_rows = (
            tables(pattern.starts, pattern.columns, np.arange(len(pattern.columns))),
            tables(*pattern.transposed),
        )
        self.work_size = 2 * pattern.size + 1 + tree.owned + tree.edged

    @property
    def numbers_a_matrix(self) -> int:
        """About how many numbers each matrix takes while it is factored."""
        tree = self.dissection
        return tree.factor_size + tree.schur_size + 4 * tree.largest_dense + 2 * len(self.pattern.columns)


class Fronts:
    """The factors of matrices with these `values` [matrix, entry], whose rows have been multiplied by `scales`.

    A rough one is never refined. For any other, a trial solve shows how many refinements make it exact.
    """

    def __init__(self, plan: FrontPlan, values: Array, scales: Array, is_rough: bool = False) -> None:
        self._plan, self._values, self._scales = plan, values, scales
        self.dtype = values.dtype
        self._is_complex = int(values.dtype.kind == "c")
        self._factors = plan.backend.xp.empty((len(values), plan.dissection.factor_size), values.dtype)
        try:
            self._factor()
        except np.linalg.LinAlgError:
            raise SolverError("the mesh's matrix has a singular front") from None
        self._refinements = 0 if is_rough else self._refinements_needed()

    def _factor(self) -> None:
        plan, values, count = self._plan, self._values, len(self._values)
        xp, tree = plan.backend.xp, plan.dissection
        schur = xp.empty((count, tree.schur_size), values.dtype)
        for number, (group, first_schur) in enumerate(zip(tree.groups, tree.first_schurs.tolist(), strict=True)):
            deadline.check()
            a, size = group.own, group.own + group.edge
            dense = xp.empty((count, group.fronts, size, size), values.dtype)
            plan.backend.module("fronts.cu").launch(
                "gather_fronts", count * group.fronts, size * size, self._is_complex, plan.groups[number],
                *plan.to_gather, values.shape[1], values.view(float), tree.schur_size, schur.view(float),
                dense.view(float),
            )  # fmt: skip
            inverse = xp.linalg.inv(xp.ascontiguousarray(dense[..., :a, :a]))
            lower, upper = -xp.matmul(dense[..., a:, :a], inverse), xp.matmul(inverse, dense[..., :a, a:])
            complement = (dense[..., a:, a:] + xp.matmul(lower, dense[..., :a, a:])).reshape(count, -1)
            schur[:, first_schur : first_schur + complement.shape[1]] = complement
            parts = xp.concatenate([inverse, lower], axis=2).reshape(count, -1), upper.reshape(count, -1)
            middle = group.first_factor + parts[0].shape[1]
            self._factors[:, group.first_factor : middle] = parts[0]
            self._factors[:, middle : middle + parts[1].shape[1]] = parts[1]

    def _refinements_needed(self) -> int:
        backend, size = self._plan.backend, self._plan.pattern.size
        wave = backend.to_device(2 + np.cos(np.arange(size)), self._values.dtype)
        rhs = wave + 0 * self._scales
        last_change, self._refinements = np.inf, 0
        solution = self.solve(rhs, transposed=True)
        for self._refinements in range(1, _MOST_REFINEMENTS + 1):
            solution, before = self.solve(rhs, transposed=True), solution
            change = float((abs(solution - before).max(axis=1) / abs(solution).max(axis=1)).max())
            if change < _SETTLED or (change < _USABLE and change * _LEAST_GAIN > last_change):
                return self._refinements - 1
            last_change = change
        if not last_change < _USABLE:
            raise SolverError("the mesh's matrix loses too many digits in its fronts")
        return _MOST_REFINEMENTS

    def solve(self, rhs: Array, transposed: bool, systems: tuple[Array, Array] | None = None, out: Any = None) -> Array:
        """Solve each matrix for its row of `rhs`.

        Or else system n of `systems` = (which, places) has the matrix which[n], and its unknowns at places[n] of one
        vector. `out` then changes only there.
        """
        plan, values = self._plan, self._values
        xp, tree = plan.backend.xp, plan.dissection
        count = len(systems[0] if systems else values)
        out = xp.empty(rhs.shape, rhs.dtype) if out is None else out
        plan.backend.module("fronts.cu").launch(
            "solve_fronts", count, tree.factor_size, self._is_complex, int(transposed), self._refinements,
            *plan.to_solve, *plan.by_rows[transposed], tree.owned, plan.work_size, tree.factor_size,
            self._factors.view(float), values.shape[1], values.view(float), self._scales, int(systems is not None),
            *(systems or plan.to_solve[-2:]), xp.ascontiguousarray(rhs).view(float),
            xp.empty((count, plan.work_size), values.dtype).view(float), out.view(float),
        )  # fmt: skip
        return out


@lru_cache(maxsize=4)
def _plan_of(backend: Backend, starts: bytes, columns: bytes, elements: bytes) -> FrontPlan:
    """The plan of a pattern, which the shifts and the times of one mesh share."""
    of_rows, of_entries, of_unknowns = (np.frombuffer(data, np.int32) for data in (starts, columns, elements))
    return FrontPlan(backend, Pattern(of_rows, of_entries, of_unknowns.reshape(len(of_rows) - 1, -1)))


def fronts_of(backend: Backend, matrices: Sequence[csr_array], elements: np.ndarray, is_rough: bool = False) -> Fronts:
    """The fronts of some matrices of one size that are on the host. Their pattern is all that any of them has."""
    size = len(elements)
    entries = [matrix.tocoo() for matrix in matrices]
    keys = [one.row.astype(np.int64) * size + one.col for one in entries]
    are_alike = all(np.array_equal(own, keys[0]) for own in keys[1:])
    known = np.unique(keys[0] if are_alike else np.concatenate(keys))
    values = np.zeros((len(matrices), len(known)), entries[0].data.dtype)
    for row, own, one in zip(values, keys, entries, strict=True):
        np.add.at(row, np.searchsorted(known, own), one.data)
    starts = np.searchsorted(known, np.arange(size + 1) * size)
    plan = _plan_of(backend, *(part.astype(np.int32).tobytes() for part in (starts, known % size, elements)))
    # The diagonal is no guide to a row's size, since it is nearly 0 inside an element.
    scales = 1 / np.maximum.reduceat(np.abs(values), starts[:-1], axis=1)
    return Fronts(plan, backend.to_device(values * scales[:, plan.pattern.rows]), backend.to_device(scales), is_rough)
