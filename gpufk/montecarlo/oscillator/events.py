"""What a step must not pass blindly in the users' expressions: their switches, and their narrow bends."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from gpufk.analysis import sliding
from gpufk.problem.dynamics import PLASTIC, Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, bends, call, derivative, switches, variable

# A surface can hold the body. At a threshold a watched observable jumps, so that even a touch counts.
Role = Literal["surface", "threshold", "jump", "kink"]
_LEVEL = variable("level")
_WIDTHS_PER_TURN = 4


class Switch(NamedTuple):
    """`value` changes sign at the event, and moves at rate + slope × acceleration. `bend` is ∂rate/∂y."""

    value: Node
    rate: Node
    slope: Node
    bend: Node
    role: Role
    is_rough: bool  # whether white noise moves it directly


def rate_of(dynamics: Dynamics, integrands: Sequence[Node], node: Node) -> Node:
    """How fast an expression changes, leaving out what the acceleration does."""
    sliding_share = PLASTIC if dynamics.wall == "yield" else ZERO
    rates = {"t": ONE, "q": dynamics.velocity * (ONE - sliding_share), "delta": dynamics.velocity * sliding_share}
    rates |= {f"integral[{n}]": integrand for n, integrand in enumerate(integrands)}
    return sum((derivative(node, name) * rate for name, rate in rates.items()), ZERO)


def _moves_with_the_path(node: Node) -> bool:
    """The switches of a load in time are marks, and yielding is an event already."""
    return not node.variables <= {"t", "plastic"}


def switches_of(
    dynamics: Dynamics, integrands: Sequence[Node], watched: Sequence[Node], locates_levels: bool
) -> tuple[Switch, ...]:
    """Surfaces come first. An expression that plays several roles keeps the most exacting."""

    def is_rough(node: Node) -> bool:
        return derivative(node, "y") * dynamics.white_noise != ZERO

    drift = dynamics.force, dynamics.slip
    watched = [node.operands[0] if node.operation == "abs" else node for node in watched]
    by_role: dict[Role, list[Node]] = {
        "surface": sliding.surfaces(dynamics),
        "threshold": [switch for node in watched for switch in switches(node)],
        "jump": [switch for node in (*drift, *integrands) for switch in switches(node)],
        "kink": [switch for node in (*drift, *watched) for switch in switches(node, kinks=True)],
    }
    if locates_levels and not is_rough(watched[0]):
        by_role["threshold"] += [watched[0] - _LEVEL, watched[0] + _LEVEL]
    # Noise smooths an integrand's kink, which then costs the trapezoidal rule nothing.
    by_role["kink"] += [s for node in integrands for s in switches(node, kinks=True) if not is_rough(s)]
    found: dict[Node, Switch] = {}
    for role, nodes in by_role.items():
        for node in filter(_moves_with_the_path, nodes):
            rate = rate_of(dynamics, integrands, node)
            found.setdefault(
                node, Switch(node, rate, derivative(node, "y"), derivative(rate, "y"), role, is_rough(node))
            )
    return tuple(found.values())


def bend_rates(dynamics: Dynamics) -> tuple[Node, Node]:
    """How fast the motion, and how fast the white noise, carry a path through the narrowest shapes of the drift.

    The slope of the force cannot tell: it is flat just before a steep `tanh`, and small on a fine ripple.
    """
    strength, smooth, rough = dynamics.white_noise, ZERO, ZERO
    for argument, width in (bend for node in (dynamics.force, dynamics.slip) for bend in bends(node)):
        if _moves_with_the_path(argument):
            slope = derivative(argument, "y")
            smooth += call("abs", rate_of(dynamics, (), argument) + slope * dynamics.acceleration) / width
            rough += (slope * strength / width) * (slope * strength / width)
    return smooth * (1 / _WIDTHS_PER_TURN), rough
