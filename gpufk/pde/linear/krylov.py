"""Restarted GMRES on a backend's arrays, real or complex."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base import deadline
from gpufk.base.errors import SolverError

Map = Callable[[Array, Array], None]  # (vector, out)

# One pass of Gram-Schmidt stays orthogonal for about this much progress; then the cycle restarts.
_GAIN_PER_CYCLE = 5e-9
_MOST_ITERATIONS, _LONGEST_BASIS = 1500, 170
# Where rounding stops all progress this near to the tolerance, the solve is as good as it can be.
_ROUNDING_ALLOWANCE = 30
_GOOD_GAIN = 0.05


class Gmres:
    """Preconditioned from the left, so that the residual is close to the error, however the rows are scaled."""

    def __init__(self, backend: Backend, size: int, restart: int, dtype: type) -> None:
        self.backend, self.restart = backend, restart
        self._basis = backend.xp.empty((restart + 1, size), dtype)
        self._work, self._products = backend.xp.empty(size, dtype), backend.xp.empty(restart + 1, dtype)

    def solve(
        self, matrix: Map, preconditioner: Map, rhs: Array, x: Array, tolerance: float, margin: float = 0.0
    ) -> int:
        """Improve x in place until its recomputed residual shows an error under tolerance × |x|. Return the
        iterations.

        `margin` is by how much the matrix is diagonally dominant, if it is. A residual over it then bounds the error.
        """
        backend = self.backend
        iterations, stalls, best, last, plain = 0, 0, math.inf, math.inf, True
        size = backend.norm(x)
        while True:
            if size:
                matrix(x, self._work)
                backend.combine([1.0], rhs[None], self._work, keep=-1.0)
                if plain and iterations and backend.norm(self._work) <= margin * tolerance * size:
                    return iterations
            preconditioner(self._work if size else rhs, self._basis[0])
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
            # While the preconditioner alone gains digits quickly, as in a short time step, it needs no Krylov basis.
            plain, last = plain and margin > 0 and residual < _GOOD_GAIN * last, residual
            if plain:
                backend.combine([1.0], self._basis[:1], x)
                iterations += 1
            else:
                iterations += self._cycle(matrix, preconditioner, x, residual, size, tolerance)
            if not plain or residual > 0.1 * size:
                size = backend.norm(x)

    def _lengthen(self) -> bool:
        """A lightly damped mass between elastic walls has more slow modes than a short cycle can hold."""
        xp, rows = self.backend.xp, 2 * self.restart + 1
        if rows > _LONGEST_BASIS or 2 * rows * self._work.nbytes > self.backend.free_memory():
            return False
        first, self.restart = self._basis[0], rows - 1
        self._basis, self._products = xp.empty((rows, first.size), first.dtype), xp.empty(rows, first.dtype)
        self._basis[0] = first
        return True

    def _cycle(self, matrix: Map, preconditioner: Map, x: Array, residual: float, size: float, tolerance: float) -> int:
        """The basis is never normalised, which saves a pass over memory: `lengths` holds its norms."""
        backend, basis = self.backend, self._basis
        triangle = np.zeros((self.restart, self.restart), basis.dtype)
        target = np.zeros(self.restart + 1, basis.dtype)
        target[0] = residual
        lengths = [residual]
        rotations: list[tuple[complex, float]] = []
        goal = max(0.5 * tolerance * (size or residual), _GAIN_PER_CYCLE * residual)
        for k in range(self.restart):
            deadline.check()
            matrix(basis[k], self._work)
            preconditioner(self._work, basis[k + 1])
            column = self._orthogonalize(lengths)
            lengths.append(column[-1])
            for n, (cosine, sine) in enumerate(rotations):
                upper, lower = column[n : n + 2]
                column[n : n + 2] = cosine.conjugate() * upper + sine * lower, cosine * lower - sine * upper
            pivot = math.hypot(abs(column[k]), lengths[-1])
            if not 0 < pivot < math.inf:
                raise SolverError(
                    f"the linear solver broke down at a relative residual of {residual / (size or 1):.1e}"
                )
            cosine, sine = column[k] / pivot, lengths[-1] / pivot
            rotations.append((cosine, sine))
            triangle[: k + 1, k] = *column[:k], pivot
            target[k : k + 2] = cosine.conjugate() * target[k], -sine * target[k]
            if abs(target[k + 1]) <= goal:
                break
        count = len(rotations)
        weights = solve_triangular(triangle[:count, :count], target[:count], check_finite=False)
        backend.combine(weights / lengths[:count], basis[:count], x)
        return count

    def _orthogonalize(self, lengths: list[float]) -> list[Any]:
        """Take the known vectors out of the new one, and return its column of the Hessenberg matrix.

        That column is all that an iteration waits for.
        """
        backend, count = self.backend, len(lengths)
        known, new, inverses = self._basis[:count], self._basis[count], 1 / np.array(lengths)
        products = backend.products(known, new, self._products[:count])
        # In two steps, because the cube of a tiny length's inverse would overflow.
        weights = products * backend.to_device(-(inverses**2)) * float(inverses[-1])
        backend.combine(weights, known, new, keep=inverses[-1])
        backend.products(new[None], new, self._products[count : count + 1])
        found = backend.to_host(self._products[: count + 1])
        return [*(found[:-1] * inverses * inverses[-1]).tolist(), float(np.sqrt(found[-1].real))]
