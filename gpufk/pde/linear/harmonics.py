"""The periodic solution of the Fokker-Planck equation, by harmonic balance.

Harmonic n obeys (i n ω E − L₀ᵀ) p = the nth harmonic of (L(t) − L₀)ᵀ p(t), where L₀ is the mean generator. GMRES solves
all together, around the factors of the left sides. The right side is formed at even instants, between two FFTs.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy
from scipy.sparse import csr_array

from gpufk.backends import Backend
from gpufk.base.errors import SolverError
from gpufk.pde.elements.mean_operator import MeanOperator

from .batch import Systems, factored
from .factors import Factors
from .krylov import gmres_near_identity

_OWN_FACTORS, _SHARING = (
    24,
    1.1,
)  # higher harmonics share factors within that ratio, which saves memory and costs iterations
_RESTART, _MOST_RESTARTS = 60, 8


def instants_for(harmonics: int) -> int:
    """An even count of instants, at which a product with the first harmonics of a load has no aliases."""
    return 2 * scipy.fft.next_fast_len(harmonics + 2 + harmonics // 8, real=True)


def _stand_in(harmonic: int) -> float:
    """The harmonic whose factors serve this one."""
    if harmonic <= _OWN_FACTORS:
        return harmonic
    return _OWN_FACTORS * _SHARING ** (math.ceil(math.log(harmonic / _OWN_FACTORS, _SHARING)) - 0.5)


class HarmonicBalance:
    """Weights as [harmonic, node]. `column` is any distribution, which fixes the total as a rank-one term."""

    def __init__(
        self, operator: MeanOperator, backend: Backend, lift: float, column: np.ndarray, tolerance: float
    ) -> None:
        self._operator, self._backend, self._lift, self._tolerance = operator, backend, lift, tolerance
        self._live = operator.mask(np.ones(operator.grid.size))
        self._column = lift * column * self._live / (column @ self._live)
        self._factors: dict[complex, Factors] = {}
        self.latest = np.zeros((0, operator.grid.size), complex)
        self.solves = self.iterations = self.factorings = 0

    def _matrix(self, shift: complex) -> csr_array:
        *places, values = self._operator.entries(complex(shift), 0.0)
        return csr_array((values, places), (self._operator.grid.size,) * 2)

    def _inverse(self, shifts: list[complex]) -> Callable[[np.ndarray], np.ndarray]:
        """Solves each row with the transposed matrix of its shift. A GPU takes them as one batch."""
        backend, mesh, distinct = self._backend, self._operator.grid, list(dict.fromkeys(shifts))
        if not backend.on_host:
            places = np.arange(len(shifts) * mesh.size).reshape(len(shifts), -1)
            makers = [partial(self._matrix, shift) for shift in distinct]
            elements = np.tile(mesh.elements, (len(shifts), 1))
            batch = factored(backend, Systems(makers, list(map(distinct.index, shifts)), list(places), elements))
            self.factorings += len(distinct)
            out = backend.xp.empty(places.size, complex)
            return lambda rows: backend.to_host(batch.solve(backend.to_device(rows.ravel()), out, True)).reshape(
                rows.shape
            )
        for shift in (shift for shift in distinct if shift not in self._factors):
            self._factors[shift] = Factors(self._operator, shift, 0.0, False, backend)
            self.factorings += 1
        factors = [self._factors[shift] for shift in shifts]
        return lambda rows: np.array(
            [one.solve(row if n else row.real, True) for n, (one, row) in enumerate(zip(factors, rows, strict=True))],
            complex,
        )

    def weights(self, harmonics: int) -> np.ndarray:
        """The mean and that many harmonics, starting from the last solution."""
        if len(self.latest) == harmonics + 1:
            return self.latest
        operator, count, omega = self._operator, instants_for(harmonics), 2 * math.pi / self._operator.dynamics.period
        shifts = [self._lift, *(1j * omega * _stand_in(n) for n in range(1, harmonics + 1))]
        missing = (1j * omega * np.arange(harmonics + 1) - shifts)[:, None] * self._live
        inverse, deviation = self._inverse(shifts), operator.deviation(count)

        def rest(weights: np.ndarray) -> np.ndarray:
            in_time = scipy.fft.irfft(weights.T, count, norm="forward")
            terms = missing * weights - scipy.fft.rfft(deviation(in_time), norm="forward")[:, : harmonics + 1].T
            terms[0] += self._column * (self._live @ weights[0].real)
            return terms

        def change(vector: np.ndarray) -> np.ndarray:
            return inverse(rest(vector.view(complex).reshape(harmonics + 1, -1))).view(float).ravel()

        weights, rhs = np.zeros((2, harmonics + 1, operator.grid.size), complex)
        weights[: len(self.latest)], rhs[0] = self.latest[: harmonics + 1], self._column
        self.solves += 1
        for _ in range(_MOST_RESTARTS):
            residual = (inverse(rhs - rest(weights)) - weights).view(float).ravel()
            iterations, has_converged = gmres_near_identity(
                operator.backend, change, residual, weights.view(float).ravel(), self._tolerance, _RESTART
            )
            self.iterations += iterations
            if has_converged:
                self.latest = weights / (self._live @ weights[0].real)
                return self.latest
        raise SolverError(
            "the harmonics did not converge, as under a periodic load far stronger than the noise: use MonteCarlo"
        )
