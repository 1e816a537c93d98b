"""An iterative solve for any three states: GMRES around the planes' own factors.

Planes alone would take many rounds to agree on what is smooth along the third axis. One small system, of the first few
polynomials along it, settles that. Neutron transport knows this as synthetic acceleration.
"""

import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix, diags, identity, kron

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.pde.elements.box_operator import Planes

from .batch import batch_of_one, batch_of_planes
from .krylov import Gmres

RESTART = int(os.environ.get("RESTART", 60))
_MODES = int(os.environ.get("MODES", 2))


class Relaxation:
    """`likely` is a guess at the weights of the nodes, and `places` are those of the third axis."""

    def __init__(self, backend: Backend, planes: Planes, likely: np.ndarray, places: np.ndarray) -> None:
        # A plane takes on the rate at which paths leave it, though inside an element its own entry is nearly 0.
        coefficients = planes.coefficients.copy()
        coefficients[0] += planes.leaving
        planes = replace(planes, coefficients=coefficients, coupling=planes.coupling - diags(planes.leaving.ravel()))
        self._backend, self._planes = backend, batch_of_planes(backend, planes, np.arange(planes.length))
        self._coupling = {way: backend.sparse_matrix(planes.coupling.T if way else planes.coupling) for way in (0, 1)}
        self._roots = backend.to_device(np.sqrt(likely))
        self._smooth = (
            _Smooth(backend, planes, likely.reshape(planes.length, -1).sum(axis=0), places) if _MODES else None
        )

    def solve(
        self, rhs: Array, out: Array, transposed: bool, change: Callable[[Array], Array] | None, tolerance: float
    ) -> int:
        """Improve `out` for the matrix plus a change, and return the iterations."""
        xp, coupling = self._backend.xp, self._coupling[transposed]
        metric = 1 / self._roots if transposed else self._roots

        def matrix(vector: Array, image: Array) -> None:
            plain = vector / metric
            self._planes.solve(coupling @ plain + change(plain) if change else coupling @ plain, image, transposed)
            image *= metric
            image += vector

        def preconditioner(residual: Array, step: Array) -> None:
            step[:] = residual - metric * self._smooth.correction(residual / metric, transposed) if _MODES else residual

        side, scaled = metric * self._planes.solve(rhs, xp.empty(rhs.size, rhs.dtype), transposed), metric * out
        iterations = Gmres(self._backend, rhs.size, RESTART, rhs.dtype).solve(
            matrix, preconditioner, side, scaled, tolerance
        )
        out[:] = scaled / metric
        return iterations


class _Smooth:
    """The Galerkin system for the first polynomials along the third axis, orthonormal under the weights `shares`."""

    def __init__(self, backend: Backend, planes: Planes, shares: np.ndarray, places: np.ndarray) -> None:
        roots = np.sqrt(shares)[:, None]
        basis = np.linalg.qr(roots * np.vander((places - places.mean()) / np.ptp(places), _MODES, increasing=True))[0]
        trial, test = (kron(identity(planes.length), part, "csr") for part in (basis / roots, basis * roots))
        matrix = test.T @ planes.coupling @ trial
        for a, b in np.ndindex(_MODES, _MODES):
            own = planes.coefficients @ (basis[:, a] * basis[:, b])
            own[np.abs(own) < 1e-13 * np.abs(planes.coefficients).max(axis=2)] = 0
            matrix += kron(planes.plane(own), csr_matrix(([1.0], ([a], [b])), (_MODES, _MODES)), "csr")
        self._system = batch_of_one(backend, matrix.tocsr(), np.arange(matrix.shape[0]))
        self._down = [backend.sparse_matrix(part) for part in (test.T @ planes.coupling, (planes.coupling @ trial).T)]
        self._up = [backend.sparse_matrix(part) for part in (trial, test)]

    def correction(self, step: Array, transposed: bool) -> Array:
        """A step by the planes leaves a residual of minus the coupling times that step."""
        side = self._down[transposed] @ step
        return self._up[transposed] @ self._system.solve(side, side.copy(), transposed)
