"""Linear solves at many points, whose matrices share a pattern: assembled, factored and solved as a batch."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import coo_array

from gpufk.backends.base import Array
from gpufk.base import deadline
from gpufk.base.errors import SolverError
from gpufk.pde.linear.base import LinearSolver
from gpufk.pde.linear.dissection import Pattern
from gpufk.pde.linear.fronts import FrontPlan, Fronts
from gpufk.pde.linear.reordered import ReorderedFactors, SharedOrder

from .stretched import StretchedOperator

_Factors = Fronts | ReorderedFactors
KEPT = 3  # factors, each of another shift
# The share of a solve's lift by which the factors are shifted. Each round of refinement gains about that factor.
_SHARE_OF_LIFT = 5e-4
_MOST_ROUNDS, _SETTLED = 10, 1e-13


class SharedPattern:
    """The entries that shift E − L has at any point. If all problems are odd, they are folded in half."""

    def __init__(self, operator: StretchedOperator, is_odd: bool) -> None:
        leader, mesh, backend = operator.leader, operator.grid, operator.backend
        self.first = first = mesh.size // 2 if is_odd else 0
        nodes, live = np.arange(mesh.size), leader.mask(np.ones(mesh.size))
        parts = [leader.constraints.triplets(), (nodes, nodes, live)]
        for term in operator.terms:
            # A drift may point either way at another point, unless it is a state itself.
            is_a_state = term.coefficient.operation == "variable"
            acts = leader.acting(term, leader.sample(term.coefficient) if is_a_state else term.sign or 1).ravel() != 0
            entries = coo_array(term.matrix(mesh.shape))
            parts.append(tuple(part[acts[entries.row]] for part in (entries.row, entries.col, -entries.data)))
        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        terms = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        kept, size = (rows >= first) & (weights != 0), mesh.size - first
        rows, columns, weights, terms = rows[kept] - first, columns[kept] - first, weights[kept], terms[kept]
        keys, places = np.unique(rows * size + np.maximum(columns, -1 - columns), return_inverse=True)
        starts = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32)
        self.pattern = pattern = Pattern(starts, (keys % size).astype(np.int32), mesh.elements[first:])
        self._starts, self._live = backend.to_device(starts), backend.to_device(live[first:])
        self._diagonal = backend.to_device(np.searchsorted(keys, np.arange(size) * (size + 1)))
        signed = {parity: np.where(columns < 0, parity, 1) * weights for parity in (1, -1)[: 1 + is_odd]}
        self._by_term = {
            parity: backend.to_device(np.bincount(places * len(parts) + terms, own, len(keys) * len(parts)))
            for parity, own in signed.items()
        }
        self.plan = None if backend.on_host else FrontPlan(backend, pattern)
        self._factored: Callable[[Array, Array], _Factors] = (
            partial(Fronts, self.plan) if self.plan else partial(ReorderedFactors, SharedOrder(backend, pattern))
        )

    def factors(self, operator: StretchedOperator, shift: complex, parity: int) -> _Factors:
        """The factors at an operator's points, for its even (1) or its odd (−1) functions."""
        backend, size, count = operator.backend, self.pattern.size, operator.points
        xp, by_term = backend.xp, operator.coefficients()
        coefficients = xp.empty((count, 2 + len(by_term), size))
        coefficients[:, 0], coefficients[:, 1] = 1.0, shift.real
        for number, values in enumerate(by_term, 2):
            coefficients[:, number] = values[self.first :].T
        values, scales = xp.empty((count, len(self.pattern.columns))), xp.empty((count, size))
        arguments = size, coefficients.shape[1], self._starts, self._by_term[parity], coefficients, values, scales
        backend.module("vectors.cu").launch("assemble_rows", count * size, 100, *arguments)
        if isinstance(shift, complex):
            values = values.astype(complex)
            values[:, self._diagonal] += 1j * shift.imag * self._live * scales
        return self._factored(values, scales)


class PointsSolver(LinearSolver):
    """Solves for vectors [node, point]. A rank-one term is taken exactly, by the formula of Sherman and Morrison."""

    def __init__(self, operator: StretchedOperator, shared: SharedPattern) -> None:
        self._operator, self._shared = operator, shared
        self._kept: dict[complex, dict[int, _Factors]] = {}
        self.factorings = 0

    def _of_parity(self, shift: complex, parity: int, rhs: Array, transposed: bool) -> Array:
        if shift not in self._kept:
            self._kept = dict(list(self._kept.items())[1 - KEPT :]) | {shift: {}}
            self.factorings += 1
        if parity not in (by_parity := self._kept[shift]):
            by_parity[parity] = self._shared.factors(self._operator, shift, parity)
        return by_parity[parity].solve(rhs.T, transposed).T

    def _exactly(self, shift: complex, transposed: bool, rhs: Array) -> Array:
        deadline.check()
        if not (first := self._shared.first):
            return self._of_parity(shift, 1, rhs, transposed)
        backend, upper, lower = self._operator.backend, rhs[first:], rhs[first - 1 :: -1]
        parts = (upper + lower) / 2, (upper - lower) / 2
        sizes = backend.to_host(backend.xp.stack([abs(part).max(axis=0) for part in parts]))
        solution = backend.xp.zeros(rhs.shape, rhs.dtype)
        for parity, part, size in zip((1, -1), parts, sizes, strict=True):
            if not (size <= 1e-12 * sizes.sum(axis=0)).all():
                solved = self._of_parity(shift, parity, part, transposed)
                solution[first:] += solved
                solution[first - 1 :: -1] += parity * solved
        return solution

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
        self.solves += 1
        lift *= _SHARE_OF_LIFT
        exactly = partial(self._exactly, shift + lift, transposed)
        if rank_one is None:
            out[:] = exactly(rhs)
            return out
        column, row = exactly(rank_one[0].astype(rhs.dtype)), rank_one[1]
        column = column / (1 + (row * column).sum(axis=0))
        out[:], last = 0, None
        for _ in range(_MOST_ROUNDS):
            step = exactly(rhs)
            step -= column * (row * step).sum(axis=0)
            out += step
            size = self._operator.backend.to_host(abs(step).max(axis=0) / (abs(out).max(axis=0) + 1e-300))
            if last is not None and (size**2 <= _SETTLED * last).all():  # which is what the next round would add
                return out
            rhs, last = self._operator.mask(lift * step), size
            self.iterations += 1
        raise SolverError("some points forget their start far more slowly than the leader of their group")
