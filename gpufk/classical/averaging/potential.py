"""The potential of the restoring force, as far as a mass of some energy can get."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PPoly

from gpufk.base.errors import unsuited
from gpufk.pde.elements.axis import gauss
from gpufk.problem.expressions import Node, all_roots, evaluate, roots, substituted, switches
from gpufk.problem.states import Range

from .mass import Mass

_WAY = np.concatenate([[0], np.geomspace(1e-15, 1e15, 12_000)])
_PIECES, _POINTS = 2000, 4
_BISECTIONS = 56
_MOST_EXTREMA = 60


class Potential:
    """A potential that is 0 at `origin`, and monotone between its `extrema`, which include its two ends."""

    def __init__(self, mass: Mass, limits: Range, top: float, watched: Sequence[Node], *, with_far_wells: bool) -> None:
        """`limits` are the walls. `watched` expressions may jump, and anything does at the `break_places`."""
        self.mass, key = mass, mass.position.key
        self._push = substituted(mass.push, {key: mass.position.wrapped}) if mass.position.has("wrap") else mass.push
        self.origin = float(np.clip(mass.position.start.centre, *limits))
        if mass.position.has("wrap"):
            limits = self._one_turn()
        low, high = (self._end(side, limits[side], top, with_far_wells) for side in (0, 1))
        self.is_walled = low == limits[0], high == limits[1]
        even = np.linspace(low, high, _PIECES + 1)
        break_places = all_roots([s for node in (self._push, *watched) for s in switches(node, kinks=True)], key, even)
        self._curve = self._fitted(np.union1d(even, break_places))
        turning = roots(self._push, key, self._curve.x) if self._push.variables else []
        self.extrema = np.union1d([low, high], turning)
        self.break_places = np.union1d(turning, break_places)
        if len(self.extrema) > _MOST_EXTREMA:
            raise unsuited(f"averaging takes a potential of up to {_MOST_EXTREMA // 2} wells, and this one has more")
        self.heights = self(self.extrema)

    def push(self, x: np.ndarray) -> np.ndarray:
        return evaluate(self._push, self.mass.state(x, 0.0)) + np.zeros_like(x)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._curve(x)

    def _fitted(self, edges: np.ndarray) -> PPoly:
        edges = edges[np.diff(edges, prepend=-np.inf) > 1e-13 * np.ptp(edges)]
        (fractions,), _ = gauss(np.array([0.0, 1.0]), _POINTS)
        powers = np.linalg.solve(np.vander(fractions), -self.push(gauss(edges, _POINTS)[0]).T)
        curve = PPoly(powers / np.diff(edges) ** np.arange(_POINTS)[::-1, None], edges).antiderivative()
        curve.c[-1] -= curve(self.origin)
        return curve

    def _one_turn(self) -> Range:
        """From the top of the highest hill to the same a turn later. Elastic walls there join both ways round."""
        low, high = (wall.place for wall in self.mass.position.walls)
        even = np.linspace(low, high, _PIECES + 1)
        curve = self._fitted(even)
        if abs(curve(high) - curve(low)) > 1e-6 * np.ptp(curve(even)):
            raise unsuited("a steady torque leaves this angle with no closed orbits to average over")
        tops = np.array([high, *(roots(self._push, self.mass.position.key, even) if self._push.variables else ())])
        top = float(tops[curve(tops).argmax()])
        top += (high - low) * math.ceil((self.origin - top) / (high - low))
        return top - (high - low), top

    def _end(self, side: int, wall: float, top: float, with_far_wells: bool) -> float:
        """A wall, or a place where it has risen well above `top`."""
        way = self.origin + (2 * side - 1) * _WAY
        way = np.append(way[(2 * side - 1) * (way - wall) < 0], [wall] * math.isfinite(wall))
        with np.errstate(all="ignore"):
            heights = -cumulative_trapezoid(self.push(way), way, initial=0)
        is_above = ~(heights <= 1.2 * top)
        if with_far_wells and not is_above.all():
            first = int(np.flatnonzero(~is_above)[-1]) + 1
            top = max(top, heights[:first].max())
            is_above = ~(heights <= 1.2 * top) & (np.arange(len(way)) >= first)
        if is_above.any() and np.isfinite(heights[is_above.argmax()]):
            return float(way[is_above.argmax()])
        if is_above.any() or math.isinf(wall):
            raise unsuited("averaging needs closed orbits, and this restoring force lets the mass escape")
        return wall

    def turning_points(self, energies: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """The turning points, as [side, orbit], of the orbits of these energies around these extrema."""
        order = np.arange(len(self.extrema))
        points = []
        for outward in (-1, 1):
            stops = (self.heights >= energies[:, None]) & (outward * (order - anchors[:, None]) > 0)
            nearest = order[::outward][stops[:, ::outward].argmax(axis=1)]
            outside = self.extrema[nearest]
            inside = self.extrema[np.clip(nearest - outward, 0, order[-1])]
            for _ in range(_BISECTIONS):
                is_inside = self(middle := (inside + outside) / 2) < energies
                inside = np.where(is_inside, middle, inside)
                outside = np.where(is_inside, outside, middle)
            points.append(np.where(stops.any(axis=1), inside, self.extrema[order[::outward][-1]]))
        return np.array(points)

    def anchors_of(self, x: np.ndarray) -> np.ndarray:
        """The extremum that lies downhill of each place."""
        above = np.searchsorted(self.extrema, x).clip(1, len(self.extrema) - 1)
        return above - (self.heights[above - 1] < self.heights[above])
