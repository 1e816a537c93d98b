"""The oscillators, per unit mass. `noise` is σ in σ dW, or a noise class; `start` is position and velocity."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

from . import checks
from .dynamics import DELTA, PLASTIC, TIME, Dynamics, Q, Y
from .expressions import ONE, ZERO, Node, bind, derivative, number, parse, with_signs
from .noise import Noise, WhiteNoise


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
        self._check(_formula, *optional)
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


def _formula(name: str, value: Any) -> str:
    """An expression, or a number for a constant one."""
    text = repr(checks.real(name, value)) if isinstance(value, Real) else value
    parse(text, name)
    return text


def _coefficients(period: float, damping_ratio: float) -> dict[str, Any]:
    omega = 2 * math.pi / checks.positive("period", period)
    return {"damping": 2 * checks.non_negative("damping_ratio", damping_ratio) * omega, "stiffness": omega**2}


@dataclass(frozen=True)
class ElastoPlastic(Model):
    """dy = −(c y + k (αx + (1 − α) z)) dt + force dt + envelope σ dW, where z follows y but is held in ±bound.

    Expressions may use `z`, `y`, `plastic` (1 on a bound and moving outward), the total deformation `x`, and
    `delta` = x − z. α is `hardening`. The motion starts with x = z.
    """

    bound: float
    damping: float = 1.0
    stiffness: float = 1.0
    noise: float | Noise = 1.0
    start: tuple[float, float] = (0.0, 0.0)
    envelope: str | None = None
    force: str | None = None
    hardening: float = 0.0

    def __post_init__(self) -> None:
        self._check(checks.positive, "bound")
        self._check(checks.non_negative, "damping", "stiffness")
        self._check(checks.fraction, "hardening")
        self._check_shared()

    @classmethod
    def from_structure(
        cls, period: float, damping_ratio: float, yield_displacement: float, noise: float | Noise, **others: Any
    ) -> Self:
        """With ω = 2π / period: stiffness ω² and damping 2ζω. `noise` is an acceleration."""
        bound = checks.positive("yield_displacement", yield_displacement)
        return cls(bound=bound, noise=noise, **_coefficients(period, damping_ratio), **others)

    def _dynamics(self) -> Dynamics:
        states = {"z": Q, "y": Y, "plastic": PLASTIC, "x": Q + DELTA, "delta": DELTA}
        return Dynamics(
            damping=self.damping,
            stiffness=self.stiffness,
            force=self._drift(self.force, states),
            wall="yield",
            low=-self.bound,
            high=self.bound,
            hardening=self.hardening,
            **self._shared(states),
        )


@dataclass(frozen=True)
class Obstacle(Model):
    """dy = −(c y + k x) dt + force dt + envelope σ dW, and y → −restitution y at a wall.

    The walls stand at ±bound, or at bound = (low, high), where one may be infinite. Expressions may use `x` and `y`.
    """

    bound: float | tuple[float, float]
    restitution: float
    damping: float = 1.0
    stiffness: float = 1.0
    noise: float | Noise = 1.0
    start: tuple[float, float] = (0.0, 0.0)
    envelope: str | None = None
    force: str | None = None

    def __post_init__(self) -> None:
        self._check(_walls, "bound")
        self._check(checks.fraction, "restitution")
        self._check(checks.non_negative, "damping", "stiffness")
        self._check_shared()

    @classmethod
    def from_structure(
        cls,
        period: float,
        damping_ratio: float,
        gap: float | tuple[float, float],
        restitution: float,
        noise: float | Noise,
        **others: Any,
    ) -> Self:
        """With ω = 2π / period: stiffness ω² and damping 2ζω. `gap` is the distance from rest to each wall."""
        coefficients = _coefficients(period, damping_ratio)
        return cls(bound=_walls("gap", gap), restitution=restitution, noise=noise, **coefficients, **others)

    def _dynamics(self) -> Dynamics:
        states = {"x": Q, "y": Y}
        low, high = self.bound if isinstance(self.bound, tuple) else (-self.bound, self.bound)
        return Dynamics(
            damping=self.damping,
            stiffness=self.stiffness,
            force=self._drift(self.force, states),
            wall="impact",
            low=low,
            high=high,
            restitution=self.restitution,
            **self._shared(states),
        )


def _walls(name: str, value: Any) -> float | tuple[float, float]:
    if not checks.is_sequence(value):
        return checks.positive(name, value)
    low, high = checks.pair(name, value, "low, high", infinite=True)
    if low >= high:
        raise ValueError(f"{name} must be (low, high) with low < high, got ({low:g}, {high:g})")
    if math.isinf(low) and math.isinf(high):
        raise ValueError(f"{name} needs at least one finite wall; for none, use Smooth")
    return low, high


@dataclass(frozen=True)
class Smooth(Model):
    """x′ = `dx` and y′ = `dy` + envelope σ W′, with no walls. Both are expressions in `x`, `y` and `t`."""

    dx: str = "y"
    dy: str = "-y - x"
    noise: float | Noise = 1.0
    start: tuple[float, float] = (0.0, 0.0)
    envelope: str | None = None

    def __post_init__(self) -> None:
        self._check(_formula, "dx", "dy")
        self._check_shared()

    def _dynamics(self) -> Dynamics:
        states = {"x": Q, "y": Y}
        slip, acceleration = self._drift(self.dx, states) - Y, self._drift(self.dy, states)
        # Linear terms are taken out of the force, because Monte Carlo steps them exactly.
        damping, force = _take_linear_term(acceleration, Y)
        stiffness, force = _take_linear_term(force, Q) if slip == ZERO else (0.0, force)
        return Dynamics(damping=damping, stiffness=stiffness, force=force, slip=slip, **self._shared(states))


def _take_linear_term(node: Node, state: Node) -> tuple[float, Node]:
    """(c, rest) such that node = −c state + rest."""
    if node.operation in ("add", "subtract"):
        (left, left_rest), (right, right_rest) = (_take_linear_term(term, state) for term in node.operands)
        if node.operation == "add":
            return left + right, left_rest + right_rest
        return left - right, left_rest - right_rest
    is_proportional = node.variables == state.variables and all(
        part.operation in ("number", "variable", "multiply", "divide", "negative") for part in node.walk()
    )
    slope = derivative(node, state.name)
    return (-slope.value, ZERO) if is_proportional and slope.is_number else (0.0, node)
