"""What can be told of a stationary state from the equations alone."""

import math

import numpy as np

from gpufk.base.errors import NeverSettles
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, common_period, evaluate, linear_terms
from gpufk.problem.motion import Motion

from .oscillator import Oscillator

_MOST_FOR_SECOND_MOMENTS = 24  # states: the matrix has their square as its size
_DRIFTS = "nothing stops it from drifting away"


def _refuse_limit(reason: str) -> NeverSettles:
    return NeverSettles(f"this model has no stationary state, because {reason}: ask for finite times")


def is_confined(dynamics: Oscillator) -> bool | None:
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


def is_held_by_hardening(dynamics: Motion) -> bool:
    """Whether it is a damped bilinear oscillator, which always settles."""
    if not isinstance(dynamics, Oscillator) or not (dynamics.yields and dynamics.is_linear):
        return False
    return min(dynamics.damping, dynamics.stiffness, dynamics.hardening) > 0


def known_memory(dynamics: Motion) -> float:
    """About the time in which it forgets its start, or 0 unless the equations show that it does."""
    if isinstance(dynamics, Oscillator):
        return 2 / dynamics.damping if is_confined(dynamics) else 0.0
    assert isinstance(dynamics, Dynamics)
    decay = _slowest_decay(dynamics)
    return 1 / decay if decay and decay > 0 else 0.0


def _slowest_decay(dynamics: Dynamics) -> float | None:
    """Of a linear system with no walls."""
    moving = [n for n, key in enumerate(dynamics.by_key) if key not in dynamics.constants | dynamics.fed]
    if not dynamics.is_linear or dynamics.has_walls or dynamics.finish or not moving:
        return None
    decay = -float(np.linalg.eigvals(dynamics.linear_part[0][np.ix_(moving, moving)]).real.max())
    return decay if abs(decay) > 1e-9 * dynamics.linear_rate else 0.0


def has_infinite_variance(dynamics: Motion) -> bool:
    """Whether linear noise, as in a stiffness, makes the second moments grow for ever, though every path may settle."""
    if not isinstance(dynamics, Dynamics) or dynamics.has_walls or len(dynamics.states) > _MOST_FOR_SECOND_MOMENTS:
        return False
    (matrix, rests), keys = dynamics.linear_part, list(dynamics.by_key)
    columns = [{key: linear_terms(strength, keys) for key, strength in column} for column in dynamics.noises]
    rests = rests + [rest for column in columns for _, rest in column.values()]
    if dynamics.is_linear or not all(rest.is_number for rest in rests):
        return False
    growth = np.kron(matrix, np.eye(len(keys))) + np.kron(np.eye(len(keys)), matrix)
    for column in columns:
        noise = np.array([[column.get(row, ({}, ZERO))[0].get(key, ZERO).value for key in keys] for row in keys])
        growth += np.kron(noise, noise)
    return bool(np.linalg.eigvals(growth).real.max() > 1e-9 * np.abs(growth).max())


def require_stationary(dynamics: Motion) -> None:
    if dynamics.has_records:
        raise _refuse_limit("a Record comes to an end")
    if dynamics.depends_on_time:
        raise _refuse_limit("its force, its envelope or the observable depends on t")
    if not dynamics.has_noise:
        raise _refuse_limit("it has no noise")
    if isinstance(dynamics, Oscillator):
        _require_held_and_damped(dynamics)
    elif isinstance(dynamics, Dynamics) and (decay := _slowest_decay(dynamics)) is not None and decay <= 0:
        raise _refuse_limit("one of its modes is unstable, undamped or free to drift away")


def _require_held_and_damped(dynamics: Oscillator) -> None:
    if (
        not dynamics.period
        and dynamics.wall == "none"
        and common_period([dynamics.acceleration, dynamics.velocity], "q")
    ):
        raise NeverSettles(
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
