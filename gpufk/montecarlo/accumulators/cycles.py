"""Rainflow cycles of an observable, whose turning points are taken in continuous time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from gpufk.codegen.lines import CYCLES, Builtin
from gpufk.codegen.operations import (
    absolute,
    at_least,
    both,
    either,
    greater,
    larger,
    less,
    setting,
    sign,
    smaller,
    where,
)
from gpufk.montecarlo.rainflow import count_cycles
from gpufk.montecarlo.step import Step
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, joined, switches

from .base import Accumulator, Role
from .cubic import Cubic

TOP, LATEST, HIGHEST, LOWEST = range(4)  # the recorded slots


@dataclass(frozen=True)
class Rainflow(Accumulator):
    """Counts the cycles of `of` up to each of some `times`. Most steps only move the latest value on.

    Its slots are the last turning point, the farthest value since, the extremes before that, and the range at which
    the next cycle closes. The stack and the tallies are in memory of their own, which rainflow.py lays out.
    """

    exponent: float
    strength: float
    times: tuple[float, ...]

    order = 1.5
    recorded_slots = 4

    def start(self) -> Sequence[Node]:
        return [*[self.of] * 4, ZERO]

    def update(self, step: Step, slots: Sequence[Node]) -> Sequence[Node]:
        let, (top, latest, highest, lowest, closing) = step.let, slots
        first, last = let(self.of), let(self.of, step.after)
        swing = latest - top
        reverses = either(less((first - latest) * swing, 0), less((last - first) * (first - top), 0))
        is_eventful = either(reverses, both(greater(closing, 0), at_least(absolute(last - top), closing)))
        turns = [first, last]
        if (rate := step.variant.rate_within_steps(self.of)) != ZERO:
            cubic = Cubic(step, rate, first, last)
            is_eventful, turns = either(is_eventful, cubic.may_turn), _turning_points(cubic, first)
        # The stack must stay as it is at this counter's last time, although the run may go on.
        is_counting = less(step.before["level"], step.variant.counted_times.index(self.times[-1]) + 0.5)
        points, is_eventful = list(map(let, [first, *turns, last])), let(both(is_eventful, is_counting))
        number = step.variant.counters.index(self)
        curve = [setting(name) for name in curve_settings(number)]
        builtin = Builtin(f"count_cycles<{number}>", 3, partial(count_cycles, number), reads=CYCLES)
        counted = step.routine.call(builtin, [is_eventful, step.before["level"], *curve, top, latest, closing, *points])
        extremes = joined("fmax", [*points, latest, highest]), joined("fmin", [*points, latest, lowest])
        return step.routine.when(is_eventful, [*counted[:2], *extremes, counted[2]], [top, last, *slots[2:]])

    def switches(self, system: Dynamics) -> Iterable[tuple[Role, Node]]:
        yield from super().switches(system)
        for switch in switches(self.of, kinks=True):
            yield "corner", switch


def curve_settings(number: int) -> list[str]:
    """The names of the settings that hold a counter's FatigueCurve."""
    return [f"{name} of counter {number}" for name in ("exponent", "per range", "bins per range")]


def _turning_points(cubic: Cubic, first: Node) -> list[Node]:
    """Two values of a cubic in order, among which are its turns. Noise lifts a single turn further out."""
    shares = cubic.turning_shares()
    early, late = cubic.at(smaller(*shares)), cubic.at(larger(*shares))
    way = sign(cubic.first_slope)
    farthest = first + way * (larger((early - first) * way, (late - first) * way) + cubic.lift)
    return [where(cubic.turns, farthest, early), where(cubic.turns, farthest, late)]
