"""What can be told of a stationary state from the equations alone."""

import math

import numpy as np

from gpufk.base.errors import NeverSettles
from gpufk.base.per_point import isfinite, isinf
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, common_period, evaluate, linear_terms
from gpufk.problem.oscillator import Oscillator

from .boundaries import index_far_from
from .periodicity import phases_among

_MOST_FOR_SECOND_MOMENTS = 24  # states: the matrix has their square as its size
_DRIFTS = "nothing stops it from drifting away"


def _refuse_limit(reason: str) -> NeverSettles:
    return NeverSettles(f"this model has no stationary state, because {reason}: ask for finite times")


def is_confined(mass: Oscillator) -> bool | None:
    """Whether the potential rises far above the noise's energy where no wall stands, or None if there is none."""
    if mass.slips or mass.damping <= 0 or not mass.acceleration.variables <= {"q", "y"}:
        return None
    if not mass.force.variables <= {"q"}:
        return None
    if mass.period:
        return True
    energy = mass.mobility * (mass.load.sigma * mass.envelope.value) ** 2 / (2 * mass.damping)
    for sign, wall in ((-1, mass.low), (1, mass.high)):
        if isinf(wall):
            q = mass.start[0] + sign * np.geomspace(1e-20, 1e20, 20_000)
            work = evaluate(mass.acceleration, {"q": q[1:], "y": 0.0}) * np.diff(q)
            potential = -np.cumsum(work)
            if np.isnan(potential).any():
                return None
            # Far out the samples skip over the ripples of a force, whose sum is then only a random walk.
            doubt = 5 * math.hypot(*np.diff(work)) if np.isfinite(potential[-1]) else 0
            if not potential[-1] > potential.min() + 50 * energy + doubt:
                return False
    return True


def is_held_by_hardening(dynamics: Dynamics) -> bool:
    """Whether the model is a damped bilinear oscillator, which always settles."""
    mass = dynamics.oscillator
    return bool(mass and mass.yields and mass.is_linear and min(mass.damping, mass.stiffness, mass.hardening) > 0)


def known_correlation_time(dynamics: Dynamics) -> float:
    """About the time in which a model forgets its start, or 0 unless the equations show that it does."""
    if mass := dynamics.oscillator:
        return 2 / mass.damping if is_confined(mass) else 0.0
    decay = _slowest_decay(dynamics)
    return 1 / decay if decay and decay > 0 else 0.0


def _slowest_decay(dynamics: Dynamics) -> float | None:
    """The slowest rate of decay of a linear system with no walls, or None for any other."""
    if dynamics.modal and not dynamics.modal.links and not dynamics.finish:
        of_filters = [1 / load_filter.load.correlation_time for load_filter in dynamics.filters]
        decay = min([-float(dynamics.modal.poles.real.max()), *of_filters])
        return decay if decay > 1e-9 * dynamics.linear_rate else 0.0
    moving = [n for n, key in enumerate(dynamics.by_key) if key not in dynamics.constants | dynamics.sampled_states]
    if not dynamics.has_linear_equations or dynamics.has_walls or dynamics.finish or not moving:
        return None
    modes, left = np.linalg.eig(dynamics.linear_part[0][np.ix_(moving, moving)].T)
    # A sum of states that nothing moves, such as the total in two connected tanks, keeps its start and needs no decay.
    inputs = np.array([[dict(column).get(key, ZERO).value for key in dynamics.by_key] for column in dynamics.noises])
    inputs = np.vstack([inputs.reshape(-1, len(dynamics.states)), [rest.value for rest in dynamics.linear_part[1]]])
    is_still = np.abs(modes) <= 1e-9 * dynamics.linear_rate
    is_unmoved = (np.abs(inputs[:, moving] @ left) <= 1e-9 * np.abs(inputs[:, moving]) @ np.abs(left)).all(axis=0)
    if is_still.sum() == 1 < len(modes) == len(dynamics.states) and is_unmoved[is_still].all():
        modes = modes[~is_still]
    decay = -float(modes.real.max())
    return decay if abs(decay) > 1e-9 * dynamics.linear_rate else 0.0


