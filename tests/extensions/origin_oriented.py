from dataclasses import dataclass

from gpufk.base import checks
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.loads import Loading
from gpufk.problem.models.base import OneMass


@dataclass(frozen=True)
class OriginOriented(OneMass):
    """A spring that yields at `bound`, and unloads along the secant through its largest displacement m so far."""

    bound: float
    stiffness: float = 1.0
    damping: float = 0.1
    noise: Loading = 1.0
    start: tuple[float, float] = (0.0, 0.0)
    envelope: str | None = None

    def __post_init__(self) -> None:
        self._check(checks.positive, "bound", "stiffness")
        self._check(checks.non_negative, "damping")
        self._check_shared()

    def _dynamics(self) -> Dynamics:
        equations = {"x": "y", "y": "-damping*y - stiffness*x*bound/max(m, abs(x))", "m": "0"}
        reversal = {"abs(x) > m and x*y <= 0": {"m": "abs(x)"}}
        return self._lower(equations, start={"m": self.bound}, events=reversal)
