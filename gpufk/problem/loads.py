"""Random loads, per unit mass. Each class states its convention."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from gpufk.base import checks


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
        return float(np.abs(np.linalg.eigvals(self.drift)).max()) if self.filters else 0.0

    @property
    def memory(self) -> float:
        """The time in which the filter forgets its state."""
        return float(-1 / np.linalg.eigvals(self.drift).real.max()) if self.filters else 0.0


@dataclass(frozen=True)
class WhiteNoise(checks.Description):
    """The load σ dW/dt, with `intensity` σ: autocorrelation σ² δ(τ), two-sided density σ²/2π per rad/s."""

    intensity: float

    def __post_init__(self) -> None:
        self._check(checks.non_negative, "intensity")

    @classmethod
    def from_psd(cls, value: float, *, sides: int, per: str) -> Self:
        """White noise whose flat spectrum, integrated over frequency, gives the mean square.

        `sides` is 1 if that integral runs over positive frequencies and 2 if over all; `per` is "Hz" or "rad/s".
        So σ² is `value`, halved if one-sided, and times 2π if per rad/s.
        """
        two_sided = checks.non_negative("value", value) * checks.whole("sides", sides, 1, 2) / 2
        per_hertz = two_sided * (1 if checks.choice("per", per, ("Hz", "rad/s")) == "Hz" else 2 * math.pi)
        return cls(math.sqrt(per_hertz))

    def _load(self) -> Load:
        return Load(self.intensity)


@dataclass(frozen=True)
class OrnsteinUhlenbeck(checks.Description):
    """A stationary Gaussian load with autocorrelation std² exp(−|τ| / correlation_time)."""

    std: float
    correlation_time: float

    def __post_init__(self) -> None:
        self._check(checks.non_negative, "std")
        self._check(checks.positive, "correlation_time")

    def _load(self) -> Load:
        rate = 1 / self.correlation_time
        return Load(self.std * math.sqrt(2 * rate), drift=((-rate,),), output=(1.0,), spread=(self.std,))


@dataclass(frozen=True)
class KanaiTajimi(checks.Description):
    """Ground acceleration: white noise of two-sided density `s0` per rad/s, filtered by a soil layer.

    The layer has `frequency` ω in rad/s and `damping_ratio` ζ. The load's variance is π s0 ω (1 + 4ζ²) / (2ζ).
    """

    s0: float
    frequency: float
    damping_ratio: float

    def __post_init__(self) -> None:
        self._check(checks.non_negative, "s0")
        self._check(checks.positive, "frequency", "damping_ratio")

    def _load(self) -> Load:
        # The states are the layer's velocity and ω times its displacement, which have equal variance.
        omega, damping = self.frequency, 2 * self.damping_ratio * self.frequency
        sigma = math.sqrt(2 * math.pi * self.s0)
        spread = sigma / math.sqrt(2 * damping)
        return Load(sigma, drift=((-damping, -omega), (omega, 0.0)), output=(damping, omega), spread=(spread, spread))


Noise = WhiteNoise | OrnsteinUhlenbeck | KanaiTajimi


def checked_noise(name: str, value: Any) -> float | Noise:
    """A load, or a number for the intensity of white noise."""
    if not isinstance(value, Noise | Real | np.ndarray):
        raise TypeError(f"{name} must be a number or a load such as WhiteNoise(1), got {checks.brief(value)}")
    return value if isinstance(value, Noise) else checks.non_negative(name, value)


def load_of(noise: float | Noise) -> Load:
    return (noise if isinstance(noise, Noise) else WhiteNoise(noise))._load()
