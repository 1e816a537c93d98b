"""One number of a model, changed a little: what every method needs for a Sensitivity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpufk.problem.dynamics import Dynamics


@dataclass(frozen=True)
class Variation:
    name: str
    scale: float  # a change of the number that is large for the problem
    at: Callable[[float], Dynamics]  # from a change to the dynamics. It raises ValueError beyond the number's range

    def offsets(self, step: float, patterns: Sequence[Sequence[float]]) -> np.ndarray:
        """The first pattern, times `step` of the scale, that stays within the number's range."""
        for pattern in patterns:
            offsets = np.array(pattern) * step * self.scale
            try:
                for offset in offsets.tolist():
                    self.at(offset)
                return offsets
            except ValueError as error:
                reason = error
        raise ValueError(f"{self.name} cannot be varied either way, so it has no Sensitivity here: {reason}")


def slope_weights(offsets: np.ndarray) -> np.ndarray:
    """From the values at those offsets to the slope, at 0, of the polynomial through them."""
    unit = np.abs(offsets).max()
    return np.linalg.inv(np.vander(offsets / unit, increasing=True))[1] / unit
