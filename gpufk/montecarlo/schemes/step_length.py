"""How long a step may be. It depends on the state alone, never on the noise to come, so it adds no bias of its own."""

from collections.abc import Callable
from typing import NamedTuple

from gpufk.codegen.operations import (
    absolute,
    both,
    either,
    greater,
    larger,
    less,
    rough_cube_root,
    rough_square_root,
    setting,
    sign,
    sqrt,
    where,
)
from gpufk.codegen.routine import Values
from gpufk.montecarlo.lengths import NEVER
from gpufk.montecarlo.step import LONGEST, REMAINING, Step
from gpufk.problem.expressions import ONE, ZERO, Node, along, derivative, joined, total

from .link_lengths import link_limits
from .sliding import Layer, Surfaces
from .switches import rounding_of

STOP_SHORT = 1.1  # a step that ended right on a switch would take the force beyond it for part of its own
_MOMENT = 1e-4  # of the longest step


class Soon(NamedTuple):
    """The states and their rates a moment on, along the surfaces that hold. No expression gives how those change."""

    moment: Node
    at: Values
    rates: Values


class Approach(NamedTuple):
    """A switch, its rate, its rounding and the change of its rate; and the noise in the first two."""

    value: Node
    change: Node
    rounding: Node
    curving: Node
    jitter: Node = ZERO
    rate_jitter: Node = ZERO


class Choice(NamedTuple):
    length: Node
    holds: list[Node]  # whether the step is taken on each surface
    layers: dict[int, Layer]  # about the surfaces that white noise moves


def up_to_the_next_output(step: Step, length: Node) -> Node:
    """A step's length, or all the time that remains if little or none would be left."""
    return step.let(where(less(length * setting("slack"), REMAINING), length, REMAINING))