def has_infinite_variance(dynamics: Dynamics) -> bool:
    """Whether noise that grows with the states keeps the second moments from settling, though every path may."""
    if any(index_far_from(dynamics, boundary) >= -1 for boundary in dynamics.attracting):
        return True
    if dynamics.oscillator or dynamics.has_walls or dynamics.events or len(dynamics.states) > _MOST_FOR_SECOND_MOMENTS:
        return False
    if all(strength.is_number for strength in dynamics.strengths):
        return False
    matrix, rests = dynamics.linear_part
    keys = list(dynamics.by_key)
    columns = [{key: linear_terms(strength, keys) for key, strength in column} for column in dynamics.noises]
    rests = rests + [rest for column in columns for _, rest in column.values()]
    if dynamics.is_linear or not all(rest.is_number for rest in rests):
        return False
    growth = np.kron(matrix, np.eye(len(keys))) + np.kron(np.eye(len(keys)), matrix)
    for column in columns:
        noise = np.array([[column.get(row, ({}, ZERO))[0].get(key, ZERO).value for key in keys] for row in keys])
        growth += np.kron(noise, noise)
    return bool(np.linalg.eigvals(growth).real.max() > 1e-9 * np.abs(growth).max())


def require_stationary(dynamics: Dynamics) -> None:
    if dynamics.has_records:
        raise _refuse_limit("a Record comes to an end")
    if dynamics.depends_on_time and not dynamics.period:
        raise NeverSettles(
            "this model has no stationary state, because its force, its envelope or the observable depends on t: ask "
            "for finite times or, if it repeats, for Periodic(quantity, period)"
        )
    for phase in phases_among(dynamics)[:1] if not dynamics.finish else ():
        raise NeverSettles(
            f"this model has no stationary state, because {dynamics.name_of(phase.key)} is a phase that turns at a "
            "steady rate, and never forgets its start: ask for Periodic(quantity, period), with a start that is certain"
        )
    if not (dynamics.has_noise or dynamics.period):
        raise _refuse_limit("it has no noise")
    if mass := dynamics.oscillator:
        _require_held_and_damped(mass)
    is_open = not mass or (mass.slips and not mass.period)
    if is_open and (decay := _slowest_decay(dynamics)) is not None and decay <= 0:
        raise _refuse_limit("one of its modes is unstable, undamped or free to drift away")
    if not dynamics.finish and any(index_far_from(dynamics, one) >= 1 for one in dynamics.attracting):
        raise _refuse_limit(_DRIFTS)
    if not dynamics.finish and dynamics.corners:
        raise _refuse_limit("a PeakOriented link remembers its farthest points, which go on growing")
    if not dynamics.finish and _softens(dynamics):
        raise _refuse_limit("it softens as it yields, and so collapses in the end")


def _softens(dynamics: Dynamics) -> bool:
    """Whether a linear system is unstable while its springs yield. Their bounded forces cannot hold it for ever."""
    if mass := dynamics.oscillator:
        return bool(mass.yields and mass.is_linear and mass.hardening < 0 < mass.stiffness)
    walls = [
        (state, wall)
        for state in dynamics.states
        for wall in state.walls
        if wall.kind != "none" and isfinite(wall.place)
    ]
    if not dynamics.has_linear_equations or not walls or any(wall.kind != "clamp" for _, wall in walls):
        return False
    held = {state.key for state, _ in walls}
    free = [n for n, key in enumerate(dynamics.by_key) if key not in held]
    if len(walls) < 2 * len(held) or not free or not all(dynamics.is_random(dynamics.states[n].node) for n in free):
        return False
    return bool(np.linalg.eigvals(dynamics.linear_part[0][np.ix_(free, free)]).real.max() > 1e-6 * dynamics.linear_rate)


def _require_held_and_damped(mass: Oscillator) -> None:
    if not mass.period and mass.wall == "none" and common_period([mass.acceleration, mass.velocity], "q"):
        raise NeverSettles(
            "this model has no stationary state, because its force is periodic and does not confine x: ask for finite "
            "times, or for what is periodic in x too, such as its cosine or the velocity"
        )
    if is_confined(mass) is False:
        raise _refuse_limit(_DRIFTS)
    if not mass.is_linear:
        return
    push = mass.force.value
    held_above = isfinite(mass.high) or mass.stiffness > 0 or (mass.stiffness == 0 and push < 0)
    held_below = isfinite(mass.low) or mass.stiffness > 0 or (mass.stiffness == 0 and push > 0)
    if not ((held_above and held_below) or mass.period):
        raise _refuse_limit(_DRIFTS)
    yielding_dissipates = mass.wall == "yield" and mass.hardening < 1 and mass.stiffness * mass.high > abs(push)
    walls_dissipate = mass.restitution < 1 or yielding_dissipates
    if mass.damping < 0 or (mass.damping == 0 and not walls_dissipate):
        raise _refuse_limit("with no damping its energy grows for ever")
