"""What the steps of a general system close in on: walls, the switches of its expressions, and narrow bends."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpufk.montecarlo.program import Role, Variant
from gpufk.montecarlo.roles import WIDTHS_PER_TURN, moves_with_the_path, switches_by_role
from gpufk.problem.dynamics import Dynamics, State
from gpufk.problem.expressions import (
    ONE,
    ZERO,
    Node,
    along,
    bends,
    call,
    common_period,
    derivative,
    joined,
    on_side,
    orientation,
    switches,
    total,
)

from .formulas import absolute, later_setting


class Switch(NamedTuple):
    """`value` changes sign at the event."""

    value: Node
    role: Role
    is_rough: bool
    only_if: Node = ONE


def rates_of(variant: Variant, dynamics: Dynamics) -> dict[str, Node]:
    """Of every variable, with no noise."""
    return dynamics.rates | {"t": ONE} | {f"integral[{n}]": node for n, node in enumerate(variant.integrands)}


def rounding_of(node: Node, dynamics: Dynamics, switches: Sequence[Switch]) -> Node:
    """The least change of an expression that the rounding of the states does not hide."""
    nudges = {key: later_setting(len(switches) + n) for n, key in enumerate(dynamics.by_key) if key in node.variables}
    return total(absolute(derivative(node, key)) * nudge for key, nudge in nudges.items())


def leap(dynamics: Dynamics, surface: Node) -> dict[str, Node]:
    """By how much each drift is larger on the positive side."""
    near = {key: drift for key, drift in dynamics.drifts.items() if surface.variables <= drift.variables}
    sides = {key: (on_side(drift, surface, ONE), on_side(drift, surface, -ONE)) for key, drift in near.items()}
    return {key: _difference(*pair) for key, pair in sides.items() if pair[0] != pair[1]}


def _difference(above: Node, below: Node) -> Node:
    """With the terms that they share left out, which would only cancel."""
    if above.operation == below.operation and above.operation in ("add", "subtract"):
        left, right = map(_difference, above.operands, below.operands)
        return left + right if above.operation == "add" else left - right
    return above - below


def _distinct(nodes: list[Node]) -> list[Node]:
    found: dict[frozenset[str], list[Node]] = {}
    for node in nodes:
        if not any(orientation(node, other) for other in found.setdefault(node.variables, [])):
            found[node.variables].append(node)
    kept = {node for group in found.values() for node in group}
    return [node for node in dict.fromkeys(nodes) if node in kept]


def surfaces(dynamics: Dynamics) -> list[Node]:
    """Switches whose own rate jumps at them, so that they can hold the motion.

    One that white noise moves has a closed step only if it stands alone: its jump and its noise act on one state.
    """
    jumps = _distinct([switch for drift in dynamics.drifts.values() for switch in switches(drift)])
    leaps = {
        node: found for node in filter(moves_with_the_path, jumps) if along(node, found := leap(dynamics, node)) != ZERO
    }

    def stands_alone(node: Node) -> bool:
        driving = [column for column, kick in zip(dynamics.noises, dynamics.kicks(node), strict=True) if kick != ZERO]
        moved = {key for column in driving for key, _ in column} | leaps[node].keys()
        others = (other for other in leaps if other != node)
        return len(moved) == 1 and not any(
            moved & other.variables or node.variables & leaps[other].keys() for other in others
        )

    return [node for node in leaps if dynamics.roughness(node) == ZERO or stands_alone(node)]


def is_stopped_by(held: Sequence[Node], dynamics: Dynamics, node: Node) -> bool:
    """Whether a surface that holds changes the rate of an expression, so that the drift alone does not give it."""
    return any(along(node, leap(dynamics, surface)) != ZERO for surface in held)


def _yields(dynamics: Dynamics, state: State) -> bool:
    return state.has("clamp") and not state.has("impact") and state.key not in dynamics.rough


def _yields_unseen(variant: Variant, dynamics: Dynamics, state: State) -> bool:
    """Whether steps pass over its yields. Those only bend the force, which keeps the second order that steps under
    noise have anyway, unless what is asked for depends on their moments."""
    if not _yields(dynamics, state):
        return False
    jumping = (switch for node in dynamics.coefficients for switch in switches(node))
    followed = (*variant.watched, *variant.integrands, *variant.counted, *jumping)
    return (
        dynamics.has_noise
        and not any(state.key in node.variables for node in followed)
        and state.key not in variant.sharp
    )


def _walls(variant: Variant, dynamics: Dynamics, state: State, slides: bool) -> Iterator[tuple[Node, Role, Node]]:
    role: Role = "corner" if _yields(dynamics, state) else "jump"
    if _yields_unseen(variant, dynamics, state):
        return
    if state.has("wrap"):  # the seam is an event only for what is not periodic
        period = state.walls[1].place - state.walls[0].place

        def jumps(*nodes: Node) -> bool:
            reading = [node for node in nodes if state.key in node.variables]
            own = common_period(reading, state.key)
            return bool(reading) and not (own and math.isclose(period / own, round(period / own), rel_tol=1e-9))

        if jumps(*variant.watched):
            role = "threshold"
        elif not jumps(*dynamics.coefficients, *variant.integrands, *variant.counted):
            return
    elif state.key in dynamics.rough and dynamics.roughness(state.node).variables <= {"t"} and not slides:
        return  # a step reflects even noise exactly, but one across a surface knows no wall
    for side, wall in enumerate(state.walls):
        if wall.kind != "none" and not dynamics.noise_dies_at(state.key, side):
            yield state.node - state.place(side), role, ONE
    if state.has("clamp") and state.key not in dynamics.rough:
        yield state.drift, role, state.is_held


def switches_of(variant: Variant, dynamics: Dynamics) -> tuple[Switch, ...]:
    """Surfaces come first. An expression that plays several roles keeps the most exacting."""
    by_role = switches_by_role(variant, surfaces(dynamics), dynamics.coefficients)
    roles = {node: role for role, nodes in reversed(by_role.items()) for node in nodes}
    found = [
        Switch(node, roles[node], dynamics.roughness(node) != ZERO)
        for node in _distinct([n for nodes in by_role.values() for n in nodes])
    ]
    for state in dynamics.states:
        slides = any(state.key in surface.variables for surface in by_role["surface"])
        # A wall is crossed in the shortest step even by a rough velocity, as an oscillator's is.
        found += [
            Switch(node, role, only_if == ONE and state.key in dynamics.rough, only_if)
            for node, role, only_if in _walls(variant, dynamics, state, slides)
        ]
    return tuple(found)


def bend_rates(variant: Variant, dynamics: Dynamics) -> tuple[Node, Node]:
    """The slope of the drift cannot tell: it is flat just before a steep `tanh`, and small on a fine ripple."""
    shapes = [(u, width) for u, width in bends(total(dynamics.coefficients)) if moves_with_the_path(u)]
    smooth = [call("abs", along(u, rates_of(variant, dynamics))) / width * (1 / WIDTHS_PER_TURN) for u, width in shapes]
    rough = [dynamics.covariance(u, u) / (width * width) for u, width in shapes]
    first, second = (joined("fmax", [rate for rate in rates if rate != ZERO] or [ZERO]) for rates in (smooth, rough))
    return first, second
