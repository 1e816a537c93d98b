"""Requests at finite times, as readings of the forward or the backward equations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.functionals import PathFunctional, value_at_start
from gpufk.backends.base import Array
from gpufk.base import per_point
from gpufk.problem.expressions import ZERO, Node, call
from gpufk.services.context import Context

from .backward import Backward, backward_solution
from .binning import Binning
from .forward import Forward, Reader
from .reduction import Reduced, shifts_for
from .requests import Histogram, Moment, Values
from .space import SIZE, Space
from .stepping import Stepping
from .tolerance import LEAST_SHARE

_FAR_OUT = 1e-3  # of an observable's typical size: a smaller one about the start shows that it is huge far out

Answer = Callable[[np.ndarray, np.ndarray], Values]  # from the readings at some times, and those times
_ROUGH_SIZE = 16  # of a Krylov space that only finds a scale


def _sum(*readers: Reader) -> Reader:
    return lambda readings, times: sum((reader(readings, times) for reader in readers), np.zeros(times.shape))


def _discounted(discount: float, reader: Reader) -> Reader:
    return lambda readings, times: np.exp(-discount * times) * reader(readings, times)


def _size(node: Node) -> Node:
    return node if node == ZERO else call(SIZE, node)


def absolute(functional: PathFunctional) -> PathFunctional:
    return replace(functional, final=_size(functional.final), integral=_size(functional.integral))


class _ForwardPlan:
    """Turns requests into readings of one forward run."""

    def __init__(self, space: Space, stepping: Stepping, context: Context) -> None:
        self.space = space
        self.stepping = stepping
        self.context = context
        self.system = Forward(space)
        self._backward_errors: dict[Moment, float] = {}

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
        for factor, other in ((first, second), (second, first)):
            if factor.accumulates and other.final != ZERO:
                terms.append(self._final(self.system.block(factor), other))
        if first.accumulates and second.accumulates:
            terms.append(self.system.integral((self.system.block(first), second), (self.system.block(second), first)))
        return _sum(*terms)

    def lagged_product(self, request: Moment) -> Reader:
        """second(T + lag) is its integral up to T, plus what the state at T leads one to expect."""
        first, second, space = request.first, request.second, self.space
        assert second is not None

        def with_backward_from(begin: float) -> Reader:
            backward, error = backward_solution(space, second, begin, request.lag, self.stepping, self.context)
            backward = space.operator.mask(backward)
            self._backward_errors[request] = error
            key = request, begin
            now = self.system.product(0, key, lambda: space.values(first.final) * backward)
            past = self.system.product(self.system.block(first), key, lambda: backward) if first.accumulates else _sum()
            return _discounted(second.discount, _sum(_discounted(first.discount, now), past))

        def each_with_its_own(readings: np.ndarray, times: np.ndarray) -> np.ndarray:
            return np.array([reader(readings, times)[n] for n, reader in enumerate(readers)])

        if space.dynamics.depends_on_time:
            readers = [with_backward_from(time) for time in request.times]
        backward_part = each_with_its_own if space.dynamics.depends_on_time else with_backward_from(0.0)
        return _sum(backward_part, self.product(first, replace(second, final=ZERO)))

    def answer(self, request: Moment | Histogram) -> Answer:
        if isinstance(request, Histogram):
            binning = Binning(self.space.grid, self.space.backend, request, self.space.ones)
            binned = self.system.binned(binning)
            return lambda *at: binning.as_values(binned(*at))
        first, second = request.first, request.second
        if request.centred:
            first = _less_its_start(self.space, first)
            mean = self.mean(first)
            square = self.product(first, first)
            return lambda *at: _variance(mean(*at), square(*at))
        size = self.mean(absolute(first))
        if second is None:
            mean = self.mean(first)
            return lambda *at: _with_scale(mean(*at), size(*at))
        other_size = self.mean(absolute(second))
        product = self.lagged_product(request) if request.lag else self.product(first, second)
        error = self._backward_errors.get(request, 0.0)
        return lambda *at: _with_scale(product(*at), size(*at) * other_size(*at), error)


def _less_its_start(space: Space, functional: PathFunctional) -> PathFunctional:
    """An offset would cancel in E a² − (E a)², and take digits with it."""
    offset = value_at_start(space.dynamics, functional.final)
    return replace(functional, final=functional.final - per_point.where(per_point.isfinite(offset), offset, 0))


def _variance(mean: np.ndarray, square: np.ndarray) -> Values:
    return _with_scale(square - mean**2, np.maximum(0.01 * square, square - mean**2))


def _with_scale(value: np.ndarray, size: np.ndarray, relative_error: float = 0.0) -> Values:
    return Values(value, np.abs(size), relative_error * np.abs(size))


def _floored(space: Space, request: Moment | Histogram, answer: Answer) -> Answer:
    """Give an answer a floor for its tolerance: the size that the observable has in the domain.

    Its mean is next to nothing before paths get to where it lives, or once the load has died away.
    """
    if isinstance(request, Histogram):
        return answer
    time_scale, halfway = space.grid.domain.time_scale, request.times[-1] / 2
    parts = [request.first, *filter(None, [request.first if request.centred else request.second])]

    def size(node: Node, values: Array) -> Any:
        """A huge value far out must not make those about the start count for nothing."""
        typical, at_start = space.typical(values), per_point.values_of(value_at_start(space.dynamics, node))
        at_start = abs(at_start) / _FAR_OUT
        if not np.any(is_huge := (at_start > 0) & (at_start < typical)):
            return typical
        nearly_geometric_mean = space.typical(abs(values) ** (1 / 40)) ** 40
        return np.where(is_huge, np.minimum(typical, np.maximum(at_start, nearly_geometric_mean / _FAR_OUT)), typical)

    least = LEAST_SHARE * math.prod(
        size(part.final, space.values(part.final))
        + time_scale * size(part.integral, space.source(part, halfway) * space.ones)
        for part in (_less_its_start(space, part) if request.centred else part for part in parts)
    )
    column = -1, *[1] * len(space.points)
    return lambda readings, times: answer(readings, times.reshape(column))._replace(floor=least)


def forward_plan(
    space: Space, requests: Sequence[Moment | Histogram], stepping: Stepping, context: Context
) -> tuple[Forward, list[Answer]]:
    plan = _ForwardPlan(space, stepping, context)
    answers = [_floored(space, request, plan.answer(request)) for request in requests]
    plan.system.freeze()
    return plan.system, answers


def backward_plan(
    space: Space, requests: Sequence[Moment | Histogram], stepping: Stepping, context: Context
) -> tuple[Backward, list[Answer]]:
    """The backward equations of a single moment, and its answer."""
    (request,) = requests
    assert isinstance(request, Moment)
    first = request.first
    second = request.second
    times = np.array(request.times)
    if request.centred:
        first = _less_its_start(space, first)
        return Backward(space, first, first), [
            _floored(space, request, lambda readings, _: _variance(readings[:, 0], readings[:, -1]))
        ]

    def rough_size(functional: PathFunctional) -> np.ndarray:
        later = np.maximum(times, 1e-3 * times.max()) + (times.max() == 0)
        shifts = shifts_for(space.grid.domain, later)["usual"]
        reduced = Reduced(Backward(space, absolute(functional)), shifts, later[-1], _ROUGH_SIZE)
        return np.abs(reduced.readings(_ROUGH_SIZE, later)[:, 0])

    is_own_size = second is None and min(space.values(first.final).min(), space.source(first).min()) >= 0
    sizes: Any = None if is_own_size else math.prod(map(rough_size, filter(None, (first, second))))
    backward, error = (
        backward_solution(space, second, 0.0, request.lag, stepping, context) if second and request.lag else (None, 0.0)
    )
    at_once = space.jump_at_start(first.jump)

    def answer(readings: np.ndarray, some: np.ndarray) -> Values:
        value = readings[:, -1] + at_once
        return _with_scale(value, value if sizes is None else sizes[np.searchsorted(times, some.ravel())], error)

    return Backward(space, first, second, backward), [_floored(space, request, answer)]
