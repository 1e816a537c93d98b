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
from .space import Space
from .stepping import Clock, march


class Future(NamedTuple):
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
        self, space: Space, first: PathFunctional, second: PathFunctional | None = None, future: Array | None = None
    ) -> None:
        """A `future` takes the place of the second's final value."""
        self.space, self.discounts = space, list[float]()
        self._row, self._weights = space.start, None

        def mean(of: PathFunctional, initial: Array | None = None) -> _Unknown:
            initial = space.values(of.final) if initial is None else initial
            return _Unknown(initial, of.discount, [(space.source(of), -1)] * of.accumulates)

        self._unknowns = [mean(first)]
        if second is not None:
            self._unknowns += [mean(second, future)] * (second != first or future is not None)
            product = space.values(first.final * second.final) if future is None else space.values(first.final) * future
            pairs = (first, len(self._unknowns) - 1), (second, 0)
            sources = [(space.source(own), other) for own, other in pairs if own.accumulates]
            self._unknowns.append(_Unknown(product, first.discount + second.discount, sources))

    def seen_by(self, row: Array, weights: Array) -> Self:
        """Read by that row in place of the start, and accurate where those weights are."""
        self._row, self._weights = row, abs(weights) + 1e-3 * self.space.likely
        return self

    def origin(self) -> tuple[Array, np.ndarray]:
        xp, initials = self.space.backend.xp, [unknown.initial for unknown in self._unknowns]
        constant = xp.ones(1) * float(any(unknown.sources for unknown in self._unknowns))
        return xp.concatenate([*initials, constant]), np.array([self.space.dot(self._row, u) for u in initials])

    def metric(self, shift: float) -> Array:
        space, sizes = self.space, list[float]()
        weights = space.soon(shift) if self._weights is None else self._weights
        roots, size = space.backend.xp.sqrt(weights), partial(space.typical, weights=weights)
        for unknown in self._unknowns:
            gains = sum(size(values) * (sizes[other] if other >= 0 else 1) for values, other in unknown.sources)
            sizes.append(size(unknown.initial) + gains / (shift + unknown.discount) or 1.0)
        return space.backend.xp.concatenate([*(roots / size for size in sizes), space.backend.xp.ones(1)])

    def resolve(self, shift: float, rhs: Array, out: Array) -> np.ndarray:
        space, shape = self.space, (len(self._unknowns), -1)
        out[-1:], solved = rhs[-1:] / shift, out[:-1].reshape(shape)
        for unknown, side, own in zip(self._unknowns, rhs[:-1].reshape(shape), solved, strict=True):
            side = space.operator.mask(side)
            for values, other in unknown.sources:
                side += values * (solved[other] if other >= 0 else out[-1:])
            space.solver.solve(shift + unknown.discount, side, own)
        return space.backend.dots(solved, self._row)


def expected_future(
    space: Space, functional: PathFunctional, begin: float, span: float, clock: Clock, context: Context
) -> Future:
    """E functional(span) from every node, for paths that are there at time `begin`."""
    if clock.krylov and span >= clock.krylov.earliest and not is_timed(space.dynamics, Moment(functional)):
        return _reduced_future(Backward(space, functional).seen_by(space.start, space.likely), span, clock.krylov)
    end = begin + span
    stretches = [(max(start, begin), stop, rate) for start, stop, rate in pieces(space.dynamics, end) if stop > begin]
    edges = [(end - stop, end - start, rate) for start, stop, rate in reversed(stretches)]
    name = "backward", functional, begin, span
    return Future(march(_Stepped(space, functional, end), name, np.array([span]), edges, clock, context)[1][0].copy())


def _reduced_future(flow: Backward, span: float, krylov: Krylov) -> Future:
    reduced, found, sizes = (
        Reduced(flow, shifts_for(flow.space.grid.domain, np.array([span]))["usual"], span, krylov.most),
        [],
        [],
    )
    if not reduced.arnoldi.length:
        return Future(flow.space.zeros())
    for size in krylov.sizes():
        sizes.append(size)
        found.append(reduced.coordinates(size, np.array([span]))[0])
        change = np.linalg.norm(np.array(found[-COMPARED:]) - found[-1], axis=1).max()
        error = 2 * change / max(reduced.arnoldi.length, np.linalg.norm(found[-1]))
        # A product is held to 1% of its factors' sizes.
        if len(found) >= COMPARED and error < 0.01 * krylov.rtol and reduced.agrees_on_the_way(sizes):
            break
    return Future(reduced.vector(found[-1])[:-1], error)
