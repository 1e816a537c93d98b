"""Quantities at finite times: from a Krylov space where nothing varies in time, and otherwise by steps."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpufk.analysis.timeline import pieces
from gpufk.base.per_point import values_of
from gpufk.services.context import Context

from .plans import Answer, backward_plan, forward_plan
from .reduction import Flow, Krylov, Reduced, are_late, readings_over, shifts_for, spread
from .requests import Histogram, Moment, Values, counts, is_timed
from .space import Space
from .stepping import Stepping, march
from .tolerance import allowed_error, is_few

Transient = Moment | Histogram
_WATCHED = 12  # times of a curve, evenly, and as many again that crowd toward its start
_QUICK = 48  # vectors for each request


class _Route(NamedTuple):
    """Forward suits rare events and serves many requests at once. Backward suits a start that swings for long."""

    is_forward: bool
    shift: str

    def takes(self, request: Transient) -> bool:
        if isinstance(request, Histogram):
            return self.is_forward
        parts = [request.first, *filter(None, [request.second])] if request.centred or request.second else []
        return not (self.is_forward and any(part.discount for part in parts) and any(p.accumulates for p in parts))


def _routes(space: Space, requests: Sequence[Transient]) -> list[_Route]:
    """The likeliest first. That is backward for a curve, whose early times find the weights still narrow, and for a
    start on a wall, from which they pass through the thinnest elements."""
    is_curve = len(requests) == 1 and len(requests[0].times) > 5 and not counts(requests[0])
    is_on_a_wall = np.isin(values_of(space.dynamics.laws["q"].centre), space.grid.domain.ranges[0]).any()
    order = (False, True) if is_curve or is_on_a_wall else (True, False)
    return [_Route(is_forward, shift) for shift in ("usual", "steep", "calm") for is_forward in order]


def times_of(requests: Sequence[Transient]) -> np.ndarray:
    return np.unique(np.concatenate([request.times for request in requests]))


def evaluate_transient(
    space: Space, requests: Sequence[Transient], stepping: Stepping, context: Context
) -> list[Values]:
    def parts(request: Transient) -> list[Transient]:
        """The request at the times that take steps, and at the others."""
        earliest = stepping.krylov.earliest if stepping.krylov and not is_timed(space.dynamics, request) else math.inf
        count = bisect_left(request.times, earliest)
        return [replace(request, times=request.times[:count]), replace(request, times=request.times[count:])]

    split = list(map(parts, requests))
    stepped, reduced = ([pair[n] for pair in split if pair[n].times] for n in (0, 1))
    by_request = dict(zip(stepped, _by_steps(space, stepped, stepping, context) if stepped else [], strict=True))
    by_request |= _by_routes(space, reduced, stepping.krylov, stepping, context) if stepping.krylov else {}
    return [Values(*np.hstack([by_request[part].stacked for part in pair if part.times])) for pair in split]


def _by_steps(space: Space, requests: Sequence[Transient], stepping: Stepping, context: Context) -> list[Values]:
    system, answers = forward_plan(space, requests, stepping, context)
    times = times_of(requests)
    if times[-1] == 0:  # only a lag takes time
        readings = system.initial()[1][None]
    else:
        readings = march(system, "forward", times, pieces(space.dynamics, times[-1]), stepping, context)[0]
    return [
        answer(readings[np.searchsorted(times, request.times)], np.array(request.times))
        for answer, request in zip(answers, requests, strict=True)
    ]


def _by_routes(
    space: Space, requests: Sequence[Transient], krylov: Krylov, stepping: Stepping, context: Context
) -> dict[Transient, Values]:
    """A new request tries one route after another until one is quick, and keeps to the best from then on."""
    best: dict[Transient, tuple[float, _Route, int, Values]] = {}

    def tries(route: _Route, request: Transient) -> bool:
        if request in krylov.routes:
            return bool(krylov.routes[request][0] == route)
        if request in best and best[request][0] <= (_QUICK if route.shift == "usual" else krylov.most):
            return False
        is_new = request.times[-1] > 0 and route.shift in shifts_for(space.grid.domain, np.array(request.times))
        return (is_new or route.shift == "usual") and route.takes(request)

    for route in _routes(space, requests):
        takers = [request for request in requests if tries(route, request)]
        for group in filter(None, [takers] if route.is_forward else [[request] for request in takers]):
            flow, answers = (forward_plan if route.is_forward else backward_plan)(space, group, stepping, context)
            solved, size = _reduced(flow, answers, group, krylov, route.shift)
            for request, values in zip(group, solved, strict=True):
                late, at_all = _excess(space, request, values, np.array(request.times), krylov)
                cost = size / len(group) + krylov.most * _penalty(late, at_all)
                if request not in best or cost < best[request][0]:
                    best[request] = cost, route, size, values
    for request, (_, route, size, _) in best.items():
        krylov.routes.setdefault(request, (route, size))
    return {request: values for request, (*_, values) in best.items()}


def _penalty(late: float, at_all: float) -> float:
    """What a route's misses add to its size, in largest spaces. It ranks routes, and is no part of any error.

    A miss at a late time costs a whole space, so any route that has none comes first, and each e-fold of it takes about
    as many vectors again. A miss at an early time costs half, since a smaller domain can serve that.
    """
    return (late > 1) + math.log(max(late, 1)) + (at_all > 1) / 2


def _excess(space: Space, request: Transient, values: Values, times: np.ndarray, krylov: Krylov) -> tuple[float, float]:
    """The largest error over its goal: at late times, and at any."""
    allowed = allowed_error(request, values, krylov.rtol, strict=krylov.is_strict and is_few(values))
    ratios = np.nan_to_num(values.error / allowed, nan=np.inf).reshape(len(times), -1)
    return ratios[are_late(space.grid.domain, times)].max() if times[-1] else 0.0, ratios.max()


def _reduced(
    flow: Flow, answers: list[Answer], requests: Sequence[Transient], krylov: Krylov, kind: str
) -> tuple[list[Values], int]:
    """The values, and the size of the space."""
    times = times_of(requests)
    places = [np.searchsorted(times, request.times) for request in requests]
    fractions = np.union1d(np.linspace(0, 1, _WATCHED), np.geomspace(1e-3, 1, _WATCHED))
    thinned = [indices[np.unique((fractions * (len(indices) - 1)).round().astype(int))] for indices in places]

    def answered(answer: Answer, readings: np.ndarray, indices: np.ndarray) -> Values:
        by_size = [answer(part[indices], times[indices]) for part in readings]
        return by_size[-1]._replace(error=by_size[-1].error + spread(np.array([values.value for values in by_size])))

    def lag(readings: np.ndarray) -> tuple[bool, bool]:
        excesses = [
            _excess(flow.space, request, answered(answer, readings, indices), times[indices], krylov)
            for request, answer, indices in zip(requests, answers, thinned, strict=True)
        ]
        late, at_all = np.max(excesses, axis=0) > 1
        return late, at_all

    shifts = shifts_for(flow.space.grid.domain, times if times[-1] else np.ones(1))
    reduced = Reduced(flow, shifts.get(kind, shifts["usual"]), times[-1], krylov.most)
    # A finer mesh is unlikely to do with fewer vectors, so looking at them would be wasted.
    sizes = krylov.sizes(min(krylov.routes.get(request, (None, 0))[1] for request in requests))
    readings = readings_over(reduced, times, np.isin(np.arange(len(times)), np.concatenate(thinned)), lag, sizes)
    return [
        answered(answer, readings, indices) for answer, indices in zip(answers, places, strict=True)
    ], reduced.arnoldi.size
