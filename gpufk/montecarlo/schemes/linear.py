"""An exponential integrator, for one mass with additive noise.

The spring, the dashpot and the load's filter take their exact Gaussian step, which `transition` tabulates. Any other
force is frozen for that step, and then corrected for its change, which gives weak order 2. With fixed steps and no
force this is the scheme of Mertz, Stadler and Wylie.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpufk.base.caching import cached_property
from gpufk.base.per_point import largest, least
from gpufk.codegen.operations import (
    absolute,
    at_most,
    both,
    either,
    equal,
    greater,
    larger,
    rough_cube_root,
    rough_square_root,
    setting,
    smaller,
    unequal,
    where,
)
from gpufk.codegen.routine import Values
from gpufk.montecarlo.lengths import NEVER, Lengths
from gpufk.montecarlo.step import REMAINING, Step
from gpufk.montecarlo.variant import Settings, Variant
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, evaluate, total, with_parameters
from gpufk.problem.oscillator import DELTA, Oscillator, Q, Y
from gpufk.problem.states import TIME

from .sliding import Surfaces
from .step_length import Choice, StepChooser, up_to_the_next_output
from .switches import leap
from .transition import Transition, fitted_entries, fixed_entries, transition_settings


@dataclass(frozen=True)
class LinearVariant(Variant):
    # An integrated Brownian motion's is 0.0404 ± 0.0004 on 20,000 finely stepped paths. 96% of peaks show as a turn.
    peak_lift = 0.042
    overlapped = 6

    @cached_property
    def mass(self) -> Oscillator:
        """The oscillator with the numbers in its expressions as parameters, so that other numbers take one kernel."""
        mass = self.dynamics.mass
        assert mass is not None
        force, slip, envelope = map(with_parameters, (mass.force, mass.slip, mass.envelope))
        return replace(mass, force=force, slip=slip, envelope=envelope)

    @cached_property
    def system(self) -> Dynamics:
        return self.dynamics.with_oscillator(self.mass)

    @property
    def surfaces(self) -> list[Node]:
        return [surface for surface in super().surfaces if leap(self.system, surface).keys() == {"y"}]

    def move(self, step: Step) -> None:
        _LinearStep(step, self.mass).write()

    def model_settings(self, longest: float, dt: float) -> Settings:
        mass = self.mass
        return {
            **transition_settings(mass, longest, dt, self.single),
            "low": largest(mass.low, -NEVER),
            "high": least(mass.high, NEVER),
            "damping": mass.damping,
            "stiffness": mass.squared_frequency,
            "plastic stiffness": mass.squared_frequency * mass.hardening,
        }

    def step_settings(self, lengths: Lengths, nudges: Sequence[float]) -> Settings:
        mass, load = self.mass, self.mass.load
        times = (np.arange(20_000) + 0.5) * (lengths.horizon / 20_000) if mass.envelope.variables else 0.0
        noise = lengths.deviations * load.sigma * float(np.abs(evaluate(mass.envelope, {"t": times})).max())
        margin = 0.0 if load.filters else noise
        return {
            **self.shared_settings(lengths, [*nudges, nudges[0]]),
            "least spring": abs(mass.squared_frequency) + lengths.earliest**-2,
            "velocity margin": margin,  # how far the noise is taken to move the velocity, per root of time
            "position margin": (margin / math.sqrt(3)) ** (2 / 3),
            "load margin": noise * math.hypot(*load.output) * math.sqrt(lengths.longest),  # a filter's change in a step
            "longest elastic": lengths.longest_elastic if mass.yields else lengths.longest,
            "nearly dt": lengths.dt * (1 - (1e-4 if self.single else 1e-7)),
        }

    def identity(self, settings: Settings, intervals: np.ndarray) -> Sequence[float]:
        def named(*names: str) -> list[float]:
            return [settings[name] for name in names]

        mass, load = self.mass, self.mass.load
        numbers = [*mass.start, *named("low", "high"), mass.restitution, mass.damping, mass.stiffness, mass.hardening]
        numbers += named("velocity margin", "position margin", "load margin", "turn", "least", "longest elastic")
        numbers += [*named("longest fitted", "dt"), *(*load.output, 0, 0)[:2], *(*load.spread, 0, 0)[:2]]
        numbers += list(intervals.flat)
        has_cubics = any(self.rate_within_steps(maximum.of) != ZERO for maximum in self.maxima.values())
        if self.switches or self.has_bends or has_cubics:
            numbers += [*named("nudge q", "nudge y"), load.sigma, *named("rough", "held", "held tolerance")]
            numbers += named("least spring") + (named(*(f"floor {n}" for n in range(len(self.switches)))) or [0])
        return numbers

    @property
    def has_a_common_step(self) -> bool:
        return self.fixed and self.dynamics.is_linear and not (self.accumulators or self.system.inputs)

    @property
    def steps_exactly(self) -> bool:
        return self.dynamics.is_linear

    @property
    def steps_exactly_between_switches(self) -> bool:
        return self.mass.local_rate == ZERO and not (self.mass.slips or self.dynamics.depends_on_time or self.observed)

    @property
    def has_events(self) -> bool:
        return super().has_events or (self.system.has_walls and not self.fixed)


class _WallChooser(StepChooser):
    """Adds one limit for both walls and the end of a yield, which costs a third of what their three switches would."""

    def __init__(self, step: Step, surfaces: Surfaces, is_plastic: Node) -> None:
        super().__init__(step, surfaces, step.before)
        self.is_plastic = is_plastic

    def _limits(self, holds: list[Node], rates: Values) -> list[Node]:
        limits = super()._limits(holds, rates)
        return [*limits, self._let(larger(self._until_wall(), setting("least")))] if self.system.has_walls else limits

    def _until_wall(self) -> Node:
        """The longest step in which the mass is all but sure to meet no wall and, if it is yielding, not to stop."""
        let = self._let
        margin = setting("velocity margin")
        push = let(absolute(self.system.drifts["y"]) + setting("load margin"))
        speed = let(absolute(Y))
        until_turning = let(speed * speed / (margin * margin + push * 2 * speed))

        def creep(gap: Node) -> Node:
            """The speed at which the noise and the acceleration may close a gap."""
            return setting("position margin") * rough_cube_root(gap) + rough_square_root(push * gap)

        above = setting("high") - Q
        below = Q - setting("low")
        is_rising = greater(Y, 0)
        ahead = let(where(is_rising, above, below))
        behind = let(where(is_rising, below, above))
        until_ahead = ahead / (speed + creep(ahead))
        until_behind = larger(behind / creep(behind), until_turning * 2)
        elastic = smaller(smaller(until_behind, until_ahead), setting("longest elastic"))
        return where(self.is_plastic, until_turning, elastic)


class _LinearStep:
    def __init__(self, step: Step, mass: Oscillator) -> None:
        self.step = step
        self.let = step.let
        self.mass = mass
        self.system = step.variant.system
        self.filters = [key for load in self.system.filters for key in load.keys]
        self.is_plastic = step.let(mass.is_on_a_plastic_line)
        self.normals = [step.normal() for _ in range(len(self.filters) + 2)]

    def write(self) -> None:
        step, let, before = self.step, self.let, self.step.before
        surfaces = Surfaces(self.system, step.variant.switches)
        if step.variant.fixed:
            choice = Choice(ZERO, [], {})
            h, *entries = self._fixed_step()
        else:
            choice = _WallChooser(step, surfaces, self.is_plastic).choose()
            h = up_to_the_next_output(step, choice.length)
            entries = fitted_entries(step.routine, self.mass, h, self.is_plastic)
            step.stages = [[h], entries]
        changes = self._changes(Transition.of(entries, len(self.filters)), h, surfaces.sided(self.mass.force))
        if choice.holds:
            changes |= self._sliding_changes(surfaces, choice, h, changes)

        position = self.system.by_key["q"]
        free = let(Q + changes["q"])
        q = let(position.confined(free))
        if step.variant.fixed and position.has("impact"):
            step.may_meet_events = let(unequal(q, free))
            q, h, changes = self._shortened_to_wall(q, free, h, changes)
        ends = {key: before[key] + change for key, change in changes.items()} | {"q": q}
        if self.mass.yields:
            # Only on a bound: elsewhere this is the position's rounding, which would pass for a tiny drift.
            excess = where(equal(absolute(q), position.place(1)), changes["q"] - (q - Q), 0)
            ends["delta"] = step.added(before["delta"], excess)
        step.arrive(ends, h)

    def _fixed_step(self) -> list[Node]:
        """The length of a step and the entries of its transition. The last before an output time may be shorter."""
        routine = self.step.routine
        short = up_to_the_next_output(self.step, setting("longest fitted"))
        return routine.when(
            at_most(REMAINING, setting("nearly dt")),
            [short, *fitted_entries(routine, self.mass, short, self.is_plastic)],
            [setting("dt"), *fixed_entries(self.mass, self.is_plastic)],
        )

    def _changes(self, transition: Transition, h: Node, force_law: Node) -> dict[str, Node]:
        """What the step adds to the filter's states, the position and the velocity, walls aside."""
        let, mass, before = self.let, self.mass, self.step.before
        *of_filters, of_position, of_velocity = transition.driven(self.normals, [before[key] for key in self.filters])
        # Loads are frozen at mid-step, which is of order 2 and never falls on one of their jumps.
        middle = {"t": let(TIME + h * 0.5)}
        envelope, force = let(mass.envelope, middle), let(force_law, middle)
        push = let(force + mass.spring)
        stiffness = where(self.is_plastic, setting("plastic stiffness"), setting("stiffness"))
        loss = setting("damping") * transition.impulse_response + stiffness * transition.step_response
        travel = envelope * of_position + transition.impulse_response * Y + transition.step_response * push
        dq = let(travel * mass.per_y)
        dy = let(envelope * of_velocity - loss * Y + transition.impulse_response * push)
        if mass.is_nonlinear:
            slip = let(mass.slip, middle)
            dq = let(dq + h * slip)
            predicted = middle | self._displaced(dq) | {"y": let(Y + dy)}
            gain = let(force_law, predicted) - force
            by_velocity = h * (1 / 6) * gain * mass.per_y
            dq = let(dq + h * ((let(mass.slip, predicted) - slip) * 0.5 + by_velocity))
            dy = let(dy + h * 0.5 * gain)
        return dict(zip(self.filters, map(let, of_filters), strict=True)) | {"q": dq, "y": dy}

    def _displaced(self, distance: Node) -> dict[str, Node]:
        """The position within its walls after a displacement, and the plastic deformation that takes the rest."""
        free = self.let(Q + distance)
        q = self.let(self.system.by_key["q"].confined(free))
        return {"q": q, "delta": self.let(DELTA + (free - q))} if self.mass.yields else {"q": q}

    def _sliding_changes(self, surfaces: Surfaces, choice: Choice, h: Node, changes: Values) -> dict[str, Node]:
        """The changes of the position and the velocity, with a step along or across a surface where one holds."""
        let, routine, before, velocity = self.let, self.step.routine, self.step.before, self.mass.velocity
        # Lanes that slide have no other use for the step's first normal numbers.
        first = let(total(normal * normal for normal in self.normals[:2]) * 0.5)
        second = self.step.exponential() if choice.layers else ZERO
        ends, means = surfaces.targets(routine, choice.layers, h, lambda: (first, second))
        filters = {key: let(before[key] + changes[key] * 0.5) for key in self.filters}
        middle = {**before, **filters, **self._displaced(h * 0.5 * velocity), "t": let(TIME + h * 0.5)}
        dq = let(h * velocity, surfaces.placed(routine, middle, choice.holds, means))
        end = {**before, **self._displaced(dq), "t": let(TIME + h)}
        dy = surfaces.placed(routine, end, choice.holds, ends)["y"] - Y
        dq, dy = routine.when(either(*choice.holds), [dq, dy], [changes["q"], changes["y"]])
        return {"q": dq, "y": dy}

    def _shortened_to_wall(
        self, wall: Node, free: Node, h: Node, changes: Values
    ) -> tuple[Node, Node, dict[str, Node]]:
        """The position, length and changes of the paper's step, which stops where its chord meets a wall.

        A path that starts on that wall without moving outward takes the whole step, or chattering would stop the clock.
        """
        is_resting = both(equal(Q, wall), at_most(Y * changes["q"], 0))
        share = where(is_resting, 1, (wall - Q) / changes["q"])
        others = {key: change for key, change in changes.items() if key != "q"}
        whole = [h, *others.values()]
        at_wall = [wall, *(part * share for part in whole)]
        q, h, *shortened = self.step.routine.when(self.step.may_meet_events, at_wall, [free, *whole])
        return q, h, dict(zip(others, shortened, strict=True))
