"""From the rules for steps to a program: its output times, its intervals and its settings."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpufk.analysis.pilot import PilotRun, moment_after_start, run_pilot
from gpufk.analysis.timeline import onset_of_noise, pieces
from gpufk.base import budget
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO
from gpufk.problem.methods import MonteCarlo

from .extents import rates_near, stiffest_rate
from .input_samples import InputSamples, samples_for
from .lengths import NEVER, Lengths
from .program import Program
from .rules import LONGEST_TURN, SMALLEST_FLOOR, Rules, rules_for, true_paths
from .schemes.switches import Switch
from .variant import Variant

_MOST_STEPS = 1e10
_MOST_BRIDGES = 2**15


def horizon_of(dynamics: Dynamics, times: Sequence[float]) -> float:
    return max(times) or moment_after_start(dynamics)


class Steps(NamedTuple):
    """All of a program that is guessed from a pilot run."""

    lengths: Lengths
    nudges: Sequence[float]
    intervals: np.ndarray
    samples: InputSamples

    def program(self, variant: Variant, seed: int) -> Program:
        settings = variant.settings(self.lengths, self.nudges)
        return Program(variant, self.lengths, settings, self.intervals, seed, self.samples)


def timed_program(
    variant: Variant, times: Sequence[float], method: MonteCarlo, seed: int, frequency: float = 0, refinement: int = 0
) -> tuple[Program, np.ndarray]:
    """A program that records at `times` and at the loads' breakpoints, and all those output times."""
    pilot = run_pilot(variant.dynamics, horizon_of(variant.dynamics, times))
    steps, output_times = timed_steps(variant, pilot, times, method, frequency, refinement)
    return steps.program(variant, seed), output_times


def timed_steps(
    variant: Variant, pilot: PilotRun, times: Sequence[float], method: MonteCarlo, frequency: float, refinement: int
) -> tuple[Steps, np.ndarray]:
    dynamics = variant.dynamics
    horizon = horizon_of(dynamics, times)
    stretches = np.array(pieces(dynamics, horizon))
    rules = rules_for(variant, method, pilot, refinement)
    output_times = np.unique([0.0, *times, *(stretches[:, 1] if max(times) else ())])
    load_rates = stretches[np.searchsorted(stretches[:, 1], (output_times[:-1] + output_times[1:]) / 2), 2]
    time_scale = pilot.free_time_scale if dynamics.oscillator and dynamics.yields else pilot.time_scale
    # An early output needs steps that are short beside its own time, however slow the model.
    rates = np.maximum(max(1 / time_scale, frequency), np.maximum(load_rates, 1 / output_times[1:]))
    # Where the rules may overlook something, close outputs must leave room for the longer steps that would show it.
    whole = np.diff(output_times) * (min(1, rules.of_order(2, 0.25)) if variant.switches or variant.has_bends else 1)
    usual_rate = rates[np.diff(output_times).argmax()] if len(rates) else 1 / time_scale
    samples = samples_for(dynamics, horizon, method.paths, _bridges(rules, method, horizon, usual_rate))
    first_guess = min(rules_for(variant, method, pilot, 0).longest, LONGEST_TURN) / usual_rate
    whole = np.minimum(whole, samples.finest * _share_of_a_sample(variant, rules, first_guess / samples.finest))
    level = dynamics.finish.level if dynamics.finish and variant.watches_levels else np.inf
    longest = np.minimum(rules.longest / rates, whole)
    intervals = np.column_stack([output_times[:-1], np.diff(output_times), longest, np.full(len(rates), level)])
    earliest = output_times[1:].min(initial=horizon)
    time_scale = min(pilot.time_scale, earliest)
    return _steps(variant, intervals, rules, pilot, time_scale, (earliest, horizon), method, samples), output_times


def _bridges(rules: Rules, method: MonteCarlo, horizon: float, rate: float) -> int:
    """How many times the Brownian bridges of a rare run are pinned: about once a step."""
    step = rules.of_order(2, method.dt) if method.dt else min(rules.longest, rules.turn) / rate
    return int(np.clip(math.ceil(horizon / step * (1 - 1e-9)), 1, _MOST_BRIDGES))


def _share_of_a_sample(variant: Variant, rules: Rules, first_guess: float) -> float:
    """No step straddles a sample, so samples too must leave room for the longer steps that measure the bias. They need
    not where the rules would allow those longer steps and more, or where a step has only Runge-Kutta's error."""
    dynamics = variant.dynamics
    is_plain = dynamics.is_linear and not dynamics.has_walls and not (dynamics.strengths or 2 in variant.orders)
    return 1 if dynamics.has_noise and (is_plain or first_guess >= 4) else min(1, rules.of_order(2, 0.25))


