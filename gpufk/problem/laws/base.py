"""What a law must say, and the states that it may ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from gpufk.base import checks
from gpufk.problem.constraints import Clamp
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, parameter, total, variable
from gpufk.problem.loads import Terms
from gpufk.problem.lowering import lower
from gpufk.problem.starts import Law as StartLaw
from gpufk.problem.states import Corner, Damper, Event, State, Wall, key_of


class Response(NamedTuple):
    """A law's force, and the energy that its hysteresis has taken: ∫ power dt − stored."""

    force: Node
    power: Node = ZERO
    stored: Node = ZERO
    loss: Node | None = None  # the rate of that energy, if it has one. It is exactly 0 until a yield, and then jumps

    @classmethod
    def of_spring(cls, force: Node, stiffness: Node, z: Node, speed: Node, slip: Node) -> "Response":
        """That of a spring whose stretch z changes at the `speed` less the `slip`."""
        return cls(force, z * speed * stiffness, z * z * stiffness * 0.5, z * slip * stiffness)


class Law(checks.Description):
    """Base of the laws: a force that resists a link's displacement."""

    def _response(self, element: "Element") -> Response:
        raise NotImplementedError

    @property
    def _stiffness(self) -> Any:
        """The slope of the force at rest."""
        return 0.0

    @property
    def _most_stiffness(self) -> Any:
        """About the steepest that the force gets."""
        return self._stiffness

    @property
    def _damping(self) -> Any:
        """The coefficient of the part that is a linear dashpot."""
        return 0.0


@dataclass
class Assembly:
    """The equations of a structure while they are written: its own states first, and then those of its laws."""

    rates: dict[str, Node] = field(default_factory=dict)  # by key
    starts: dict[str, Any] = field(default_factory=dict)
    clamps: list[Clamp] = field(default_factory=list)
    commits: list[Event] = field(default_factory=list)
    corners: list[Corner] = field(default_factory=list)
    dampers: list[Damper] = field(default_factory=list)

    def state(self, rate: Node = ZERO, start: Any = 0.0) -> Node:
        self.rates[key := key_of(len(self.rates))], self.starts[key] = rate, start
        return variable(key)

    def response(self, law: Law, name: str, displacement: Node, speed: Node) -> Response:
        """A law's response, with the states that it needs. `name` tells its numbers from those of other laws."""
        return law._response(Element(self, name, displacement, speed))

    def lowered(self, names: Mapping[str, Node], loads: Mapping[str, Terms], ground: Node) -> Dynamics:
        dynamics = lower(self.rates, names, loads, self.starts, self.clamps, None, self.commits, {"ground": ground})
        return replace(dynamics, corners=tuple(self.corners), dampers=tuple(self.dampers))


@dataclass(frozen=True)
class Element:
    """A law's view of its link."""

    _assembly: Assembly
    _name: str
    displacement: Node
    speed: Node

    def number(self, name: str, value: Any) -> Node:
        return parameter(value, f"{self._name}.{name}")

    def follower(self, bound: Any) -> tuple[Node, Node]:
        """A state that follows the displacement within ±bound, and an expression that is 1 while it is held there."""
        z = self._assembly.state(self.speed)
        self._assembly.clamps.append(Clamp(z.name, bound))
        return z, State(z.name, self.speed, StartLaw(0.0), (Wall(-bound, "clamp"), Wall(bound, "clamp"))).is_held

    def memory(self, start: Any = 0.0) -> Node:
        """A state that only `commit` changes."""
        return self._assembly.state(start=start)

    def commit(self, values: Mapping[Node, Node], ahead: Node, size: Node) -> None:
        """Give the memory these values after every step, all at once.

        `ahead` is the distance to the force's next corner, in the direction of the speed. Steps end there, and where
        the speed reverses, so within one the force is smooth. `size` is a displacement at which it yields.
        """
        self._assembly.commits.append(Event(ONE, tuple((state.name, value) for state, value in values.items())))
        self._assembly.corners.append(Corner(self.speed, ahead, size))

    def damper(self, coefficient: Node, exponent: Node) -> Node:
        """The force coefficient × sign(speed) |speed|^exponent, as a state that steps solve for."""
        force = self._assembly.state()
        self._assembly.dampers.append(Damper(force.name, self.speed, coefficient, exponent))
        return force


def with_hysteresis(dynamics: Dynamics, responses: Sequence[Response], per_mass: Node) -> Dynamics:
    """The dynamics with the energy that some laws take, per unit mass."""
    if not dynamics.dampers:  # which may hold a spring right at the jump
        responses = [one if one.loss is None else Response(one.force, one.loss) for one in responses]
    power, stored = total(one.power for one in responses), total(one.stored for one in responses)
    return replace(dynamics, power=None if power == ZERO else power * per_mass, stored=stored * per_mass)
