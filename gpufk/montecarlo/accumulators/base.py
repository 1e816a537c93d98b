"""What an accumulator must say: its slots and their start, their update over a step, and how steps should heed it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

from gpufk.montecarlo.step import Step
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, switches, variable, with_parameters

# What happens at a switch, from the most exacting to the least. A surface can hold the motion. At a threshold an
# observable jumps whose maximum is kept, so that even a touch counts. A corner is a yield, or a kink at which a maximum
# may lie. Any other kink only bends a force or an integrand.
Role = Literal["surface", "threshold", "jump", "corner", "kink"]


def value_of(number: int) -> Node:
    """The variable by which later accumulators, and the records, know the first slot of accumulator `number`."""
    return variable(f"accumulated[{number}]")


@dataclass(frozen=True)
class Accumulator(ABC):
    """Follows the expression `of` along a path, in slots. The first slot is its value, which is recorded."""

    of: Node

    # The power of the step with which its own bias falls, between switches. Infinite if it has none there.
    order: ClassVar[float] = 2
    role_of_jumps: ClassVar[Role] = "jump"
    recorded_slots: ClassVar[int] = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "of", with_parameters(self.of))  # so that other numbers take the same kernel

    def start(self) -> Sequence[Node]:
        """Each slot at time 0, as an expression in the states."""
        return [ZERO]

    @abstractmethod
    def update(self, step: Step, slots: Sequence[Node]) -> Sequence[Node]:
        """Each slot after the step, from its value before."""

    @property
    def rate(self) -> Node:
        """How fast its value changes, if another accumulator may follow that."""
        return ZERO

    @property
    def follows_the_path(self) -> bool:
        """Whether it reads the states between events."""
        return True

    def switches(self, system: Dynamics) -> Iterable[tuple[Role, Node]]:
        """The expressions whose zeros a step must not pass blindly."""
        return [(self.role_of_jumps, switch) for switch in switches(self.of)]
