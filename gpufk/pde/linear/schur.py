"""A Schur complement solver for three states, of which the third moves only on walls, as a deformation does.

Off the walls the planes are independent, and a path leaves a wall only at a corner. So a few solves in each plane
eliminate the interior exactly, and leave a system on the walls, which have only two dimensions.
"""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.pde.elements.box_operator import Planes

from .batch import Systems, factored


def _systems_of_planes(planes: Planes, nodes: np.ndarray) -> Systems:
    """Each plane's matrix among those nodes. Planes that are alike, or mirror images, share their factors."""
    originals, are_images = map(np.array, zip(*planes.likenesses(nodes), strict=True))
    distinct, which = np.unique(originals, return_inverse=True)
    places = planes.unknowns(nodes).T
    places[are_images] = places[are_images, ::-1]

    def matrix(plane: int) -> csr_array:
        return planes.plane(planes.coefficients[..., plane])[nodes][:, nodes]

    return Systems([partial(matrix, plane) for plane in distinct], which.tolist(), list(places), planes.elements)


class SchurComplement:
    def __init__(self, backend: Backend, planes: Planes) -> None:
        is_tied = np.diff(planes.coupling.indptr).reshape(planes.length, -1).any(axis=1)
        self._xp, self._shape = backend.xp, (planes.length, planes.count)
        self._inside = factored(backend, _systems_of_planes(planes, np.flatnonzero(~is_tied)))
        self._on_walls = None
        if not is_tied.any():
            return
        outward = planes.block(is_tied, ~is_tied)
        inward = planes.block(~is_tied, is_tied)
        self._inward = backend.sparse_matrix(inward), backend.sparse_matrix(inward.T)
        is_exit = np.diff(outward.indptr).reshape(self._shape).any(axis=1)
        exits, tied = (planes.unknowns(np.flatnonzero(marks)) for marks in (is_exit, is_tied))
        # For each exit, where its paths go in their plane, and then how they come back to the walls.
        stays = backend.xp.zeros((len(exits), outward.shape[0]), planes.coefficients.dtype)
        returns = np.zeros((len(exits), *tied.shape), stays.dtype)
        wall_unknowns = backend.to_device(tied)
        for rows, stay, of_exit in zip(exits, stays, returns, strict=True):
            self._inside.solve(backend.to_device(np.ravel(outward[rows].sum(axis=0))), stay, transposed=True)
            of_exit[:] = backend.to_host((self._inward[1] @ stay)[wall_unknowns])
        rows, columns = (part.ravel() for part in np.broadcast_arrays(exits[:, None], tied))
        whole = (
            planes.block(is_tied, is_tied)
            + planes.coupling
            - csr_array((returns.ravel(), (rows, columns)), outward.shape)
        )
        self._on_walls = factored(
            backend, Systems.of_one(whole[tied.ravel()][:, tied.ravel()], tied.ravel(), planes.elements)
        )
        self._stays = stays.reshape(len(exits), *self._shape)
        self._exits = backend.to_device(exits)

    def solve(self, rhs: Array, transposed: bool) -> Array:
        out = self._xp.zeros(rhs.size, rhs.dtype)
        if self._on_walls is None:
            return self._inside.solve(rhs, out, transposed)
        if transposed:
            self._inside.solve(rhs, out, True)
            self._on_walls.solve(rhs - self._inward[1] @ out, out, True)
            return out - self._xp.einsum("enk,ek->nk", self._stays, out[self._exits]).reshape(-1)
        side = rhs.copy()
        side[self._exits] -= self._xp.einsum("enk,nk->ek", self._stays, rhs.reshape(self._shape))
        self._on_walls.solve(side, out, False)
        return self._inside.solve(rhs - self._inward[0] @ out, out, False)
