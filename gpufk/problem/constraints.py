"""What confines a state of a System. A `bound` is a number for ±bound, or a pair in which one side may be infinite."""

from dataclasses import dataclass
from typing import Any

from gpufk.base import checks
from gpufk.base.per_point import isinf

from . import parameters

Bound = float | tuple[float, float]


def checked_bound(name: str, value: Any, instead: str = "drop the constraint") -> Bound:
    if not checks.is_sequence(value):
        return parameters.positive(name, value)
    low, high = checks.pair(name, value, "low, high", parameters.real_or_infinite)
    if isinstance(low, parameters.Uncertain) or isinstance(high, parameters.Uncertain):
        return low, high  # their draws are checked as the model is lowered
    if low >= high:
        raise ValueError(f"{name} must be (low, high) with low < high, got ({low:g}, {high:g})")
    if isinf(low) and isinf(high):
        raise ValueError(f"{name} needs at least one finite wall; for none, {instead}")
    return low, high


def _state(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f'{name} must be the name of a state, such as "x", got {checks.brief(value)}')
    return value


@dataclass(frozen=True)
class Clamp(checks.Description):
    """Holds `state` within `bound`. It yields there or, if white noise drives it, is reflected."""

    state: str
    bound: Bound

    def __post_init__(self) -> None:
        self._check(_state, "state")
        self._check(checked_bound, "bound")


@dataclass(frozen=True)
class Impact(checks.Description):
    """When `position` meets `bound`, `velocity` becomes −`restitution` times itself. It must be the position's rate."""

    position: str
    velocity: str
    bound: Bound
    restitution: float

    def __post_init__(self) -> None:
        self._check(_state, "position", "velocity")
        self._check(checked_bound, "bound")
        self._check(parameters.fraction, "restitution")


@dataclass(frozen=True)
class Angle(checks.Description):
    """Takes `state` modulo 2π, in [−π, π)."""

    state: str

    def __post_init__(self) -> None:
        self._check(_state, "state")


Constraint = Clamp | Impact | Angle
