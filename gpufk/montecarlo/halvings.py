"""The errors of histories, from how they change as their steps are halved."""

import numpy as np

_MARGIN = 0.1  # of the tolerance: no error is smaller, since two runs may agree by chance
_SAFETY = 4  # where a step may be long for the rates that it meets, and errors fall unevenly
_MOST_SETBACKS = 3


class Halvings:
    """Values and errors as [lane, number]. `gain` is the least by which a halving of the steps divides an error."""

    def __init__(
        self, value: np.ndarray, steps: np.ndarray, backend: str, tolerance: float, gain: float, is_uneven: bool
    ) -> None:
        self.value, self.steps, self.backend = value, steps, backend
        self.lanes = np.arange(len(value))  # that are still being refined
        self.error = np.full(value.shape, np.inf)
        self.bias = np.zeros(value.shape)
        self._tolerance = tolerance
        self._gain = gain
        self._safety = _SAFETY if is_uneven else 1
        self._change = np.zeros(value.shape)
        self._error_ratio = np.full(len(value), np.inf)
        self._setbacks, self._growth = np.zeros(len(value)), np.ones(len(value))

    def add(self, finer: np.ndarray, sizes: np.ndarray, steps: np.ndarray) -> None:
        """Take in a run with halved steps. One that blew up counts only as far from converged."""
        lanes = self.lanes
        with np.errstate(all="ignore"):
            change = np.nan_to_num(np.abs(finer - self.value[lanes]), nan=np.inf, posinf=np.inf)
            # The change before the last guards against a chance agreement.
            signs = change, self._change[lanes] / self._gain, _MARGIN * self._tolerance * sizes
            self.error[lanes] = self._safety * np.fmax.reduce(signs)
            self.bias[lanes] = (self.value[lanes] - finer) / (self._gain - 1)
            bias_ratio = (self.error[lanes] / (self._tolerance * sizes + 1e-300)).max(axis=1)
        has_stalled = bias_ratio > np.maximum(self._error_ratio[lanes] / 1.5, 1)
        self._setbacks[lanes] += has_stalled | ~np.isfinite(finer).all(axis=1)
        self._growth[lanes] = np.clip(steps / self.steps[lanes], 2, 8)
        self.value[lanes], self.steps[lanes] = finer, steps
        self._change[lanes], self._error_ratio[lanes] = change, bias_ratio

    @property
    def is_converged(self) -> np.ndarray:
        return self._error_ratio <= 1

    def may_go_on(self, most_steps: float) -> np.ndarray:
        return (self._setbacks < _MOST_SETBACKS) & (self.steps * self._growth < most_steps)
