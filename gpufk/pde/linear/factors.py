"""The sparse LU factors of a mesh's matrix."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array

from gpufk import backends
from gpufk.backends import Backend
from gpufk.base.errors import SolverError
from gpufk.pde.elements.operator import ElementOperator

from .fronts import fronts_of


class _OnDevice:
    """Factors that a GPU makes and keeps, for vectors on the host. One mesh's vectors are too short to gain from it."""

    def __init__(self, backend: Backend, matrix: csc_array, elements: np.ndarray) -> None:
        self._backend = backend
        with backend.explained_errors():
            self._fronts = fronts_of(backend, [matrix.tocsr()], elements)

    def solve(self, rhs: np.ndarray, way: str) -> np.ndarray:
        backend = self._backend
        with backend.explained_errors():
            return backend.to_host(self._fronts.solve(backend.to_device(rhs[None], self._fronts.dtype), way == "T"))[0]


def _factored(backend: Backend, matrix: csc_array, elements: np.ndarray) -> Any:
    """The factors of a matrix: SuperLU's, unless a GPU has fronts that keep enough digits."""
    if not backend.on_host:
        with suppress(SolverError):
            return _OnDevice(backend, matrix, elements)
    return (backend if backend.on_host else backends.get("numpy")).factor(matrix)


class _System:
    """One matrix and its factors. Given the entries in extended precision, each solve is refined once with them."""

    def __init__(
        self, backend: Backend, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, elements: np.ndarray
    ) -> None:
        matrix = csc_array((values, (rows, columns)), (len(elements),) * 2)
        self._dtype = complex if values.dtype.kind == "c" else float
        self._exact = None if values.dtype == self._dtype else matrix
        self._lu = _factored(backend, matrix.astype(self._dtype, copy=False), elements)

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        way = "T" if transposed else "N"
        solution = self._lu.solve(rhs, way)
        if self._exact is not None:
            residual = rhs - (self._exact.T if transposed else self._exact) @ solution
            solution += self._lu.solve(residual.astype(self._dtype), way)
        return solution


class NearbyFactors:
    """The inverse of a matrix that differs very little from a factored one, to first order in that `change`."""

    def __init__(self, factors: "Factors", change: csr_array) -> None:
        self._factors, self._change = factors, change

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        first = self._factors.solve(rhs, transposed)
        return first - self._factors.solve((self._change.T if transposed else self._change) @ first, transposed)


def change_between(first: ElementOperator, second: ElementOperator) -> csr_array:
    """The difference of two operators. Its rows add up to 0 with none of their rounding, which would drown it."""
    matrices = (
        csr_array((values, places), (first.grid.size,) * 2)
        for *places, values in (operator.entries(0, 0) for operator in (second, first))
    )
    change = next(matrices) - next(matrices)
    return change - diags_array(change @ np.ones(first.grid.size))


class Factors:
    """The LU factors of shift E − L at one time.

    Most models look the same in a mirror. Their even and odd functions then obey separate systems of half the size,
    each of which is factored only if it is needed.

    Rounding in the rows of a thin element makes or loses probability, up to 1e-7 of it. With `is_refined` their sums
    are made exact in extended precision.
    """

    def __init__(
        self, operator: ElementOperator, shift: complex, time: float, is_refined: bool, backend: Backend
    ) -> None:
        self._backend, self._mesh = backend, operator.grid
        self._first = first = operator.grid.size // 2 if operator.is_odd(time) else 0
        rows, columns, values = operator.entries(shift, time, first // len(operator.grid.y))
        rows = rows - first
        columns = columns - first
        diagonal = np.arange(operator.grid.size - first)
        # The diagonal is no guide to a row's size, since it is nearly 0 inside an element.
        self._row_sizes = np.zeros(len(diagonal))
        np.maximum.at(self._row_sizes, rows, np.abs(values))
        values = values / self._row_sizes[rows]
        if is_refined:
            values = values * np.ones(1, np.longdouble)
            lacking = (operator.row_sums(shift)[first:] / self._row_sizes).astype(values.dtype)
            np.subtract.at(lacking, rows, values)
            rows = np.append(rows, diagonal)
            columns = np.append(columns, diagonal)
            values = np.append(values, lacking)
        self._entries = rows, columns, values
        self._by_parity = dict[int, _System]()

    def _solve(self, parity: int, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        if parity not in self._by_parity:
            rows, columns, values = self._entries
            folded = np.maximum(columns, -1 - columns), np.where(columns < 0, parity * values, values)
            self._by_parity[parity] = _System(self._backend, rows, *folded, self._mesh.elements[self._first :])
        system = self._by_parity[parity]
        return system.solve(rhs, True) / self._row_sizes if transposed else system.solve(rhs / self._row_sizes, False)

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        if not self._first:
            return self._solve(1, rhs, transposed)
        upper = rhs[self._first :]
        lower = rhs[self._first - 1 :: -1]
        solution = np.zeros_like(rhs)
        rounding = 1e-12 * np.abs(rhs).max()
        for parity in (1, -1):
            if not np.abs(part := (upper + parity * lower) / 2).max() <= rounding:
                solved = self._solve(parity, part, transposed)
                solution[self._first :] += solved
                solution[self._first - 1 :: -1] += parity * solved
        return solution
