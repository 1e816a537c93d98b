"""What a clamp does to a state that white noise drives."""

from typing import NamedTuple

from gpufk.codegen.operations import absolute, greater, larger, less, log, sqrt, where
from gpufk.codegen.routine import Routine
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, Node
from gpufk.problem.states import State

_CLEAR = 1 / 25  # a kick's variance over the square of the gap, below which the wall is out of its reach
_ATOM_FROM = 1.5


class Kick(NamedTuple):
    before: Node
    free: Node  # where it would end with no wall
    variance: Node
    normal: Node  # the number that made it
    exponential: Node  # and an independent one


def kick_at_walls(routine: Routine, dynamics: Dynamics, state: State, kick: Kick) -> Node:
    """The state after a reflected kick. A wall pushes by the Brownian bridge's overshoot: exact for even noise."""
    let, (a, b, variance, _, exponential) = routine.let, kick
    middle = let((a + b) * 0.5)
    half = let(sqrt((b - a) * (b - a) + variance * exponential * 2) * 0.5)
    end = b
    walls = [(side, outward) for side, outward in enumerate((-1, 1)) if state.walls[side].kind == "clamp"]
    for side, outward in walls:
        if not dynamics.noise_dies_at(state.key, side):
            end -= larger((middle - state.place(side)) * outward + half, 0) * outward
    for side, outward in walls:
        if dynamics.noise_dies_at(state.key, side):
            gap = let(absolute(a - state.place(side)))
            is_near = greater(variance, gap * gap * _CLEAR)
            is_near = is_near * less(gap, absolute(a - state.place(1 - side))) if len(walls) == 2 else is_near
            end = where(is_near, state.place(side) - _gap_after(routine, gap, kick, -outward) * outward, end)
    return end


def _gap_after(routine: Routine, gap: Node, kick: Kick, inward: int) -> Node:
    """Where the noise dies at a wall, a push would be a drift that no shorter step removes. So near it the kick is
    drawn from a positive distribution with the right mean and variance: Andersen's quadratic-exponential rule."""
    let = routine.let
    closeness = let(kick.variance / (gap * gap))
    twice = let(ONE * 2 / closeness)
    square = let(twice - 1 + sqrt(twice * absolute(twice - 1)))
    shifted = let(sqrt(absolute(square)) + kick.normal * inward)
    leaves = let(ONE * 2 / (closeness + 1))  # the probability of not ending on the wall
    by_exponential = where(greater(leaves, 0), larger(kick.exponential + log(leaves), 0) * gap / leaves, 0)
    return where(less(closeness, _ATOM_FROM), gap / (square + 1) * shifted * shifted, by_exponential)
