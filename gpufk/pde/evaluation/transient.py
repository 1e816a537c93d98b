"""Quantities at finite times.

One run of the transposed (Fokker-Planck) equation carries the weights p forward from the start, and gives every mean
at every time. Products of integrals I = ∫ e^(−λt) g dt also need r = E[I; state], which obeys r′ = Lᵀ r + e^(−λt) g p.
A lag needs the expected future of the second functional, from a run of the backward equation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.functionals import PathFunctional, value_at_start
from gpufk.analysis.oscillator import Q, Y
from gpufk.analysis.timeline import pieces
from gpufk.backends.base import Array
from gpufk.problem.expressions import ZERO, at_time, call
from gpufk.services.context import Context

from .binning import Binning
from .requests import Histogram, Moment, Values
from .space import Space
from .stepping import Clock, march

# Takes the readings at some times, and those times; gives one number or row for each.
Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _is_timed(functional: PathFunctional) -> bool:
    return "t" in functional.integral.variables


class _Backward:
    """u(τ) = E of(τ) from every node, for a start at time `end` − τ."""

    integrals = 0

    def __init__(self, space: Space, functional: PathFunctional, end: float) -> None:
        self.space, self._functional, self._end = space, functional, end
        self._source = space.source(functional, end)

    def initial(self) -> tuple[Array, np.ndarray]:
        return self.space.values(at_time(self._functional.final, self._end))[None], np.zeros(0)

    def solve_stage(self, time: float, nearby: float, shift: float, rhs: Array, out: Array) -> np.ndarray:
        source = self.space.source(self._functional, self._end - time) if _is_timed(self._functional) else self._source
        side = self.space.operator.mask(rhs[0]) + source
        times = {"time": self._end - time, "frozen_at": self._end - nearby}
        self.space.solver.solve(shift + self._functional.discount, side, out[0], **times)  # type: ignore[arg-type]
        return np.zeros(0)

    def probes(self) -> Array:
        space, domain = self.space, self.space.grid.domain
        around = np.array([0.37, 0.5, 0.6])
        points = [
            (q, y) for q in np.interp(around, (0, 1), domain.q_range) for y in np.interp(around, (0, 1), domain.y_range)
        ]
        rows = space.backend.xp.stack([space.point_weights(*point) for point in points])
        sizes = abs(self.initial()[0][0]) + abs(self._source) * self._end
        size = max(np.abs(space.backend.dots(rows, sizes)).max(), 0.01 * float(sizes.max()))
        return rows / (size or 1)


def expected_future(
    space: Space, functional: PathFunctional, begin: float, span: float, clock: Clock, context: Context
) -> Array:
    """E functional(span) from every node, for paths that are there at time `begin`."""
    end = begin + span
    stretches = [(max(start, begin), stop, rate) for start, stop, rate in pieces(space.dynamics, end) if stop > begin]
    edges = [(end - stop, end - start, rate) for start, stop, rate in reversed(stretches)]
    name = "backward", functional, begin, span
    return march(_Backward(space, functional, end), name, np.array([span]), edges, clock, context)[1][0].copy()


class _Forward:
    """The weights p, one r for each integral in a product, and the readings that the requests have asked for."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._carried: list[PathFunctional] = []
        self._sources: list[Array] = []  # of the carried integrals, unless they vary in time
        self._rows: list[dict[Any, Array]] = [{}]  # for each grid function, what it is multiplied by
        self._binnings: list[Binning] = []
        self._integrals: dict[Any, list[tuple[float, int, Any]]] = {}  # sums of (discount, grid function, row)

    @property
    def integrals(self) -> int:
        return len(self._integrals)

    def block(self, functional: PathFunctional) -> int:
        """Which grid function is the r of this functional's integral."""
        integral = replace(functional, final=ZERO)
        if integral not in self._carried:
            self._carried.append(integral)
            self._sources.append(None if _is_timed(integral) else self.space.source(integral))
            self._rows.append({})
        return 1 + self._carried.index(integral)

    def _row(self, block: int, key: Any, make: Callable[[], Array]) -> None:
        if key not in self._rows[block]:
            self._rows[block][key] = make()

    def product(self, block: int, key: Any, make: Callable[[], Array]) -> Reader:
        """Reads a grid function times the row that `make` builds."""
        self._row(block, key, make)
        return lambda readings, times: readings[:, self._places[block, key]]

    def integral(self, *terms: tuple[int, PathFunctional]) -> Reader:
        """Reads the time integral of a sum of grid functions, each times a functional's discounted source."""
        key = tuple((block, replace(functional, final=ZERO)) for block, functional in terms)
        for block, functional in (term for term in key if not _is_timed(term[1])):
            self._row(block, functional, lambda functional=functional: self.space.source(functional))  # type: ignore[misc]
        self._integrals[key] = [(functional.discount, block, functional) for block, functional in key]
        return lambda readings, times: readings[:, list(self._integrals).index(key) - self.integrals]

    def binned(self, binning: Binning) -> Reader:
        self._binnings.append(binning)
        number = len(self._binnings) - 1
        return lambda readings, times: readings[:, self._bin_ends[number] : self._bin_ends[number + 1]]

    def freeze(self) -> None:
        """Call once all readings are asked for."""
        keys = [(block, key) for block, rows in enumerate(self._rows) for key in rows]
        self._places = {key: place for place, key in enumerate(keys)}
        xp = self.space.backend.xp
        self._matrices = [xp.stack(list(rows.values())) if rows else None for rows in self._rows]
        self._rows = [{} for _ in self._rows]
        self._bin_ends = np.cumsum([len(keys)] + [binning.size for binning in self._binnings])

    def _read(self, state: Array) -> np.ndarray:
        dots = self.space.backend.dots
        products = [dots(matrix, row) for matrix, row in zip(self._matrices, state, strict=True) if matrix is not None]
        return np.concatenate(products + [binning(state[0]) for binning in self._binnings])

    def initial(self) -> tuple[Array, np.ndarray]:
        state = self.space.backend.xp.zeros((1 + len(self._carried), self.space.grid.size))
        state[0] = self.space.start
        return state, np.concatenate([self._read(state), np.zeros(self.integrals)])

    def solve_stage(self, time: float, nearby: float, shift: float, rhs: Array, out: Array) -> np.ndarray:
        space = self.space
        for block, side in enumerate(rhs):
            if block:
                carried = self._carried[block - 1]
                source = space.source(carried, time) if _is_timed(carried) else self._sources[block - 1]
                side += math.exp(-carried.discount * time) * source * out[0]
            space.step_weights(shift, space.operator.mask(side), out[block], time, nearby)
        readings = self._read(out)

        def rate(block: int, key: PathFunctional) -> float:
            return (
                space.dot(out[block], space.source(key, time)) if _is_timed(key) else readings[self._places[block, key]]
            )

        rates = [
            sum(math.exp(-discount * time) * rate(block, key) for discount, block, key in terms)
            for terms in self._integrals.values()
        ]
        return np.concatenate([readings, rates])

    def probes(self) -> Array:
        """Low moments of position and velocity, in units of about one standard deviation."""
        domain = self.space.grid.domain
        q, y = (
            (state - sum(interval) / 2) * (spreads / (interval[1] - interval[0]))
            for state, interval, spreads in (
                (Q, domain.q_range, 3 if domain.has_walls else 10),
                (Y, domain.y_range, 10),
            )
        )
        return self.space.backend.xp.stack([self.space.values(node) for node in (q, y, q * q, q * y, y * y)])


