"""The backward equations, which give what is to be expected from every start.

A mean u obeys u′ = (L − λ) u + g. With v and ψ those of a second functional, the mean m of their product obeys
m′ = (L − λ − μ) m + g v + ψ u.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.timeline import pieces
from gpufk.backends.base import Array
from gpufk.problem.expressions import at_time
from gpufk.services.context import Context

from .reduction import COMPARED, Krylov, Reduced, shifts_for
from .requests import Moment, is_timed
from .space import Space, or_one
from .stepping import Stepping, march


class BackwardSolution(NamedTuple):
    """A functional's mean from every node, and its error relative to its size."""

    values: Array
    error: float = 0.0


class _Stepped:
    """u(τ) = E of(τ) from every node, for a start at time `end` − τ."""

    integrals = 0

    def __init__(self, space: Space, functional: PathFunctional, end: float) -> None:
        self.space, self._functional, self._end = space, functional, end
        self._source = space.source(functional, end)

    def initial(self) -> tuple[Array, np.ndarray]:
        return self.space.values(at_time(self._functional.final, self._end))[None], np.zeros(0)

    def solve_stage(self, time: float, nearby: float, shift: float, rhs: Array, out: Array) -> np.ndarray:
        source = self.space.source(self._functional, self._end - time) if self._functional.is_timed else self._source
        side = self.space.operator.mask(rhs[0]) + source
        times = {"time": self._end - time, "frozen_at": self._end - nearby}
        self.space.solver.solve(shift + self._functional.discount, side, out[0], **times)  # type: ignore[arg-type]
        return np.zeros(0)

    def probes(self) -> Array:
        space, domain = self.space, self.space.grid.domain
        around = np.array([0.37, 0.5, 0.6])
        points = [
            (q, y)
            for q in np.interp(around, (0, 1), domain.ranges[0])
            for y in np.interp(around, (0, 1), domain.ranges[1])
        ]
        rows = space.backend.xp.stack([space.point_weights(*point) for point in points])
        sizes = abs(self.initial()[0][0]) + abs(self._source) * self._end
        size = max(np.abs(space.backend.dots(rows, sizes)).max(), 0.01 * float(sizes.max()))
        return rows / (size or 1)


class _Unknown(NamedTuple):
    initial: Array
    discount: float
    sources: list[tuple[Array, int]]  # each times an earlier unknown, or for −1 times the constant


class Backward:
    """A flow whose readings are its unknowns at the start. The last is the mean of `first`, or of its product with
    `second`, and those of the factors come before it. The vector ends in the constant 1, which carries the sources."""

    def __init__(
        self, space: Space, first: PathFunctional, second: PathFunctional | None = None, backward: Array | None = None
    ) -> None:
        """A given `backward` solution takes the place of the second's final value."""
        self.space = space
        self.discounts = list[float]()
        self._row, self._weights = space.start, None

        def mean(of: PathFunctional, initial: Array | None = None) -> _Unknown:
            initial = space.values(of.final) if initial is None else initial
            return _Unknown(initial, of.discount, [(space.source(of), -1)] * of.accumulates)

        self._unknowns = [mean(first)]
        if second is not None:
            self._unknowns += [mean(second, backward)] * (second != first or backward is not None)
            product = (
                space.values(first.final * second.final) if backward is None else space.values(first.final) * backward
            )
            pairs = (first, len(self._unknowns) - 1), (second, 0)
            sources = [(space.source(factor), other) for factor, other in pairs if factor.accumulates]
            self._unknowns.append(_Unknown(product, first.discount + second.discount, sources))

    def seen_by(self, row: Array, weights: Array) -> Self:
        """The flow as that row reads it in place of the start, and accurate where those weights are."""
        self._row = row
        self._weights = abs(weights) + 1e-3 * self.space.likely
        return self

    def origin(self) -> tuple[Array, np.ndarray]:
        xp = self.space.backend.xp
        initials = [unknown.initial for unknown in self._unknowns]
        constant = xp.ones((1, *self.space.points)) * float(any(unknown.sources for unknown in self._unknowns))
        return xp.concatenate([*initials, constant]), np.array([self.space.dot(self._row, u) for u in initials])

    def metric(self, shift: float) -> Array:
        space = self.space
        sizes = list[np.ndarray]()
        weights = space.soon(shift) if self._weights is None else self._weights
        roots = space.backend.xp.sqrt(weights)
        size = partial(space.typical, weights=weights)
        for unknown in self._unknowns:
            gains = sum(size(values) * (sizes[other] if other >= 0 else 1) for values, other in unknown.sources)
            sizes.append(or_one(size(unknown.initial) + gains / (shift + unknown.discount)))
        xp = space.backend.xp
        return xp.concatenate([*(roots / space.factor(size) for size in sizes), xp.ones((1, *space.points))])

    def resolve(self, shift: float, rhs: Array, out: Array) -> np.ndarray:
        space = self.space
        shape = len(self._unknowns), -1, *space.points
        out[-1:], solved = rhs[-1:] / shift, out[:-1].reshape(shape)
        for unknown, side, target in zip(self._unknowns, rhs[:-1].reshape(shape), solved, strict=True):
            side = space.operator.mask(side)
            for values, other in unknown.sources:
                side += values * (solved[other] if other >= 0 else out[-1:])
            space.solver.solve(shift + unknown.discount, side, target)
        return space.dots(solved, self._row)


def backward_solution(
    space: Space, functional: PathFunctional, begin: float, span: float, stepping: Stepping, context: Context
) -> BackwardSolution:
    """E functional(span) from every node, for paths that are there at time `begin`."""
    if stepping.krylov and span >= stepping.krylov.earliest and not is_timed(space.dynamics, Moment(functional)):
        return _reduced_solution(Backward(space, functional).seen_by(space.start, space.likely), span, stepping.krylov)
    end = begin + span
    stretches = [(max(start, begin), stop, rate) for start, stop, rate in pieces(space.dynamics, end) if stop > begin]
    edges = [(end - stop, end - start, rate) for start, stop, rate in reversed(stretches)]
    name = "backward", functional, begin, span
    marched = march(_Stepped(space, functional, end), name, np.array([span]), edges, stepping, context)
    return BackwardSolution(marched[1][0].copy())


def _reduced_solution(flow: Backward, span: float, krylov: Krylov) -> BackwardSolution:
    reduced = Reduced(flow, shifts_for(flow.space.grid.domain, np.array([span]))["usual"], span, krylov.most)
    coordinates = []
    sizes = []
    if not reduced.arnoldi.length:
        return BackwardSolution(flow.space.zeros())
    for size in krylov.sizes():
        sizes.append(size)
        coordinates.append(reduced.coordinates(size, np.array([span]))[0])
        change = np.linalg.norm(np.array(coordinates[-COMPARED:]) - coordinates[-1], axis=1).max()
        error = 2 * change / max(reduced.arnoldi.length, np.linalg.norm(coordinates[-1]))
        # A product is held to 1% of its factors' sizes.
        if len(coordinates) >= COMPARED and error < 0.01 * krylov.rtol and reduced.agrees_on_the_way(sizes):
            break
    return BackwardSolution(reduced.vector(coordinates[-1])[:-1], error)
