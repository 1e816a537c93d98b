"""All that is needed to run paths, for any backend."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from gpufk.analysis.survey import Survey
from gpufk.problem.expressions import ZERO, Node, variable
from gpufk.problem.motion import Motion

from .feeds import Feeds

# The first channels of a record. The states, integrals, jumps, counts and peaks follow, as in kernels/paths.cu.
ELAPSED, STEPS, FIRST_STATE = range(3)
STEPS_PER_ROUND = 8
LEVEL = variable("level")
NEVER = 1e30

# A surface can hold the body. At a threshold a watched observable jumps, so that even a touch counts.
# A kink is one of a force or an integrand. A corner is a yield, or a kink at which a peak may lie.
Role = Literal["surface", "threshold", "jump", "corner", "kink"]


class Event(Protocol):
    """What steps close in on, and cross in a step of its own least length."""

    @property
    def value(self) -> Node: ...

    @property
    def role(self) -> Role: ...

    @property
    def is_rough(self) -> bool:
        """Whether white noise moves it directly."""


class Lengths(NamedTuple):
    """How long steps may be, in the model's own time."""

    dt: float  # 0 unless they are fixed
    longest: float
    shortest: float
    turn: float  # the largest product of a step and the local rate
    deviations: float  # by which a step stays clear of an event
    longest_elastic: float
    rough: float  # the shortest that the noise's way through a bend of the force may call for
    held: float  # the longest for a body that jitters on a surface
    held_tolerance: float  # the relative error that its layer may have
    floors: tuple[float, ...]  # the step in which each event is crossed
    earliest: float  # the first time that is asked for
    horizon: float  # and the last


class Tables(Protocol):
    """The numbers that a kernel reads."""

    @property
    def transitions(self) -> np.ndarray: ...

    def flat(self) -> np.ndarray: ...

    def identity(self, legs: np.ndarray) -> Sequence[float]:
        """With the legs, those that decide the paths."""


