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
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, legendre

from gpufk.base.per_point import PerPoint, as_rows, from_rows
from gpufk.codegen.lines import Builtin
from gpufk.codegen.operations import setting, sqrt, where
from gpufk.codegen.routine import Routine
from gpufk.problem.expressions import Node, total
from gpufk.problem.oscillator import Oscillator

_FIT_ERROR, _FIT_ERROR_IN_SINGLE = 1e-11, 1e-8
_MOST_DEGREE = 12
_TAYLOR_TERMS = 22  # no eigenvalue is over 1.62 times the linear rate, and 1.62²²/22! is under 1e-16
_FITTED_AT_ONCE = 256  # oscillators, whose arrays then stay in the cache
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


def _polynomials(settings: Mapping[str, Any], rows: Any, x: np.ndarray, second: Any) -> list[np.ndarray]:
    """What `polynomials` in kernels/path.h does."""
    coefficients = settings["coefficients"]
    by_row = coefficients.values if isinstance(coefficients, PerPoint) else coefficients[None]
    of_lanes = by_row[rows, :, :, np.broadcast_to(second, x.shape).astype(int)]
    return list(np.polynomial.polynomial.polyval(x, of_lanes.transpose(1, 2, 0), tensor=False))


def fixed_entries(mass: Oscillator, is_plastic: Node) -> list[Node]:
    """The entries for a step of dt."""
    count = len(powers_of_step(mass.load.filters))
    return [where(is_plastic, setting(f"plastic entry {n}"), setting(f"elastic entry {n}")) for n in range(count)]


def _triangular(columns: Sequence[np.ndarray]) -> np.ndarray:
    """The lower-triangular L for which L Lᵀ holds the columns' inner products, by the modified Gram-Schmidt method.

    A column's entries run along its first axis. Any others, here and after L's two, are separate problems.
    """
    columns = list(columns)
    lower = np.zeros((len(columns), len(columns), *columns[0].shape[1:]))
    for n, _ in enumerate(columns):
        lower[n, n] = np.sqrt(np.einsum("k...,k...->...", columns[n], columns[n]))
        unit = columns[n] / (lower[n, n] + 1e-300)
        for later in range(n + 1, len(columns)):
            lower[later, n] = np.einsum("k...,k...->...", unit, columns[later])
            columns[later] = columns[later] - lower[later, n] * unit
    return lower


def _exact_steps(numbers: np.ndarray, filters: int, fractions: np.ndarray, doublings: int = 0) -> np.ndarray:
    """The entries as [entry, fraction, oscillator], for steps that are those fractions of h, and then doubled.

    `numbers` has a column for each oscillator: h, its damping and stiffness, and its load's sigma, output and drift.
    Time is counted in units of h, in which no rate is much over 1, so that a Taylor series gives the flow.
    """
    h, damping, stiffness, sigma, *of_filter = numbers
    states, count = filters + 2, len(h)
    drift = np.zeros((states + 1, states + 1, count))  # the last state is a constant acceleration
    drift[:filters, :filters] = np.reshape(of_filter[filters:], (filters, filters, count)) * h
    drift[filters, filters + 1] = drift[filters + 1, -1] = 1
    drift[filters + 1, :states] = *of_filter[:filters], -stiffness * h * h, -damping * h
    terms = np.empty((_TAYLOR_TERMS, *drift.shape))
    terms[0] = np.eye(states + 1)[..., None]
    for order in range(1, _TAYLOR_TERMS):
        np.einsum("ijn,jkn->ikn", drift / order, terms[order - 1], out=terms[order])
    orders = np.arange(_TAYLOR_TERMS)
    change = np.moveaxis(np.tensordot(fractions[:, None] ** orders[1:], terms[1:], 1), 0, 2)  # the flow less 1
    # The factor comes from the noise's responses. A Cholesky factor of the covariance would lose half the digits.
    driven, kick = (0, sigma) if filters else (1, sigma / h)
    times, weights = np.outer((1 + _NODES) / 2, fractions), np.outer(_WEIGHTS / 2, fractions)
    quadrature = np.sqrt(weights)[..., None] * times[..., None] ** orders
    lower = _triangular([np.tensordot(quadrature, terms[:, state, driven], 1) for state in range(states)])
    for _ in range(doublings):
        later = lower + np.einsum("ij...,jk...->ik...", change[:states, :states], lower)
        lower = _triangular(list(np.concatenate([lower, later], axis=1)))
        change = 2 * change + np.einsum("ij...,jk...->ik...", change, change)
    units = np.array([1 + 0 * h] * filters + [h * h, h])[:, None, None]
    to_impulse_and_push = [change[filters, filters + 1] * h, change[filters, -1] * h * h]
    from_filter = (change[:states, :filters] * units).reshape(-1, len(fractions), count)
    return np.concatenate(
        [to_impulse_and_push, from_filter, (lower * units * kick * np.sqrt(h))[np.tril_indices(states)]]
    )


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


