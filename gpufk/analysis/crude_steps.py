"""The parts of a pilot run's step in the general form, as routines. Each takes the states' rows, and then the time."""

import math
from collections.abc import Mapping, Sequence

from gpufk.base.caching import cached_property
from gpufk.codegen.bytecode import ArrayFunction
from gpufk.codegen.operations import absolute, at_most, both, copysign, either, less, maximum, where
from gpufk.codegen.routine import Routine
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, along, call, evaluate, joined, number, variable

_STIFF_TURN = 1.5  # a step times a rate that it can no longer follow
_State = dict[str, Node]
_STEP, _LEFT, _LENGTH = map(variable, ("the step", "what is left", "the length"))


def _minimum(first: Node, second: Node) -> Node:
    return call("minimum", first, second)


def _is_finite(node: Node) -> Node:
    return less(absolute(node), math.inf)


def _or_zero(node: Node) -> Node:
    return where(_is_finite(node), node, 0)


class CrudeSteps:
    def __init__(self, dynamics: Dynamics, turn: float) -> None:
        self._dynamics, self._turn = dynamics, turn
        widths = ((state, evaluate(state.place(1) - state.place(0), dynamics.at_start)) for state in dynamics.states)
        self.between_walls = [(state, width) for state, width in widths if math.isfinite(width)]

    def _routine(self, *others: Node) -> tuple[Routine, _State]:
        routine = Routine.function("crude", [*self._dynamics.by_key, "t", *(node.name for node in others)])
        return routine, {key: routine.inputs[key] for key in self._dynamics.by_key}

    def _within_walls(self, routine: Routine, values: Mapping[str, Node]) -> _State:
        def clipped(key: str, value: Node) -> Node:
            state = self._dynamics.by_key[key]
            for side, bounded in enumerate(("maximum", "minimum")):
                if not state.has("wrap") and (state.walls[side].nodes or math.isfinite(state.walls[side].place)):
                    value = call(bounded, value, state.place(side))
            return routine.let(value)

        return {key: clipped(key, value) for key, value in values.items()}

    def _confined(self, routine: Routine, values: _State) -> list[Node]:
        for guard, reset, _ in self._dynamics.all_events:
            values = values | {key: routine.let(where(guard, node, values[key]), values) for key, node in reset}
        return list(self._within_walls(routine, values).values())

    def _with_dampers(self, routine: Routine, values: _State, h: Node) -> _State:
        """Give each damper its force, but no more than would stop its link within a step."""
        for damper, pushes in zip(self._dynamics.dampers, self._dynamics.pushes, strict=True):
            most = absolute(damper.speed / along(damper.speed, pushes)) / h
            force = copysign(_minimum(absolute(damper.explicit), most), damper.explicit)
            values = values | {damper.key: routine.let(force, values)}
        return values

    def _runge_kutta(self, routine: Routine, values: _State, time: Node, h: Node) -> tuple[_State, Node]:
        """Where paths end, and the fastest local rate on their way."""
        let, dynamics = routine.let, self._dynamics
        slopes, changes, fastest = dict.fromkeys(values, ZERO), dict.fromkeys(values, ZERO), ZERO
        for stage, (part, weight) in enumerate(((0, 1), (0.5, 2), (0.5, 2), (1, 1))):
            span, share = let(h * part), let(h * (weight / 6))
            inside = self._within_walls(routine, {key: value + span * slopes[key] for key, value in values.items()})
            at = self._with_dampers(routine, inside, h) | {"t": let(time + h * (0.5 + 0.999999 * (part - 0.5)))}
            slopes = {state.key: let(state.drift, at) for state in dynamics.states}
            changes = {key: let(change + share * slopes[key]) for key, change in changes.items()}
            if stage != 2:
                fastest = let(maximum(fastest, _or_zero(dynamics.local_rate)), at)
        ends = {key: let(value + changes[key]) for key, value in values.items()}
        return self._with_dampers(routine, ends, h), fastest

    @staticmethod
    def _function(routine: Routine, outputs: Sequence[Node]) -> ArrayFunction:
        return ArrayFunction(routine.returns(outputs))

    @cached_property
    def within_walls(self) -> ArrayFunction:
        routine, values = self._routine()
        return self._function(routine, list(self._within_walls(routine, values).values()))

    @cached_property
    def confined(self) -> ArrayFunction:
        """The states after their events, and within their walls."""
        routine, values = self._routine()
        return self._function(routine, self._confined(routine, values))

    @cached_property
    def with_dampers(self) -> ArrayFunction:
        """The states with the dampers' forces, given the length of a step."""
        routine, values = self._routine(_STEP)
        return self._function(routine, list(self._with_dampers(routine, values, _STEP).values()))

    @cached_property
    def runge_kutta(self) -> ArrayFunction:
        """The states after a step of a given length."""
        routine, values = self._routine(_STEP)
        return self._function(routine, list(self._runge_kutta(routine, values, variable("t"), _STEP)[0].values()))

    @cached_property
    def substep(self) -> ArrayFunction:
        """From a step, what is left of it and the length to try: the states, and the last two anew."""
        routine, values = self._routine(_STEP, _LEFT, _LENGTH)
        h = routine.let(_minimum(_LENGTH, _LEFT))
        moved, rate = self._runge_kutta(routine, values, variable("t") + _STEP - _LEFT, h)
        # What is not finite lies past a pole or a root, perhaps by the step alone.
        is_finite = _is_finite(joined("add", [absolute(value) for value in moved.values()]))
        is_taken = routine.let(both(less(rate * h, _STIFF_TURN), either(is_finite, at_most(h, _STEP * 1e-6))))
        ends = (where(is_taken, *pair) for pair in zip(self._confined(routine, moved), values.values(), strict=True))
        longer = _minimum(h * 2, call("divide", number(4 * self._turn), rate))
        return self._function(routine, [*ends, where(is_taken, _LEFT - h, _LEFT), where(is_taken, longer, h * 0.25)])

    @cached_property
    def kick(self) -> ArrayFunction:
        """The states after some noise, from its duration and the rise of each Brownian motion.

        Milstein's rule keeps a state with proportional noise from changing sign.
        """
        rises = [variable(f"rise {n}") for n in range(len(self._dynamics.noises))]
        routine, values = self._routine(_STEP, *rises)
        for column, rise in zip(self._dynamics.noises, rises, strict=True):
            for key, strength in column:
                growth = _or_zero(along(strength, dict(column)))
                values[key] = routine.let(values[key] + strength * rise + growth * (rise * rise - _STEP) * 0.5)
        for one in self._dynamics.boundaries:
            if one.kind == "absorbing":  # which reflects nothing
                values[one.state] = call(("maximum", "minimum")[one.side], values[one.state], number(one.place))
        values = {key: routine.let(value) for key, value in values.items()}
        for key, inside in self._within_walls(routine, values).items():
            values[key] = inside if inside == values[key] else routine.let(inside * 2 - values[key])
        return self._function(routine, self._confined(routine, values))

    @cached_property
    def rates(self) -> ArrayFunction:
        """The local rate, and then the sizes of the drift and of the noise of each state between walls."""
        dynamics, (routine, _) = self._dynamics, self._routine()
        pairs = ((state.drift, dynamics.diffusion(state.node)) for state, _ in self.between_walls)
        return self._function(routine, [_or_zero(dynamics.local_rate), *(absolute(x) for pair in pairs for x in pair)])
