"""A mesh for a model that differs by a hair: the same elements, with their edges on its own walls and jumps.

Every choice on it then falls as on the first, so that the difference of their values is smooth in the change.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpufk.analysis.reduction import in_general
from gpufk.base.errors import Unsuited
from gpufk.pde.elements.axis import ElementAxis
from gpufk.pde.elements.hermite import HermiteAxis, stationary_law
from gpufk.pde.elements.mesh import Mesh
from gpufk.problem.expressions import Node, all_roots, switches
from gpufk.problem.starts import Law
from gpufk.problem.states import Range

from .element_space import ElementSpace
from .problem import Problem
from .requests import Flux, observables

_ON_AN_EDGE = 1e-10  # of the axis


def _ends(problem: Problem, perturbed: Problem, key: str, interval: Range) -> Range:
    def stops(either: Problem) -> list[float]:
        levels = either.setting.region[1:] if either.setting.region.key == key else ()
        return [*(either.dynamics.bounds(key) if key in either.dynamics.laws else ()), *levels]

    moved = dict(zip(stops(problem), stops(perturbed), strict=True))
    return moved.get(interval[0], interval[0]), moved.get(interval[1], interval[1])


def _breaks(problem: Problem) -> list[Node]:
    nodes = (
        *in_general(problem.dynamics).coefficients,
        *(node for request in problem.requests for node in observables(request)),
    )
    gaps = [request.gap for request in problem.requests if isinstance(request, Flux)]
    return [*gaps, *(switch for node in nodes for switch in switches(node, kinks=True))]


def _anchors(problem: Problem, perturbed: Problem, key: str, line: ElementAxis) -> Iterator[tuple[float, float]]:
    """Places and where they move to. Of two on one edge, the first counts."""
    low, high = line.edges[[0, -1]]
    inside = np.linspace(low, high, 2001)[1:-1]
    for pair in zip(_breaks(problem), _breaks(perturbed), strict=False):
        if pair[0].variables == {key} and len(
            (zeros := [all_roots([switch], key, inside) for switch in pair])[0]
        ) == len(zeros[1]):
            yield from zip(*zeros, strict=True)
    if key == "y" and problem.dynamics.has_walls:
        yield 0.0, 0.0
    laws = [in_general(either.dynamics).laws[key] for either in (problem, perturbed)]
    yield from [(laws[0].centre, laws[1].centre), (0.0, 0.0)]


def _moved(problem: Problem, perturbed: Problem, key: str, line: ElementAxis, ends: Range) -> ElementAxis:
    dynamics = in_general(perturbed.dynamics)
    if key not in dynamics.laws:
        return line
    if isinstance(line, HermiteAxis):
        return HermiteAxis.of(stationary_law(dynamics, key) or line.law, len(line))
    anchors = {0: ends[0], len(line.widths): ends[1]}
    for before, after in _anchors(problem, perturbed, key, line):
        gaps = np.abs(line.edges - before)
        atoms = np.flatnonzero((line.degrees == 0) & (gaps[1:] + gaps[:-1] < 2 * line.widths))
        if len(atoms):
            anchors = {n: line.edges[n] + (after - before) for n in (atoms[0], atoms[0] + 1)} | anchors
        elif gaps.min() < _ON_AN_EDGE * np.ptp(line.edges):
            anchors.setdefault(edge := int(gaps.argmin()), line.edges[edge] + (after - before))
    return line.moved(anchors)


class PerturbedSpace(ElementSpace):
    def __init__(self, first: ElementSpace, problem: Problem, perturbed: Problem, is_refined: bool) -> None:
        domain = first.grid.domain
        ranges = [_ends(problem, perturbed, *axis) for axis in zip(domain.keys, domain.ranges, strict=True)]
        lines = [_moved(problem, perturbed, *axis) for axis in zip(domain.keys, first.grid.axes, ranges, strict=True)]
        axes = tuple(replace(axis, interval=interval) for axis, interval in zip(domain.axes, ranges, strict=True))
        super().__init__(
            perturbed.dynamics,
            Mesh(replace(domain, axes=axes), *lines),
            first.solver.backend,
            first.solver.tolerance,
            is_refined,
        )
        if not np.array_equal(self.operator.constraints.nodes, first.operator.constraints.nodes):
            raise Unsuited("the change moves where the motion turns on a wall")
        self._first = first
        self.solver.borrow_from(first.solver)

    def _mean_over(self, laws: Sequence[Law]) -> list[np.ndarray]:
        """A start that leaves an edge must not read the jump there, only the slope of the element that it enters."""
        first = self._first
        means = super()._mean_over(laws)
        usual = first._mean_over(first._laws)
        for axis, (law, before) in enumerate(zip(laws, first._laws, strict=True)):
            line, old = self.grid.axes[axis], first.grid.axes[axis]
            if not (law.is_random or isinstance(line, HermiteAxis)) and before.centre in old.edges:
                side = int(law.centre > line.edges[np.searchsorted(old.edges, before.centre)])
                read = (
                    elements.mean_over(np.array([at.centre]), np.ones(1), side)
                    for elements, at in ((line, law), (old, before))
                )
                means[axis] = usual[axis] + next(read) - next(read)
        return means
