"""A coordinate in which a steep force looks mild. Grids are laid out in it, so that they crowd where it is not."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from gpufk.base.caching import cached_property
from gpufk.problem.expressions import Node, all_roots, bends, derivative, evaluate, switches
from gpufk.problem.states import Pole, Range, stretch

# The restoring force times the motion's width, over its most kinetic energy: 6 for a linear spring, 27 for a cubic.
_STEEP = 60
_NARROW = 1 / 150  # of the motion's width: the grids that may end a refinement are hardly finer
_WIDTHS_PER_UNIT = 2.0
_MOST_CENTRES = 50
_GRADING = 2.0  # by how much the length of the chart's unit may change over a distance of 1
_ENERGIES_CHARTED = 40


@dataclass(frozen=True, eq=False)
class Chart:
    """A unit is the distance in which the spring turns the fastest motion by a radian, or less where the force has a
    narrow shape. Beyond the table it is even."""

    positions: np.ndarray
    units: np.ndarray

    @cached_property
    def _splines(self) -> tuple[Any, Any]:
        coordinates = scipy.integrate.cumulative_trapezoid(1 / self.units, self.positions, initial=0)
        there = scipy.interpolate.CubicHermiteSpline(self.positions, coordinates, 1 / self.units)
        return there, scipy.interpolate.CubicHermiteSpline(coordinates, self.positions, self.units)

    def coordinate(self, position: Any) -> Any:
        return _continued(self._splines[0], position)

    def position(self, coordinate: Any) -> Any:
        return _continued(self._splines[1], coordinate)

    def unit_at(self, position: Any) -> Any:
        return np.interp(position, self.positions, self.units)

    def stretch(self, interval: Range, factor: float) -> Range:
        low, high = self.position(np.array(stretch(self.coordinate(np.array(interval)), factor))).tolist()
        return low, high


def _continued(spline: Any, points: Any) -> Any:
    inside = np.clip(points, spline.x[0], spline.x[-1])
    return spline(inside) + (points - inside) * spline(inside, 1)


def shape_widths(
    force: Node, poles: Sequence[Pole], low: float, high: float, *, with_bands: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Positions that lie ever closer beside each switch, pole and bend, and the width of the force's shape at each."""
    even = np.linspace(low, high, 4001)
    width = high - low
    edges = np.unique(all_roots(switches(force, kinks=True), "q", even))
    edges = edges[np.diff(edges, prepend=-np.inf) > 1e-9 * width]
    shapes = [(u, breadth) for u, breadth in bends(force) if u.variables == {"q"}]
    centres = np.unique(all_roots([node for u, _ in shapes for node in (u, derivative(u, "q"))], "q", even))
    places = np.array([*(pole.place for pole in poles if pole.is_fixed), *edges, *centres[:_MOST_CENTRES]])
    offsets = width * np.geomspace(1e-10, 1e-2, 600)
    q = np.unique(np.concatenate([even, (places[:, None] + np.concatenate([-offsets, offsets])).ravel()]))
    q = q[(low <= q) & (q <= high) & (np.diff(q, prepend=-np.inf) > 1e-13 * width)]

    widths = np.full(len(q), np.inf)
    with np.errstate(all="ignore"):
        for u, breadth in shapes:
            widths = np.fmin(widths, evaluate(breadth, {"q": q}) / np.abs(evaluate(derivative(u, "q"), {"q": q})))
    for begin, end in itertools.pairwise(edges) if with_bands else ():
        widths = np.where((begin <= q) & (q <= end), np.minimum(widths, end - begin), widths)
    return q, widths


class Terrain(NamedTuple):
    """What decides the chart of an axis. Expressions call its state q, and the state that is its rate y."""

    force: Node  # whose bends and jumps the nodes must follow
    poles: Sequence[Pole]
    acceleration: Node | None  # if that of the state at rest has a potential
    speed: float  # the highest that the state has
    usual: Range  # where it is not rare


def narrowest_shape(terrain: Terrain, interval: Range) -> float:
    """The width of the narrowest bend or band that the force has in an interval."""
    return float(shape_widths(terrain.force, terrain.poles, *interval)[1].min())


def chart_for(terrain: Terrain, interval: Range, limits: Range) -> tuple[Chart | None, Range]:
    """A chart, unless the force is mild, and the interval widened up each steep side as far as a path can get."""
    force, poles, acceleration, speed, _ = terrain
    if "q" not in force.variables:
        return None, interval
    far = stretch(interval, 6)
    near = stretch(interval, 1.5)
    width = interval[1] - interval[0]
    q, widths = shape_widths(force, poles, max(far[0], limits[0]), min(far[1], limits[1]))
    at_rest, energy = {"q": q, "y": 0.0, "delta": 0.0, "plastic": 0.0, "t": 0.0}, speed**2 / 2
    push, spring = (
        np.clip(evaluate(node, at_rest) + 0 * q, -1e150, 1e150)
        for node in (acceleration or force, -derivative(acceleration or force, "q"))
    )
    if np.isnan(push).any():
        return None, interval

    # Every grid would step over a narrow shape, and so all of them would agree on the wrong answer.
    is_needed = bool(widths[(interval[0] <= q) & (q <= interval[1])].min(initial=np.inf) < _NARROW * width)
    ends = list(interval)
    kept = np.ones(len(q), bool)
    has_potential = acceleration is not None
    for side, outward in enumerate((-1, 1) if has_potential else ()):
        usual = np.clip(terrain.usual[side], *stretch(interval, 0.9))
        beyond = np.flatnonzero(outward * (q - usual) > 0)[::outward]
        if len(beyond) < 2:
            continue
        potential = -scipy.integrate.cumulative_trapezoid(push[beyond], q[beyond], initial=0)
        rise = np.maximum.accumulate(potential - np.minimum.accumulate(potential))
        is_near = outward * (q[beyond] - near[side]) <= 0
        if rise[-1] > 0 and np.max(-outward * push[beyond][is_near], initial=0) * width > _STEEP * energy:
            top = q[beyond[min(int(np.searchsorted(rise, energy)), len(beyond) - 1)]]
            ends[side] = outward * max(outward * top, outward * interval[side])
            is_needed = True
        kept[beyond[(rise > _ENERGIES_CHARTED * energy) & (outward * (q[beyond] - ends[side]) > 0)][1:]] = False
    if not is_needed:
        return None, interval
    frequency = np.sqrt(np.fmax(spring * has_potential, (2 * speed / width) ** 2))
    units = np.minimum(speed / frequency, _WIDTHS_PER_UNIT * widths)
    q, units = q[kept], units[kept]
    units = np.minimum.accumulate(units - _GRADING * q) + _GRADING * q
    units = np.minimum.accumulate((units + _GRADING * q)[::-1])[::-1] - _GRADING * q
    return Chart(q, np.maximum(units, 1e-12 * width)), (float(ends[0]), float(ends[1]))