@cache
def _chebyshev_fit() -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's points on [0, 1], and the matrix from values there to the coefficients of their series."""
    points = chebyshev.chebpts1(_MOST_DEGREE + 1)
    return (1 + points) / 2, np.linalg.inv(chebyshev.chebvander(points, _MOST_DEGREE))


def _fitted(numbers: np.ndarray, filters: int, error: float) -> np.ndarray:
    """The Chebyshev series of the entries over their powers of the step, as [order, entry, oscillator]."""
    fractions, to_series = _chebyshev_fit()
    powers = powers_of_step(filters)[:, None, None]
    samples = _exact_steps(numbers, filters, fractions) / fractions[:, None] ** powers / numbers[0] ** powers
    series = np.tensordot(to_series, samples, (1, 1))
    # Entries are judged against the largest in their row of the factor: a tiny one needs no relative accuracy.
    sizes = np.abs(samples).max(axis=1)
    rows = np.tril_indices(filters + 2)[0]
    noise = sizes[-len(rows) :]
    noise[:] = [noise[rows == row].max(axis=0) for row in rows]
    matters = (np.abs(series) > error * sizes).any(axis=1)
    return series * np.logical_or.accumulate(matters[::-1])[::-1, None]


def transition_settings(mass: Oscillator, longest: float, dt: float, single: bool) -> dict[str, Any]:
    """The settings that the entries read. "coefficients" is [power of h / longest, entry, elastic or plastic]."""
    load, filters = mass.load, mass.load.filters
    of_load = [load.sigma, *load.output, *itertools.chain(*load.drift)]
    given = [longest, mass.damping, mass.squared_frequency, *of_load, mass.squared_frequency * mass.hardening]
    *shared, plastic = np.atleast_2d(as_rows(given)).T
    numbers = np.hstack([shared, [*shared[:2], plastic, *shared[3:]]]) if mass.yields else np.array(shared)

    def by_phase(array: np.ndarray) -> np.ndarray:
        """From [..., oscillator] to [point, ..., elastic or plastic]."""
        return np.moveaxis(np.stack([array[..., : len(plastic)], array[..., -len(plastic) :]], axis=-1), -2, 0)

    error = _FIT_ERROR_IN_SINGLE if single else _FIT_ERROR
    chunks = np.array_split(numbers, -(-numbers.shape[1] // _FITTED_AT_ONCE), axis=1)
    series = np.concatenate([_fitted(chunk, filters, error) for chunk in chunks], axis=-1)
    degree = int(np.flatnonzero(series.any(axis=(1, 2))).max())
    coefficients = by_phase(np.tensordot(_to_powers(degree), series[: degree + 1], 1))
    is_one = not any(isinstance(number, PerPoint) for number in given)
    settings = {
        "coefficients": coefficients[0] if is_one else PerPoint(coefficients),
        "longest fitted": longest,
        "per longest fitted": 1 / longest,
    }
    if dt:
        doublings = int(np.ceil(np.log2(max(dt / numbers[0].min(), 1))))
        numbers[0] = dt / 2**doublings
        whole = by_phase(_exact_steps(numbers, filters, np.ones(1), doublings)[:, 0])
        for phase, entries in zip(("elastic", "plastic"), np.moveaxis(whole, -1, 0), strict=True):
            entries = from_rows(entries[0] if is_one else entries, given)
            settings |= {f"{phase} entry {n}": entry for n, entry in enumerate(entries)}
    return settings
