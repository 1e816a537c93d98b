"""An orthonormal basis of the vectors that a linear map makes from one, and the map in that basis."""

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base import deadline
from gpufk.base.errors import SolverError

from .krylov import Map


class Arnoldi:
    """The map takes basis[k] to Σ hessenberg[i, k] basis[i]. The start is `length` times basis[0]."""

    def __init__(self, backend: Backend, linear_map: Map, start: Array, most: int) -> None:
        self._backend, self._map, self.length = backend, linear_map, backend.norm(start)
        self.basis = backend.xp.empty((most + 1, start.size), start.dtype)
        self.basis[0] = start / (self.length or 1)
        self.hessenberg = np.zeros((most + 1, most), start.dtype)
        self.size, self.is_exact = 0, not self.length

    def grow(self, size: int) -> None:
        """To that many vectors, unless fewer hold all that the map can make."""
        backend = self._backend
        while self.size < size and not self.is_exact:
            deadline.check()
            known, new, column = self.basis[: self.size + 1], self.basis[self.size + 1], self.hessenberg[:, self.size]
            self._map(known[-1], new)
            for _ in range(2):  # one pass of Gram-Schmidt would not stay orthogonal
                overlaps = backend.dots(known, new)
                backend.combine(-overlaps, known, new)
                column[: len(known)] += overlaps
            column[len(known)] = rest = backend.norm(new)
            if not np.isfinite(rest):
                raise SolverError("a linear solve overflowed")
            new /= rest or 1
            self.size, self.is_exact = len(known), bool(rest <= 1e-15 * np.abs(column).max())

    def combination(self, weights: np.ndarray) -> Array:
        vector = self._backend.xp.empty(self.basis.shape[1], self.basis.dtype)
        self._backend.combine(weights, self.basis[: len(weights)], vector, keep=0)
        return vector
