"""An axis for an Ornstein-Uhlenbeck state: one polynomial, by its values at the Gauss-Hermite nodes.

The state's own generator is then exact, and its tails need no truncation. It takes a third of the nodes that elements
would.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import hermite_e
from scipy.sparse import csr_array

from gpufk.base.caching import cached_property
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import affine
from gpufk.problem.starts import Law

from .axis import ElementAxis

_FARTHEST_START = 2  # deviations: one polynomial is accurate only in the bulk


def stationary_law(dynamics: Dynamics, key: str) -> Law | None:
    """The stationary law of an Ornstein-Uhlenbeck state on noise of its own, if it starts within its bulk."""
    state = dynamics.by_key[key]
    line, variance = affine(dynamics.drifts[key]), dynamics.covariance(*[dynamics.by_key[key].node] * 2)
    is_shared = any(len(column) > 1 and key in dict(column) for column in dynamics.noises)
    if not line or line[0] != key or line[1] >= 0 or not variance.is_number or variance.is_zero or is_shared:
        return None
    law = Law(-line[2] / line[1] + 0.0, math.sqrt(variance.value / -line[1] / 2))
    start = state.start
    is_inside = abs(start.centre - law.centre) + start.half_width <= _FARTHEST_START * law.std
    return (
        law if is_inside and start.std <= 1.001 * law.std and math.isinf(min(map(abs, dynamics.bounds(key)))) else None
    )


@dataclass(frozen=True, eq=False)
class HermiteAxis(ElementAxis):
    law: Law = field(kw_only=True)

    @classmethod
    def of(cls, law: Law, count: int) -> "HermiteAxis":
        edges = np.array(law.extent(2 * math.sqrt(count)))
        return cls(edges, np.diff(edges), np.array([count - 1]), np.full(1, -1), False, law.centre == 0, law=law)

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = hermite_e.hermegauss(len(self))
        return (nodes - nodes[::-1]) / 2, (weights + weights[::-1]) / (2 * weights.sum())

    def polynomials(self, places: np.ndarray) -> np.ndarray:
        """The Hermite polynomials as [place, mode], orthonormal under the law."""
        norms = np.sqrt(np.cumprod(np.maximum(np.arange(len(self), dtype=float), 1)))
        return hermite_e.hermevander((places - self.law.centre) / self.law.std, len(self) - 1) / norms

    @cached_property
    def _modes(self) -> np.ndarray:
        """From values to coefficients."""
        return self.polynomials(self.nodes).T * self._rule[1]

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.law.centre + self.law.std * self._rule[0]

    @cached_property
    def lengths(self) -> np.ndarray:
        """The nodes' weights in a mean."""
        return self._rule[1]

    @cached_property
    def slopes(self) -> tuple[csr_array, csr_array]:
        nodes, weights = self._rule
        heights = (-1.0) ** np.arange(len(self)) / np.sqrt(weights)
        slopes = heights[:, None] / heights / (nodes[:, None] - nodes + np.eye(len(self))) / self.law.std
        np.fill_diagonal(slopes, nodes / (2 * self.law.std))
        return csr_array(slopes), csr_array(slopes)

    @cached_property
    def curvature(self) -> csr_array:
        return self.slopes[0] @ self.slopes[0]

    @cached_property
    def highest_modes(self) -> csr_array:
        return csr_array(self._modes[-1:])

    def basis(self, places: np.ndarray, side: int = 1) -> csr_array:
        return csr_array(self.polynomials(places) @ self._modes)

    def mean_of(self, start: Law) -> np.ndarray:
        """The weights that give the mean over a start, exactly."""
        if start.std:
            offsets, masses = start.std * self._rule[0], self._rule[1]
        else:
            offsets, masses = np.polynomial.legendre.leggauss(len(self))
            offsets, masses = start.half_width * offsets, masses / 2
        return masses @ self.polynomials(start.centre + offsets) @ self._modes
