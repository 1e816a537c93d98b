"""An oscillator with any force and no walls."""

from dataclasses import dataclass

from gpufk.problem.dynamics import Dynamics, Q, Y
from gpufk.problem.expressions import ZERO, Node, derivative
from gpufk.problem.loads import Noise

from .base import Model, formula


@dataclass(frozen=True)
class Smooth(Model):
    """x′ = `dx` and y′ = `dy` + envelope σ W′, with no walls. Both are expressions in `x`, `y` and `t`."""

    dx: str = "y"
    dy: str = "-y - x"
    noise: float | Noise = 1.0
    start: tuple[float, float] = (0.0, 0.0)
    envelope: str | None = None

    def __post_init__(self) -> None:
        self._check(formula, "dx", "dy")
        self._check_shared()

    def _dynamics(self) -> Dynamics:
        states = {"x": Q, "y": Y}
        slip, acceleration = self._drift(self.dx, states) - Y, self._drift(self.dy, states)
        # Linear terms are taken out of the force, because Monte Carlo steps them exactly.
        damping, force = _take_linear_term(acceleration, Y)
        stiffness, force = _take_linear_term(force, Q) if slip == ZERO else (0.0, force)
        return Dynamics(damping=damping, stiffness=stiffness, force=force, slip=slip, **self._shared(states))


def _take_linear_term(node: Node, state: Node) -> tuple[float, Node]:
    """(c, rest) such that node = −c state + rest."""
    if node.operation in ("add", "subtract"):
        (left, left_rest), (right, right_rest) = (_take_linear_term(term, state) for term in node.operands)
        if node.operation == "add":
            return left + right, left_rest + right_rest
        return left - right, left_rest - right_rest
    is_proportional = node.variables == state.variables and all(
        part.operation in ("number", "variable", "multiply", "divide", "negative") for part in node.walk()
    )
    slope = derivative(node, state.name)
    return (-slope.value, ZERO) if is_proportional and slope.is_number else (0.0, node)
