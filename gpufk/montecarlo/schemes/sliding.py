"""Motion on surfaces where the drift jumps, as dry friction does at rest.

A surface holds the motion while some mixture of its two sides keeps the motion on it (Filippov). Surfaces may act on
each other, as the friction of one storey does on the next, so the mixtures of all that hold are solved for together.
Where white noise drives a state across a surface, the body jitters in a thin layer, and ordinary steps would chatter.
The distance from the surface then moves with one constant drift on each side, which has a closed solution after an
exponential time. A step takes that solution for a time whose mean is its length, which keeps the layer right for any.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from gpufk.codegen.operations import (
    absolute,
    at_most,
    both,
    either,
    exp,
    greater,
    larger,
    less,
    negated,
    setting,
    smaller,
    sqrt,
    where,
)
from gpufk.codegen.routine import Routine, Values
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, along, derivative, joined, on_side, total

from .switches import Switch, leap, rounding_of

_WIDTHS, _THIN = 12, 0.05  # of a layer: how far it reaches, and how uneven it may be
# Any share of its scatter moves the position rightly on average. This one also gives its variance to second order.
_SHARE_OF_SCATTER = 0.75


class Layer(NamedTuple):
    """The motion near a surface that white noise moves."""

    gap: Node
    side: Node
    away: Node  # the drift from the surface on the body's side
    beyond: Node  # and on the other
    diffusion: Node


class Surfaces:
    def __init__(self, dynamics: Dynamics, switches: Sequence[Switch]) -> None:
        self.dynamics = dynamics
        self.values = values = [switch.value for switch in switches if switch.role == "surface"]
        self.roundings = [rounding_of(value, dynamics) for value in values]
        # A point on a surface counts to its negative side, however it was rounded.
        self.is_above = [greater(value, rounding) for value, rounding in zip(values, self.roundings, strict=True)]
        self.leaps = [leap(dynamics, value) for value in values]
        # [k][l]: how much faster surface k is crossed on the positive side of surface l.
        self.coupling = [
            {
                n: along(value, leap_of_one)
                for n, leap_of_one in enumerate(self.leaps)
                if not value.variables.isdisjoint(leap_of_one)
            }
            for value in values
        ]
        # For each, the other surfaces that act on the same states. Under white noise only the nearest may hold.
        self.siblings = [
            [n for n, other in enumerate(self.leaps) if n != k and other.keys() == sizes.keys()]
            for k, sizes in enumerate(self.leaps)
        ]
        jumping = {key for jumps in self.leaps for key in jumps}
        self.drifts = {key: self.sided(drift) if key in jumping else drift for key, drift in dynamics.drifts.items()}

    def sided(self, node: Node) -> Node:
        """An expression that takes one side's value on each surface, where `sign` would give neither."""
        for value, is_above in zip(self.values, self.is_above, strict=True):
            node = on_side(node, value, where(is_above, 1, -1))
        return node

    def shares(self, routine: Routine, at: Values, holds: Sequence[Node], wanted: Sequence[Node]) -> list[Node]:
        """How much of each leap changes the surfaces that hold by `wanted`. Elimination keeps a chain sparse."""
        let = routine.let
        rows = [
            {n: let(where(hold, let(entry, at), float(n == k))) for n, entry in ({k: ZERO} | row).items()}
            for k, (row, hold) in enumerate(zip(self.coupling, holds, strict=True))
        ]
        sides = [let(where(hold, change, 0)) for hold, change in zip(holds, wanted, strict=True)]
        for k, row in enumerate(rows):
            # Surfaces may be one and the same, though written in two ways. The first then does the holding.
            is_redundant = at_most(absolute(row[k]), absolute(let(self.coupling[k][k], at)) * 1e-6 * holds[k])
            row[k] = let(where(is_redundant, 0, ONE / row[k]))
            for later in (later for later in range(k + 1, len(rows)) if k in rows[later]):
                factor = let(rows[later].pop(k) * row[k])
                sides[later] = let(sides[later] - factor * sides[k])
                rows[later] |= {n: let(rows[later].get(n, ZERO) - factor * row[n]) for n in row if n > k}
        for k, row in reversed(list(enumerate(rows))):
            sides[k] = let((sides[k] - total(entry * sides[n] for n, entry in row.items() if n > k)) * row[k])
        return sides

    def _leapt(self, routine: Routine, at: Values, start: Values, shares: Sequence[Node]) -> dict[str, Node]:
        moved = dict(start)
        for jumps, share in zip(self.leaps, shares, strict=True):
            moved |= {key: routine.let(moved[key] + share * routine.let(size, at)) for key, size in jumps.items()}
        return moved

    def _crossing_rates(self, routine: Routine, at: Values, rates: Values) -> list[Node]:
        return [routine.let(along(value, {**rates, "t": ONE}), at) for value in self.values]

    def rates(self, routine: Routine, at: Values, holds: Sequence[Node]) -> dict[str, Node]:
        """The rates of the states along the surfaces that hold."""
        free = {key: routine.let(drift, at) for key, drift in self.drifts.items()}
        wanted = [-rate for rate in self._crossing_rates(routine, at, free)]
        return self._leapt(routine, at, free, self.shares(routine, at, holds, wanted))

    def placed(self, routine: Routine, at: Values, holds: Sequence[Node], targets: Sequence[Node]) -> dict[str, Node]:
        """The variables, moved so that each surface that holds has its target value."""
        wanted = [target - routine.let(value, at) for value, target in zip(self.values, targets, strict=True)]
        return self._leapt(routine, at, at, self.shares(routine, at, holds, wanted))

    def sticking(self, routine: Routine, at: Values, floors: Sequence[Node]) -> list[Node]:
        """Whether each surface holds, with no white noise: it must be within its shortest step, and able to."""
        let = routine.let
        values = [let(value, at) for value in self.values]
        pulls = [let(row[k], at) for k, row in enumerate(self.coupling)]
        near = [
            let(both(less(pull, 0), at_most(absolute(value), let(rounding, at) - pull * floor)))
            for value, pull, floor, rounding in zip(values, pulls, floors, self.roundings, strict=True)
        ]
        loads = self.loads(routine, at, near)
        return [let(both(is_near, at_most(absolute(load), 0.5))) for is_near, load in zip(near, loads, strict=True)]

    def loads(self, routine: Routine, at: Values, holds: Sequence[Node]) -> list[Node]:
        """The mixture of its sides that each surface needs to hold. Beyond ±1/2 it gives way."""
        free = {key: routine.let(drift, at) for key, drift in self.drifts.items()}
        shares = self.shares(routine, at, holds, [-rate for rate in self._crossing_rates(routine, at, free)])
        return [routine.let(is_above, at) + share - 0.5 for is_above, share in zip(self.is_above, shares, strict=True)]

    def layer(self, routine: Routine, at: Values, k: int) -> Layer:
        value, rates = self.values[k], self.dynamics.drifts | {"t": ONE}

        def rate_on(side: Node) -> Node:
            mirrored = dict(at)
            if self.siblings[k]:  # one may be this surface in other words, and only moving across it shows its jump
                (key,) = self.leaps[k]
                shift = (side * (absolute(value) + self.roundings[k]) - value) / derivative(value, key)
                mirrored[key] = routine.let(at[key] + shift, at)
            return routine.let(on_side(along(value, rates), value, side), mirrored)

        above = rate_on(ONE)
        below = rate_on(-ONE)
        is_below = routine.let(less(value, 0), at)
        return Layer(
            routine.let(absolute(value), at),
            routine.let(where(is_below, -1, 1)),
            routine.let(where(is_below, -below, above)),
            routine.let(where(is_below, above, -below)),
            routine.let(self.dynamics.covariance(value, value) * 0.5, at),
        )

    def held_step(self, routine: Routine, at: Values, k: int, layer: Layer, floor: Node) -> Node:
        """The step of a body that jitters in a thin layer, or else 0. A long step gets the layer right only as far as
        the drift is the same all across it."""
        value = self.values[k]
        hold = routine.let(-larger(layer.away, layer.beyond))
        drag = along(on_side(along(value, self.dynamics.drifts), value, ONE), self.leaps[k]) / self.coupling[k][k]
        settling = layer.diffusion * 2 / (hold * hold)
        turning = routine.let(self.dynamics.local_rate, at)
        spring = setting("least spring") + turning * turning
        unevenness = routine.let(absolute(routine.let(drag, at)) + spring * settling)
        flaw = unevenness * settling
        tolerance = setting("held tolerance")
        reach = layer.diffusion * _WIDTHS / -layer.away + routine.let(self.roundings[k], at)
        is_held = both(greater(hold, 0), less(flaw, _THIN), at_most(layer.gap, reach))
        step = where(greater(flaw, tolerance), smaller(tolerance / unevenness, setting("held")), setting("held"))
        return routine.let(where(is_held, larger(step, floor), 0))

    def _offset(self, routine: Routine, at: Values, k: int) -> tuple[Node, Node]:
        """How far the state that a surface acts on lies beyond it, and the rounding of that."""
        (key,) = self.leaps[k]
        return routine.let(self.values[k] / derivative(self.values[k], key), at), setting(f"nudge {key}")

    def repeats_another(self, routine: Routine, at: Values, k: int) -> Node:
        """Whether surface k lies on an earlier one, as that of sign(2*y) does on that of sign(y)."""
        if not (earlier := [n for n in self.siblings[k] if n < k]):
            return ZERO
        offset, nudge = self._offset(routine, at, k)
        return either(*(at_most(absolute(self._offset(routine, at, n)[0] - offset), nudge) for n in earlier))

    def is_applicable(self, routine: Routine, at: Values, k: int, layer: Layer, h: Node) -> Node:
        """Whether the closed step may be taken at surface k: no other is nearer, and no wall is within its reach."""
        conditions = [self._is_clear_of_walls(routine, at, k, layer, h)]
        if self.siblings[k]:
            offset, nudge = self._offset(routine, at, k)
            others = (self._offset(routine, at, n)[0] for n in self.siblings[k])
            conditions += [at_most(absolute(offset), absolute(other) + nudge) for other in others]
            conditions.append(negated(self.repeats_another(routine, at, k)))
        return both(*conditions)

    def targets(
        self, routine: Routine, layers: Mapping[int, Layer], h: Node, exponentials: Callable[[], tuple[Node, Node]]
    ) -> tuple[list[Node], list[Node]]:
        """The value of each surface after a step that it holds, and its mean over it. With no noise both are 0."""
        ends, means = [ZERO] * len(self.values), [ZERO] * len(self.values)
        for k, layer in layers.items():
            drawn = _slide(routine, layer, h, *exponentials())
            ends[k], means[k] = (routine.let(where(greater(layer.diffusion, 0), value, 0)) for value in drawn)
        return ends, means

    def _is_clear_of_walls(self, routine: Routine, at: Values, k: int, layer: Layer, h: Node) -> Node:
        """Whether a step across the surface is out of reach of the walls, of which it knows nothing."""
        (key,) = self.leaps[k]
        state = self.dynamics.by_key[key]
        sides = [side for side, wall in enumerate(state.walls) if wall.kind == "clamp"]
        if not sides:
            return ONE
        distance = absolute(self.values[k])
        at_walls = [routine.let(distance, {**at, key: routine.let(state.place(side))}) for side in sides]
        clearance = routine.let(joined("fmin", at_walls))
        hold = -larger(layer.away, layer.beyond)
        return either(
            greater(clearance * hold, layer.diffusion * _WIDTHS),
            greater(clearance * clearance, layer.diffusion * 2 * h * setting("deviations") * setting("deviations")),
        )


