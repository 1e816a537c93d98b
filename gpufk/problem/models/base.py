"""What the models share."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from gpufk.base import checks
from gpufk.base.per_point import PerPoint, values_of
from gpufk.problem import parameters
from gpufk.problem.constraints import Constraint, Impact
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import (
    ONE,
    ZERO,
    Node,
    affine,
    bind,
    evaluate,
    on_side,
    parameter,
    parse,
    switches,
    with_signs,
)
from gpufk.problem.loads import Loading, Terms, WhiteNoise, checked_noise, terms_of
from gpufk.problem.lowering import load_names, lower, state_names
from gpufk.problem.starts import Start, checked_start
from gpufk.problem.states import TIME, Event
from gpufk.problem.uncertain import distributions_in, lowered_with_draws

_HINT = " (y is the velocity)"
_checks_the_form = ContextVar("checks the form", default=True)


class Loop(NamedTuple):
    """A hysteresis loop."""

    deformation: np.ndarray
    force: np.ndarray
    labels: tuple[str, str] = "deformation x", "restoring force per unit mass"


@contextmanager
def unlowered() -> Iterator[None]:
    """Make models that check each argument, but put off lowering them, which takes far longer."""
    token = _checks_the_form.set(False)
    try:
        yield
    finally:
        _checks_the_form.reset(token)


class Model(checks.Description):
    """A frozen dataclass that can lower itself to the one form. No solver sees more of it."""

    def _dynamics(self) -> Dynamics:
        raise NotImplementedError

    def _lowered(self) -> Dynamics:
        """The dynamics, also where a parameter is uncertain. `_dynamics` itself sees numbers in their place."""
        return lowered_with_draws(self) if distributions_in(self) else self._dynamics()

    def _check_form(self) -> None:
        if _checks_the_form.get():
            self._lowered()

    def _loops(self, states: Mapping[str, np.ndarray]) -> list[Loop]:
        """A hysteresis loop for each spring that yields, from the histories of the states."""
        return []

    def _link_loops(self, states: Mapping[str, np.ndarray], storey: int) -> list[Loop]:
        """A loop for each link, or for each of a storey's."""
        return []

    def _observed_by(self, names: Collection[str] | None) -> Self:
        """The model, ready to give these names to observables, or with None a choice of its own. Most give all."""
        return self


class OneMass(Model):
    """A position and its velocity `y`, on which `force` and `envelope` × `noise` act."""

    noise: Loading
    start: tuple[Start, ...]
    envelope: str | None

    def _check_shared(self) -> None:
        self._check(checked_noise, "noise")
        self._check(self._checked_start, "start")
        self._check(formula, *(name for name in ("envelope", "force") if getattr(self, name, None) is not None))
        self._check_form()

    def _checked_start(self, name: str, value: Any) -> tuple[Start, ...]:
        if not checks.is_sequence(value) or len(value) != 2:
            raise TypeError(f"{name} must be a pair (position, velocity), got {checks.brief(value)}")
        return checked_start(name, value[0]), checked_start(name, value[1])

    def _numbers(self) -> dict[str, Any]:
        values = vars(self) | ({"noise": self.noise.intensity} if isinstance(self.noise, WhiteNoise) else {})
        return {name: value for name, value in values.items() if isinstance(value, float | PerPoint)}

    def _arguments(self) -> dict[str, Node]:
        return {name: parameter(value, name) for name, value in self._numbers().items()}

    def _loads(self) -> dict[str, Terms]:
        return {"w": terms_of(self.noise, as_ground=True)}

    def _lower(
        self,
        equations: Mapping[str, str],
        constraints: Sequence[Constraint] = (),
        derived: Mapping[str, Node] = {},
        start: Mapping[str, Start] = {},
        events: Mapping[str, Mapping[str, str]] = {},
    ) -> Dynamics:
        """The dynamics of these equations, of which the first is the position's.

        `derived` are more names for expressions, and `start` more starts. `events` has for each guard the states that
        it resets, and their new values.
        """

        def read(text: str | None, names: Mapping[str, Node], otherwise: Node = ZERO) -> Node:
            known = {**names, "t": TIME, **self._arguments()}
            return otherwise if text is None else with_signs(bind(text, known, _HINT * bool(names)))

        names = state_names(equations) | dict(derived)
        rates = {state: read(text, names) for state, text in equations.items()}
        force, load = read(getattr(self, "force", None), names), read(self.envelope, {}, ONE) * load_names("w")["w"]
        acceleration = rates["y"] + force
        rates["y"] += force + load
        start = dict(zip(equations, self.start, strict=False)) | dict(start)
        resets = [
            Event(read(guard, names), tuple((names[state].name, read(value, names)) for state, value in reset.items()))
            for guard, reset in events.items()
        ]
        unknown = _why_no_acceleration(acceleration, names["y"].name, constraints)
        of_loads = {"ground": -load} | ({} if unknown or "a" in names else {"a": acceleration})
        dynamics = lower(rates, names | self._arguments(), self._loads(), start, constraints, None, resets, of_loads)
        return replace(dynamics, hint=_HINT, refusals=dynamics.refusals + (("a", unknown),) * bool(unknown))


def _why_no_acceleration(acceleration: Node, velocity: str, constraints: Sequence[Constraint]) -> str:
    """Why the forces on a mass do not give its acceleration, if they do not."""
    if any(isinstance(constraint, Impact) for constraint in constraints):
        return (
            'is infinite at each impact: give the stops a stiffness, as in force="-1e4*sign(x)*max(abs(x) - 1, 0)" on '
            "a Linear model, or write the acceleration between impacts in x and y"
        )
    for switch in (switch for switch in switches(acceleration) if switch.variables == {velocity}):
        line = affine(switch)
        at = dict.fromkeys(acceleration.variables, 0.37) | {velocity: -line[2] / line[1] if line else 0.37}
        above, below = (values_of(evaluate(on_side(acceleration, switch, side), at)) for side in (ONE, -ONE))
        if np.any(above != below):
            return "is not given by a force that jumps with y while that holds the mass: take a Friction link"
    return ""


def formula(name: str, value: Any) -> str:
    """An expression, or a number for a constant one."""
    text = repr(float(checks.real(name, value))) if isinstance(value, Real | PerPoint) else value
    parse(text, name)
    return text


def coefficients_of(period: float, damping_ratio: float) -> dict[str, Any]:
    period = parameters.positive("period", period)
    ratio = parameters.non_negative("damping_ratio", damping_ratio)
    return {
        "damping": parameters.derived("2*damping_ratio*(2*pi/period)", damping_ratio=ratio, period=period),
        "stiffness": parameters.derived("(2*pi/period)**2", period=period),
    }
