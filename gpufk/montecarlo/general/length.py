"""How long a step may be. It depends on the state alone, never on the noise to come, so it adds no bias of its own."""

from typing import NamedTuple

from gpufk.montecarlo.program import NEVER, Variant
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, along, joined, variable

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
    sqrt,
    where,
)
from .routine import Routine
from .sliding import Layer, Surfaces, Values


class Choice(NamedTuple):
    length: Node
    holds: list[Node]  # whether the step is taken on each surface
    layers: dict[int, Layer]  # of those that white noise moves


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

        limits = self._limits(surfaces, holds, rates)
        for k, (switch, floor) in enumerate(zip(self.switches, floors, strict=True)):
            until = self._until(switch.value, rates)
            limit = larger(until, floor)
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

    def _limits(self, surfaces: Surfaces, holds: list[Node], rates: Values) -> list[Node]:
        """All but those of the events."""
        (smooth, rough), turn = self.variant.bend_rates, SETTING["turn"]
        paces = (self.dynamics.local_rate, SETTING["least"]), (smooth, SETTING["least"]), (rough, SETTING["rough"])
        # A rate that is not a number, as of a root at 0, asks for nothing.
        return [self._let(larger(turn / larger(rate, 1 / NEVER), floor)) for rate, floor in paces if rate != ZERO]

    def _rounding(self, node: Node) -> Node:
        return rounding_of(node, self.dynamics, self.switches)

    def _curving(self, node: Node, rates: Values) -> Node:
        """How fast the rate of a switch may change. A sampled load's slope shows only one derivative further on."""
        rate, slopes = along(node, self._rates), {key: own for key, own in rates.items() if key in self.dynamics.fed}
        curving = absolute(self._let(along(rate, rates)))
        if not self.dynamics.tracks:
            return curving
        return curving + absolute(self._let(along(along(rate, self._rates), slopes))) * self.longest

    def _until(self, node: Node, rates: Values) -> Node:
        """The longest step in which a switch is all but sure to keep its sign. What closes the gap is given as speeds:
        its rate, the change of that, and the noise in both."""
        let, deviations = self._let, SETTING["deviations"]

        def noise_in(part: Node) -> Node:
            roughness = self.dynamics.roughness(part)
            return ZERO if roughness == ZERO else let(absolute(roughness) * deviations)

        value, change = let(node), let(along(node, rates))
        rounding = let(self._rounding(node))
        rate = along(node, self._rates)
        jitter, rate_jitter = noise_in(node), noise_in(rate)
        curving = self._curving(node, rates)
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
