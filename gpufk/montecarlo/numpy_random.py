"""The NumPy reference of kernels/random.h: the same normal numbers for the same seed, path, round and draw."""

import numpy as np

_LOW = np.uint64(0xFFFFFFFF)


def philox(words: list[np.ndarray], key0: int, key1: int) -> list[np.ndarray]:
    """Philox4x32-10 on four arrays of 32-bit words, each held in 64 bits."""
    for _ in range(10):
        first, third = words[0] * np.uint64(0xD2511F53), words[2] * np.uint64(0xCD9E8D57)
        words = [(third >> 32) ^ words[1] ^ key0, third & _LOW, (first >> 32) ^ words[3] ^ key1, first & _LOW]
        key0, key1 = (key0 + 0x9E3779B9) & 0xFFFFFFFF, (key1 + 0xBB67AE85) & 0xFFFFFFFF
    return words


def normals(seed: int, paths: np.ndarray, round_number: int | np.ndarray, draw: int) -> list[np.ndarray]:
    """Four normal numbers for each path, and each round if there are several."""
    counter = [np.array(round_number, np.uint64, ndmin=1), np.array([draw], np.uint64), paths & _LOW, paths >> 32]
    words = philox(list(np.broadcast_arrays(*counter)), seed & 0xFFFFFFFF, seed >> 32)
    drawn = []
    for for_radius, for_angle in (words[:2], words[2:]):
        radius = np.sqrt(-2 * np.log((for_radius | 1) * 2.0**-32))
        sine = np.sin((for_angle & 0x3FFFFFFF) * (np.pi * 2.0**-31) - np.pi / 4)
        along = np.where(for_angle >> 31, -radius, radius) * np.sqrt(1 - sine * sine)
        across = radius * sine
        swap = (for_angle & 0x40000000) != 0
        drawn += [np.where(swap, across, along), np.where(swap, along, across)]
    return drawn
