"""The distributions of uncertain starts and parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gpufk.base import checks, per_point

from .expressions import evaluate, parse

MOST_OUTSIDE = 1e-4  # the share of a distribution that may lie beyond a limit
FAR_OUT = 3.719  # the deviations beyond which that share of a normal number lies


def normal_below(deviations: Any) -> Any:
    from scipy.special import ndtr  # which `import gpufk` must not wait for

    return ndtr(deviations)


@dataclass(frozen=True)
class Distribution(checks.Description):
    """Base of the distributions. A draw is a rising function of a standard normal number."""

    # Those of the argument that it was given for. The few draws beyond one are mirrored in it.
    _limits: tuple[float, float] = field(
        default_factory=lambda: (-math.inf, math.inf), init=False, repr=False, compare=False
    )

    def _quantile(self, normal: Any) -> Any:
        raise NotImplementedError

    @property
    def _extent(self) -> tuple[float, float]:
        """The least and the largest value that is not negligibly rare."""
        return self._quantile(-FAR_OUT), self._quantile(FAR_OUT)

    def _within(self, limits: tuple[float, float]) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _limits=limits)
        return copy

    def _drawn(self, normal: Any) -> Any:
        (low, high), value = self._limits, self._quantile(normal)
        return per_point.where(value < low, 2 * low - value, per_point.where(value > high, 2 * high - value, value))


@dataclass(frozen=True)
class Normal(Distribution):
    """An uncertain start or parameter, with a normal distribution of that `mean` and the standard deviation `std`."""

    mean: float
    std: float

    def __post_init__(self) -> None:
        self._check(checks.real, "mean")
        self._check(checks.non_negative, "std")

    def _quantile(self, normal: Any) -> Any:
        return self.mean + self.std * normal


@dataclass(frozen=True)
class Uniform(Distribution):
    """An uncertain start or parameter that is spread evenly from `low` to `high`."""

    low: float
    high: float

    def __post_init__(self) -> None:
        self._check(checks.real, "low", "high")
        if self.low > self.high:
            raise ValueError(f"Uniform needs low <= high, got low={self.low:g} and high={self.high:g}")

    def _quantile(self, normal: Any) -> Any:
        return self.low + (self.high - self.low) * normal_below(normal)

    @property
    def _extent(self) -> tuple[float, float]:
        margin = 1e-12 * (self.high - self.low)  # the ends themselves are never drawn
        return self.low + margin, self.high - margin


@dataclass(frozen=True)
class Lognormal(Distribution):
    """An uncertain parameter or start that is positive, and whose logarithm is normal.

    median: the value that half of the draws exceed.
    dispersion: the standard deviation of the logarithm.
    """

    median: float
    dispersion: float

    def __post_init__(self) -> None:
        self._check(checks.positive, "median")
        self._check(checks.non_negative, "dispersion")

    def _quantile(self, normal: Any) -> Any:
        return self.median * np.exp(self.dispersion * normal)


@dataclass(frozen=True)
class Derived(checks.Description):
    """An argument that follows from uncertain ones, as a stiffness does from a period.

    `of` is an expression in the names of `drawn`, none of which is negative. Equal names share a draw.
    """

    of: str
    drawn: Mapping[str, Distribution] = field(hash=False)

    def __post_init__(self) -> None:
        given = self.drawn if isinstance(self.drawn, Mapping) else {}
        if parse(self.of).variables != {name for name, one in given.items() if isinstance(one, Distribution)}:
            raise ValueError(f"each name in {checks.brief(self.of)} needs a distribution, and nothing else one")
        object.__setattr__(self, "drawn", {name: one._within((0, math.inf)) for name, one in given.items()})

    def _value(self, drawn: Mapping[str, Any]) -> Any:
        return evaluate(parse(self.of), drawn)
