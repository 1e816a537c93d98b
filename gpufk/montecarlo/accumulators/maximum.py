"""The running maximum of an observable in continuous time, and the time at which it reaches a level."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from gpufk.codegen.operations import (
    absolute,
    both,
    copysign,
    greater,
    larger,
    less,
    maximum,
    smaller,
    sqrt,
    where,
)
from gpufk.montecarlo.step import Step
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, derivative, switches, variable

from .base import Accumulator, Role
from .cubic import Cubic

_CUBIC_OVERSHOOT = 0.15  # a Hermite cubic rises above its ends by at most 4/27 of the sum of their slopes


@dataclass(frozen=True)
class RunningMaximum(Accumulator):
    """The largest value so far of `of` or, unless `signed`, of its absolute value.

    Within a step, a smooth observable is taken as the Hermite cubic through the ends. For one that white noise moves,
    the maximum is drawn from the Brownian bridge. Either leaves a bias of order 1.5.
    """

    signed: bool = False

    order = 1.5
    role_of_jumps = "threshold"

    def start(self) -> Sequence[Node]:
        return [self._height(self.of)]

    def update(self, step: Step, slots: Sequence[Node]) -> Sequence[Node]:
        first = step.let(self.of)
        last = step.let(self.of, step.after)
        peak = step.let(maximum(self._height(first), self._height(last)))
        if (noise := self._noise(step)) != ZERO:
            peak += self._bridge_excess(step, noise, first, last)
        elif (rate := step.variant.rate_within_steps(self.of)) != ZERO:
            peak = self._top_of_cubic(step, rate, first, last, peak, slots[0])
        return [maximum(slots[0], peak)]

    def switches(self, system: Dynamics) -> Iterable[tuple[Role, Node]]:
        yield from super().switches(system)
        for crest in self.crests:
            for switch in switches(crest, kinks=True):
                yield "corner", switch

    @property
    def unfolded(self) -> Node:
        """The observable without an outer `abs`, whose kink is never a maximum."""
        return self.of.operands[0] if self.of.operation == "abs" else self.of

    @property
    def crests(self) -> list[Node]:
        """The parts of an outer `max`, one of which has the maximum. The kinks between them are valleys."""
        node = self.unfolded
        return list(_parts_of_maximum(node)) if self.signed or all(map(_is_absolute, node.operands)) else [node]

    def _height(self, value: Node) -> Node:
        return value if self.signed else absolute(value)

    def _top_of_cubic(self, step: Step, rate: Node, first: Node, last: Node, peak: Node, so_far: Node) -> Node:
        cubic = Cubic.over(step, rate, first, last)
        overshoot = (absolute(cubic.first_slope) + absolute(cubic.last_slope)) * _CUBIC_OVERSHOOT
        may_be_highest = greater(peak + overshoot + cubic.lift, so_far)
        top = larger(*map(self._height, cubic.turning_values(step.let))) + cubic.lift * cubic.turns
        return step.routine.when(both(cubic.may_turn, may_be_highest), [larger(top, peak)], [peak])[0]

    def _noise(self, step: Step) -> Node:
        """The strength of white noise in the observable. Through a damper it is that of a secant over the step."""
        system = step.variant.system
        noise = system.diffusion(self.of)
        for damper in system.dampers:
            strength = system.diffusion(damper.speed)
            reach = absolute(damper.speed) + absolute(strength) * sqrt(step.length) + 1e-300
            noise += (
                derivative(self.of, damper.key) * damper.exponent * strength * absolute(variable(damper.key)) / reach
            )
        return noise

    def _bridge_excess(self, step: Step, noise: Node, first: Node, last: Node) -> Node:
        """The height of the bridge's maximum above both ends."""
        let, system = step.let, step.variant.system
        spread = let(step.length * 2 * step.shared_exponential)
        distance = let(absolute(last - first))
        first_noise, last_noise = step.at_ends(noise)
        variance = let((first_noise * first_noise + last_noise * last_noise) * 0.5)
        width = let(sqrt(distance * distance + variance * spread))
        if (slope := system.variance_slope(self.of)) != ZERO:  # the noise that counts is that half-way up
            slope = step.at_ends(slope)[0] * 0.25
            slope = slope if self.signed else slope * copysign(1, first + last)
            change = smaller(larger(slope * width, variance * -0.5), variance)
            width = sqrt(distance * distance + (variance + change) * spread)
        return (width - distance) * 0.5


@dataclass(frozen=True)
class PassageTime(Accumulator):
    """The end of the step in which `of`, the value of a running maximum, reaches the state `level`."""

    level: Node

    order = math.inf

    def update(self, step: Step, slots: Sequence[Node]) -> Sequence[Node]:
        return [where(step.let(less(self.of, self.level)), step.after["t"], slots[0])]


def _parts_of_maximum(node: Node) -> Iterator[Node]:
    if node.operation == "maximum":
        yield from (part for operand in node.operands for part in _parts_of_maximum(operand))
    else:
        yield node.operands[0] if node.operation == "abs" else node


def _is_absolute(node: Node) -> bool:
    return node.operation == "abs" or (node.operation == "maximum" and all(map(_is_absolute, node.operands)))
