"""Elements along one axis. Each carries a polynomial of its own, by its values at the Lobatto nodes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array, vstack

from gpufk.base.caching import cached_property

_NUDGE = 1e-13  # of the axis: past the rounding in the place of a jump, and too little to show in a value
_ATOM = 1e-11  # of the axis


class Rule(NamedTuple):
    """A Gauss-Lobatto rule on the element from 0 to 1."""

    nodes: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray  # from values to derivatives
    modes: np.ndarray  # from values to Legendre coefficients


@cache
def lobatto(degree: int) -> Rule:
    if degree == 0:
        return Rule(np.full(1, 0.5), np.ones(1), np.zeros((1, 1)), np.ones((1, 1)))
    highest = legendre.Legendre.basis(degree)
    nodes = np.concatenate([[-1], highest.deriv().roots().real, [1]])
    nodes = (nodes - nodes[::-1]) / 2
    heights = highest(nodes)
    slopes = 2 * heights[:, None] / heights / (nodes[:, None] - nodes + np.eye(degree + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    weights = 1 / (degree * (degree + 1) * np.abs(heights * heights[::-1]))
    return Rule((nodes + 1) / 2, weights, slopes, np.linalg.inv(legendre.legvander(nodes, degree)))


@cache
def _padded_modes(count: int) -> np.ndarray:
    """The matrices from values to Legendre coefficients, as [degree, mode, node]."""
    return np.array([np.pad(lobatto(degree).modes, (0, count - 1 - degree)) for degree in range(count)])


@cache
def _gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    return legendre.leggauss(points)


def gauss(edges: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Places and weights, [..., piece, point], for the pieces between edges along the last axis."""
    nodes, weights = _gauss(points)
    halves = np.diff(edges)[..., None] / 2
    return edges[..., :-1, None] + halves * (1 + nodes), halves * weights


def _matrix(values: np.ndarray, columns: np.ndarray, counts: np.ndarray, width: int) -> csr_array:
    """From the entries of each row in turn. SciPy checks indices of its own type the fastest."""
    ends = np.append(0, counts.cumsum()).astype(np.int32)
    return csr_array((values, columns.astype(np.int32), ends), (len(counts), width))


def scaled(matrix: csr_array, factors: np.ndarray) -> csr_array:
    """The matrix with each row times its factor."""
    counts = np.diff(matrix.indptr)
    return _matrix(matrix.data * np.repeat(factors, counts), matrix.indices, counts, matrix.shape[1])


