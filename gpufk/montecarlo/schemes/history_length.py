"""What else limits the steps of a history, whose order of 8 is lost wherever one passes a corner unseen."""

import math

from gpufk.base.caching import cached_property
from gpufk.codegen.operations import absolute, both, greater, larger, less, setting, smaller, where
from gpufk.codegen.routine import Routine, Values
from gpufk.montecarlo.lengths import NEVER
from gpufk.montecarlo.step import LONGEST, REMAINING
from gpufk.problem.expressions import ZERO, Node, along, derivative, joined, parameter, total, variable

from .link_lengths import friction_limits
from .step_length import Approach, Soon, StepChooser, time_to_close, time_to_switch

_NEAR_A_PEAK = 1 / 12, 1 / 4  # of the steps that the motion and the samples allow elsewhere
_WITH_NO_CUBIC = 1 / 16
_LAST_STRETCH = 1 / 64  # of the longest step
_ROUNDING = 1e-13


class HistoryStepChooser(StepChooser):
    def _limits(self, holds: list[Node], rates: Values) -> list[Node]:
        limits = [*super()._limits(holds, rates), self._let(self._refined(REMAINING)), *self._near_peaks(rates)]
        limits += friction_limits(self.system, self.routine, self.at, rates)
        return limits + (self._before_crests(rates, self._soon) if self._soon else [])

    def _until(self, node: Node, rates: Values) -> Node:
        return self._refined(super()._until(node, rates))

    def _time_to(self, switch: Approach) -> Node:
        if not self.variant.is_rolled:
            return super()._time_to(switch)
        return self.routine.call(self._time_to_any_switch, switch[:4], copies=math.inf)[0]

    @cached_property
    def _time_to_any_switch(self) -> Routine:
        routine = Routine.function("time_to_switch", names := Approach._fields[:4])
        return routine.returns([time_to_switch(Approach(*map(variable, names)), routine.let)])

    def _curving(self, node: Node, rates: Values) -> Node:
        curving = super()._curving(node, rates)
        return curving + absolute(self._change_of_rate(node, rates, self._soon)) if self._soon else curving

    def _rounding(self, node: Node) -> Node:
        """The rounding of a switch, from the states as they are, since no pilot run gives their size. A storey's
        speed is a difference, and is nothing but rounding until the shaking has climbed to it."""
        moving = sorted(key for key in node.variables if self.system.drifts.get(key, ZERO) != ZERO)
        sizes = total(absolute(derivative(node, key) * variable(key)) for key in moving if len(moving) > 1)
        return super()._rounding(node) + sizes * _ROUNDING

    def _refined(self, until: Node) -> Node:
        """A share of the time to an event or a sample. The error is the change when all steps are halved, so where the
        rates vary within a step, those steps must shrink too, but for the last and shortest."""
        if not self.system.has_varying_rates:
            return until
        return larger(until * smaller(setting("turn"), 1), smaller(until, LONGEST * _LAST_STRETCH))

    def _near_peaks(self, rates: Values) -> list[Node]:
        """The limit near a new maximum. A long step of high order is far better than the cubic that gives its top."""
        if not self.variant.maxima:
            return []
        rate = larger(self.system.local_rate, parameter(max(self.system.linear_rate, 1 / NEVER), "linear rate"))
        turning = self._let(setting("turn") / rate)
        h = self._let(smaller(turning, LONGEST))
        near, limits = [], []
        for so_far, maximum in self.variant.maxima.items():
            if self.variant.reads_a_damper(maximum.of):  # it has no cubic, so only the ends of steps show its top
                height = maximum.of if maximum.signed else absolute(maximum.of)
                is_near = greater(height + absolute(so_far) * setting("turn"), so_far)
                limits.append(self._let(where(is_near, h * _WITH_NO_CUBIC, NEVER)))
            for node in maximum.crests:
                speed = along(node, rates)
                change = along(along(node, self.variant.rates), rates)
                height = node if maximum.signed and node == maximum.of else absolute(node)
                near.append(greater(height + h * (absolute(speed) + h * absolute(change)), so_far))
        short = larger(smaller(turning * _NEAR_A_PEAK[0], LONGEST * _NEAR_A_PEAK[1]), setting("least"))
        return [*limits, self._let(where(joined("logical_or", near), short, NEVER))]

    def _change_of_rate(self, node: Node, rates: Values, soon: Soon) -> Node:
        later = self.routine.let(along(node, soon.rates), soon.at)
        return self.routine.let((later - self._let(along(node, rates))) / soon.moment)

    def _before_crests(self, rates: Values, soon: Soon) -> list[Node]:
        """The limits that end a step at a maximum for which there is no cubic."""
        limits = []
        for maximum in self.variant.maxima.values():
            for node in maximum.crests if self.variant.rate_within_steps(maximum.of) == ZERO else ():
                speed = self._let(along(node, rates))
                change = self._change_of_rate(node, rates, soon)
                turns = self.routine.let(time_to_close(absolute(speed), change))
                rises = greater(turns * absolute(speed), self._let(self._rounding(node)))
                limits.append(self.routine.let(where(both(less(speed * change, 0), rises), turns, NEVER)))
        return limits
