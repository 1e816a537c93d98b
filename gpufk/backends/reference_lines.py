"""NumPy references of the kernels in lines.cu, with the same names and arguments."""

import numpy as np
from numpy import ndarray
from scipy.linalg.lapack import dtbtrs
from scipy.sparse import csr_array

_LOWER, _PIVOT, _UPPER, _WEST, _EAST, _FACTORS = range(6)
_SOUTH, _NORTH, _LIVE, _PINNED, _SMEARING = 0, 4, 8, 9, 10
_RESTRICT, _CORRECT, _RELAX, _ALTERNATE, _INWARD, _MIDDLE, _OUTWARD = range(7)


def factor_lines(
    lines: int, length: int, shift: float,
    velocity: ndarray, velocity_stride: int, acceleration: ndarray, acceleration_stride: int, spring: ndarray,
    diffusion: float, places: ndarray, inverse_gaps: ndarray, tables: ndarray, factors: ndarray,
) -> None:  # fmt: skip
    fine_lines, firsts, sizes = places.T

    def table(row: int) -> ndarray:
        return tables[np.sign(fine_lines) + (fine_lines == lines - 1), row]

    v = (velocity[fine_lines] if velocity_stride else velocity) * table(_LIVE)
    a = (acceleration[fine_lines] if acceleration_stride else acceleration) + spring[fine_lines, None]
    west, east = (np.maximum(sign * v, 0) * inverse_gaps[: len(v), side, None] for side, sign in enumerate((-1, 1)))
    spreading = np.maximum(diffusion - np.abs(a) * table(_SMEARING), 0)
    south, north = (
        a * np.where(a > 0, table(side), table(side + 1)) + spreading * table(side + 2) + table(side + 3)
        for side in (_SOUTH, _NORTH)
    )
    pivots = shift * table(_LIVE) + table(_PINNED) + west + east + south + north
    pivot = upper = np.zeros(len(v))
    for j in range(length):
        lower, pivot = south[:, j] * pivot, 1 / (pivots[:, j] - south[:, j] * upper)
        upper = north[:, j] * pivot
        south[:, j], pivots[:, j], north[:, j] = lower, pivot, upper
    for factor, values in enumerate((south, pivots, north, west, east)):
        factors.reshape(-1, length)[(firsts + factor * sizes) // length] = values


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


def _turns(kind: int, turn: int, lines: int) -> list[tuple[ndarray, tuple]]:
    """The lines that a stage solves together, in order, and the sides from which they are pulled."""
    lower, upper, both = range(lines // 2), range(lines - 1, lines // 2, -1), (-1, 1)
    if kind in (_RELAX, _ALTERNATE):
        return [(np.arange(n % 2, lines, 2), both * bool(n)) for n in ([turn] if kind == _RELAX else range(turn))]
    if kind == _INWARD:
        return [(np.array([line]), (side,)) for half, side in ((lower, -1), (upper, 1)) for line in half]
    return [(np.array([line]), both) for line in ([lines // 2] if kind == _MIDDLE else [*lower[::-1], *upper[::-1]])]


def run_stages(
    first: int, last: int, stages: ndarray, lines: int, length: int, transposed: int, factors: ndarray, starts: ndarray,
    columns: ndarray, values: ndarray, rhs: ndarray, u: ndarray, work: ndarray, counters: ndarray,
) -> None:  # fmt: skip
    def level(first_line: int, count: int) -> tuple[ndarray, ...]:
        """Its factors, its right side and its solution."""
        own = factors.reshape(-1, length)[_FACTORS * first_line :][: _FACTORS * count].reshape(_FACTORS, count, length)
        if not first_line:
            return own, rhs.reshape(-1, length), u.reshape(-1, length)
        return own, *work.reshape(-1, length)[2 * (first_line - lines) :][: 2 * count].reshape(2, count, length)

    for kind, _, turn, first_line, count, coarse_lines in stages[first:last].tolist():
        fine, side, solution = level(first_line, count)
        if kind not in (_RESTRICT, _CORRECT):
            for rows, sides in _turns(kind, turn, count):
                _solve_lines(fine, transposed, (values, columns, starts), rows, sides, side, solution)
            continue
        (coarse, residual, change), even = level(first_line + count, coarse_lines), np.arange(0, count, 2)
        if kind == _RESTRICT:
            weights, weight_rows = (fine, even) if transposed else (coarse, even // 2)
            residual[:] = 0
            residual[: len(even)] = _pull(weights, transposed, solution, even, weight_rows, (-1, 1))
        else:
            ratio = coarse[_WEST:, : len(even)].sum(axis=0) / (fine[_WEST:, ::2].sum(axis=0) + 1e-30)
            solution[::2] += change[: len(even)] * (ratio if transposed else 1)
