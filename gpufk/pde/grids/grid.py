"""The nodes. An axis is a smooth map of equally spaced points, so that errors fall in step with the spacing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpufk.pde.domain.chart import Chart
from gpufk.pde.domain.domain import Domain, DomainAxis, Side
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import roots
from gpufk.problem.states import Range, stretch

_LAYER = 0.3


@dataclass(frozen=True, eq=False)
class Axis:
    nodes: np.ndarray
    gaps: np.ndarray  # between neighbours; kept apart because differences of positions lose digits near a wall
    index_of: Callable[[np.ndarray], np.ndarray]  # the fractional index of a position
    kink: int | None = None  # a node that stencils must not reach across
    seam: float = 0.0  # on a circle, the gap from the last node to the first

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def cell_edges(self) -> np.ndarray:
        ends = self.nodes[:1] - self.seam / 2, self.nodes[-1:] + self.seam / 2
        return np.concatenate([ends[0], self.nodes[:-1] + self.gaps / 2, ends[1]])

    @property
    def lengths(self) -> np.ndarray:
        """The nodes' weights in an integral."""
        return np.diff(self.cell_edges) if len(self) > 1 else np.ones(1)

    def subset(self, kept: np.ndarray) -> "Axis":
        def index_of(values: np.ndarray) -> np.ndarray:
            return np.interp(self.index_of(values), kept, np.arange(len(kept)))

        return Axis(self.nodes[kept], np.add.reduceat(self.gaps, kept[:-1]), index_of)


ONE_NODE = Axis(np.zeros(1), np.zeros(0), np.zeros_like)  # the second axis of a problem with one state