def exit_program(
    variant: Variant,
    levels: np.ndarray,
    method: MonteCarlo,
    seed: int,
    pilot: PilotRun,
    time_scale: float,
    refinement: int = 0,
) -> Program:
    """A program that records when each of the rising `levels` is reached."""
    rules = rules_for(variant, method, pilot, refinement)
    first_guess = method.dt or rules_for(variant, method, pilot, 0).longest * time_scale
    # Longer steps get the time that the first guess has, or they would wait much longer for an exit that never comes.
    longest_wait = budget.current().steps_to_an_exit * first_guess
    intervals = np.array([(0, longest_wait, rules.longest * time_scale, level) for level in levels])
    span = (time_scale, time_scale)
    return _steps(variant, intervals, rules, pilot, time_scale, span, method, InputSamples()).program(variant, seed)


def _steps(
    variant: Variant,
    intervals: np.ndarray,
    rules: Rules,
    pilot: PilotRun,
    time_scale: float,
    outputs: tuple[float, float],
    method: MonteCarlo,
    samples: InputSamples,
) -> Steps:
    """The steps in some intervals. `outputs` are the first time that is asked for, and the last."""
    dynamics, (earliest, horizon) = variant.dynamics, outputs
    if variant.single:
        _require_single_range(pilot)
    dt = rules.of_order(2, min(method.dt or 0.0, samples.finest))
    turn = LONGEST_TURN if dt else rules.turn
    longest = min(dt or intervals[:, 2].max(initial=horizon * 1e-9), turn / (dynamics.linear_rate or 1e-300))
    intervals[:, 2] = dt or np.minimum(intervals[:, 2], longest)
    if not variant.exits:
        require_few_steps(intervals, ", or lengthen dt" * variant.fixed)
    # Without noise a mass can rest on a wall or a jump, where it takes the shortest step all the time.
    has_stops = bool(dynamics.impacts) or any(switch.role == "jump" for switch in variant.switches)
    may_rest = has_stops and onset_of_noise(dynamics, horizon) >= horizon
    shortest = max(rules.shortest * time_scale, rules.of_order(1, 1e-7 * horizon) * may_rest)
    turn = min(rules.longest, rules.turn)
    stiff_step = math.inf if dt else turn / (2 * stiffest_rate(variant, pilot) or 1e-300)  # for the steepest force
    shortest = min(max(min(shortest, stiff_step), 1e-2 * SMALLEST_FLOOR * time_scale), longest)
    rough_step = rules.of_order(1, 0.6 / math.sqrt(rules.paths)) * time_scale

    def floor(switch: Switch) -> float:
        """A smooth switch is closed in on in a few steps, but noise makes a path linger near a rough one."""
        if switch.role == "kink" and variant.passes_kinks:
            beside = rates_near(variant, pilot).get(switch.value) or stiffest_rate(variant, pilot)
            return max(turn / max(1 / time_scale, 2 * beside), shortest)
        if not switch.is_rough:
            return shortest
        if switch.role == "threshold":  # a touch between steps is missed, which is of order 1/2
            return rules.of_order(0.5, 0.01 / rules.paths) * time_scale + 1e-2 * SMALLEST_FLOOR * time_scale
        by_role = turn * time_scale / 2 if switch.role in ("corner", "kink") else rough_step
        return max(min(by_role, stiff_step), shortest)

    # A long step of a held body would hide the peaks of its jitter.
    watched = [maximum.of for maximum in variant.maxima.values()]
    watches_jitter = any(node.is_truth_value or variant.system.diffusion(node) != ZERO for node in watched)
    held_step = rules.of_order(1, min(LONGEST_TURN, 0.8 * true_paths(variant, method) ** -0.25)) * time_scale
    lengths = Lengths(
        dt,
        longest,
        shortest,
        turn,
        rules.deviations,
        longest_elastic=min(rules.longest * pilot.time_scale, longest),
        rough=rough_step,
        held=0.0 if watches_jitter else held_step,
        held_tolerance=rules.of_order(1, 0.3 / math.sqrt(true_paths(variant, method))),
        floors=tuple(map(floor, variant.switches)),
        earliest=earliest,
        horizon=horizon,
    )
    intervals = np.vstack([intervals, (0, NEVER, longest, np.inf)])
    return Steps(lengths, variant.nudges(pilot), intervals, samples)


def require_few_steps(intervals: np.ndarray, advice: str = "") -> None:
    if (steps := np.sum(intervals[..., 1] / intervals[..., 2], axis=-1).max()) > _MOST_STEPS:
        raise ValueError(f"each path would take {steps:.1e} steps: shorten the times{advice}")


def _require_single_range(pilot: PilotRun) -> None:
    for low, high in pilot.reach:
        if high > low and not max(1e-12, 1e-3 * max(-low, high)) < high - low < 1e12:
            raise ValueError(
                f'single precision cannot resolve a motion between {low:.8g} and {high:.8g}: use precision="double"'
            )
