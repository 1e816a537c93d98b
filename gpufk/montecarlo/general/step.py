"""One step of any system: half of the noise, the drift by Runge-Kutta's rule of order 4, and the other half.

The Brownian motions act one after another, and in the second half in reverse. That symmetry gives weak order 2 for
noise of any form with no Lévy areas, and the work grows only as the equations do. A light damping is not swamped,
since the drift alone loses next to no energy.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gpufk.montecarlo.program import Variant
from gpufk.problem.dynamics import Column, Dynamics, State
from gpufk.problem.expressions import ZERO, Node, call, total, variable
from gpufk.problem.motion import TIME

from .events import Switch
from .formulas import SETTING, greater, larger, less, sqrt, where
from .history_length import HistoryChooser
from .length import Choice, Chooser
from .reflection import Kick, kick_at_walls
from .routine import Routine
from .runge_kutta import advanced, tableau_of_order
from .sliding import Surfaces, Values, slide_by_chance

# The inputs of `move` after the states, as in kernels/general_step.h. The last is the time until a bridge is pinned.
CLOCK = ("t", "level", "longest", "remaining", "bridge")


class Step(NamedTuple):
    move: Routine  # from the states, clock, integrals, peaks and normal numbers, to the states and the step's length
    confine: Routine  # from the states to the states and what the impacts add
    normals: int


def _within(state: State, value: Node) -> Node:
    for side, bounded in enumerate(("fmax", "fmin")):
        if state.walls[side].kind in ("clamp", "impact"):
            value = call(bounded, state.place(side), value)  # in this order, what is not a number stays so
    return value


class _Mover:
    def __init__(self, variant: Variant, dynamics: Dynamics, switches: tuple[Switch, ...]) -> None:
        self.variant, self.dynamics, self.switches = variant, dynamics, switches
        self.surfaces = Surfaces(dynamics, switches)
        integrals = [f"integral[{n}]" for n in range(len(variant.integrands))]
        peaks = [f"peak[{n}]" for n in range(len(variant.watched))]
        self.move = Routine("move", [*dynamics.by_key, *CLOCK, *integrals, *peaks], len(dynamics.states))
        self.let, self.normals = self.move.let, 0
        holds = [f"holds[{k}]" for k in range(len(self.surfaces.values))]
        self.drift = Routine("drift", [*dynamics.by_key, "t", *holds])
        inside = {state.key: self.drift.let(_within(state, state.node)) for state in dynamics.states}
        self.drift.finish(list(self.surfaces.rates(self.drift, inside, list(map(variable, holds))).values()))

    def _normal(self) -> Node:
        self.move.inputs.append(f"normals[{self.normals}]")
        self.normals += 1
        return variable(self.move.inputs[-1])

    def _chi_square(self) -> Node:
        """Twice an exponential number."""
        return self.let(total(normal * normal for normal in (self._normal(), self._normal())))

    def build(self) -> Routine:
        let, tick, remaining = self.let, SETTING["tick"], variable("remaining")
        # Loads are taken just inside the step, since they may jump at its ends.
        start = {state.key: state.node for state in self.dynamics.states} | {"t": let(TIME + TIME * tick + 1e-30)}
        if self.variant.fixed:
            choice = Choice(SETTING["dt"], [], {})
        else:
            kind = HistoryChooser if self.variant.is_precise else Chooser
            choice = kind(self.variant, self.dynamics, self.switches, self.move, start).choose(self.surfaces)
        h = let(where(less(choice.length * SETTING["slack"], remaining), choice.length, remaining))
        times = start["t"], let(TIME + h * 0.5), let((TIME + h) - (TIME + h) * tick)

        ends, means = [ZERO] * len(choice.holds), [ZERO] * len(choice.holds)
        for k, layer in choice.layers.items():
            slid = slide_by_chance(self.move, layer, h, self._chi_square() * 0.5, self._chi_square() * 0.5)
            ends[k], means[k] = (let(where(greater(layer.diffusion, 0), value, 0)) for value in slid)
        carried = self._carried(start, choice.holds)
        columns = list(enumerate(self.dynamics.noises))
        # Noise that varies in time is taken at mid-step in both halves.
        at = self._kicked(start | {"t": times[1]}, columns, h, ZERO, drift_after=carried)
        at = self.surfaces.placed(self.move, at, choice.holds, means)
        at = self._drifted(at, h, times, choice.holds, carried)
        at = self._kicked(at, columns[::-1], h, h * 0.5, drift_before=carried)
        at = self.surfaces.placed(self.move, at | {"t": times[2]}, choice.holds, ends)
        if self.variant.stopwatch:
            level, reached = self.variant.stopwatch
            at[reached] = where(less(variable("peak[0]"), variable(level)), TIME + h, variable(reached))
        return self.move.finish([*(_within(state, at[state.key]) for state in self.dynamics.states), h])

    def _carried(self, start: Values, holds: Sequence[Node]) -> dict[str, Node]:
        """A wall reflects noise and a steady drift together exactly, and one after the other only to first order. So
        the kicks of a reflected state take over the drift that it starts with, unless a surface holds it."""
        dynamics, carried = self.dynamics, {}
        for key in (state.key for state in dynamics.reflected):
            if not any(dynamics.noise_dies_at(key, side) for side in (0, 1)):
                held = total(hold for hold, on in zip(holds, self.surfaces.values, strict=True) if key in on.variables)
                carried[key] = self.let(where(held, 0, self.let(dynamics.drifts[key], start)))
        return carried

    def _drifted(
        self, at: Values, h: Node, times: Sequence[Node], holds: Sequence[Node], carried: Values
    ) -> dict[str, Node]:
        def slopes_at(stage: list[Node], part: float) -> list[Node]:
            time = {0: times[0], 0.5: times[1], 1: times[2]}.get(part) or self.let(TIME + h * part)
            drifts = self.move.call(self.drift, [*stage, time, *holds], len(tableau.weights))
            return [drift - carried.get(key, ZERO) for key, drift in zip(self.dynamics.by_key, drifts, strict=True)]

        tableau = tableau_of_order(8 if self.variant.is_precise else 4)
        ends = advanced(self.move, tableau, [at[key] for key in self.dynamics.by_key], h, slopes_at)
        return {
            **at,
            **{own.key: self.let(_within(own, end)) for own, end in zip(self.dynamics.states, ends, strict=True)},
        }

    def _kicked(
        self,
        before: Values,
        columns: Sequence[tuple[int, Column]],
        h: Node,
        past: Node,
        drift_before: Mapping[str, Node] = {},
        drift_after: Mapping[str, Node] = {},
    ) -> dict[str, Node]:
        """By the noise of half a step, of which the time `past` is over."""
        at, span, euler = dict(before), self.let(h * 0.5), dict.fromkeys(self.dynamics.rough, ZERO)
        at |= {key: self.let(at[key] + drift * span) for key, drift in drift_before.items()}
        for number, column in columns:
            normal = self._normal()
            for bridge in self.dynamics.tracks_of("bridge")[number : number + 1]:
                normal, at[bridge.keys[0]] = self._bridged(at[bridge.keys[0]], span, variable("bridge") - past, normal)
            at |= self._by_column(at, column, self.let(sqrt(span)), normal)
            euler |= {key: euler[key] + self.let(strength, before) * normal for key, strength in column}
        at |= {key: self.let(at[key] + drift * span) for key, drift in drift_after.items()}
        for state in self.dynamics.reflected:
            rate = self.let(self.dynamics.covariance(state.node, state.node), before)
            kick = Kick(
                before[state.key],
                at[state.key],
                self.let(rate * span),
                euler[state.key] / sqrt(rate),
                self._chi_square() * 0.5,
            )
            at[state.key] = self.let(_within(state, kick_at_walls(self.move, self.dynamics, state, kick)))
        return at

    def _bridged(self, rise: Node, span: Node, left: Node, normal: Node) -> tuple[Node, Node]:
        """The normal number of a kick, given that its Brownian motion is to rise by so much in the time that is left,
        and the rise that then remains. Steps never read the rise, so this number is standard normal too."""
        left, root = self.let(larger(left, span + 1e-300)), self.let(sqrt(span))
        normal = self.let(rise * root / left + sqrt(larger(-(span / left) + 1, 0)) * normal)
        return normal, self.let(rise - root * normal)

    def _by_column(self, at: Values, column: Column, root: Node, normal: Node) -> dict[str, Node]:
        """Noise that reads the states which it drives takes Platen's rule of weak order 2, with no derivative."""
        let, moved = self.let, {key for key, _ in column}
        read = {key for _, strength in column for key in strength.variables if key in self.dynamics.by_key}

        def strengths(shifted: Values) -> list[Node]:
            inside = {key: let(_within(self.dynamics.by_key[key], shifted.get(key, at[key]))) for key in sorted(read)}
            return [let(strength, inside | {"t": at["t"]}) for _, strength in column]

        here = strengths({})
        changes = [strength * let(root * normal) for strength in here]
        if not moved.isdisjoint(read):
            up, down = (
                strengths(
                    {key: at[key] + strength * root * side for (key, _), strength in zip(column, here, strict=True)}
                )
                for side in (1, -1)
            )
            changes = [
                ((above + below + strength * 2) * normal + (above - below) * let(normal * normal - 1))
                * let(root * 0.25)
                for strength, above, below in zip(here, up, down, strict=True)
            ]
        return {key: let(at[key] + change) for (key, _), change in zip(column, changes, strict=True)}


