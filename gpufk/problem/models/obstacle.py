"""An oscillator between walls."""

import math
from dataclasses import dataclass
from typing import Any, Self

from gpufk.base import checks
from gpufk.problem.dynamics import Dynamics, Q, Y
from gpufk.problem.loads import Noise

from .base import Model, coefficients_of


@dataclass(frozen=True)
class Obstacle(Model):
    """dy = −(c y + k x) dt + force dt + envelope σ dW, and y → −restitution y at a wall.

    The walls stand at ±bound, or at bound = (low, high), where one may be infinite. Expressions may use `x` and `y`.
    """

    bound: float | tuple[float, float]
    restitution: float
    damping: float = 1.0
    stiffness: float = 1.0
    noise: float | Noise = 1.0
    start: tuple[float, float] = (0.0, 0.0)
    envelope: str | None = None
    force: str | None = None

    def __post_init__(self) -> None:
        self._check(_walls, "bound")
        self._check(checks.fraction, "restitution")
        self._check(checks.non_negative, "damping", "stiffness")
        self._check_shared()

    @classmethod
    def from_structure(
        cls,
        period: float,
        damping_ratio: float,
        gap: float | tuple[float, float],
        restitution: float,
        noise: float | Noise,
        **others: Any,
    ) -> Self:
        """With ω = 2π / period: stiffness ω² and damping 2ζω. `gap` is the distance from rest to each wall."""
        coefficients = coefficients_of(period, damping_ratio)
        return cls(bound=_walls("gap", gap), restitution=restitution, noise=noise, **coefficients, **others)

    def _dynamics(self) -> Dynamics:
        states = {"x": Q, "y": Y}
        low, high = self.bound if isinstance(self.bound, tuple) else (-self.bound, self.bound)
        return Dynamics(
            damping=self.damping,
            stiffness=self.stiffness,
            force=self._drift(self.force, states),
            wall="impact",
            low=low,
            high=high,
            restitution=self.restitution,
            **self._shared(states),
        )


def _walls(name: str, value: Any) -> float | tuple[float, float]:
    if not checks.is_sequence(value):
        return checks.positive(name, value)
    low, high = checks.pair(name, value, "low, high", infinite=True)
    if low >= high:
        raise ValueError(f"{name} must be (low, high) with low < high, got ({low:g}, {high:g})")
    if math.isinf(low) and math.isinf(high):
        raise ValueError(f"{name} needs at least one finite wall; for none, use Smooth")
    return low, high
