"""A second potential well behind a high barrier: the one slow motion that no run of paths or solver residual shows."""

import math
from typing import Any

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import derivative, evaluate, variable
from gpufk.problem.oscillator import Oscillator
from gpufk.problem.states import Range, stretch

from .pilot import run_pilot

_LEAST_WEIGHT = 1e-6
_INSTANTS = 8


def cautions(dynamics: Dynamics, highest: float) -> list[str]:
    """A warning if a long-time value lies behind a barrier higher than the method can see across."""
    if (barrier := _barrier_to_other_wells(dynamics)) <= highest:
        return []
    return [
        f"the model has another potential well behind a barrier that takes about 1e{barrier / math.log(10):.0f} "
        "periods to cross: this long-time value may describe only the well that it starts in"
    ]


def _barrier_to_other_wells(dynamics: Dynamics) -> float:
    """The highest barrier between the start and a place of some stationary weight, in units of the noise's energy.

    Crossing it takes about e^barrier periods. It is 0 with one well, and where the model has no potential.
    Under a periodic load it is the least in the cycle.
    """
    times = (np.arange(_INSTANTS if dynamics.period else 1) * dynamics.period / _INSTANTS).tolist()
    if dynamics.period and not dynamics.has_noise:
        return 0.0
    if mass := dynamics.oscillator:
        return min(_of_an_oscillator(dynamics, mass, time) for time in times)
    return max(min(_along_a_state(dynamics, key, time) for time in times) for key in dynamics.by_key)


def _around(reach: Range, bounds: Range) -> np.ndarray:
    low, high = stretch(reach, 41)
    return np.linspace(max(bounds[0], low), min(bounds[1], high), 20_001)


def _along_a_state(dynamics: Dynamics, key: str, time: float) -> float:
    """The barrier along one state. It overlooks wells that several states reach only together."""
    pilot = run_pilot(dynamics, math.inf)
    velocity = dynamics.velocities.get(key)
    push = dynamics.drifts[velocity or key]
    rows = list(dynamics.by_key)
    if derivative(push, key).is_number or not (velocity or key in dynamics.noisy):
        return 0.0
    usual = {other: sum(reach) / 2 for other, reach in zip(rows, pilot.settled_reach, strict=True)}
    q = _around(pilot.reach[rows.index(key)], dynamics.bounds(key))
    state = usual | dict.fromkeys(dynamics.velocities.values(), 0.0) | {key: q, "t": time}
    temperature = (
        pilot.scatters[rows.index(velocity)] ** 2
        if velocity
        else evaluate(dynamics.diffusion(variable(key)), state) ** 2 / 2
    )
    with np.errstate(all="ignore"):
        return _highest_barrier(q, -evaluate(push, state) / temperature, usual[key])


def _of_an_oscillator(dynamics: Dynamics, mass: Oscillator, time: float) -> float:
    if mass.force.variables <= {"y", "t"} or mass.slips or mass.load.filters:
        return 0.0
    start, half = mass.start[0], mass.period / 2  # the wells beyond a period are the same ones again
    q = _around(run_pilot(dynamics, math.inf).reach[0], dynamics.bounds("q"))
    q = np.linspace(start - half, start + half, len(q)) if half else q
    at_rest = {"q": q, "y": 0.0, "delta": 0.0, "plastic": 0.0, "t": time}
    friction = -evaluate(derivative(mass.acceleration, "y"), at_rest)
    temperature = mass.mobility * (mass.load.sigma * evaluate(mass.envelope, at_rest)) ** 2 / 2
    with np.errstate(all="ignore"):
        slope = -evaluate(mass.acceleration, at_rest) * friction / temperature
        return _highest_barrier(q, slope, start) if np.min(friction) > 0 else 0.0


def _highest_barrier(q: np.ndarray, slope: Any, origin: float) -> float:
    """The highest barrier of a potential with this slope at equally spaced places."""
    rise = np.clip(slope * (q[1] - q[0]) + 0 * q, -1e9, 1e9)
    start = int(np.abs(q - origin).argmin())
    if np.isnan(rise).any():
        return 0.0
    # Summed outward from the start, so that a steep wall far away costs the wells no digits.
    ways = np.cumsum(rise[start:]), -np.cumsum(rise[start::-1])
    barrier = 0.0
    for way in ways:
        weighty = np.where(way < min(map(np.min, ways)) - math.log(_LEAST_WEIGHT), way, np.inf)
        before = np.minimum.accumulate(way)
        beyond = np.minimum.accumulate(weighty[::-1])[::-1]
        barrier = max(barrier, float((way - np.maximum(before, beyond)).max()))  # a crest stands above both sides
    return barrier
