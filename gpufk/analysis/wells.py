"""A second potential well behind a high barrier: the one slow motion that no run of paths or solver residual shows."""

import math

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, derivative, evaluate

from .survey import survey

_LEAST_WEIGHT = 1e-6


def barrier_to_other_wells(dynamics: Dynamics) -> float:
    """The highest barrier between the start and a place of some stationary weight, in units of σ²/2c.

    Crossing it takes about e^barrier periods. It is 0 with one well, and where the model has no potential.
    """
    if dynamics.force.variables <= {"y"} or dynamics.slip != ZERO or dynamics.load.filters:
        return 0.0
    low, high = survey(dynamics, math.inf).reach[0]
    low, high = low - 20 * (high - low), high + 20 * (high - low)
    if dynamics.period:  # the wells beyond are the same ones again
        low, high = dynamics.start[0] - dynamics.period / 2, dynamics.start[0] + dynamics.period / 2
    q = np.linspace(max(dynamics.low, low), min(dynamics.high, high), 20_001)
    at_rest = {"q": q, "y": 0.0, "delta": 0.0, "plastic": 0.0}
    friction = -evaluate(derivative(dynamics.acceleration, "y"), at_rest)
    heat = (dynamics.load.sigma * dynamics.envelope.value) ** 2 / 2
    start = int(np.abs(q - dynamics.start[0]).argmin())
    with np.errstate(all="ignore"):
        rise = np.clip(-evaluate(dynamics.acceleration, at_rest) * friction * (q[1] - q[0]) / heat + 0 * q, -1e9, 1e9)
    if np.min(friction) <= 0 or np.isnan(rise).any():
        return 0.0
    # Summed outward from the start, so that a steep wall far away costs the wells no digits.
    ways, barrier = (np.cumsum(rise[start:]), -np.cumsum(rise[start::-1])), 0.0
    for way in ways:
        climb = np.maximum.accumulate(way - np.minimum.accumulate(way))
        beyond = np.maximum.accumulate(way) - way  # how far the way has come down again
        weighty = way < min(map(np.min, ways)) - math.log(_LEAST_WEIGHT)
        barrier = max(barrier, float(np.minimum(climb, beyond)[weighty].max(initial=0)))
    return barrier


def caution(barrier: float) -> str:
    return (
        f"the model has another potential well behind a barrier that takes about 1e{barrier / math.log(10):.0f} "
        "periods to cross: this long-time value may describe only the well that it starts in"
    )
