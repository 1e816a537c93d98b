"""Dual-weighted residuals (Becker and Rannacher 2001): how much of a quantity's error each element causes.

The error of a mean is about what the polynomials miss of the density, times what they miss of the backward solution,
which is its dual. Each element's highest Legendre coefficients stand for those two.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.base.caching import cached_property
from gpufk.pde.evaluation.cycle import CycleSpace
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.reduction import are_late
from gpufk.pde.evaluation.requests import (
    Corrector,
    Escape,
    Exit,
    Flux,
    Histogram,
    Moment,
    Power,
    Request,
    counts,
    observables,
)
from gpufk.pde.evaluation.tolerance import LEAST_PROBABILITY, LEAST_SHARE
from gpufk.pde.evaluation.transient import times_of
from gpufk.problem.expressions import at_time

Shares = list[np.ndarray]  # for each axis, a relative error for each element

_FEW_STAGES, _MANY_STAGES = 3, 12
_MOST_GOALS, _PHASES = 6, 8


class ErrorIndicator:
    """The elements' shares of the error, from weights and backward solutions with a row for each of `times`."""

    def __init__(self, space: ElementSpace, times: np.ndarray) -> None:
        self.space, self.times = space, times

    @cached_property
    def _rates(self) -> list[np.ndarray]:
        """The rates along each axis. They are sampled after the first solve, which names any that is not finite."""
        return [self._rates_along(axis) for axis in range(len(self.space.operator.dynamics.states))]

    def _along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Values reshaped as [node of that axis, everything else]."""
        shape = self.space.grid.shape
        return np.moveaxis(values.reshape(-1, *shape), 1 + axis, 0).reshape(shape[axis], -1)

    def _rates_along(self, axis: int) -> np.ndarray:
        """How hard the generator acts on each element's highest mode, times the element's width."""
        operator, line = self.space.operator, self.space.grid.axes[axis]
        state = operator.dynamics.states[axis]
        drift, variance = (
            np.maximum.reduceat(
                self._along(axis, np.abs([operator.sample(node, t) for t in self.times])), line.firsts[:-1]
            )
            for node in (state.drift, operator.dynamics.covariance(state.node, state.node))
        )
        return drift + variance / 2 * (line.degrees**2 / line.widths)[:, None]

    def _missed(self, axis: int, values: np.ndarray, are_weights: bool = False) -> np.ndarray:
        line = self.space.grid.axes[axis]
        rows = self._along(axis, values * self.space.ones if are_weights else values)
        return np.abs(line.highest_modes @ (rows / line.lengths[:, None] if are_weights else rows))

    def shares(self, weights: np.ndarray, backward: np.ndarray, size: float) -> Shares:
        return [
            (self._missed(axis, weights, True) * rates * self._missed(axis, backward)).sum(axis=1) / size
            for axis, rates in enumerate(self._rates)
        ]

    def shares_of_a_density(self, weights: np.ndarray) -> Shares:
        """The square puts them on the scale of a mean's, which is a product of two."""
        lines = self.space.grid.axes[: len(self._rates)]
        return [(self._missed(n, weights, True).sum(axis=1) * line.widths) ** 2 for n, line in enumerate(lines)]


class _Stages(ErrorIndicator):
    """A few implicit steps to a horizon. They are crude in time, but show where the paths go.

    Arrays have a row for each stage.
    """

    def __init__(self, space: ElementSpace, horizon: float, is_transient: bool) -> None:
        needs_many = space.operator.varies or (is_transient and horizon < 4 * space.grid.domain.time_scale)
        count = 1 if math.isinf(horizon) else _MANY_STAGES if needs_many else _FEW_STAGES
        self.shift = space.lift if math.isinf(horizon) else count / horizon
        super().__init__(space, (np.arange(count) + 0.5) / self.shift)
        self._solves = [space.solver.at(self.shift, time) for time in self.times]
        self.weights = self.shift * self.run(np.array([space.start, *[space.zeros()] * (count - 1)]), transposed=True)

    def run(self, sources: np.ndarray, transposed: bool = False) -> np.ndarray:
        stages, state = np.empty_like(sources), self.space.zeros()
        for n in range(len(sources))[:: 1 if transposed else -1]:
            stages[n] = state = self._solves[n](self.shift * state * self.space.ones + sources[n], transposed)
        return stages


class _Cycle(_Stages):
    """The weights at some phases of a periodic state. The mean generator gives the backward solution at each."""

    def __init__(self, space: CycleSpace) -> None:
        phases = np.arange(_PHASES) / _PHASES
        ErrorIndicator.__init__(self, space, phases * space.dynamics.period)
        self.shift, self._solves = space.lift, [space.solver.at(space.lift, 0.0)]
        self.weights = space.weights_at(phases, space.rough_count) / _PHASES

    def run(self, sources: np.ndarray, transposed: bool = False) -> np.ndarray:
        return np.array(
            [self._solves[0](source, transposed) for source in np.broadcast_to(sources, self.weights.shape)]
        )


