"""The rows that hold no time derivative: the cuts in velocity, impacts, absorbing walls and the seam of a period."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix, csr_matrix

from .grid import Grid
from .stencils import interpolation


@dataclass(frozen=True, eq=False)
class Constraints:
    """Each such row reads `rate` × (u(node) − Σ weight u(other node)) = 0.

    The tables have a row for the first line, the inner lines and the last.
    """

    rate: float
    live: np.ndarray  # False on constraint rows
    pinned: np.ndarray  # True where a wall makes the constraint
    ties: tuple[csr_matrix, csr_matrix]  # on each wall: u(y) = u(−e y), as weights within the line
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    nodes: np.ndarray  # the constraint rows

    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = self.rate * np.concatenate([np.ones(len(self.nodes)), -self.weights])
        return np.concatenate([self.nodes, self.rows]), np.concatenate([self.nodes, self.columns]), values


def build_constraints(grid: Grid, restitution: float) -> Constraints:
    lines, length = grid.shape
    pinned = np.zeros((3, length), dtype=bool)
    ties = []
    for side, kind in enumerate(grid.domain.sides):
        outward = np.flatnonzero(grid.outward(side))
        # A path at rest on an absorbing wall leaves at once, so the corner absorbs too.
        pinned[2 * side] = (kind in ("impact", "wrap")) * grid.outward(side) | (kind == "absorb") * ~grid.outward(
            1 - side
        )
        tie = csr_matrix((length, length))
        if kind == "impact":
            nodes, weights = interpolation(grid.y, -restitution * grid.y.nodes[outward], grid.high_order)
            tie = csr_matrix((weights.ravel(), (np.repeat(outward, nodes.shape[1]), nodes.ravel())), tie.shape)
            tie.eliminate_zeros()
        ties.append(tie)
    live = ~pinned
    live[:, [0, -1]] = False

    parts = []
    for end, inward in ((0, 1), (length - 1, -1)):  # no flux through a cut
        cut = np.flatnonzero(np.repeat(~pinned[:, end], [1, lines - 2, 1])) * length + end
        parts.append((cut, cut + inward, np.ones(len(cut)), cut))
    for side, tied in enumerate(map(coo_matrix, ties)):
        first = np.int64(side * (lines - 1) * length)
        parts.append((first + tied.row, first + tied.col, tied.data, first + np.flatnonzero(pinned[2 * side])))
        if grid.domain.sides[side] == "wrap":  # what leaves by one side comes in by the other
            leaving, none = np.flatnonzero(pinned[2 * side]), np.zeros(0, int)
            parts.append((first + leaving, (lines - 1) * length - first + leaving, np.ones(len(leaving)), none))
    flat = map(np.concatenate, zip(*parts, strict=True))
    return Constraints(1 / grid.domain.pace, live, pinned, (ties[0], ties[1]), *flat)
