"""Nested dissection (George 1973) of a sparsity pattern along the edges of elements, as tables for kernels/fronts.cu.

A *front* owns a separator, or a whole part that is small. Its *edge* has the unknowns of later fronts that it touches.
All parts of one depth are cut at once, so a plan takes a few dozen passes over the pattern.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gpufk.base.caching import cached_property

_LEAF = 48  # unknowns
_SIZE_CLASS = 1.6  # fronts within this factor of each other are padded to one size


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of some matrices stand, in CSR form, and the element of each unknown as [unknown, axis]."""

    starts: np.ndarray
    columns: np.ndarray
    elements: np.ndarray

    @property
    def size(self) -> int:
        return len(self.elements)

    @cached_property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    def matrix(self, values: np.ndarray) -> csr_array:
        return csr_array((values, self.columns, self.starts), (self.size, self.size))

    @cached_property
    def transposed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The starts and the columns of the transpose, and the place of each of its entries among ours."""
        turned = self.matrix(np.arange(len(self.columns))).tocsc()
        return turned.indptr, turned.indices, turned.data


class _Cut(NamedTuple):
    is_beyond: np.ndarray  # for each unknown
    separates: np.ndarray
    cost: np.ndarray  # for each part: its separator over its smaller side


def _cut(parts: np.ndarray, count: int, elements: np.ndarray, first: np.ndarray, second: np.ndarray) -> _Cut:
    """Halve each part across one axis. Of two unknowns linked across it, the one with more such links separates."""
    width = int(elements.max()) + 1
    below = np.bincount(parts * width + elements, minlength=(count + 1) * width).reshape(-1, width).cumsum(axis=1)
    smaller = np.minimum(below, below[:, -1:] - below)
    is_beyond = elements > smaller.argmax(axis=1)[parts]
    crosses = np.flatnonzero(is_beyond[first] != is_beyond[second])
    first, second = first[crosses], second[crosses]
    rank = 2 * np.bincount(np.append(first, second), minlength=len(parts)) + is_beyond
    separates = np.zeros(len(parts), bool)
    separates[np.where(rank[first] > rank[second], first, second)] = True
    with np.errstate(all="ignore"):
        cost = (1 + np.bincount(parts[separates], minlength=count + 1)) / smaller.max(axis=1)
    return _Cut(is_beyond, separates, np.where(below[:, -1] > _LEAF, cost, np.inf))


def _tree(pattern: Pattern, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The front that owns each unknown, and each front's parent. Parents come before their children."""
    owners, parts = np.full(pattern.size, -1), np.zeros(pattern.size, int)
    parents, done = [np.array([-1])], 0
    while count := len(parents[-1]):
        cuts = [_cut(parts, count, along, first, second) for along in pattern.elements.T]
        costs = np.array([cut.cost for cut in cuts])
        axis = costs.argmin(axis=0)[parts]
        is_beyond, separates = (np.choose(axis, [cut[n] for cut in cuts]) for n in (0, 1))
        is_owned = (separates | np.isinf(costs.min(axis=0))[parts]) & (owners < 0)
        owners[is_owned] = done + parts[is_owned]
        is_left = owners < 0
        halves, numbers = np.unique((2 * parts + is_beyond)[is_left], return_inverse=True)
        parents.append(done + halves // 2)
        parts[:], done = len(halves), done + count  # one more part holds all that have an owner
        parts[is_left] = numbers
        is_within = is_left[first] & is_left[second]
        first, second = first[is_within], second[is_within]
    return owners, np.concatenate(parents)


def _edges(owners: np.ndarray, parents: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """front × unknowns + unknown, rising, for each unknown of each front's edge."""
    size = len(owners)
    is_deeper = owners[first] > owners[second]
    fronts, nodes = owners[np.where(is_deeper, first, second)], np.where(is_deeper, second, first)
    keys = []
    while len(fronts):
        keys.append(np.unique((fronts * size + nodes)[fronts != owners[nodes]]))
        fronts, nodes = parents[keys[-1] // size], keys[-1] % size
    return np.unique(np.concatenate(keys or [np.zeros(0, int)]))


def _before(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts) - counts


def _ranks(labels: np.ndarray) -> np.ndarray:
    """How many equal labels come before each."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - _before(np.bincount(labels))[labels[order]]
    return ranks


class Group(NamedTuple):
    """Fronts of one height, padded to one size. It is the structure of that name in the kernel."""

    fronts: int
    own: int
    edge: int
    first_front: int
    first_own: int
    first_edge: int
    first_factor: int


class Dissection:
    """The fronts of a pattern, in groups that are eliminated in turn."""

    def __init__(self, pattern: Pattern) -> None:
        size, links = pattern.size, pattern.matrix(np.ones(len(pattern.columns), bool))
        both = (links + links.T).tocoo()
        first, second = both.row[both.row < both.col], both.col[both.row < both.col]
        owners, parents = _tree(pattern, first, second)
        self._owners, self._keys = owners, _edges(owners, parents, first, second)
        owned, edged = (np.bincount(fronts, minlength=len(parents)) for fronts in (owners, self._keys // size))
        heights = [0] * len(parents)
        for front, parent in reversed(list(enumerate(parents.tolist()))[1:]):
            heights[parent] = max(heights[parent], heights[front] + 1)
        classes = np.ceil(np.log(np.maximum(owned, 16)) / math.log(_SIZE_CLASS)).astype(int)
        group = np.unique(np.array(heights) * 1000 + classes, return_inverse=True)[1]
        rank, fronts = _ranks(group), np.bincount(group)
        own, edge = np.ones((2, len(fronts)), int)
        np.maximum.at(own, group, owned)
        np.maximum.at(edge, group, edged)
        totals = fronts, fronts * own, fronts * edge, fronts * own * (own + 2 * edge), fronts * edge**2
        *firsts, self.first_schurs = map(_before, totals)
        self.groups = [Group(*row) for row in np.column_stack([fronts, own, edge, *firsts]).tolist()]
        _, self.owned, self.edged, self.factor_size, self.schur_size = (int(total.sum()) for total in totals)
        self.largest_dense = int((fronts * (own + edge) ** 2).max())

        self._own, self._own_ranks, self._first_keys = own[group], _ranks(owners), _before(edged)
        self.owns, self.edges = np.full(self.owned, size), np.full(self.edged, size)
        self.owns[(firsts[1][group] + rank * own[group])[owners] + self._own_ranks] = np.arange(size)
        of_key, nodes = np.divmod(self._keys, size)
        slots = (firsts[2][group] + rank * edge[group] - self._first_keys)[of_key] + np.arange(len(nodes))
        self.edges[slots] = nodes
        self.incoming = slots[np.argsort(nodes, kind="stable")]
        self.starts = np.append(0, np.bincount(nodes, minlength=size).cumsum())

        position = firsts[0][group] + rank
        takers = np.maximum(owners[pattern.rows], owners[pattern.columns])
        self.entries = np.argsort(position[takers], kind="stable")
        rows, columns = (self._places(takers, nodes) for nodes in (pattern.rows, pattern.columns))
        self.entry_places = (rows * (own + edge)[group][takers] + columns)[self.entries]
        self.child_places = self._places(parents[of_key], nodes)
        # A row for each Front of the kernel, and a last one for the end of the entries.
        self.fronts = np.zeros((len(parents) + 1, 10), np.int64)
        self.fronts[position, 0] = owned
        self.fronts[1:, 1] = np.bincount(position[takers], minlength=len(parents)).cumsum()
        as_child = [edged, edge[group], self.first_schurs[group] + rank * edge[group] ** 2, self._first_keys]
        columns = 2 + 4 * _ranks(parents[1:])[:, None] + np.arange(4)
        self.fronts[position[parents[1:], None], columns] = np.column_stack(as_child)[1:]

    def _places(self, fronts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Where unknowns stand in fronts: among their own, or else on their edge."""
        places = self._own_ranks[nodes]
        on_edge = np.flatnonzero(self._owners[nodes] != fronts)
        fronts = fronts[on_edge]
        among_keys = np.searchsorted(self._keys, fronts * len(self._owners) + nodes[on_edge])
        places[on_edge] = self._own[fronts] + among_keys - self._first_keys[fronts]
        return places
