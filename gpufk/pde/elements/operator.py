"""The generator on a mesh, by the discontinuous Galerkin method.

Each edge takes its value from the element that the motion goes to. That is stable without any noise, and the transpose
is the same method for the Fokker-Planck equation, so a mean has twice the order of the polynomials.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.caching import cached_property
from gpufk.pde.grids.constraints import Rebounds, plane_constraints
from gpufk.pde.grids.operator import Operator
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, evaluate, variable

from .axis import ElementAxis, scaled
from .hermite import HermiteAxis
from .mesh import Mesh
from .projection import Held, sample

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # rows, columns and values, of which some may add up

_FORCE = variable("force")


@dataclass(frozen=True, eq=False)
class Term:
    """A coefficient times a derivative."""

    coefficient: Node
    along: tuple[Any, ...]  # a matrix on each axis, or None
    sign: int = 0  # if not 0, only the part of the coefficient that has this sign

    @property
    def axis(self) -> int:
        """The last axis along which the derivative acts."""
        return max(n for n, matrix in enumerate(self.along) if matrix is not None)

    @property
    def orders(self) -> list[int]:
        """The order of the derivative along each axis."""
        acts = [matrix is not None for matrix in self.along]
        return [int(does) * (1 if self.sign or sum(acts) > 1 else 2) for does in acts]

    def matrix(self, shape: tuple[int, ...]) -> csr_array:
        """The derivative on the nodes of the first axes, which have that shape."""
        parts = (eye_array(count) if part is None else part for part, count in zip(self.along, shape, strict=False))
        return reduce(partial(kron, format="csr"), parts)


def _entries_of(matrix: csr_array | None, count: int) -> Entries:
    if matrix is None:
        return np.arange(count), np.arange(count), np.ones(count)
    return np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices, matrix.data


def _rebounds(line: ElementAxis, restitution: float, outward: np.ndarray) -> Entries:
    """u(y) = u(−e y) as a projection, which unlike interpolation hands probability back smoothly."""
    places, weights = line.quadrature(-line.edges / restitution if restitution else line.edges)
    is_downward = bool(line.nodes[outward].mean() < 0)
    places, weights = (part[(places < 0) == is_downward] for part in (places, weights))
    ties = scaled(line.basis(places), weights).T.tocsr() @ line.basis(-restitution * places, int(is_downward))
    rows, columns, values = _entries_of(ties, len(line))
    kept = outward[rows]
    return rows[kept], columns[kept], values[kept] / np.bincount(rows, values)[rows[kept]]


def _rebounds_on(line: ElementAxis) -> Rebounds:
    """The rebounds on an axis. On a mirrored one, the second wall's are the mirror image of the first's."""
    known: dict[tuple[float, bytes], Entries] = {}

    def rebounds(restitution: float, outward: np.ndarray) -> Entries:
        if line.is_mirrored and (other := known.get((restitution, outward[::-1].tobytes()))):
            return len(line) - 1 - other[0], len(line) - 1 - other[1], other[2]
        return known.setdefault((restitution, outward.tobytes()), _rebounds(line, restitution, outward))

    return rebounds


def terms_of(dynamics: Dynamics, mesh: Mesh, pushed: str | None = None) -> list[Term]:
    """The terms of the generator. A policy's force may push one state."""
    lines, terms = mesh.axes, []

    def along(matrices: dict[int, Any]) -> tuple[Any, ...]:
        return tuple(map(matrices.get, range(len(lines))))

    for axis, (state, line) in enumerate(zip(dynamics.states, lines, strict=False)):
        terms += [Term(state.drift, along({axis: line.slopes[side]}), 2 * side - 1) for side in (0, 1)]
        if state.key == pushed:
            terms += [Term(_FORCE, along({axis: line.slopes[side]}), 2 * side - 1) for side in (0, 1)]
        if state.key in dynamics.noisy:
            terms.append(Term(dynamics.covariance(state.node, state.node) * 0.5, along({axis: line.curvature})))
    for (m, first), (n, second) in itertools.combinations(enumerate(dynamics.states), 2):
        if (shared := dynamics.covariance(first.node, second.node) * 0.5) != ZERO:
            terms += [Term(shared, along({m: lines[m].slopes[s], n: lines[n].slopes[1 - s]})) for s in (0, 1)]
    return terms