def _confine(variant: Variant, dynamics: Dynamics) -> Routine:
    routine = Routine("confine", list(dynamics.by_key), len(dynamics.states))
    at = {state.key: routine.let(_within(state, state.node)) for state in dynamics.states}
    jumps = [ZERO] * len(variant.jumps)
    for state in dynamics.states:
        if state.has("wrap"):
            low, high, value = state.place(0), state.place(1), at[state.key]
            value -= (high - low) * call("rint", (value - (low + high) * 0.5) / (high - low))
            at[state.key] = routine.let(where(less(value, high), value, value - (high - low)))
        for side in (side for side, wall in enumerate(state.walls) if wall.kind == "impact"):
            hits, velocity = routine.let(state.pushes_on(side), at), state.drift.name
            before = {
                "y": at[velocity],
                "restitution": state.restitution(side),
            }
            jumps = [
                routine.let(so_far + where(hits, routine.let(node, before), 0))
                for so_far, node in zip(jumps, variant.jumps, strict=True)
            ]
            rebound = _within(dynamics.by_key[velocity], at[velocity] * -before["restitution"])
            at[velocity] = routine.let(where(hits, rebound, at[velocity]))
    return routine.finish([*at.values(), *jumps])


def step_of(variant: Variant, dynamics: Dynamics, switches: tuple[Switch, ...]) -> Step:
    mover = _Mover(variant, dynamics, switches)
    move = mover.build()
    return Step(move, _confine(variant, dynamics), mover.normals)
