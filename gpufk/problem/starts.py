"""Uncertain starts. Each entry of a start is drawn independently of the others and of the loads."""

from typing import Any, NamedTuple

import numpy as np

from gpufk.base import checks, per_point
from gpufk.base.keys import stored_as

from .distributions import Distribution, Normal, Uniform, normal_below


@stored_as("Law(centre, std, half_width)")
class Law(NamedTuple):
    """How solvers see any start: normal, uniform or, with neither spread, certain."""

    centre: float
    std: float = 0.0
    half_width: float = 0.0

    @property
    def is_random(self) -> bool:
        return bool(self.std + self.half_width > 0)

    def extent(self, deviations: float) -> tuple[float, float]:
        reach = self.half_width + deviations * self.std
        return self.centre - reach, self.centre + reach

    def below(self, value: float) -> float:
        """The probability of a start under this value."""
        if self.std:
            return per_point.as_number(normal_below((value - self.centre) / self.std))
        if self.half_width:
            return per_point.least(per_point.largest((value - self.centre) / self.half_width / 2 + 0.5, 0), 1)
        return per_point.as_number(self.centre < value)

    def above(self, value: float) -> float:
        return self._replace(centre=-self.centre).below(-value)

    def drawn(self, first: Any, second: Any) -> Any:
        """A start drawn from two normal numbers, as in kernels/paths.cu."""
        return self.centre + self.std * first + self.half_width * (2 * np.exp(-(first**2 + second**2) / 2) - 1)


Start = float | Distribution


def checked_start(name: str, value: Any) -> Start:
    return value if isinstance(value, Distribution) else checks.real(name, value)


def law_of(start: Any) -> Law:
    """The law of a start. Any other distribution has been drawn by now, as an uncertain parameter is."""
    if isinstance(start, Normal):
        return Law(start.mean, std=start.std)
    if isinstance(start, Uniform):
        return Law((start.low + start.high) / 2, half_width=(start.high - start.low) / 2)
    return Law(start)