class ElementOperator(Operator):
    dynamics: Dynamics
    grid: Mesh

    def __init__(self, dynamics: Dynamics, mesh: Mesh, backend: Backend) -> None:
        super().__init__(dynamics, mesh, backend, plane_constraints(dynamics, mesh, _rebounds_on(mesh.y)))
        self._live = np.ones(mesh.size)
        self._live[self.constraints.nodes] = 0
        self._varying: tuple[float | None, list[np.ndarray]] = None, []
        self._samples: dict[Node, tuple[float, np.ndarray]] = {}
        self._derivatives: dict[tuple[Term, bool], Any] = {}
        # A policy may push one state, and may end paths, at rates that it gives node by node.
        self.pushed: str | None = None
        self.force, self.killing = np.zeros(mesh.size), np.zeros(mesh.size)

    @cached_property
    def held(self) -> Held:
        mesh, domain, held = self.grid, self.grid.domain, {}
        for axis, state in enumerate(self.dynamics.states):
            for side in np.flatnonzero(np.isin(domain.sides[axis], ("yield", "hold"))).tolist():
                speed = evaluate(state.drift, mesh.places | {state.key: domain.ranges[axis][side], "t": 0.0})
                held[axis, side] = ((speed > 0) == side) | ("t" in state.drift.variables)
        return held

    def sample(self, node: Node, time: float = 0.0) -> np.ndarray:
        """An expression's values at the nodes. They are kept, and must not be changed."""
        if node == _FORCE:
            return self.force
        time = time if "t" in node.variables else 0.0
        if self._samples.get(node, (None,))[0] != time:
            self._samples[node] = time, sample(node, self.grid, self.held, time)
        return self._samples[node][1]

    @cached_property
    def _terms(self) -> list[Term]:
        return terms_of(self.dynamics, self.grid, self.pushed)

    def _coefficient(self, term: Term, time: float) -> np.ndarray:
        try:
            return self.acting(term, self.sample(term.coefficient, time))
        except ValueError:
            raise self._not_finite(time) from None

    def gains_of_a_push(self, values: np.ndarray) -> list[np.ndarray]:
        """How fast a unit force changes a function, downward and upward."""
        terms = (term for term in self._terms if term.coefficient == _FORCE)
        return [self.acting(term, term.sign).ravel() * (term.matrix(self.grid.shape) @ values) for term in terms]

    def acting(self, term: Term, coefficient: np.ndarray | float) -> np.ndarray:
        mesh, axis, side = self.grid, term.axis, term.sign > 0
        values = (coefficient * self._live).reshape(mesh.shape)
        if term.sign:  # motion out of the mesh is dropped, unless noise reflects it
            values *= term.sign * values > 0
            is_hermite = isinstance(mesh.axes[axis], HermiteAxis)
            if mesh.domain.sides[axis][side] not in ("wrap", "reflect") and not is_hermite:
                values[mesh.side(axis, side)] = 0
        return values

    def varying(self, time: float) -> list[np.ndarray]:
        """The coefficients that depend on time."""
        if self._varying[0] != time:
            self._varying = time, [self._coefficient(term, time) for term in self._timed]
        return self._varying[1]

    @cached_property
    def _timed(self) -> list[Term]:
        return [term for term in self._terms if "t" in term.coefficient.variables]

    def _derivative(self, term: Term, transposed: bool) -> Any:
        if (term, transposed) not in self._derivatives:
            matrix = term.matrix(self.grid.shape)
            self._derivatives[term, transposed] = self.backend.sparse_matrix(matrix.T if transposed else matrix)
        return self._derivatives[term, transposed]

    def change(self, since: list[np.ndarray], time: float) -> Callable[[Array, bool], Array] | None:
        """Applies L(time) less the L that has those coefficients, or the transpose, if there is any difference."""
        changes = [(term, new - old) for term, new, old in zip(self._timed, self.varying(time), since, strict=True)]
        changes = [(term, self.backend.to_device(values.ravel())) for term, values in changes if values.any()]

        def applied(vector: Array, transposed: bool) -> Array:
            if transposed:
                return sum(self._derivative(term, True) @ (values * vector) for term, values in changes)
            return sum(values * (self._derivative(term, False) @ vector) for term, values in changes)

        return applied if changes else None

    def is_odd(self, time: float) -> bool:
        """Whether the matrix stays the same with the nodes counted backward, which changes every state's sign."""
        mesh, dynamics = self.grid, self.dynamics
        if not all(line.is_mirrored for line in mesh.axes) or any(low != high for low, high in mesh.domain.sides):
            return False
        is_even = len({restitution for _, restitution in dynamics.impacts}) <= 1
        is_even &= np.array_equal(self.killing, self.killing[::-1])
        return is_even and all(self._has_its_mirror_image(term, time) for term in self._terms)

    def _has_its_mirror_image(self, term: Term, time: float) -> bool:
        values = self.sample(term.coefficient, time)
        return np.array_equal(values, -values[::-1] if term.sign else values[::-1])

    def row_sums(self, shift: complex) -> np.ndarray:
        """The row sums of shift E − L without rounding. Only an absorbing wall changes a constant."""
        sums, constraints = shift * self._live + self.killing, self.constraints
        sums[np.setdiff1d(constraints.nodes, constraints.rows)] = constraints.rate
        return sums

    def entries(self, shift: complex, time: float, first_line: int = 0) -> Entries:
        """The entries of shift E − L, in the rows from that line of constant q on."""
        lines, length = self.grid.shape
        first = first_line * len(self.grid.y)
        rows, columns, values = self.constraints.triplets()
        nodes = np.arange(first, self.grid.size)
        parts = [
            (rows[rows >= first], columns[rows >= first], values[rows >= first]),
            (nodes, nodes, (shift * self._live + self.killing)[first:]),
        ]
        for term in self._terms:
            (i, k, along_q), (j, m, along_y) = map(_entries_of, term.along, (lines, length))
            i, k, along_q = (part[i >= first_line] for part in (i, k, along_q))
            values = self._coefficient(term, time)[i][:, j] * np.outer(-along_q, along_y)
            of_q, other = np.nonzero(values)
            parts.append(((i * length)[of_q] + j[other], (k * length)[of_q] + m[other], values[of_q, other]))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return rows, columns, values
