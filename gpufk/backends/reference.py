"""NumPy references of the kernels in vectors.cu, operator.cu and planes.cu, with the same names and arguments."""

import math
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import spsolve_triangular

_PAD = 2


def _with_parts(array: ndarray, parts: int) -> ndarray:
    return array.view(complex if parts == 2 else float)


def dot_products(
    size: int, chunk: int, count: int, basis: ndarray, parts: int, vector: ndarray, partial: ndarray
) -> None:
    # BLAS would sum in an order that depends on its threads.
    products = np.einsum("kn,n->k", _with_parts(basis, parts), _with_parts(vector, parts).conj()).conj()
    partial[:] = 0
    partial[:, 0] = products.view(float)


def sum_rows(length: int, rows: ndarray, sums: ndarray) -> None:
    sums[:] = rows.sum(axis=1)


def combine(
    size: int, chunk: int, count: int, basis: ndarray, parts: int, weights: ndarray, divides: int, divisors: ndarray,
    keep: float, vector: ndarray,
) -> None:  # fmt: skip
    weights, basis, vector = (_with_parts(array, parts) for array in (weights, basis, vector))
    if divides:
        weights = weights / -np.where(divisors[:count], divisors[:count], np.inf) * keep
    total = np.einsum("k,kn->n", weights, basis)
    vector[:] = keep * vector + total if keep else total


def combine_few(size: int, chunk: int, count: int, basis: ndarray, *others: Any) -> None:
    *weights, keep, vector = others
    combine(size, chunk, count, basis, 1, np.array(weights[:count], float), 0, vector, keep, vector)


def split_parts(size: int, chunk: int, vector: ndarray, parts: ndarray) -> None:
    parts[:] = vector.reshape(-1, 2).T


def join_parts(
    size: int, chunk: int, parts: ndarray, twist: float, mask: ndarray, vector: ndarray, out: ndarray
) -> None:
    out.view(complex)[:] = parts[0] + 1j * (parts[1] + twist * mask * vector.view(complex))


def add_change(size: int, chunk: int, progress: ndarray, change: ndarray, solution: ndarray, squares: ndarray) -> None:
    if progress[0] == 0:
        solution += change
        squares[:2] = 0
        squares[:2, 0] = [np.einsum("n,n", vector, vector) for vector in (change, solution)]


def form_residual(size: int, chunk: int, rhs: ndarray, residual: ndarray, squares: ndarray) -> None:
    residual[:] = rhs - residual
    squares[2] = 0
    squares[2, 0] = np.einsum("n,n", residual, residual)


def judge_iteration(
    chunks: int, squares: ndarray, most_change: float, most_residual: float, most_ratio: float, progress: ndarray
) -> None:
    (status, iterations, last_change), (change, solution, residual) = progress.tolist(), squares.sum(axis=1).tolist()
    if status == 0:
        gains = not iterations or change < most_ratio * last_change
        status = (
            3 if change <= most_change * solution else 1 if residual <= most_residual * solution else 2 * (not gains)
        )
        progress[:] = status if math.isfinite(solution) else 2, iterations + 1, change


def clear_places(places: ndarray, parts: int, vector: ndarray) -> None:
    vector.reshape(-1, parts)[places] = 0


def moments(length: int, scores: ndarray, means: ndarray, squares: ndarray, fourths: ndarray) -> None:
    with np.errstate(all="ignore"):
        offsets = scores - scores[..., :1]
        means[...] = scores[..., 0] + offsets.mean(axis=-1)
        squares[...] = offsets.var(axis=-1) * length
        fourths[...] = np.square(np.square(scores - means[..., None])).sum(axis=-1)


def _by_line(table: ndarray, lines: int) -> ndarray:
    return np.repeat(table, [1, lines - 2, 1], axis=0)


def apply_operator(
    lines: int, length: int, reach: int, transposed: int, shift: float,
    velocity: ndarray, velocity_stride: int, acceleration: ndarray, acceleration_stride: int, spring: ndarray,
    diffusion: float, live: ndarray, q_weights: ndarray, y_weights: ndarray, u: ndarray, out: ndarray,
) -> None:  # fmt: skip
    u = u.reshape(lines, length)
    out = out.reshape(lines, length)
    live = _by_line(live, lines)
    acceleration = acceleration + spring[:, None]
    out[:] = shift * live * u
    for offset in (*range(-reach, 0), *range(1, reach + 1)):
        rising, falling = q_weights[:, offset + _PAD, _PAD:-_PAD, None]
        q_rate = velocity * np.where(velocity > 0, rising, falling)
        rising, falling, spreading = y_weights[:, offset + _PAD, _PAD:-_PAD]
        y_rate = acceleration * np.where(acceleration > 0, rising, falling) + diffusion * spreading
        for axis, rate in enumerate((live * q_rate, live * y_rate)):
            # Rolling wraps around only where the rate is zero.
            out += rate * u - np.roll(rate * u, offset, axis) if transposed else rate * (u - np.roll(u, -offset, axis))


def count_below(length: int, heights_a_row: int, rising: ndarray, heights: ndarray, counts: ndarray) -> None:
    for row, of_row, out in zip(rising, heights, counts, strict=True):
        out[:] = np.searchsorted(row, of_row)


def assemble_rows(
    rows: int, terms: int, starts: ndarray, weights: ndarray, coefficients: ndarray, values: ndarray, scales: ndarray
) -> None:
    row = np.repeat(np.arange(rows), np.diff(starts))
    values[:] = np.einsum("et,pte->pe", weights, coefficients[..., row])
    scales[:] = 1 / np.maximum.reduceat(np.abs(values), starts[:-1], axis=1)
    values *= scales[:, row]


def add_sparse_rows(
    rows: ndarray, starts: ndarray, columns: ndarray, values: ndarray, u: ndarray, out: ndarray
) -> None:
    out[rows] += np.add.reduceat(values * u[columns], starts[:-1])


def solve_planes(
    is_complex: int, firsts: ndarray, shared: ndarray, starts: ndarray, rows: ndarray, values: ndarray,
    sources: ndarray, before: ndarray, targets: ndarray, after: ndarray, rhs: ndarray, work: ndarray, out: ndarray,
) -> None:  # fmt: skip
    kind = complex if is_complex else float
    values, before, after, rhs, out = (array.view(kind) for array in (values, before, after, rhs, out))
    for first in np.unique(shared).tolist():
        pairs = np.flatnonzero(shared == first)
        length = firsts[pairs[0] + 1] - firsts[pairs[0]]
        columns = firsts[pairs] + np.arange(length)[:, None]
        x = before[first : first + length, None] * rhs[sources[columns].reshape(length, -1)]
        for half in (0, 1):
            ends = starts[2 * first + half * length :][: length + 1]
            entries = values[ends[0] : ends[-1]], rows[ends[0] : ends[-1]], ends - ends[0]
            triangle = csc_array(entries, (length, length)) + eye_array(length, format="csc")
            x = spsolve_triangular(triangle, x, lower=not half, overwrite_A=True, unit_diagonal=True)
        out[targets[columns].reshape(length, -1)] = after[first : first + length, None] * x
