"""Finite-difference weights and Lagrange interpolation along one axis."""

import math

import numpy as np

from gpufk.pde.domain.domain import Side
from gpufk.problem.starts import Law
from gpufk.problem.states import Range

from .grid import Axis, Grid

REACH = 2
OFFSETS = np.arange(-REACH, REACH + 1)
_DEVIATIONS_OF_A_START, _PIECES_OF_A_START = 8, 200
_GAUSS = np.polynomial.legendre.leggauss(4)


def _derivative_weights(axis: Axis, order: int, behind: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """weights[offset, node] on u(node + offset) − u(node), from the polynomial through the nodes in reach."""
    count = len(axis)
    weights = np.zeros((len(OFFSETS), count))
    gaps = np.pad(axis.gaps, REACH)
    before, after = gaps[1 : count + 1], gaps[2 : count + 2]
    distances = np.array([-before - gaps[:count], -before, 0 * after, after, after + gaps[3:]])
    for back, forth in set(zip(behind.tolist(), ahead.tolist(), strict=True)):
        if back + forth < order:
            continue
        nodes = np.flatnonzero((behind == back) & (ahead == forth))
        used = np.array([offset + REACH for offset in range(-back, forth + 1) if offset])
        unit = np.abs(distances[used][:, nodes]).max(axis=0)
        powers = (distances[used][:, nodes] / unit).T[:, None, :] ** np.arange(1, len(used) + 1)[:, None]
        solved = np.linalg.inv(powers)[:, :, order - 1].T
        weights[np.ix_(used, nodes)] = math.factorial(order) * solved / unit**order
    return weights


def _stencil_reach(axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """How many nodes each stencil may use on either side."""
    index = np.arange(len(axis))
    behind = np.minimum(index, REACH)
    ahead = np.minimum(index[::-1], REACH)
    if axis.kink is not None:
        behind[axis.kink : axis.kink + 2] = ahead[axis.kink - 1 : axis.kink + 1] = 1
    return behind, ahead


def position_weights(axis: Axis, high_order: bool) -> np.ndarray:
    """Upwind differences [rising, falling], of third order if `high_order`. Motion out of the grid is dropped.

    They are differences of u over the same differences of q. The two or three nodes beside a wall, where each gap
    is many times the last, keep first order: there a wider stencil leans downwind and slows every iterative solver.
    """

    def rising(gaps: np.ndarray) -> np.ndarray:
        weights = np.zeros((len(OFFSETS), len(gaps) + 1))
        weights[REACH + 1, :-1] = 1 / gaps
        if high_order:
            behind, ahead, beyond = gaps[:-2], gaps[1:-1], gaps[2:]
            third_order = np.array([[0], [-2], [0], [6], [-1]]) / (2 * behind + 5 * ahead - beyond)
            weights[:, 1:-2] = np.where((ahead < 3 * behind) & (behind < 3 * ahead), third_order, weights[:, 1:-2])
        return weights

    return np.array([rising(axis.gaps), -rising(axis.gaps[::-1])[::-1, ::-1]])


def velocity_weights(axis: Axis, high_order: bool) -> np.ndarray:
    """Weights [rising, falling, diffusion]: central differences of order 4, or upwind and three-point ones."""
    behind, ahead = _stencil_reach(axis)
    even = np.minimum(np.minimum(behind, ahead), REACH if high_order else 1)
    upwind = np.minimum(even, 1)
    downwind = even if high_order else 0 * even
    if high_order:
        downwind = downwind.copy()
        upwind = even
        downwind[[1, -2]] = 0  # beside a truncation, central differences would send ripples back in
    return np.array(
        [
            _derivative_weights(axis, 1, downwind, upwind),
            _derivative_weights(axis, 1, upwind, downwind),
            _derivative_weights(axis, 2, even, even),
        ]
    )


def general_weights(axis: Axis) -> np.ndarray:
    """Weights [rising, falling, central, diffusion] of first and second differences of high order.

    An end is a mirror: there the slope is 0, and only the upwind differences see a drift that points inward.
    """
    if len(axis) == 1:
        return np.zeros((4, len(OFFSETS), 1))
    if axis.seam:
        margin = 2 * REACH
        gaps = np.pad(np.append(axis.gaps, axis.seam), 2 * REACH, "wrap")[:-1]
        return general_weights(Axis(np.append(0, gaps.cumsum()), gaps, axis.index_of))[..., margin:-margin]
    even = np.minimum(*_stencil_reach(axis))
    central, diffusion = (_derivative_weights(axis, order, even, even) for order in (1, 2))
    diffusion[REACH + 1, 0], diffusion[REACH - 1, -1] = 2 / axis.gaps[[0, -1]] ** 2
    return np.array([*position_weights(axis, high_order=True), central, diffusion])


def lagrange(index: np.ndarray, points: int, first: np.ndarray | int, last: np.ndarray | int) -> tuple[np.ndarray, ...]:
    """Nodes and weights that interpolate at fractional indices, from `points` nodes between `first` and `last`."""
    nearest = np.round(index)
    index = np.where(np.abs(index - nearest) < 1e-11, nearest, index)
    start = np.clip(np.floor(index).astype(int) - (points // 2 - 1), first, last - points + 1)
    weights = np.ones((len(index), points))
    for point in range(points):
        for other in range(points):
            if other != point:
                weights[:, point] *= (index - start - other) / (point - other)
    return start[:, None] + np.arange(points), weights


def interpolation(axis: Axis, values: np.ndarray, high_order: bool) -> tuple[np.ndarray, ...]:
    """Nodes and weights for positions on an axis, each from its own side of the kink."""
    index = axis.index_of(values)
    points = min(6, len(axis) // 2 + 1) if high_order else 2
    if axis.seam:
        nodes, weights = lagrange(index, points, -points, len(axis) + points)
        return nodes % len(axis), weights
    index = np.clip(index, 0, len(axis) - 1)
    if axis.kink is None:
        return lagrange(index, points, 0, len(axis) - 1)
    above = index > axis.kink
    return lagrange(index, points, np.where(above, axis.kink, 0), np.where(above, len(axis) - 1, axis.kink))


def places_of_start(
    law: Law, nodes: np.ndarray, interval: Range, sides: tuple[Side, Side]
) -> tuple[np.ndarray, np.ndarray]:
    """Places and masses that give the mean of a function over the start. What is absorbed at once is left out."""
    places = np.array([law.centre])
    masses = np.ones(1)
    if law.is_random:
        low, high = law.extent(_DEVIATIONS_OF_A_START)
        ends_and_kinds = zip((low, high), sides, strict=True)
        low, high = (np.clip(end, *interval) if kind == "absorb" else end for end, kind in ends_and_kinds)
        edges = np.union1d(np.linspace(low, high, _PIECES_OF_A_START), np.clip(nodes, low, high))
        places = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + _GAUSS[0]) / 2).ravel()
        density = np.exp(-(((places - law.centre) / (law.std or np.inf)) ** 2) / 2)
        masses = (np.diff(edges)[:, None] * _GAUSS[1]).ravel() * density
    if "wrap" in sides:
        places = interval[0] + (places - interval[0]) % (interval[1] - interval[0])
    return places, masses / masses.sum()


def cell_shares(grid: Grid, axis: int, edges: np.ndarray) -> np.ndarray:
    """How each node's probability spreads over cells, as [cell, node], by interpolating the cumulative one."""
    along, sides = grid.axes[axis], grid.domain.sides[axis]
    count = len(along)
    first, last = along.cell_edges[[0, -1]]
    if len(edges) == 2:
        return np.ones((1, count))
    nodes, weights = lagrange(along.index_of(np.clip(edges, first, last)) + 0.5, 4 if grid.high_order else 2, 0, count)
    below = np.zeros((len(edges), count + 1))
    np.put_along_axis(below, nodes, weights, axis=1)
    # A node on a reflecting wall holds half a cell. The other half, beyond the wall, is its mirror image.
    beyond = below[:, [0, -1]] * np.equal(sides, "reflect")
    below = np.cumsum(below[:, :0:-1], axis=1)[:, ::-1]
    below[:, [0, -1]] += beyond * (-1, 1)
    below[edges <= first], below[edges >= last] = 0, 1
    below[0], below[-1] = 0, 1
    return np.diff(below, axis=0)
