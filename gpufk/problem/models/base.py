"""What the models share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from numbers import Real
from typing import Any

from gpufk.base import checks
from gpufk.problem.constraints import Constraint
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, bind, number, parse, with_signs
from gpufk.problem.loads import Noise, WhiteNoise, checked_noise, load_of
from gpufk.problem.lowering import load_names, lower, state_names
from gpufk.problem.motion import TIME
from gpufk.problem.starts import Start, checked_start

_HINT = " (y is the velocity)"


class Model(checks.Description):
    """A frozen dataclass that can lower itself to the one form. No solver sees more of it."""

    def _dynamics(self) -> Dynamics:
        raise NotImplementedError


class OneMass(Model):
    """A position and its velocity `y`, on which `force` and `envelope` × `noise` act."""

    noise: float | Noise
    start: tuple[Start, Start]
    envelope: str | None

    def _check_shared(self) -> None:
        self._check(checked_noise, "noise")
        self._check(_position_and_velocity, "start")
        self._check(formula, *(name for name in ("envelope", "force") if getattr(self, name, None) is not None))
        self._dynamics()

    def _arguments(self) -> dict[str, Node]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        if isinstance(self.noise, WhiteNoise):
            values["noise"] = self.noise.intensity
        return {name: number(value) for name, value in values.items() if isinstance(value, float)}

    def _lower(
        self, equations: Mapping[str, str], constraints: Sequence[Constraint] = (), derived: Mapping[str, Node] = {}
    ) -> Dynamics:
        """The first equation is the position's. `derived` are more names for expressions."""

        def read(text: str | None, names: Mapping[str, Node], otherwise: Node = ZERO) -> Node:
            known = {**names, "t": TIME, **self._arguments()}
            return otherwise if text is None else with_signs(bind(text, known, _HINT * bool(names)))

        names = state_names(equations) | dict(derived)
        rates = {state: read(text, names) for state, text in equations.items()}
        rates["y"] += read(getattr(self, "force", None), names) + read(self.envelope, {}, ONE) * load_names("w")["w"]
        start = dict(zip((next(iter(equations)), "y"), self.start, strict=True))
        dynamics = lower(rates, names | self._arguments(), {"w": load_of(self.noise)}, start, constraints)
        return replace(dynamics, hint=_HINT)


def _position_and_velocity(name: str, value: Any) -> tuple[Start, Start]:
    if not checks.is_sequence(value) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (position, velocity), got {checks.brief(value)}")
    return checked_start(name, value[0]), checked_start(name, value[1])


def formula(name: str, value: Any) -> str:
    """An expression, or a number for a constant one."""
    text = repr(checks.real(name, value)) if isinstance(value, Real) else value
    parse(text, name)
    return text


def coefficients_of(period: float, damping_ratio: float) -> dict[str, Any]:
    omega = 2 * math.pi / checks.positive("period", period)
    return {"damping": 2 * checks.non_negative("damping_ratio", damping_ratio) * omega, "stiffness": omega**2}
