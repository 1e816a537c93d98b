"""Rows of normal numbers, one for each path, on any backend. kernels/normals.cu makes them."""

import math

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array

from .numpy_random import normals

_OWN_DRAW = 0x80000000
_OF_PARAMETERS = 0x5851F42D4C957F2D
_WORK_OF_A_NORMAL = 2  # in elements of a vector


def drawn_rows(backend: Backend, seed: int, first_path: int, paths: int, count: int) -> Array:
    """A row for each path, of `count` normal numbers or up to three more."""
    rows = backend.xp.empty((paths, 4 * max(1, -(-count // 4))))
    pcn_move_rows(backend, rows, seed, first_path, share=1.0)
    return rows


def parameter_normals(backend: Backend, seed: int, first_path: int, paths: int, count: int) -> np.ndarray:
    """The rows from which paths draw their uncertain parameters, on the host. Nothing else uses their key."""
    return backend.to_host(drawn_rows(backend, seed ^ _OF_PARAMETERS, first_path, paths, count))


def pcn_move_rows(backend: Backend, rows: Array, seed: int, first_path: int, share: float) -> None:
    """Add `share` times new numbers to what is kept of the old, so that they stay standard normal."""
    paths, count = rows.shape
    keep = math.sqrt(1 - share * share)
    if backend.compiles:
        arguments = seed, first_path, count // 4, keep, share, rows
        backend.module("normals.cu").launch("mix_normals", paths, _WORK_OF_A_NORMAL * count, *arguments)
        return
    numbers = np.uint64(first_path) + np.arange(paths, dtype=np.uint64)[:, None]
    fresh = share * np.hstack(normals(seed, numbers, np.arange(count // 4), _OWN_DRAW))
    rows[:] = fresh + keep * rows if keep else fresh
