"""Accumulators that add a term in each step: integrals, counts of upcrossings, and sums over impacts."""

import math
from collections.abc import Iterable, Sequence

from gpufk.codegen.operations import at_least, both, less, where
from gpufk.montecarlo.step import Step
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, switches, total

from .base import Accumulator, Role


class Integral(Accumulator):
    """∫ of dt, by the trapezoidal rule in the state and the midpoint rule in time, which has order 2."""

    def update(self, step: Step, slots: Sequence[Node]) -> Sequence[Node]:
        first, last = step.at_ends(self.of)
        return [step.added(slots[0], step.length * 0.5 * (first + last))]

    @property
    def rate(self) -> Node:
        return self.of

    def switches(self, system: Dynamics) -> Iterable[tuple[Role, Node]]:
        yield from super().switches(system)
        for switch in switches(self.of, kinks=True):
            if system.diffusion(switch) == ZERO:  # noise smooths a kink, which then costs the rule nothing
                yield "kink", switch


class Upcrossings(Accumulator):
    """How often `of` rises through 0. Steps close in on each crossing, so none is missed between their ends."""

    order = math.inf

    def update(self, step: Step, slots: Sequence[Node]) -> Sequence[Node]:
        rises = both(less(step.let(self.of), 0), at_least(step.let(self.of, step.after), 0))
        return [step.added(slots[0], rises)]

    def switches(self, system: Dynamics) -> Iterable[tuple[Role, Node]]:
        return [("jump", switch) for switch in switches(self.of) or [self.of]]


class ImpactSum(Accumulator):
    """The sum over impacts of `of`, an expression in the velocity `y` before each and its `restitution`."""

    order = math.inf

    def update(self, step: Step, slots: Sequence[Node]) -> Sequence[Node]:
        terms = (
            where(rebound.happens, step.let(self.of, {"y": rebound.velocity, "restitution": rebound.restitution}), 0)
            for rebound in step.rebounds
        )
        return [step.added(slots[0], *step.routine.when(step.may_meet_events, [total(terms)], [ZERO]))]

    @property
    def follows_the_path(self) -> bool:
        return False

    def switches(self, system: Dynamics) -> Iterable[tuple[Role, Node]]:
        return []
