"""What every backend offers, with the host's way of doing it as the default."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from gpufk.base import deadline
from gpufk.base.errors import SolverError, TooLargeError

from . import machine
from .costs import Card

Array = Any  # a NumPy or a CuPy array, as the backend has it
CHUNK = 4096  # of a long vector: small enough to stay in a core's cache while many rows pass over it
_FEW_WEIGHTS = 6
_MOST_ENTRIES = 71_582_788  # SuperLU counts in 32 bits, and first asks for 30 times as many


def _too_large(reason: str, entries: int) -> TooLargeError:
    return TooLargeError(
        f"the grid's matrix has {entries:,} entries, too many for SuperLU, as {reason}: lower the resolution, or take "
        'solver="multigrid"'
    )


class Module(Protocol):
    def launch(self, kernel: str, count: int, width: int, *arguments: Any) -> None:
        """Run a kernel on `count` blocks or items, each about `width` elements of work."""


class Replay(Protocol):
    def __call__(self, launches: Callable[[], None], /, *identity: Any) -> None:
        """Call a function that only launches kernels. `identity` has all arrays and values that can change those."""


class Backend:
    name: str
    xp: Any = np
    sparse: Any = scipy.sparse
    csr: Any = scipy.sparse.csr_array
    compiles = True
    on_host = True
    card = Card()  # of a GPU
    _last_lu = (1, 0.0)  # its matrix's entries, and its seconds

    def module(self, file: str, prelude: str = "") -> Module:
        """The kernels of a file in kernels/, with generated code before them."""
        raise NotImplementedError

    def to_device(self, array: Any, dtype: Any = None) -> Array:
        return self.xp.asarray(np.ascontiguousarray(array, dtype=dtype))

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def sparse_matrix(self, matrix: Any) -> Any:
        """A SciPy matrix in CSR form, where this backend keeps its arrays."""
        if self.on_host:
            return matrix.tocsr()
        entries = matrix.tocoo()
        places = tuple(self.to_device(part, np.int32) for part in (entries.row, entries.col))
        return self.csr((self.to_device(entries.data), places), shape=entries.shape)

    def factor(self, matrix: Any, is_rough: bool = False, is_ordered: bool = False) -> Any:
        """Sparse LU factors, with SuperLU's `solve(rhs, trans)`. Rough ones give up digits to swap fewer rows.

        A matrix that `is_ordered` as the factors of a like one were saves the third of the time that ordering takes.
        """
        entries = matrix.data.size
        if entries > _MOST_ENTRIES:
            raise _too_large(f"it takes at most {_MOST_ENTRIES:,}", entries)
        began = time.monotonic()
        # It cannot be stopped, so it is not begun if the last one shows that it would outlast the time limit.
        deadline.check(deadline.end() - self._last_lu[1] * min(entries / self._last_lu[0], 16) ** 1.25)
        # The pattern is nearly symmetric, and this ordering with few row swaps halves the fill of the default.
        options: dict[str, Any] = {
            "permc_spec": "NATURAL" if is_ordered else "MMD_AT_PLUS_A",
            "options": {"SymmetricMode": True},
        }
        options |= {"diag_pivot_thresh": 1e-6 if is_rough else 1e-3}
        options |= {"relax": 1, "panel_size": 4}  # wider ones fill the factors with zeros
        try:
            factors = self._splu(matrix.tocsc(), **options)
        except MemoryError:
            raise _too_large("its factors do not fit in memory", entries) from None
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise SolverError("the grid's matrix is singular") from None
        self._last_lu = entries, time.monotonic() - began
        return factors

    def _splu(self, matrix: Any, **options: Any) -> Any:
        return scipy.sparse.linalg.splu(matrix, **options)

    def free_memory(self) -> int:
        return machine.free_memory()

    @contextmanager
    def explained_errors(self) -> Iterator[None]:
        """Turn this backend's own failures into errors that name the fix."""
        yield

    def replayer(self) -> Replay:
        """The cheapest way to make the same launches again and again."""
        return lambda launches, *_: launches()

    def products(self, basis: Array, vector: Array, out: Array) -> Array:
        """The inner product of each row of `basis` with `vector`. They stay on the device, so nothing waits."""
        parts, vector = vector.itemsize // 8, vector.view(float)
        partial = self.xp.empty((parts * len(basis), chunks := -(-vector.size // CHUNK)))
        self._vector_kernel("dot_products", basis.view(float), parts, vector, partial)
        self.module("vectors.cu").launch("sum_rows", len(partial), chunks, chunks, partial, out.view(float))
        return out

    def dots(self, basis: Array, vector: Array) -> np.ndarray:
        """The inner product of each row of `basis` with `vector`, on the host."""
        return self.to_host(self.products(basis, vector, self.xp.empty(len(basis), vector.dtype)))

    def norm(self, vector: Array) -> float:
        return float(np.sqrt(self.dots(vector[None], vector)[0].real))

    def combine(self, weights: Any, basis: Array, vector: Array, keep: float = 1.0) -> None:
        """vector = keep × vector + weights · basis. The weights may be on the host or on the device."""
        if not isinstance(weights, self.xp.ndarray) or self.on_host:
            weights = np.asarray(weights)
            if len(weights) <= _FEW_WEIGHTS and weights.dtype.kind != "c":
                few = [*weights.tolist(), *[0.0] * (_FEW_WEIGHTS - len(weights))]
                return self._vector_kernel("combine_few", basis.view(float), *few, keep, vector.view(float))
            weights = self.to_device(weights, np.result_type(weights, float))
        parts, weights = weights.itemsize // 8, weights.view(float)
        self._vector_kernel("combine", basis.view(float), parts, weights, False, weights, keep, vector.view(float))

    def project_out(self, products: Array, squares: Array, basis: Array, vector: Array, scale: float) -> None:
        """vector = scale × (vector − products / squares · basis), with all of them on the device."""
        arguments = products.itemsize // 8, products.view(float), True, squares, scale, vector.view(float)
        self._vector_kernel("combine", basis.view(float), *arguments)

    def _vector_kernel(self, kernel: str, basis: Array, *arguments: Any) -> None:
        count, size = basis.shape
        self.by_chunks(kernel, size, count, basis, *arguments, rows=count)

    def by_chunks(self, kernel: str, size: int, *arguments: Any, rows: int = 1) -> None:
        """Launch a kernel of vectors.cu on vectors of that size, of which it passes over some `rows`."""
        self.module("vectors.cu").launch(kernel, -(-size // CHUNK), CHUNK * rows // 4, size, CHUNK, *arguments)

    def is_finite(self, values: Array) -> bool:
        """Whether all of a contiguous array is finite."""
        return bool(np.isfinite(values).all())

    def moments(self, scores: Array) -> np.ndarray:
        """The mean along the last axis, and the sums of the second and the fourth powers about it, on the host."""
        scores = self.xp.ascontiguousarray(scores, dtype=np.float64)
        sums = self.xp.empty((3, *scores.shape[:-1]))
        length = scores.shape[-1]
        self.module("vectors.cu").launch("moments", sums[0].size, length, length, scores, sums[0], sums[1], sums[2])
        return self.to_host(sums)

    def count_below(self, values: Array, heights: np.ndarray) -> np.ndarray:
        """How many values of each row lie below each of that row's heights, on the host."""
        counts = self.xp.empty(heights.shape)
        rising = self.xp.ascontiguousarray(self.xp.sort(values, axis=1))
        arguments = values.shape[1], heights.shape[1], rising, self.to_device(heights.copy(), float), counts
        self.module("vectors.cu").launch("count_below", heights.size, 20, *arguments)
        return self.to_host(counts)
