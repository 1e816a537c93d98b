"""A mesh for a model that differs by a hair: the same elements, with their edges on its own walls and jumps.

Every choice on it then falls as on the first, so that the difference of their values is smooth in the change.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpufk.analysis.taming import in_general
from gpufk.base.errors import Unsuited
from gpufk.pde.elements.bell import BellLine, stationary_law
from gpufk.pde.elements.line import Line
from gpufk.pde.elements.mesh import Mesh
from gpufk.problem.expressions import Node, all_roots, switches
from gpufk.problem.starts import Law
from gpufk.problem.states import Range

from .element_space import ElementSpace
from .problem import Problem
from .requests import Flux, observables

_ON_AN_EDGE = 1e-10  # of the axis


def _ends(problem: Problem, twin: Problem, key: str, interval: Range) -> Range:
    def stops(own: Problem) -> list[float]:
        levels = own.setting.region[1:] if own.setting.region.key == key else ()
        return [*(own.dynamics.bounds(key) if key in own.dynamics.laws else ()), *levels]

    moved = dict(zip(stops(problem), stops(twin), strict=True))
    return moved.get(interval[0], interval[0]), moved.get(interval[1], interval[1])


def _breaks(problem: Problem) -> list[Node]:
    nodes = *in_general(problem.dynamics).coefficients, *(node for own in problem.requests for node in observables(own))
    gaps = [request.gap for request in problem.requests if isinstance(request, Flux)]
    return [*gaps, *(switch for node in nodes for switch in switches(node, kinks=True))]


def _marks(problem: Problem, twin: Problem, key: str, line: Line) -> Iterator[tuple[float, float]]:
    """Places and where they move to. Of two on one edge, the first counts."""
    low, high = line.edges[[0, -1]]
    inside = np.linspace(low, high, 2001)[1:-1]
    for pair in zip(_breaks(problem), _breaks(twin), strict=False):
        if pair[0].variables == {key} and len((found := [all_roots([own], key, inside) for own in pair])[0]) == len(
            found[1]
        ):
            yield from zip(*found, strict=True)
    if key == "y" and problem.dynamics.has_walls:
        yield 0.0, 0.0
    laws = [in_general(own.dynamics).laws[key] for own in (problem, twin)]
    yield from [(laws[0].centre, laws[1].centre), (0.0, 0.0)]


def _moved(problem: Problem, twin: Problem, key: str, line: Line, ends: Range) -> Line:
    dynamics = in_general(twin.dynamics)
    if key not in dynamics.laws:
        return line
    if isinstance(line, BellLine):
        return BellLine.of(stationary_law(dynamics, key) or line.law, len(line))
    marks = {0: ends[0], len(line.widths): ends[1]}
    for before, after in _marks(problem, twin, key, line):
        gaps = np.abs(line.edges - before)
        atoms = np.flatnonzero((line.degrees == 0) & (gaps[1:] + gaps[:-1] < 2 * line.widths))
        if len(atoms):
            marks = {n: line.edges[n] + (after - before) for n in (atoms[0], atoms[0] + 1)} | marks
        elif gaps.min() < _ON_AN_EDGE * np.ptp(line.edges):
            marks.setdefault(edge := int(gaps.argmin()), line.edges[edge] + (after - before))
    return line.moved(marks)


class TwinSpace(ElementSpace):
    def __init__(self, first: ElementSpace, problem: Problem, twin: Problem, is_refined: bool) -> None:
        domain = first.grid.domain
        ranges = [_ends(problem, twin, *axis) for axis in zip(domain.keys, domain.ranges, strict=True)]
        lines = [_moved(problem, twin, *axis) for axis in zip(domain.keys, first.grid.axes, ranges, strict=True)]
        axes = tuple(replace(axis, interval=interval) for axis, interval in zip(domain.axes, ranges, strict=True))
        super().__init__(
            twin.dynamics, Mesh(replace(domain, axes=axes), *lines), first.backend, first.solver.tolerance, is_refined
        )
        if not np.array_equal(self.operator.constraints.nodes, first.operator.constraints.nodes):
            raise Unsuited("the change moves where the motion turns on a wall")
        self._first = first
        self.solver.borrow_from(first.solver)

    def _mean_over(self, laws: Sequence[Law]) -> list[np.ndarray]:
        """A start that leaves an edge must not read the jump there, only the slope of the element that it enters."""
        first, found = self._first, super()._mean_over(laws)
        usual = first._mean_over(first._laws)
        for axis, (law, before) in enumerate(zip(laws, first._laws, strict=True)):
            line, old = self.grid.axes[axis], first.grid.axes[axis]
            if not (law.is_random or isinstance(line, BellLine)) and before.centre in old.edges:
                side = int(law.centre > line.edges[np.searchsorted(old.edges, before.centre)])
                read = (
                    own.mean_over(np.array([at.centre]), np.ones(1), side) for own, at in ((line, law), (old, before))
                )
                found[axis] = usual[axis] + next(read) - next(read)
        return found
