"""A coordinate in which a steep force looks mild. Grids are laid out in it, so that they crowd into a stiff stop."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicHermiteSpline

from ..dynamics import Dynamics
from ..expressions import ZERO, derivative, evaluate, roots, switches
from ..survey import Range, Survey

# The restoring force times the motion's width, over its most kinetic energy: 6 for a linear spring, 27 for a cubic.
_STEEP = 60
_GRADING = 2.0  # by how much the length of the chart's unit may change over a distance of 1
_ENERGIES_CHARTED = 40


def stretch(interval: Range, factor: float) -> Range:
    margin = (interval[1] - interval[0]) / 2 * (factor - 1)
    return interval[0] - margin, interval[1] + margin


@dataclass(frozen=True, eq=False)
class Chart:
    """A unit is the distance in which the spring turns the fastest motion by a radian. Beyond the table it is even."""

    positions: np.ndarray
    units: np.ndarray

    def __post_init__(self) -> None:
        coordinates = cumulative_trapezoid(1 / self.units, self.positions, initial=0)
        object.__setattr__(self, "_to", CubicHermiteSpline(self.positions, coordinates, 1 / self.units))
        object.__setattr__(self, "_back", CubicHermiteSpline(coordinates, self.positions, self.units))

    def __repr__(self) -> str:
        return f"Chart({self.units.min():.3g}, {self.units.max():.3g})"

    def coordinate(self, position: Any) -> Any:
        return _continued(vars(self)["_to"], position)

    def position(self, coordinate: Any) -> Any:
        return _continued(vars(self)["_back"], coordinate)

    def unit_at(self, position: Any) -> Any:
        return np.interp(position, self.positions, self.units)

    def stretch(self, interval: Range, factor: float) -> Range:
        low, high = self.position(np.array(stretch(self.coordinate(np.array(interval)), factor))).tolist()
        return low, high


def _continued(spline: CubicHermiteSpline, points: Any) -> Any:
    inside = np.clip(points, spline.x[0], spline.x[-1])
    return spline(inside) + (points - inside) * spline(inside, 1)


def _samples(dynamics: Dynamics, low: float, high: float) -> np.ndarray:
    """Evenly spread, and ever closer beside each switch and each pole."""
    even = np.linspace(low, high, 4001)
    kinks = [switch for switch in switches(dynamics.force, kinks=True) if switch.variables == {"q"}]
    places = np.array(
        [
            *(pole.place for pole in dynamics.poles if pole.is_fixed),
            *(root for kink in kinks for root in roots(kink, "q", even)),
        ]
    )
    offsets = (high - low) * np.geomspace(1e-10, 1e-2, 600)
    points = np.unique(np.concatenate([even, (places[:, None] + np.concatenate([-offsets, offsets])).ravel()]))
    points = points[(low <= points) & (points <= high)]
    return points[np.diff(points, prepend=-np.inf) > 1e-13 * (high - low)]


def chart_for(dynamics: Dynamics, found: Survey, cuts: Range, room: Range) -> tuple[Chart | None, Range]:
    """None where the force is mild. Otherwise also the cuts, moved up each steep side as far as a path can climb."""
    if derivative(dynamics.force, "q") == ZERO or dynamics.slip != ZERO or dynamics.period:
        return None, cuts
    far, near, width = stretch(cuts, 6), stretch(cuts, 1.5), cuts[1] - cuts[0]
    q, speed = _samples(dynamics, max(far[0], room[0]), min(far[1], room[1])), np.abs(found.reach[1]).max()
    at_rest, energy = {"q": q, "y": 0.0, "plastic": 0.0, "t": 0.0}, speed**2 / 2
    push, spring = (
        evaluate(n, at_rest) + 0 * q for n in (dynamics.acceleration, -derivative(dynamics.acceleration, "q"))
    )
    if np.isnan(push).any():
        return None, cuts
    push, spring = (np.clip(values, -1e150, 1e150) for values in (push, spring))
    ends, kept, is_steep = list(cuts), np.ones(len(q), bool), False
    for side, outward in enumerate((-1, 1)):
        usual = np.clip(found.usual_reach[side], *stretch(cuts, 0.9))
        beyond = np.flatnonzero(outward * (q - usual) > 0)[::outward]
        if len(beyond) < 2:
            continue
        potential = -cumulative_trapezoid(push[beyond], q[beyond], initial=0)
        climb = np.maximum.accumulate(potential - np.minimum.accumulate(potential))
        is_near = outward * (q[beyond] - near[side]) <= 0
        if np.max(-outward * push[beyond][is_near], initial=0) * width > _STEEP * energy:
            top = q[beyond[min(np.searchsorted(climb, energy), len(beyond) - 1)]]
            ends[side], is_steep = outward * max(outward * top, outward * cuts[side]), True
        kept[beyond[(climb > _ENERGIES_CHARTED * energy) & (outward * (q[beyond] - ends[side]) > 0)][1:]] = False
    if not is_steep:
        return None, cuts
    q, units = q[kept], speed / np.sqrt(np.fmax(spring[kept], (2 * speed / width) ** 2))
    units = np.minimum.accumulate(units - _GRADING * q) + _GRADING * q
    units = np.minimum.accumulate((units + _GRADING * q)[::-1])[::-1] - _GRADING * q
    return Chart(q, np.maximum(units, 1e-12 * width)), (float(ends[0]), float(ends[1]))
