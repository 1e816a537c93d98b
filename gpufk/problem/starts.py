"""Uncertain starts. Each entry of a start is drawn independently of the others and of the loads."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufk.base import checks
from gpufk.base.keys import stored_as


@stored_as("Law(centre, std, half_width)")
class Law(NamedTuple):
    """How solvers see any start: normal, uniform or, with neither spread, certain."""

    centre: float
    std: float = 0.0
    half_width: float = 0.0

    @property
    def is_random(self) -> bool:
        return self.std + self.half_width > 0

    def extent(self, deviations: float) -> tuple[float, float]:
        reach = self.half_width + deviations * self.std
        return self.centre - reach, self.centre + reach

    def below(self, value: float) -> float:
        """The probability of a start under this value."""
        if self.std:
            return math.erfc((self.centre - value) / self.std / math.sqrt(2)) / 2
        if self.half_width:
            return min(max((value - self.centre) / self.half_width / 2 + 0.5, 0), 1)
        return float(self.centre < value)

    def above(self, value: float) -> float:
        return self._replace(centre=-self.centre).below(-value)

    def drawn(self, first: Any, second: Any) -> Any:
        """A start drawn from two normal numbers, as in kernels/paths.cu."""
        return self.centre + self.std * first + self.half_width * (2 * np.exp(-(first**2 + second**2) / 2) - 1)


@dataclass(frozen=True)
class Normal(checks.Description):
    """A start with a normal distribution, of that `mean` and the standard deviation `std`."""

    mean: float
    std: float

    def __post_init__(self) -> None:
        self._check(checks.real, "mean")
        self._check(checks.non_negative, "std")


@dataclass(frozen=True)
class Uniform(checks.Description):
    """A start that is spread evenly from `low` to `high`."""

    low: float
    high: float

    def __post_init__(self) -> None:
        self._check(checks.real, "low", "high")
        if self.low > self.high:
            raise ValueError(f"Uniform needs low <= high, got low={self.low:g} and high={self.high:g}")


Start = float | Normal | Uniform


def checked_start(name: str, value: Any) -> Start:
    return value if isinstance(value, Normal | Uniform) else checks.real(name, value)


def law_of(start: Start) -> Law:
    if isinstance(start, Normal):
        return Law(start.mean, std=start.std)
    if isinstance(start, Uniform):
        return Law((start.low + start.high) / 2, half_width=(start.high - start.low) / 2)
    return Law(start)
