"""How links limit a step: it ends at each corner of a law with memory, and shrinks where a damper reverses."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from gpufk.codegen.operations import (
    absolute,
    both,
    copysign,
    greater,
    larger,
    less,
    rough_square_root,
    setting,
    smaller,
    sqrt,
    where,
)
from gpufk.codegen.routine import Routine, Values
from gpufk.montecarlo.lengths import NEVER
from gpufk.montecarlo.step import LONGEST
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, along, total, variable
from gpufk.problem.states import Corner, Damper

from .dampers import Dampers, crossing_step
from .switches import aims_at_yields

if TYPE_CHECKING:
    from gpufk.montecarlo.variant import Variant

_STOP_SHORT = 0.8  # of the time to a corner at which a maximum may lie
_NEGLIGIBLE = 1e-10  # of a law's first point: a turn of this size within a step is rounding, or as good as none
_TO_A_REVERSAL = 0.7  # the most of the time to or from it that a step takes
_SLIDING, _MOMENT = 1 - 1e-9, 1e-4  # of the force of friction, and of the longest step
_STILL = 1e-3  # of a damper's own push: a link that accelerates less is stuck, or creeps


def link_limits(variant: "Variant", let: Callable[[Node], Node], rates: Values) -> list[Node]:
    return list(map(let, (*_at_corners(variant, let, rates), *_near_reversals(variant, let, rates))))


def _at_corners(variant: "Variant", let: Callable[[Node], Node], rates: Values) -> Iterator[Node]:
    """A step aims at the corner by the link's speed and acceleration, and misses by so little that its order stays.

    The cubic that gives a maximum needs the slope on its own side, so a watched force is closed in on instead.
    """
    turn = smaller(setting("turn"), 0.5)
    is_watched = any(part.operation == "hysteretic" for one in variant.maxima.values() for part in one.of.parts())
    share, floor = (_STOP_SHORT, LONGEST * turn * turn * turn * 0.01) if is_watched else (1.0, LONGEST * turn * 0.125)
    graded = {damper.speed for damper in variant.system.dampers}
    for corner in (*variant.system.corners, *_yields(variant)):
        speed, ahead, rate = let(corner.speed), let(corner.ahead), let(along(corner.speed, rates))
        onward = rate * copysign(1, speed)
        until = ahead * (2 * share) / (absolute(speed) + sqrt(larger(speed * speed + onward * ahead * 2, 0)))
        is_rough = variant.system.diffusion(corner.speed) != ZERO  # and so reverses all the time
        if not is_rough and corner.speed not in graded:
            turns = both(less(onward, 0), greater(absolute(rate) * LONGEST * LONGEST, corner.size * _NEGLIGIBLE))
            until = smaller(where(turns, -speed / rate, NEVER), until)
        yield larger(until, floor)


def _yields(variant: "Variant") -> Iterator[Corner]:
    for state in variant.system.states if aims_at_yields(variant) else ():
        if state.has("clamp"):
            bound = state.place(1)
            ahead = bound - state.node * copysign(1, state.drift)
            yield Corner(state.drift, where(greater(ahead, bound * _NEGLIGIBLE), ahead, NEVER), bound)


def _by_link(system: Dynamics) -> dict[Node, list[Damper]]:
    """The dampers that stand side by side, by their speed."""
    return {one.speed: [other for other in system.dampers if other.speed == one.speed] for one in system.dampers}


def _near_reversals(variant: "Variant", let: Callable[[Node], Node], rates: Values) -> Iterator[Node]:
    """The force has no series where the speed is 0. Steps that go as the power 3/4 of the time to or from there keep
    their order, at a cost that does not grow as they are refined."""
    system = variant.system
    pushes = {damper.key: by_key for damper, by_key in zip(system.dampers, system.pushes, strict=True)}
    for speed, dampers in _by_link(system).items():
        if system.diffusion(speed) == ZERO:
            own = absolute(total(along(speed, pushes[one.key]) * variable(one.key) for one in dampers))
            rate = absolute(let(along(speed, rates))) - own * _STILL
            until = let(absolute(speed) / absolute(rate))
            root = let(rough_square_root(until * setting("grading") / LONGEST))
            graded = smaller(LONGEST * root * rough_square_root(root), until * _TO_A_REVERSAL)
            yield where(greater(rate, 0), larger(graded, crossing_step()), NEVER)


def friction_limits(system: Dynamics, routine: Routine, at: Values, rates: Values) -> list[Node]:
    """The limits before friction gives way, and before it sticks after a slip too short for its acceleration to show.

    With no noise, steps of several lengths may all pass a slip alike, and so agree on a wrong value. They are graded on
    both sides of its beginning, where the forces of the stages scatter about the true one.
    """
    links = _by_link(system)
    dry = {speed: some for speed, ones in links.items() if (some := [one for one in ones if one.exponent == ZERO])}
    if not dry:
        return []
    let, dampers = routine.let, Dampers(system, routine)
    forces = {speed: total(variable(one.key) for one in ones) for speed, ones in dry.items()}
    strengths = {speed: let(total(one.coefficient for one in ones), at) for speed, ones in dry.items()}
    sticks = {speed: let(less(absolute(forces[speed]), strengths[speed] * _SLIDING), at) for speed in dry}
    speeds = [where(sticks.get(one.speed, ZERO), 0, let(one.speed, at)) for one in system.dampers]
    moment = let(LONGEST * _MOMENT)
    soon = {key: let(value + rates.get(key, ZERO) * moment) for key, value in at.items()}
    now, later = (dampers.forces_at(states, speeds) for states in (at, soon))
    limits = []
    for speed, force in forces.items():
        change = let((let(force, later) - let(force, now)) / moment)
        slips = (strengths[speed] - copysign(1, change) * let(force, at)) / absolute(change)
        way, acceleration = copysign(1, let(force, at)), along(speed, system.drifts)
        onward, braking = way * let(acceleration, at), -way * let(along(acceleration, rates), at)
        stops = (onward + sqrt(onward * onward + braking * absolute(let(speed, at)) * 2)) / braking
        began = sqrt(absolute(let(speed, at)) * 2 / -braking)
        until = where(
            sticks[speed], slips * 0.5, where(greater(braking, 0), stops * _TO_A_REVERSAL, smaller(began, NEVER))
        )
        for fluid in (one for one in links[speed] if one.exponent != ZERO):  # beside which a slip begins as a creep
            until = where(let(less(fluid.exponent, 1), at), NEVER, until)
        limits.append(let(larger(until, LONGEST * setting("turn") * setting("turn") * (1 / 16))))
    return limits
