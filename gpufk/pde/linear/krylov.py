"""Restarted GMRES on a backend's arrays, real or complex."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.errors import SolverError

from .arnoldi import Arnoldi, Map

# One pass of Gram-Schmidt stays orthogonal for about this much progress; then the cycle restarts.
_GAIN_PER_CYCLE = 5e-9
_MOST_ITERATIONS, _LONGEST_BASIS = 1500, 170
# Where rounding stops all progress this near to the tolerance, the solve is as good as it can be.
_ROUNDING_ALLOWANCE = 30


class Gmres:
    """GMRES, preconditioned from the left so that the residual is close to the error however the rows are scaled."""

    def __init__(self, backend: Backend, size: int, restart: int, dtype: type) -> None:
        self.backend, self.restart = backend, restart
        self._basis = backend.xp.empty((restart + 1, size), dtype)
        self._work = backend.xp.empty(size, dtype)

    @property
    def room(self) -> tuple[Array, Array]:
        """Two vectors that are free between solves."""
        return self._work, self._basis[0]

    def solve(self, matrix: Map, preconditioner: Map, rhs: Array, x: Array, tolerance: float) -> int:
        """Improve x in place until its recomputed residual shows an error under tolerance × |x|. Return the steps."""
        backend = self.backend
        iterations, stalls, best = 0, 0, math.inf
        while True:
            if size := backend.norm(x):
                matrix(x, self._work)
            backend.combine([1.0], rhs[None], self._work, keep=-1.0 if size else 0.0)
            preconditioner(self._work, self._basis[0])
            residual = backend.norm(self._basis[0])
            if residual <= tolerance * size:
                return iterations
            stalls, best = (0, residual) if residual < 0.7 * best else (stalls + 1, best)
            if stalls and residual <= _ROUNDING_ALLOWANCE * tolerance * size:
                return iterations
            if stalls >= 5 or iterations >= _MOST_ITERATIONS or not math.isfinite(residual):
                raise SolverError(
                    f"the linear solver stalled at a relative residual of {residual / (size or 1):.1e} after "
                    f"{iterations} iterations, short of {tolerance:.0e}"
                )
            if stalls >= 2 and self._lengthen():
                stalls = 0
            iterations += self._cycle(matrix, preconditioner, x, residual, size, tolerance)

    def _lengthen(self) -> bool:
        """A lightly damped mass between elastic walls has more slow modes than a short cycle can hold."""
        xp, rows = self.backend.xp, 2 * self.restart + 1
        if rows > _LONGEST_BASIS or 2 * rows * self._work.nbytes > self.backend.free_memory():
            return False
        first, self.restart = self._basis[0], rows - 1
        self._basis = xp.empty((rows, first.size), first.dtype)
        self._basis[0] = first
        return True

    def _cycle(self, matrix: Map, preconditioner: Map, x: Array, residual: float, size: float, tolerance: float) -> int:
        def preconditioned(vector: Array, out: Array) -> None:
            matrix(vector, self._work)
            preconditioner(self._work, out)

        arnoldi = Arnoldi(self.backend, preconditioned, self._basis, residual, passes=1)
        goal = max(0.5 * tolerance * (size or residual), _GAIN_PER_CYCLE * residual)
        arnoldi.add_to(x, _least_residual(arnoldi, goal)[0])
        return arnoldi.size


def _least_residual(arnoldi: Arnoldi, goal: float) -> tuple[np.ndarray, bool]:
    """Extend a space until its least residual is under a goal. Return the weights that give it, and whether it is.

    Givens rotations keep the least-squares problem triangular (Saad and Schultz 1986).
    """
    most = arnoldi.hessenberg.shape[1]
    triangle = np.zeros((most, most), arnoldi.basis.dtype)
    target: list[Any] = [arnoldi.length]
    rotations: list[tuple[complex, float]] = []
    while arnoldi.size < most and (not rotations or abs(target[-1]) > goal):
        *column, rest = arnoldi.extend().tolist()
        for n, (cosine, sine) in enumerate(rotations):
            upper, lower = column[n : n + 2]
            column[n : n + 2] = cosine.conjugate() * upper + sine * lower, cosine * lower - sine * upper
        pivot = math.hypot(abs(column[-1]), rest.real)
        if not 0 < pivot < math.inf:
            raise SolverError("the linear solver broke down, because its matrix is singular")
        cosine, sine = column[-1] / pivot, rest.real / pivot
        rotations.append((cosine, sine))
        triangle[: arnoldi.size, arnoldi.size - 1] = *column[:-1], pivot
        target[-1:] = cosine.conjugate() * target[-1], -sine * target[-1]
    weights = solve_triangular(triangle[: arnoldi.size, : arnoldi.size], target[:-1], check_finite=False)
    return weights, abs(target[-1]) <= goal


def gmres_near_identity(
    backend: Backend, change: Callable[[Array], Array], residual: Array, x: Array, tolerance: float, most: int
) -> tuple[int, bool]:
    """Improve x in x + change(x) = b, given its residual. Return the iterations, and whether they sufficed.

    The matrix is near the identity, so adding the last residual, which the basis gives for nothing, is one iteration
    more.
    """

    def matrix(vector: Array, out: Array) -> None:
        out[:] = vector + change(vector)

    arnoldi = Arnoldi.starting_at(residual, backend, matrix, most)
    goal = tolerance * backend.norm(x + residual)
    if not arnoldi.length > goal:
        x += residual
        return 0, True
    weights, has_converged = _least_residual(arnoldi, goal)
    steps = np.append(weights, 0) - arnoldi.hessenberg[: arnoldi.size + 1, : arnoldi.size] @ weights
    steps[0] += arnoldi.length
    arnoldi.add_to(x, steps)
    return arnoldi.size, has_converged
