"""An oscillator with any force and no walls."""

from dataclasses import dataclass

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.loads import Loading
from gpufk.problem.starts import Start

from .base import OneMass, formula


@dataclass(frozen=True)
class Smooth(OneMass):
    """x′ = `dx` and y′ = `dy` + envelope σ W′, with no walls. Both are expressions in `x`, `y` and `t`.

    noise: σ of white noise, any other load, or a list of loads.
    envelope: an expression in `t` that multiplies the noise.
    start: the position and the velocity, each a number, a Normal or a Uniform.
    """

    dx: str = "y"
    dy: str = "-y - x"
    noise: Loading = 1.0
    start: tuple[Start, Start] = (0.0, 0.0)
    envelope: str | None = None

    def __post_init__(self) -> None:
        self._check(formula, "dx", "dy")
        self._check_shared()

    def _dynamics(self) -> Dynamics:
        return self._lower({"x": self.dx, "y": self.dy})
