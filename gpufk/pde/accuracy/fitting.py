"""Where a mesh needs more elements, measured on that mesh.

The error of a mean is about what the polynomials miss of the density, times what they miss of the observable's future.
Each element's highest Legendre coefficients stand for those two. So elements go where paths and the quantity meet: along
the orbit that touches the corners if the damping is light, and far out in the tail if the event is rare.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpufk.pde.elements.mesh import Layout
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Escape, Exit, Flux, Histogram, Moment, Rate, Request, observables
from gpufk.problem.expressions import ZERO, at_time, evaluate, number, substituted, total

_STAGES = 3  # resolvents in a row, which stand for the passage of the horizon
_MOST_GOALS = 6
_LEAST_SHARE = 1e-10  # of a goal's largest value, below which its mean is not held to a relative error
_NEAR_THE_WORST = 0.05


def _goals(space: ElementSpace, request: Request, time: float) -> Iterator[np.ndarray]:
    """Sources whose means the request rests on."""
    if isinstance(request, Flux):
        yield np.outer(*space.across(request.place, substituted(request.speed, {"q": number(request.place)}))).ravel()
    elif isinstance(request, Exit | Escape):
        yield space.outflow
    elif isinstance(request, Rate):
        yield space.source(request.functional)
    elif isinstance(request, Moment) and request.first.jump != ZERO:
        yield space.source(request.first, time)
    else:
        for node in observables(request):
            if not node.is_number:
                yield space.values(at_time(node, time))


def _noisiest_time(space: ElementSpace, horizon: float) -> float:
    if not space.operator.varies:
        return 0.0
    times, domain = np.linspace(0, horizon, 201), space.grid.domain
    state = {"q": np.interp(0.6, (0, 1), domain.q_range), "y": np.interp(0.6, (0, 1), domain.y_range), "t": times}
    power = total(strength * strength for strength in space.operator.dynamics.strengths)
    return float(times[np.argmax(np.nan_to_num(evaluate(power, state)) + 0 * times)])


def _needs(problem: Problem, space: ElementSpace) -> list[np.ndarray]:
    """For each element along each axis, the relative error that it causes."""
    mesh, operator, horizon = space.grid, space.operator, problem.setting.horizon
    stages, time = 1 if math.isinf(horizon) else _STAGES, _noisiest_time(space, horizon)
    shift = space.lift if math.isinf(horizon) else stages / horizon

    def stages_from(source: np.ndarray, transposed: bool) -> list[np.ndarray]:
        found: list[np.ndarray] = []
        for _ in range(stages):
            found.append(shift * space.solver.solve(shift, source, space.zeros(), transposed=transposed, time=time))
            source = found[-1] * space.ones
        return found

    def highest(values: np.ndarray, axis: int, per_length: bool = False) -> np.ndarray:
        line, rows = (mesh.q, mesh.y)[axis], np.moveaxis(values.reshape(mesh.shape), axis, 0)
        return np.abs(line.highest_modes @ (rows / line.lengths[:, None] if per_length else rows))

    weights = stages_from(space.start, transposed=True)
    requests = problem.requests[:: math.ceil(len(problem.requests) / _MOST_GOALS)]
    goals = list({goal.tobytes(): goal for r in requests for goal in _goals(space, r, time or horizon) if goal.any()}.values())
    futures = [stages_from(goal, transposed=False)[::-1] for goal in goals]
    sizes = [max(np.abs(weights[-1] * goal).sum(), _LEAST_SHARE * np.abs(goal).max()) for goal in goals]
    needs = []
    for axis, (state, line) in enumerate(zip(operator.dynamics.states, (mesh.q, mesh.y), strict=False)):
        drift, variance = (
            np.maximum.reduceat(np.moveaxis(np.abs(operator.sample(node, time)).reshape(mesh.shape), axis, 0), line.firsts[:-1])
            for node in (state.drift, operator.dynamics.covariance(state.node, state.node))
        )
        rates = drift + variance / 2 * (line.degrees**2 / line.widths)[:, None]
        missed = [highest(part * space.ones, axis, per_length=True) for part in weights]
        found = [
            sum(own * highest(future, axis) * rates for own, future in zip(missed, each, strict=True)).sum(axis=1) / (shift * size)
            for each, size in zip(futures, sizes, strict=True)
        ]
        if any(isinstance(request, Histogram) for request in problem.requests):
            found.append((missed[-1].sum(axis=1) * line.widths) ** 2)
        needs.append(np.max(found or [0 * line.widths], axis=0))
    return needs


def fitted(problem: Problem, layout: Layout, space: ElementSpace, allowed: float) -> Layout:
    """With the elements that cause most of the error halved, unless each causes less than is allowed."""
    lines, needs = (space.grid.q, space.grid.y), _needs(problem, space)
    needs = [np.nan_to_num(need) * (line.parents >= 0) for need, line in zip(needs, lines, strict=False)]
    threshold, outlines = max(allowed, _NEAR_THE_WORST * max(need.max() for need in needs)), []
    for outline, line, need in zip(layout.outlines, lines, needs, strict=False):
        edges, split = np.array(outline.edges), line.parents[need > threshold]
        split = split[np.diff(edges)[split] > 1e-9 * np.abs(edges[split])]
        outlines.append(outline.with_edges((edges[split] + edges[split + 1]) / 2))
    return replace(layout, outlines=tuple(outlines))
