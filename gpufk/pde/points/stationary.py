"""The stationary weights of many points on one stretched mesh, and the values that they give."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from gpufk.backends.base import Array
from gpufk.base.errors import SolverError
from gpufk.pde.evaluation.requests import Moment, Rate, Request
from gpufk.pde.linear.dissection import Pattern
from gpufk.pde.linear.fronts import FrontPlan, Fronts
from gpufk.pde.linear.reordered import ReorderedFactors, SharedOrder
from gpufk.services.threads import all_side_by_side

from .stretched import StretchedMesh

# The shift that makes the matrix regular, over the rate at which the motion forgets. Each round of inverse iteration
# gains about that factor.
_LIFT = 1e-4
ROUNDS = 3
_POINTS_ON_A_THREAD = 8
_SHARE_OF_MEMORY = 0.4
_POINTS_AT_ONCE = 64  # whose coefficients are looked at on the host


def is_stationary_mean(request: Request) -> bool:
    """Whether a request is the mean of something under the stationary weights."""
    if not isinstance(request, Moment):
        return isinstance(request, Rate)
    return not (request.times or request.lag or any(part and part.discount for part in (request.first, request.second)))


def are_odd(stretched: StretchedMesh) -> bool:
    """Whether every point's problem stays the same with the signs of all states changed."""
    host = stretched.on_host()
    parities = {term.coefficient: -1 if term.sign else 1 for term in host.terms}
    chunks = [slice(first, first + _POINTS_AT_ONCE) for first in range(0, len(host.factors), _POINTS_AT_ONCE)]
    samples = ((host.sample(node, rows), parity) for node, parity in parities.items() for rows in chunks)
    return host.leader.is_odd(0.0) and all(
        np.array_equal(values, parity * values[:, ::-1]) for values, parity in samples
    )


class StationaryBatch:
    """The matrices lift E − L of all points, which share a pattern. If the problem is odd they are folded in half."""

    def __init__(self, stretched: StretchedMesh, is_odd: bool, correlation_times: np.ndarray) -> None:
        self._stretched, self._lifts = stretched, _LIFT / correlation_times
        leader, mesh, backend = stretched.leader, stretched.mesh, stretched.backend
        self._first = first = mesh.size // 2 if is_odd else 0
        nodes = np.arange(mesh.size)
        parts = [leader.constraints.triplets(), (nodes, nodes, leader.mask(np.ones(mesh.size)))]
        for term in stretched.terms:
            # A drift may point either way at another point, unless it is a state itself.
            is_a_state = term.coefficient.operation == "variable"
            acts = leader.acting(term, leader.sample(term.coefficient) if is_a_state else term.sign or 1).ravel() != 0
            entries = coo_array(term.matrix(mesh.shape))
            parts.append(tuple(part[acts[entries.row]] for part in (entries.row, entries.col, -entries.data)))
        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        terms = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        kept, size = (rows >= first) & (weights != 0), mesh.size - first
        columns = columns[kept] - first
        keys, places = np.unique((rows[kept] - first) * size + np.maximum(columns, -1 - columns), return_inverse=True)
        starts = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32)
        self._pattern = Pattern(starts, (keys % size).astype(np.int32), mesh.elements[first:])
        by_term = np.bincount(places * len(parts) + terms[kept], weights[kept], len(keys) * len(parts))
        self._tables = backend.to_device(starts), backend.to_device(by_term.reshape(len(keys), -1))
        self._plan = None if backend.on_host else FrontPlan(backend, self._pattern)
        self._factored: Callable[[Array, Array], Fronts | ReorderedFactors] = (
            partial(Fronts, self._plan)
            if self._plan
            else partial(ReorderedFactors, SharedOrder(backend, self._pattern, self._assembled(slice(1))[0][0]))
        )

    def _assembled(self, rows: slice) -> tuple[Array, Array]:
        backend, size = self._stretched.backend, self._pattern.size
        lifts = backend.to_device(self._lifts[rows, None])
        xp, by_term = backend.xp, self._stretched.coefficients(rows)
        coefficients = xp.empty((len(lifts), 2 + len(by_term), size))
        coefficients[:, 0], coefficients[:, 1] = 1.0, lifts
        for number, values in enumerate(by_term, 2):
            coefficients[:, number] = values[:, self._first :]
        values, scales = xp.empty((len(lifts), len(self._pattern.columns))), xp.empty((len(lifts), size))
        arguments = size, coefficients.shape[1], *self._tables, coefficients, values, scales
        backend.module("vectors.cu").launch("assemble_rows", len(lifts) * size, 100, *arguments)
        return values, scales

    def _mean(self, request: Any, weights: Array, rows: slice) -> list[Array]:
        """The value, what it would be with no cancellation, and how much the last round changed it."""
        stretched = self._stretched
        if isinstance(request, Rate):
            values = stretched.source(request.functional, rows)
        else:
            node = request.first.final * request.second.final if request.second else request.first.final
            values = stretched.sample(node, rows) * stretched.live
            if request.centred:
                values = (values - (weights[-1] * values).sum(axis=1, keepdims=True)) ** 2 * stretched.live
        before, value = (weights * values).sum(axis=-1)
        return [value, abs((weights[-1] * abs(values)).sum(axis=1)), abs(value - before)]

    def _values(self, requests: Sequence[Request], rows: slice) -> np.ndarray:
        backend, live = self._stretched.backend, self._stretched.live
        xp, count = backend.xp, len(self._lifts[rows])
        with backend.explained_errors(), np.errstate(all="ignore"):
            try:
                factors = self._factored(*self._assembled(rows))
            except SolverError:
                return np.full((len(requests), 3, count), np.nan)
            # Any start that has weight where the motion stays will do. One far out would take longer to forget.
            rounds = [xp.zeros((count, 1)) + backend.to_device(self._likely())]
            for _ in range(ROUNDS):
                weights = factors.solve(rounds[-1] * live[self._first :], transposed=True)
                rounds.append(weights / (weights * live[self._first :]).sum(axis=1, keepdims=True))
            weights = xp.stack(rounds[-2:])
            weights = xp.concatenate([weights[..., ::-1], weights], axis=-1) / 2 if self._first else weights
            return backend.to_host(xp.stack([xp.stack(self._mean(request, weights, rows)) for request in requests]))

    def _likely(self) -> np.ndarray:
        mesh = self._stretched.mesh
        q, y = (
            line.lengths * np.exp(-18 * ((line.nodes - np.mean(ends)) * 2 / np.ptp(ends)) ** 2)
            for line, ends in zip(mesh.axes, mesh.domain.ranges, strict=True)
        )
        return np.outer(q, y).ravel()[self._first :]

    def values(self, requests: Sequence[Request]) -> np.ndarray:
        """For each request, its value, its scale and the error of the solve, as [request, those three, point]."""
        count, step = len(self._lifts), _POINTS_ON_A_THREAD
        if self._plan:
            room = _SHARE_OF_MEMORY * self._stretched.backend.free_memory()
            step = 2 ** int(np.log2(max(room / (8 * self._plan.numbers_a_matrix), 1)))
        works = [partial(self._values, requests, slice(first, first + step)) for first in range(0, count, step)]
        if self._plan:
            return np.concatenate([work() for work in works], axis=-1)
        return np.concatenate(all_side_by_side(works), axis=-1)
