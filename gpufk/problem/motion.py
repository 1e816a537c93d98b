"""What can be asked of any motion: of the general form, and of a structure that a solver has found in it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from .expressions import Node, bind, evaluate, variable
from .starts import Law

TIME = variable("t")
Range = tuple[float, float]


def stretch(interval: Range, factor: float) -> Range:
    margin = (interval[1] - interval[0]) / 2 * (factor - 1)
    return interval[0] - margin, interval[1] + margin


class Pole(NamedTuple):
    """Where the drift is infinite, along one state from the start."""

    state: str
    place: float
    is_fixed: bool  # at that place, whatever the other states and the time


class Finish(NamedTuple):
    """A path is over once final + ∫ integrand dt, or unless `signed` its absolute value, reaches `level`."""

    final: Node
    integrand: Node
    level: float
    signed: bool = False

    def is_reached(self, state: Mapping[str, Any], integral: Any) -> Any:
        value = evaluate(self.final, state) + integral
        return (value if self.signed else abs(value)) >= self.level


@dataclass(frozen=True, kw_only=True)
class Motion(ABC):
    """Expressions know a state by a *key* of our own choosing. Users' names stand only in `names`."""

    names: tuple[tuple[str, Node], ...]  # what an observable may use
    hint: str = ""  # for a user who wrote another name
    power: Node | None = None  # that yielding takes, per unit mass, if that is known
    phase_plane: tuple[str, ...] = ()  # the names of the position and velocity that a Density shows, among more states
    poles: tuple[Pole, ...] = ()  # the nearest on each side of the start
    # These two come from the quantity that is asked for.
    signals: tuple[Node, ...] = ()  # observables that vary in time, which steps must follow
    finish: Finish | None = None
    like: "Motion | None" = field(default=None, repr=False)  # whose survey it shares, so that their paths keep in step

    @property
    @abstractmethod
    def laws(self) -> dict[str, Law]:
        """How each state starts, in the order in which paths record them."""

    @abstractmethod
    def bounds(self, key: str) -> Range: ...

    @property
    @abstractmethod
    def impacts(self) -> list[tuple[str, float]]:
        """For each wall at which a mass rebounds, its velocity and the restitution."""

    @property
    @abstractmethod
    def yields(self) -> bool:
        """Whether a wall holds a state that white noise does not drive."""

    @property
    @abstractmethod
    def plane(self) -> tuple[str, ...]:
        """The states that users see. Of two, a position, or one that white noise does not drive, comes first."""

    @property
    @abstractmethod
    def coefficients(self) -> tuple[Node, ...]:
        """All of the equations that may switch, bend or vary in time."""

    @property
    @abstractmethod
    def strengths(self) -> tuple[Node, ...]:
        """With which the loads enter. Where all are zero there is no noise."""

    @abstractmethod
    def roughness(self, node: Node) -> Node:
        """How strongly white noise moves an expression."""

    @abstractmethod
    def variance_slope(self, node: Node) -> Node:
        """How the square of that grows as the noise raises the expression."""

    @abstractmethod
    def is_random(self, node: Node) -> bool:
        """Whether the noise or an uncertain start can reach an expression."""

    @property
    @abstractmethod
    def settling(self) -> list[Node]:
        """What must have settled in a stationary state."""

    @property
    @abstractmethod
    def linear_rate(self) -> float:
        """About the largest eigenvalue of the linear part."""

    @property
    @abstractmethod
    def local_rate(self) -> Node:
        """How fast the rest turns the motion at a given state."""

    @property
    @abstractmethod
    def is_linear(self) -> bool:
        """Whether the motion between events is Gaussian, with constant coefficients."""

    @property
    @abstractmethod
    def is_nonlinear(self) -> bool:
        """Whether the rest depends on the state. With a load that depends on time alone, it is neither."""

    @property
    def echoes(self) -> list[tuple[Node, Node]]:
        """Pairs from `settling`, of which the second would show that the first is still remembered."""
        return [(early, late) for early in self.settling for late in self.settling]

    @property
    def keeps_its_start(self) -> bool:
        """Whether an uncertain state never moves, as an uncertain parameter does."""
        return False

    def observable(self, text: str) -> Node:
        return bind(text, dict(self.names) | {"t": TIME}, self.hint)

    def name_of(self, key: str) -> str:
        return next((name for name, meaning in self.names if meaning == variable(key)), "the load")

    @property
    def at_start(self) -> dict[str, float]:
        """Every variable there, or in the middle of an uncertain start."""
        return {key: law.centre for key, law in self.laws.items()} | {"t": 0.0}

    def starts_at_random(self, node: Node) -> bool:
        return any(law.is_random and key in node.variables for key, law in self.laws.items())

    @property
    def has_random_start(self) -> bool:
        return any(self.laws[key].is_random for key in self.plane)

    @property
    def has_records(self) -> bool:
        return False

    @property
    def has_spectra(self) -> bool:
        return False

    @property
    def has_noise(self) -> bool:
        return self.has_spectra or not all(strength.is_zero for strength in self.strengths)

    @property
    def has_walls(self) -> bool:
        return any(abs(place) < float("inf") for key in self.laws for place in self.bounds(key))

    @cached_property
    def depends_on_time(self) -> bool:
        return self.has_records or any("t" in node.variables for node in (*self.coefficients, *self.signals))

    @property
    def pole_places(self) -> str:
        return " or ".join(f"{self.name_of(pole.state)} = {pole.place:g}" for pole in self.poles)

    @property
    def advice_on_blowing_up(self) -> str:
        if not self.poles:
            return "check the signs in the drift, and the arguments of sqrt, log and powers"
        return (
            f"the drift has a pole at {self.pole_places}, which the motion reaches or comes too near: "
            "smooth it, or stop short of it with a wall or a level"
        )
