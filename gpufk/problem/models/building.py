"""A building whose floors only sway."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.base.checks import Numbers
from gpufk.base.per_point import as_rows, from_rows, isinf
from gpufk.problem import parameters
from gpufk.problem.constraints import Clamp
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, bind, call, joined, parameter, total, with_signs
from gpufk.problem.laws.base import Assembly, Law, Response, with_hysteresis
from gpufk.problem.loads import Loading, checked_noise, terms_of
from gpufk.problem.loads.files.units import STANDARD_GRAVITY
from gpufk.problem.lowering import load_names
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
    bounds: z follows d, held in ±bound, which may be `inf`. With none, z is d.
    exponent, beta, gamma: with any of them z follows the law of BoucWen, and the others default to 1, 0.5 and 0.5.
    envelope: an expression in `t` that multiplies `noise`.
    heights: of the storeys.
    p_delta: whether each storey loses the stiffness W / height, where W is the weight of all floors above it.
    links: for each storey a law, or a list of laws, that acts across it. A storey that has one may have no stiffness.

    All but `masses` may be one number, or one law, for every storey. Expressions may use, for floor and storey 1, the
    displacement `x1`, the velocity `y1`, `z1`, the drift `d1`, the absolute acceleration `a1`, all that the storey
    carries as `shear1`, and the force of its first link as `force1_1`, and so on; `roof`; and with `heights`, `drift`,
    the largest |d| / height.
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
    heights: Numbers | None = None
    p_delta: bool = checks.added_later(False)
    links: Law | Sequence[Law | Sequence[Law]] | None = None

    def __post_init__(self) -> None:
        if not checks.is_sequence(self.masses) or not 1 <= len(self.masses) <= MOST_STOREYS:
            raise ValueError(f"masses must be a list of 1 to {MOST_STOREYS} numbers, got {checks.brief(self.masses)}")
        self._check_storeys(parameters.positive, "masses", *self._given("exponent", "heights"))
        self._check(self._checked_links, *self._given("links"))
        self._check_storeys(parameters.positive if self.links is None else parameters.non_negative, "stiffnesses")
        self._check_storeys(parameters.slope_ratio, "hardening")
        self._check_storeys(parameters.positive_or_infinite, *self._given("bounds"))
        self._check(checks.truth, "p_delta")
        self._check_storeys(parameters.non_negative, *self._given("dampings", "beta"))
        self._check_storeys(parameters.real, *self._given("gamma"))
        self._check(parameters.non_negative, *self._given("damping_ratio"))
        self._check(checked_noise, "noise")
        self._check(formula, *self._given("envelope"))
        if len(self._given("dampings", "damping_ratio")) > 1:
            raise ValueError("give dampings for dashpots in the storeys, or damping_ratio for all modes, and not both")
        if self.bounds is None and (idle := self._given(*_OF_BOUC_WEN) + ["hardening"] * any(self._each("hardening"))):
            raise ValueError(f"with no bounds the building is linear: give bounds, or drop {checks.listing(idle)}")
        if self.p_delta and self.heights is None:
            raise ValueError("p_delta takes weight over height from each storey's stiffness: give heights")
        self._check_form()

    def _checked_links(self, name: str, value: Any) -> Any:
        if isinstance(value, Law):
            return value
        entries = [
            tuple(one) if isinstance(one, list) else one
            for one in (value if isinstance(value, list | tuple) else [value])
        ]
        for law in (law for one in entries for law in (one if isinstance(one, tuple) else [one])):
            if not isinstance(law, Law):
                raise TypeError(
                    f"{name} takes for each storey a law such as Viscous(1e5, 0.3), a list of laws or an empty list, "
                    f"got {checks.brief(law)}"
                )
        if len(entries) != len(self.masses):
            raise ValueError(
                f"{name} has {len(entries)} entries and masses {len(self.masses)}: give one for each storey"
            )
        return tuple(entries)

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

    def _links(self) -> list[tuple[Law, ...]]:
        entries = self.links if isinstance(self.links, tuple) else [self.links or ()] * len(self.masses)
        return [entry if isinstance(entry, tuple) else (entry,) for entry in entries]

    def _leanings(self) -> list[Any]:
        """The stiffness that each storey loses to the weight above it."""
        if not self.p_delta:
            return [0.0] * len(self.masses)
        return [STANDARD_GRAVITY * sum(self.masses[n:]) / height for n, height in enumerate(self._each("heights"))]

    def _initial_stiffnesses(self) -> list[Any]:
        stiffnesses = []
        for n, (own, laws, lost) in enumerate(
            zip(self._each("stiffnesses"), self._links(), self._leanings(), strict=True)
        ):
            stiffnesses.append(sum((law._stiffness for law in laws), own) - lost)
            if not laws and own == 0:
                raise ValueError(f"storey {n + 1} has neither a stiffness nor a link: give it one")
            if stiffnesses[-1] < 0:
                raise ValueError(
                    f"storey {n + 1} buckles under its own weight, since P-delta takes {lost:.4g} from a stiffness of "
                    f"{stiffnesses[-1] + lost:.4g}: check that masses, stiffnesses and heights are in kg, N/m and m"
                )
        return stiffnesses

    def _modes(self) -> Modes:
        frequencies, shapes = elastic_modes(self.masses, self._initial_stiffnesses())
        dashpots = np.add(self._each("dampings"), [sum(law._damping for law in laws) for laws in self._links()])
        with np.errstate(all="ignore"):  # a storey may be free to slide
            of_dashpots = np.diff(shapes, prepend=0) ** 2 @ dashpots / (2 * frequencies)
        ratios = of_dashpots + (self.damping_ratio or 0)
        return Modes(frequencies, shapes / np.copysign(np.abs(shapes).max(axis=1), shapes[:, -1])[:, None], ratios)

    def _law_of(self, storey: int) -> str | None:
        """The rate of a storey's z, if that is a state."""
        if self.bounds is None or isinf(self._each("bounds")[storey]) or self._each("stiffnesses")[storey] == 0:
            return None
        return law_of_bouc_and_wen(self._each("exponent")[storey]) if self._given(*_OF_BOUC_WEN) else "y"

    def _numbers(self) -> dict[str, float]:
        names = ["masses", "stiffnesses", "dampings", "bounds", "hardening", "heights", *_OF_BOUC_WEN]
        numbers = {f"{name}.{n}": value for name in names for n, value in enumerate(self._each(name))}
        numbers |= {f"leaning.{n}": value for n, value in enumerate(self._leanings())}
        stiffnesses = self._initial_stiffnesses()
        if self.damping_ratio is not None:
            places = itertools.product(range(len(self.masses)), repeat=2)
            drag = self._modal_drag(stiffnesses)
            numbers |= {f"drag.{n}.{m}": value for (n, m), value in zip(places, drag, strict=True)}
        return numbers

    def _modal_drag(self, stiffnesses: list[Any]) -> list[float]:
        """Each floor's deceleration for each one's velocity, row by row."""
        given, count = [*self.masses, *stiffnesses, self.damping_ratio], len(self.masses)
        masses, of_storeys, ratio = np.split(as_rows(given), [count, 2 * count], axis=-1)
        frequencies, shapes = elastic_modes(masses, of_storeys)
        drag = (shapes.swapaxes(-1, -2) * (2 * ratio * frequencies)[..., None, :]) @ shapes * masses[..., None, :]
        return from_rows(drag.reshape(*drag.shape[:-2], -1), given)

    def _dynamics(self) -> Dynamics:
        numbers = {name: parameter(value, name) for name, value in self._numbers().items()}
        floors, assembly = range(len(self.masses)), Assembly()
        laws = list(map(self._law_of, floors))
        names = {f"{name}{n + 1}": assembly.state() for n in floors for name in "xyz"[: 2 + bool(laws[n])]}
        x, y = ([names[f"{name}{n + 1}"] for n in floors] for name in "xy")
        shears, losses, responses = [], [], []
        for n, links in enumerate(self._links()):
            drift, speed = (x[n] - x[n - 1], y[n] - y[n - 1]) if n else (x[0], y[0])
            names[f"d{n + 1}"], z = drift, names.setdefault(f"z{n + 1}", drift)
            stiffness, hardening = numbers[f"stiffnesses.{n}"], numbers[f"hardening.{n}"]
            # With no hardening nothing reads x, which may then wander while the rest settles.
            forces = [stiffness * (z + hardening * (drift - z) if hardening.value else z)] * bool(stiffness.value != 0)
            forces += [numbers[f"dampings.{n}"] * speed] * (self.dampings is not None)
            forces += [-numbers[f"leaning.{n}"] * drift] * self.p_delta
            for j, link in enumerate(links, 1):
                responses.append(assembly.response(link, f"links.{n}.{j}", drift, speed))
                forces.append(names.setdefault(f"force{n + 1}_{j}", responses[-1].force))
            shears.append(total(forces))
            if law := laws[n]:
                of_storey = {name: numbers[f"{name}.{n}"] for name in _OF_BOUC_WEN} | {"bound": numbers[f"bounds.{n}"]}
                assembly.rates[z.name] = bind(law, of_storey | {"y": speed, "z": z})
                assembly.clamps += [Clamp(z.name, self._each("bounds")[n])] * (law == "y")
                losses.append((z, speed, stiffness * (ONE - hardening)))
        envelope = ONE if self.envelope is None else with_signs(bind(self.envelope, {"t": TIME}))
        for n, above in zip(floors, [*shears[1:], ZERO], strict=True):
            drag = total(numbers[f"drag.{n}.{m}"] * y[m] for m in floors if self.damping_ratio is not None)
            names[f"a{n + 1}"] = (above - shears[n]) * (ONE / numbers[f"masses.{n}"]) - drag
            assembly.rates |= {x[n].name: y[n], y[n].name: names[f"a{n + 1}"] + envelope * load_names("w")["w"]}
        names |= {"roof": x[-1]} | {f"shear{n + 1}": shears[n] for n in floors}
        if self.heights is not None:
            ratios = [call("abs", names[f"d{n + 1}"] * (ONE / numbers[f"heights.{n}"])) for n in floors]
            names["drift"] = joined("maximum", ratios)
        dynamics = assembly.lowered(
            names, {"w": terms_of(self.noise, as_ground=True)}, -envelope * load_names("w")["w"]
        )
        responses[:0] = (
            Response.of_spring(ZERO, k, z, speed, speed - dynamics.rates[z.name]) for z, speed, k in losses
        )
        per_mass = ONE / total(numbers[f"masses.{n}"] for n in floors)
        hint = _HINT if self.heights is not None else _HINT.replace(")", "; drift needs heights)")
        return with_hysteresis(replace(dynamics, hint=hint), responses, per_mass)

    def _loops(self, states: Mapping[str, np.ndarray]) -> list[Loop]:
        loops = []
        for n, (k, a) in enumerate(zip(self._each("stiffnesses"), self._each("hardening"), strict=True), 1):
            force = k * (a * states[f"d{n}"] + (1 - a) * states[f"z{n}"])
            force = sum((loop.force for loop in self._link_loops(states, n)), force)
            loops.append(Loop(states[f"d{n}"], force, ("drift", "storey shear")))
        return loops

    def _link_loops(self, states: Mapping[str, np.ndarray], storey: int) -> list[Loop]:
        links = range(1, len(self._links()[storey - 1]) + 1)
        return [Loop(states[f"d{storey}"], states[f"force{storey}_{j}"], ("drift", "the link's force")) for j in links]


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
