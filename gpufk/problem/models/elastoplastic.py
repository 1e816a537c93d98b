"""An oscillator that yields."""

from dataclasses import dataclass
from typing import Any, Self

from gpufk.base import checks
from gpufk.problem.dynamics import DELTA, PLASTIC, Dynamics, Q, Y
from gpufk.problem.loads import Noise

from .base import Model, coefficients_of


@dataclass(frozen=True)
class ElastoPlastic(Model):
    """dy = −(c y + k (αx + (1 − α) z)) dt + force dt + envelope σ dW, where z follows y but is held in ±bound.

    Expressions may use `z`, `y`, `plastic` (1 on a bound and moving outward), the total deformation `x`, and
    `delta` = x − z. α is `hardening`. The motion starts with x = z.
    """

    bound: float
    damping: float = 1.0
    stiffness: float = 1.0
    noise: float | Noise = 1.0
    start: tuple[float, float] = (0.0, 0.0)
    envelope: str | None = None
    force: str | None = None
    hardening: float = 0.0

    def __post_init__(self) -> None:
        self._check(checks.positive, "bound")
        self._check(checks.non_negative, "damping", "stiffness")
        self._check(checks.fraction, "hardening")
        self._check_shared()

    @classmethod
    def from_structure(
        cls, period: float, damping_ratio: float, yield_displacement: float, noise: float | Noise, **others: Any
    ) -> Self:
        """With ω = 2π / period: stiffness ω² and damping 2ζω. `noise` is an acceleration."""
        bound = checks.positive("yield_displacement", yield_displacement)
        return cls(bound=bound, noise=noise, **coefficients_of(period, damping_ratio), **others)

    def _dynamics(self) -> Dynamics:
        states = {"z": Q, "y": Y, "plastic": PLASTIC, "x": Q + DELTA, "delta": DELTA}
        return Dynamics(
            damping=self.damping,
            stiffness=self.stiffness,
            force=self._drift(self.force, states),
            wall="yield",
            low=-self.bound,
            high=self.bound,
            hardening=self.hardening,
            **self._shared(states),
        )