@dataclass(frozen=True, eq=False)
class ElementAxis:
    """An axis of discontinuous elements. Neighbours share no node, so a function may jump at an edge."""

    edges: np.ndarray
    widths: np.ndarray  # kept apart, because the thinnest elements are below the rounding of their places
    degrees: np.ndarray
    parents: np.ndarray  # the element of the base mesh that each lies in, or −1 for an inner layer
    is_circle: bool = False
    is_mirrored: bool = False  # about 0, to the last bit
    unmoved: "ElementAxis | None" = None  # of which it is a slightly stretched copy, and whose choices it keeps

    def __len__(self) -> int:
        return int(self.firsts[-1])

    @cached_property
    def firsts(self) -> np.ndarray:
        """Each element's first node, and then the count of nodes."""
        return np.concatenate([[0], np.cumsum(self.degrees + 1)])

    @cached_property
    def rules(self) -> list[Rule]:
        return list(map(lobatto, self.degrees.tolist()))

    @cached_property
    def owners(self) -> np.ndarray:
        """The element of each node."""
        return np.repeat(np.arange(len(self.widths)), self.degrees + 1)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The places of the nodes. One on an edge stands just inside its element, to see its own side of a jump."""
        lows, widths = self.edges[self.owners], self.widths[self.owners]
        nudges = np.minimum(_NUDGE * np.abs(self.edges).max(), 1e-9 * widths)
        places = lows + np.clip(widths * np.concatenate([rule.nodes for rule in self.rules]), nudges, widths - nudges)
        places = np.clip(places, np.nextafter(lows, np.inf), np.nextafter(self.edges[self.owners + 1], -np.inf))
        places = np.clip(places, np.nextafter(self.edges[0], np.inf), np.nextafter(self.edges[-1], -np.inf))
        return (places - places[::-1]) / 2 if self.is_mirrored else places

    @cached_property
    def lengths(self) -> np.ndarray:
        """The nodes' weights in an integral."""
        return self.widths[self.owners] * np.concatenate([rule.weights for rule in self.rules])

    @cached_property
    def _inner_slopes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, columns and values of the derivative within each element."""
        counts = self.degrees[self.owners] + 1
        rows = np.repeat(np.arange(len(self)), counts)
        columns = np.arange(len(rows)) + (self.firsts[self.owners] + counts - counts.cumsum())[rows]
        values = np.concatenate([rule.slopes.ravel() for rule in self.rules]) / self.widths[self.owners][rows]
        return rows, columns, values

    def _slope(self, takes_above: np.ndarray) -> csr_array:
        """The derivative that takes the value on each inner edge from the element above it, or else from below."""
        above = self.firsts[1 - self.is_circle : -1]
        below = (above - 1) % len(self)
        near = np.where(takes_above, below, above)
        other = np.where(takes_above, above, below)
        rates = np.where(takes_above, 1, -1) / self.lengths[near]
        rows, columns, values = map(np.concatenate, zip(self._inner_slopes, (near, other, rates), strict=True))
        diagonal = np.flatnonzero(rows == columns)[: len(self)]
        values[diagonal[near]] -= rates
        order = np.argsort(rows, kind="stable")
        return _matrix(values[order], columns[order], np.bincount(rows), len(self))

    @cached_property
    def slopes(self) -> tuple[csr_array, csr_array]:
        """The upwind derivatives for motion down the axis, and up."""
        upward = np.ones(len(self.widths) - 1 + self.is_circle, bool)
        return self._slope(~upward), self._slope(upward)

    @cached_property
    def curvature(self) -> csr_array:
        """The second derivative by local discontinuous Galerkin (Cockburn and Shu 1998), with no slope at the ends.

        Edges take their values from above. On a mirrored line they take them from the middle's side, and the middle
        edge from both.
        """
        first = self.unmoved or self
        places = first.edges[1 - self.is_circle : -1]
        slopes = [self._slope(places < 0), self._slope(places <= 0)] if first.is_mirrored else [self.slopes[1]]
        stacked = scaled(vstack(slopes, "csr"), np.tile(np.sqrt(self.lengths / len(slopes)), len(slopes)))
        return scaled(stacked.T.tocsr() @ stacked, -1 / self.lengths)

    def side_read_at(self, place: float) -> float:
        """Whose value the second derivative takes on an edge there: 1 for above, 0 for below, or half of each."""
        return (1 - float(np.sign(place))) / 2 if self.is_mirrored else 1.0

    @cached_property
    def highest_modes(self) -> csr_array:
        """From values to each element's last Legendre coefficient."""
        values = np.concatenate([rule.modes[-1] for rule in self.rules])
        return csr_array((values, np.arange(len(self)), self.firsts), (len(self.widths), len(self)))

    def _interpolation(self, places: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights and the nodes of each place in turn, and how many each has."""
        last = len(self.widths) - 1
        low, high = self.edges[[0, -1]]
        holding = np.searchsorted(self.edges, places, "right" if side else "left") - 1
        elements = np.where(places <= low, 0, np.where(places >= high, last, holding))
        within = np.clip((places - self.edges[elements]) / self.widths[elements], 0, 1)
        within[(places >= self.edges[elements + 1]) & (places > low)] = 1
        degrees = self.degrees[elements]
        count = self.degrees.max() + 1
        values = np.einsum("pm,pmn->pn", legendre.legvander(2 * within - 1, count - 1), _padded_modes(count)[degrees])
        values = np.where(within[:, None] % 1 == 0, values.round(), values)  # which keeps a symmetric start so
        is_own = np.arange(count) <= degrees[:, None]
        columns = self.firsts[elements, None] + np.arange(count)
        return values[is_own], columns[is_own], degrees + 1

    def basis(self, places: np.ndarray, side: int = 1) -> csr_array:
        """The weights that interpolate, as [place, node]. On an edge they are of the element on that `side`."""
        return _matrix(*self._interpolation(places, side), len(self))

    def mean_over(self, places: np.ndarray, masses: np.ndarray, side: int) -> np.ndarray:
        """The weights that give a function's mean over some places with these masses."""
        values, columns, counts = self._interpolation(places, side)
        return np.bincount(columns, values * np.repeat(masses, counts), len(self))

    def quadrature(self, breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Places and weights that are exact for two polynomials times anything that is constant between `breaks`."""
        places, weights = gauss(np.union1d(self.edges, np.clip(breaks, *self.edges[[0, -1]])), self.degrees.max() + 1)
        return places.ravel(), weights.ravel()

    def moved(self, anchors: Mapping[int, float]) -> "ElementAxis":
        """The axis with some edges at new places, and the elements between them stretched evenly."""
        places = {0: self.edges[0], len(self.widths): self.edges[-1]} | dict(anchors)
        fixed, after = map(np.array, zip(*sorted(places.items()), strict=True))
        if not (shifts := after - self.edges[fixed]).any():
            return self
        edges = self.edges + np.interp(self.edges, self.edges[fixed], shifts)
        edges[fixed] = after
        widths = self.widths * np.repeat(1 + np.diff(shifts) / np.diff(self.edges[fixed]), np.diff(fixed))
        if is_mirrored := self.is_mirrored and bool(np.abs(edges + edges[::-1]).max() <= 1e-15 * edges[-1]):
            edges, widths = (edges - edges[::-1]) / 2, (widths + widths[::-1]) / 2
        return replace(self, edges=edges, widths=widths, is_mirrored=is_mirrored, unmoved=self)

    def with_atom(self, place: float) -> "ElementAxis":
        """The axis with a single node on the edge at a place, for the probability of a state that has not yet moved."""
        edge = int(np.abs(self.edges - place).argmin())
        half = 2.0 ** math.ceil(math.log2(_ATOM * np.abs(self.edges).max()))
        return replace(
            self,
            edges=np.concatenate([self.edges[:edge], [place - half, place + half], self.edges[edge + 1 :]]),
            widths=np.insert(self.widths, edge, 2 * half),
            degrees=np.insert(self.degrees, edge, 0),
            parents=np.insert(self.parents, edge, -1),
        )

    def shares(self, edges: np.ndarray) -> np.ndarray:
        """How each node's probability spreads over cells, as [cell, node]. The outermost take in what lies beyond."""
        places, weights = self.quadrature(edges)
        cells = np.searchsorted(edges[1:-1], places)
        whole = np.zeros((len(edges) - 1, len(self)))
        spread = csr_array((weights, (cells, np.arange(len(places)))), (len(whole), len(places))) @ self.basis(places)
        end_nodes = (self.firsts[:-1], self.firsts[1:] - 1)
        first, last = (np.searchsorted(edges[1:-1], self.nodes[ends]) for ends in end_nodes)
        whole[first[self.owners], np.arange(len(self))] = 1
        return np.where((first == last)[self.owners], whole, spread.toarray() / self.lengths)


def shares_of_a_sum(first: ElementAxis, second: ElementAxis, edges: np.ndarray) -> np.ndarray:
    """How the probability of a pair of nodes spreads over cells of their sum, as [cell, node, node]."""
    below = [np.zeros((len(first), len(second)))]
    for edge in edges[1:-1]:
        places, weights = first.quadrature(edge - second.edges)
        limits = np.concatenate([[-np.inf], edge - places[::-1], [np.inf]])
        spread = scaled(first.basis(places), weights).T
        below.append(spread @ second.shares(limits).cumsum(axis=0)[-2::-1] / spread.sum(axis=1)[:, None])
    return np.diff([*below, np.ones_like(below[0])], axis=0)


POINT = ElementAxis(np.array([-0.5, 0.5]), np.ones(1), np.zeros(1, int), np.full(1, -1))  # the y axis of one state
