"""An oscillator with smooth hysteresis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.base.per_point import values_of
from gpufk.problem import parameters
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.loads import Loading
from gpufk.problem.starts import Start, checked_start

from .hysteretic import Hysteretic
from .modes import Modal, Modes


def law_of_bouc_and_wen(exponent: float) -> str:
    """The rate of `z`, where `y` is that of the deformation. A whole exponent is written out, which is far faster."""
    u = "(z*(1/bound))"
    if np.min(values_of(exponent)) < 1:
        return f"y - abs({u})**exponent*(beta*abs(y)*sign(z) + gamma*y)"
    is_whole = isinstance(exponent, float) and exponent.is_integer() and exponent < 64
    power = f"{exponent - 1:.0f}" if is_whole else "(exponent - 1)"
    return "y - " + f"abs({u})**{power}*" * (power != "0") + f"(beta*abs(y)*{u} + gamma*y*abs({u}))"


@dataclass(frozen=True, repr=False)
class BoucWen(Modal, Hysteretic):
    """dy = −(c y + k (αx + (1 − α) z)) dt + force dt + envelope σ dW, where α is `hardening`, and with n the `exponent`

        z′ = y − (beta |y| z |z|^(n−1) + gamma y |z|^n) / bound^n.

    z saturates at `bound` if beta + gamma = 1. Expressions may use `x`, `y` and `z`. `start` is (x, y), with z = 0, or
    (x, y, z). `periods` and `mode_shapes` are those of a small motion.

    beta, gamma: the shape of the loops.
    damping, stiffness: c and k, per unit mass.
    noise: σ of white noise, any other load, or a list of loads.
    envelope: an expression in `t` that multiplies the noise.
    force: an expression in the state and `t`, which joins the acceleration.
    """

    bound: float
    damping: float = 1.0
    stiffness: float = 1.0
    noise: Loading = 1.0
    hardening: float = 0.0
    exponent: float = 1.0
    beta: float = 0.5
    gamma: float = 0.5
    start: tuple[Start, ...] = (0.0, 0.0)
    envelope: str | None = None
    force: str | None = None

    def __post_init__(self) -> None:
        self._check(parameters.positive, "bound", "exponent")
        self._check(parameters.non_negative, "damping", "stiffness", "beta")
        self._check(parameters.slope_ratio, "hardening")
        self._check(parameters.real, "gamma")
        self._check_shared()

    def _checked_start(self, name: str, value: Any) -> tuple[Start, ...]:
        if not checks.is_sequence(value) or len(value) not in (2, 3):
            raise TypeError(f"{name} must be (x, y) or (x, y, z), got {checks.brief(value)}")
        return tuple(checked_start(name, entry) for entry in value)

    def _equations(self) -> dict[str, str]:
        spring = "(hardening*x + (1 - hardening)*z)" if self.hardening else "z"  # so that z can settle while x wanders
        return {"x": "y", "y": f"-damping*y - stiffness*{spring}", "z": law_of_bouc_and_wen(self.exponent)}

    def _dynamics(self) -> Dynamics:
        equations = self._equations()
        dynamics = self._lower(equations)
        return replace(dynamics, power=dynamics.observable(f"stiffness*(1 - hardening)*z*(y - ({equations['z']}))"))

    def _modes(self) -> Modes:
        return Modes.of_one_mass(self.stiffness, self.damping)
