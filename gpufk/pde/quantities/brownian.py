"""Crossings of an integral in the limit of high levels and long times, where it is a Brownian motion."""

import numpy as np
import scipy

_TERMS = np.arange(8)[:, None]


def crossing_probability(variance: np.ndarray, level: np.ndarray) -> np.ndarray:
    """P(max |B| ≥ level) for a Brownian motion that ends with `variance`. Each series is used where it is quick."""
    variance, level = np.broadcast_arrays(variance, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(level > 0, variance / level**2, np.inf).ravel()
        odd, sign = 2 * _TERMS + 1, (-1.0) ** _TERMS
        images = 2 * (sign * scipy.special.erfc(odd / np.sqrt(2 * ratio))).sum(axis=0)
        modes = 1 - 4 / np.pi * (sign / odd * np.exp(-(odd**2) * np.pi**2 * ratio / 8)).sum(axis=0)
    return np.where(ratio < 1, images, modes).reshape(level.shape)
