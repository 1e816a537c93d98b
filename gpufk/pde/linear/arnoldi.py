"""The Arnoldi process, which GMRES and the Krylov reductions in time and frequency all build on."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from gpufk.backends.base import Array, Backend
from gpufk.base import deadline
from gpufk.base.errors import SolverError

Map = Callable[[Array, Array], Any]  # (vector, out). It may return some linear readings of `out`
_OVERFLOWED = "the linear solver broke down, because its numbers overflowed"
_EXHAUSTED = 1e-15  # of a vector, for what is left of it outside a space that holds all


class Arnoldi:
    """An orthogonal basis of a Krylov space, by classical Gram-Schmidt.

    The map takes unit vector k to Σ hessenberg[i, k] × unit vector i. The rows of `basis` are never normalised, which
    saves a pass over memory: `lengths` holds their norms. One pass of Gram-Schmidt stays orthogonal until a residual
    has fallen by about 1e-8, and two passes to rounding (Giraud, Langou and Rozložník 2005).
    """

    def __init__(self, backend: Backend, linear_map: Map, basis: Array, length: float, passes: int = 2) -> None:
        """`basis` has room for all vectors, and holds the first, whose norm is `length`."""
        self._backend, self._map, self._passes = backend, linear_map, passes
        self.basis, self.length = basis, length
        self.lengths = [length]
        self.readings: list[np.ndarray] = []  # of the image of each unit vector
        self.hessenberg = np.zeros((len(basis), len(basis) - 1), basis.dtype)
        self.size = 0
        self.is_exact = not length  # whether the space holds all that the map can make
        self._products = backend.xp.empty(passes * len(basis), basis.dtype)
        self._squares = backend.to_device(np.full(len(basis), length * length))

    @classmethod
    def starting_at(cls, start: Array, backend: Backend, linear_map: Map, most: int) -> Self:
        basis = backend.xp.empty((most + 1, start.size), start.dtype)
        basis[0] = start
        return cls(backend, linear_map, basis, backend.norm(start))

    def extend(self) -> np.ndarray:
        """Add a vector, and return its column of the Hessenberg matrix. That column is all that a GPU is waited for."""
        deadline.check()
        backend, count = self._backend, self.size + 1
        known, new = self.basis[:count], self.basis[count]
        inverses = 1 / np.array(self.lengths)
        if (readings := self._map(known[-1], new)) is not None:
            self.readings.append(np.asarray(readings) * inverses[-1])
        scales = [float(inverses[-1]), 1.0][: self._passes]  # the first pass also scales the new vector
        for done, scale in enumerate(scales):
            products = backend.products(known, new, self._products[done * count : (done + 1) * count])
            backend.project_out(products, self._squares, known, new, scale)
        end = self._passes * count
        square = backend.products(new[None], new, self._products[end : end + 1])
        self._squares[count : count + 1] = square.view(float)[:1]
        products = backend.to_host(self._products[: end + 1])
        column = self.hessenberg[: count + 1, self.size]
        by_pass = zip(products[:-1].reshape(-1, count), scales, strict=True)
        column[:-1] = sum(row * inverses * scale for row, scale in by_pass)
        column[-1] = rest = math.sqrt(products[-1].real)
        if not math.isfinite(rest):
            raise SolverError(_OVERFLOWED)
        self.lengths.append(rest or 1.0)
        self.size = count
        self.is_exact = bool(rest <= _EXHAUSTED * np.abs(column).max())
        return column

    def grow(self, size: int) -> None:
        """Extend the space to that many vectors, unless fewer are exact."""
        while self.size < size and not self.is_exact:
            self.extend()

    def add_to(self, vector: Array, weights: np.ndarray) -> Array:
        """Add a combination of the first unit vectors to a vector, in place."""
        self._backend.combine(weights / self.lengths[: len(weights)], self.basis[: len(weights)], vector)
        return vector


class ArnoldiAtPoints:
    """The Arnoldi process for a map of vectors [entry, point], with a space and a Hessenberg matrix for each point."""

    def __init__(self, start: Array, backend: Backend, linear_map: Map, most: int) -> None:
        self._backend, self._map = backend, linear_map
        self._basis = backend.xp.empty((start.shape[1], most + 1, len(start)), start.dtype)
        self.hessenberg = np.zeros((start.shape[1], most + 1, most), start.dtype)
        self.readings: list[np.ndarray] = []
        self.size = 0
        self.length = self._append(start.T, 0.0)

    def _append(self, vectors: Array, least: np.ndarray | float) -> np.ndarray:
        """Add unit vectors along these, and return their lengths. One that is too short leaves zeros from then on."""
        lengths = np.sqrt(self._backend.to_host((abs(vectors) ** 2).sum(axis=1)))
        if not np.isfinite(lengths).all():
            raise SolverError(_OVERFLOWED)
        divisors = np.where(lengths > least, lengths, np.inf)
        self._basis[:, self.size] = vectors * self._backend.to_device(1 / divisors[:, None])
        return lengths * (lengths > least)

    def grow(self, size: int) -> None:
        xp = self._backend.xp
        while self.size < size:
            deadline.check()
            known, column = self._basis[:, : self.size + 1], self.hessenberg[:, : self.size + 2, self.size]
            vector = xp.ascontiguousarray(known[:, -1].T)
            self.readings.append(self._map(vector, image := xp.empty(vector.shape, vector.dtype)))
            new, total = xp.ascontiguousarray(image.T)[:, None], 0
            for _ in range(2):
                products = xp.matmul(known, new.conj().swapaxes(1, 2)).conj().swapaxes(1, 2)
                new, total = new - xp.matmul(products, known), total + products
            column[:, :-1] = self._backend.to_host(total)[:, 0]
            self.size += 1
            column[:, -1] = self._append(new[:, 0], _EXHAUSTED * np.abs(column).max(axis=1))


def arnoldi_from(start: Array, backend: Backend, linear_map: Map, most: int) -> Any:
    """The process for one point, or for many if the vectors have an axis for them."""
    return (ArnoldiAtPoints if start.ndim > 1 else Arnoldi.starting_at)(start, backend, linear_map, most)
