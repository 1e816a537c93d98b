"""The sparse LU factors of a mesh's matrix."""

from typing import Any

import numpy as np
from scipy.sparse import csc_matrix

from gpufk.pde.elements.operator import ElementOperator


class Factors:
    """Of shift E − L at one time.

    Most models look the same in a mirror. Their even and odd functions then obey separate systems of half the size,
    each of which is factored only if it is needed.
    """

    def __init__(self, operator: ElementOperator, shift: complex, time: float) -> None:
        self.time, self._backend, size = time, operator.backend, operator.grid.size
        self._first = size // 2 if operator.is_odd(time) else 0
        rows, columns, values = operator.entries(shift, time, self._first // len(operator.grid.y))
        # The diagonal is no guide to a row's size, since it is nearly 0 inside an element.
        self._row_sizes = np.zeros(size - self._first)
        np.maximum.at(self._row_sizes, rows - self._first, np.abs(values))
        self._entries = rows - self._first, columns - self._first, values / self._row_sizes[rows - self._first]
        self.varying = operator.varying(time)
        self._by_parity: dict[int, Any] = {}

    def _solve(self, parity: int, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        if parity not in self._by_parity:
            rows, columns, values = self._entries
            folded = np.where(columns < 0, parity * values, values), (rows, np.maximum(columns, -1 - columns))
            self._by_parity[parity] = self._backend.factor(csc_matrix(folded, (len(rhs),) * 2))
        lu = self._by_parity[parity]
        return lu.solve(rhs, trans="T") / self._row_sizes if transposed else lu.solve(rhs / self._row_sizes)

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        if not self._first:
            return self._solve(1, rhs, transposed)
        upper, lower, found = rhs[self._first :], rhs[self._first - 1 :: -1], np.zeros_like(rhs)
        rounding = 1e-12 * np.abs(rhs).max()
        for parity in (1, -1):
            if not np.abs(part := (upper + parity * lower) / 2).max() <= rounding:
                solved = self._solve(parity, part, transposed)
                found[self._first :] += solved
                found[self._first - 1 :: -1] += parity * solved
        return found
