"""The NumPy references of the roots in kernels/functions.h that choose a step. Users' expressions cannot call them."""

from typing import Any

import numpy as np

_ONE_BITS = np.uint64(1023 << 52)


def rough_square_root(x: Any) -> Any:
    return ((np.asarray(x, float).view(np.uint64) >> 1) + _ONE_BITS // 2).view(np.float64)


def rough_cube_root(x: Any) -> Any:
    third = (np.asarray(x, float).view(np.uint64) >> 32) * 0x55555556 >> 32 << 32
    return (third + _ONE_BITS // 3 * 2).view(np.float64)


ROUGH_ROOTS = {"rough_square_root": rough_square_root, "rough_cube_root": rough_cube_root}
