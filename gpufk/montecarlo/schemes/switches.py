"""What steps close in on: walls, the guards of events, the switches of expressions, and narrow bends."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, get_args

from gpufk.codegen.operations import absolute, setting
from gpufk.montecarlo.accumulators import Role
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import (
    ONE,
    ZERO,
    Node,
    along,
    bends,
    common_period,
    derivative,
    joined,
    on_side,
    orientation,
    switches,
    total,
    with_parameters,
)
from gpufk.problem.states import State

if TYPE_CHECKING:
    from gpufk.montecarlo.variant import Variant

_WIDTHS_PER_TURN = 4  # of a narrow bend


class Switch(NamedTuple):
    """An expression whose `value` changes sign where something happens. It matters `only_if` that is true."""

    value: Node
    role: Role
    is_rough: bool  # whether white noise moves it directly
    only_if: Node = ONE


def moves_with_the_path(system: Dynamics, node: Node) -> bool:
    """Whether a switch needs closing in on. Those of a load in time are output times, and a yield is one already."""
    return not node.variables <= {"t", *dict(system.definitions)}


def rounding_of(node: Node, system: Dynamics) -> Node:
    """The least change of an expression that the rounding of the states does not hide."""
    keys = (key for key in system.by_key if key in node.variables)
    return total(absolute(derivative(node, key)) * setting(f"nudge {key}") for key in keys)


def leap(system: Dynamics, surface: Node) -> dict[str, Node]:
    """The jump of each drift from the negative side of a surface to the positive."""
    near = {key: drift for key, drift in system.drifts.items() if surface.variables <= drift.variables}
    sides = {key: (on_side(drift, surface, ONE), on_side(drift, surface, -ONE)) for key, drift in near.items()}
    return {key: _difference(above, below) for key, (above, below) in sides.items() if above != below}


def _difference(above: Node, below: Node) -> Node:
    """The difference of two sums, without the terms that they share."""
    if above.operation == below.operation and above.operation in ("add", "subtract"):
        left, right = map(_difference, above.operands, below.operands)
        return left + right if above.operation == "add" else left - right
    return above - below


def _distinct(nodes: list[Node]) -> list[Node]:
    """The first of each group of switches that are written alike, but for their sign."""
    groups: dict[frozenset[str], list[Node]] = {}
    firsts = []
    for node in dict.fromkeys(nodes):
        group = groups.setdefault(node.variables, [])
        written = with_parameters(node)
        if not any(orientation(written, other) for other in group):
            group.append(written)
            firsts.append(node)
    return firsts


def surfaces_of(system: Dynamics) -> list[Node]:
    """The switches whose own rate jumps at them, so that they can hold the motion.

    One that white noise moves has a closed step only if its jump and its noise act on one state, and any other surface
    either acts on that state alone or has nothing to do with it.
    """
    jumps = _distinct([switch for drift in system.drifts.values() for switch in switches(drift)])
    leaps = {node: leap(system, node) for node in jumps if moves_with_the_path(system, node)}
    leaps = {node: sizes for node, sizes in leaps.items() if along(node, sizes) != ZERO}

    def has_closed_step(node: Node) -> bool:
        driving = [column for column, kick in zip(system.noises, system.kicks(node), strict=True) if kick != ZERO]
        moved = {key for column in driving for key, _ in column} | leaps[node].keys()
        others = (other for other in leaps if leaps[other].keys() != moved)
        overlaps = (moved & other.variables or node.variables & leaps[other].keys() for other in others)
        return len(moved) == 1 and not any(overlaps)

    return [node for node in leaps if system.diffusion(node) == ZERO or has_closed_step(node)]


def is_stopped_by(surfaces: Sequence[Node], system: Dynamics, node: Node) -> bool:
    """Whether a surface that holds changes the rate of an expression, so that the drift alone does not give it."""
    return any(along(node, leap(system, surface)) != ZERO for surface in surfaces)


def switches_of(variant: "Variant") -> tuple[Switch, ...]:
    """The switches of all expressions, with surfaces first. One that has several roles keeps the most exacting."""
    system = variant.system
    guards = [event.guard for event in system.events]
    by_role: dict[Role, list[Node]] = {role: [] for role in get_args(Role)}
    by_role["surface"] += variant.surfaces
    by_role["jump"] += [switch for node in (*system.coefficients, *guards) for switch in switches(node)]
    by_role["kink"] += [switch for node in system.coefficients for switch in switches(node, kinks=True)]
    for accumulator in variant.accumulators:
        for role, switch in accumulator.switches(system):
            by_role[role].append(switch)
    by_role["threshold"] += variant.levels
    roles = {node: role for role, nodes in reversed(by_role.items()) for node in nodes}
    ordered = [node for nodes in by_role.values() for node in nodes if moves_with_the_path(system, node)]
    of_expressions = [Switch(node, roles[node], system.diffusion(node) != ZERO) for node in _distinct(ordered)]
    return *of_expressions, *variant.wall_switches()


def wall_switches(variant: "Variant", state: State) -> Iterator[Switch]:
    """The switches at which a state meets its walls, and at which it stops yielding."""
    system, is_rough = variant.system, state.key in variant.system.noisy
    role: Role | None = "jump"
    if state.has("wrap"):
        role = _role_of_seam(variant, state)
    elif state.has("clamp") and not state.has("impact") and not is_rough:
        role = None if _may_pass_yields(variant, state) or aims_at_yields(variant) else "corner"
    elif is_rough and system.diffusion(state.node).variables <= {"t"}:
        # A step reflects even noise exactly, but one across a surface knows no wall.
        role = "jump" if any(state.key in surface.variables for surface in variant.surfaces) else None
    if any(state.key in maximum.of.variables for maximum in variant.maxima.values()):
        # Whether a path gets to where its noise dies is decided at ever smaller gaps.
        for side in (side for side in (0, 1) if system.noise_dies_at(state.key, side)):
            yield Switch(state.node - state.place(side), "threshold", is_rough=True)
    if role is None:
        return
    for side, wall in enumerate(state.walls):
        if wall.kind != "none" and not system.noise_dies_at(state.key, side):
            yield Switch(state.node - state.place(side), role, is_rough)
    if state.has("clamp") and not is_rough:
        # A yield ends in the shortest step, even if the velocity is rough.
        yield Switch(state.drift, role, False, only_if=state.is_held)


def aims_at_yields(variant: "Variant") -> bool:
    """Whether yields are taken as the corners of a law. Steps that close in on a switch would be the shortest all the
    while that a damper holds a spring on its bound, and would follow the jerks of a structure's stiffest modes."""
    return variant.is_precise and bool(variant.system.solved_states)


