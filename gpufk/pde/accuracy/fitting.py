"""Where a mesh needs more elements, measured on that mesh.

The error of a mean is about what the polynomials miss of the density, times what they miss of the observable's future.
Each element's highest Legendre coefficients stand for those two. So elements go where paths and the quantity meet: along
the orbit that touches the corners if the damping is light, and far out in the tail if the event is rare.
"""

import math
from dataclasses import replace

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.pde.elements.mesh import Layout
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.reduction import are_late
from gpufk.pde.evaluation.requests import (
    Escape,
    Exit,
    Flux,
    Histogram,
    Moment,
    Power,
    Request,
    Wander,
    is_transient,
    observables,
)
from gpufk.pde.evaluation.tolerance import LEAST_PROBABILITY, LEAST_SCALE
from gpufk.pde.evaluation.transient import times_of
from gpufk.problem.expressions import ONE, number, substituted

_FEW_STAGES, _MANY_STAGES = 3, 12
_MOST_GOALS = 6
_NEAR_THE_WORST = 0.05
_BETWEEN_HORIZONS = 8
_LEFT_TO_THE_DEGREE = 5e-5  # an error on the coarsest mesh that halving elements no longer repays
_CHEAP = 5000  # unknowns
_BESIDE_LAYERS = 0.1  # halving does little for an element that ends in a singularity


def _goals(space: ElementSpace, request: Request, times: np.ndarray) -> list[np.ndarray]:
    """[stage, node]: what each mean that the request rests on collects in each stage, per unit of probability."""
    at_the_end = (times == times[-1])[:, None]
    if isinstance(request, Flux):
        speed = substituted(request.speed, {"q": number(request.place)})
        return [np.outer(*space.across(request.place, speed)).reshape(1, -1)]
    if isinstance(request, Exit | Escape):
        return [space.outflow[None]]
    parts = [part for part in vars(request).values() if isinstance(part, PathFunctional)]
    finals = [part.final for part in parts] or list(observables(request))
    if isinstance(request, Power | Wander) or getattr(request, "centred", False):
        finals += [node * node for node in finals[:1]]  # which, like a resonance, lasts as long as the energy does
    return [at_the_end * space.values(node) for node in finals if not node.is_number] + [
        np.array([space.source(part, time) for time in times]) for part in parts if part.accumulates
    ]


class _Stages:
    """A few implicit steps to a horizon. They are crude in time, but show where the paths go."""

    def __init__(self, space: ElementSpace, horizon: float, is_transient: bool) -> None:
        needs_many = space.operator.varies or (is_transient and horizon < 4 * space.grid.domain.pace)
        count = 1 if math.isinf(horizon) else _MANY_STAGES if needs_many else _FEW_STAGES
        self._space, self.shift = space, space.lift if math.isinf(horizon) else count / horizon
        self.times = (np.arange(count) + 0.5) / self.shift
        self._factors = [space.solver.factors(self.shift, time) for time in self.times]
        self.weights = self._run(np.array([space.start, *[space.zeros()] * (count - 1)]), transposed=True)

    def _run(self, sources: np.ndarray, transposed: bool) -> np.ndarray:
        found, state = np.empty_like(sources), self._space.zeros()
        for n in range(len(sources))[:: 1 if transposed else -1]:
            found[n] = state = self.shift * self._factors[n].solve(state * self._space.ones + sources[n], transposed)
        return found

    def _along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """[node of that axis, everything else]"""
        shape = self._space.grid.shape
        return np.moveaxis(values.reshape(-1, *shape), 1 + axis, 0).reshape(shape[axis], -1)

    def missed(self, goals: list[np.ndarray], of_density: bool) -> list[np.ndarray]:
        """For each axis, [goal, element]: the error that the element causes. A density comes last."""
        space, operator, found = self._space, self._space.operator, []
        futures = [self._run(goal, transposed=False) for goal in goals]
        for axis, (state, line) in enumerate(zip(operator.dynamics.states, (space.grid.q, space.grid.y), strict=False)):
            drift, variance = (
                np.maximum.reduceat(
                    self._along(axis, np.abs([operator.sample(node, t) for t in self.times])), line.firsts[:-1]
                )
                for node in (state.drift, operator.dynamics.covariance(state.node, state.node))
            )
            rates = (drift + variance / 2 * (line.degrees**2 / line.widths)[:, None]) / self.shift
            density = np.abs(
                line.highest_modes @ (self._along(axis, self.weights * space.ones) / line.lengths[:, None])
            )
            errors = [
                (density * rates * np.abs(line.highest_modes @ self._along(axis, u))).sum(axis=1) for u in futures
            ]
            at_the_end = density.reshape(len(density), len(self.times), -1)[:, -1].sum(axis=1) * line.widths
            found.append(np.array([*errors, of_density * at_the_end**2]))
        return found


