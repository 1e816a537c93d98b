"""Means of a nonlinear expression of a few Gaussian variables, u0, u1 and so on.

The variables are integrated one inside the other. Those in which the expression is a polynomial take Gauss-Hermite
rules, which are exact. The others take panels that end at every jump and kink.
"""

import math
from collections.abc import Collection, Sequence
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri

from gpufk.pde.elements.axis import gauss
from gpufk.problem.expressions import Node, Tape, all_roots, bends, evaluate, linear_terms, switches, zeros_in_rows

_REACH, _PANELS, _POINTS = 8.4, 6, 8  # deviations, and what gives a smooth integrand nine digits
_MOST_POINTS = 3e6
_FEWEST_SCATTERED = 14  # as a power of 2
_ACROSS_A_BEND = (-10.0, -4.0, -1.5, 0.0, 1.5, 4.0, 10.0)  # of the argument of a tanh
_LINE = np.concatenate([-np.geomspace(1e15, 1e-15, 3000), [0], np.geomspace(1e-15, 1e15, 3000)])
_PROBES = 64  # for the zeros of a curved break
_MOST_BREAKS = 64


def degree_in(node: Node, names: Collection[str]) -> float:
    """The degree of an expression as a polynomial in some names, or infinity if it is none."""
    if node.variables.isdisjoint(names):
        return 0
    degrees = [degree_in(operand, names) for operand in node.operands]
    match node.operation:
        case "variable":
            return 1
        case "add" | "subtract" | "negative":
            return max(degrees)
        case "multiply":
            return sum(degrees)
        case "divide" if not degrees[1]:
            return degrees[0]
        case "where" if not degrees[0]:
            return max(degrees)
        case "power" if node.operands[1].is_number and node.operands[1].value in range(1, 40):
            return degrees[0] * node.operands[1].value
    return math.inf


@cache
def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = hermegauss(count)
    return nodes[None], weights[None] / weights.sum()


@cache
def _scattered(dimensions: int, power: int) -> np.ndarray:
    """Sobol's points, with their mirror images and an exact covariance."""
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(dimensions, seed=0).random_base2(power) + 2.0**-31).T
    return np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), np.hstack([half, -half]))


def _root_of(covariance: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Cholesky's factor. A variable that is certain gets a spread too small to matter, and so still has a slope."""
    root = np.zeros_like(covariance)
    for n in range(len(root)):
        least = 1e-14 * abs(covariance[n, n]) + 1e-20 * mean[n] ** 2 + 1e-200
        left = covariance[n:, n] - root[n:, :n] @ root[n, :n]
        root[n, n] = math.sqrt(max(left[0], least))
        most = np.sqrt(np.abs(np.diag(covariance)[n + 1 :]))  # a stage of a time step need not be a covariance
        root[n + 1 :, n] = np.clip(left[1:] / root[n, n], -most, most) * (left[0] > least)
    return root


class Quadrature:
    """A quadrature for several expressions at once. The `names` in which they are polynomials should come last."""

    def __init__(self, nodes: Sequence[Node], names: Sequence[str]) -> None:
        self._tape, self._names = Tape(nodes), list(names)
        self._degrees = [max(degree_in(node, names[n:]) for node in nodes) for n in range(len(names))]
        breaks = [switch for node in nodes for switch in switches(node, kinks=True)]
        steep = [part.operands[0] for node in nodes for part in node.walk() if part.operation == "tanh"]
        breaks += [argument - value for argument in steep for value in _ACROSS_A_BEND]
        breaks += [argument for node in nodes for argument, _ in bends(node)]
        breaks = [node for node in dict.fromkeys(breaks) if not node.variables.isdisjoint(names)]
        # A straight break is slopes @ u + rest = 0.
        self._straight: list[tuple[np.ndarray, Node | float]] = [
            (np.equal(names, name) * 1.0, -zero)
            for name in names
            for zero in np.unique(np.round(all_roots(breaks, name, _LINE), 25))[:_MOST_BREAKS]
        ]
        self._curved = []
        for node in (node for node in breaks if len(node.variables) > 1):
            terms, rest = linear_terms(node, names)
            if rest.variables <= {"t"}:
                self._straight.append((np.array([terms[name].value if name in terms else 0 for name in names]), rest))
            else:
                self._curved.append(node)

    @property
    def is_exact(self) -> bool:
        return math.isfinite(self._degrees[0]) and self._count(0) <= _MOST_POINTS

    def _count(self, fineness: int) -> float:
        panels = (_PANELS * 2**fineness + len(self._straight) / len(self._names)) * _POINTS
        return math.prod(panels if math.isinf(degree) else (degree + 3) // 2 for degree in self._degrees)

    def __call__(self, mean: np.ndarray, covariance: np.ndarray, time: float, fineness: int) -> tuple[np.ndarray, ...]:
        """The means of the expressions, and as [expression, variable] the slopes of the nearest linear functions."""
        root = _root_of(covariance, mean)
        if self._count(fineness) > _MOST_POINTS:
            normals = _scattered(len(mean), _FEWEST_SCATTERED + fineness)
            weights = np.full(normals.shape[1], 1 / normals.shape[1])
        else:
            normals = np.zeros((0, 1))
            weights = np.ones(1)
            for _ in self._names:
                places, shares = self._next_axis(mean, root, time, normals, fineness)
                shares = weights[:, None] * shares
                rows, columns = np.nonzero(shares > 1e-22)
                places = places[rows if len(places) > 1 else 0, columns]
                normals = np.vstack([normals[:, rows], places])
                weights = shares[rows, columns]
        state = dict(zip(self._names, mean[:, None] + root @ normals, strict=True)) | {"t": time}
        values = np.array([value + 0 * weights for value in self._tape(state)])
        means = values @ weights / weights.sum()
        return means, np.linalg.solve(root.T, normals @ ((values - means[:, None]) * weights).T).T

    def _next_axis(
        self, mean: np.ndarray, root: np.ndarray, time: float, outer: np.ndarray, fineness: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The places of the next standard normal and their weights, as [outer point, point]."""
        axis, count = outer.shape
        if math.isfinite(self._degrees[axis]):
            return _hermite(int(self._degrees[axis] + 3) // 2)
        edges = [np.tile(np.linspace(-_REACH, _REACH, _PANELS * 2**fineness + 1), (count, 1))]
        for slopes, rest in self._straight:  # one of an inner variable shows here too, if the two are much alike
            turned = slopes @ root
            offset = evaluate(rest, {"t": time}) if isinstance(rest, Node) else rest
            if abs(turned[axis]) > np.abs(turned[axis + 1 :]).sum():
                edges.append(-(slopes @ mean + offset + turned[:axis] @ outer)[:, None] / turned[axis])
        centres = mean[: axis + 1, None] + root[: axis + 1, :axis] @ outer
        for node in self._curved:
            if self._names[axis] in node.variables and node.variables.isdisjoint(self._names[axis + 1 :]):

                def gap(rows: np.ndarray, places: np.ndarray, node: Node = node) -> np.ndarray:
                    values = centres[:, rows, None] + root[: axis + 1, axis, None, None] * places
                    return evaluate(node, dict(zip(self._names, values, strict=False)) | {"t": time})

                probes = np.linspace(-_REACH, _REACH, _PROBES * 2**fineness + 1)
                edges.append(zeros_in_rows(gap, np.tile(probes, (count, 1))))
        breaks = np.sort(np.hstack(edges).clip(-_REACH, _REACH))
        places, weights = (a.reshape(count, -1) for a in gauss(breaks, _POINTS))
        return places, weights * np.exp(-places * places / 2) / math.sqrt(2 * math.pi)
