"""What a step must not pass blindly in the users' expressions: their switches, and their narrow bends."""

from collections.abc import Sequence
from typing import NamedTuple

from gpufk.analysis import sliding
from gpufk.analysis.oscillator import PLASTIC, Oscillator
from gpufk.montecarlo.program import Role, Variant
from gpufk.montecarlo.roles import WIDTHS_PER_TURN, moves_with_the_path, switches_by_role
from gpufk.problem.expressions import ONE, ZERO, Node, bends, call, derivative


class Switch(NamedTuple):
    """`value` changes sign at the event, and moves at rate + slope × acceleration. `bend` is ∂rate/∂y."""

    value: Node
    rate: Node
    slope: Node
    bend: Node
    role: Role
    is_rough: bool  # whether white noise moves it directly


def rate_of(dynamics: Oscillator, integrands: Sequence[Node], node: Node) -> Node:
    """How fast an expression changes, leaving out what the acceleration does."""
    sliding_share = PLASTIC if dynamics.wall == "yield" else ZERO
    rates = {"t": ONE, "q": dynamics.velocity * (ONE - sliding_share), "delta": dynamics.velocity * sliding_share}
    rates |= {f"integral[{n}]": integrand for n, integrand in enumerate(integrands)}
    return sum((derivative(node, name) * rate for name, rate in rates.items()), ZERO)


def switches_of(variant: Variant, dynamics: Oscillator) -> tuple[Switch, ...]:
    """Surfaces come first. An expression that plays several roles keeps the most exacting."""

    def is_rough(node: Node) -> bool:
        return dynamics.roughness(node) != ZERO

    by_role = switches_by_role(variant, sliding.surfaces(dynamics), (dynamics.force, dynamics.slip))
    found: dict[Node, Switch] = {}
    for role, nodes in by_role.items():
        for node in nodes:
            rate = rate_of(dynamics, variant.integrands, node)
            found.setdefault(
                node, Switch(node, rate, derivative(node, "y"), derivative(rate, "y"), role, is_rough(node))
            )
    return tuple(found.values())


def bend_rates(dynamics: Oscillator) -> tuple[Node, Node]:
    """The slope of the force cannot tell: it is flat just before a steep `tanh`, and small on a fine ripple."""
    strength, smooth, rough = dynamics.white_noise, ZERO, ZERO
    for argument, width in (bend for node in (dynamics.force, dynamics.slip) for bend in bends(node)):
        if moves_with_the_path(argument):
            slope = derivative(argument, "y")
            smooth += call("abs", rate_of(dynamics, (), argument) + slope * dynamics.printed_acceleration) / width
            rough += (slope * strength / width) * (slope * strength / width)
    return smooth * (1 / WIDTHS_PER_TURN), rough
