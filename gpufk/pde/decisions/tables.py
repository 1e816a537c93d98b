"""Policies on lattices: coarse even ones to look at, and fine ones for paths to follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from gpufk.pde.elements.axis import ElementAxis
from gpufk.pde.elements.mesh import Mesh
from gpufk.problem.expressions import Node, Table, lookup, variable
from gpufk.problem.states import TIME, Range, wrapped

from .control import Control
from .plan import Decider, PolicySolution, interior_of, resampled
from .stopping import Stopping

# Points an axis, by the count of axes.
_SHOWN, _SIMULATED = {1: 2001, 2: 151, 3: 41}, {1: 4097, 2: 513, 3: 97, 4: 33}
_TAIL = 1e-5
_CROWDED = 30  # times its even share of the paths, in one cell
_POINTS_OF_A_MAP, _MOST_MAPS = 4097, 4


class Marginal(NamedTuple):
    """The distribution of paths along one axis."""

    places: np.ndarray
    shares: np.ndarray  # below each


def marginals_of(mesh: Mesh, weights: np.ndarray, axes: int) -> tuple[Marginal, ...]:
    marginals = []
    for axis, line in enumerate(mesh.axes[:axes]):
        along = np.abs(np.moveaxis(weights.reshape(mesh.shape), axis, 0).reshape(len(line), -1).sum(axis=1))
        marginals.append(Marginal(line.nodes, (along.cumsum() - along / 2) / along.sum()))
    return tuple(marginals)


def ranges_of(mesh: Mesh, marginals: Sequence[Marginal]) -> tuple[Range, ...]:
    """The ranges that hold all but the tails of the paths, clear of the truncation, and up to near walls."""
    ranges = []
    for axis, (marginal, clear) in enumerate(zip(marginals, interior_of(mesh), strict=False)):
        ends = np.interp([_TAIL, 1 - _TAIL], marginal.shares, marginal.places)
        ends = (ends - ends[::-1]) / 2 if abs(ends.sum()) < 0.1 * np.ptp(ends) else ends  # which puts a point at 0
        walls = np.array(mesh.domain.ranges[axis])
        sides = np.array(mesh.domain.sides[axis])
        reaches = (sides == "wrap") | ((sides != "cut") & (np.abs(ends - walls) < 0.1 * np.ptp(ends)))
        low, high = np.where(reaches, walls, ends.clip(*walls).clip(*clear)).tolist()
        ranges.append((low, high) if low < high else mesh.domain.ranges[axis])
    return tuple(ranges)


def _with_nodes(marginal: Marginal, line: ElementAxis) -> Marginal:
    places = np.union1d(marginal.places, line.nodes)
    of_nodes = np.interp(places, line.nodes, np.linspace(0, 1, len(line)))
    return Marginal(places, (np.interp(places, *marginal) + of_nodes) / 2)


def _graded(coordinate: Node, interval: Range, marginal: Marginal, count: int) -> tuple[Node, Range, np.ndarray]:
    """A coordinate in which an even lattice is fine where paths are, its range, and the places of that lattice.

    A state with a long tail leaves nearly all paths in a few cells of an even one. Each table of a coordinate then
    spreads those cells over half of the next range.
    """
    maps = list[tuple[np.ndarray, np.ndarray]]()

    def places_of(points: int) -> np.ndarray:
        places = np.linspace(*((0.0, 1.0) if maps else interval), points)
        for before, after in reversed(maps):
            places = np.interp(places, after, before)
        return places

    while len(maps) < _MOST_MAPS and np.ptp(np.interp(interval, *marginal)):
        if np.diff(np.interp(places_of(count), *marginal)).max() * count < _CROWDED:
            break
        shares = np.interp(places_of(_POINTS_OF_A_MAP), *marginal)
        spread = ((shares - shares[0]) / np.ptp(shares) + np.linspace(0, 1, _POINTS_OF_A_MAP)) / 2
        ends = (0.0, 1.0) if maps else interval
        coordinate = lookup(Table((ends,), spread), coordinate)
        maps.append((np.linspace(*ends, _POINTS_OF_A_MAP), spread))
    return coordinate, (0.0, 1.0) if maps else interval, places_of(count)


def _signed_distance(stops: np.ndarray, places: Sequence[np.ndarray], is_strict: bool) -> np.ndarray:
    """The distance to the edge of a region, over the lattice's size, and positive inside.

    The edge lies half-way between two points or, if it `is_strict`, on the one inside.
    """
    if stops.all() or not stops.any():
        return 2.0 * stops - 1
    inside, outside = (
        scipy.ndimage.distance_transform_edt(mask, return_distances=False, return_indices=True)
        for mask in (stops, ~stops)
    )
    nearest = zip(places, np.where(stops, inside, outside), np.indices(stops.shape), strict=True)
    distances = np.sqrt(sum(((along[there] - along[here]) / np.ptp(along)) ** 2 for along, there, here in nearest))
    return distances * np.where(stops, 1e-3 if is_strict else 1, -1)


@dataclass(frozen=True)
class Policy:
    """A policy in terms of the states' keys on a grid."""

    decider: Decider
    plan: PolicySolution
    ranges: tuple[Range, ...]
    marginals: tuple[Marginal, ...]

    def places(self) -> list[np.ndarray]:
        return [np.linspace(*interval, _SHOWN[len(self.ranges)]) for interval in self.ranges]

    def _on(self, places: list[np.ndarray], nodal: np.ndarray) -> np.ndarray:
        if isinstance(self.decider, Stopping):
            # Where a reward jumps, a path that stopped a hair too soon would lose all of it.
            least = 1 - 1e-9 if self.decider.has_jumps else 0.5
            return resampled(self.plan.mesh, nodal * 1.0, places, is_smooth=False) > least
        assert isinstance(self.decider, Control)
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
        count = _SIMULATED[len(coordinates) + (len(times) > 1)]
        marginals = self.marginals
        if isinstance(self.decider, Stopping) and (len(coordinates) == 1 or self.decider.has_jumps):
            # The mesh was fitted to the edge of the region and to the reward's narrow shapes, so its nodes count too.
            marginals = tuple(_with_nodes(*axis) for axis in zip(marginals, self.plan.mesh.axes, strict=False))
        axes = (_graded(*axis, count) for axis in zip(coordinates, self.ranges, marginals, strict=True))
        graded, ranges, places = zip(*axes, strict=True)
        values = self._on(list(places), nodal)
        if isinstance(self.decider, Stopping):
            values = np.array([_signed_distance(stops, places, self.decider.has_jumps) for stops in values])
        if len(times) == 1:
            return lookup(Table(ranges, np.ascontiguousarray(values[0])), *graded)
        return lookup(Table(((0.0, float(times[-1])), *ranges), values), TIME, *graded)