def _may_pass_yields(variant: "Variant", state: State) -> bool:
    """Whether steps may pass over a state's yields. Those only bend the force, which keeps the second order that steps
    under noise have anyway, unless what is asked for depends on when they happen."""
    system = variant.system
    jumping = (switch for node in system.coefficients for switch in switches(node))
    followed = (*variant.observed, *jumping, *(event.guard for event in system.events))
    is_followed = state.key in variant.sharp or any(state.key in node.variables for node in followed)
    return system.has_noise and not is_followed


def _role_of_seam(variant: "Variant", angle: State) -> Role | None:
    """What happens where an angle wraps round: nothing, unless an expression lacks its period."""
    turn = angle.walls[1].place - angle.walls[0].place

    def jumps(*nodes: Node) -> bool:
        reading = [node for node in nodes if angle.key in node.variables]
        period = common_period(reading, angle.key)
        return bool(reading) and not (period and math.isclose(turn / period, round(turn / period), rel_tol=1e-9))

    if jumps(*(maximum.of for maximum in variant.maxima.values())):
        return "threshold"
    return "jump" if jumps(*variant.system.coefficients, *variant.observed) else None


def bend_rates(variant: "Variant") -> tuple[Node, Node]:
    """How fast the motion, and how fast the white noise, carry a path through the narrowest shapes of the drift.

    The slope of the drift cannot tell: it is flat just before a steep `tanh`, and small on a fine ripple.
    """
    system = variant.system
    shapes = [(u, width) for u, width in bends(total(system.coefficients)) if moves_with_the_path(system, u)]
    smooth = [absolute(along(u, variant.rates)) / width * (1 / _WIDTHS_PER_TURN) for u, width in shapes]
    rough = [system.covariance(u, u) / (width * width) for u, width in shapes]

    def fastest(rates: list[Node]) -> Node:
        return joined("fmax", [rate for rate in rates if rate != ZERO] or [ZERO])

    return fastest(smooth), fastest(rough)
