"""Quantities at finite times: from a Krylov space where nothing varies in time, and otherwise by steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpufk.analysis.timeline import pieces
from gpufk.services.context import Context

from .plans import Answer, backward_plan, forward_plan
from .reduction import Flow, Krylov, readings_over, shift_for, spread
from .requests import Histogram, Moment, Values, is_timed
from .space import Space
from .stepping import Clock, march
from .tolerance import allowed_error, is_few

Transient = Moment | Histogram
_WATCHED = 12  # times of a curve, evenly, and as many again that crowd toward its start


class _Route(NamedTuple):
    """Forward suits rare events and serves many requests at once. Backward suits a start that swings for long."""

    is_forward: bool
    swings: bool

    def takes(self, request: Transient) -> bool:
        if isinstance(request, Histogram):
            return self.is_forward
        parts = [request.first, *filter(None, [request.second])] if request.centred or request.second else []
        return not (self.is_forward and any(part.discount for part in parts) and any(p.accumulates for p in parts))


_ROUTES = [_Route(is_forward, swings) for swings in (True, False) for is_forward in (True, False)]


def _times_of(requests: Sequence[Transient]) -> np.ndarray:
    return np.unique(np.concatenate([request.times for request in requests]))


def evaluate_transient(space: Space, requests: Sequence[Transient], clock: Clock, context: Context) -> list[Values]:
    stepped = [request for request in requests if not clock.krylov or is_timed(space.dynamics, request)]
    found = dict(zip(stepped, _by_steps(space, stepped, clock, context) if stepped else [], strict=True))
    if clock.krylov:
        found |= _by_routes(space, [r for r in requests if r not in found], clock.krylov, clock, context)
    return [found[request] for request in requests]


def _by_steps(space: Space, requests: Sequence[Transient], clock: Clock, context: Context) -> list[Values]:
    (system, answers), times = forward_plan(space, requests, clock, context), _times_of(requests)
    if times[-1] == 0:  # only a lag takes time
        readings = system.initial()[1][None]
    else:
        readings = march(system, "forward", times, pieces(space.dynamics, times[-1]), clock, context)[0]
    return [
        answer(readings[np.searchsorted(times, request.times)], np.array(request.times))
        for answer, request in zip(answers, requests, strict=True)
    ]


def _by_routes(
    space: Space, requests: Sequence[Transient], krylov: Krylov, clock: Clock, context: Context
) -> dict[Transient, Values]:
    """A new request tries one route after another until one converges, and keeps to the best from then on."""
    best: dict[Transient, tuple[float, _Route, Values]] = {}

    def tries(route: _Route, request: Transient) -> bool:
        if request in krylov.routes:
            return bool(krylov.routes[request] == route)
        if request in best and best[request][0] <= 1:
            return False
        times, domain = np.array(request.times), space.grid.domain
        is_new = route.swings or (times[-1] > 0 and shift_for(domain, times) > 4 * shift_for(domain, times, False))
        return is_new and route.takes(request)

    for route in _ROUTES:
        own = [request for request in requests if tries(route, request)]
        for group in filter(None, [own] if route.is_forward else [[request] for request in own]):
            plan = (
                forward_plan(space, group, clock, context)
                if route.is_forward
                else backward_plan(space, group[0], clock, context)  # type: ignore[arg-type]
            )
            for request, values in zip(group, _reduced(*plan, group, krylov, route.swings), strict=True):
                excess = float((values.error / allowed_error(request, values, krylov.rtol)).max())
                if request not in best or 2 * excess < best[request][0] or excess <= 1:
                    best[request] = excess, route, values
    for request, (_, route, _) in best.items():
        krylov.routes.setdefault(request, route)
    return {request: values for request, (_, _, values) in best.items()}


def _reduced(
    flow: Flow, answers: list[Answer], requests: Sequence[Transient], krylov: Krylov, swings: bool
) -> list[Values]:
    times = _times_of(requests)
    places = [np.searchsorted(times, request.times) for request in requests]
    fractions = np.union1d(np.linspace(0, 1, _WATCHED), np.geomspace(1e-3, 1, _WATCHED))
    thinned = [own[np.unique((fractions * (len(own) - 1)).round().astype(int))] for own in places]

    def values_of(answer: Answer, readings: np.ndarray, own: np.ndarray) -> tuple[Values, np.ndarray]:
        found = [answer(part[own], times[own]) for part in readings]
        return found[-1], spread(np.array([values.value for values in found]))

    def excess(readings: np.ndarray) -> np.ndarray:
        largest = np.zeros(len(times))
        for request, answer, own in zip(requests, answers, thinned, strict=True):
            values, error = values_of(answer, readings, own)
            ratios = error / allowed_error(request, values, krylov.rtol, strict=is_few(values))
            largest[own] = np.maximum(largest[own], np.nan_to_num(ratios, nan=np.inf).reshape(len(own), -1).max(axis=1))
        return largest

    watched = np.isin(np.arange(len(times)), np.concatenate(thinned))
    readings = readings_over(flow, times, watched, excess, krylov, swings)
    found = (values_of(answer, readings, own) for answer, own in zip(answers, places, strict=True))
    return [values._replace(error=values.error + error) for values, error in found]
