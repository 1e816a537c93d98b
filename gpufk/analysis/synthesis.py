"""From a power spectrum to Gaussian samples, by an FFT of independent normal numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from gpufk.base.caching import cached_property
from gpufk.problem.loads import PowerSpectrum

LONGEST_PERIOD = 2**22  # samples
LEAST_OVERSAMPLING = 4  # samples to a cycle of the highest frequency
_LEAST_PERIOD = 1.25  # times the horizon, so that no path repeats
_LONGEST_UNBLOCKED, _SHORTEST_BLOCK = 2**18, 2**15  # samples. Longer periods leave few paths to a batch
_LEAST_LINES = 8  # across the bandwidth


def _lines(spectrum: PowerSpectrum, period: float) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the spectral lines of a period, and for each the power that lies nearest to it."""
    numbers = np.arange(round(spectrum.frequencies[0] * period), round(spectrum.frequencies[-1] * period) + 1)
    edges = np.append(numbers - 0.5, numbers[-1] + 0.5) / period
    return numbers, np.maximum(np.diff(spectrum.power_below(edges)), 0)


@dataclass(frozen=True)
class Synthesis:
    """One period of `samples`, which stand `spacing` apart. The load is the line through them.

    If it `is_in_blocks`, the load is a sum of independent periods, each tapered and half a period after the last.
    """

    spectrum: PowerSpectrum
    spacing: float
    samples: int
    is_in_blocks: bool = False

    @cached_property
    def _amplitudes(self) -> tuple[int, np.ndarray]:
        """The number of the first line, and all amplitudes, corrected for the linear interpolation of samples."""
        numbers, powers = _lines(self.spectrum, self.samples * self.spacing)
        return int(numbers[0]), np.sqrt(powers) / np.sinc(numbers / self.samples) ** 2 / np.where(numbers, 2, 1)

    @property
    def normals(self) -> int:
        return 2 * len(self._amplitudes[1])

    def drawn(self, normals: Any, xp: Any = np) -> Any:
        """A row of samples for each row of normal numbers."""
        first, amplitudes = self._amplitudes
        parts = xp.zeros((len(normals), 2 * (self.samples // 2 + 1)))
        parts[:, 2 * first : 2 * first + self.normals] = normals * xp.asarray(np.repeat(amplitudes, 2))
        return xp.fft.irfft(parts.view(complex), self.samples, norm="forward")


def taper_of(samples: int) -> np.ndarray:
    """The window of Vorbis, whose square and that of its neighbour add up to 1, so that the variance is steady."""
    return np.sin(np.pi / 2 * np.sin(np.pi * (np.arange(samples) + 0.5) / samples) ** 2)


@lru_cache(maxsize=16)
def synthesis_for(
    spectrum: PowerSpectrum, horizon: float, modes: Sequence[complex], tolerance: float, may_be_in_blocks: bool = False
) -> Synthesis:
    """The cheapest synthesis that is right to `tolerance` for the load and for the `modes`, which are eigenvalues.

    That holds for their variances at the horizon, and for the load's covariance over that time.
    """
    rate = LEAST_OVERSAMPLING * spectrum.frequencies[-1]
    is_long = may_be_in_blocks and rate * horizon > _LONGEST_UNBLOCKED
    if is_long and (in_blocks := _in_blocks(spectrum, horizon, modes, tolerance)):
        return in_blocks
    ample = math.pi * horizon / tolerance  # within the horizon, no run could tell closer lines apart
    resolving = min(_LEAST_LINES * spectrum.correlation_time, max(ample, 4 / spectrum.lowest_positive))
    period = max(_LEAST_PERIOD * horizon, resolving)
    while rate * period <= LONGEST_PERIOD:
        samples = scipy.fft.next_fast_len(math.ceil(rate * period), real=True)
        if _error_of_lines(spectrum, samples / rate, horizon, modes) > tolerance:
            period *= 1.25
        elif _error_of_images(spectrum, samples / rate, rate, horizon, modes) > tolerance:
            rate *= 1.25
        else:
            return Synthesis(spectrum, 1 / rate, samples)
    raise ValueError(
        f"a PSDTable that reaches {spectrum.frequencies[-1]:g} Hz needs more than {LONGEST_PERIOD:,} samples at once "
        f"for t = {horizon:.3g}: ask for earlier times, cut the table's high frequencies, or use fewer paths"
    )


def _in_blocks(spectrum: PowerSpectrum, horizon: float, modes: Sequence[complex], tolerance: float) -> Synthesis | None:
    """The shortest blocks that are right to `tolerance`, if they are shorter than the horizon."""
    rate, samples = LEAST_OVERSAMPLING * spectrum.frequencies[-1], _SHORTEST_BLOCK
    while samples <= min(LONGEST_PERIOD, rate * horizon / 2):
        if _error_of_taper(spectrum, samples, rate, horizon, modes) > tolerance:
            samples *= 2
        elif _error_of_images(spectrum, samples / rate, rate, samples / rate, modes) > tolerance:
            rate *= 1.25
        else:
            return Synthesis(spectrum, 1 / rate, samples, is_in_blocks=True)
    return None


def _error_of_taper(
    spectrum: PowerSpectrum, samples: int, rate: float, horizon: float, modes: Sequence[complex]
) -> float:
    """The relative error of the modes' variances, since the taper spreads each line over its neighbours."""

    def powers(count: int) -> np.ndarray:
        numbers, of_lines = _lines(spectrum, count / rate)
        return np.bincount(numbers, of_lines * np.where(numbers, 1, 2), count // 2 + 1)

    overlap = np.fft.irfft(np.abs(np.fft.rfft(taper_of(samples), 2 * samples)) ** 2) / (samples / 2)
    tapered = np.fft.rfft(np.tile(np.fft.irfft(powers(samples), norm="forward"), 2) * overlap, norm="forward").real
    omega, true = np.pi * rate * np.arange(samples + 1) / samples, powers(2 * samples)
    errors = []
    for mode in modes:
        decay = abs(mode.real) + 1 / horizon
        gain = np.diff(np.arctan((np.append(omega, np.inf) - omega[1] / 2 - mode.imag) / decay))
        errors.append(abs(gain @ tapered / (gain @ true) - 1))
    return max(errors)


def _error_of_lines(spectrum: PowerSpectrum, period: float, horizon: float, modes: Sequence[complex]) -> float:
    """The relative error of the moments, against spectral lines that stand three times as close."""

    def moments(period: float) -> np.ndarray:
        numbers, powers = _lines(spectrum, period)
        omega = 2 * np.pi * numbers / period
        gains = (np.abs(_response(mode, sign * omega, horizon)) ** 2 for mode in modes for sign in (1, -1))
        variances = np.array([powers @ gain for gain in gains]).reshape(-1, 2).sum(axis=1)
        return np.append(variances, powers @ np.cos(omega * horizon))

    coarse = moments(period)
    fine = moments(3 * period)
    return float((np.abs(coarse - fine) / np.append(fine[:-1], spectrum.variance)).max())


def _response(mode: complex, omega: np.ndarray, horizon: float) -> np.ndarray:
    """From rest."""
    exponent = (mode - 1j * omega) * horizon - 1e-9
    return np.expm1(exponent) / exponent


def _error_of_images(
    spectrum: PowerSpectrum, period: float, rate: float, horizon: float, modes: Sequence[complex]
) -> float:
    """A line through samples repeats each frequency f, faintly and in step with it, at rate − f."""
    numbers, powers = _lines(spectrum, period)
    true, image = 2 * np.pi * numbers / period, 2 * np.pi * (rate - numbers / period)
    faintness = (true / image) ** 2
    errors = [powers @ faintness**2 / spectrum.variance]
    for mode in modes:
        of_line, false = (1 / (np.abs(mode - 1j * omega) + 1 / horizon) for omega in (true, image))
        errors.append(powers @ (false * faintness * (2 * of_line + false * faintness)) / (powers @ of_line**2))
    return float(max(errors))
