"""Solving on a mesh by sparse LU factors, which are kept and serve nearby matrices too."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpufk.base import deadline
from gpufk.base.errors import SolverError
from gpufk.pde.elements.operator import ElementOperator

from .factors import Factors

_KEPT = 3  # factors, each of another shift
_SOLVES_PER_FACTORING = 40  # about what new factors cost
_MOST_ITERATIONS = 60
_LOOSEST_LIMIT = 1e-13  # the tolerance of a stationary solve, whose rare events need every digit

_Map = Callable[[np.ndarray], np.ndarray]


@dataclass
class _Kept:
    factors: Factors
    wasted: int = 0  # iterations beyond those that the factors took while they were fresh
    fewest: int = _MOST_ITERATIONS


def _norm(vector: np.ndarray) -> float:
    return math.sqrt(np.einsum("n,n->", vector.view(float), vector.view(float)))


def _gmres(inverse: _Map, change: _Map, rhs: np.ndarray, x: np.ndarray, tolerance: float) -> tuple[int, bool]:
    """Improve x in x + inverse(change(x)) = inverse(rhs). Return the iterations, and whether they sufficed.

    This is the form known as conjugate residuals. It has the residual at hand, and adding that is a free iteration.
    """
    residual, directions = inverse(rhs - change(x)) - x, list[tuple[np.ndarray, np.ndarray]]()
    while _norm(residual) > tolerance * _norm(x + residual) and len(directions) < _MOST_ITERATIONS:
        deadline.check()
        step, image = residual.copy(), residual + inverse(change(residual))
        for earlier, its_image in directions:
            overlap = np.einsum("n,n->", its_image.conj(), image)
            step -= overlap * earlier
            image -= overlap * its_image
        directions.append((step / (length := _norm(image)), image / length))
        share = np.einsum("n,n->", image.conj(), residual) / length**2
        x += share * step
        residual -= share * image
    x += residual
    return len(directions), len(directions) < _MOST_ITERATIONS


class FactoredSolver:
    """With the arguments of `LinearSolver`. The matrix is the factored one plus a change, and only that change is ever
    applied: the whole matrix, whose thinnest elements have entries of 1e15, would drown a residual in rounding."""

    name = "direct"

    def __init__(self, operator: ElementOperator, tolerance: float, is_refined: bool) -> None:
        self.operator, self.tolerance, self._is_refined = operator, tolerance, is_refined
        self.solves = self.iterations = self.factorings = 0
        self._kept: dict[complex, _Kept] = {}

    def _factors_for(self, shift: complex, time: float) -> _Kept:
        """New ones are made once the old have wasted as much work as that takes."""
        kept = self._kept.pop(shift, None)
        if kept is None or (kept.wasted > _SOLVES_PER_FACTORING and kept.factors.time != time):
            self._kept = dict(list(self._kept.items())[1 - _KEPT :])
            kept = _Kept(Factors(self.operator, shift, time, self._is_refined))
            self.factorings += 1
        self._kept[shift] = kept
        return kept

    def factors(self, shift: complex, time: float) -> Factors:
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
            in_time = self.operator.change(kept.factors.varying, time)
            if not (in_time or lift or rank_one):
                out[:] = kept.factors.solve(rhs, transposed)
                return out

            def change(vector: np.ndarray, in_time: Any = in_time) -> np.ndarray:
                total = self.operator.mask(-lift * vector) - (in_time(vector, transposed) if in_time else 0)
                return total + (rank_one[1] * vector).sum() * rank_one[0] if rank_one else total

            iterations, has_converged = _gmres(
                partial(kept.factors.solve, transposed=transposed), change, rhs, out, tolerance
            )
            self.iterations += iterations
            kept.fewest = min(kept.fewest, max(iterations, 2))
            kept.wasted += max(iterations - kept.fewest, 0)
            if has_converged:
                return out
            kept.wasted += _SOLVES_PER_FACTORING
        raise SolverError(f"the linear solver stalled short of a relative residual of {tolerance:.0e}")
