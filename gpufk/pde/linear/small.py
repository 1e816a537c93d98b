"""Time and frequency for the small matrix H that stands for the resolvent R = (s − L)⁻¹.

Both functions give the x for which R times the basis times x is the solution. That last R smooths what the basis lacks,
and gives the rows of constraints their values. The matrices of many points may be stacked along a first axis.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur, solve_sylvester

_TAYLOR_TERMS, _TAYLOR_REACH = 10, 0.1  # the last term is below rounding
_MOST_GROWTH = 10  # e-folds. Modes that grow by less may be the very ones that carry a wave along


class SmallMotion(NamedTuple):
    """x(t) = frame e^(matrix t) start."""

    matrix: np.ndarray
    start: np.ndarray
    frame: np.ndarray


def _stacked(motions: list[SmallMotion], size: int) -> SmallMotion:
    """Many motions as one. Those that have lost modes get others, which never move."""
    whole = SmallMotion(*(np.zeros((len(motions), *[size] * axes)) for axes in (2, 1, 2)))
    for n, motion in enumerate(motions):
        kept = len(motion.start)
        whole.matrix[n, :kept, :kept], whole.start[n, :kept], whole.frame[n, :, :kept] = motion
    return whole


def motion_of(hessenberg: np.ndarray, shift: float, horizon: float) -> SmallMotion:
    """The motion of the reduced model, without the spurious modes that would grow much within the horizon."""
    if hessenberg.ndim > 2:
        return _stacked([motion_of(one, shift, horizon) for one in hessenberg], hessenberg.shape[-1])

    def grows(real: float, imaginary: float) -> bool:
        size = real**2 + imaginary**2
        return size * shift**2 < 1e-24 or (shift - real / size) * horizon > _MOST_GROWTH

    try:
        triangle, frame, count = schur(hessenberg, sort=grows)
    except np.linalg.LinAlgError:  # rounding has moved a mode across the line
        return motion_of(hessenberg, shift, horizon / 2)
    kept = frame[:, count:]
    inverse = np.linalg.inv(triangle[count:, count:])
    start = inverse @ kept[0]
    if 0 < count < len(triangle):
        blocks = triangle[:count, :count], -triangle[count:, count:], -triangle[:count, count:]
        kept = kept + frame[:, :count] @ solve_sylvester(*blocks)
    return SmallMotion(shift * np.eye(len(inverse)) - inverse, start, kept)


def exponential(matrix: np.ndarray, start: np.ndarray, times: np.ndarray) -> np.ndarray:
    """e^(matrix t) start for each time, by scaling and squaring on the digits of t, so that many cost as one.

    The powers are kept less the identity. A slow mode would otherwise lose its digits beside the 1.
    """
    digits = math.ceil(math.log2(1 + np.abs(matrix).sum(axis=-2).max(initial=0) * times.max() / _TAYLOR_REACH))
    step = times.max() / 2**digits
    counts, rests = np.divmod(times / step, 1)
    term = np.eye(matrix.shape[-1])
    change = 0 * matrix
    terms = [start]
    for order in range(1, _TAYLOR_TERMS):
        term = term @ matrix * (step / order)
        change += term
        terms.append((term @ start[..., None])[..., 0])
    states = rests[:, None] ** np.arange(_TAYLOR_TERMS) @ np.stack(terms, axis=-2)
    for _ in range(digits + 1):
        counts, is_odd = np.divmod(counts, 2)
        states += is_odd[:, None] * (states @ change.swapaxes(-1, -2))
        change = 2 * change + change @ change
    return states


def in_time(motion: SmallMotion, rows: np.ndarray, discounts: list[float], times: np.ndarray) -> np.ndarray:
    """The readings x(t) @ rows at each time. The last, one for each of `discounts`, are ∫ e^(−λt) of that."""
    matrix, start, frame = motion
    rows = frame.swapaxes(-1, -2) @ rows
    *points, size, count = rows.shape
    readings = np.zeros((*points, len(times), count))
    first = count - len(discounts)
    for discount in sorted({0.0, *discounts}):
        integrals = first + np.flatnonzero(np.equal(discounts, discount))
        scales = np.abs(rows[..., integrals]).max(axis=-2, initial=1e-300, keepdims=True) * times.max()
        whole = np.zeros((*points, size + len(integrals), size + len(integrals)))
        whole[..., :size, :size] = matrix - discount * np.eye(size)
        whole[..., size:, :size] = (rows[..., integrals] / scales).swapaxes(-1, -2)
        states = exponential(whole, np.concatenate([start, 0 * scales[..., 0, :]], axis=-1), times)
        readings[..., integrals] = states[..., size:] * scales
        if not discount:
            readings[..., :first] = states[..., :size] @ rows[..., :first]
    return readings


def in_frequency(hessenberg: np.ndarray, shift: complex, frequencies: np.ndarray) -> np.ndarray:
    """The x of (iω − L)⁻¹ for each frequency, by a Schur form and back-substitution for all at once."""
    if hessenberg.ndim > 2:
        return np.array([in_frequency(one, shift, frequencies) for one in hessenberg])
    triangle, frame = schur(hessenberg, output="complex")
    gaps = 1j * frequencies - shift
    states = np.zeros((len(triangle), len(frequencies)), complex)
    for row in reversed(range(len(triangle))):
        known = triangle[row, row + 1 :] @ states[row + 1 :]
        states[row] = (frame[0, row].conjugate() - gaps * known) / (1 + gaps * triangle[row, row])
    return (frame @ states).T
