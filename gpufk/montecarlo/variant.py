"""What shapes the path kernel: the equations, the scheme and the accumulators. Numbers are passed at run time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpufk.analysis.pilot import PilotRun
from gpufk.base.caching import cached_property
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, along, variable

from .accumulators import Accumulator, ImpactSum, Rainflow, RunningMaximum, value_of
from .lengths import Lengths
from .schemes.switches import Switch, bend_rates, is_stopped_by, surfaces_of, switches_of
from .step import Routines, Step, routines_of

# The first channels of a record, as in kernels/paths.cu. The variant's `recorded` variables follow.
ELAPSED, STEPS, FIRST_VARIABLE = range(3)
LEVEL = variable("level")
Settings = dict[str, Any]


@dataclass(frozen=True)
class Variant(ABC):
    """One path kernel. Each subclass, in schemes/, moves the states in its own way."""

    dynamics: Dynamics
    accumulators: tuple[Accumulator, ...] = ()
    exits: bool = False  # outputs come when the first running maximum reaches a level, and not at a time
    fixed: bool = False
    single: bool = False
    locates_levels: bool = False  # whether steps close in on the level of an exit
    sharp: frozenset[str] = frozenset()  # states in which a score jumps
    is_precise: bool = False  # whether steps have order 8, for a motion with no noise
    is_rare: bool = False  # whether it serves subset simulation, which hands each path the number that it draws by
    given: bool = False  # whether the caller hands each path its start, and judges those that blow up
    has_rows: bool = False  # whether its numbers are tables, with a row for each point of a sweep

    # The mean height of a smooth maximum above the cubic through a step's ends, over h^1.5 × the noise in its rate.
    peak_lift: ClassVar[float] = 0.0
    overlapped: ClassVar[int] = 1  # the groups of paths whose steps a CPU interleaves

    # What a scheme must say.

    @property
    @abstractmethod
    def system(self) -> Dynamics:
        """The equations that it steps."""

    @abstractmethod
    def move(self, step: Step) -> None:
        """Write the choice of a length and the move of the states into a step, and call its `arrive`."""

    @abstractmethod
    def step_settings(self, lengths: Lengths, nudges: Sequence[float]) -> Settings:
        """The settings by which its routines choose a step. They are guesses, which may be rough."""

    def model_settings(self, longest: float, dt: float) -> Settings:
        """The other settings, which must be exact, for steps up to that long."""
        return {}

    def settings(self, lengths: Lengths, nudges: Sequence[float]) -> Settings:
        return self.step_settings(lengths, nudges) | self.model_settings(lengths.longest, lengths.dt)

    @abstractmethod
    def identity(self, settings: Settings, intervals: np.ndarray) -> Sequence[float]:
        """The numbers by which a checkpoint knows its paths. Their order is part of the stored format."""

    def wall_switches(self) -> Iterable[Switch]:
        """The switches by which it closes in on walls, unless it has a way of its own."""
        return ()

    # What it may say, to get better first guesses at its steps.

    @property
    def order(self) -> int:
        """The power of the step with which the error of a history falls."""
        return 2

    @property
    def steps_exactly(self) -> bool:
        """Whether a step between events has no error."""
        return False

    @property
    def steps_exactly_between_switches(self) -> bool:
        return False

    @property
    def leniency(self) -> float:
        """How many times longer than usual the first guess of a step may be."""
        return 1.0

    def longest_turn(self, paths: float) -> float:
        """The largest product of a step and the fastest rate at which the scheme's own damping does not show."""
        return math.inf

    @property
    def passes_kinks(self) -> bool:
        """Whether a kink is crossed in a step as long as the force beside it allows."""
        return False

    @property
    def weight(self) -> int:
        """About how many exact linear steps cost as much as one of these."""
        return 1

    # A path's variables.

    @cached_property
    def slots(self) -> list[list[str]]:
        """The names of each accumulator's slots."""
        return [
            [value_of(n).name + "'" * slot for slot in range(len(accumulator.start()))]
            for n, accumulator in enumerate(self.accumulators)
        ]

    @cached_property
    def recorded(self) -> list[str]:
        pairs = zip(self.accumulators, self.slots, strict=True)
        return [*self.system.by_key, *(slot for one, slots in pairs for slot in slots[: one.recorded_slots])]

    @cached_property
    def variables(self) -> list[str]:
        return self.recorded + [slot for slots in self.slots for slot in slots if slot not in self.recorded]

    @property
    def channels(self) -> int:
        return FIRST_VARIABLE + len(self.recorded)

    @cached_property
    def maxima(self) -> dict[Node, RunningMaximum]:
        """The running maxima among the accumulators, each under the variable that holds it."""
        return {value_of(n): one for n, one in enumerate(self.accumulators) if isinstance(one, RunningMaximum)}

    @cached_property
    def counters(self) -> list[Rainflow]:
        return [one for one in self.accumulators if isinstance(one, Rainflow)]

    @cached_property
    def counted_times(self) -> list[float]:
        """The times that end the stretches for which rainflow counters keep a tally each."""
        return sorted({time for counter in self.counters for time in counter.times})

    @property
    def has_a_common_step(self) -> bool:
        """Whether nearly all steps take no rare branch, so that it pays to try them without those first."""
        return False

    @property
    def tallies(self) -> int:
        """Those stretches, and one for all that comes later."""
        return len(self.counted_times) + 1

    @property
    def first_maximum(self) -> int:
        """The place among the variables of the running maximum that levels are held against."""
        return min((self.recorded.index(node.name) for node in self.maxima), default=0)

    @property
    def spectra(self) -> list[int]:
        """The places among the sampled inputs of those that are drawn from spectra."""
        return [n for n, sampled in enumerate(self.system.inputs) if sampled.kind == "spectrum"]

    @property
    def is_rolled(self) -> bool:
        """Whether what a step repeats is a loop or a call, which compiles in a fraction of the time."""
        return False

    @cached_property
    def routines(self) -> Routines:
        return routines_of(self)

    # What steps must heed.

    @cached_property
    def rates(self) -> dict[str, Node]:
        """How fast each variable changes with no noise."""
        of_accumulators = {value_of(n).name: one.rate for n, one in enumerate(self.accumulators) if one.rate != ZERO}
        return self.system.rates | {"t": ONE} | of_accumulators

    @property
    def surfaces(self) -> list[Node]:
        """The switches on which the motion may slide."""
        return surfaces_of(self.system)

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        """What steps close in on. A fixed step knows none."""
        return () if self.fixed else switches_of(self)

    @cached_property
    def bend_rates(self) -> tuple[Node, Node]:
        return (ZERO, ZERO) if self.fixed else bend_rates(self)

    @property
    def levels(self) -> list[Node]:
        """The switches at which the first running maximum meets the level of an exit, if steps close in on that."""
        if not self.locates_levels:
            return []
        first = next(iter(self.maxima.values()))
        if self.system.diffusion(first.unfolded) != ZERO:
            return []
        is_two_sided = not first.signed or first.unfolded != first.of
        return [first.unfolded - LEVEL] + [first.unfolded + LEVEL] * is_two_sided

    def rate_within_steps(self, node: Node) -> Node:
        """How fast an observable changes, or 0 if the drift does not tell. The paper's fixed step uses no rate."""
        held = [switch.value for switch in self.switches if switch.role == "surface"]
        if self.fixed or self.system.diffusion(node) != ZERO or is_stopped_by(held, self.system, node):
            return ZERO
        return ZERO if self.reads_a_damper(node) else along(node, self.rates)

    def reads_a_damper(self, node: Node) -> bool:
        """Whether an expression reads the force of a damper, which has no rate."""
        return any(damper.key in node.variables for damper in self.system.dampers)

    @property
    def observed(self) -> list[Node]:
        """The expressions that accumulators follow between events."""
        return [accumulator.of for accumulator in self.accumulators if accumulator.follows_the_path]

    @property
    def orders(self) -> set[float]:
        """The orders of the biases that accumulators and reflections add to that of the scheme.

        White noise reverses a damper within steps, where its force has no series.
        """
        system = self.system
        rough = (damper for damper in system.dampers if system.diffusion(damper.speed) != ZERO)
        of_dampers = {1.0 if damper.exponent == ZERO else 1.25 for damper in rough}
        return {one.order for one in self.accumulators} | ({1.5} if system.reflected else set()) | of_dampers

    @property
    def counts_every_impact(self) -> bool:
        return ImpactSum(ONE) in self.accumulators

    @property
    def watches_levels(self) -> bool:
        return self.exits or (self.dynamics.finish is not None and bool(self.maxima))

    @property
    def has_events(self) -> bool:
        """Whether steps close in on anything."""
        return bool(self.switches)

    @property
    def has_bends(self) -> bool:
        return self.bend_rates != (ZERO, ZERO)

    @property
    def is_exact(self) -> bool:
        """Whether steps of any length have no bias."""
        return self.steps_exactly and not (self.system.has_walls or self.observed)

    @property
    def starts_at_random(self) -> bool:
        return any(law.is_random for law in self.system.laws.values())

    def nudges(self, pilot: PilotRun) -> list[float]:
        """The least change of each state that rounding does not hide."""
        return [(5e-7 if self.single else 1e-14) * (max(-low, high) or 1.0) for low, high in pilot.reach]

    def shared_settings(self, lengths: Lengths, nudges: Sequence[float]) -> Settings:
        """The settings that the choice of a step reads in any scheme."""
        return {
            "dt": lengths.dt,
            "least": lengths.shortest,
            "turn": lengths.turn,
            "deviations": lengths.deviations,
            "rough": lengths.rough,
            "held": lengths.held,
            "held tolerance": lengths.held_tolerance,
            "least spring": self.dynamics.linear_rate**2 + lengths.earliest**-2,
            "slack": 1 + (1e-4 if self.single else 1e-7),
            "tick": 3e-7 if self.single else 1e-13,
            **{f"floor {n}": floor for n, floor in enumerate(lengths.floors)},
            **{f"nudge {key}": nudge for key, nudge in zip(self.system.by_key, nudges, strict=False)},
        }
