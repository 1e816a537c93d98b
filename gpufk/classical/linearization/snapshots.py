"""What is read from a Gaussian."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.histogram import Cells, View
from gpufk.classical.readings import Snapshot
from gpufk.pde.elements.axis import gauss
from gpufk.problem.expressions import ZERO, Node, call

from .moments import MOST_FINENESS
from .terms import Gaussian, Terms, row_of

ENOUGH = 1e-6  # agreement between two quadratures
_DEVIATIONS = np.linspace(-8, 8, 33)


@dataclass
class Means:
    """Gaussian means of observables, by ever finer quadratures. `doubt` is the worst disagreement that was left."""

    keys: Sequence[str]
    doubt: float = 0.0
    _terms: dict[Node, Terms] = field(default_factory=dict)

    def __call__(self, node: Node, law: Gaussian, time: float) -> float:
        if node not in self._terms:
            self._terms[node] = Terms([node], self.keys)
            if not self._terms[node].is_exact:
                self._terms[node] = Terms([node, call("abs", node)], self.keys)
        terms = self._terms[node]
        time = time if math.isfinite(time) else 0.0
        doubt = 0.0
        with np.errstate(all="ignore"):
            value = terms(law, time)[0][0]
            for fineness in range(1, 0 if terms.is_exact else MOST_FINENESS + 1):
                (value, size), before = terms(law, time, fineness)[0], value
                if (doubt := abs(value - before) / (size + 1e-300)) < ENOUGH:
                    break
        self.doubt = max(self.doubt, float(doubt))
        return float(value)


@dataclass
class GaussianSnapshot(Snapshot):
    means: Means
    law: Gaussian
    bounds: Mapping[str, tuple[float, float]]
    time: float = math.inf
    totals: Mapping[PathFunctional, float] = field(default_factory=dict)

    def mean(self, node: Node) -> float:
        return self.means(node, self.law, self.time)

    def _of_view(self, view: View) -> Gaussian:
        rows, rests = zip(*filter(None, (row_of(node, self.means.keys) for node in view.coordinates[:2])), strict=True)
        matrix = np.array(rows)
        mean = matrix @ self.law.mean + [rest.value for rest in rests]
        return Gaussian(mean, matrix @ self.law.covariance @ matrix.T)

    def _limits(self, view: View) -> tuple[float, float]:
        """The walls of the first coordinate."""
        return -math.inf, math.inf

    def masses(self, view: View, cells: Cells) -> np.ndarray:
        """The second coordinate exactly, at Gauss points of the first. What lies beyond a yield and moves outward is on
        its plastic line."""
        (first, second), ((variance, shared), (_, other)) = self._of_view(view)
        spread = math.sqrt(max(variance, 0))
        slope = shared / variance if variance > 0 else 0.0
        q = np.array([first])
        weights = np.ones(1)
        if spread:
            edges = np.union1d(_DEVIATIONS, np.clip((cells.q_edges - first) / spread, -8, 8))
            normals, weights = map(np.ravel, gauss(edges, 4))
            q = first + spread * normals
            weights = weights * np.exp(-normals * normals / 2)
        weights = weights * (np.clip(q, *self._limits(view)) == q)
        conditional_std = math.sqrt(max(other - slope * shared, 1e-200))
        inner = (cells.y_edges[1:-1] - (second + slope * (q - first))[:, None]) / conditional_std
        shares = np.diff(ndtr(inner), axis=1, prepend=0, append=1) * (weights / weights.sum())[:, None]
        y = (cells.y_edges[1:] + cells.y_edges[:-1]) / 2
        low, high = self.bounds.get(view.nodes[0].name, (0, 0))
        is_plastic = (((q[:, None] >= high) & (y > 0)) | ((q[:, None] <= low) & (y < 0))) & (view.held != ZERO)
        index = cells.index(*np.broadcast_arrays(q[:, None], y, is_plastic))
        return np.bincount(index.ravel(), shares.ravel(), (cells.bins + 2) * cells.y_bins).reshape(-1, cells.y_bins)

    def rises(self, row: np.ndarray, drift: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Rice's rate of upward crossings of row @ states, which changes at the rate drift @ states less its mean."""
        variance, speed = (weights @ self.law.covariance @ weights for weights in (row, drift))
        if variance <= 0:
            return 0 * levels
        return (
            math.sqrt(speed / variance)
            / (2 * math.pi)
            * np.exp(-((levels - row @ self.law.mean) ** 2) / (2 * variance))
        )
