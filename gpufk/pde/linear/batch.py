"""The LU factors of many sparse matrices, which a single launch solves with."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csc_array, csr_array

from gpufk import backends
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base import deadline
from gpufk.base.errors import SolverError
from gpufk.pde.elements.axis import scaled
from gpufk.services.threads import all_side_by_side

from .fronts import fronts_of


class Systems(NamedTuple):
    """The nth system has the matrix makers[which[n]](), and its unknowns at places[n] of a vector."""

    makers: Sequence[Callable[[], csr_array]]
    which: Sequence[int]
    places: Sequence[np.ndarray]
    elements: np.ndarray  # of each unknown of that vector, along each axis

    @classmethod
    def of_one(cls, matrix: csr_array, places: np.ndarray, elements: np.ndarray) -> Self:
        return cls([lambda: matrix], [0], [places], elements)


class _Factors(NamedTuple):
    """x[columns] = after × upper⁻¹ lower⁻¹ (before × b[rows]). Both triangles have ones on the diagonal, left out."""

    rows: np.ndarray
    before: np.ndarray
    lower: csc_array
    upper: csc_array
    after: np.ndarray
    columns: np.ndarray

    def transposed(self) -> "_Factors":
        return _Factors(self.columns, self.after, self.upper.T.tocsc(), self.lower.T.tocsc(), self.before, self.rows)


def _factored(make: Callable[[], csr_array], is_rough: bool) -> _Factors:
    matrix = make()
    # The diagonal is no guide to a row's size, since it is nearly 0 inside an element.
    scales = 1 / np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    lu = backends.get("numpy").factor(scaled(matrix, scales), is_rough)
    lower = lu.L
    upper = lu.U
    rows = np.argsort(lu.perm_r)
    after = 1 / upper.diagonal()
    upper.data *= np.repeat(after, np.diff(upper.indptr))
    for triangle in (lower, upper):
        triangle.data[triangle.indices == np.repeat(np.arange(len(rows), dtype=np.int32), np.diff(triangle.indptr))] = 0
        triangle.eliminate_zeros()
    return _Factors(rows, scales[rows].astype(after.dtype), lower, upper, after, np.argsort(lu.perm_c))


def _paired(which: Sequence[int], places: Sequence[np.ndarray]) -> list[tuple[int, np.ndarray]]:
    """The systems of each matrix two by two: its number, and their places side by side."""
    pairs = []
    for number in sorted(set(which)):
        alike = [unknowns for n, unknowns in zip(which, places, strict=True) if n == number]
        pairs += [(number, np.column_stack(two)) for two in zip(alike[::2], alike[1::2] + alike[-1:], strict=False)]
    return pairs


class _ByFronts:
    """Systems as dense fronts, in one set for each size of matrix."""

    def __init__(self, backend: Backend, systems: Systems, is_rough: bool) -> None:
        matrices = all_side_by_side(systems.makers)
        self._sets = []
        for size in sorted({matrix.shape[0] for matrix in matrices}):
            numbers = [number for number, matrix in enumerate(matrices) if matrix.shape[0] == size]
            pairs = [(numbers.index(n), own) for n, own in zip(*systems[1:3], strict=True) if n in numbers]
            which, places = (backend.to_device(part, np.int32) for part in zip(*pairs, strict=True))
            elements = systems.elements[pairs[0][1]]
            self._sets.append((fronts_of(backend, [matrices[n] for n in numbers], elements, is_rough), (which, places)))

    def solve(self, rhs: Array, out: Array, transposed: bool) -> Array:
        deadline.check()
        for fronts, systems in self._sets:
            fronts.solve(rhs, transposed, systems, out)
        return out


def factored(backend: Backend, systems: Systems, is_rough: bool = False) -> "_ByFronts | _BySuperLU":
    """Many factored systems, which `solve(rhs, out, transposed)` solves into their places of `out`.

    A GPU takes dense fronts, unless those lose too many digits.
    """
    if not backend.on_host:
        with suppress(SolverError):
            return _ByFronts(backend, systems, is_rough)
    return _BySuperLU(backend, systems, is_rough)


class _BySuperLU:
    """Systems with sparse factors.

    SuperLU factors them on the host's threads. The factors then live where the backend keeps its arrays.
    """

    def __init__(self, backend: Backend, systems: Systems, is_rough: bool) -> None:
        makers, which, places, _ = systems
        self._backend = backend
        self._pairs = _paired(which, places)
        self._factors = all_side_by_side([partial(_factored, make, is_rough) for make in makers])
        self._dtype = self._factors[0].after.dtype
        self._arguments = dict[bool, list[Array]]()
        self._work = backend.xp.empty(sum(both.size for _, both in self._pairs), self._dtype).view(float)
        self._width = sum(factors.lower.nnz + factors.upper.nnz for factors in self._factors) // len(makers)

    def _packed(self, transposed: bool) -> list[Array]:
        """The factors of all systems, as `solve_planes` takes them."""
        factors, joined = self._factors, np.concatenate
        offsets = np.cumsum([0] + [len(one.rows) for one in factors])
        firsts = np.cumsum([0] + [one.lower.nnz + one.upper.nnz for one in factors])
        starts = np.full(2 * offsets[-1] + 1, firsts[-1], np.int64)
        rows, values = np.empty(firsts[-1], np.int32), np.empty(firsts[-1], self._dtype)

        def pack(n: int) -> tuple[np.ndarray, ...]:
            """Pack one system's factors, on a thread and with no copy kept: the triangles are most of the memory."""
            one = factors[n].transposed() if transposed else factors[n]
            column = 2 * offsets[n]
            entry = firsts[n]
            for triangle in (one.lower, one.upper):
                starts[column:][: len(one.rows)] = entry + triangle.indptr[:-1].astype(np.int64)
                rows[entry:][: triangle.nnz], values[entry:][: triangle.nnz] = triangle.indices, triangle.data
                column = column + len(one.rows)
                entry = entry + triangle.nnz
            return one.rows, one.before, one.columns, one.after

        packed = all_side_by_side([partial(pack, n) for n in range(len(factors))])
        sources, before, targets, after = zip(*packed, strict=True)
        arrays = (
            np.cumsum([0] + [len(places) for _, places in self._pairs], dtype=np.int64),
            np.array([offsets[n] for n, _ in self._pairs], np.int64),
            starts,
            rows,
            values.view(float),
            joined([places[sources[n]] for n, places in self._pairs], dtype=np.int32),
            joined(before).view(float),
            joined([places[targets[n]] for n, places in self._pairs], dtype=np.int32),
            joined(after).view(float),
        )
        return list(map(self._backend.to_device, arrays))

    def solve(self, rhs: Array, out: Array, transposed: bool) -> Array:
        """Solve all systems into `out`, which changes only at their places."""
        deadline.check()
        if transposed not in self._arguments:
            self._arguments[transposed] = self._packed(transposed)
            self._factors *= len(self._arguments) < 2  # they are of no more use
        self._backend.module("planes.cu").launch(
            "solve_planes", len(self._pairs), self._width, int(self._dtype.kind == "c"),
            *self._arguments[transposed], rhs.view(float), self._work, out.view(float),
        )  # fmt: skip
        return out
