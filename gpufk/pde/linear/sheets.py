"""An exact solve for three states, where the third moves only on walls, as the plastic deformation does.

The walls of all planes together form thin *sheets*. Off them the planes are independent, and a path leaves a sheet only
at a corner. So a few solves in each plane reduce the problem to the sheets, which have only two dimensions.
"""

import numpy as np
from scipy.sparse import csr_matrix

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.pde.elements.box_operator import Planes

from .batch import batch_of_one, batch_of_planes

_MOST_ON_SHEETS = 0.2  # of the nodes
_MOST_EXITS = 60


def sheets_of(planes: Planes) -> np.ndarray | None:
    """Which nodes of a plane are tied to other planes, if they are few and so are the ways out of them."""
    is_tied = np.diff(planes.coupling.indptr).reshape(planes.length, -1).any(axis=1)
    is_tied[planes.coupling.indices // planes.count] = True
    is_thin = is_tied.mean() <= _MOST_ON_SHEETS and len(_exits(planes, planes.block(is_tied, ~is_tied))) <= _MOST_EXITS
    return is_tied if is_thin else None


def _exits(planes: Planes, outward: csr_matrix) -> np.ndarray:
    return np.unique(np.flatnonzero(np.diff(outward.indptr)) // planes.count)


class Sheets:
    def __init__(self, backend: Backend, planes: Planes, is_tied: np.ndarray) -> None:
        self._xp, self._shape = backend.xp, (planes.length, planes.count)
        self._inside, self._sheets = batch_of_planes(backend, planes, np.flatnonzero(~is_tied)), None
        if not is_tied.any():
            return
        outward, inward = planes.block(is_tied, ~is_tied), planes.block(~is_tied, is_tied)
        self._inward = backend.sparse_matrix(inward), backend.sparse_matrix(inward.T)
        exits, tied = planes.unknowns(_exits(planes, outward)), planes.unknowns(np.flatnonzero(is_tied))
        # For each exit, where its paths go in their plane, and then how they come back to the sheets.
        stays = backend.xp.zeros((len(exits), outward.shape[0]), planes.coefficients.dtype)
        returns, on_sheets = np.zeros((len(exits), *tied.shape), stays.dtype), backend.to_device(tied)
        for rows, stay, own in zip(exits, stays, returns, strict=True):
            self._inside.solve(backend.to_device(np.ravel(outward[rows].sum(axis=0))), stay, transposed=True)
            own[:] = backend.to_host((self._inward[1] @ stay)[on_sheets])
        rows, columns = (part.ravel() for part in np.broadcast_arrays(exits[:, None], tied))
        whole = (
            planes.block(is_tied, is_tied)
            + planes.coupling
            - csr_matrix((returns.ravel(), (rows, columns)), outward.shape)
        )
        self._sheets = batch_of_one(backend, whole[tied.ravel()][:, tied.ravel()], tied.ravel())
        self._stays, self._exits = stays.reshape(len(exits), *self._shape), backend.to_device(exits)

    def solve(self, rhs: Array, transposed: bool) -> Array:
        out = self._xp.zeros(rhs.size, rhs.dtype)
        if self._sheets is None:
            return self._inside.solve(rhs, out, transposed)
        if transposed:
            self._inside.solve(rhs, out, True)
            self._sheets.solve(rhs - self._inward[1] @ out, out, True)
            return out - self._xp.einsum("enk,ek->nk", self._stays, out[self._exits]).reshape(-1)
        side = rhs.copy()
        side[self._exits] -= self._xp.einsum("enk,nk->ek", self._stays, rhs.reshape(self._shape))
        self._sheets.solve(side, out, False)
        return self._inside.solve(rhs - self._inward[0] @ out, out, False)
