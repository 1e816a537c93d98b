"""White noise, and the loads that linear filters make of it."""

import math
from dataclasses import dataclass
from typing import Self

from gpufk.base import checks
from gpufk.base.per_point import sqrt
from gpufk.problem import parameters

from .form import Load, Noise


@dataclass(frozen=True)
class WhiteNoise(Noise):
    """The load σ dW/dt, with `intensity` σ: autocorrelation σ² δ(τ), two-sided density σ²/2π per rad/s."""

    intensity: float

    def __post_init__(self) -> None:
        self._check(parameters.non_negative, "intensity")

    @classmethod
    def from_psd(cls, value: float, *, sides: int, per: str) -> Self:
        """White noise whose flat spectrum, integrated over frequency, gives the mean square.

        `sides` is 1 if that integral runs over positive frequencies and 2 if over all; `per` is "Hz" or "rad/s".
        So σ² is `value`, halved if one-sided, and times 2π if per rad/s.
        """
        density = parameters.non_negative("value", value)
        factor = checks.whole("sides", sides, 1, 2) / 2
        factor *= 1 if checks.choice("per", per, ("Hz", "rad/s")) == "Hz" else 2 * math.pi
        return cls(parameters.derived("sqrt(psd*factor)", psd=density, factor=factor))

    def _load(self) -> Load:
        return Load(self.intensity)


@dataclass(frozen=True)
class OrnsteinUhlenbeck(Noise):
    """A stationary Gaussian load with autocorrelation `std`² exp(−|τ| / `correlation_time`)."""

    std: float
    correlation_time: float

    def __post_init__(self) -> None:
        self._check(parameters.non_negative, "std")
        self._check(parameters.positive, "correlation_time")

    def _load(self) -> Load:
        rate = 1 / self.correlation_time
        return Load(self.std * sqrt(2 * rate), drift=((-rate,),), output=(1.0,), spread=(self.std,))


@dataclass(frozen=True)
class KanaiTajimi(Noise):
    """Ground acceleration: white noise of two-sided density `s0` per rad/s, filtered by a soil layer.

    The layer has `frequency` ω in rad/s and `damping_ratio` ζ. The load's variance is π s0 ω (1 + 4ζ²) / (2ζ).
    """

    s0: float
    frequency: float
    damping_ratio: float

    def __post_init__(self) -> None:
        self._check(parameters.non_negative, "s0")
        self._check(parameters.positive, "frequency", "damping_ratio")

    def _load(self) -> Load:
        # The states are the layer's velocity and ω times its displacement, which have equal variance.
        omega, damping = self.frequency, 2 * self.damping_ratio * self.frequency
        sigma = sqrt(2 * math.pi * self.s0)
        spread = sigma / sqrt(2 * damping)
        return Load(sigma, drift=((-damping, -omega), (omega, 0.0)), output=(damping, omega), spread=(spread, spread))


@dataclass(frozen=True)
class CloughPenzien(Noise):
    """Kanai-Tajimi's ground acceleration through a high-pass, which keeps the ground from drifting.

    `s0`, `frequency` and `damping_ratio` are those of KanaiTajimi. The high-pass, with `filter_frequency` ω in rad/s
    and `filter_damping_ratio` ζ, multiplies the density at Ω by Ω⁴ / ((ω² − Ω²)² + (2ζωΩ)²).
    """

    s0: float
    frequency: float
    damping_ratio: float
    filter_frequency: float
    filter_damping_ratio: float

    def __post_init__(self) -> None:
        self._check(parameters.non_negative, "s0")
        self._check(parameters.positive, "frequency", "damping_ratio", "filter_frequency", "filter_damping_ratio")

    def _load(self) -> Load:
        # Schwarz's form of the two filters: a chain, damped at its head, of independent states with one variance.
        spring, drag = self.frequency**2, 2 * self.damping_ratio * self.frequency
        slow_spring, slow_drag = self.filter_frequency**2, 2 * self.filter_damping_ratio * self.filter_frequency
        damping = drag + slow_drag
        tail = (drag * slow_spring + slow_drag * spring) / damping
        first = sqrt(spring + slow_spring + drag * slow_drag - tail)
        third = self.frequency * self.filter_frequency / first
        second = sqrt(tail - third**2)
        drift = (-damping, -first, 0, 0), (first, 0, -second, 0), (0, second, 0, -third), (0, 0, third, 0)
        output = drag, spring / first, -drag * tail / (first * second), -spring * third / (first * second)
        sigma = sqrt(2 * math.pi * self.s0)
        return Load(sigma, drift, output, spread=(sigma / sqrt(2 * damping),) * 4)
