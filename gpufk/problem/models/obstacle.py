"""An oscillator between walls."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from gpufk.problem import parameters
from gpufk.problem.constraints import Bound, Impact, checked_bound
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.loads import Loading
from gpufk.problem.starts import Start

from .base import OneMass, coefficients_of

_walls = partial(checked_bound, instead="use Smooth")
_EQUATIONS = {"x": "y", "y": "-damping*y - stiffness*x"}


@dataclass(frozen=True)
class Obstacle(OneMass):
    """dy = −(c y + k x) dt + force dt + envelope σ dW, and y → −restitution y at a wall.

    The walls stand at ±bound, or at bound = (low, high), where one may be infinite. Expressions may use `x` and `y`.

    bound: the walls.
    restitution: from 0, for a mass that stops dead, to 1.
    damping, stiffness: c and k, per unit mass.
    noise: σ of white noise, any other load, or a list of loads.
    envelope: an expression in `t` that multiplies the noise.
    force: an expression in the state and `t`, which joins the acceleration.
    start: the position and the velocity, each a number, a Normal or a Uniform.
    """

    bound: Bound
    restitution: float
    damping: float = 1.0
    stiffness: float = 1.0
    noise: Loading = 1.0
    start: tuple[Start, Start] = (0.0, 0.0)
    envelope: str | None = None
    force: str | None = None

    def __post_init__(self) -> None:
        self._check(_walls, "bound")
        self._check(parameters.fraction, "restitution")
        self._check(parameters.non_negative, "damping", "stiffness")
        self._check_shared()

    @classmethod
    def from_structure(
        cls, period: float, damping_ratio: float, gap: Bound, restitution: float, noise: Loading, **others: Any
    ) -> Self:
        """The model with stiffness ω² and damping 2ζω, for ω = 2π / `period` and the `damping_ratio` ζ.

        gap: the distance from rest to each wall.
        restitution, noise, others: as the model itself takes them.
        """
        coefficients = coefficients_of(period, damping_ratio)
        return cls(bound=_walls("gap", gap), restitution=restitution, noise=noise, **coefficients, **others)

    def _walls(self) -> list[Impact]:
        return [Impact("x", "y", self.bound, self.restitution)]

    def _dynamics(self) -> Dynamics:
        return self._lower(_EQUATIONS, self._walls())
