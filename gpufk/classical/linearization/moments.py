"""The equations of the mean m and the covariance C:  m′ = E f  and  C′ = A C + C Aᵀ + E g gᵀ.

A is the slope of the linear function that is nearest to the drift f in the mean square (Caughey; Atalik and Utku).
A state that yields is freed from its walls, and its rate is 0 beyond them while it moves outward.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853, Radau
from scipy.linalg import solve_sylvester

from gpufk.analysis.timeline import pieces
from gpufk.classical.marching import march
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node

from .terms import Gaussian, Terms

MOST_FINENESS = 4
_STEPS_FOR_SCALES = 8
_MOST_EXPLICIT_TURNS, _MOST_FOR_IMPLICIT_STEPS = 1e4, 500  # radians of the fastest mode, and unknowns


class Linear(NamedTuple):
    """The equations as they are seen from one Gaussian."""

    drift: np.ndarray  # its mean
    matrix: np.ndarray
    noise: np.ndarray  # its covariance per unit time

    def rates(self, law: Gaussian) -> Gaussian:
        half = self.matrix @ law.covariance
        return Gaussian(self.drift, half + half.T + self.noise)

    def relaxed(self, law: Gaussian, shift: float) -> Gaussian:
        """The law after an implicit step of length 1/shift, or one that is short enough for the modes that grow."""
        shift = shift + 4 * max(np.linalg.eigvals(self.matrix).real.max(), 0)
        one = np.eye(len(law.mean))
        scales = law.spread if law.spread.all() else np.ones(len(one))
        matrix = self.matrix * scales / scales[:, None]
        outer = np.outer(scales, scales)
        shifted = matrix - shift / 2 * one
        change = solve_sylvester(shifted, shifted.T, -self.rates(law).covariance / outer) * outer
        mean = law.mean + scales * np.linalg.solve(shift * one - matrix, self.drift / scales)
        return Gaussian(mean, law.covariance + (change + change.T) / 2)


class Moments:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.keys = list(dynamics.by_key)
        self.fineness = 0
        self.drifts = Terms(list(dynamics.rates.values()), self.keys)
        index = {key: n for n, key in enumerate(self.keys)}
        pairs = [pair for column in dynamics.noises for pair in itertools.product(column, repeat=2)]
        self._places = np.array([index[one[0]] * len(index) + index[other[0]] for one, other in pairs], int)
        products = [one[1] * other[1] for one, other in pairs]
        distinct = {node: n for n, node in enumerate(dict.fromkeys(products))}
        self._products = Terms(list(distinct), self.keys)
        self._which = [distinct[node] for node in products]

    @property
    def start(self) -> Gaussian:
        centres, deviations, half_widths = np.array(list(self.dynamics.laws.values()), float).T
        return Gaussian(centres, np.diag(deviations**2 + half_widths**2 / 3))

    def at(self, law: Gaussian, time: float = 0.0, finer: int = 0) -> Linear:
        count = len(self.keys)
        fineness = self.fineness + finer
        noise = np.bincount(self._places, self._products(law, time, fineness)[0][self._which], count**2)
        return Linear(*self.drifts(law, time, fineness), noise.reshape(count, count))

    def doubt(self, law: Gaussian, time: float = 0.0) -> float:
        """The relative change of the rates under a finer quadrature, against the terms that they are sums of."""
        if self.drifts.is_exact and self._products.is_exact:
            return 0.0
        linear = self.at(law, time)
        finer = self.at(law, time, 1)
        sizes = np.abs(linear.matrix) @ law.spread + np.abs(linear.drift) + 1e-300
        changes = np.abs(linear.matrix - finer.matrix) @ law.spread + np.abs(linear.drift - finer.drift)
        of_noise = np.abs(np.diag(linear.noise - finer.noise)) / (np.diag(linear.noise) + 1e-300)
        return float(max((changes / sizes).max(), of_noise.max()))

    def _scales(self, law: Gaussian, begin: float, end: float) -> tuple[Gaussian, float]:
        """Roughly the largest spread and mean of each state on the way, and the fastest rate, from a few long steps."""
        largest = Gaussian(np.abs(law.mean), np.diag(law.spread**2))
        fastest = 0.0
        stretches = [(max(start, begin), stop) for start, stop, _ in pieces(self.dynamics, end) if stop > begin]
        for start, stop in stretches[:: math.ceil(len(stretches) / _STEPS_FOR_SCALES)]:
            step = (stop - start) / _STEPS_FOR_SCALES
            for time in start + step * (np.arange(_STEPS_FOR_SCALES) + 0.5):
                linear = self.at(law, time)
                if not all(np.isfinite(part).all() for part in linear):
                    return largest, fastest
                law = linear.relaxed(law, 1 / step)
                fastest = np.abs(np.linalg.eigvals(linear.matrix)).max()
                largest = Gaussian(*map(np.maximum, largest, (np.abs(law.mean), np.diag(law.spread**2))))
        return largest, fastest

    def evolve(
        self, law: Gaussian, times: np.ndarray, integrands: Sequence[Node] = (), begin: float = 0.0
    ) -> Iterator[tuple[Gaussian, np.ndarray]]:
        """The law at each of the rising times, with the integrals of the integrands' means up to then."""
        count = len(self.keys)
        terms = Terms(integrands, self.keys)

        def rates(time: float, flat: np.ndarray) -> np.ndarray:
            now = Gaussian.from_flat(flat, count)
            return np.append(self.at(now, time).rates(now).flat(), terms(now, time, self.fineness)[0])

        with np.errstate(all="ignore"):
            largest, fastest = self._scales(law, begin, times[-1]) if times[-1] > begin else (law, 0.0)
        # A spread far below the mean is lost in its rounding.
        spread = np.maximum(largest.spread, 1e-4 * np.abs(largest.mean)) + 1e-100
        sizes = Gaussian(spread + np.abs(largest.mean), np.outer(spread, spread)).flat()
        state = np.append(law.flat(), np.zeros(len(integrands)))
        is_stiff = fastest * (times[-1] - begin) > _MOST_EXPLICIT_TURNS and len(state) <= _MOST_FOR_IMPLICIT_STEPS
        # The integrals follow the steps that the moments need.
        rtol = 1e-9 if self.drifts.is_exact else 1e-6
        tolerances = {
            "rtol": rtol,
            "atol": np.append(rtol / (1e3 if self.drifts.is_exact else 10) * sizes, np.full(len(integrands), np.inf)),
        }
        for flat in march(self.dynamics, Radau if is_stiff else DOP853, rates, state, times, begin, **tolerances):
            yield Gaussian.from_flat(flat, count), flat[len(sizes) :]
