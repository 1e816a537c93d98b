"""Rainflow cycles of an observable, whose turning points are taken in continuous time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

from gpufk.codegen.lines import CYCLES, Builtin
from gpufk.codegen.operations import absolute, both, either, greater, larger, less, setting, sign, unequal, where
from gpufk.montecarlo.rainflow import count_cycles
from gpufk.montecarlo.step import UNTIL_OUTPUT, Step
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, joined, switches

from .base import Accumulator, Role
from .cubic import Cubic

TOP, LATEST, HIGHEST, LOWEST = range(4)  # the recorded slots


@dataclass(frozen=True)
class Rainflow(Accumulator):
    """Counts the cycles of `of` up to each of some `times`.

    Counting takes SIMD lanes one by one, and interrupts them all. So a step that turns is only kept, and all lanes
    count theirs together when one of them turns again. The stack and the tallies are in memory of their own.

    Its slots are the last turning point, the farthest value since and the extremes, as far as they are counted; the
    value after the last step, and the way it was heading; whether a step is kept, the value before it, and its cubic.
    """

    exponent: float
    strength: float
    times: tuple[float, ...]

    order = 1.5
    recorded_slots = 4

    def start(self) -> Sequence[Node]:
        return [*[self.of] * 5, *[ZERO] * 3, *[ZERO] * len(Cubic._fields)]

    def update(self, step: Step, slots: Sequence[Node]) -> Sequence[Node]:
        let, counted, (previous, heading, is_kept, *kept) = step.let, slots[:4], slots[4:]
        first, last, rate = let(self.of), let(self.of, step.after), step.variant.rate_within_steps(self.of)
        cubic = Cubic(first, last, ZERO, ZERO, ZERO) if rate == ZERO else Cubic.over(step, rate, first, last)
        turns = ZERO
        for move in first - previous, last - first:  # the first is a jump between two steps
            turns = either(turns, less(move * heading, 0))
            heading = let(where(unequal(move, 0), move, heading))
        if rate != ZERO:
            turns, heading = either(turns, cubic.may_turn), where(cubic.may_turn, cubic.last_slope, heading)

        # The stack must stay as it is at this counter's last time, although the run may go on.
        is_counting = let(less(_tally(step), step.variant.counted_times.index(self.times[-1]) + 0.5))
        ends_a_tally = let(both(is_counting, less(step.before["level"], 0), greater(step.length * 1.001, UNTIL_OUTPUT)))
        keeps = let(either(both(is_counting, turns), ends_a_tally))
        *counted, is_kept = self._count(step, both(keeps, is_kept), [*counted, is_kept], kept, rate != ZERO)
        kept = [let(where(keeps, new, old)) for new, old in zip((previous, *cubic), kept, strict=True)]
        *counted, is_kept = self._count(step, ends_a_tally, [*counted, where(keeps, ONE, is_kept)], kept, rate != ZERO)
        return [*counted, last, heading, is_kept, *kept]

    def _count(
        self, step: Step, is_due: Node, slots: Sequence[Node], kept: Sequence[Node], is_smooth: bool
    ) -> Sequence[Node]:
        """The first four slots and whether a step is kept. If it is due in any lane, all count the step they keep."""
        (top, latest, highest, lowest, is_kept), cubic = map(step.let, slots), Cubic(*kept[1:])
        turns = _turning_points(cubic, step) if is_smooth else [cubic.first, cubic.first]
        points = list(map(step.let, [kept[0], cubic.first, *turns, cubic.last]))
        number = step.variant.counters.index(self)
        curve = [setting(name) for name in curve_settings(number)]
        builtin = Builtin(f"count_cycles<{number}>", 2, partial(count_cycles, number), reads=CYCLES)
        ends = step.routine.call(builtin, [is_kept, _tally(step), *curve, top, latest, *points])
        extremes = joined("fmax", [*points, highest]), joined("fmin", [*points, lowest])
        return step.routine.when(is_kept, [*ends, *extremes, ZERO], slots, trigger=is_due)

    def switches(self, system: Dynamics) -> Iterable[tuple[Role, Node]]:
        yield from super().switches(system)
        for switch in switches(self.of, kinks=True):
            yield "corner", switch


def _tally(step: Step) -> Node:
    return absolute(step.before["level"]) - 1


def curve_settings(number: int) -> list[str]:
    """The names of the settings that hold a counter's FatigueCurve."""
    return [f"{name} of counter {number}" for name in ("exponent", "per range", "bins per range")]


def _turning_points(cubic: Cubic, step: Step) -> list[Node]:
    """Two values of a cubic in order, among which are its turns. Noise lifts a single turn further out."""
    (early, late), first, way = cubic.turning_values(step.let), cubic.first, sign(cubic.first_slope)
    farthest = first + way * (larger((early - first) * way, (late - first) * way) + cubic.lift)
    return [where(cubic.turns, farthest, early), where(cubic.turns, farthest, late)]
