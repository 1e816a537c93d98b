"""A building whose floors only sway."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.base.checks import Numbers
from gpufk.base.per_point import as_rows, from_rows
from gpufk.problem import parameters
from gpufk.problem.constraints import Clamp
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, bind, parameter, total, with_signs
from gpufk.problem.loads import Loading, checked_noise, terms_of
from gpufk.problem.lowering import load_names, lower, state_names
from gpufk.problem.states import TIME

from .base import Loop, Model, formula
from .boucwen import law_of_bouc_and_wen
from .modes import Modal, Modes

MOST_STOREYS = 100
_HINT = " (x is a floor's displacement, y its velocity, d a storey's drift)"
_OF_BOUC_WEN = {"exponent": 1.0, "beta": 0.5, "gamma": 0.5}


@dataclass(frozen=True, repr=False)
class ShearBuilding(Modal, Model):
    """Floors of `masses` on storeys of `stiffnesses`, from the ground up, under the ground's acceleration `noise`.

    A storey with the drift d carries k (α d + (1 − α) z) + c d′, where α is `hardening`. Motion is relative to the
    ground, and starts from rest.

    dampings: the storeys' dashpots c. `damping_ratio` holds in every elastic mode instead. With neither, none.
    bounds: z follows d, held in ±bound. With none, z is d and the building is linear.
    exponent, beta, gamma: with any of them z follows the law of BoucWen, and the others default to 1, 0.5 and 0.5.
    envelope: an expression in `t` that multiplies `noise`.

    All but `masses` may be one number for every storey. Expressions may use, for floor and storey 1, the displacement
    `x1`, the velocity `y1`, `z1`, the drift `d1` and the absolute acceleration `a1`, and so on; and `roof`.
    """

    masses: Sequence[float]
    stiffnesses: Numbers
    noise: Loading
    dampings: Numbers | None = None
    damping_ratio: float | None = None
    bounds: Numbers | None = None
    hardening: Numbers = 0.0
    envelope: str | None = None
    exponent: Numbers | None = None
    beta: Numbers | None = None
    gamma: Numbers | None = None

    def __post_init__(self) -> None:
        if not checks.is_sequence(self.masses) or not 1 <= len(self.masses) <= MOST_STOREYS:
            raise ValueError(f"masses must be a list of 1 to {MOST_STOREYS} numbers, got {checks.brief(self.masses)}")
        self._check_storeys(parameters.positive, "masses", "stiffnesses")
        self._check_storeys(parameters.fraction, "hardening")
        self._check_storeys(parameters.positive, *self._given("bounds", "exponent"))
        self._check_storeys(parameters.non_negative, *self._given("dampings", "beta"))
        self._check_storeys(parameters.real, *self._given("gamma"))
        self._check(parameters.non_negative, *self._given("damping_ratio"))
        self._check(checked_noise, "noise")
        self._check(formula, *self._given("envelope"))
        if len(self._given("dampings", "damping_ratio")) > 1:
            raise ValueError("give dampings for dashpots in the storeys, or damping_ratio for all modes, and not both")
        if self.bounds is None and (idle := self._given(*_OF_BOUC_WEN) + ["hardening"] * any(self._each("hardening"))):
            raise ValueError(f"with no bounds the building is linear: give bounds, or drop {checks.listing(idle)}")
        self._check_form()

    def _given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    def _check_storeys(self, check: Callable[[str, Any], float], *names: str) -> None:
        self._check(partial(checks.one_or_many, check=check), *names)
        for name in names:
            if isinstance(values := getattr(self, name), tuple) and len(values) != len(self.masses):
                raise ValueError(
                    f"{name} has {len(values)} entries and masses {len(self.masses)}: give one for each storey"
                )

    def _each(self, name: str) -> tuple[float, ...]:
        values = _OF_BOUC_WEN.get(name, 0.0) if getattr(self, name) is None else getattr(self, name)
        return values if isinstance(values, tuple) else (values,) * len(self.masses)

    def _modes(self) -> Modes:
        frequencies, shapes = elastic_modes(self.masses, self._each("stiffnesses"))
        of_dashpots = np.diff(shapes, prepend=0) ** 2 @ self._each("dampings") / (2 * frequencies)
        ratios = of_dashpots + (self.damping_ratio or 0)
        return Modes(frequencies, shapes / np.copysign(np.abs(shapes).max(axis=1), shapes[:, -1])[:, None], ratios)

    def _laws(self) -> list[str]:
        """The rate of each z that is a state."""
        is_smooth = self._given(*_OF_BOUC_WEN)
        return [law_of_bouc_and_wen(n) if is_smooth else "y" for n in self._each("exponent") if self.bounds is not None]

    def _states(self) -> list[str]:
        return [f"{name}{n + 1}" for n in range(len(self.masses)) for name in "xyz"[: 2 + (self.bounds is not None)]]

    def _numbers(self) -> dict[str, float]:
        names = ["masses", "stiffnesses", "dampings", "bounds", "hardening", *_OF_BOUC_WEN]
        numbers = {f"{name}.{n}": value for name in names for n, value in enumerate(self._each(name))}
        if self.damping_ratio is not None:
            places = itertools.product(range(len(self.masses)), repeat=2)
            numbers |= {f"drag.{n}.{m}": value for (n, m), value in zip(places, self._modal_drag(), strict=True)}
        return numbers

    def _modal_drag(self) -> list[float]:
        """Each floor's deceleration for each one's velocity, row by row."""
        given, count = [*self.masses, *self._each("stiffnesses"), self.damping_ratio], len(self.masses)
        masses, stiffnesses, ratio = np.split(as_rows(given), [count, 2 * count], axis=-1)
        frequencies, shapes = elastic_modes(masses, stiffnesses)
        drag = (shapes.swapaxes(-1, -2) * (2 * ratio * frequencies)[..., None, :]) @ shapes * masses[..., None, :]
        return from_rows(drag.reshape(*drag.shape[:-2], -1), given)

    def _dynamics(self) -> Dynamics:
        numbers = {name: parameter(value, name) for name, value in self._numbers().items()}
        names = state_names(self._states())
        laws = self._laws()
        floors = range(len(self.masses))
        x, y = ([names[f"{name}{n + 1}"] for n in floors] for name in "xy")
        rates = dict.fromkeys(names, ZERO)
        shears = []
        losses = []
        for n in floors:
            drift, speed = (x[n] - x[n - 1], y[n] - y[n - 1]) if n else (x[0], y[0])
            names[f"d{n + 1}"], z = drift, names.setdefault(f"z{n + 1}", drift)
            stiffness, hardening = numbers[f"stiffnesses.{n}"], numbers[f"hardening.{n}"]
            # With no hardening nothing reads x, which may then wander while the rest settles.
            spring = stiffness * (z + hardening * (drift - z) if hardening.value else z)
            shears.append(spring if self.dampings is None else spring + numbers[f"dampings.{n}"] * speed)
            if laws:
                of_storey = {name: numbers[f"{name}.{n}"] for name in _OF_BOUC_WEN} | {"bound": numbers[f"bounds.{n}"]}
                rates[f"z{n + 1}"] = bind(laws[n], of_storey | {"y": speed, "z": z})
                losses.append((z, speed, stiffness * (ONE - hardening)))
        envelope = ONE if self.envelope is None else with_signs(bind(self.envelope, {"t": TIME}))
        for n, above in zip(floors, [*shears[1:], ZERO], strict=True):
            drag = total(numbers[f"drag.{n}.{m}"] * y[m] for m in floors if self.damping_ratio is not None)
            names[f"a{n + 1}"] = (above - shears[n]) * (ONE / numbers[f"masses.{n}"]) - drag
            rates |= {f"x{n + 1}": y[n], f"y{n + 1}": names[f"a{n + 1}"] + envelope * load_names("w")["w"]}
        loads = {"w": terms_of(self.noise, as_ground=True)}
        clamps = [Clamp(f"z{n + 1}", self._each("bounds")[n]) for n, law in enumerate(laws) if law == "y"]
        dynamics = lower(rates, names | {"roof": x[-1]}, loads, {}, clamps)
        power = total(z * (speed - dynamics.rates[z.name]) * stiffness for z, speed, stiffness in losses)
        per_mass = ONE / total(numbers[f"masses.{n}"] for n in floors)
        return replace(dynamics, hint=_HINT, power=power * per_mass if laws else None)

    def _loops(self, states: Mapping[str, np.ndarray]) -> list[Loop]:
        return [
            Loop(states[f"d{n}"], k * (a * states[f"d{n}"] + (1 - a) * states[f"z{n}"]), ("drift", "storey shear"))
            for n, (k, a) in enumerate(zip(self._each("stiffnesses"), self._each("hardening"), strict=True), 1)
        ]


def elastic_modes(masses: Any, stiffnesses: Any) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies in rad/s, and for each a row that is its shape, of unit modal mass. Points may come first."""
    roots = np.sqrt(masses)[..., None, :]
    count = roots.shape[-1]
    if count == 1:  # a response spectrum asks for thousands
        return np.sqrt(stiffnesses) / roots[..., 0], 1 / roots
    # The stiffness matrix is the square of this one, whose singular values keep the digits of the slowest mode.
    strains = np.sqrt(stiffnesses)[..., None] * (np.eye(count) - np.eye(count, k=-1)) / roots
    _, frequencies, shapes = np.linalg.svd(strains)
    return frequencies[..., ::-1], shapes[..., ::-1, :] / roots
