"""The generator of three states, as matrices within the planes of the first two and a coupling between planes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array, kron

from gpufk.base.caching import cached_property

from .axis import scaled
from .hermite import HermiteAxis
from .operator import ElementOperator, Term


class DenseCoupling(NamedTuple):
    """A coupling of every plane with every other, which is the same at each node and too dense for a sparse matrix."""

    rates: np.ndarray  # [plane, plane]
    live: np.ndarray  # [node, plane]: 1 in the rows that have it


@dataclass(frozen=True, eq=False)
class Planes:
    """shift E − L. In plane k, an entry is its weight times coefficients[term, row, k], and some entries add up.

    Node n of plane k is unknown n × count + k.
    """

    terms: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    coefficients: np.ndarray  # term 0 is the diagonal, and term 1 the rebounds
    coupling: csr_array
    dense: DenseCoupling | None  # beside that, for a `HermiteAxis`
    is_odd: bool  # then plane k is plane −1 − k with its nodes counted backward
    elements: np.ndarray  # of each unknown, along each axis

    @property
    def length(self) -> int:
        return self.coefficients.shape[1]

    @property
    def count(self) -> int:
        return self.coefficients.shape[2]

    def unknowns(self, nodes: np.ndarray) -> np.ndarray:
        """The numbers of the unknowns of some nodes, as [node, plane]."""
        return nodes[:, None] * self.count + np.arange(self.count)

    def plane(self, coefficients: np.ndarray) -> csr_array:
        """The matrix of a plane that has these [term, row]."""
        values = self.weights * coefficients[self.terms, self.rows]
        used = values != 0
        return csr_array((values[used], (self.rows[used], self.columns[used])), (self.length,) * 2)

    def block(self, rows: np.ndarray, columns: np.ndarray) -> csr_array:
        """The entries of all planes from the nodes marked in `rows` to those in `columns`, among all unknowns."""
        chosen = np.flatnonzero(rows[self.rows] & columns[self.columns])
        values = self.weights[chosen, None] * self.coefficients[self.terms[chosen], self.rows[chosen]]
        places = (self.unknowns(nodes[chosen])[values != 0] for nodes in (self.rows, self.columns))
        return csr_array((values[values != 0], tuple(places)), self.coupling.shape)

    def whole(self) -> csr_array:
        """The sparse matrix of all planes, without the dense coupling."""
        return self.block(*np.ones((2, self.length), bool)) + self.coupling

    def likenesses(self, nodes: np.ndarray) -> list[tuple[int, bool]]:
        """The first plane that has the same rows at those nodes as each plane, and whether as a mirror image."""
        first = self.coefficients[:, nodes, 0]
        originals = list[tuple[int, bool]]()
        for k in range(self.count):
            if np.array_equal(self.coefficients[:, nodes, k], first):
                originals.append((0, False))
            elif self.is_odd and (image := self.count - 1 - k) < k:
                originals.append((originals[image][0], True))
            else:
                originals.append((k, False))
        return originals


class BoxOperator(ElementOperator):
    @cached_property
    def _ties(self) -> tuple[coo_array, np.ndarray]:
        """The rebounds of a plane, and [node, plane] where they hold."""
        ties, count = self.constraints, self.grid.shape[2]
        holds = np.zeros((self.grid.size // count, count))
        holds.flat[ties.rows] = 1
        in_first_plane = ties.rows % count == holds.argmax(axis=1)[ties.rows // count]
        places = ties.rows[in_first_plane] // count, ties.columns[in_first_plane] // count
        return coo_array((ties.rate * ties.weights[in_first_plane], places), (len(holds),) * 2), holds

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, ...]:
        """The terms, rows, columns and weights of `Planes`."""
        face, ties = self.grid.shape[:2], self._ties[0]
        derivatives = [-term.matrix(face) for term in self._terms if term.axis < 2]
        parts = [matrix.tocoo() for matrix in (eye_array(ties.shape[0]), -ties, *derivatives)]
        entries = ((np.full(part.nnz, term), part.row, part.col, part.data) for term, part in enumerate(parts))
        return tuple(map(np.concatenate, zip(*entries, strict=True)))

    def planes(self, shift: complex, time: float) -> Planes:
        shape = self._ties[1].shape
        diagonal = shift * self._live + self.killing + self.constraints.rate * (1 - self._live)
        within = [self._coefficient(term, time).reshape(shape) for term in self._terms if term.axis < 2]
        terms, rows, columns, weights = self._pattern
        coefficients = np.array([diagonal.reshape(shape), self._ties[1], *within])
        between = self._between_planes(time)
        return Planes(terms, rows, columns, weights, coefficients, *between, self.is_odd(time), self.grid.elements)

    def _between_planes(self, time: float) -> tuple[csr_array, DenseCoupling | None]:
        parts = [(-self._coefficient(term, time), term) for term in self._terms if term.axis == 2]
        if not isinstance(self.grid.third, HermiteAxis):
            return sum((_times(*part) for part in parts), csr_array((self.grid.size,) * 2)), None
        live = self._live.reshape(self._ties[1].shape)
        node = live.all(axis=1).argmax()
        rates = sum(values.reshape(live.shape)[node, :, None] * term.along[2].toarray() for values, term in parts)
        diagonal = diags_array((live * np.diag(rates)).ravel(), format="csr")
        return diagonal, DenseCoupling(rates - np.diag(np.diag(rates)), live)


def _times(coefficient: np.ndarray, term: Term) -> csr_array:
    """A term's matrix, with rows only for the nodes of a plane at which its coefficient is ever nonzero."""
    face = scaled(term.matrix(coefficient.shape[:2]), coefficient.any(axis=2).ravel())
    face.eliminate_zeros()
    return scaled(kron(face, term.along[2], "csr"), coefficient.ravel())
