"""The generator on a mesh, by the discontinuous Galerkin method.

Each edge takes its value from the element that the motion goes to. That is stable without any noise, and the transpose
is the same method for the Fokker-Planck equation, so a mean has twice the order of the polynomials.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, diags, identity, kron

from gpufk.analysis.oscillator import Q, Y
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.pde.grids.constraints import plane_constraints
from gpufk.pde.grids.operator import Operator
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, at_time, evaluate

from .line import Line
from .mesh import Mesh
from .projection import sample


class _Term(NamedTuple):
    """A coefficient times a derivative."""

    coefficient: Node
    along_q: Any  # a matrix on that axis
    along_y: Any
    sign: int = 0  # if not 0, only the part of the coefficient that has this sign


def _rebounds(line: Line, restitution: float, outward: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """u(y) = u(−e y) as a projection, which unlike interpolation hands probability back smoothly."""
    places, weights = line.quadrature(-line.edges / restitution if restitution else line.edges)
    is_inward_above = line.nodes[outward].mean() < 0
    after = line.basis(-restitution * places, int(is_inward_above))
    ties = (line.basis(places).T.multiply(weights).tocsr()[outward] @ after).tocoo()
    return np.flatnonzero(outward)[ties.row], ties.col, ties.data / np.bincount(ties.row, ties.data)[ties.row]


class ElementOperator(Operator):
    dynamics: Dynamics
    grid: Mesh

    def __init__(self, dynamics: Dynamics, mesh: Mesh, backend: Backend) -> None:
        super().__init__(dynamics, mesh, backend, plane_constraints(dynamics, mesh, partial(_rebounds, mesh.y)))
        self._live = self.mask(np.ones(mesh.size))
        self._samples: dict[Node, np.ndarray] = {}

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
        if "t" in node.variables:
            return sample(at_time(node, time), self.grid, self.held)
        if node not in self._samples:
            self._samples[node] = sample(node, self.grid, self.held)
        return self._samples[node]

    @cached_property
    def _terms(self) -> list[_Term]:
        mesh, dynamics, terms = self.grid, self.dynamics, []
        lines, ones = (mesh.q, mesh.y), [identity(count, format="csr") for count in mesh.shape]
        for axis, (state, sides) in enumerate(zip(dynamics.states, (mesh.domain.sides, mesh.domain.y_sides), strict=False)):
            parts = [(dynamics.covariance(state.node, state.node) * 0.5, lines[axis].curvature, 0)]
            for side, slope in enumerate(lines[axis].slopes):
                # Motion out of the mesh is dropped, unless noise reflects it.
                moves = np.ones(mesh.shape[axis])
                moves[-side] = sides[side] in ("wrap", "reflect")
                parts.append((state.drift, diags(moves) @ slope, 2 * side - 1))
            terms += [_Term(node, *((ones[0], part) if axis else (part, ones[1])), sign) for node, part, sign in parts]
        shared = dynamics.covariance(Q, Y) * 0.5
        terms += [_Term(shared, mesh.q.slopes[side], mesh.y.slopes[1 - side]) for side in (0, 1)]
        return [term for term in terms if term.coefficient != ZERO]

    @cached_property
    def _derivatives(self) -> list[csr_matrix]:
        return [kron(term.along_q, term.along_y, "coo").tocsr() for term in self._terms]

    def _coefficient(self, term: _Term, time: float) -> np.ndarray:
        try:
            values = self.sample(term.coefficient, time) * self._live
        except ValueError:
            raise self._not_finite(time) from None
        return values * (term.sign * values > 0) if term.sign else values

    def change(self, since: float, time: float) -> list[tuple[np.ndarray, csr_matrix]]:
        """L(time) − L(since), as coefficients and the derivatives that they multiply."""
        pairs = zip(self._terms, self._derivatives, strict=True)
        timed = [(term, matrix) for term, matrix in pairs if "t" in term.coefficient.variables and time != since]
        changes = [(self._coefficient(term, time) - self._coefficient(term, since), matrix) for term, matrix in timed]
        return [(values, matrix) for values, matrix in changes if values.any()]

    def matrix(self, shift: complex, time: float) -> csr_matrix:
        nodes = np.arange(self.grid.size)
        entries = [self.constraints.triplets(), (nodes, nodes, shift * self._live)]
        for term, derivative in zip(self._terms, self._derivatives, strict=True):
            rows = np.repeat(nodes, np.diff(derivative.indptr))
            values = -self._coefficient(term, time)[rows] * derivative.data
            entries.append((rows[values != 0], derivative.indices[values != 0], values[values != 0]))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        return csr_matrix((values, (rows, columns)), (self.grid.size,) * 2)

    def apply(self, shift: float, time: float, transposed: bool, vector: Array, out: Array) -> None:
        matrix = self.matrix(shift, time)
        out[:] = (matrix.T if transposed else matrix) @ vector
