"""A spectrum at any frequencies from one FFT of each path: a tapered periodogram, smoothed by a kernel of order 4."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.caching import cached_property
from gpufk.problem.loads import PowerSpectrum

_HALF_WIDTH = 4  # bins of the kernel on each side
# The estimate of a resonance that decays in the time τ errs by this times (τ / duration)⁴: the kernel's fourth moment.
RESOLUTION_BIAS = (2 * math.pi * _HALF_WIDTH) ** 4 / 21


@dataclass(frozen=True, eq=False)
class Periodogram:
    """The estimator at the frequencies `omega`, for an even `count` of samples that stand `spacing` apart."""

    omega: np.ndarray
    count: int
    spacing: float

    @cached_property
    def taper(self) -> np.ndarray:
        """Flat over half its length, and so smooth that what it leaks falls as the tenth power of the distance."""
        place = (np.arange(self.count) + 0.5) / self.count
        u = np.minimum(4 * np.minimum(place, 1 - place), 1)
        taper = u**4 * (35 - 84 * u + 70 * u**2 - 20 * u**3)
        return taper * math.sqrt(self.spacing / np.sum(taper**2))

    @cached_property
    def _bins(self) -> np.ndarray:
        """Those about each frequency, as [frequency, tap]. Some may be negative."""
        return np.floor(self._places).astype(int) + np.arange(1 - _HALF_WIDTH, 1 + _HALF_WIDTH)

    @property
    def _places(self) -> np.ndarray:
        return self.omega[:, None] * (self.count * self.spacing / (2 * np.pi))

    @cached_property
    def _bump(self) -> np.ndarray:
        """Epanechnikov's kernel."""
        return np.maximum(1 - ((self._bins - self._places) / _HALF_WIDTH) ** 2, 0)

    @cached_property
    def _kernel(self) -> np.ndarray:
        """The bump times a cubic, such that the taper and the kernel together leave any cubic spectrum as it is."""
        powers = (self._bins - self._places)[..., None] ** np.arange(4)
        spread = np.sum((np.diff(self.taper) * self.count / (2 * np.pi)) ** 2) / np.sum(self.taper**2)
        moments = np.einsum("ft,fti,ftj->fij", self._bump, powers, powers)
        return self._bump * (powers @ np.linalg.solve(moments, np.array([[[1], [0], [-spread], [0]]])))[..., 0]

    def transformed(self, samples: Array, backend: Backend, are_means: bool) -> Array:
        """The tapered transform of samples [time, ...], which may be the means over the intervals that they end."""
        column = -1, *[1] * (samples.ndim - 1)
        transform = backend.xp.fft.rfft(samples * backend.to_device(self.taper).reshape(column), axis=0)
        if not are_means:
            return transform
        turns = np.arange(len(transform)) / self.count
        return transform * backend.to_device(np.exp(1j * np.pi * turns) / np.sinc(turns)).reshape(column)

    def smoothed(self, first: Array, second: Array, backend: Backend, *, is_rough: bool = False) -> Array:
        """The cross-spectrum of two transforms, which is real for one alone. A rough one has no negative weight."""
        bins = np.abs(self._bins)
        is_mirrored = (self._bins < 0) != (bins > self.count // 2)
        bins = np.minimum(bins, self.count - bins)
        one, other = first[: bins.max() + 1], second[: bins.max() + 1]
        weights = self._bump if is_rough else self._kernel

        def total(values: Array, signs: Any) -> Array:
            taps = zip(backend.to_device(bins.T), backend.to_device((weights * signs).T), strict=True)
            return sum(values[places] * weight.reshape(-1, *[1] * (values.ndim - 1)) for places, weight in taps)

        if first is second:
            return total(one.real**2 + one.imag**2, 1)
        products = one.conj() * other
        return total(products.real, 1) + 1j * total(products.imag, 1 - 2 * is_mirrored)

    def expected(self, table: PowerSpectrum) -> np.ndarray:
        """The mean estimate for a load with that spectrum, which shows how its ends and its corners are blurred."""
        lines = 4 * self.count
        edges = (np.arange(lines // 2 + 2) - 0.5) / (lines * self.spacing)
        powers = np.diff(table.power_below(edges)) * np.where(np.arange(lines // 2 + 1), 0.5, 1)
        covariances = np.fft.irfft(powers, norm="forward")[: self.count]
        overlaps = np.fft.irfft(np.abs(np.fft.rfft(self.taper, 2 * self.count)) ** 2)[: self.count]
        by_bin = 2 * np.fft.fft(covariances * overlaps).real - covariances[0] * overlaps[0]
        return np.sum(by_bin[self._bins] * self._kernel, axis=1)