def _slide(routine: Routine, layer: Layer, h: Node, first: Node, second: Node) -> tuple[Node, Node]:
    """The surface's value after a step, and its mean over the step. `first` and `second` are exponential numbers.

    In an exponential time a Brownian motion falls to its lowest point, and rises from there, by two independent
    exponential distances: this is the Wiener-Hopf factorisation.
    """
    let, (gap, side, away, beyond, diffusion) = routine.let, layer

    def reaches(drift: Node) -> tuple[Node, Node]:
        with_it = let(h * 0.5 * (sqrt(drift * drift + diffusion * 4 / h) + absolute(drift)))
        against = let(diffusion * h / with_it)
        return let(where(greater(drift, 0), with_it, against)), let(where(greater(drift, 0), against, with_it))

    rise, fall = reaches(away)
    past = reaches(beyond)[0]
    lowest = let(gap - fall * first)
    # A fall that would pass the surface starts afresh on it, and what is left of that fall chooses the side.
    crosses = greater(exp(smaller(lowest / fall, 0)) * (rise + past), rise)
    end = let(where(greater(lowest, 0), lowest + rise * second, where(crosses, -past, rise) * second))
    expected = let(gap + rise - fall + exp(-gap / fall) * (fall - past))
    return side * end, side * (expected + (end - expected) * _SHARE_OF_SCATTER)
