"""A power spectral density, as solvers see it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufk.base.caching import cached_property


@dataclass(frozen=True)
class PowerSpectrum:
    """A one-sided spectral density, in (m/s²)² per Hz: a power law between each two rows, and 0 outside.

    From a row at 0 Hz, which no logarithm reaches, it is a straight line.
    """

    frequencies: tuple[float, ...]
    densities: tuple[float, ...]

    @property
    def _first_positive(self) -> int:
        return int(self.frequencies[0] == 0)

    @property
    def lowest_positive(self) -> float:
        return self.frequencies[self._first_positive]

    def at(self, frequency: Any) -> np.ndarray:
        """The density at each frequency."""
        rows, densities = (np.log(part[self._first_positive :]) for part in (self.frequencies, self.densities))
        power_law = np.exp(np.interp(np.log(np.maximum(frequency, self.lowest_positive)), rows, densities))
        straight = np.interp(frequency, self.frequencies, self.densities, left=0, right=0)
        return np.where((frequency > self.lowest_positive) & (straight > 0), power_law, straight)

    def power_below(self, frequency: Any, exponent: int = 1) -> np.ndarray:
        """The integral of the density, or of a power of it, up to each frequency."""
        inside = np.clip(frequency, self.frequencies[0], self.frequencies[-1])
        end = np.minimum(inside, self.lowest_positive)
        first, last = self.densities[0], self.at(end)
        mean = sum(first**n * last ** (exponent - n) for n in range(exponent + 1)) / (exponent + 1)
        return mean * (end - self.frequencies[0]) + self._of_power_laws(
            np.maximum(inside, self.lowest_positive), exponent
        )

    def _of_power_laws(self, inside: np.ndarray, exponent: int) -> np.ndarray:
        rows = np.array(self.frequencies[self._first_positive :])
        if len(rows) < 2:
            return 0 * inside
        logs = exponent * np.log(self.densities[self._first_positive :])
        spans = np.log(rows[1:] / rows[:-1])
        growths = np.diff(logs) / spans + 1

        def area(row: Any, span: np.ndarray) -> np.ndarray:
            """The power of a segment, in a form that holds for 1/f and cannot overflow on a steep slope."""
            rise = growths[row] * span
            size = np.maximum(np.abs(rise), 1e-300)
            return rows[row] * np.exp(logs[row] + np.maximum(rise, 0)) * span * (-np.expm1(-size) / size)

        row = np.minimum(np.searchsorted(rows, inside, side="right") - 1, len(spans) - 1)
        before = np.concatenate([[0], np.cumsum(area(np.arange(len(spans)), spans))])
        return before[row] + area(row, np.log(inside / rows[row]))

    @cached_property
    def variance(self) -> float:
        return float(self.power_below(math.inf))

    @cached_property
    def correlation_time(self) -> float:
        """One over the spectrum's bandwidth."""
        return float(self.power_below(math.inf, exponent=2)) / self.variance**2
