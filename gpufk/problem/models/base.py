"""What the models share."""

import math
from dataclasses import fields
from numbers import Real
from typing import Any

from gpufk.base import checks
from gpufk.problem.dynamics import TIME, Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, bind, number, parse, with_signs
from gpufk.problem.loads import Noise, WhiteNoise


class Model(checks.Description):
    """What the three models share."""

    noise: float | Noise
    start: tuple[float, float]
    envelope: str | None

    def _dynamics(self) -> Dynamics:
        raise NotImplementedError

    def _check_shared(self) -> None:
        if not isinstance(self.noise, Noise):
            self._check(checks.non_negative, "noise")
        self._check(lambda name, value: checks.pair(name, value, "position, velocity"), "start")
        optional = [name for name in ("envelope", "force") if getattr(self, name, None) is not None]
        self._check(formula, *optional)
        dynamics = self._dynamics()
        if not dynamics.low <= self.start[0] <= dynamics.high:
            raise ValueError(
                f"start must lie within the bounds {dynamics.low:g} and {dynamics.high:g}, "
                f"got position {self.start[0]:g}"
            )

    def _arguments(self) -> dict[str, Node]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        if isinstance(self.noise, WhiteNoise):
            values["noise"] = self.noise.intensity
        return {name: number(value) for name, value in values.items() if isinstance(value, float)}

    def _drift(self, text: str | None, states: dict[str, Node]) -> Node:
        return ZERO if text is None else with_signs(bind(text, states | {"t": TIME} | self._arguments()))

    def _shared(self, states: dict[str, Node]) -> dict[str, Any]:
        noise = self.noise if isinstance(self.noise, Noise) else WhiteNoise(self.noise)
        return {
            "names": tuple((states | self._arguments()).items()),
            "load": noise._load(),
            "start": self.start,
            "envelope": ONE if self.envelope is None else self._drift(self.envelope, {}),
        }


def formula(name: str, value: Any) -> str:
    """An expression, or a number for a constant one."""
    text = repr(checks.real(name, value)) if isinstance(value, Real) else value
    parse(text, name)
    return text


def coefficients_of(period: float, damping_ratio: float) -> dict[str, Any]:
    omega = 2 * math.pi / checks.positive("period", period)
    return {"damping": 2 * checks.non_negative("damping_ratio", damping_ratio) * omega, "stiffness": omega**2}
