"""Expressions of many Gaussian states, as sums of terms that each read only a few combinations of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpufk.problem.expressions import ONE, Node, Tape, linear_terms, rewritten, substituted, total, variable

from .quadrature import Quadrature, degree_in


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(np.abs(np.diag(self.covariance)))

    def flat(self) -> np.ndarray:
        return np.append(self.mean, self.covariance)

    @classmethod
    def from_flat(cls, flat: np.ndarray, states: int) -> "Gaussian":
        covariance = flat[states : states * (states + 1)].reshape(states, states)
        return cls(flat[:states], (covariance + covariance.T) / 2)


def _summands(node: Node, factor: Node) -> Iterator[tuple[Node, Node]]:
    """(factor, term) whose products add up to it. A factor reads no state."""
    match node.operation, node.operands:
        case _ if node.variables <= {"t"}:
            yield factor * node, ONE
        case "add" | "subtract", (first, second):
            yield from _summands(first, factor)
            yield from _summands(second, factor if node.operation == "add" else -factor)
        case "negative", (inner,):
            yield from _summands(inner, -factor)
        case "multiply", (other, inner) if other.variables <= {"t"}:
            yield from _summands(inner, factor * other)
        case "multiply", (inner, other) if other.variables <= {"t"}:
            yield from _summands(inner, factor * other)
        case "divide", (inner, other) if other.variables <= {"t"}:
            yield from _summands(inner, factor / other)
        case _:
            yield factor, node


def row_of(node: Node, keys: Sequence[str]) -> tuple[np.ndarray, Node] | None:
    """The row and the rest, if an expression is row @ states + rest with a rest that reads no state."""
    terms, rest = linear_terms(node, keys)
    row = np.array([terms[key].value if key in terms else 0.0 for key in keys])
    return (row, rest) if rest.variables <= {"t"} else None


def _in_combinations(term: Node, keys: Sequence[str]) -> tuple[np.ndarray, Node]:
    """Independent rows, and the term as a function of u0 = rows[0] @ states, and so on."""
    rows = np.zeros((0, len(keys)))

    def rule(part: Node) -> Node | None:
        nonlocal rows
        if part.variables <= {"t"} or not (linear := row_of(part, keys)):
            return part if part.variables <= {"t"} else None
        row, rest = linear
        shares = np.linalg.lstsq(rows.T, row)[0] if len(rows) else np.zeros(0)
        if not np.allclose(shares @ rows, row, rtol=1e-10, atol=1e-14 * np.abs(row).max()):
            first = row[np.flatnonzero(row)[0]]
            rows = np.vstack([rows, row / first])
            shares = np.append(0 * shares, first)
        is_used = np.abs(shares) > 1e-13 * np.abs(shares).max(initial=0)
        return total(variable(f"v{n}") * float(shares[n]) for n in np.flatnonzero(is_used)) + rest

    term = rewritten(term, rule)
    order = sorted(range(len(rows)), key=lambda n: bool(np.isfinite(degree_in(term, [f"v{n}"]))))
    return rows[order], substituted(term, {f"v{old}": variable(f"u{new}") for new, old in enumerate(order)})


class Terms:
    def __init__(self, nodes: Sequence[Node], keys: Sequence[str]) -> None:
        # The basis of the sums: the states, the number 1, and the nonlinear terms in groups of the same combinations.
        summands = [(n, *summand) for n, node in enumerate(nodes) for summand in _summands(node, ONE)]
        basis = [*map(variable, keys), ONE]
        groups: dict[bytes, tuple[np.ndarray, dict[Node, Node]]] = {}
        for term in dict.fromkeys(term for *_, term in summands if term.operands):
            rows, reduced = _in_combinations(term, keys)
            rows = rows if len(rows) else np.eye(1, len(keys))  # all its coefficients are zero
            groups.setdefault(rows.tobytes(), (rows, {}))[1][term] = reduced
        self.groups = [
            (rows, Quadrature(list(terms.values()), [f"u{n}" for n in range(len(rows))]))
            for rows, terms in groups.values()
        ]
        grouped = (term for _, members in groups.values() for term in members)
        places = {term: n for n, term in enumerate([*basis, *grouped])}
        self._shape = len(nodes), len(places)
        self._factors = Tape(factor for _, factor, _ in summands)
        self._places = np.array([n * len(places) + places[term] for n, _, term in summands], int)
        self._is_timed = any(factor.variables for _, factor, _ in summands)
        self._weights: np.ndarray = np.zeros(0)

    @property
    def is_exact(self) -> bool:
        return all(quadrature.is_exact for _, quadrature in self.groups)

    def __call__(self, law: Gaussian, time: float, fineness: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each expression, and [expression, state] the slopes of the nearest linear ones."""
        if self._is_timed or not self._weights.size:
            factors = np.array(self._factors({"t": time}), float)
            self._weights = np.bincount(self._places, factors, np.prod(self._shape)).reshape(self._shape)
        count = len(law.mean)
        means = [law.mean, np.ones(1)]
        slopes = [np.eye(count + 1, count)]
        for rows, quadrature in self.groups:
            of_group, along = quadrature(rows @ law.mean, rows @ law.covariance @ rows.T, time, fineness)
            means.append(of_group)
            slopes.append(along @ rows)
        return self._weights @ np.concatenate(means), self._weights @ np.vstack(slopes)
