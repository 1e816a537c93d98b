"""Solving on a mesh by LU factors, of the whole or of its planes, which are kept and serve nearby matrices too."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base import deadline
from gpufk.base.errors import SolverError
from gpufk.pde.domain.choice import axes_of, third_rests
from gpufk.pde.elements.box_operator import BoxOperator
from gpufk.pde.elements.operator import ElementOperator
from gpufk.problem.dynamics import Dynamics

from .base import LinearSolver
from .factors import Factors, NearbyFactors, change_between
from .gauss_seidel import BlockGaussSeidel
from .krylov import gmres_near_identity
from .schur import SchurComplement

_KEPT = 3  # factors, each of another shift
_SOLVES_PER_FACTORING = 40  # about what new factors cost
_MOST_ITERATIONS = 60
_LOOSEST_LIMIT = 1e-13  # the tolerance of a stationary solve, whose rare events need every digit
_ROUGH = 1e-5  # that of a solve which only shows where a mesh is too coarse

_Inverse = Factors | NearbyFactors | SchurComplement | BlockGaussSeidel


@dataclass
class _Kept:
    inverse: _Inverse
    time: float
    varying: list[np.ndarray]  # the coefficients at that time
    wasted: int = 0  # iterations beyond those that the factors took while they were fresh
    fewest: float = math.inf


def _composed(outer: Callable[[Array], Array], inner: Callable[[Array], Array], vector: Array) -> Array:
    return outer(inner(vector))


def solver_name(dynamics: Dynamics) -> str:
    return "planes" if axes_of(dynamics) == 3 and not third_rests(dynamics) else "direct"


class FactoredSolver(LinearSolver):
    """GMRES on a factored matrix plus a change, of which only the change is ever applied.

    The whole matrix, whose thinnest elements have entries of 1e15, would drown a residual in rounding.
    """

    weights: np.ndarray  # by which an iterative solve weighs its residuals

    def __init__(self, operator: ElementOperator, tolerance: float, is_refined: bool, backend: Backend) -> None:
        self.backend = backend  # of the factors
        self.operator, self.tolerance, self._is_refined = operator, tolerance, is_refined
        self.is_iterative = solver_name(operator.dynamics) != "direct"
        self.factorings = 0
        self._kept: dict[complex, _Kept] = {}
        self._lender: tuple[FactoredSolver, Any] | None = None

    def borrow_from(self, other: "FactoredSolver") -> None:
        """Make no factors, where those of a matrix that differs by a hair will do."""
        if not isinstance(self.operator, BoxOperator) and not self.operator.varies:
            self._lender = other, change_between(other.operator, self.operator)

    def forget(self) -> None:
        """Drop all factors, because the operator has changed."""
        self._kept.clear()

    def _inverse(self, shift: complex, time: float) -> _Inverse:
        operator, backend = self.operator, self.operator.backend
        if self._lender:
            return NearbyFactors(cast(Factors, self._lender[0]._factors_for(shift, time).inverse), self._lender[1])
        if not isinstance(operator, BoxOperator):
            return Factors(operator, shift, time, self._is_refined, self.backend)
        if self.is_iterative:
            is_noisy = operator.dynamics.states[2].key in operator.dynamics.noisy
            planes = operator.planes(shift, time)
            return BlockGaussSeidel(backend, planes, operator.grid.axes[2], is_noisy, self.weights)
        return SchurComplement(backend, operator.planes(shift, time))

    def _factors_for(self, shift: complex, time: float) -> _Kept:
        """New ones are made once the old have wasted as much work as that takes."""
        kept = self._kept.pop(shift, None)
        if kept is None or (kept.wasted > _SOLVES_PER_FACTORING and kept.time != time):
            self._kept = dict(list(self._kept.items())[1 - _KEPT :])
            kept = _Kept(self._inverse(shift, time), time, self.operator.varying(time))
            self.factorings += 1
        self._kept[shift] = kept
        return kept

    def solve(
        self,
        shift: complex,
        rhs: Array,
        out: Array,
        *,
        transposed: bool = False,
        time: float = 0.0,
        frozen_at: float | None = None,
        rank_one: tuple[Array, Array] | None = None,
        lift: float = 0.0,
    ) -> Array:
        deadline.check()
        self.solves += 1
        time = time if self.operator.varies else 0.0
        tolerance = self.tolerance if self.operator.varies else min(self.tolerance, _LOOSEST_LIMIT)
        for _ in range(3):
            kept = self._factors_for(shift + lift, time)
            inverse = kept.inverse
            in_time = self.operator.change(kept.varying, time)

            def change(vector: Array, in_time: Any = in_time) -> Array:
                total = self.operator.mask(-lift * vector) - (in_time(vector, transposed) if in_time else 0)
                return total + (rank_one[1] * vector).sum() * rank_one[0] if rank_one else total

            is_changed = bool(in_time or lift or rank_one)
            if isinstance(inverse, BlockGaussSeidel):
                iterations = inverse.solve(rhs, out, transposed, change if is_changed else None, self.tolerance)
                has_converged = True
            elif is_changed:
                exact = partial(inverse.solve, transposed=transposed)
                residual = exact(rhs - change(out)) - out
                iterations, has_converged = gmres_near_identity(
                    self.operator.backend, partial(_composed, exact, change), residual, out, tolerance, _MOST_ITERATIONS
                )
            else:
                out[:] = inverse.solve(rhs, transposed)
                return out
            self.iterations += iterations
            kept.fewest = min(kept.fewest, max(iterations, 2))
            kept.wasted += int(max(iterations - kept.fewest, 0))
            if has_converged:
                return out
            kept.wasted += _SOLVES_PER_FACTORING
        raise SolverError(f"the linear solver stalled short of a relative residual of {tolerance:.0e}")

    def at(self, shift: complex, time: float) -> Callable[[Array, bool], Array]:
        """Solves for (rhs, transposed), with the factors of that very time."""
        inverse = self._inverse(shift, time) if self.operator.varies else self._factors_for(shift, 0.0).inverse
        if not isinstance(inverse, BlockGaussSeidel):
            return inverse.solve

        def solve(rhs: Array, transposed: bool) -> Array:
            inverse.solve(rhs, out := 0 * rhs, transposed, None, max(self.tolerance, _ROUGH))
            return out

        return solve
