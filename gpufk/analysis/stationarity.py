"""What can be told of a stationary state from the equations alone."""

import math

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, common_period, evaluate

_DRIFTS = "nothing stops it from drifting away"


def _refuse_limit(reason: str) -> ValueError:
    return ValueError(f"this model has no stationary state, because {reason}: ask for finite times")


def is_confined(dynamics: Dynamics) -> bool | None:
    """For a damped model with a potential: whether that rises far above the noise's energy where no wall stands."""
    if dynamics.slip != ZERO or dynamics.damping <= 0 or not dynamics.acceleration.variables <= {"q", "y"}:
        return None
    if not dynamics.force.variables <= {"q"}:
        return None
    if dynamics.period:
        return True
    energy = (dynamics.load.sigma * dynamics.envelope.value) ** 2 / (2 * dynamics.damping)
    for sign, wall in ((-1, dynamics.low), (1, dynamics.high)):
        if math.isinf(wall):
            q = dynamics.start[0] + sign * np.geomspace(1e-20, 1e20, 20_000)
            work = evaluate(dynamics.acceleration, {"q": q[1:], "y": 0.0}) * np.diff(q)
            potential = -np.cumsum(work)
            if np.isnan(potential).any():
                return None
            # Far out the samples skip over the ripples of a force, whose sum is then only a random walk.
            doubt = 5 * math.hypot(*np.diff(work)) if np.isfinite(potential[-1]) else 0
            if not potential[-1] > potential.min() + 50 * energy + doubt:
                return False
    return True


def require_stationary(dynamics: Dynamics) -> None:
    if dynamics.depends_on_time:
        raise _refuse_limit("its force or envelope depends on t")
    if dynamics.load.sigma * dynamics.envelope.value == 0:
        raise _refuse_limit("it has no noise")
    if (
        not dynamics.period
        and dynamics.wall == "none"
        and common_period([dynamics.acceleration, dynamics.velocity], "q")
    ):
        raise ValueError(
            "this model has no stationary state, because its force is periodic and does not confine x: ask for finite "
            "times, or for what is periodic in x too, such as its cosine or the velocity"
        )
    if is_confined(dynamics) is False:
        raise _refuse_limit(_DRIFTS)
    if not dynamics.is_linear:
        return
    push = dynamics.force.value
    held_above = math.isfinite(dynamics.high) or dynamics.stiffness > 0 or (dynamics.stiffness == 0 and push < 0)
    held_below = math.isfinite(dynamics.low) or dynamics.stiffness > 0 or (dynamics.stiffness == 0 and push > 0)
    if not ((held_above and held_below) or dynamics.period):
        raise _refuse_limit(_DRIFTS)
    walls_dissipate = dynamics.restitution < 1 or (
        dynamics.wall == "yield" and dynamics.hardening < 1 and dynamics.stiffness * dynamics.high > abs(push)
    )
    if dynamics.damping < 0 or (dynamics.damping == 0 and not walls_dissipate):
        raise _refuse_limit("with no damping its energy grows for ever")
