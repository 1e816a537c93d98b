"""Expressions as values on a mesh.

Where one jumps or kinks inside an element, its values there are those of its projection on the polynomials. Their sum
with smooth weights then converges as fast as the weights do.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from gpufk.base import deadline
from gpufk.pde.grids.sampling import require_finite
from gpufk.problem.expressions import Node, at_time, derivative, evaluate, number, substituted, switches, zeros_in_rows

from .axis import ElementAxis, gauss
from .mesh import Mesh

Held = dict[tuple[int, int], np.ndarray]  # by axis and side, the nodes of a wall on which the state stays

_PROBES = np.linspace(1e-9, 1 - 1e-9, 17)  # across an element
_MOST_HALVINGS = 24
_PANELS_AT_ONCE = 256


def sample(node: Node, mesh: Mesh, held: Held, time: float, *, projects: bool = True) -> np.ndarray:
    state = mesh.places | {"plastic": 0.0, "t": time}
    values = np.zeros(mesh.shape) + evaluate(node, state)
    if node.variables <= {"t"}:  # as an envelope is, at every stage of every step
        require_finite(values, mesh)
        return values.ravel()
    node = at_time(node, time)
    breaks = [switch for switch in switches(node, kinks=True) if not switch.variables.isdisjoint(mesh.domain.keys)]
    breaks = breaks if projects else []
    across = [switch for switch in breaks if not switch.variables <= {"q", "y", "plastic"}]
    if not _project_on_third(node, across, mesh, state, values):
        _project_on_planes(node, [switch for switch in breaks if switch not in across], mesh, values)
    for index, wall, is_held in _walls(mesh, held):
        on_wall = np.zeros(values[index].shape) + evaluate(node, state | wall)
        if mesh.domain.keys[-1] not in wall:
            _project_on_third(node, across, mesh, state | wall, on_wall)
        values[index] = np.where(is_held, on_wall, values[index])
    require_finite(values, mesh)
    return values.ravel()


def _walls(mesh: Mesh, held: Held) -> Iterator[tuple[tuple[slice, ...], dict[str, float], np.ndarray]]:
    """The index, the exact place and the held nodes of each wall, and then of each meeting of walls."""
    for count in (1, 2):
        for walls in itertools.combinations(held, count):
            if len(sides := dict(walls)) == count:
                index = tuple(mesh.side(n, sides[n])[-1] if n in sides else slice(None) for n in range(len(mesh.axes)))
                place = {mesh.domain.keys[axis]: mesh.domain.ranges[axis][side] for axis, side in walls}
                is_held = np.all([np.broadcast_to(held[wall], mesh.shape)[index] for wall in walls], axis=0)
                yield index, place | {"plastic": float("q" in place)}, is_held


def _project_on_planes(node: Node, breaks: list[Node], mesh: Mesh, values: np.ndarray) -> None:
    if not breaks or not len((cut := cut_elements(breaks, mesh))[0]):
        return
    planes = values.reshape(*mesh.shape[:2], -1)
    key = mesh.domain.keys[-1]
    parts: list[tuple[slice, Node]] = [(slice(None), node)]
    if mesh.third and key in node.variables:
        parts = [(slice(k, k + 1), substituted(node, {key: number(place)})) for k, place in enumerate(mesh.third.nodes)]
    for chosen, part in parts:
        for i, j, moments in zip(*cut, _moments(part, breaks, mesh, *cut), strict=True):
            along_q, along_y = (rule.modes / rule.weights for rule in (mesh.q.rules[i], mesh.y.rules[j]))
            block = along_q.T @ moments[: len(along_q), : len(along_y)] @ along_y
            planes[slice(*mesh.q.firsts[i : i + 2]), slice(*mesh.y.firsts[j : j + 2]), chosen] = block[..., None]


def _project_on_third(node: Node, breaks: list[Node], mesh: Mesh, state: dict[str, Any], values: np.ndarray) -> bool:
    """Project along the third axis, and return whether that was needed. The mean is then smooth in the others."""
    line, key = mesh.third, mesh.domain.keys[-1]
    if line is None or not breaks:
        return False
    names = sorted(node.variables - {key})
    *arrays, rows = np.broadcast_arrays(*(state[name] for name in names), np.zeros((1, 1, 1)))
    others = {name: array.ravel() for name, array in zip(names, arrays, strict=True)}
    shape = rows.shape[:2]
    is_cut = np.zeros((math.prod(shape), len(line.widths)), bool)
    probes = {key: _places(line, np.arange(len(line.widths)), _PROBES[None])}
    for switch in breaks:
        signs = evaluate(switch, {name: array[:, None, None] for name, array in others.items()} | probes)
        is_cut |= (signs.min(axis=-1) < 0) & (signs.max(axis=-1) > 0) & (line.degrees > 0)
    rows, elements = np.nonzero(is_cut)
    if len(rows):
        moments = _along(node, breaks, line, key, {name: array[rows] for name, array in others.items()}, elements)
        projected = np.full((len(is_cut), len(line)), np.nan)
        for element in np.unique(elements).tolist():
            rule, chosen = line.rules[element], elements == element
            block = moments[chosen, : len(rule.nodes)] @ (rule.modes / rule.weights)
            projected[rows[chosen], slice(*line.firsts[element : element + 2])] = block
        np.copyto(values, projected.reshape(*shape, -1), where=~np.isnan(projected.reshape(*shape, -1)))
    return bool(len(rows))


def _places(line: ElementAxis, elements: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """`fractions` has a row, or a block, for each of the elements."""
    shape = (-1,) + (1,) * (fractions.ndim - 1)
    lowest, highest = (line.nodes[ends][elements].reshape(shape) for ends in (line.firsts[:-1], line.firsts[1:] - 1))
    places = line.edges[elements].reshape(shape) + line.widths[elements].reshape(shape) * fractions
    return np.clip(places, lowest, highest) if len(line) > 1 else 0 * places


def cut_elements(breaks: list[Node], mesh: Mesh) -> tuple[np.ndarray, ...]:
    q, y = (_places(line, np.arange(len(line.widths)), _PROBES[None]) for line in (mesh.q, mesh.y))
    is_cut = np.zeros((len(q), len(y)), bool)
    for switch in breaks:
        values = evaluate(switch, {"q": q[:, None, :, None], "y": y[None, :, None, :], "plastic": 0.0})
        is_cut |= (values.min(axis=(2, 3)) < 0) & (values.max(axis=(2, 3)) > 0)
        if switch.variables >= {"q", "y"}:  # a disc may lie between the probes
            inner = values[..., 1:-1, 1:-1]
            steps = np.abs(values[..., 2:, 1:-1] - inner) + np.abs(values[..., 1:-1, 2:] - inner)
            is_cut |= (np.abs(inner) < steps / 2).any(axis=(2, 3))
    return np.nonzero(is_cut)


def _along(
    node: Node, breaks: list[Node], line: ElementAxis, key: str, others: dict[str, np.ndarray], elements: np.ndarray
) -> np.ndarray:
    """The Legendre moments across one element, split at every jump, as [row of the other states, mode]."""

    def values(part: Node, rows: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        state = {"plastic": 0.0} | {name: array[rows, None] for name, array in others.items()}
        return evaluate(part, state | {key: _places(line, elements[rows], fractions)}) + np.zeros_like(fractions)

    count = len(elements)
    degree = int(line.degrees.max())
    points = np.tile(_PROBES, (count, 1))
    jumps = [np.tile([0.0, 1.0], (count, 1))]
    # Inner switches and turning points go first, which finds both sides of a thin band and of a short chord.
    for switch in reversed([switch for switch in breaks if key in switch.variables]):
        slope = derivative(switch, key)
        for part in [slope] * (key in slope.variables) + [switch]:
            zeros = zeros_in_rows(lambda rows, fractions, part=part: values(part, rows, fractions), points)  # type: ignore[misc]
            points = np.sort(np.hstack([points, zeros]))
        jumps.append(zeros)
    fractions, weights = (part.reshape(count, -1) for part in gauss(np.sort(np.hstack(jumps)), degree // 2 + 4))
    terms = np.where(weights > 0, weights * values(node, np.arange(count), fractions), 0)
    return np.einsum("lp,lpm->lm", terms, legvander(2 * fractions - 1, degree))


def _moments(node: Node, breaks: list[Node], mesh: Mesh, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The Legendre moments as [element, mode in q, mode in y], by adaptive panels in q."""

    def over_some(owners: np.ndarray, ends: np.ndarray) -> np.ndarray:
        deadline.check()
        fractions, weights = (part[:, 0] for part in gauss(ends, mesh.degree // 2 + 4))
        q = _places(mesh.q, i[owners], fractions).ravel()
        elements = np.repeat(j[owners], fractions.shape[1])
        inner = _along(node, breaks, mesh.y, "y", {"q": q}, elements).reshape(*fractions.shape, -1)
        return (weights[..., None] * legvander(2 * fractions - 1, mesh.degree)).swapaxes(1, 2) @ inner

    def over(owners: np.ndarray, ends: np.ndarray) -> np.ndarray:
        batches = (slice(first, first + _PANELS_AT_ONCE) for first in range(0, len(owners), _PANELS_AT_ONCE))
        return np.concatenate([over_some(owners[batch], ends[batch]) for batch in batches])

    owners = np.repeat(np.arange(len(i)), 2)
    ends = np.tile([[0, 0.5], [0.5, 1]], (len(i), 1))
    whole = over(owners, ends)
    areas = mesh.q.widths[i] * mesh.y.widths[j]
    moments = np.zeros((len(i), *whole.shape[1:]))
    # The tolerance falls with the degree, so that what it leaves shows in the change from mesh to mesh.
    sizes = np.abs(whole[:, 0, 0]).reshape(-1, 2).max(axis=1) + np.median(np.abs(whole[:, 0, 0]))
    allowed = 10.0 ** -min(mesh.degree + 1, 11) * sizes * np.median(areas[areas >= areas.mean()]) / areas
    for halvings in range(1, _MOST_HALVINGS + 1):
        middles = ends.mean(axis=1)
        owners = np.repeat(owners, 2)
        ends = np.column_stack([ends[:, 0], middles, middles, ends[:, 1]]).reshape(-1, 2)
        halves = over(owners, ends)
        change = np.abs(halves[::2] + halves[1::2] - whole).max(axis=(1, 2))
        goes_on = np.repeat(change > allowed[owners[::2]], 2) & (halvings < _MOST_HALVINGS)
        np.add.at(moments, owners[~goes_on], halves[~goes_on])
        owners, ends, whole = owners[goes_on], ends[goes_on], halves[goes_on]
        if not len(owners):
            break
    return moments
