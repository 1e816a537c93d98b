"""How long a step may be. It depends on the state alone, never on the noise to come, so it adds no bias of its own."""

from typing import NamedTuple

from gpufk.montecarlo.program import NEVER, Variant
from gpufk.montecarlo.roles import crests
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, along, derivative, joined, parameter, total, variable

from .events import Switch, rates_of, rounding_of
from .formulas import (
    SETTING,
    absolute,
    both,
    either,
    greater,
    larger,
    later_setting,
    less,
    root_of,
    sign,
    smaller,
    sqrt,
    where,
)
from .routine import Routine
from .sliding import Layer, Surfaces, Values

_NEAR_A_PEAK = 1 / 12, 1 / 4  # of the steps that the motion and the samples allow elsewhere
_LAST_STRETCH = 1 / 64  # of the longest step
_ROUNDING = 1e-13
_MOMENT = 1e-4  # of the longest step


class Choice(NamedTuple):
    length: Node
    holds: list[Node]  # whether the step is taken on each surface
    layers: dict[int, Layer]  # of those that white noise moves


class _Soon(NamedTuple):
    """The states and their rates a moment on, along the surfaces that hold. No expression gives how those change."""

    moment: Node
    at: Values
    rates: Values


class Chooser:
    def __init__(
        self, variant: Variant, dynamics: Dynamics, switches: tuple[Switch, ...], routine: Routine, at: Values
    ) -> None:
        self.variant, self.dynamics, self.switches, self.routine, self.at = variant, dynamics, switches, routine, at
        self.longest = variable("longest")
        self._rates = rates_of(variant, dynamics)

    def _let(self, node: Node) -> Node:
        return self.routine.let(node, self.at)

    def choose(self, surfaces: Surfaces) -> Choice:
        floors = [later_setting(n) for n in range(len(self.switches))]
        holds, layers, held_steps = surfaces.sticking(self.routine, self.at, floors[: len(surfaces.values)]), {}, {}
        for k in (k for k in range(len(holds)) if self.switches[k].is_rough):
            layers[k] = surfaces.layer(self.routine, self.at, k)
            held = surfaces.held_step(self.routine, self.at, k, layers[k], floors[k])
            held = held * surfaces.is_clear_of_walls(self.routine, self.at, k, layers[k], held)
            held_steps[k] = self._let(where(greater(layers[k].diffusion, 0), held, holds[k] * self.longest))
            holds[k] = self._let(greater(held_steps[k], 0))
        rates = self._rates_now(surfaces, holds)

        limits, soon = self._by_the_drift(), None
        if self.variant.is_precise:
            limits += [self._let(self._refined(variable("remaining"))), *self._near_peaks(rates)]
        if self.variant.is_precise and holds:
            soon = self._soon(surfaces, holds, rates)
            limits += self._before_slips(surfaces, holds, soon) + self._before_crests(rates, soon)
        for k, (switch, floor) in enumerate(zip(self.switches, floors, strict=True)):
            until = self._until(switch.value, rates, soon)
            limit = larger(self._refined(until), floor)
            if k < len(holds):
                limit = where(holds[k], held_steps.get(k, self.longest), limit)
            if k in layers:
                is_clear = surfaces.is_clear_of_walls(self.routine, self.at, k, layers[k], floor)
                crosses = both(less(until, floor), greater(layers[k].diffusion, 0), is_clear)
                holds[k] = self._let(either(holds[k], crosses))
            limits.append(self._let(limit if switch.only_if == ONE else where(switch.only_if, limit, NEVER)))
        return Choice(self._let(joined("fmin", [*limits, self.longest])), holds, layers)

    def _rates_now(self, surfaces: Surfaces, holds: list[Node]) -> dict[str, Node]:
        rates = {name: self._let(rate) for name, rate in self._rates.items()}
        along_surfaces = surfaces.rates(self.routine, self.at, holds)
        return rates | {key: along_surfaces[key] for found in surfaces.leaps for key in found}

    def _slopes(self, rates: Values) -> dict[str, Node]:
        return {key: rate for key, rate in rates.items() if key in self.dynamics.fed}

    def _by_the_drift(self) -> list[Node]:
        (smooth, rough), turn = self.variant.bend_rates, SETTING["turn"]
        rates = (self.dynamics.local_rate, SETTING["least"]), (smooth, SETTING["least"]), (rough, SETTING["rough"])
        # A rate that is not a number, as of a root at 0, asks for nothing.
        return [self._let(larger(turn / larger(rate, 1 / NEVER), floor)) for rate, floor in rates if rate != ZERO]

    def _refined(self, until: Node) -> Node:
        """A history's error is the change when all steps are halved. Where the rates vary within a step, that must
        hold for the steps that end at an event or a sample too, but for the last and shortest."""
        if not (self.variant.is_precise and self.dynamics.has_varying_rates):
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

    def _soon(self, surfaces: Surfaces, holds: list[Node], rates: Values) -> _Soon:
        moment = self._let(self.longest * _MOMENT)
        at = {key: self.routine.let(value + rates[key] * moment) for key, value in self.at.items()}
        return _Soon(moment, at, {**rates, **surfaces.rates(self.routine, at, holds)})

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
        """So does a peak that has no cubic."""
        limits = []
        for n, (watched, rate) in enumerate(zip(self.variant.watched, self.variant.watched_rates, strict=True)):
            for node in crests(watched, n in self.variant.signed) if rate == ZERO else ():
                speed, change = self._let(along(node, rates)), self._change_of_rate(node, rates, soon)
                turns = self.routine.let(_time_to_close(absolute(speed), change))
                rises = greater(turns * absolute(speed), self._let(rounding_of(node, self.dynamics, self.switches)))
                limits.append(self.routine.let(where(both(less(speed * change, 0), rises), turns, NEVER)))
        return limits

    def _lost_in_a_difference(self, node: Node) -> Node:
        """A history has no survey to give the size of its states. Yet a storey's speed is nothing but rounding until
        the shaking has climbed to it."""
        moving = sorted(key for key in node.variables if self.dynamics.drifts.get(key, ZERO) != ZERO)
        if not self.variant.is_precise or len(moving) < 2:
            return ZERO
        return total(absolute(derivative(node, key) * variable(key)) for key in moving) * _ROUNDING

    def _until(self, node: Node, rates: Values, soon: _Soon | None) -> Node:
        """The longest step in which a switch is all but sure to keep its sign. What closes the gap is given as speeds:
        its rate, the change of that, and the noise in both."""
        let, deviations = self._let, SETTING["deviations"]

        def noise_in(part: Node) -> Node:
            roughness = self.dynamics.roughness(part)
            return ZERO if roughness == ZERO else let(absolute(roughness) * deviations)

        value, change = let(node), let(along(node, rates))
        rounding = let(rounding_of(node, self.dynamics, self.switches) + self._lost_in_a_difference(node))
        rate = along(node, self._rates)
        jitter, rate_jitter = noise_in(node), noise_in(rate)
        curving = absolute(let(along(rate, rates)))
        if soon:
            curving += absolute(self._change_of_rate(node, rates, soon))
        if self.dynamics.tracks:  # so does a load's slope
            curving += absolute(let(along(along(rate, self._rates), self._slopes(rates)))) * self.longest
        if rate_jitter == ZERO:  # a filtered load shows only one derivative further on
            curving += noise_in(along(rate, self._rates)) * sqrt(self.longest)
        # A gap within rounding may lie on either side, and only a step that is longer than rounding can leave it.
        gap, curving = let(absolute(value) + rounding), let(curving)
        closing = let(where(greater(gap, rounding * 2), -change * sign(value), absolute(change)))
        speed = larger(closing, 0) * 1.1 + jitter * jitter / gap + root_of("rough_square_root", curving * gap)
        until = gap / (speed + root_of("rough_cube_root", rate_jitter * rate_jitter * gap * (1 / 3)))
        if jitter == ZERO:  # a path that moves away must turn round first
            turning = change * change / (rate_jitter * rate_jitter * 0.5 + curving * absolute(change))
            until = where(less(closing, 0), larger(turning, until), until)
        return let(where(greater(absolute(change) + jitter + rate_jitter + curving, 0), until, NEVER))


def _time_to_close(gap: Node, speed: Node) -> Node:
    """A little short of it."""
    return gap / (absolute(speed) * 1.1 + 1e-300)
