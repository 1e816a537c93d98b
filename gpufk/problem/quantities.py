"""What can be asked of a model. `times` is a number or a sequence in any order, and `inf` is the limit."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.base.checks import Numbers

from .expressions import parse

_SIDES = "both", "above", "below"
_LARGEST_EXPONENT = 50  # of an S-N curve. Metals have 3 to 12, and composites up to 30


def _expression(name: str, value: Any) -> str:
    parse(value, name)
    return value


def _functional(name: str, value: Any) -> "str | Functional":
    return value if isinstance(value, Functional) else _expression(name, value)


def _times(name: str, value: Any) -> Numbers:
    return checks.one_or_many(name, value, partial(checks.non_negative, infinite=True))


def _durations(name: str, value: Any) -> Numbers:
    return checks.one_or_many(name, value, partial(checks.positive, infinite=True))


def _levels(name: str, value: Any) -> Numbers:
    return checks.one_or_many(name, value, checks.positive)


def _levels_on(side: Any, name: str, value: Any) -> Numbers:
    levels = checks.one_or_many(name, value, checks.real)
    if checks.choice("side", side, _SIDES) == "both" and np.min(levels) <= 0:
        raise ValueError(f'{name} must be positive, got {np.min(levels):g}: for one side, give side="above" or "below"')
    return levels


@dataclass(frozen=True)
class Functional(checks.Description):
    """e^(−λT) final(state at T) + ∫₀ᵀ e^(−λt) integral(state at t) dt.

    final, integral: expressions. Either may be left out.
    discount: λ.
    """

    final: str | None = None
    integral: str | None = None
    discount: float = 0.0

    def __post_init__(self) -> None:
        given = [name for name in ("final", "integral") if getattr(self, name) is not None]
        if not given:
            raise ValueError("a Functional needs final, integral or both")
        self._check(_expression, *given)
        self._check(checks.non_negative, "discount")


class Quantity(checks.Description):
    """Base of all quantities."""

    def _axes(self) -> dict[str, Numbers]:
        """The arguments that span the result, in the order of its dimensions."""
        names = {"level": "level", "times": "time", "frequencies": "frequency"}
        return {axis: getattr(self, name) for name, axis in names.items() if hasattr(self, name)}


@dataclass(frozen=True)
class _Moment(Quantity):
    of: str | Functional
    times: Numbers

    def __post_init__(self) -> None:
        self._check(_functional, "of")
        self._check(_times, "times")


@dataclass(frozen=True)
class Mean(_Moment):
    """E of(T). At `inf`: the stationary mean, or the whole discounted integral.

    of: an expression, or a Functional.
    times: one T or several, in any order.
    """


@dataclass(frozen=True)
class Variance(_Moment):
    """The variance of of(T).

    of: an expression, or a Functional.
    times: one T or several, in any order. `inf` is the long-time limit.
    """


@dataclass(frozen=True)
class Correlation(_Moment):
    """E of(T) other(T + lag), not centred. `other` defaults to `of`.

    times: one T or several, in any order. `inf` is the long-time limit.
    lag: by which `other` comes later.
    """

    other: str | Functional | None = None
    lag: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.other is not None:
            self._check(_functional, "other")
        self._check(checks.non_negative, "lag")


@dataclass(frozen=True)
class GrowthRate(Quantity):
    """lim Cov(∫of dt, ∫other dt) / T, for two expressions. `other` defaults to `of`."""

    of: str
    other: str | None = None

    def __post_init__(self) -> None:
        self._check(_expression, "of")
        if self.other is not None:
            self._check(_expression, "other")


@dataclass(frozen=True)
class Crossing(Quantity):
    """P(max over t ≤ T of |of(t)| ≥ level). Several levels give one row each.

    With `side` "above" the event is of ≥ level, and with "below" of ≤ level, for a level of either sign.

    of: an expression, or a Functional.
    level: one or several.
    times: one T or several, in any order.
    """

    of: str | Functional
    level: Numbers
    times: Numbers
    side: str = checks.added_later("both")

    def __post_init__(self) -> None:
        self._check(_functional, "of")
        self._check(partial(_levels_on, self.side), "level")
        self._check(_finite_times, "times")


@dataclass(frozen=True)
class Peak(Quantity):
    """E max over t ≤ T of |of(t)|, in continuous time. `Result.parts` has its standard deviation "std" too.

    of: an expression, or a Functional.
    times: one T or several, in any order. Under records with no noise, `inf` is all time.
    probabilities: those of the "quantiles" in `Result.parts`.
    side: "above" takes the largest value, with its sign, and "below" the least.
    """

    of: str | Functional
    times: Numbers = math.inf
    probabilities: Numbers = (0.05, 0.16, 0.5, 0.84, 0.95)
    side: str = checks.added_later("both")

    def __post_init__(self) -> None:
        self._check(_functional, "of")
        self._check(_times, "times")
        checks.choice("side", self.side, _SIDES)
        self._check(_probabilities, "probabilities")


def _finite_times(name: str, value: Any) -> Numbers:
    if np.isinf(times := _times(name, value)).any():
        raise ValueError("Crossing needs finite times; ExitTime says how long a crossing takes on average")
    return times


def _probabilities(name: str, value: Any) -> tuple[float, ...]:
    shares = np.atleast_1d(checks.one_or_many(name, value, checks.real))
    if not 0 < shares.min() <= shares.max() < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {checks.brief(value)}")
    return tuple(shares.tolist())


@dataclass(frozen=True)
class ExitTime(Quantity):
    """The mean time until the expression `of` first reaches `level`, in absolute value. `side` is as for Crossing.

    A history that never does has the time `inf`.
    """

    of: str | Functional
    level: Numbers
    side: str = checks.added_later("both")

    def __post_init__(self) -> None:
        self._check(_functional, "of")
        self._check(partial(_levels_on, self.side), "level")


@dataclass(frozen=True)
class ExitProbability(Quantity):
    """P(`of` reaches +`level` before −`level`)."""

    of: str | Functional
    level: Numbers

    def __post_init__(self) -> None:
        self._check(_functional, "of")
        self._check(_levels, "level")


@dataclass(frozen=True)
class CrossingRate(Quantity):
    """The stationary mean number of times, per unit time, that the expression `of` rises through `level`."""

    of: str
    level: Numbers

    def __post_init__(self) -> None:
        self._check(_expression, "of")
        self._check(lambda name, value: checks.one_or_many(name, value, checks.real), "level")


@dataclass(frozen=True)
class Spectrum(Quantity):
    """lim E|∫(of − mean) e^(−iωt) dt|² / T. Two-sided: the variance is ∫S dω / 2π over all ω.

    of: an expression.
    frequencies: one ω or several, in rad/s.
    hertz: whether frequencies are in Hz, and the density is one-sided per Hz, as that of a PSDTable is.
    other: a second expression, for the cross-spectrum. The value is then its modulus. `Result.parts` has the
        "coherence", and the "phase" in radians by which `other` leads `of`.
    """

    of: str
    frequencies: Numbers
    hertz: bool = checks.added_later(False)
    other: str | None = checks.added_later(None)

    def __post_init__(self) -> None:
        self._check(_expression, "of", *["other"] * (self.other is not None))
        self._check(checks.truth, "hertz")
        check = checks.non_negative if self.hertz else checks.real
        self._check(lambda name, value: checks.one_or_many(name, value, check), "frequencies")

    @property
    def _omega(self) -> np.ndarray:
        return np.atleast_1d(self.frequencies) * (2 * math.pi if self.hertz else 1.0)

    @property
    def _sides(self) -> int:
        """The density that is asked for, over the two-sided one."""
        return 2 if self.hertz else 1


@dataclass(frozen=True)
class Damage(Quantity):
    """Miner's sum Σ aᵏ / `strength` over the rainflow cycles of `of`, of amplitudes a. k is the `exponent`.

    `Result.parts` has the "cycles" in each bin of amplitude. At `inf` it also has the "life", and the rates that the
    "narrow_band" and "dirlik" formulas give for a Gaussian signal with the same spectrum.

    of: an expression that white noise does not move directly, such as a stress in proportion to a displacement.
    times: one T or several, for the mean by then, with what is left open counted as half cycles. `inf` gives the
        stationary rate.
    """

    of: str
    exponent: float
    strength: float = 1.0
    times: Numbers = math.inf

    def __post_init__(self) -> None:
        self._check(_expression, "of")
        self._check(partial(checks.between, low=1, high=_LARGEST_EXPONENT), "exponent")
        self._check(checks.positive, "strength")
        self._check(_times, "times")


def _state_names(name: str, value: Any) -> tuple[str, ...]:
    names = (value,) if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(entry, str) for entry in names):
        raise TypeError(f'{name} must be the name of a state, or two such as ("x", "y"), got {checks.brief(value)}')
    if len(names) not in (1, 2) or len(set(names)) < len(names):
        raise ValueError(f"{name} must name one state or two different ones, got {checks.brief(value)}")
    return tuple(names)


def _limits(name: str, value: Any) -> tuple[tuple[float, float], ...]:
    is_one_pair = not (checks.is_sequence(value) and len(value) and checks.is_sequence(value[0]))
    pairs = tuple(checks.pair(name, pair, "(low, high)") for pair in ([value] if is_one_pair else value))
    if any(low >= high for low, high in pairs):
        raise ValueError(f"{name} must each have low below high, got {checks.brief(value)}")
    return pairs


@dataclass(frozen=True)
class Density(Quantity):
    """The joint density of position and velocity, or of a System's one or two states, as averages over `bins`
    equal cells an axis.

    `states` names any one or two others, such as "delta" or ("x", "y"), of a model with any number.
    `Result.parts` has the marginals and what lies on the plastic lines.

    times: one T or several, in any order. `inf` is the long-time limit.
    limits: a (low, high) pair for each state. What lies outside is then in no cell.
    """

    times: Numbers
    bins: int = 150
    states: str | tuple[str, ...] | None = checks.added_later(None)
    limits: tuple[tuple[float, float], ...] | None = checks.added_later(None)

    def __post_init__(self) -> None:
        self._check(_times, "times")
        self._check(partial(checks.whole, least=2, most=1000), "bins")
        if self.states is not None:
            self._check(_state_names, "states")
        if self.limits is not None:
            self._check(_limits, "limits")


@dataclass(frozen=True)
class ImpactRate(Quantity):
    """The mean number of impacts faster than `min_speed` per unit time, over [0, T].

    times: one T or several, in any order. `inf` is the long-time limit.
    """

    times: Numbers = math.inf
    min_speed: float = 0.0

    def __post_init__(self) -> None:
        self._check(_durations, "times")
        self._check(checks.non_negative, "min_speed")


@dataclass(frozen=True)
class DissipationRate(Quantity):
    """The mean power per unit mass lost to impacts or yielding (not to damping), over [0, T].

    times: one T or several, in any order. `inf` is the long-time limit.
    """

    times: Numbers = math.inf

    def __post_init__(self) -> None:
        self._check(_durations, "times")


@dataclass(frozen=True)
class DissipatedEnergy(Quantity):
    """The mean energy per unit mass lost to impacts or yielding (not to damping) by time T.

    times: one T or several, in any order.
    """

    times: Numbers

    def __post_init__(self) -> None:
        self._check(_times, "times")


@dataclass(frozen=True)
class OptimalStopping(Quantity):
    """The most, over stopping times τ ≤ T, of E[e^(−λτ) reward(τ) + ∫ e^(−λt) integral dt up to τ].

    λ is `discount`. `Result.parts["stop"]` is 1 at the states where it is best to stop at once, and 0 elsewhere.

    reward, integral: expressions.
    times: one horizon T or several. With `inf` there is none.
    """

    reward: str
    discount: float
    times: Numbers = math.inf
    integral: str | None = None

    def __post_init__(self) -> None:
        self._check(_expression, "reward", *["integral"] * (self.integral is not None))
        self._check(checks.non_negative, "discount")
        self._check(_times, "times")
        if not self.discount and np.isinf(self.times).any():
            raise ValueError("with no discount and no horizon it may pay to wait for ever: give either")


@dataclass(frozen=True)
class OptimalControl(Quantity):
    """The least E ∫ e^(−λt) (cost + effort u²) dt, for a force |u| ≤ `limit` that joins the acceleration.

    λ is `discount`. With none it is the least long-run average. `Result.parts["control"]` is u over the states.

    cost: an expression in the states.
    effort: the weight of u².
    on: the state whose rate u joins. By default it is the one velocity, or else the one state that a load drives.
    """

    cost: str
    limit: float = math.inf
    effort: float = 0.0
    discount: float = 0.0
    on: str | None = None

    def __post_init__(self) -> None:
        self._check(_expression, "cost")
        self._check(partial(checks.positive, infinite=True), "limit")
        self._check(checks.non_negative, "effort", "discount")
        if self.on is not None:
            self._check(partial(_name, 'a state, such as "y"'), "on")
        if math.isinf(self.limit) and not self.effort:
            raise ValueError(
                "with neither effort nor limit the best force is infinite: give an effort, a limit or both"
            )


def _name(of: str, name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise TypeError(f"{name} must name {of}, got {checks.brief(value)}")
    return value.strip()


@dataclass(frozen=True)
class Periodic(Quantity):
    """The periodic steady state of a `quantity` that is asked for at `inf`: its mean over the cycle.

    quantity: a Mean, Variance, Correlation, Density, CrossingRate, ImpactRate, DissipationRate or Damage.
    period: of the equations. A number, or an expression in the parameters such as "2*pi/omega".
    phases: one or several, for the values at t = phase × period in place of the mean.
    """

    quantity: Quantity
    period: float | str
    phases: Numbers | None = None

    _AS_WRITTEN = ("period",)

    def __post_init__(self) -> None:
        if not isinstance(self.quantity, Quantity):
            raise TypeError(f'quantity must be such as Mean("y**2", times=inf), got {checks.brief(self.quantity)}')
        if isinstance(self.quantity, Sensitivity):
            raise ValueError("a Sensitivity goes outside: ask for Sensitivity(Periodic(...), wrt)")
        if not isinstance(self.quantity, IN_A_CYCLE):
            kinds = checks.listing((kind.__name__ for kind in IN_A_CYCLE), "or")
            raise ValueError(f"Periodic takes no {type(self.quantity).__name__}, but a {kinds}")
        if getattr(self.quantity, "times", math.inf) not in (math.inf, (math.inf,)):
            raise ValueError("Periodic is the long-time limit: give its quantity times=inf, and the times as phases")
        if any(getattr(getattr(self.quantity, name, None), "discount", 0) for name in ("of", "other")):
            raise ValueError("a discounted Functional is decided early, and has no periodic state: drop Periodic")
        self._check(_expression if isinstance(self.period, str) else checks.positive, "period")
        if self.phases is not None:
            self._check(lambda name, value: checks.one_or_many(name, value, checks.real), "phases")
            if isinstance(self.quantity, Damage):
                raise ValueError("a rainflow cycle belongs to no instant, so Damage has no phases: drop them")

    def _axes(self) -> dict[str, Numbers]:
        axes = {axis: values for axis, values in self.quantity._axes().items() if axis != "time"}
        return axes if self.phases is None else axes | {"phase": self.phases}


@dataclass(frozen=True)
class Sensitivity(Quantity):
    """The derivative of `quantity` by a number of the model, which `wrt` names as a sweep would."""

    quantity: Quantity
    wrt: str

    def __post_init__(self) -> None:
        if not isinstance(self.quantity, Quantity):
            raise TypeError(f'quantity must be such as Mean("y**2", times=4), got {checks.brief(self.quantity)}')
        if isinstance(self.quantity, Sensitivity):
            raise ValueError("a Sensitivity has no Sensitivity of its own: sweep it over that argument")
        self._check(partial(_name, 'a number of the model, such as "bound" or "parameters.c"'), "wrt")

    def _axes(self) -> dict[str, Numbers]:
        return self.quantity._axes()


Decision = OptimalStopping | OptimalControl
MOMENTS = Mean, Variance, Correlation
OF_STATIONARY_PATHS = Spectrum, GrowthRate, CrossingRate
OF_WALLS = ImpactRate, DissipationRate, DissipatedEnergy
IN_A_CYCLE = *MOMENTS, Density, CrossingRate, ImpactRate, DissipationRate, Damage


def undifferentiated(quantity: Quantity) -> Quantity:
    return quantity.quantity if isinstance(quantity, Sensitivity) else quantity


def innermost(quantity: Any) -> Any:
    """A quantity without the Sensitivity or the Periodic around it."""
    return innermost(quantity.quantity) if isinstance(quantity, Sensitivity | Periodic) else quantity


def names_read_by(quantity: Quantity) -> list[str]:
    """The names in a quantity's expressions."""
    quantity = innermost(quantity)
    parts = [getattr(quantity, name, None) for name in ("of", "other", "reward", "integral", "cost")]
    texts = [
        text for part in parts for text in ((part.final, part.integral) if isinstance(part, Functional) else [part])
    ]
    return [
        *(getattr(quantity, "states", None) or ()),
        *(n for text in texts if text for n in sorted(parse(text).variables)),
    ]
