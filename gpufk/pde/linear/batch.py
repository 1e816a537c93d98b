"""The LU factors of many sparse matrices of one size, which a single launch solves with."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from gpufk import backends
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base import deadline
from gpufk.pde.elements.box_operator import Planes
from gpufk.pde.elements.line import scaled
from gpufk.services.threads import all_side_by_side


class _Factors(NamedTuple):
    """x[columns] = after × upper⁻¹ lower⁻¹ (before × b[rows]). Both triangles have ones on the diagonal, left out."""

    rows: np.ndarray
    before: np.ndarray
    lower: csc_matrix
    upper: csc_matrix
    after: np.ndarray
    columns: np.ndarray

    def transposed(self) -> "_Factors":
        return _Factors(self.columns, self.after, self.upper.T.tocsc(), self.lower.T.tocsc(), self.before, self.rows)


def _factored(make: Callable[[], csr_matrix]) -> _Factors:
    matrix = make()
    # The diagonal is no guide to a row's size, since it is nearly 0 inside an element.
    scales = 1 / np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    lu = backends.get("numpy").factor(scaled(matrix, scales))
    lower, upper, rows = lu.L, lu.U, np.argsort(lu.perm_r)
    after = 1 / upper.diagonal()
    upper.data *= np.repeat(after, np.diff(upper.indptr))
    for triangle in (lower, upper):
        triangle.data[triangle.indices == np.repeat(np.arange(len(rows), dtype=np.int32), np.diff(triangle.indptr))] = 0
        triangle.eliminate_zeros()
    return _Factors(rows, scales[rows].astype(after.dtype), lower, upper, after, np.argsort(lu.perm_c))


def batch_of_planes(backend: Backend, planes: Planes, nodes: np.ndarray) -> "Batch":
    """Each plane's matrix among those nodes. Planes that are alike, or mirror images, share their factors."""
    originals, are_images = map(np.array, zip(*planes.likenesses(nodes), strict=True))
    distinct, which = np.unique(originals, return_inverse=True)
    places = planes.unknowns(nodes).T
    places[are_images] = places[are_images, ::-1]

    def matrix(plane: int) -> csr_matrix:
        whole = planes.plane(planes.coefficients[..., plane])
        return whole if len(nodes) == planes.length else whole[nodes][:, nodes]

    return Batch(backend, [partial(matrix, plane) for plane in distinct], which, places)


def batch_of_one(backend: Backend, matrix: csr_matrix, places: np.ndarray) -> "Batch":
    return Batch(backend, [lambda: matrix], np.zeros(1, int), places[None])


class Batch:
    """System n has the matrix that makers[which[n]] returns, and its unknowns stand at places[n] of a long vector.

    SuperLU factors them on the host's threads. The factors then live where the backend keeps its arrays.
    """

    def __init__(
        self, backend: Backend, makers: Sequence[Callable[[], csr_matrix]], which: np.ndarray, places: np.ndarray
    ) -> None:
        self._backend, self._which, self._places = backend, which, places
        self._factors = all_side_by_side([partial(_factored, make) for make in makers])
        self._dtype = self._factors[0].after.dtype
        self._work = backend.xp.empty(places.size, self._dtype).view(float)
        self.entries = sum(factors.lower.nnz + factors.upper.nnz for factors in self._factors)
        self._arguments: dict[bool, list[Any]] = {}

    def _packed(self, transposed: bool) -> list[Any]:
        """As `solve_planes` takes them."""
        factors = all_side_by_side([own.transposed for own in self._factors]) if transposed else self._factors
        triangles = [triangle for own in factors for triangle in (own.lower, own.upper)]
        counts = np.concatenate([[0], *(np.diff(triangle.indptr) for triangle in triangles)])
        rows, before, _, _, after, columns = (list(part) for part in zip(*factors, strict=True))
        sources, targets = (np.take_along_axis(self._places, np.array(own)[self._which], 1) for own in (rows, columns))
        arrays = (
            (self._which, np.int32),
            (counts.cumsum(), np.int64),
            (np.concatenate([*(triangle.indices for triangle in triangles), [0]], dtype=np.int32), np.int32),
            (np.concatenate([*(triangle.data for triangle in triangles), [0]]).view(float), float),
            (sources, np.int32),
            (np.array(before).view(float), float),
            (targets, np.int32),
            (np.array(after).view(float), float),
        )
        return [self._backend.to_device(*array) for array in arrays]

    def solve(self, rhs: Array, out: Array, transposed: bool) -> Array:
        """`out` changes only at the systems' places."""
        deadline.check()
        if transposed not in self._arguments:
            self._arguments[transposed] = self._packed(transposed)
        (count, length), is_complex = self._places.shape, self._dtype.kind == "c"
        self._backend.module("planes.cu").launch(
            "solve_planes", count, self.entries // len(self._factors), length, int(is_complex),
            *self._arguments[transposed], rhs.view(float), self._work, out.view(float),
        )  # fmt: skip
        return out
