"""Policies on even lattices: coarse ones to look at, and fine ones for paths to follow."""

from dataclasses import dataclass

import numpy as np
import scipy

from gpufk.pde.elements.mesh import Mesh
from gpufk.problem.expressions import Node, Table, lookup, variable
from gpufk.problem.states import TIME, Range, wrapped

from .control import Control
from .plan import Decider, PolicySolution, interior_of, resampled

# Points an axis, by the count of axes.
_SHOWN, _SIMULATED = {1: 2001, 2: 151, 3: 41}, {1: 4097, 2: 513, 3: 97, 4: 33}
_TAIL = 1e-5


def ranges_of(mesh: Mesh, weights: np.ndarray, axes: int) -> tuple[Range, ...]:
    """The ranges that hold all but the tails of the weights, clear of the truncation, and up to near walls."""
    ranges = []
    for axis, (line, clear) in enumerate(zip(mesh.axes[:axes], interior_of(mesh), strict=False)):
        along = np.abs(np.moveaxis(weights.reshape(mesh.shape), axis, 0).reshape(len(line), -1).sum(axis=1))
        ends = np.interp([_TAIL, 1 - _TAIL], (along.cumsum() - along / 2) / along.sum(), line.nodes)
        ends = (ends - ends[::-1]) / 2 if abs(ends.sum()) < 0.1 * np.ptp(ends) else ends  # which puts a point at 0
        walls = np.array(mesh.domain.ranges[axis])
        sides = np.array(mesh.domain.sides[axis])
        reaches = (sides == "wrap") | ((sides != "cut") & (np.abs(ends - walls) < 0.1 * np.ptp(ends)))
        low, high = np.where(reaches, walls, ends.clip(*walls).clip(*clear)).tolist()
        ranges.append((low, high) if low < high else mesh.domain.ranges[axis])
    return tuple(ranges)


def _signed_distance(stops: np.ndarray) -> np.ndarray:
    """The distance to the edge of a region, in cells, and positive inside."""
    if stops.all() or not stops.any():
        return (2.0 * stops - 1) * max(stops.shape)
    distances = scipy.ndimage.distance_transform_edt
    return np.where(stops, distances(stops) - 0.5, 0.5 - distances(~stops))


@dataclass(frozen=True)
class Policy:
    """A policy in terms of the states' keys on a grid."""

    decider: Decider
    plan: PolicySolution
    ranges: tuple[Range, ...]

    def places(self, count: int = 0) -> list[np.ndarray]:
        return [np.linspace(*interval, count or _SHOWN[len(self.ranges)]) for interval in self.ranges]

    def _on(self, places: list[np.ndarray], nodal: np.ndarray) -> np.ndarray:
        if not isinstance(self.decider, Control):
            return resampled(self.plan.mesh, nodal * 1.0, places, is_smooth=False) > 0.5
        slopes = resampled(self.plan.mesh, nodal, places, is_smooth=True)
        slopes[np.abs(slopes) < 1e-12 * np.abs(slopes).max()] = 0
        return self.decider.strength(slopes) - self.decider.strength(-slopes)

    def shown(self) -> np.ndarray:
        """The policy at time 0, as [horizon, state, ...]."""
        return 1.0 * self._on(self.places(), np.array([nodal[0] for _, nodal in self.plan.policies]))

    def node(self, horizon: int = 0) -> Node:
        """The force, or what is positive where it is best to stop."""
        (times, nodal), domain = self.plan.policies[horizon], self.plan.mesh.domain
        coordinates = [
            wrapped(variable(key), *ends) if "wrap" in sides else variable(key)
            for key, ends, sides in zip(domain.keys, self.ranges, domain.sides, strict=False)
        ]
        values = self._on(self.places(_SIMULATED[len(coordinates) + (len(times) > 1)]), nodal)
        values = values if isinstance(self.decider, Control) else np.array(list(map(_signed_distance, values)))
        if len(times) == 1:
            return lookup(Table(self.ranges, np.ascontiguousarray(values[0])), *coordinates)
        return lookup(Table(((0.0, float(times[-1])), *self.ranges), values), TIME, *coordinates)