class Nodes:
    """Node (i, j) has position q.nodes[i], velocity y.nodes[j] and index i × len(y) + j. A third axis comes last."""

    domain: Domain
    q: Any
    y: Any

    @property
    def axes(self) -> tuple[Any, ...]:
        return self.q, self.y

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def spread(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Values along one axis, shaped to broadcast over the others."""
        return values.reshape([-1 if n == axis else 1 for n in range(len(self.axes))])

    @property
    def places(self) -> dict[str, Any]:
        """Each state at every node, to be broadcast."""
        return {key: self.spread(n, self.axes[n].nodes) for n, key in enumerate(self.domain.keys)}

    def places_at(self, nodes: Any) -> dict[str, Any]:
        indices = np.unravel_index(nodes, self.shape)
        return {key: axis.nodes[index] for key, axis, index in zip(self.domain.keys, self.axes, indices, strict=True)}

    def side(self, axis: int, side: int) -> tuple[slice, ...]:
        """The index of the nodes at the low (0) or the high (1) end of an axis, which keeps its dimension."""
        return *[slice(None)] * axis, slice(-1, None) if side else slice(1)

    def outward(self, side: int) -> np.ndarray:
        """Whether each velocity points out of the low (0) or the high (1) side."""
        return self.y.nodes > 0 if side else self.y.nodes < 0


@dataclass(frozen=True, eq=False)
class Grid(Nodes):
    domain: Domain
    high_order: bool
    q: Axis
    y: Axis


def build_grid(dynamics: Dynamics, domain: Domain, scheme: str, resolution: int, *, extended: bool = False) -> Grid:
    """A grid of 2 × resolution + 1 nodes an axis.

    `extended` adds nodes beyond each truncation, as far as there is room.
    """
    q, y = domain.axes
    is_graded = scheme == "graded"
    has_corners = is_graded and domain.has_walls and "q" not in dynamics.noisy | dynamics.constants
    # An oscillator's period ends in constraint rows instead of a seam.
    nodes = partial(_axis, n=resolution, extended=extended, has_seam=not dynamics.oscillator)
    along_q = nodes(q, walls_are_far=domain.walls_are_far if has_corners else None)
    if domain.dimension == 1:
        return Grid(domain, is_graded, along_q, ONE_NODE)
    return Grid(domain, is_graded, along_q, nodes(y, turning=_turning(dynamics, domain) if has_corners else None))


def _turning(dynamics: Dynamics, domain: Domain) -> float | None:
    """The y at which q turns round on its walls, if that is the same for both."""
    low, high = stretch(domain.ranges[1], 0.98)
    if "wrap" in domain.sides[1] or "t" in dynamics.drifts["q"].variables:
        return None
    walls = [place for place, side in zip(domain.ranges[0], domain.sides[0], strict=True) if side != "cut"]
    zeros = (
        [0.0]
        if dynamics.oscillator or "q" in dynamics.velocities
        else [y for q in walls for y in roots(dynamics.drifts["q"], "y", np.linspace(low, high, 1001), {"q": q})]
    )
    return zeros[0] if zeros and np.ptp(zeros) < 1e-9 * (high - low) and low < zeros[0] < high else None


def _axis(
    span: DomainAxis,
    n: int,
    extended: bool,
    has_seam: bool,
    turning: float | None = None,
    walls_are_far: bool | None = None,
) -> Axis:
    interval, limits = span.in_chart(span.interval), span.in_chart(span.limits)
    cut = [side == "cut" for side in span.sides]
    is_crowded = turning is not None or walls_are_far is not None
    widest_gap = (interval[1] - interval[0]) / n * (2.5 if turning is not None else 1.25 if is_crowded else 0.5)
    extra = extended * math.ceil(n / (4 if turning is None else 8))
    free = interval[0] - limits[0], limits[1] - interval[1]
    below, above = (int(min(extra, max(0, free[side]) / widest_gap)) * cut[side] for side in (0, 1))
    if "wrap" in span.sides and has_seam:
        axis = on_a_circle(interval, n)
    elif walls_are_far is not None:
        axis = crowded_at_walls(interval, cut, walls_are_far, n, below, above)
    elif turning is not None:
        axis = crowded_at(span.in_chart((turning, turning))[0], interval, n, below, above)
    else:
        axis = uniform(interval, n, below, above)
    return through(span.chart, axis, span.interval, span.sides) if span.chart else axis


def through(chart: Chart, axis: Axis, interval: Range, sides: tuple[Side, Side]) -> Axis:
    """From an axis in the chart's coordinate to one in position."""
    nodes = chart.position(axis.nodes)
    for side, kind in enumerate(sides):
        nodes[-side] = nodes[-side] if kind == "cut" or axis.seam else interval[side]
    gaps = np.where(axis.gaps > 1e-5, np.diff(nodes), axis.gaps * chart.unit_at((nodes[1:] + nodes[:-1]) / 2))
    seam = interval[1] - interval[0] - np.ptp(nodes) if axis.seam else 0.0
    if axis.kink is not None and abs(nodes[axis.kink]) < 1e-9 * np.ptp(nodes):
        nodes[axis.kink] = 0
    return Axis(nodes, gaps, lambda values: axis.index_of(chart.coordinate(values)), axis.kink, seam)


def uniform(interval: Range, n: int, below: int, above: int) -> Axis:
    middle, half = (interval[0] + interval[1]) / 2, (interval[1] - interval[0]) / 2
    nodes = middle + half * (np.arange(-n - below, n + above + 1) / n)
    nodes[below], nodes[below + 2 * n] = interval
    return Axis(nodes, np.full(len(nodes) - 1, half / n), lambda values: (values - middle) / half * n + n + below)


def crowded_at(middle: float, interval: Range, n: int, below: int, above: int) -> Axis:
    """The distance from `middle` grows like the square of the index. The solution is singular where a wall meets the
    velocity at which the motion turns."""
    t = np.arange(-n - below, n + above + 1) / n
    under, over = middle - interval[0], interval[1] - middle
    offsets = np.where(t < 0, under, over) * t * np.abs(t)

    def index_of(values: np.ndarray) -> np.ndarray:
        away = values - middle
        return np.sign(away) * np.sqrt(np.abs(away) / np.where(away < 0, under, over)) * n + n + below

    return Axis(middle + offsets, np.diff(offsets), index_of, kink=n + below)


def on_a_circle(interval: Range, n: int) -> Axis:
    """The seam lies half-way between two nodes, so that what jumps there is no trouble."""
    low, gap = interval[0], (interval[1] - interval[0]) / (2 * n)
    centres = low + gap * (np.arange(2 * n) + 0.5)
    return Axis(centres, np.full(2 * n - 1, gap), lambda at: (at - low) / gap - 0.5, seam=gap)


def _double_sine(inward: np.ndarray) -> np.ndarray:
    """1 − m(m(1 − inward)) with m(s) = sin(πs/2), in a form that keeps its digits near the wall."""
    return 2 * np.sin(np.pi / 2 * np.sin(np.pi / 4 * inward) ** 2) ** 2


def _thin_layer(inward: np.ndarray) -> np.ndarray:
    """Nearly even beyond a layer at the wall, for the steep tail of a density that seldom gets there."""
    return inward**4 * ((1 + _LAYER**2) / (inward**2 + _LAYER**2)) ** 1.5


def crowded_at_walls(interval: Range, cut: Sequence[bool], are_far: bool, n: int, below: int, above: int) -> Axis:
    """The distance from a wall grows like the fourth power of the index.

    The index maps to s from −1 to 1 between two walls, and from 0 where a side is cut.
    """
    low, high = interval
    profile = _thin_layer if are_far else _double_sine
    first = 0.0 if cut[0] else -1.0
    last = 0.0 if cut[1] else 1.0
    half = (high - low) / (last - first)
    s = first + (last - first) * (np.arange(-below, 2 * n + above + 1) / (2 * n))
    to_wall = half * profile(1 - np.abs(s))
    middle = low if cut[0] else high if cut[1] else (low + high) / 2
    lower_wall = middle - half if cut[0] else low
    upper_wall = middle + half if cut[1] else high
    nodes = np.where(s < 0, lower_wall + to_wall, np.where(s > 0, upper_wall - to_wall, middle))

    def index_of(values: np.ndarray) -> np.ndarray:
        distance = np.where(values < middle, values - lower_wall, upper_wall - values) / half
        inward = np.zeros(len(values))
        for bit in range(1, 54):
            inward += 0.5**bit * (profile(inward + 0.5**bit) <= distance)
        inward[distance >= 1] = 1
        return (np.sign(values - middle) * (1 - inward) - first) / (last - first) * 2 * n + below

    return Axis(nodes, np.abs(np.diff(to_wall)), index_of)