@dataclass(frozen=True)
class Variant(ABC):
    """What shapes the kernel. Its numbers do not: they are passed at run time.

    A subclass says how paths move, for one structure of the dynamics.
    """

    dynamics: Motion
    integrands: tuple[Node, ...] = ()
    jumps: tuple[Node, ...] = ()
    watched: tuple[Node, ...] = ()  # those whose peak is kept
    signed: frozenset[int] = frozenset()  # which of them peak in their own value, and not in its absolute one
    counted: tuple[Node, ...] = ()  # those whose rises through 0 are counted
    exits: bool = False  # marks come when the first peak reaches a level, not at a time
    fixed: bool = False
    single: bool = False
    locates_levels: bool = False  # whether the level of an exit is an event too
    sharp: frozenset[str] = frozenset()  # states in which a score jumps
    is_precise: bool = False  # whether steps have order 8, for a motion with no noise
    stopwatch: tuple[str, str] | None = None  # two states: a level, and the time when the first peak reached it
    given: bool = False  # whether each path is handed its start, and its number

    header: ClassVar[str]  # of its files in kernels/
    lift: ClassVar[float]  # of a smooth peak above the cubic through a step's ends, over h^1.5 × the rate's noise

    @property
    @abstractmethod
    def switches(self) -> Sequence[Event]: ...

    @property
    @abstractmethod
    def bend_rates(self) -> tuple[Node, Node]:
        """How fast the motion, and how fast the white noise, carry a path through the narrowest shapes of the drift."""

    @abstractmethod
    def rate_of(self, node: Node) -> Node:
        """How fast a watched observable changes, or 0 if a step cannot use that."""

    @abstractmethod
    def options(self) -> dict[str, Any]:
        """The constants that its files in kernels/ need."""

    @abstractmethod
    def functions(self, printer: Any) -> list[str]:
        """Likewise their functions, printed by a `source.Printer`."""

    @abstractmethod
    def tables(self, lengths: Lengths, found: Survey) -> Tables: ...

    @property
    @abstractmethod
    def numpy_batch(self) -> Any:
        """The subclass of `numpy_paths.Batch` that is the twin of those files."""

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

    def longest_undamping(self, paths: float) -> float:
        """The longest turn with which the steps' own damping of a mode does not show."""
        return math.inf

    @property
    def passes_kinks(self) -> bool:
        """Whether a kink is crossed in a step as long as the force beside it allows."""
        return False

    @property
    def weight(self) -> int:
        """About how many of an oscillator's steps cost as much as one of these."""
        return 1

    @property
    def reflects(self) -> bool:
        return False

    @property
    def watches_levels(self) -> bool:
        return self.exits or (self.dynamics.finish is not None and bool(self.watched))

    @property
    def has_events(self) -> bool:
        """Whether steps close in on anything."""
        return not self.fixed and (self.dynamics.yields or bool(self.dynamics.impacts) or bool(self.switches))

    @property
    def has_bends(self) -> bool:
        return self.bend_rates != (ZERO, ZERO)

    @property
    def is_exact(self) -> bool:
        """Whether steps of any length have no bias."""
        return self.steps_exactly and not (self.dynamics.has_walls or self.integrands or self.watched or self.counted)

    @cached_property
    def firsts(self) -> dict[str, int]:
        """The first channel of each kind in a record, and the end."""
        counts = map(len, (self.dynamics.laws, self.integrands, self.jumps, self.counted, self.watched))
        return dict(
            zip(
                ("integral", "jump", "count", "peak", "end"), (FIRST_STATE + np.cumsum([*counts])).tolist(), strict=True
            )
        )

    @property
    def channels(self) -> int:
        return self.firsts["end"]

    @property
    def starts_at_random(self) -> bool:
        return any(law.is_random for law in self.dynamics.laws.values())

    @property
    def starts(self) -> Sequence[Any]:
        """The table of them that the kernel reads."""
        return list(self.dynamics.laws.values())

    def nudges(self, found: Survey) -> list[float]:
        """The least change of each state that rounding does not hide."""
        return [(5e-7 if self.single else 1e-14) * (max(-low, high) or 1.0) for low, high in found.reach]

    @property
    def levels(self) -> list[Node]:
        """Where the first watched observable meets the level, if that is an event."""
        if not self.locates_levels or self.dynamics.roughness(node := self.unfolded[0]) != ZERO:
            return []
        return [node - LEVEL] + [node + LEVEL] * (0 not in self.signed or node != self.watched[0])

    @property
    def unfolded(self) -> list[Node]:
        """The watched observables, less an outer `abs`, whose kink is never a peak."""
        return [node.operands[0] if node.operation == "abs" else node for node in self.watched]

    @cached_property
    def roughness(self) -> tuple[Node, ...]:
        """How strongly white noise moves each watched observable."""
        return tuple(map(self.dynamics.roughness, self.watched))

    @cached_property
    def variance_slopes(self) -> tuple[Node, ...]:
        """How the square of that grows with the observable."""
        return tuple(map(self.dynamics.variance_slope, self.watched))

    @cached_property
    def watched_rates(self) -> tuple[Node, ...]:
        """The paper's fixed step looks at its ends alone."""
        return tuple(ZERO if self.fixed else self.rate_of(node) for node in self.watched)

    @cached_property
    def rate_roughness(self) -> tuple[Node, ...]:
        return tuple(map(self.dynamics.roughness, self.watched_rates))

    @property
    def has_rough_peaks(self) -> bool:
        return any(node != ZERO for node in self.roughness)

    @property
    def has_uneven_peaks(self) -> bool:
        return any(node != ZERO for node in self.variance_slopes)

    @property
    def has_smooth_peaks(self) -> bool:
        return any(rate != ZERO for rate in self.watched_rates)


@dataclass(frozen=True, eq=False)
class Program:
    variant: Variant
    lengths: Lengths
    tables: Tables
    legs: np.ndarray  # [mark] = start, duration, longest step, level; the last never ends
    seed: int
    feeds: Feeds = field(default_factory=Feeds)

    @property
    def least_steps(self) -> float:
        """Of a path to the last time, if it meets no event."""
        _, duration, longest, _ = self.legs[:-1].T
        return float(np.sum(np.maximum(duration / longest, 1)))

    @property
    def steps_per_path(self) -> float:
        """A lower estimate, by which work is divided."""
        if self.variant.exits:
            return 1000.0
        return self.least_steps * (4 if self.variant.has_events else 1)

    @property
    def work_per_path(self) -> float:
        return self.steps_per_path * self.variant.weight

    @property
    def fingerprint(self) -> str:
        """What a checkpoint of these paths is known by, with room for another machine's rounding."""
        return " ".join(f"{number:.6g}" for number in self.tables.identity(self.legs))


def exit_too_late() -> ValueError:
    return ValueError(
        "a path took millions of steps without reaching the level, so the exit time is too long to simulate, or "
        "infinite: lower the level, ask for the Crossing by a finite time or, if there is noise, try the PDE"
    )
