"""Places at which the drift is infinite. No step and no grid may reach across one."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpufk.problem.dynamics import Dynamics, Pole
from gpufk.problem.expressions import ZERO, Node, call, divisors, evaluate, roots

# Of the way from the pole to the start. So little time is spent nearer that a wall there changes no printed digit.
_STAND_OFF = 1e-7


def _start(dynamics: Dynamics) -> dict[str, Any]:
    return {"q": dynamics.start[0], "y": dynamics.start[1], "delta": 0.0, "plastic": 0.0, "t": 0.0}


def _nearest_pole(dynamics: Dynamics, name: str, direction: int) -> Iterator[tuple[Node, float, bool]]:
    """Along one state from the start: its divisor, its place, and whether it repels.

    Only a drift whose integral is infinite counts, since the motion passes a weaker one.
    """
    start, wall = _start(dynamics), (dynamics.high if direction > 0 else dynamics.low)
    origin, way = start[name], start[name] + direction * np.geomspace(1e-15, 1e15, 6000)
    zeros = [
        (zero, divisor, drift)
        for drift in (dynamics.force, dynamics.slip)
        for divisor in divisors(drift)
        if name in divisor.variables and (name == "q" or "q" not in divisor.variables)
        for zero in roots(divisor, name, way, start)
        if name == "y" or direction * (zero - wall) <= _STAND_OFF * abs(zero - origin)
    ]
    for zero, divisor, drift in sorted(zeros, key=lambda found: abs(found[0] - origin)):
        near, nearer = evaluate(drift, start | {name: zero + (origin - zero) * np.array([1e3, 1]) * _STAND_OFF})
        if abs(nearer) > 500 * abs(near):
            digits = 12 - math.floor(math.log10(abs(zero - origin)))
            yield divisor, round(zero, digits) + 0.0, direction * nearer < 0
            return


@lru_cache(maxsize=64)
def fenced(dynamics: Dynamics) -> Dynamics:
    """With an elastic wall before a fixed pole in the position that repels. Past any other pole the force is not a
    number, so that a path or a grid that gets there is noticed."""
    start, drift = _start(dynamics), dynamics.force + dynamics.slip
    if not np.isfinite(evaluate(drift, start)) and any(evaluate(part, start) == 0 for part in divisors(drift)):
        where = f"{dynamics.position_name} = {start['q']:g}, y = {start['y']:g}, t = 0"
        if any(part.variables != {"t"} for part in divisors(drift)):  # a load such as sin(t)/t is never taken at 0
            raise ValueError(f"the drift has a pole, or is 0/0, at the start {where}: give another start")
    can_rebound = dynamics.wall != "yield" and dynamics.restitution == 1 and dynamics.slip == ZERO
    found = [(name, side, *pole) for name in "qy" for side in (-1, 1) for pole in _nearest_pole(dynamics, name, side)]
    for name, side, divisor, place, repels in found:
        is_fixed = divisor.variables == {"q"}
        dynamics = replace(dynamics, poles=(*dynamics.poles, Pole(name, place, is_fixed)))
        if is_fixed and repels and can_rebound:
            wall: dict[str, Any] = {"high" if side > 0 else "low": place + _STAND_OFF * (start["q"] - place)}
            dynamics = replace(dynamics, wall="impact", **wall)
        else:
            fence = call("multiply", ZERO, call("sqrt", divisor * float(np.sign(evaluate(divisor, start)))))
            dynamics = replace(dynamics, force=dynamics.force + fence)
    return dynamics