class StepChooser:
    """Writes the choice of an adaptive step, for the variables `at` its start."""

    def __init__(self, step: Step, surfaces: Surfaces, at: Values) -> None:
        self.variant = step.variant
        self.system = step.variant.system
        self.routine = step.routine
        self.surfaces = surfaces
        self.at = at
        self._soon: Soon | None = None

    def _let(self, node: Node) -> Node:
        return self.routine.let(node, self.at)

    def choose(self) -> Choice:
        """The shortest of all limits. Each switch is approached by ever shorter steps, and crossed in its floor."""
        routine, surfaces, at, switches = self.routine, self.surfaces, self.at, self.variant.switches
        floors = [setting(f"floor {n}") for n in range(len(switches))]
        holds = surfaces.sticking(routine, at, floors[: len(surfaces.values)])
        layers = {k: surfaces.layer(routine, at, k) for k in range(len(holds)) if switches[k].is_rough}
        held_steps = [LONGEST] * len(holds)
        for k, layer in layers.items():
            jittering = surfaces.held_step(routine, at, k, layer, floors[k])
            jittering *= surfaces.is_applicable(routine, at, k, layer, jittering)
            is_noisy = greater(layer.diffusion, 0)
            held_steps[k] = self._let(where(is_noisy, jittering, holds[k] * LONGEST))
            holds[k] = self._let(greater(held_steps[k], 0))
        rates = self._rates_now(holds)
        limits = self._limits(holds, rates)
        for k, (switch, floor) in enumerate(zip(switches, floors, strict=True)):
            until = self._until(switch.value, rates)
            limit = larger(until, floor)
            if k < len(holds):
                limit = where(holds[k], held_steps[k], limit)
            if k in layers:
                is_applicable = surfaces.is_applicable(routine, at, k, layers[k], floor)
                crosses = both(less(until, floor), greater(layers[k].diffusion, 0), is_applicable)
                holds[k] = self._let(either(holds[k], crosses))
                limit = where(surfaces.repeats_another(routine, at, k), NEVER, limit)
            limits.append(self._let(limit if switch.only_if == ONE else where(switch.only_if, limit, NEVER)))
        return Choice(self._let(joined("fmin", [*limits, LONGEST])), holds, layers)

    def _rates_now(self, holds: list[Node]) -> dict[str, Node]:
        rates = {name: self._let(rate) for name, rate in self.variant.rates.items()}
        sliding = self.surfaces.rates(self.routine, self.at, holds)
        return rates | {key: sliding[key] for leap in self.surfaces.leaps for key in leap}

    def _limits(self, holds: list[Node], rates: Values) -> list[Node]:
        """All limits but those of the switches: a step times any rate of the drift is at most the setting "turn"."""
        smooth, rough = self.variant.bend_rates
        floors = (self.variant.system.local_rate, "least"), (smooth, "least"), (rough, "rough")
        # A rate that is not a number, as of a root at 0, asks for nothing.
        limits = [
            self._let(larger(setting("turn") / larger(rate, 1 / NEVER), setting(floor)))
            for rate, floor in floors
            if rate != ZERO
        ]
        limits += link_limits(self.variant, self._let, rates)
        # With no noise, steps of several lengths may all pass a slip alike, and so agree on a wrong value.
        if holds and not self.system.has_noise:
            moment = self._let(LONGEST * _MOMENT)
            at = {key: self.routine.let(value + rates.get(key, ZERO) * moment) for key, value in self.at.items()}
            self._soon = Soon(moment, at, {**rates, **self.surfaces.rates(self.routine, at, holds)})
            limits += self._before_slips(holds, self._soon)
        return limits

    def _before_slips(self, holds: list[Node], soon: Soon) -> list[Node]:
        """The limits before surfaces let go. A slip that begins inside a step costs it all orders but the second."""
        limits = []
        loads = (self.surfaces.loads(self.routine, at, holds) for at in (self.at, soon.at))
        for k, (now, later) in enumerate(zip(*loads, strict=True)):
            slips = time_to_close(-now * sign(later - now) + 0.5, (later - now) / soon.moment)
            limits.append(self.routine.let(where(holds[k], larger(slips, setting(f"floor {k}")), NEVER)))
        return limits

    def _rounding(self, node: Node) -> Node:
        return rounding_of(node, self.system)

    def _curving(self, node: Node, rates: Values) -> Node:
        """How fast the rate of a switch may change. A sampled load's slope shows only one derivative further on."""
        rate = along(node, self.variant.rates)
        curving = absolute(self._let(along(rate, rates)))
        if not self.system.inputs:
            return curving
        second = along(rate, self.variant.rates)
        by_loads = (
            derivative(second, key) * slope for key, slope in rates.items() if key in self.system.sampled_states
        )
        return curving + absolute(self._let(total(by_loads))) * LONGEST

    def _margin(self, node: Node) -> Node:
        """How far white noise is taken to move an expression, per root of time."""
        diffusion = self.system.diffusion(node)
        return ZERO if diffusion == ZERO else self._let(absolute(diffusion) * setting("deviations"))

    def _until(self, node: Node, rates: Values) -> Node:
        let = self._let
        value = let(node)
        change = let(along(node, rates))
        rounding = let(self._rounding(node))
        rate = along(node, self.variant.rates)
        jitter, rate_jitter = self._margin(node), self._margin(rate)
        curving = self._curving(node, rates)
        if rate_jitter == ZERO:  # a filtered load shows only one derivative further on
            curving += self._margin(along(rate, self.variant.rates)) * sqrt(LONGEST)
        return self._time_to(Approach(value, change, rounding, let(curving), jitter, rate_jitter))

    def _time_to(self, switch: Approach) -> Node:
        return time_to_switch(switch, self._let)


def time_to_switch(switch: Approach, let: Callable[[Node], Node]) -> Node:
    """The longest step in which a switch is all but sure to keep its sign.

    Four things close its gap g: its rate, the change c of that, noise of strength a in the switch, and noise of
    strength b in its rate. Alone they take the times g/rate, √(g/c), (g/a)² and (3g²/b²)^(1/3). The step is g over
    the sum of the four speeds that those times imply.
    """
    value, change, rounding, curving, jitter, rate_jitter = switch
    # A gap within rounding may lie on either side, and only a step that is longer than rounding can leave it.
    gap = let(absolute(value) + rounding)
    closing = let(where(greater(gap, rounding * 2), -change * sign(value), absolute(change)))
    speed = larger(closing, 0) * STOP_SHORT + jitter * jitter / gap + rough_square_root(curving * gap)
    until = gap / (speed + rough_cube_root(rate_jitter * rate_jitter * gap * (1 / 3)))
    if jitter == ZERO:  # a path that moves away must turn round first
        turning = change * change / (rate_jitter * rate_jitter * 0.5 + curving * absolute(change))
        until = where(less(closing, 0), larger(turning, until), until)
    return let(where(greater(absolute(change) + jitter + rate_jitter + curving, 0), until, NEVER))


def time_to_close(gap: Node, speed: Node) -> Node:
    return gap / (absolute(speed) * STOP_SHORT + 1e-300)