def _goals(space: ElementSpace, request: Request, times: np.ndarray) -> list[np.ndarray]:
    """What each mean that a request rests on collects, per unit of probability, as [stage, node]."""
    at_the_end = (times == times[-1])[:, None]
    if isinstance(request, Flux):
        return [np.multiply(*space.across(request)).reshape(1, -1)]
    if isinstance(request, Exit | Escape):
        return [space.outflow[None]]
    parts = [part for part in vars(request).values() if isinstance(part, PathFunctional)]
    finals = [part.final for part in parts] or list(observables(request))
    if isinstance(request, Power | Corrector) or getattr(request, "centred", False):
        finals += [node * node for node in finals[:1]]  # which, like a resonance, lasts as long as the energy does
    sources = [np.array([space.source(part, time) for time in times]) for part in parts if part.accumulates]
    if isinstance(space, CycleSpace):
        return [
            np.array([space.values(at_time(node, t)) for t in times]) for node in finals if not node.is_number
        ] + sources
    return [at_the_end * space.values(node) for node in finals if not node.is_number] + sources


def _size(space: ElementSpace, request: Request, goal: np.ndarray, stages: _Stages) -> float:
    """What the error of a goal's mean is relative to, much as for the tolerance."""
    size = np.abs(stages.weights * goal).sum()
    if not isinstance(request, Moment) or not request.times:
        return max(size, 1e-12 * space.typical(goal[-1] * space.ones), 1e-300)
    if counts(request):
        return max(size, max(1e-3 * request.peak, LEAST_PROBABILITY) * stages.shift)
    earlier = np.abs(stages.weights[stages.times >= request.times[0]] * goal[-1]).sum(axis=1).max(initial=0)
    return max(size, 0.1 * earlier, LEAST_SHARE * space.typical(goal.sum(axis=0) * space.ones), 1e-300)


def _horizons(problem: Problem, space: ElementSpace) -> list[float]:
    """The last time, and the earliest that this mesh must serve if that is much earlier."""
    horizon = problem.setting.horizon
    if not problem.in_time or not (times := times_of(problem.requests))[-1]:  # type: ignore[arg-type]
        return [horizon]
    earliest = times[are_late(space.grid.domain, times)][0]
    return [horizon] + [earliest] * bool(3 * earliest < horizon)


def _of_spectra(problem: Problem, stages: _Stages) -> Iterator[Shares]:
    """A high frequency sees detail that no mean does."""
    space = stages.space
    powers = [r for r in problem.requests if isinstance(r, Power) and any(r.frequencies)]
    for request in sorted(powers, key=lambda request: request.frequencies)[-1:]:
        weights = stages.weights[0] * space.ones
        values = space.values(request.first)
        if request.first.is_number:
            return
        values = (values - (weights * values).sum() * space.ones).astype(complex)
        solve = space.solver.at(1j * request.frequencies[0], 0.0)
        backward = solve(values, False)
        terms = weights * (values * backward).real
        size = max(abs(terms.sum()), 0.01 * np.abs(terms).sum(), 1e-300)
        yield stages.shares(solve(weights * values, True), backward, size)


def _of_each_goal(problem: Problem, space: ElementSpace) -> Iterator[Shares]:
    requests = list({replace(r, frequencies=()) if isinstance(r, Power) else r: None for r in problem.requests})
    requests = requests[:: math.ceil(len(requests) / _MOST_GOALS)]
    peaks = dict[int, float]()
    for horizon in _horizons(problem, space):
        stages = _Cycle(space) if isinstance(space, CycleSpace) else _Stages(space, horizon, problem.in_time)
        goals = ((request, goal) for request in requests for goal in _goals(space, request, stages.times))
        for n, (request, goal) in enumerate(goals):
            size = max(_size(space, request, goal, stages), 0.1 * peaks.get(n, 0))  # as for the tolerance of a curve
            peaks[n] = max(size, peaks.get(n, 0))
            yield stages.shares(stages.weights, stages.run(goal), size)
        if any(isinstance(request, Histogram) for request in problem.requests):
            yield stages.shares_of_a_density(stages.weights if isinstance(stages, _Cycle) else stages.weights[-1])
        yield from _of_spectra(problem, stages)


def error_shares(problem: Problem, space: ElementSpace) -> Shares:
    """Each element's largest share of the error, over all that is asked for."""
    with np.errstate(all="ignore"):
        none = [0 * line.widths for line in space.grid.axes]
        return [np.nan_to_num(each).max(axis=0) for each in zip(none, *_of_each_goal(problem, space), strict=False)]
