"""The exact Gaussian step of an oscillator's linear part, for any damping and stiffness.

Over a step h the states (filter..., displacement, velocity) change by linear functions of their values and of
independent normal numbers. Each coefficient, or entry, is h, h² or √h times an analytic function of h, which a short
polynomial gives to eleven digits, or to eight for single precision. So a step of any length costs little.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, legendre
from scipy.linalg import expm

from gpufk.codegen.lines import Builtin
from gpufk.codegen.operations import setting, sqrt, where
from gpufk.codegen.routine import Routine
from gpufk.problem.expressions import Node, total
from gpufk.problem.loads import Load
from gpufk.problem.oscillator import Oscillator

_FIT_ERROR, _FIT_ERROR_IN_SINGLE = 1e-11, 1e-8
_MOST_DEGREE = 12
_NODES, _WEIGHTS = legendre.leggauss(10)


class Transition(NamedTuple):
    """The entries of one step, in their order."""

    impulse_response: Node  # the displacement after a unit initial velocity
    step_response: Node  # the displacement under a unit constant acceleration
    from_filter: list[list[Node]]  # the change of each state for each state of the filter
    noise: list[list[Node]]  # a lower-triangular factor of the covariance

    @classmethod
    def of(cls, entries: Sequence[Node], filters: int) -> Self:
        rest = iter(entries[2:])
        from_filter = [list(itertools.islice(rest, filters)) for _ in range(filters + 2)]
        noise = [list(itertools.islice(rest, row + 1)) for row in range(filters + 2)]
        return cls(entries[0], entries[1], from_filter, noise)

    def driven(self, normals: Sequence[Node], filters: Sequence[Node]) -> list[Node]:
        """What the load adds to each state, given the step's normal numbers and the filter's states."""
        return [
            total([*map(Node.__mul__, noise, normals), *map(Node.__mul__, from_filter, filters)])
            for noise, from_filter in zip(self.noise, self.from_filter, strict=True)
        ]


def fitted_entries(routine: Routine, mass: Oscillator, h: Node, is_plastic: Node) -> list[Node]:
    """The entries for a step of any length up to the setting "longest fitted"."""
    powers = powers_of_step(mass.load.filters)
    polynomials = Builtin(f"polynomials<{len(powers)}, {mass.yields:d}>", len(powers), _polynomials)
    fitted = routine.call(polynomials, [h * setting("per longest fitted"), is_plastic])
    factors = {1: h, 2: h * h, 0.5: sqrt(h)}
    return [routine.let(value * factors[power]) for value, power in zip(fitted, powers.tolist(), strict=True)]


def _polynomials(settings: Mapping[str, Any], x: np.ndarray, second: Any) -> list[np.ndarray]:
    """What `polynomials` in kernels/path.h does."""
    coefficients = settings["coefficients"]
    values = np.empty((coefficients.shape[1], len(x)))
    for phase in (0, 1):
        chosen = np.broadcast_to(second == phase, x.shape)
        values[:, chosen] = np.polynomial.polynomial.polyval(x[chosen], coefficients[:, :, phase])
    return list(values)


def fixed_entries(mass: Oscillator, is_plastic: Node) -> list[Node]:
    """The entries for a step of dt."""
    count = len(powers_of_step(mass.load.filters))
    return [where(is_plastic, setting(f"plastic entry {n}"), setting(f"elastic entry {n}")) for n in range(count)]


def _triangular(rows: np.ndarray) -> np.ndarray:
    """R with Rᵀ R = rowsᵀ rows."""
    return np.linalg.qr(rows).R


def _exact_step(load: Load, damping: float, stiffness: float, h: float, doublings: int = 0) -> np.ndarray:
    """The entries of one step. Time is counted in steps, so that `expm` sees numbers of order 1 in any units."""
    filters, states = load.filters, load.filters + 2
    h /= 2**doublings
    drift = np.zeros((states + 1, states + 1))  # the last state is a constant acceleration
    drift[:filters, :filters] = np.reshape(load.drift, (filters, filters)) * h
    drift[filters, filters + 1] = drift[filters + 1, -1] = 1
    drift[filters + 1, :states] = *load.output, -stiffness * h * h, -damping * h
    units = np.array([1.0] * filters + [h * h, h])
    driven, kick = (0, load.sigma) if filters else (1, load.sigma / h)

    # The factor comes from a QR of the noise's responses. A Cholesky of the covariance would lose half the digits.
    responses = expm(drift * (1 + _NODES[:, None, None]) / 2)[:, :states, driven]
    factor = _triangular(responses * np.sqrt(_WEIGHTS[:, None] / 2))
    flow = expm(drift)
    for _ in range(doublings):
        factor = _triangular(np.vstack([factor, factor @ flow[:states, :states].T]))
        flow = flow @ flow
    lower = factor.T * np.where(np.diag(factor) < 0, -1, 1) * units[:, None] * kick * np.sqrt(h)
    from_filter = (flow - np.eye(states + 1))[:states, :filters] * units[:, None]
    to_impulse_and_push = flow[filters, filters + 1] * h, flow[filters, -1] * h * h
    return np.concatenate([to_impulse_and_push, from_filter.ravel(), lower[np.tril_indices(states)]])


def powers_of_step(filters: int) -> np.ndarray:
    states = filters + 2
    return np.array([1, 2] + [1] * (states * filters) + [0.5] * (states * (states + 1) // 2))


@cache
def _to_powers(degree: int) -> np.ndarray:
    """The matrix from Chebyshev coefficients on [0, 1] to those of powers."""
    matrix = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        matrix[: k + 1, k] = Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef
    return matrix


def transition_settings(mass: Oscillator, longest: float, dt: float, single: bool) -> dict[str, Any]:
    """The settings that the entries read. "coefficients" is [power of h / longest, entry, elastic or plastic]."""
    load = mass.load
    powers = powers_of_step(mass.load.filters)
    stiffnesses = [mass.squared_frequency] + [mass.squared_frequency * mass.hardening] * mass.yields

    def phases(h: float, doublings: int = 0) -> np.ndarray:
        return np.array([_exact_step(load, mass.damping, k, h, doublings) for k in stiffnesses])[[0, -1]]

    fractions = (1 + np.polynomial.chebyshev.chebpts1(_MOST_DEGREE + 1)) / 2
    samples = np.array([(phases(longest * u) / (longest * u) ** powers).ravel() for u in fractions])
    series = np.polynomial.chebyshev.chebfit(2 * fractions - 1, samples, _MOST_DEGREE)
    # Entries are judged against the largest in their row of the factor: a tiny one needs no relative accuracy.
    sizes = np.abs(samples).max(axis=0).reshape(2, -1)
    rows = np.tril_indices(load.filters + 2)[0]
    noise = sizes[:, -len(rows) :]
    noise[:] = np.array([noise[:, rows == row].max(axis=1) for row in rows]).T
    allowed = (_FIT_ERROR_IN_SINGLE if single else _FIT_ERROR) * sizes.ravel()
    degree = int(np.flatnonzero((np.abs(series) > allowed).any(axis=1)).max())
    whole = phases(dt, int(np.ceil(np.log2(max(dt / longest, 1))))) if dt else np.zeros((2, len(powers)))
    fitted = (_to_powers(degree) @ series[: degree + 1]).reshape(degree + 1, 2, -1)
    return {
        "coefficients": fitted.swapaxes(1, 2),
        "longest fitted": longest,
        "per longest fitted": 1 / longest,
        **{f"elastic entry {n}": entry for n, entry in enumerate(whole[0].tolist())},
        **{f"plastic entry {n}": entry for n, entry in enumerate(whole[1].tolist())},
    }
