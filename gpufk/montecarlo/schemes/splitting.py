"""Strang splitting (1968), for any system: half of the noise, the drift by a Runge-Kutta rule, and the other half.

The Brownian motions act one after another, and in the second half in reverse. That symmetry gives weak order 2 for
noise of any form with no Lévy areas, as in Ninomiya and Victoir (2008), and the work grows only as the equations do.
A light damping is not swamped, since the drift alone loses next to no energy.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpufk.base import budget
from gpufk.base.caching import cached_property
from gpufk.codegen.operations import larger, setting, sqrt, where
from gpufk.codegen.routine import Routine, Values
from gpufk.montecarlo.lengths import Lengths
from gpufk.montecarlo.step import UNTIL_PINNED, Step
from gpufk.montecarlo.variant import Settings, Variant
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, total, variable
from gpufk.problem.states import TIME, Column

from .dampers import OPERATIONS_OF_A_SOLVE, Dampers, undamped_drifts
from .history_length import HistoryStepChooser
from .modal import modal_drift, operations_of, table_of
from .reflection import Kick, kick_at_walls
from .runge_kutta import ARK4, ARS3, advanced, advanced_in_a_loop, tableau_of_order
from .sliding import Surfaces
from .step_length import Choice, StepChooser, up_to_the_next_output
from .switches import Switch, wall_switches

_OPERATIONS_OF_A_NORMAL, _OPERATIONS_OF_A_LINEAR_STEP = 40, 200
_NUMERICAL_DAMPING = 700  # 144 × 15 × 1.4 / 3, as `longest_turn` derives, less 30%
_LEAST_DAMPING = 0.002  # a ratio that stands in for none
_SENSITIVITY_OF_A_TAIL = 8  # a rare crossing shows a wrong variance as so many times more plain paths would
_GRADING = 3  # steps are graded within a third of the time scale from a reversal: that took the fewest for equal error
_NEAR_A_POLE = 1e-7  # of the shortest step: a drift that has no limit must be followed however fast it gets


@dataclass(frozen=True)
class SplittingVariant(Variant):
    """Strang splitting. Its `peak_lift` is 0: a drift between two kicks overshoots about as much as noise does."""

    @property
    def system(self) -> Dynamics:
        return self.dynamics

    @property
    def order(self) -> int:
        """That of the drift's rule. Laws with memory and dampers have too many corners for order 8 to pay."""
        if self.system.modal:
            return 2 if self.system.modal.links else 4  # exact, but for the cubics that give its peaks
        if self.system.dampers:
            return 4 if self.is_precise else 3
        return 8 if self.is_precise and not self.system.corners else 4

    @property
    def is_rolled(self) -> bool:
        moving = sum(state.drift != ZERO for state in self.system.states)
        return self.is_precise and moving > budget.current().unrolled_states and not self.system.solved_states

    def move(self, step: Step) -> None:
        _StrangStep(step).write()

    def wall_switches(self) -> Iterator[Switch]:
        for state in self.system.states:
            yield from wall_switches(self, state)

    def step_settings(self, lengths: Lengths, nudges: Sequence[float]) -> Settings:
        settings = self.shared_settings(lengths, nudges)
        if self.system.dampers:
            settings["grading"] = _GRADING * lengths.turn
        if self.system.poles:
            settings["least"] = settings["rough"] = lengths.shortest * _NEAR_A_POLE
        return settings

    def identity(self, settings: Settings, intervals: np.ndarray) -> Sequence[float]:
        return *(value for name, value in settings.items() if name != "coefficients"), *intervals.flat

    def model_settings(self, longest: float, dt: float) -> Settings:
        return {"coefficients": table_of(self.system.modal)} if self.system.modal else {}

    @cached_property
    def leniency(self) -> float:
        """How much longer first steps may be, since the error comes from damping and events and not the frequency."""
        system, roles = self.system, {switch.role for switch in self.switches}
        is_additive = all(strength.variables <= {"t"} for strength in system.strengths)
        if roles - {"kink"} or self.has_bends or system.reflected or system.solved_states or 2 in self.orders:
            return 1.0
        if not (is_additive and system.linear_rate and (system.has_noise or system.is_linear)):
            return 1.0
        damping = np.abs(system.eigenvalues.real).max() / system.linear_rate
        return float(f"{1 / max(damping, 1 / 3 if system.is_nonlinear else 1 / 6):.2g}")

    def longest_turn(self, paths: float) -> float:
        """Runge-Kutta's rule adds turn⁵/144 to a damping ratio. The check's steps are four times as long, and take a
        fifteenth of what they show for the bias, which must be under a third of a variance's error, 1.4/√paths."""
        modes = self.system.eigenvalues[self.system.eigenvalues.imag > 0]
        if not len(modes) or self.leniency == 1:
            return math.inf
        ratios = np.maximum(np.abs(modes.real / np.abs(modes)), _LEAST_DAMPING)
        ratios *= (self.system.linear_rate / np.abs(modes)) ** 5
        paths *= _SENSITIVITY_OF_A_TAIL if self.is_rare else 1
        return float(f"{(_NUMERICAL_DAMPING * len(modes) * ratios.min() / math.sqrt(paths)) ** 0.2 / 4:.3g}")

    @property
    def passes_kinks(self) -> bool:
        """Whether steps may pass a kink. That leaves them order 2, which is all that they have under noise."""
        return self.system.has_noise

    @property
    def weight(self) -> int:
        operations = self.routines.step.operations + _OPERATIONS_OF_A_NORMAL * self.routines.normals
        operations += 5 * OPERATIONS_OF_A_SOLVE * len(self.system.dampers)
        operations += operations_of(self.system.modal) if self.system.modal else 0
        return max(1, round(operations / _OPERATIONS_OF_A_LINEAR_STEP))


