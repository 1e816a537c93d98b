"""From values on three grids to a better value and a bound on its error."""

from collections.abc import Sequence

import numpy as np


def _richardson(sizes: Sequence[int], values: np.ndarray, order: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The extrapolations from the two coarser and the two finer grids."""
    coarse, fine = (
        values[n + 1] + (values[n + 1] - values[n]) / ((sizes[n + 1] / sizes[n]) ** order - 1) for n in (0, 1)
    )
    return coarse, fine


def extrapolate(
    sizes: Sequence[int], values: np.ndarray, high_order: bool, rough: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`values` has a row for each of three resolutions, coarsest first.

    The error is the change between two successive extrapolations, which is several times the error of the second
    if the grids are fine enough to show their order. Floors guard against the two agreeing by chance, and against
    convergence slower than the scheme's own.
    """
    earlier, later = values[1] - values[0], values[2] - values[1]
    with np.errstate(all="ignore"):
        gain = np.nan_to_num(earlier / later, nan=np.inf, posinf=np.inf, neginf=-np.inf)
    nominal = 2 if high_order else 1
    # Without walls the graded scheme is of third order.
    order = np.where((gain > 6) & high_order & (not rough), 3, nominal)
    coarse, best = _richardson(sizes, values, order)
    trust = np.where(np.abs(gain / 2.0**order - 1) < 0.05, 16, 4)
    error = np.maximum(np.abs(best - coarse), np.abs(best - values[2]) / trust)

    # Steady but slow convergence: sum the geometric series that the differences suggest.
    slow = (gain > 0) & (gain < 0.8 * 2**nominal)
    remaining = later / (np.clip(gain, 1.25, 2**nominal) - 1)
    error = np.where(slow, np.maximum(error, 1.5 * np.abs(values[2] + remaining - best)), error)
    if rough:  # a jump falls differently into each grid's cells, which adds an error that no order describes
        error = np.maximum(error, np.maximum(np.abs(later), np.abs(earlier) / 4))
    return best, error


def error_of_the_last(values: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """`values` has a row for each of three meshes whose errors fall about geometrically, in size if not in sign.

    The last change is then mostly the error of the mesh before. The change before that guards against two meshes
    agreeing by chance, and where the two show slow convergence, the rest of their series is added up. All cells of a
    field with a `scale` are judged together, which is steadier.
    """
    changes = np.abs(np.diff(values, axis=0))
    earlier, later = (changes / scale).max(axis=1)[:, None] * scale if scale is not None else changes
    gain = np.clip(earlier / np.maximum(later, 1e-300), 1.3, 2)
    return np.maximum(1.5 * later / (gain - 1), earlier / 16)


def bound_for_a_field(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A bound from the largest changes anywhere, which are steadier than those of a single cell."""
    earlier, later = np.abs(np.diff(values, axis=0) / scale).max(axis=1)
    return scale * (later / 2 if earlier > 4 * later else np.inf)
