"""Solving on a mesh by sparse LU factors, which are kept and serve nearby matrices too."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufk.base import deadline
from gpufk.base.errors import SolverError
from gpufk.pde.elements.operator import ElementOperator

from .arnoldi import Arnoldi
from .factors import Factors

_KEPT = 3  # factors, each of another shift
_SOLVES_PER_FACTORING = 40  # about what new factors cost
_MOST_ITERATIONS = 60
_LOOSEST_LIMIT = 1e-12  # the tolerance of a stationary solve, whose rare events need every digit


@dataclass
class _Kept:
    factors: Factors
    wasted: int = 0  # iterations beyond those that the factors took while they were fresh
    fewest: int = _MOST_ITERATIONS


class FactoredSolver:
    """With the arguments of `LinearSolver`. The matrix is the factored one plus a change, and only that change is ever
    applied: the whole matrix, whose thinnest elements have entries of 1e15, would drown a residual in rounding."""

    name = "direct"

    def __init__(self, operator: ElementOperator, tolerance: float) -> None:
        self.operator, self.tolerance = operator, tolerance
        self.solves = self.iterations = self.factorings = 0
        self._kept: dict[complex, _Kept] = {}

    def _factors_for(self, shift: complex, time: float) -> _Kept:
        """New ones are made once the old have wasted as much work as that takes."""
        kept = self._kept.pop(shift, None)
        if kept is None or (kept.wasted > _SOLVES_PER_FACTORING and kept.factors.time != time):
            self._kept = dict(list(self._kept.items())[1 - _KEPT :])
            kept = _Kept(Factors(self.operator, shift, time))
            self.factorings += 1
        self._kept[shift] = kept
        return kept

    def factors(self, shift: float, time: float) -> Factors:
        """Those of that very time."""
        return Factors(self.operator, shift, time) if self.operator.varies else self._factors_for(shift, 0.0).factors

    def solve(
        self,
        shift: complex,
        rhs: np.ndarray,
        out: np.ndarray,
        *,
        transposed: bool = False,
        time: float = 0.0,
        frozen_at: float | None = None,
        rank_one: tuple[np.ndarray, np.ndarray] | None = None,
        lift: float = 0.0,
    ) -> np.ndarray:
        deadline.check()
        self.solves += 1
        time = time if self.operator.varies else 0.0
        tolerance = self.tolerance if self.operator.varies else min(self.tolerance, _LOOSEST_LIMIT)
        for _ in range(3):
            kept = self._factors_for(shift + lift, time)
            in_time = self.operator.change(kept.factors.time, time)
            if not (in_time or lift or rank_one):
                out[:] = kept.factors.solve(rhs, transposed)
                return out

            def change(vector: np.ndarray, in_time: Any = in_time) -> np.ndarray:
                total = self.operator.mask(-lift * vector) - (in_time(vector, transposed) if in_time else 0)
                return total + (rank_one[1] * vector).sum() * rank_one[0] if rank_one else total

            if self._improve(kept, change, transposed, rhs, out, tolerance):
                return out
            kept.wasted += _SOLVES_PER_FACTORING + 1
        raise SolverError(f"the linear solver stalled short of a relative residual of {tolerance:.0e}")

    def _improve(
        self, kept: _Kept, change: Any, transposed: bool, rhs: np.ndarray, x: np.ndarray, tolerance: float
    ) -> bool:
        """GMRES on x + F⁻¹ change(x) = F⁻¹ rhs. Says whether it got to the tolerance."""

        def correction(vector: np.ndarray, out: np.ndarray) -> None:
            out[:] = kept.factors.solve(change(vector), transposed)

        backend, better = self.operator.backend, kept.factors.solve(rhs - change(x), transposed)
        arnoldi, size = Arnoldi(backend, correction, better - x, _MOST_ITERATIONS), backend.norm(better)
        step, left = np.zeros(0), arnoldi.length
        while left > tolerance * size and arnoldi.size < _MOST_ITERATIONS and not arnoldi.is_exact:
            arnoldi.grow(count := arnoldi.size + 1)
            matrix = arnoldi.hessenberg[: count + 1, :count] + np.eye(count + 1, count)
            target = arnoldi.length * np.eye(count + 1)[0]
            step = np.linalg.lstsq(matrix, target)[0]
            residual = target - matrix @ step
            left, size = float(np.linalg.norm(residual)), min(size, backend.norm(x) + float(np.linalg.norm(step)))
        # Adding the residual is one more iteration, and takes no solve.
        x[:] = x + arnoldi.combination(np.append(step, 0) + residual) if arnoldi.size else better
        self.iterations += arnoldi.size
        kept.fewest = min(kept.fewest, max(arnoldi.size, 2))
        kept.wasted += max(arnoldi.size - kept.fewest, 0)
        return left <= tolerance * size or arnoldi.is_exact
