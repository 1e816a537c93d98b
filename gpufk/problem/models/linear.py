"""The linear oscillator."""

from dataclasses import dataclass
from typing import Any, Self

from gpufk.problem import parameters
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.loads import Loading
from gpufk.problem.starts import Start

from .base import OneMass, coefficients_of
from .modes import Modal, Modes


@dataclass(frozen=True, repr=False)
class Linear(Modal, OneMass):
    """dy = −(c y + k x) dt + force dt + envelope σ dW, where y is the rate of x. Expressions may use `x` and `y`.

    damping, stiffness: c and k, per unit mass.
    noise: σ of white noise, any other load, or a list of loads.
    start: the position and the velocity, each a number, a Normal or a Uniform.
    envelope: an expression in `t` that multiplies the noise.
    force: an expression in the state and `t`, which joins the acceleration.
    """

    damping: float = 1.0
    stiffness: float = 1.0
    noise: Loading = 1.0
    start: tuple[Start, Start] = (0.0, 0.0)
    envelope: str | None = None
    force: str | None = None

    def __post_init__(self) -> None:
        self._check(parameters.non_negative, "damping", "stiffness")
        self._check_shared()

    @classmethod
    def from_structure(cls, period: float, damping_ratio: float, noise: Loading, **others: Any) -> Self:
        """The model with stiffness ω² and damping 2ζω, for ω = 2π / `period` and the `damping_ratio` ζ.

        noise: an acceleration.
        others: any other arguments of the model.
        """
        return cls(noise=noise, **coefficients_of(period, damping_ratio), **others)

    def _dynamics(self) -> Dynamics:
        return self._lower({"x": "y", "y": "-damping*y - stiffness*x"})

    def _modes(self) -> Modes:
        return Modes.of_one_mass(self.stiffness, self.damping)
