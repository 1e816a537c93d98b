"""The generator on a mesh, by the discontinuous Galerkin method.

Each edge takes its value from the element that the motion goes to. That is stable without any noise, and the transpose
is the same method for the Fokker-Planck equation, so a mean has twice the order of the polynomials.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from gpufk.analysis.oscillator import Q, Y
from gpufk.backends import Backend
from gpufk.pde.grids.constraints import Rebounds, plane_constraints
from gpufk.pde.grids.operator import Operator
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, evaluate

from .line import Line, scaled
from .mesh import Mesh
from .projection import sample

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values, of which some may add up


@dataclass(frozen=True, eq=False)
class _Term:
    """A coefficient times a derivative."""

    coefficient: Node
    along: tuple[Any, Any]  # a matrix on each axis, or None
    sign: int = 0  # if not 0, only the part of the coefficient that has this sign

    @cached_property
    def _transposes(self) -> list[Any]:
        return [None if matrix is None else matrix.T.tocsr() for matrix in self.along]

    def applied(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        along_q, along_y = self._transposes if transposed else self.along
        values = values if along_q is None else along_q @ values
        return values if along_y is None else (along_y @ values.T).T


def _entries_of(matrix: csr_matrix | None, count: int) -> Entries:
    if matrix is None:
        return np.arange(count), np.arange(count), np.ones(count)
    return np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices, matrix.data


def _rebounds(line: Line, restitution: float, outward: np.ndarray) -> Entries:
    """u(y) = u(−e y) as a projection, which unlike interpolation hands probability back smoothly."""
    places, weights = line.quadrature(-line.edges / restitution if restitution else line.edges)
    is_downward = bool(line.nodes[outward].mean() < 0)
    places, weights = (part[(places < 0) == is_downward] for part in (places, weights))
    ties = scaled(line.basis(places), weights).T.tocsr() @ line.basis(-restitution * places, int(is_downward))
    rows, columns, values = _entries_of(ties, len(line))
    kept = outward[rows]
    return rows[kept], columns[kept], values[kept] / np.bincount(rows, values)[rows[kept]]


def _rebounds_on(line: Line) -> Rebounds:
    """On a mirrored line, the second wall's are the mirror image of the first's."""
    known: dict[tuple[float, bytes], Entries] = {}

    def rebounds(restitution: float, outward: np.ndarray) -> Entries:
        if line.is_mirrored and (other := known.get((restitution, outward[::-1].tobytes()))):
            return len(line) - 1 - other[0], len(line) - 1 - other[1], other[2]
        return known.setdefault((restitution, outward.tobytes()), _rebounds(line, restitution, outward))

    return rebounds


class ElementOperator(Operator):
    dynamics: Dynamics
    grid: Mesh

    def __init__(self, dynamics: Dynamics, mesh: Mesh, backend: Backend) -> None:
        super().__init__(dynamics, mesh, backend, plane_constraints(dynamics, mesh, _rebounds_on(mesh.y)))
        self._live = self.mask(np.ones(mesh.size))
        self._varying: tuple[float | None, list[np.ndarray]] = None, []
        self._samples: dict[Node, tuple[float, np.ndarray]] = {}

    @cached_property
    def held(self) -> np.ndarray:
        """[side, node of y]: where a wall holds the state."""
        mesh, held = self.grid, np.zeros((2, len(self.grid.y)), bool)
        for side, (wall, kind) in enumerate(zip(mesh.domain.q_range, mesh.domain.sides, strict=True)):
            if kind in ("yield", "hold"):
                speed = evaluate(self.dynamics.drifts["q"], {"q": wall, "y": mesh.y.nodes, "t": 0.0})
                held[side] = ((speed > 0) == side) | ("t" in self.dynamics.drifts["q"].variables)
        return held

    def sample(self, node: Node, time: float = 0.0) -> np.ndarray:
        """Not to be changed: it is kept."""
        time = time if "t" in node.variables else 0.0
        if self._samples.get(node, (None,))[0] != time:
            self._samples[node] = time, sample(node, self.grid, self.held, time)
        return self._samples[node][1]

    @cached_property
    def _terms(self) -> list[_Term]:
        mesh, dynamics, terms = self.grid, self.dynamics, []
        for axis, (state, line) in enumerate(zip(dynamics.states, (mesh.q, mesh.y), strict=False)):
            parts = [(state.drift, line.slopes[0], -1), (state.drift, line.slopes[1], 1)]
            if state.key in dynamics.rough:
                parts.append((dynamics.covariance(state.node, state.node) * 0.5, line.curvature, 0))
            terms += [_Term(node, (None, part) if axis else (part, None), sign) for node, part, sign in parts]
        if (shared := dynamics.covariance(Q, Y) * 0.5) != ZERO:
            terms += [_Term(shared, (mesh.q.slopes[side], mesh.y.slopes[1 - side])) for side in (0, 1)]
        return terms

    def _coefficient(self, term: _Term, time: float) -> np.ndarray:
        try:
            values = (self.sample(term.coefficient, time) * self._live).reshape(self.grid.shape)
        except ValueError:
            raise self._not_finite(time) from None
        if term.sign:  # motion out of the mesh is dropped, unless noise reflects it
            axis, side, domain = term.along[0] is None, term.sign > 0, self.grid.domain
            values *= term.sign * values > 0
            (values.T if axis else values)[-side] *= domain.all_sides[axis][side] in (
                "wrap",
                "reflect",
            )
        return values

    def varying(self, time: float) -> list[np.ndarray]:
        """The coefficients that depend on time."""
        if self._varying[0] != time:
            self._varying = time, [self._coefficient(term, time) for term in self._timed]
        return self._varying[1]

    @cached_property
    def _timed(self) -> list[_Term]:
        return [term for term in self._terms if "t" in term.coefficient.variables]

    def change(self, since: list[np.ndarray], time: float) -> Callable[[np.ndarray, bool], np.ndarray] | None:
        """Applies L(time) less the L that has those coefficients, or the transpose, if there is any difference."""
        changes = [(term, new - old) for term, new, old in zip(self._timed, self.varying(time), since, strict=True)]
        changes = [(term, values) for term, values in changes if values.any()]

        def applied(vector: np.ndarray, transposed: bool) -> np.ndarray:
            lines = vector.reshape(self.grid.shape)
            return np.ravel(
                sum(
                    term.applied(values * lines, True) if transposed else values * term.applied(lines, False)
                    for term, values in changes
                )
            )

        return applied if changes else None

    def is_odd(self, time: float) -> bool:
        """Whether the matrix stays the same with the nodes counted backward, which changes both states' signs."""
        mesh, dynamics = self.grid, self.dynamics
        if not mesh.q.is_mirrored or any(low != high for low, high in mesh.domain.all_sides):
            return False
        pairs = ((self.sample(term.coefficient, time), -1 if term.sign else 1) for term in self._terms)
        is_even = len({restitution for _, restitution in dynamics.impacts}) <= 1
        return is_even and all(np.array_equal(values, parity * values[::-1]) for values, parity in pairs)

    def row_sums(self, shift: complex) -> np.ndarray:
        """Those of shift E − L without rounding. Only an absorbing wall changes a constant."""
        sums, constraints = shift * self._live, self.constraints
        sums[np.setdiff1d(constraints.nodes, constraints.rows)] = constraints.rate
        return sums

    def entries(self, shift: complex, time: float, first_line: int = 0) -> Entries:
        """Of shift E − L, in the rows from that line of constant q on."""
        (lines, length), first = self.grid.shape, first_line * len(self.grid.y)
        rows, columns, values = self.constraints.triplets()
        nodes = np.arange(first, self.grid.size)
        found = [
            (rows[rows >= first], columns[rows >= first], values[rows >= first]),
            (nodes, nodes, shift * self._live[first:]),
        ]
        for term in self._terms:
            (i, k, along_q), (j, m, along_y) = map(_entries_of, term.along, (lines, length))
            i, k, along_q = (part[i >= first_line] for part in (i, k, along_q))
            values = self._coefficient(term, time)[i][:, j] * np.outer(-along_q, along_y)
            own, other = np.nonzero(values)
            found.append(((i * length)[own] + j[other], (k * length)[own] + m[other], values[own, other]))
        rows, columns, values = map(np.concatenate, zip(*found, strict=True))
        return rows, columns, values
