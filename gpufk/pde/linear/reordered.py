"""The factors of many matrices of one pattern on the host, where SuperLU in one shared order is faster than fronts."""

import numpy as np
from scipy.sparse import csc_array

from gpufk.backends import Backend

from .dissection import Pattern


class SharedOrder:
    """The order of the unknowns that SuperLU finds for a pattern."""

    def __init__(self, backend: Backend, pattern: Pattern) -> None:
        self.backend = backend
        dominant = np.where(pattern.rows == pattern.columns, pattern.size, 1.0)
        self.places = backend.factor(pattern.matrix(dominant)).perm_c
        self.unknowns = np.argsort(self.places)
        self._entries = pattern.matrix(np.arange(1, len(dominant) + 1))[self.unknowns][:, self.unknowns].tocsc()
        self._entries.sort_indices()

    def matrix(self, values: np.ndarray) -> csc_array:
        entries = self._entries
        return csc_array((values[entries.data - 1], entries.indices, entries.indptr), entries.shape)


class ReorderedFactors:
    """The factors of matrices with these `values` [matrix, entry], whose rows have been multiplied by `scales`."""

    def __init__(self, order: SharedOrder, values: np.ndarray, scales: np.ndarray) -> None:
        self._order, self._scales = order, scales
        self._factors = [order.backend.factor(order.matrix(entries), is_ordered=True) for entries in values]

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve each matrix for its row of `rhs`."""
        rows = (rhs if transposed else rhs * self._scales)[:, self._order.unknowns]
        solved = np.array([lu.solve(row, "NT"[transposed]) for lu, row in zip(self._factors, rows, strict=True)])
        return solved[:, self._order.places] * (self._scales if transposed else 1)
