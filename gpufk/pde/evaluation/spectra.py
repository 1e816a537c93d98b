"""A spectrum at every frequency, from Krylov spaces of the resolvent."""

from typing import NamedTuple

import numpy as np

from gpufk.backends.base import Array
from gpufk.pde.linear.arnoldi import arnoldi_from
from gpufk.pde.linear.small import in_frequency

from .reduction import COMPARED, Krylov, spread
from .requests import Values
from .space import Space, or_one

_MOST_SHIFTS = 6
_SAMPLED_NODES = 128
_OFF_THE_AXIS = 0.1  # of its frequency, for a shift that serves a band


class Pair(NamedTuple):
    """Two centred observables f and g, and the factor c."""

    read: Array
    driven: Array
    factor: complex


def spectrum(space: Space, weights: Array, pair: Pair, frequencies: np.ndarray, krylov: Krylov) -> Values:
    """2 Re c E[f (iω − L)⁻¹ g]. A real shift serves the main peaks, and what it leaves gets a shift in its midst."""
    best = np.zeros((3, len(frequencies), *space.points))
    best[2] = np.inf
    shift: complex = 1 / space.grid.domain.time_scale
    left = np.ones(len(frequencies), bool)
    for _ in range(_MOST_SHIFTS):
        band = np.array(_band(space, weights, pair, frequencies[left], shift, krylov)[:3])
        best[:, left] = np.where(band[2] < best[2, left], band, best[:, left])
        if not (left := _lags(Values(*best), krylov)).any():
            break
        shift = complex(_OFF_THE_AXIS, 1) * float(np.sort(frequencies[left])[left.sum() // 2])
    return Values(*best)


def _lags(values: Values, krylov: Krylov) -> np.ndarray:
    """Whether each frequency is short of its goal, at any point."""
    lags = values.error > krylov.rtol * np.maximum(np.abs(values.value), 0.01 * values.scale)
    return np.asarray(np.reshape(lags, (len(values.value), -1)).any(axis=1))


def _band(space: Space, weights: Array, pair: Pair, frequencies: np.ndarray, shift: complex, krylov: Krylov) -> Values:
    backend = space.backend
    reading = 2 * weights * pair.read
    # The size without cancellation is a sum over nodes, which a sample in proportion to its weights gives well enough.
    total = space.dot(abs(reading), space.ones)
    totals = np.cumsum(
        backend.to_host((abs(reading) / space.factor(or_one(total))).reshape(len(reading), -1).sum(axis=1))
    )
    quantiles = totals[-1] * (np.arange(_SAMPLED_NODES) + 0.5) / _SAMPLED_NODES
    sampled = backend.to_device(np.searchsorted(totals, quantiles))
    metric = backend.xp.sqrt(abs(weights) + 1e-4 * space.likely)
    start = (pair.driven * metric).astype(type(shift))
    both = backend.xp.stack([reading, weights * space.ones]).astype(type(shift))

    def resolvent(vector: Array, out: Array) -> np.ndarray:
        out[:] = 0
        space.solver.solve(shift, space.operator.mask(vector / metric), out)
        value, mean = space.dots(both, out)
        readings = np.concatenate([[value], backend.to_host(out[sampled]) - mean])
        out *= metric
        return readings

    arnoldi = arnoldi_from(start, backend, resolvent, krylov.most)
    by_size = []
    values = Values(*np.zeros((3, len(frequencies), *space.points)))
    for size in krylov.sizes() if np.any(arnoldi.length) else ():
        arnoldi.grow(size)
        states = in_frequency(arnoldi.hessenberg[..., : arnoldi.size, : arnoldi.size], shift, frequencies)
        readings = arnoldi.length * (pair.factor * np.array(arnoldi.readings).T @ states.swapaxes(-1, -2)).T.real
        by_size.append(readings[:, 0])
        if len(by_size) >= COMPARED:
            scale = total * np.abs(readings[:, 1:]).mean(axis=1)
            values = Values(by_size[-1], scale, spread(np.array(by_size[-COMPARED:])))
            if not _lags(values, krylov).any():
                break
    return values