class _StrangStep:
    def __init__(self, step: Step) -> None:
        self.step = step
        self.let = step.let
        self.variant = step.variant
        self.system = step.variant.system
        self.surfaces = Surfaces(self.system, self.variant.switches)
        self.dampers = Dampers(self.system, step.routine)
        self.speeds: list[Node] = []  # of the dampers after the drift, with the digits that a difference would lose

    def write(self) -> None:
        step = self.step
        let = self.let
        routine = self.step.routine
        tick = setting("tick")
        # Loads are taken just inside the step, since they may jump at its ends.
        start = {**step.before, "t": let(TIME + TIME * tick + 1e-30)}
        if self.variant.fixed:
            choice = Choice(setting("dt"), [], {})
        else:
            chooser = HistoryStepChooser if self.variant.is_precise else StepChooser
            choice = chooser(step, self.surfaces, start).choose()
        h = up_to_the_next_output(step, choice.length)
        times = start["t"], let(TIME + h * 0.5), let((TIME + h) - (TIME + h) * tick)
        ends, means = self.surfaces.targets(routine, choice.layers, h, lambda: (step.exponential(), step.exponential()))
        carried = self._carried_drifts(start, choice.holds)
        columns = list(enumerate(self.system.noises))

        # Noise that varies in time is taken at mid-step in both halves.
        at = self._kicked(start | {"t": times[1]}, columns, h, ZERO, drift_after=carried)
        at = self.surfaces.placed(routine, at, choice.holds, means)
        at = drifted = self._drifted(at, h, times, choice.holds, carried)
        at = self._kicked(at, columns[::-1], h, h * 0.5, drift_before=carried)
        at = self.surfaces.placed(routine, at | {"t": times[2]}, choice.holds, ends)
        if self.system.dampers:
            by_noise = map(Node.__sub__, self.dampers.speeds(at), self.dampers.speeds(drifted))
            at |= self.dampers.forces_at(at, list(map(Node.__add__, self.speeds, by_noise)))
        step.arrive({state.key: state.confined(at[state.key]) for state in self.system.states}, h)

    def _carried_drifts(self, start: Values, holds: Sequence[Node]) -> dict[str, Node]:
        """The drifts that the kicks of reflected states take over, unless a surface holds them.

        A wall reflects noise and a steady drift together exactly, but one after the other only to first order.
        """
        system, carried = self.system, {}
        for key in (state.key for state in system.reflected):
            if not any(system.noise_dies_at(key, side) for side in (0, 1)):
                held = total(hold for hold, on in zip(holds, self.surfaces.values, strict=True) if key in on.variables)
                carried[key] = self.let(where(held, 0, self.let(system.drifts[key], start)))
        return carried

    def _drift_function(self) -> Routine:
        """A routine from the states, the time and the surfaces that hold, to the rates of the states."""
        holds = [f"holds[{k}]" for k in range(len(self.surfaces.values))]
        drift = Routine.function("drift", [*self.system.by_key, "t", *holds])
        inside = {state.key: drift.let(state.confined(state.node)) for state in self.system.states}
        if self.system.dampers:  # and so no surfaces
            return drift.returns(drift.let(rate, inside) for rate in undamped_drifts(self.system).values())
        return drift.returns(self.surfaces.rates(drift, inside, list(map(variable, holds))).values())

    def _drifted(
        self, at: Values, h: Node, times: Sequence[Node], holds: Sequence[Node], carried: Values
    ) -> dict[str, Node]:
        routine = self.step.routine
        states = self.system.states
        function = self._drift_function()
        tableau = tableau_of_order(max(self.variant.order, 4))

        def time_at(part: float) -> Node:
            return {0: times[0], 0.5: times[1], 1: times[2]}.get(part) or self.let(TIME + h * part)

        def slopes_at(stage: list[Node], part: float) -> list[Node]:
            drifts = routine.call(function, [*stage, time_at(part), *holds], copies=len(tableau.weights))
            return [drift - carried.get(state.key, ZERO) for state, drift in zip(states, drifts, strict=True)]

        if self.system.dampers and not self.system.modal:
            by_key, self.speeds = self.dampers.advanced(ARK4 if self.variant.order == 4 else ARS3, at, h, slopes_at)
            ends = list(by_key.values())
        elif self.variant.is_rolled:
            starts, parts = [at[state.key] for state in states], list(map(time_at, tableau.parts))
            ends = advanced_in_a_loop(routine, tableau, starts, h, function, parts, holds)
        else:
            ends = advanced(routine, tableau, [at[state.key] for state in states], h, slopes_at)
        after = {**at, **{state.key: self.let(state.confined(end)) for state, end in zip(states, ends, strict=True)}}
        if self.system.modal:  # of whose states only those of the loads are kept from that rule
            after, self.speeds = modal_drift(self.system, routine, at, after, h, times)
        return after

    def _kicked(
        self,
        before: Values,
        columns: Sequence[tuple[int, Column]],
        h: Node,
        past: Node,
        drift_before: Mapping[str, Node] = {},
        drift_after: Mapping[str, Node] = {},
    ) -> dict[str, Node]:
        """The variables after the noise of half a step, of which the time `past` is over."""
        at = dict(before)
        span = self.let(h * 0.5)
        euler = dict.fromkeys(self.system.noisy, ZERO)  # each state's kick by Euler's rule, per root of time
        at |= {key: self.let(at[key] + drift * span) for key, drift in drift_before.items()}
        for number, column in columns:
            normal = self.step.normal()
            for bridge in self.system.inputs_of("bridge")[number : number + 1]:
                normal, at[bridge.keys[0]] = self._bridged(at[bridge.keys[0]], span, UNTIL_PINNED - past, normal)
            at |= self._by_column(at, column, self.let(sqrt(span)), normal)
            euler |= {key: euler[key] + self.let(strength, before) * normal for key, strength in column}
        at |= {key: self.let(at[key] + drift * span) for key, drift in drift_after.items()}
        for state in self.system.reflected:
            rate = self.let(self.system.covariance(state.node, state.node), before)
            normal = euler[state.key] / sqrt(rate)
            kick = Kick(before[state.key], at[state.key], self.let(rate * span), normal, self.step.exponential())
            at[state.key] = self.let(state.confined(kick_at_walls(self.step.routine, self.system, state, kick)))
        return at

    def _bridged(self, rise: Node, span: Node, left: Node, normal: Node) -> tuple[Node, Node]:
        """The normal number of a kick, given that its Brownian motion is to rise by so much in the time that is left,
        and the rise that then remains. Steps never read the rise, so this number is standard normal too."""
        left = self.let(larger(left, span + 1e-300))
        root = self.let(sqrt(span))
        normal = self.let(rise * root / left + sqrt(larger(-(span / left) + 1, 0)) * normal)
        return normal, self.let(rise - root * normal)

    def _by_column(self, at: Values, column: Column, root: Node, normal: Node) -> dict[str, Node]:
        """The states that one Brownian motion drives, after its kick. Noise that reads those states takes Platen's
        derivative-free rule of weak order 2 (Kloeden and Platen 1992)."""
        let, states = self.let, self.system.by_key
        driven = [key for key, _ in column]
        read = sorted({key for _, strength in column for key in strength.variables if key in states})

        def strengths(shifted: Values) -> list[Node]:
            inside = {key: let(states[key].confined(shifted.get(key, at[key]))) for key in read}
            return [let(strength, inside | {"t": at["t"]}) for _, strength in column]

        def supporting(side: int) -> list[Node]:
            kicked = {key: at[key] + strength * root * side for key, strength in zip(driven, here, strict=True)}
            return strengths(kicked)

        here = strengths({})
        changes = [strength * let(root * normal) for strength in here]
        if not set(driven).isdisjoint(read):
            second_order = let(normal * normal - 1)
            quarter = let(root * 0.25)
            changes = [
                ((above + below + strength * 2) * normal + (above - below) * second_order) * quarter
                for strength, above, below in zip(here, supporting(1), supporting(-1), strict=True)
            ]
        return {key: let(at[key] + change) for key, change in zip(driven, changes, strict=True)}
