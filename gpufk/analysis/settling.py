"""What a run must watch to tell that it has reached a stationary state."""

import itertools
import math

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, call, variable


def settling_of(dynamics: Dynamics) -> list[Node]:
    """What must have settled in a stationary state. An angle counts only by its phase."""
    if dynamics.oscillator:
        return dynamics.oscillator.settling
    nodes = []
    # The impulse and the jerk of a structure depend on the steps.
    left_out = (
        dynamics.constants
        | dynamics.sampled_states
        | {*((dynamics.modal.impulse, *dynamics.modal.outputs[3::4]) if dynamics.modal else ())}
    )
    for state in (state for state in dynamics.states if state.key not in left_out):
        phase = state.node * (2 * math.pi / (state.walls[1].place - state.walls[0].place))
        nodes += [call("cos", phase), call("sin", phase)] if state.has("wrap") else [state.node]
    # Paths that linger at a boundary hardly show in the moments of the state itself.
    sticky = (one for one in dynamics.boundaries if one.is_sticky and not one.attracts)
    return nodes + [call("log", one.gap + (1e-13 * abs(one.place) + 1e-300)) for one in sticky]


def lagged_pairs_of(dynamics: Dynamics) -> list[tuple[Node, Node]]:
    """Pairs from `settling_of` whose lagged covariance shows that the start is still remembered.

    All pairs would grow as the square of the states, so a system has each with itself and with its velocity.
    """
    nodes = settling_of(dynamics)
    if dynamics.oscillator:
        return list(itertools.product(nodes, nodes))
    pairs = [(variable(position), variable(velocity)) for position, velocity in dynamics.velocities.items()]
    alike = [(node, node) for node in nodes]
    settling = set(nodes)
    return [] if dynamics.keeps_its_start else alike + [pair for pair in pairs if settling.issuperset(pair)]
