"""What else limits the steps of a history, whose order of 8 is lost wherever one passes a corner unseen."""

from typing import NamedTuple

from gpufk.montecarlo.program import NEVER
from gpufk.montecarlo.roles import crests
from gpufk.problem.expressions import ZERO, Node, along, derivative, joined, parameter, total, variable

from .formulas import SETTING, absolute, both, greater, larger, later_setting, less, sign, smaller, where
from .length import Chooser
from .sliding import Surfaces, Values

_NEAR_A_PEAK = 1 / 12, 1 / 4  # of the steps that the motion and the samples allow elsewhere
_LAST_STRETCH, _MOMENT = 1 / 64, 1e-4  # of the longest step
_ROUNDING = 1e-13


class _Soon(NamedTuple):
    """The states and their rates a moment on, along the surfaces that hold. No expression gives how those change."""

    moment: Node
    at: Values
    rates: Values


class HistoryChooser(Chooser):
    _soon: _Soon | None = None

    def _limits(self, surfaces: Surfaces, holds: list[Node], rates: Values) -> list[Node]:
        limits = super()._limits(surfaces, holds, rates)
        limits += [self._let(self._refined(variable("remaining"))), *self._near_peaks(rates)]
        if not holds:
            return limits
        moment = self._let(self.longest * _MOMENT)
        at = {key: self.routine.let(value + rates[key] * moment) for key, value in self.at.items()}
        self._soon = soon = _Soon(moment, at, {**rates, **surfaces.rates(self.routine, at, holds)})
        return limits + self._before_slips(surfaces, holds, soon) + self._before_crests(rates, soon)

    def _until(self, node: Node, rates: Values) -> Node:
        return self._refined(super()._until(node, rates))

    def _curving(self, node: Node, rates: Values) -> Node:
        curving = super()._curving(node, rates)
        return curving + absolute(self._change_of_rate(node, rates, self._soon)) if self._soon else curving

    def _rounding(self, node: Node) -> Node:
        """No survey gives the size of the states. Yet a storey's speed, a difference, is nothing but rounding until
        the shaking has climbed to it."""
        moving = sorted(key for key in node.variables if self.dynamics.drifts.get(key, ZERO) != ZERO)
        sizes = total(absolute(derivative(node, key) * variable(key)) for key in moving if len(moving) > 1)
        return super()._rounding(node) + sizes * _ROUNDING

    def _refined(self, until: Node) -> Node:
        """The error is the change when all steps are halved. Where the rates vary within a step, that must hold for
        the steps that end at an event or a sample too, but for the last and shortest."""
        if not self.dynamics.has_varying_rates:
            return until
        return larger(until * smaller(SETTING["turn"], 1), smaller(until, self.longest * _LAST_STRETCH))

    def _near_peaks(self, rates: Values) -> list[Node]:
        """A long step of high order is far better than the cubic that gives a peak within it."""
        if not self.variant.watched:
            return []
        rate = larger(self.dynamics.local_rate, parameter(max(self.dynamics.linear_rate, 1 / NEVER), "linear rate"))
        turning = self._let(SETTING["turn"] / rate)
        h, near = self._let(smaller(turning, self.longest)), []
        for n, watched in enumerate(self.variant.watched):
            for node in crests(watched, n in self.variant.signed):
                speed, change = along(node, rates), along(along(node, self._rates), rates)
                height = node if n in self.variant.signed and node == watched else absolute(node)
                near.append(greater(height + h * (absolute(speed) + h * absolute(change)), variable(f"peak[{n}]")))
        short = larger(smaller(turning * _NEAR_A_PEAK[0], self.longest * _NEAR_A_PEAK[1]), SETTING["least"])
        return [self._let(where(joined("logical_or", near), short, NEVER))]

    def _change_of_rate(self, node: Node, rates: Values, soon: _Soon) -> Node:
        later = self.routine.let(along(node, soon.rates), soon.at)
        return self.routine.let((later - self._let(along(node, rates))) / soon.moment)

    def _before_slips(self, surfaces: Surfaces, holds: list[Node], soon: _Soon) -> list[Node]:
        """A slip that begins inside a step costs it all orders but the second."""
        limits, loads = [], (surfaces.loads(self.routine, at, holds) for at in (self.at, soon.at))
        for k, (now, later) in enumerate(zip(*loads, strict=True)):
            slips = _time_to_close(-now * sign(later - now) + 0.5, (later - now) / soon.moment)
            limits.append(self.routine.let(where(holds[k], larger(slips, later_setting(k)), NEVER)))
        return limits

    def _before_crests(self, rates: Values, soon: _Soon) -> list[Node]:
        """A peak that has no cubic must be the end of a step."""
        limits = []
        for n, (watched, rate) in enumerate(zip(self.variant.watched, self.variant.watched_rates, strict=True)):
            for node in crests(watched, n in self.variant.signed) if rate == ZERO else ():
                speed, change = self._let(along(node, rates)), self._change_of_rate(node, rates, soon)
                turns = self.routine.let(_time_to_close(absolute(speed), change))
                rises = greater(turns * absolute(speed), self._let(self._rounding(node)))
                limits.append(self.routine.let(where(both(less(speed * change, 0), rises), turns, NEVER)))
        return limits


def _time_to_close(gap: Node, speed: Node) -> Node:
    """A little short of it."""
    return gap / (absolute(speed) * 1.1 + 1e-300)
