"""Places at which the drift is infinite. No step and no grid may reach across one."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, call, divisors, evaluate, roots
from gpufk.problem.oscillator import Oscillator, Y
from gpufk.problem.states import Pole, Wall

from .boundaries import with_boundaries

# Of the way from the pole to the start. So little time is spent nearer that a wall there changes no printed digit.
_STAND_OFF = 1e-7
_WAY = np.geomspace(1e-15, 1e15, 6000)


class _Found(NamedTuple):
    pole: Pole
    side: int
    divisor: Node
    repels: bool


def _nearest_pole(
    dynamics: Dynamics, drifts: Iterable[Node], key: str, side: int, beside: str = ""
) -> Iterator[_Found]:
    """The nearest pole along one state from the start, leaving out divisors that read the state `beside`.

    Only a drift whose integral is infinite counts, since the motion passes a weaker one.
    """
    start: dict[str, Any] = dynamics.at_start
    origin = start[key]
    direction = 2 * side - 1
    wall = dynamics.bounds(key)[side]
    zeros = [
        (zero, divisor, drift)
        for drift in drifts
        for divisor in divisors(drift)
        if key in divisor.variables and beside not in divisor.variables
        for zero in roots(divisor, key, origin + direction * _WAY, start)
        if direction * (zero - wall) <= _STAND_OFF * abs(zero - origin)
    ]
    for zero, divisor, drift in sorted(zeros, key=lambda candidate: abs(candidate[0] - origin)):
        near, nearer = evaluate(drift, start | {key: zero + (origin - zero) * np.array([1e3, 1]) * _STAND_OFF})
        if abs(nearer) > 500 * abs(near):
            place = round(zero, 12 - math.floor(math.log10(abs(zero - origin)))) + 0.0
            yield _Found(Pole(key, place, divisor.variables == {key}), side, divisor, direction * nearer < 0)
            return


def _before(dynamics: Dynamics, pole: Pole) -> float:
    return pole.place + _STAND_OFF * (dynamics.at_start[pole.state] - pole.place)


def _fence(dynamics: Dynamics, divisor: Node) -> Node:
    """0 on the start's side, and not a number on the other."""
    return call("multiply", ZERO, call("sqrt", divisor * float(np.sign(evaluate(divisor, dynamics.at_start)))))


@lru_cache(maxsize=64)
def fenced(dynamics: Dynamics) -> Dynamics:
    """The dynamics with an elastic or reflecting wall before each fixed pole that repels, and their boundaries.

    Past any other pole the drift is not a number, so that a path or a grid that gets there is noticed.
    """
    start = dynamics.at_start
    for drift in (node for node in dynamics.coefficients if not np.isfinite(evaluate(node, start))):
        parts = [part for part in divisors(drift) if part.variables != {"t"}]  # sin(t)/t is never taken at 0
        if any(evaluate(part, start) == 0 for part in parts):
            read = (key for key in dynamics.plane if len(dynamics.plane) <= 2 or key in drift.variables)
            where = ", ".join(f"{dynamics.name_of(key)} = {start[key]:g}" for key in read)
            raise ValueError(f"the drift has a pole, or is 0/0, at the start {where}, t = 0: give another start")
    if dynamics.oscillator:
        return _fenced_oscillator(dynamics, dynamics.oscillator)
    return with_boundaries(_fenced_states(dynamics))


def _fenced_oscillator(dynamics: Dynamics, mass: Oscillator) -> Dynamics:
    can_rebound = not mass.yields and mass.velocity == Y
    ways = ("q", 0, ""), ("q", 1, ""), ("y", 0, "q"), ("y", 1, "q")
    nearest = [pole for way in ways for pole in _nearest_pole(dynamics, (mass.force, mass.slip), *way)]
    for pole, side, divisor, repels in nearest:
        dynamics = replace(dynamics, poles=(*dynamics.poles, pole))
        if pole.state == "q" and pole.is_fixed and repels and can_rebound and mass.restitution == 1:
            wall: dict[str, Any] = {("low", "high")[side]: _before(dynamics, pole)}
            mass = replace(mass, wall="impact", **wall)
        else:
            mass = replace(mass, force=mass.force + _fence(dynamics, divisor))
    return dynamics.with_oscillator(mass)


def _fenced_states(dynamics: Dynamics) -> Dynamics:
    nearest = [
        (state.key, one)
        for state in dynamics.states
        for key in sorted({key for divisor in divisors(state.drift) for key in divisor.variables} - {"t"})
        for side in (0, 1)
        for one in _nearest_pole(dynamics, [state.drift], key, side)
    ]
    for owner, (pole, side, divisor, repels) in nearest:
        dynamics = replace(dynamics, poles=tuple(dict.fromkeys([*dynamics.poles, pole])))
        is_position = dynamics.velocities.get(pole.state) == owner
        if pole.is_fixed and repels and (is_position or (pole.state == owner and owner in dynamics.noisy)):
            wall = Wall(_before(dynamics, pole), "impact" if is_position else "clamp")
            if not dynamics.by_key[pole.state].has("wrap"):
                dynamics = dynamics.with_wall(pole.state, side, wall)
                continue
        state = dynamics.by_key[owner]
        dynamics = dynamics.with_state(replace(state, drift=state.drift + _fence(dynamics, divisor)))
    return dynamics
