"""Red-black block Gauss-Seidel over *slabs* of planes, as the preconditioner of GMRES for any three states.

A slab is one element of the third axis, because motion along that axis ties an element's planes closely together.
Every other slab is solved at once, and then those between. On a `HermiteAxis` each plane is a slab of its own.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import eig
from scipy.sparse import bsr_array, csr_array, eye_array, kron

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.pde.elements.axis import ElementAxis
from gpufk.pde.elements.box_operator import DenseCoupling, Planes
from gpufk.pde.elements.hermite import HermiteAxis

from .batch import Systems, factored
from .krylov import Gmres

RESTART = 100
_MODES = 2


class BlockGaussSeidel:
    """Red-black block Gauss-Seidel on M + rest. M has the slabs, and what leads from their second half to the first.

    Residuals are weighed by `weights`, a rough guess at the probability of each node.
    """

    def __init__(
        self, backend: Backend, planes: Planes, third: ElementAxis, is_noisy: bool, weights: np.ndarray
    ) -> None:
        whole = planes.whole()
        slabs = np.arange(planes.count) if isinstance(third, HermiteAxis) else third.owners
        # Counted from the middle, so that mirror images are in the same half.
        halves = np.abs(2 * slabs - slabs[-1]) // 2 % 2
        self._rest = _coupling(backend, planes, (slabs[:, None] != slabs) & (halves[:, None] <= halves))
        self._onward = _coupling(backend, planes, halves[:, None] > halves)
        by_half = (_slabs(planes, whole, slabs, np.unique(slabs[halves == n])) for n in np.unique(halves))
        self._halves = [factored(backend, systems) for systems in by_half]
        self._coarse = _CoarseCorrection(backend, planes, whole, weights) if is_noisy else None
        self._backend = backend
        self._roots = self._with_crowds(backend.to_device(weights), planes) ** 0.5

    def _with_crowds(self, weights: Array, planes: Planes) -> Array:
        """Paths that chatter to rest on a wall crowd its thinnest elements, beside which no other residual would count.
        One sweep shows where."""
        guess = weights.astype(planes.coefficients.dtype)
        later = abs(self._swept(guess, guess.copy(), transposed=True))
        return weights + later / (later * self._backend.to_device(1 - planes.coefficients[1].real.ravel())).sum()

    def _swept(self, rhs: Array, out: Array, transposed: bool) -> Array:
        """M⁻¹ rhs"""
        out[:] = 0
        for number, half in enumerate(self._halves[:: -1 if transposed else 1]):
            half.solve(rhs - self._onward[transposed] @ out if number else rhs, out, transposed)
        return out

    def solve(
        self, rhs: Array, out: Array, transposed: bool, change: Callable[[Array], Array] | None, tolerance: float
    ) -> int:
        """Improve `out` for the matrix plus a change, and return the iterations."""
        rest = self._rest[transposed]
        metric = 1 / self._roots if transposed else self._roots

        def matrix(vector: Array, image: Array) -> None:
            plain = vector / metric
            self._swept(rest @ plain + change(plain) if change else rest @ plain, image, transposed)
            image *= metric
            image += vector

        def preconditioner(residual: Array, step: Array) -> None:
            step[:] = residual
            if self._coarse:
                step -= metric * self._coarse.correction(rest @ (residual / metric), transposed)

        side = metric * self._swept(rhs, rhs.copy(), transposed)
        weighed = metric * out
        gmres = Gmres(self._backend, rhs.size, RESTART, rhs.dtype)
        iterations = gmres.solve(matrix, preconditioner, side, weighed, tolerance)
        out[:] = weighed / metric
        return iterations


class _DenseProduct:
    """Multiplies by a `DenseCoupling`, or by its transpose."""

    def __init__(self, backend: Backend, dense: DenseCoupling, transposed: bool) -> None:
        self._xp = backend.xp
        self._transposed = transposed
        self._live = backend.to_device(dense.live)
        self._rates = backend.to_device(np.ascontiguousarray(dense.rates if transposed else dense.rates.T))

    def __matmul__(self, vector: Array) -> Array:
        rows = vector.reshape(self._live.shape)
        matmul = self._xp.matmul
        mixed = matmul(rows * self._live, self._rates) if self._transposed else matmul(rows, self._rates) * self._live
        return mixed.reshape(-1)


def _coupling(backend: Backend, planes: Planes, marked: np.ndarray) -> list[Array]:
    """The coupling between the marked pairs of different planes, and its transpose."""
    if dense := planes.dense:
        return [_DenseProduct(backend, dense._replace(rates=dense.rates * marked), way) for way in (False, True)]
    entries = planes.coupling.tocoo()
    kept = marked[entries.row % planes.count, entries.col % planes.count]
    part = csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)
    return [backend.sparse_matrix(part), backend.sparse_matrix(part.T)]


def _slabs(planes: Planes, whole: csr_array, slabs: np.ndarray, chosen: np.ndarray) -> Systems:
    def unknowns(slab: int) -> np.ndarray:
        return planes.unknowns(np.arange(planes.length))[:, slabs == slab].ravel()

    def matrix(slab: int) -> csr_array:
        return whole[unknowns(slab)][:, unknowns(slab)]

    originals = np.minimum(chosen, slabs[-1] - chosen) if planes.is_odd else chosen
    distinct, which = np.unique(originals, return_inverse=True)
    pairs = zip(chosen, originals, strict=True)
    places = [unknowns(slab)[:: 1 if slab == original else -1] for slab, original in pairs]
    return Systems([partial(matrix, slab) for slab in distinct], which.tolist(), places, planes.elements)


def _slowest_modes(planes: Planes, weights: np.ndarray) -> list[np.ndarray]:
    """The right and left eigenvectors [plane, mode] of the third state's own motion, averaged over a plane."""
    shares = weights.reshape(planes.length, -1).sum(axis=1)
    entries = planes.coupling.tocoo()
    count = planes.count
    places = entries.row % count, entries.col % count
    motion = csr_array((entries.data.real * shares[entries.row // count], places), (count, count)).toarray()
    if planes.dense:
        motion += (shares @ planes.dense.live)[:, None] * planes.dense.rates
    rates, left, right = eig(motion + np.diag(shares @ planes.coefficients[0].real), left=True)
    return [(modes.real + modes.imag)[:, np.argsort(rates.real)[:_MODES]] for modes in (right, left)]


class _CoarseCorrection:
    """Fast noise takes paths from slab to slab many times before they move in any plane.

    The slabs alone would then take many rounds to agree, so the system of that noise's slowest modes settles that.
    Neutron transport knows this as synthetic acceleration.
    """

    def __init__(self, backend: Backend, planes: Planes, whole: csr_array, weights: np.ndarray) -> None:
        right, left = _slowest_modes(planes, weights)
        trial, test = (kron(eye_array(planes.length), modes, "csr") for modes in (right, left))
        system = test.T.tocsr() @ whole @ trial
        if planes.dense:
            projected = left[..., None] * (planes.dense.rates @ right)[:, None]
            blocks = np.einsum("nk,kmj->nmj", planes.dense.live, projected)
            system += bsr_array((blocks, np.arange(planes.length), np.arange(planes.length + 1))).tocsr()
        elements = planes.elements[:: planes.count].repeat(right.shape[1], axis=0)
        self._system = factored(backend, Systems.of_one(system, np.arange(len(elements)), elements), is_rough=True)
        self._down = [backend.sparse_matrix(part.T) for part in (test, trial)]
        self._up = [backend.sparse_matrix(part) for part in (trial, test)]

    def correction(self, excess: Array, transposed: bool) -> Array:
        """A step by the planes leaves a residual of minus this `excess`, which is the rest times that step."""
        side = self._down[transposed] @ excess
        return self._up[transposed] @ self._system.solve(side, side.copy(), transposed)
