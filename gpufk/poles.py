"""Positions at which the force is infinite. No step and no grid may reach across one."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .dynamics import Dynamics, Q
from .expressions import ZERO, call, divisors, evaluate, number, roots

# Of the way from the pole to the start. So little time is spent nearer that a wall there changes no printed digit.
_STAND_OFF = 1e-7


def _push(dynamics: Dynamics, q: np.ndarray) -> np.ndarray:
    return evaluate(dynamics.force, {"q": q, "y": 0.0, "delta": 0.0, "plastic": 0.0, "t": 0.0}) + 0 * q


def _nearest_pole(dynamics: Dynamics, direction: int) -> tuple[float, bool] | None:
    """Its position, and whether it repels. Only a force whose work is infinite counts: a weaker one is passed."""
    start, wall = dynamics.start[0], dynamics.high if direction > 0 else dynamics.low
    way = start + direction * np.geomspace(1e-15, 1e15, 6000)
    zeros = [
        zero for divisor in divisors(dynamics.force) if divisor.variables == {"q"} for zero in roots(divisor, "q", way)
    ]
    for zero in sorted(zeros, key=lambda zero: abs(zero - start)):
        near, nearer = _push(dynamics, zero + (start - zero) * np.array([1e3, 1]) * _STAND_OFF)
        if direction * (zero - wall) <= _STAND_OFF * abs(zero - start) and abs(nearer) > 500 * abs(near):
            return round(zero, 12 - math.floor(math.log10(abs(zero - start)))) + 0.0, direction * nearer < 0
    return None


@lru_cache(maxsize=64)
def fenced(dynamics: Dynamics) -> Dynamics:
    """With an elastic wall before a pole that repels. Past any other the force is not a number, so that a path that
    gets there is noticed."""
    name, start = dynamics.position_name, dynamics.start[0]
    at_start = (evaluate(part, {"q": start}) for part in divisors(dynamics.force) if part.variables == {"q"})
    if any(value == 0 for value in at_start) and not np.isfinite(_push(dynamics, np.array(start))):
        raise ValueError(f"the force has a pole, or is 0/0, at the start {name} = {start:g}: give another start")
    for direction, side in ((-1, "low"), (1, "high")):
        if (pole := _nearest_pole(dynamics, direction)) is None:
            continue
        position, repels = pole
        dynamics = replace(dynamics, poles=(*dynamics.poles, position))
        if repels and dynamics.wall != "yield" and dynamics.restitution == 1 and dynamics.slip == ZERO:
            dynamics = replace(dynamics, wall="impact", **{side: position + _STAND_OFF * (start - position)})  # type: ignore[arg-type]
        else:
            fence = call("multiply", ZERO, call("sqrt", (number(position) - Q) * direction))
            dynamics = replace(dynamics, force=dynamics.force + fence)
    return dynamics
