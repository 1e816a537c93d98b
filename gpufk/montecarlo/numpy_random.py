"""The NumPy reference of kernels/random.h: the same bits for the same seed, path, round and draw."""

import numpy as np

_LOW = np.uint64(0xFFFFFFFF)
_ROOT_OF_HALF, _MANTISSA = 0x3F3504F3, 0x7FFFFF
_OF_LOG = -1.99999988, 1.00000751, -0.666692138, 0.499378145, -0.398266971, 0.345564127, -0.322524965, 0.197907016
_OF_COSINE, _OF_SINC = (
    (1, -0.499998927, 0.0416562557, -0.00135971094),
    (1, -0.166666508, 0.00833203579, -0.000195039043),
)


def philox(words: list[np.ndarray], key0: int, key1: int) -> list[np.ndarray]:
    """Philox4x32-10 on four arrays of 32-bit words, each held in 64 bits."""
    for _ in range(10):
        first, third = words[0] * np.uint64(0xD2511F53), words[2] * np.uint64(0xCD9E8D57)
        words = [(third >> 32) ^ words[1] ^ key0, third & _LOW, (first >> 32) ^ words[3] ^ key1, first & _LOW]
        key0, key1 = (key0 + 0x9E3779B9) & 0xFFFFFFFF, (key1 + 0xBB67AE85) & 0xFFFFFFFF
    return words


def _polynomial(x: np.ndarray, coefficients: tuple[float, ...]) -> np.ndarray:
    """Horner's rule in floats, with fused multiply-adds. A product of two floats is exact in double."""
    wide, (*lower, total) = x.astype(float), np.array(coefficients, np.float32)
    for coefficient in reversed(lower):
        total = (wide * total + coefficient).astype(np.float32)
    return total


def box_muller(for_radius: np.ndarray, for_angle: np.ndarray) -> list[np.ndarray]:
    """Two normal numbers from each two words."""
    above = (for_radius.astype(np.uint32) | 1).astype(np.float32).view(np.int32) - _ROOT_OF_HALF
    x = ((above & _MANTISSA) + _ROOT_OF_HALF).view(np.float32) - 1
    squared = ((above >> 23) - 32) * float(np.float32(-1.38629436)) + x * _polynomial(x, _OF_LOG)
    radius = np.sqrt(squared.astype(np.float32))
    angle = ((for_angle & 0x3FFFFFFF).astype(np.int32) - 0x20000000).astype(np.float32) * np.float32(1.46291808e-9)
    along = np.where(for_angle >> 31, -radius, radius) * _polynomial(angle * angle, _OF_COSINE)
    across = radius * (angle * _polynomial(angle * angle, _OF_SINC))
    swap = (for_angle & 0x40000000) != 0
    return [np.where(swap, across, along).astype(float), np.where(swap, along, across).astype(float)]


def normals(seed: int, paths: np.ndarray, round_number: int | np.ndarray, draw: int) -> list[np.ndarray]:
    """Four normal numbers for each path, and each round if there are several."""
    counter = [np.array(round_number, np.uint64, ndmin=1), np.array([draw], np.uint64), paths & _LOW, paths >> 32]
    words = np.array(philox(list(np.broadcast_arrays(*counter)), seed & 0xFFFFFFFF, seed >> 32))
    firsts, seconds = box_muller(words[::2], words[1::2])
    return [firsts[0], seconds[0], firsts[1], seconds[1]]
