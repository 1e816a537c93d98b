"""An oscillator that yields."""

from dataclasses import dataclass, replace

from gpufk.problem import parameters
from gpufk.problem.constraints import Clamp
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import bind
from gpufk.problem.loads import Loading
from gpufk.problem.lowering import state_names
from gpufk.problem.starts import Start, law_of

from .hysteretic import Hysteretic


@dataclass(frozen=True)
class ElastoPlastic(Hysteretic):
    """dy = −(c y + k (αx + (1 − α) z)) dt + force dt + envelope σ dW, where z follows y but is held in ±bound.

    Expressions may use `z`, `y`, `plastic` (1 on a bound and moving outward), the total deformation `x`, and
    `delta` = x − z. α is `hardening`, from −1 to 1: below 0 the spring softens. The motion starts with x = z.

    bound: the yield displacement.
    damping, stiffness: c and k, per unit mass.
    noise: σ of white noise, any other load, or a list of loads.
    envelope: an expression in `t` that multiplies the noise.
    force: an expression in the state and `t`, which joins the acceleration.
    start: the position and the velocity, each a number, a Normal or a Uniform.
    """

    bound: float
    damping: float = 1.0
    stiffness: float = 1.0
    noise: Loading = 1.0
    start: tuple[Start, Start] = (0.0, 0.0)
    envelope: str | None = None
    force: str | None = None
    hardening: float = 0.0

    def __post_init__(self) -> None:
        self._check(parameters.positive, "bound")
        self._check(parameters.non_negative, "damping", "stiffness")
        self._check(parameters.slope_ratio, "hardening")
        self._check_shared()

    def _equations(self) -> dict[str, str]:
        """The total deformation is the smoother third state, but it cannot share an uncertain start with z."""
        third = {"delta": "y*plastic"} if law_of(self.start[0]).is_random else {"x": "y"}
        spring = "(z + hardening*delta)" if self.hardening else "z"  # or else x may wander while the rest settles
        return {"z": "y", "y": f"-damping*y - stiffness*{spring}"} | third

    def _dynamics(self) -> Dynamics:
        equations = self._equations()
        states = state_names(equations) | self._arguments()
        derived = {"plastic": "(z <= -bound and y < 0) or (z >= bound and y > 0)"}
        derived |= {"delta": "x - z"} if "x" in equations else {"x": "z + delta"}
        names = {name: bind(text, states) for name, text in derived.items()}
        dynamics = self._lower(equations, [Clamp("z", self.bound)], names, {"x": self.start[0]})
        power = dynamics.observable("y*z*plastic*(stiffness*(1 - hardening))")
        return replace(dynamics, power=power, phase_plane=("z", "y"))
