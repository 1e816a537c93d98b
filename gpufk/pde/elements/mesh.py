"""From a base mesh to its elements at one level of refinement."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gpufk.base.keys import stored_as
from gpufk.pde.domain.domain import Domain
from gpufk.pde.grids.grid import Nodes
from gpufk.problem.starts import Law

from .axis import POINT, ElementAxis
from .hermite import HermiteAxis

_GENTLE = 0.13


class Level(NamedTuple):
    degree: int
    depth: float  # about how many layers lead into a corner
    pieces: int = 1  # into which each element of the base mesh is cut
    # Whether the layers reach exactly that deep. A depth that grows slowly would else leave the innermost element, and
    # its error, the same on three meshes.
    is_gradual: bool = False


@stored_as("Focus(place, ratio, layers, innermost)")
class GradingPoint(NamedTuple):
    """An edge at which the solution is singular. Layers shrink toward it by `ratio`, and their degree falls."""

    place: float
    ratio: float
    layers: float  # for each unit of a level's depth
    innermost: int = 2  # the degree there

    def at_degree(self, degree: int) -> "GradingPoint":
        """The grading for a degree. High ones gain from gentler layers, of which it takes more to reach as deep."""
        ratio = max(self.ratio, _GENTLE * (degree >= 7))
        return self._replace(ratio=ratio, layers=self.layers * math.log(self.ratio) / math.log(ratio))


@stored_as("Outline(edges, foci=grading_points, guards, is_circle, is_mirrored, atom, bell=gaussian, crowding)")
@dataclass(frozen=True)
class BaseAxis:
    """The elements of one axis that have the full degree."""

    edges: tuple[float, ...]
    grading_points: tuple[GradingPoint, ...] = ()
    # How many elements at each end have a low degree. They shield the others from the truncation.
    guards: tuple[int, int] = (0, 0)
    is_circle: bool = False
    is_mirrored: bool = False  # then the edges and grading points are those from 0 up
    atom: float | None = None  # where the state starts, if it may stay there for a while
    gaussian: Law | None = None  # the stationary law of a state that needs no elements
    crowding: int = 1  # by which its nodes are multiplied

    def with_edges(self, more: np.ndarray) -> Self:
        return replace(self, edges=tuple(np.union1d(self.edges, np.abs(more) if self.is_mirrored else more).tolist()))

    def line(self, level: Level) -> ElementAxis:
        if self.gaussian:
            return HermiteAxis.of(self.gaussian, (2 * level.degree + 2) * self.crowding * level.pieces)
        grading_points = {point.place: point for point in self.grading_points}
        elements = []
        for parent, ends in enumerate(itertools.pairwise(self.edges)):
            for low, high in itertools.pairwise(np.linspace(*ends, level.pieces + 1).tolist()):
                point = grading_points.get(low) or grading_points.get(high)
                point = point and point.at_degree(level.degree)
                layers = round(point.layers * level.depth) if point else 0
                if not point or not layers:
                    is_guard = not self.guards[0] <= parent < len(self.edges) - 1 - self.guards[1]
                    elements.append((low, high - low, level.degree // 2 + 1 if is_guard else level.degree, parent))
                    continue
                ratio = point.ratio ** (point.layers * level.depth / layers if level.is_gradual else 1)
                reaches = np.append((high - low) * ratio ** np.arange(layers + 1), 0)
                lows = low + reaches[1:] if point.place == low else np.append(low, high - reaches[1:-1])
                degrees = np.linspace(level.degree, point.innermost, layers + 1).round().astype(int)
                inward = list(zip(lows, -np.diff(reaches), degrees, [parent] + [-1] * layers, strict=True))
                elements += inward[::-1] if point.place == low else inward
        lows, widths, degrees, parents = map(np.array, zip(*elements, strict=True))
        edges = np.append(lows, self.edges[-1])
        if self.is_mirrored:
            edges = np.concatenate([-edges[:0:-1], edges])
            widths, degrees, parents = (np.concatenate([part[::-1], part]) for part in (widths, degrees, parents))
        line = ElementAxis(edges, widths, degrees, parents, self.is_circle, self.is_mirrored)
        return line if self.atom is None else line.with_atom(self.atom)


@dataclass(frozen=True, eq=False)
class Mesh(Nodes):
    domain: Domain
    q: ElementAxis
    y: ElementAxis
    third: ElementAxis | None = None

    @property
    def axes(self) -> tuple[ElementAxis, ...]:
        return (self.q, self.y) if self.third is None else (self.q, self.y, self.third)

    @property
    def elements(self) -> np.ndarray:
        """The element of each node, as [node, axis]."""
        along = np.meshgrid(*(line.owners for line in self.axes), indexing="ij")
        return np.stack(along, axis=-1, dtype=np.int32).reshape(self.size, -1)

    @property
    def degree(self) -> int:
        return int(max(self.q.degrees.max(), self.y.degrees.max()))


@stored_as("Layout(domain, outlines=base_axes)")
@dataclass(frozen=True)
class BaseMesh:
    """All that the meshes of one refinement share."""

    domain: Domain
    base_axes: tuple[BaseAxis, ...]  # one for each state

    def mesh(self, level: Level) -> Mesh:
        lines = [base_axis.line(level) for base_axis in self.base_axes]
        return Mesh(self.domain, *lines, *[POINT] * (self.domain.dimension == 1))
