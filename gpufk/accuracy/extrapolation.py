"""Error estimates from the values on three grids. Each constant is derived for errors that fall by a steady *gain* g
from grid to grid, and tests/test_estimators.py holds the estimates to those derivations."""

from collections.abc import Sequence

import numpy as np

_THIRD_ORDER_FROM = 6  # between the gains 4 and 8 of the orders 2 and 3
_SLOWEST_GAIN = 1.25  # that of order 1/3, with which a solution leaves a corner
_SAFETY = 1.5  # covers a gain whose excess over 1 falls by a third on the finer grids
# If the gain is within a share s of 2^p, the extrapolation errs by about s × 2^p / (2^p − 1) of its own correction.
# That is 1/16 where a gain within 5% shows the order 2 or 3, and 1/4 for the 20% at which convergence counts as slow.
_SHOWS_ITS_ORDER, _SHARE_IF_SHOWN, _SHARE_OTHERWISE, _SLOW_BELOW = 0.05, 1 / 16, 1 / 4, 0.8
# The last of three errors is the first change over g (g − 1). This share covers g ≥ 4.6, and a level gains about 20.
_OF_THE_FIRST_CHANGE = 1 / 16


def _richardson(sizes: Sequence[int], values: np.ndarray, order: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The extrapolations from the two coarser and the two finer grids."""
    coarse, fine = (
        values[n + 1] + (values[n + 1] - values[n]) / ((sizes[n + 1] / sizes[n]) ** order - 1) for n in (0, 1)
    )
    return coarse, fine


def extrapolate(
    sizes: Sequence[int], values: np.ndarray, high_order: bool, rough: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Richardson's extrapolation of a row of values for each of three resolutions, coarsest first, and its error.

    The change between two successive extrapolations is g − 1 times the error of the second, and so bounds it if g ≥ 2.
    A slower gain has its geometric series summed. A share of the correction guards against a chance agreement.
    """
    earlier, later = values[1] - values[0], values[2] - values[1]
    with np.errstate(all="ignore"):
        gain = np.nan_to_num(earlier / later, nan=np.inf, posinf=np.inf, neginf=-np.inf)
    nominal = 2 if high_order else 1
    # Without walls the graded scheme is of third order.
    order = np.where((gain > _THIRD_ORDER_FROM) & high_order & (not rough), 3, nominal)
    coarse, best = _richardson(sizes, values, order)
    share = np.where(np.abs(gain / 2.0**order - 1) < _SHOWS_ITS_ORDER, _SHARE_IF_SHOWN, _SHARE_OTHERWISE)
    error = np.maximum(np.abs(best - coarse), share * np.abs(best - values[2]))
    is_slow = (gain > 0) & (gain < max(_SLOW_BELOW * 2**nominal, 2))
    remaining = later / (np.clip(gain, _SLOWEST_GAIN, 2**nominal) - 1)
    error = np.where(is_slow, np.maximum(error, _SAFETY * np.abs(values[2] + remaining - best)), error)
    # A jump falls differently into each grid's cells. Each change samples that error, the earlier one at twice the
    # spacing, and so at four times the size.
    if rough:
        error = np.maximum(error, np.maximum(np.abs(later), np.abs(earlier) / 4))
    return best, error


def error_of_the_last(values: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """The error of the last of three rows of values, whose errors fall about geometrically, in size if not in sign.

    It is the last change over g − 1. No gain above 2 is trusted, and with the safety factor a least gain of 1.3 covers
    a true one of 1.2. All cells of a field with a `scale` are judged together, which is steadier.
    """
    changes = np.abs(np.diff(values, axis=0))
    earlier, later = (changes / scale).max(axis=1)[:, None] * scale if scale is not None else changes
    gain = np.clip(earlier / np.maximum(later, 1e-300), 1.3, 2)
    return np.maximum(_SAFETY * later / (gain - 1), _OF_THE_FIRST_CHANGE * earlier)


def bound_for_a_field(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A bound from the largest changes anywhere, which are steadier than one cell's, if they show a gain of 4."""
    earlier, later = np.abs(np.diff(values, axis=0) / scale).max(axis=1)
    return scale * (_SAFETY * later / (4 - 1) if earlier > 4 * later else np.inf)
