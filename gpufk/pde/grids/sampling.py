"""Expressions as grid functions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.errors import NotFinite
from gpufk.problem.expressions import Node, all_roots, evaluate, switches

from .grid import Axis, Grid, Nodes
from .stencils import lagrange

# A Fibonacci lattice: its points are evenly spread over a cell, and no two share a position or a velocity.
_POINTS, _STRIDE = 610, 377
_Q_FRACTIONS = (np.arange(_POINTS) + 0.5) / _POINTS
_Y_FRACTIONS = (np.arange(_POINTS) * _STRIDE % _POINTS + 0.5) / _POINTS
_CELLS_AT_ONCE = 512
_PROJECTING_NODES, _PER_CELL = 6, 128


def sample(node: Node, grid: Grid, backend: Backend) -> Array:
    """The observable at each node. The graded scheme averages it over the cells in which it jumps."""
    xp, (lines, length) = backend.xp, grid.shape
    q = backend.to_device(grid.q.nodes[:, None])
    y = backend.to_device(grid.y.nodes[None, :])
    values = xp.empty(grid.shape)
    values[:] = evaluate(node, {"q": q, "y": y, "plastic": 0.0}, xp)
    if grid.high_order and switches(node):
        cells, averages = _averages_at_jumps(node, grid)
        values.reshape(-1)[backend.to_device(cells)] = backend.to_device(averages)
    for side, kind in enumerate(grid.domain.sides[0]):
        if kind in ("yield", "hold"):
            # The corner's cell is half on the plastic line and half off it. A wall holds next to nothing else.
            share = grid.outward(side) + 0.5 * (grid.y.nodes == 0) if kind == "yield" else np.ones(length)
            on_line = np.where(share > 0, _along_plastic_line(node, grid, side), 0)
            line = side * (lines - 1)
            values[line] = values[line] * backend.to_device(1 - share) + backend.to_device(share * on_line)
    if not backend.is_finite(values):
        require_finite(values, grid, xp)
    return values.reshape(-1)


def require_finite(values: Array, grid: Nodes, xp: Any = np) -> None:
    if not xp.isfinite(values).all():
        culprit = grid.places_at(int(xp.argmin(xp.isfinite(values))))
        places = list(culprit.values())[: 1 if grid.domain.dimension == 1 else 3]
        raise NotFinite(
            f"an observable is not a finite number where the state is {' and '.join(f'{p:.4g}' for p in places)}: "
            "check its divisions, and the arguments of sqrt, log and powers"
        )


def projected(node: Node, axis: Axis) -> np.ndarray:
    """Values along y whose sum with smooth weights is of high order, though the expression has a kink between nodes."""
    values = evaluate(node, {"y": axis.nodes}) + np.zeros(len(axis))
    count = len(axis)
    if axis.kink is None and count > 4 * _PROJECTING_NODES:
        points = (np.arange((count - 1) * _PER_CELL) + 0.5) / _PER_CELL
        nodes, weights = lagrange(points, _PROJECTING_NODES, 0, count - 1)
        fine = evaluate(node, {"y": (axis.nodes[nodes] * weights).sum(axis=1)}) + np.zeros(len(nodes))
        inner = slice(_PROJECTING_NODES, -_PROJECTING_NODES)
        values[inner] = np.bincount(nodes.ravel(), (weights * fine[:, None]).ravel() / _PER_CELL)[inner]
    return values


def split_cells(node: Node, name: str, axis: Axis) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each cell of an axis in which an expression jumps, with the middles of its pieces and their shares."""
    edges = axis.cell_edges
    zeros = all_roots(switches(node, kinks=True) if switches(node) else [], name, edges)
    for cell in np.unique(np.searchsorted(edges, zeros) - 1).clip(0, len(axis) - 1).tolist():
        ends = np.union1d(edges[cell : cell + 2], np.clip(zeros, *edges[cell : cell + 2]))
        if len(ends) > 2:
            yield cell, (ends[1:] + ends[:-1]) / 2, np.diff(ends) / (ends[-1] - ends[0])


def _along_plastic_line(node: Node, grid: Grid, side: int) -> Any:
    state: dict[str, Any] = {"q": grid.domain.ranges[0][side], "y": grid.y.nodes, "plastic": 1.0}
    values = np.zeros(len(grid.y)) + evaluate(node, state)
    if grid.high_order and switches(node):
        edges = grid.y.cell_edges
        if grid.domain.sides[0][side] == "yield":
            edges = np.maximum(edges, 0) if side else np.minimum(edges, 0)
        state["y"] = edges[:-1, None] + np.diff(edges)[:, None] * _Q_FRACTIONS
        jumps = np.zeros(len(grid.y), dtype=bool)
        for switch in switches(node):
            jumps |= np.ptp(np.sign(np.broadcast_to(evaluate(switch, state), state["y"].shape)), axis=1) > 0
        jumps |= grid.y.nodes == 0
        values[jumps] = np.broadcast_to(evaluate(node, state), state["y"].shape).mean(axis=1)[jumps]
    return values


def _averages_at_jumps(node: Node, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    q_edges, y_edges = grid.q.cell_edges, grid.y.cell_edges
    near = np.zeros(grid.shape, dtype=bool)
    for switch in switches(node):
        centre = evaluate(switch, {"q": grid.q.nodes[:, None], "y": grid.y.nodes, "plastic": 0.0})
        corners = evaluate(switch, {"q": q_edges[:, None], "y": y_edges, "plastic": 0.0})
        corners = np.broadcast_to(corners, (len(q_edges), len(y_edges)))
        # Comparing sizes, not signs, also finds a band or a disc that is thinner than a cell.
        for corner in (corners[1:, 1:], corners[1:, :-1], corners[:-1, 1:], corners[:-1, :-1]):
            with np.errstate(invalid="ignore"):
                near |= np.abs(centre) < 1.5 * np.abs(corner - centre)
    cells = np.flatnonzero(near)
    averages = np.empty(len(cells))
    for first in range(0, len(cells), _CELLS_AT_ONCE):
        i, j = np.divmod(cells[first : first + _CELLS_AT_ONCE, None], len(grid.y))
        # The lattice is shifted from cell to cell, or its error along a straight jump would add up.
        scattered = ((i - len(grid.q) // 2) * 0.6180339887 + (j - len(grid.y) // 2) * 0.7548776662) % 1
        shift = scattered / _POINTS - 0.5 / _POINTS
        q = q_edges[i] + (q_edges[i + 1] - q_edges[i]) * (_Q_FRACTIONS + shift)
        y = y_edges[j] + (y_edges[j + 1] - y_edges[j]) * (_Y_FRACTIONS + shift)
        # Rounding must not put a point of a wall's thin cell onto the wall itself.
        q = np.clip(q, np.nextafter(q_edges[0], np.inf), np.nextafter(q_edges[-1], -np.inf))
        values = np.broadcast_to(evaluate(node, {"q": q, "y": y, "plastic": 0.0}), q.shape)
        averages[first : first + _CELLS_AT_ONCE] = values.mean(axis=1)
    return cells, averages