def _sum(*readers: Reader) -> Reader:
    return lambda readings, times: sum((reader(readings, times) for reader in readers), np.zeros(len(times)))


def _discounted(discount: float, reader: Reader) -> Reader:
    return lambda readings, times: np.exp(-discount * times) * reader(readings, times)


def absolute(functional: PathFunctional) -> PathFunctional:
    return replace(functional, final=call("abs", functional.final), integral=call("abs", functional.integral))


class _Plan:
    """Turns requests into readings of one forward run."""

    def __init__(self, space: Space, clock: Clock, context: Context) -> None:
        self.space, self.clock, self.context, self.system = space, clock, context, _Forward(space)

    def _final(self, block: int, functional: PathFunctional) -> Reader:
        if functional.final == ZERO:
            return _sum()
        reader = self.system.product(block, functional.final, lambda: self.space.values(functional.final))
        return _discounted(functional.discount, reader)

    def mean(self, functional: PathFunctional) -> Reader:
        if not functional.accumulates:
            return self._final(0, functional)
        at_once = self.space.jump_at_start(functional.jump)
        return _sum(self._final(0, functional), self.system.integral((0, functional)), lambda _, t: at_once + 0 * t)

    def product(self, first: PathFunctional, second: PathFunctional) -> Reader:
        """E first(T) second(T). The two finals are sampled as one observable, so that a shared jump is kept sharp."""
        terms = [self._final(0, PathFunctional(first.final * second.final, discount=first.discount + second.discount))]
        for own, other in ((first, second), (second, first)):
            if own.accumulates and other.final != ZERO:
                terms.append(self._final(self.system.block(own), other))
        if first.accumulates and second.accumulates:
            terms.append(self.system.integral((self.system.block(first), second), (self.system.block(second), first)))
        return _sum(*terms)

    def lagged_product(self, request: Moment) -> Reader:
        """second(T + lag) is its integral up to T, plus what the state at T leads one to expect."""
        first, second, space = request.first, request.second, self.space
        assert second is not None

        def with_future_from(begin: float) -> Reader:
            future = space.operator.mask(expected_future(space, second, begin, request.lag, self.clock, self.context))
            key = request, begin
            now = self.system.product(0, key, lambda: space.values(first.final) * future)
            past = self.system.product(self.system.block(first), key, lambda: future) if first.accumulates else _sum()
            return _discounted(second.discount, _sum(_discounted(first.discount, now), past))

        def each_with_its_own(readings: np.ndarray, times: np.ndarray) -> np.ndarray:
            return np.array([reader(readings, times)[n] for n, reader in enumerate(readers)])

        if space.dynamics.depends_on_time:
            readers = [with_future_from(time) for time in request.times]
        future_part = each_with_its_own if space.dynamics.depends_on_time else with_future_from(0.0)
        return _sum(future_part, self.product(first, replace(second, final=ZERO)))

    def answer(self, request: Moment | Histogram) -> Callable[[np.ndarray, np.ndarray], Values]:
        if isinstance(request, Histogram):
            binning = Binning(self.space, request.cells)
            binned = self.system.binned(binning)
            return lambda *at: binning.as_values(binned(*at))
        first, second = request.first, request.second
        if request.centred:  # an offset would cancel in E a² − (E a)², and take digits with it
            offset = value_at_start(self.space.dynamics, first.final)
            first = replace(first, final=first.final - (offset if math.isfinite(offset) else 0))
            mean, square = self.mean(first), self.product(first, first)
            return lambda *at: _with_scale(
                square(*at) - mean(*at) ** 2, np.maximum(0.01 * square(*at), square(*at) - mean(*at) ** 2)
            )
        size = self.mean(absolute(first))
        if second is None:
            mean = self.mean(first)
            return lambda *at: _with_scale(mean(*at), size(*at))
        other_size = self.mean(absolute(second))
        product = self.lagged_product(request) if request.lag else self.product(first, second)
        return lambda *at: _with_scale(product(*at), size(*at) * other_size(*at))


def _with_scale(value: np.ndarray, size: np.ndarray) -> Values:
    return Values(value, np.abs(size))


def evaluate_transient(
    space: Space, requests: Sequence[Moment | Histogram], clock: Clock, context: Context
) -> list[Values]:
    plan = _Plan(space, clock, context)
    answers = [plan.answer(request) for request in requests]
    plan.system.freeze()
    times = np.unique(np.concatenate([request.times for request in requests]))
    if times[-1] == 0:  # only a lag takes time
        readings = plan.system.initial()[1][None]
    else:
        readings = march(plan.system, "forward", times, pieces(space.dynamics, times[-1]), clock, context)[0]
    return [
        answer(readings[np.searchsorted(times, request.times)], np.array(request.times))
        for answer, request in zip(answers, requests, strict=True)
    ]
