"""How solvers see any load."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.base.per_point import as_rows, from_rows


@dataclass(frozen=True)
class Load:
    """White noise σ dW, or `output` · f for a filter df = `drift` f dt + σ dW that is driven in its first state.

    In the stationary filter the states are independent, with standard deviations `spread`.
    """

    sigma: float
    drift: tuple[tuple[float, ...], ...] = ()
    output: tuple[float, ...] = ()
    spread: tuple[float, ...] = ()

    @property
    def filters(self) -> int:
        return len(self.output)

    @property
    def rate(self) -> float:
        """How fast the filter moves."""
        if not self.filters:
            return 0.0
        entries = [entry for row in self.drift for entry in row]
        rows = as_rows(entries)
        modes = np.linalg.eigvals(rows.reshape(*rows.shape[:-1], self.filters, self.filters))
        return from_rows(np.abs(modes).max(axis=-1, keepdims=True), entries)[0]

    @property
    def correlation_time(self) -> float:
        """The time in which the filter forgets its state."""
        return float(-1 / np.linalg.eigvals(self.drift).real.max()) if self.filters else 0.0


@dataclass(frozen=True)
class Sampled:
    """A load that is `scale` times a line through samples: those of a record, or those drawn from a spectrum."""

    source: Any  # Samples or a PowerSpectrum
    scale: float = 1.0


class Noise(checks.Description):
    """Base of the loads that users describe."""

    def _load(self) -> Load | Sampled:
        raise NotImplementedError
