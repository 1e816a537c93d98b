"""NumPy references of the kernels in vectors.cu, operator.cu, lines.cu and planes.cu, with the same names and
arguments.
"""

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dtbtrs
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import spsolve_triangular

_PAD = 2
_LOWER, _PIVOT, _UPPER, _WEST, _EAST, _FACTORS = range(6)
_SOUTH, _NORTH, _LIVE, _PINNED, _SMEARING = 0, 4, 8, 9, 10


def dot_products(size: int, chunk: int, count: int, basis: ndarray, vector: ndarray, partial: ndarray) -> None:
    partial[:] = 0
    partial[0] = np.einsum("kn,n->k", basis, vector)  # BLAS would sum in an order that depends on its threads


def combine(size: int, chunk: int, count: int, basis: ndarray, weights: ndarray, keep: float, vector: ndarray) -> None:
    total = np.einsum("k,kn->n", weights, basis)
    vector[:] = keep * vector + total if keep else total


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


def factor_lines(
    lines: int, length: int, shift: float,
    velocity: ndarray, velocity_stride: int, acceleration: ndarray, acceleration_stride: int, spring: ndarray,
    diffusion: float, fine_lines: ndarray, inverse_gaps: ndarray, tables: ndarray, factors: ndarray,
) -> None:  # fmt: skip
    def table(row: int) -> ndarray:
        return _by_line(tables[:, row], lines)

    v = (velocity[fine_lines] if velocity_stride else velocity) * table(_LIVE)
    a = (acceleration[fine_lines] if acceleration_stride else acceleration) + spring[fine_lines, None]
    west = np.maximum(-v, 0) * inverse_gaps[:-1, None]
    east = np.maximum(v, 0) * inverse_gaps[1:, None]
    spreading = np.maximum(diffusion - np.abs(a) * table(_SMEARING), 0)
    south, north = (
        a * np.where(a > 0, table(side), table(side + 1)) + spreading * table(side + 2) + table(side + 3)
        for side in (_SOUTH, _NORTH)
    )
    diagonal = shift * table(_LIVE) + table(_PINNED) + west + east + south + north
    pivot, upper = np.zeros(lines), np.zeros(lines)
    for j in range(length):
        factors[_LOWER, :, j] = south[:, j] * pivot
        pivot = 1 / (diagonal[:, j] - south[:, j] * upper)
        upper = north[:, j] * pivot
        factors[_PIVOT, :, j], factors[_UPPER, :, j] = pivot, upper
    factors[_WEST], factors[_EAST] = west, east


def _pull(factors: ndarray, transposed: int, u: ndarray, rows: ndarray, weight_rows: ndarray, sides: tuple) -> ndarray:
    total = np.zeros((len(rows), u.shape[1]))
    for side in sides:
        inside = (rows + side >= 0) & (rows + side < len(u))
        if transposed:
            weights = factors[_EAST if side < 0 else _WEST, weight_rows[inside] + side]
        else:
            weights = factors[_WEST if side < 0 else _EAST, weight_rows[inside]]
        total[inside] += weights * u[rows[inside] + side]
    return total


def _solve_lines(
    factors: ndarray, transposed: int, ties: tuple, rows: ndarray, sides: tuple, rhs: ndarray, u: ndarray
) -> None:
    lines, length = factors.shape[1:]
    u = u.reshape(lines, length)
    x = rhs.reshape(lines, length)[rows] + _pull(factors, transposed, u, rows, rows, sides)

    def apply_ties() -> None:
        for wall, line in enumerate((0, lines - 1)):
            for n in np.flatnonzero(rows == line):
                x[n] += (csr_array(ties, shape=(2 * length, length)) @ x[n])[wall * length : (wall + 1) * length]

    def recurrence(factor: int) -> ndarray:
        """All lines as one unit bidiagonal system: the factors that would join them are zero."""
        band = np.zeros((2, x.size), order="F")
        band[int(factor == _LOWER)] = -np.roll(factors[factor, rows].ravel(), -1 if factor == _LOWER else 1)
        uplo = "L" if factor == _LOWER else "U"
        trans = "T" if transposed else "N"
        return dtbtrs(band, x.reshape(-1, 1), uplo=uplo, trans=trans, diag="U")[0].reshape(x.shape)

    if transposed:
        apply_ties()
    x = recurrence(_UPPER if transposed else _LOWER) * factors[_PIVOT, rows]
    x = recurrence(_LOWER if transposed else _UPPER)
    if not transposed:
        apply_ties()
    u[rows] = x


def sweep_lines(
    lines: int, length: int, transposed: int, factors: ndarray, starts: ndarray, columns: ndarray, values: ndarray,
    stage: int, rhs: ndarray, u: ndarray,
) -> None:  # fmt: skip
    lower = range(lines // 2)
    middle = [lines // 2]
    upper = range(lines - 1, lines // 2, -1)
    inward = [(lower, (-1,)), (upper, (1,))]
    outward = [([*reversed(lower), *reversed(upper)], (-1, 1))]
    for order, sides in (inward, [(middle, (-1, 1))], outward)[stage]:
        for line in order:
            _solve_lines(factors, transposed, (values, columns, starts), np.array([line]), sides, rhs, u)


def v_cycle(
    levels: int, firsts: ndarray, length: int, transposed: int, factors: ndarray, starts: ndarray, columns: ndarray,
    values: ndarray, last_sweeps: int, rhs: ndarray, u: ndarray, work: ndarray, counters: ndarray,
) -> None:  # fmt: skip
    def cycle(levels: list[ndarray], rhs: ndarray, u: ndarray) -> ndarray:
        def relax(turns: range) -> None:
            for turn in turns:
                rows = np.arange(turn % 2, len(u), 2)
                sides = (-1, 1) if turn else ()
                _solve_lines(levels[0], transposed, (values, columns, starts), rows, sides, rhs, u)

        if len(levels) == 1:
            relax(range(last_sweeps))
            return u
        fine, coarse = levels[:2]
        even = np.arange(0, len(u), 2)
        relax(range(2))
        residual = np.zeros(coarse.shape[1:])
        weights, weight_rows = (fine, even) if transposed else (coarse, even // 2)
        residual[: len(even)] = _pull(weights, transposed, u, even, weight_rows, (-1, 1))
        change = cycle(levels[1:], residual, np.empty_like(residual))[: len(even)]
        if transposed:
            change *= coarse[_WEST:, : len(even)].sum(axis=0) / (fine[_WEST:, ::2].sum(axis=0) + 1e-30)
        u[::2] += change
        relax(range(1, 4))
        return u

    parts = np.split(factors, _FACTORS * length * firsts[1:-1])
    cycle([part.reshape(_FACTORS, -1, length) for part in parts], rhs, u.reshape(-1, length))
