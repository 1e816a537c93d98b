"""An oscillator that yields."""

from dataclasses import dataclass, replace
from typing import Any, Self

from gpufk.base import checks
from gpufk.problem.constraints import Clamp
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import bind
from gpufk.problem.loads import Noise
from gpufk.problem.lowering import state_names
from gpufk.problem.starts import Start

from .base import OneMass, coefficients_of


@dataclass(frozen=True)
class ElastoPlastic(OneMass):
    """dy = −(c y + k (αx + (1 − α) z)) dt + force dt + envelope σ dW, where z follows y but is held in ±bound.

    Expressions may use `z`, `y`, `plastic` (1 on a bound and moving outward), the total deformation `x`, and
    `delta` = x − z. α is `hardening`. The motion starts with x = z.
    """

    bound: float
    damping: float = 1.0
    stiffness: float = 1.0
    noise: float | Noise = 1.0
    start: tuple[Start, Start] = (0.0, 0.0)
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
        states = state_names(["z", "y", "delta"]) | self._arguments()
        plastic = bind("(z <= -bound and y < 0) or (z >= bound and y > 0)", states)
        equations = {"z": "y", "y": "-damping*y - stiffness*(z + hardening*delta)", "delta": "y*plastic"}
        dynamics = self._lower(
            equations, [Clamp("z", self.bound)], {"plastic": plastic, "x": bind("z + delta", states)}
        )
        return replace(dynamics, power=dynamics.observable("y*z*plastic*(stiffness*(1 - hardening))"))
