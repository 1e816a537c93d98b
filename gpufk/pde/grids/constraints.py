"""The rows that hold no time derivative: the truncation boundaries in velocity, impacts, absorbing walls and the seam
of a period.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import evaluate

from .grid import Grid, Nodes
from .stencils import interpolation

# From a restitution and the nodes of y that rebound, to the rows, columns and weights of u(y) = u(−e y).
Rebounds = Callable[[float, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Constraints:
    """The rows of boundary conditions, each of which reads `rate` × (u(node) − Σ weight u(other node)) = 0."""

    rate: float
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    nodes: np.ndarray  # the constraint rows
    collectors: np.ndarray  # those at which paths are absorbed or, if none absorbs, rebound
    restitutions: np.ndarray  # at each of these

    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = self.rate * np.concatenate([np.ones(len(self.nodes)), -self.weights])
        return np.concatenate([self.nodes, self.rows]), np.concatenate([self.nodes, self.columns]), values


@dataclass(frozen=True, eq=False)
class LineConstraints(Constraints):
    """An oscillator's boundary conditions. Its tables have a row for the first line, the inner lines and the last."""

    live: np.ndarray  # False on constraint rows
    pinned: np.ndarray  # True where a wall makes the constraint
    ties: tuple[csr_array, csr_array]  # on each wall: u(y) = u(−e y), as weights within the line


def build_constraints(grid: Grid, restitution: float) -> LineConstraints:
    lines, length = grid.shape
    pinned = np.zeros((3, length), dtype=bool)
    ties = []
    for side, kind in enumerate(grid.domain.sides[0]):
        outward = np.flatnonzero(grid.outward(side))
        # A path at rest on an absorbing wall leaves at once, so the corner absorbs too.
        is_tied = (kind in ("impact", "wrap")) * grid.outward(side)
        pinned[2 * side] = is_tied | (kind == "absorb") * ~grid.outward(1 - side)
        tie = csr_array((length, length))
        if kind == "impact":
            nodes, weights = interpolation(grid.y, -restitution * grid.y.nodes[outward], grid.high_order)
            tie = csr_array((weights.ravel(), (np.repeat(outward, nodes.shape[1]), nodes.ravel())), tie.shape)
            tie.eliminate_zeros()
        ties.append(tie)
    live = ~pinned
    live[:, [0, -1]] = False

    parts = []
    for end, inward in ((0, 1), (length - 1, -1)):  # no flux through a truncation
        cut = np.flatnonzero(np.repeat(~pinned[:, end], [1, lines - 2, 1])) * length + end
        parts.append((cut, cut + inward, np.ones(len(cut)), cut))
    for side, tied in enumerate(map(coo_array, ties)):
        first = np.int64(side * (lines - 1) * length)
        parts.append((first + tied.row, first + tied.col, tied.data, first + np.flatnonzero(pinned[2 * side])))
        if grid.domain.sides[0][side] == "wrap":  # what leaves by one side comes in by the other
            leaving = np.flatnonzero(pinned[2 * side])
            none = np.zeros(0, int)
            parts.append((first + leaving, (lines - 1) * length - first + leaving, np.ones(len(leaving)), none))
    rows, columns, weights, nodes = map(np.concatenate, zip(*parts, strict=True))
    collects = np.equal(grid.domain.sides[0], "absorb" if grid.domain.absorbs else "impact")
    wall, velocity = np.nonzero(pinned[::2] & collects[:, None])
    collectors = wall * (lines - 1) * length + velocity, np.full(len(wall), restitution)
    rate = 1 / grid.domain.time_scale
    return LineConstraints(rate, rows, columns, weights, nodes, *collectors, live, pinned, (ties[0], ties[1]))


def _absorbing(dynamics: Dynamics, grid: Nodes) -> np.ndarray:
    """A path at rest on a wall leaves at once, unless that state rests in much of the domain, as `delta` does."""
    domain = grid.domain
    absorbs = np.zeros(grid.shape, bool)
    for axis, state in enumerate(dynamics.states):
        for side in np.flatnonzero(np.equal(domain.sides[axis], "absorb")).tolist():
            if state.key in dynamics.noisy or state.key in dynamics.constants:
                absorbs[grid.side(axis, side)] = True
                continue
            places = grid.places | {state.key: domain.ranges[axis][side]}
            if axis and domain.sides[0] != ("cut", "cut"):  # a wall's nodes stand just inside it
                positions = np.concatenate([domain.ranges[0][:1], grid.q.nodes[1:-1], domain.ranges[0][1:]])
                places["q"] = grid.spread(0, positions)
            speed = (2 * side - 1) * evaluate(state.drift, places)
            absorbs[grid.side(axis, side)] |= speed > 0 if axis else speed >= -1e-12 * np.abs(speed).max()
    return absorbs


def plane_constraints(dynamics: Dynamics, grid: Nodes, tie: Rebounds) -> Constraints:
    """The constraints of any system. Its truncation boundaries and reflecting walls are ordinary rows."""
    domain, y, shape = grid.domain, grid.y.nodes, (*grid.shape[:2], -1)  # the last axis has the planes
    index = np.arange(grid.size).reshape(shape)
    absorbs = _absorbing(dynamics, grid).reshape(shape)
    restitutions = np.full(index.shape, np.nan)
    ties = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for side in (side for side in (0, 1) if domain.sides[0][side] == "impact"):
        restitution = dynamics.by_key["q"].walls[side].restitution
        beyond = (-restitution * y <= y[0], -restitution * y >= y[-1])
        for is_beyond, kind in zip(beyond, domain.sides[1], strict=True):
            absorbs[-side, grid.outward(side) & is_beyond] |= kind == "absorb"
        rebounds = grid.outward(side)[:, None] & ~absorbs[-side]
        if rebounds.any():
            tied, others, weights = tie(restitution, rebounds.any(axis=1))
            entry, plane = np.nonzero(rebounds[tied])
            ties.append((index[-side, tied[entry], plane], index[-side, others[entry], plane], weights[entry]))
        restitutions[-side, rebounds] = restitution
    rows, columns, weights = map(np.concatenate, zip(*ties, strict=True))
    collects = absorbs if domain.absorbs else restitutions >= 0
    is_tied = restitutions >= 0
    pinned = index[absorbs | is_tied]
    return Constraints(1 / domain.time_scale, rows, columns, weights, pinned, index[collects], restitutions[collects])