def _horizons(problem: Problem, space: ElementSpace) -> list[float]:
    """The last time, and earlier ones as far back as this mesh must serve."""
    horizons = [problem.setting.horizon]
    if problem.in_time and (times := times_of(problem.requests))[-1]:  # type: ignore[arg-type]
        earliest = times[are_late(space.grid.domain, times)][0]
        while horizons[-1] > math.sqrt(_BETWEEN_HORIZONS) * earliest:
            horizons.append(max(horizons[-1] / _BETWEEN_HORIZONS, earliest))
    return horizons


def _least(space: ElementSpace, request: Request, goal: np.ndarray) -> float:
    """The mean below which a goal is no longer held to a relative error."""
    if isinstance(request, Moment) and request.first.jump == ONE:
        return LEAST_PROBABILITY / space.grid.domain.pace
    return (0.01 * LEAST_SCALE if is_transient(request) else 1e-12) * space.typical(goal * space.ones)


def _needs(problem: Problem, space: ElementSpace) -> list[np.ndarray]:
    """For each element along each axis, the largest relative error that it causes."""
    # The frequencies of a spectrum have the same goal.
    requests = list({replace(r, frequencies=()) if isinstance(r, Power) else r: None for r in problem.requests})
    requests = requests[:: math.ceil(len(requests) / _MOST_GOALS)]
    of_density = any(isinstance(request, Histogram) for request in problem.requests)
    needs, least = [], np.array(1e-300)
    for horizon in _horizons(problem, space):
        stages = _Stages(space, horizon, problem.in_time)
        goals = [(request, goal) for request in requests for goal in _goals(space, request, stages.times)]
        means = [
            max(np.abs(stages.weights * goal).sum(), _least(space, request, goal.mean(axis=0)))
            for request, goal in goals
        ]
        sizes = np.maximum([*means, 1.0], least)
        least = np.maximum(least, 0.1 * sizes)  # as for the tolerance of a curve
        needs.append(
            [(errors / sizes[:, None]).max(axis=0) for errors in stages.missed([goal for _, goal in goals], of_density)]
        )
    return [np.max(each, axis=0) for each in zip(*needs, strict=True)]


def fitted(problem: Problem, layout: Layout, space: ElementSpace) -> Layout:
    """With the elements that cause most of the error halved, unless higher degrees would do that work more cheaply."""
    lines, needs = (space.grid.q, space.grid.y), []
    for need, line, outline in zip(_needs(problem, space), lines, layout.outlines, strict=False):
        edges = np.isin(outline.edges, [focus.place for focus in outline.foci])
        has_layers = (edges[1:] | edges[:-1])[line.parents]
        needs.append(np.nan_to_num(need) * (line.parents >= 0) * np.where(has_layers, _BESIDE_LAYERS, 1))
    allowed = max(3 * problem.method.rtol, _LEFT_TO_THE_DEGREE) * max(1, space.grid.size / _CHEAP) ** 2
    threshold, outlines = max(allowed, _NEAR_THE_WORST * max(need.max() for need in needs)), []
    for outline, line, need in zip(layout.outlines, lines, needs, strict=False):
        edges, split = np.array(outline.edges), line.parents[need > threshold]
        split = split[np.diff(edges)[split] > 1e-9 * np.abs(edges[split])]
        outlines.append(outline.with_edges((edges[split] + edges[split + 1]) / 2))
    return replace(layout, outlines=tuple(outlines))
