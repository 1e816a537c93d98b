"""One step of a path, as a routine: the scheme moves the states, events reset them, and accumulators take note."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from gpufk.base.caching import cached_property
from gpufk.codegen.operations import where
from gpufk.codegen.routine import Routine, Values
from gpufk.problem.expressions import ONE, ZERO, Node, variable

if TYPE_CHECKING:
    from .variant import Variant

# The members of Clock in kernels/path.h, besides the time and the level of an exit.
LONGEST = variable("clock.longest")  # that the rules allow a step
REMAINING = variable("clock.remaining")  # until the next output or sample
UNTIL_OUTPUT = variable("clock.until_output")
UNTIL_PINNED = variable("clock.until_pinned")  # the time at which the Brownian bridges of a rare run end


class Routines(NamedTuple):
    begin: Routine  # of a path whose states have been drawn
    step: Routine
    variables: int  # of a path
    normals: int  # of a step


class Rebound(NamedTuple):
    """A wall's part in a step."""

    happens: Node
    velocity: Node  # before it
    restitution: Node


class Step:
    """A step while it is being written. `before` and `after` give each name of an expression at its two ends.

    `after` holds the states as they arrive, before any event resets them.
    """

    def __init__(self, variant: "Variant") -> None:
        self.variant = variant
        self.routine = _routine_of(variant, "take_step")
        self.let = self.routine.let
        self.before: Values = self.routine.inputs
        self.after: dict[str, Node] = {}
        self.length = ZERO
        self.rebounds: list[Rebound] = []
        self.may_meet_events = ONE  # a scheme that knows them to be rare says when they need a look
        self.stages: list[Sequence[Node]] = []  # what a CPU should work out for several paths before it goes on
        self.normals = 0
        self.dropped: dict[str, Node] = {}  # the new value of the compensation of each sum

    def normal(self) -> Node:
        """A new standard normal number."""
        self.normals += 1
        return variable(f"normals[{self.normals - 1}]")

    def exponential(self) -> Node:
        """A new exponential number of mean 1: half the squared length of two normal ones."""
        first, second = self.normal(), self.normal()
        return self.let((first * first + second * second) * 0.5)

    @cached_property
    def shared_exponential(self) -> Node:
        """One exponential number for all accumulators, each of which needs only its own law to be right."""
        return self.exponential()

    def added(self, total: Node, term: Node) -> Node:
        """A running total plus a term. Single precision takes Kahan's sum, since a term may be a millionth of it."""
        if not self.variant.single:
            return self.let(total + term)
        name = f"path[{len(self.variant.variables) + len(self.dropped)}]"
        term = self.let(term + variable(name))
        new_total = self.let(total + term)
        self.dropped[name] = term - (new_total - total)
        return new_total

    def arrive(self, states: Values, length: Node) -> None:
        """End the scheme's part, with these states after a step of this length."""
        self.length = self.let(length)
        self.after = {**self.before, "t": self.let(self.before["t"] + length)}
        self.after |= {key: self.let(states[key]) for key in self.variant.system.by_key}
        self.after |= {name: self.let(node, self.after) for name, node in self.variant.system.definitions}

    def at_ends(self, node: Node) -> tuple[Node, Node]:
        """An expression at both ends, but at the time of mid-step, which never falls on a jump of a load."""
        middle = {"t": self.let(self.before["t"] + self.length * 0.5)}
        return self.let(node, {**self.before, **middle}), self.let(node, self.after | middle)


def _routine_of(variant: "Variant", name: str) -> Routine:
    inputs = {key: variable(f"path[{n}]") for n, key in enumerate(variant.variables)}
    routine = Routine(name, inputs | {"t": variable("clock.t"), "level": variable("clock.level")})
    routine.inputs |= {name: routine.let(node) for name, node in variant.system.definitions}
    return routine


def routines_of(variant: "Variant") -> Routines:
    step = Step(variant)
    variant.move(step)
    states = _after_events(step)
    for accumulator, slots in zip(variant.accumulators, variant.slots, strict=True):
        updated = accumulator.update(step, [step.before[slot] for slot in slots])
        step.after |= zip(slots, map(step.let, updated), strict=True)
    ends = step.after | states
    outputs = {f"path[{n}]": ends[key] for n, key in enumerate(variant.variables) if ends[key] != step.before[key]}
    step.routine.finish(outputs | step.dropped | {"h": step.length}, step.stages)
    variables = len(variant.variables) + len(step.dropped)
    return Routines(_beginning(variant, variables), step.routine, variables, max(step.normals, 1))


def _after_events(step: Step) -> dict[str, Node]:
    """The states that events reset, in turn. Each event sees what those before it have done."""
    system = step.variant.system
    reset = dict[str, Node]()
    for event in system.all_events:
        at = step.after | reset
        happens = step.let(event.guard, at)
        for key, value in event.reset:
            reset[key] = step.let(where(happens, system.by_key[key].confined(value), at[key]), at)
            if event.restitution is not None:
                step.rebounds.append(Rebound(happens, at[key], step.let(event.restitution)))
    if not reset:
        return {}
    unchanged = [step.after[key] for key in reset]
    return dict(zip(reset, step.routine.when(step.may_meet_events, list(reset.values()), unchanged), strict=True))


def _beginning(variant: "Variant", variables: int) -> Routine:
    """The routine that puts drawn states within their walls and starts the accumulators, in the fresh lanes alone."""
    routine = _routine_of(variant, "begin_path")
    system = variant.system
    at = dict[str, Node]()
    for state in system.states if variant.starts_at_random else ():
        at[state.key] = routine.let(state.wrapped if state.has("wrap") else state.confined(state.node))
    at |= {name: routine.let(node, at) for name, node in system.definitions}
    for accumulator, slots in zip(variant.accumulators, variant.slots, strict=True):
        at |= {slot: routine.let(start, at) for slot, start in zip(slots, accumulator.start(), strict=True)}
    starts = {f"path[{n}]": at[key] for n, key in enumerate(variant.variables) if key in at}
    starts |= {f"path[{n}]": ZERO for n in range(len(variant.variables), variables)}
    return routine.finish(
        {
            name: where(variable("is_fresh"), start, variable(name))
            for name, start in starts.items()
            if start.name != name
        }
    )
