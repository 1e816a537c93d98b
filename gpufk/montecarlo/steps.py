"""How long the steps are. The rules guess at a bias under a third of the standard error, which falls as 1/√paths.

Each `refinement` divides the bias of every rule by four, and one below zero multiplies it. bias.py measures with those.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..dynamics import Dynamics
from ..expressions import ONE, ZERO, derivative, evaluate
from ..methods import MonteCarlo
from ..survey import Survey, survey
from ..timeline import pieces
from .events import Switch
from .extents import stiffest_rate
from .program import Program, Settings, Switching, Variant
from .transition import tabulate

_LONGEST_TURN = 0.25  # a step times the fastest rate of the linear part
_LONGEST_COARSE_TURN = 1.0
_MOST_EFFECTIVE_PATHS = 1e14
_MOST_FOR_LONGEST = 1e10  # steps finer than for this many paths are left for the measurement to ask for
_PATHS_WITHOUT_NOISE = 1e5
_MOST_STEPS = 1e10
_MOST_STEPS_TO_EXIT = 2e7
_SMALLEST_FLOOR = 1e-9  # of the pace; far below it a step moves the position by less than its rounding
_NEVER = 1e30


@dataclass(frozen=True)
class Rules:
    """Steps as fractions of the time in which the motion changes."""

    longest: float
    shortest: float
    turn: float  # the longest of all, however exact the step
    deviations: float  # by which a step stays clear of an event
    paths: float  # that the standard error stands for
    refinement: int

    def of_order(self, order: float, step: float) -> float:
        """A first guess, refined, for a step whose bias is of this order."""
        return step * 4 ** (-self.refinement / order)


def impact_count_exponent(restitution: float) -> float:
    """β, where the rate of impacts slower than v is proportional to v^β: it solves e^(−β) = 2 cos(π(1 − β)/3)."""
    beta = np.linspace(1e-3, 2, 2000)
    return float(beta[restitution**-beta <= 2 * np.cos(np.pi * (1 - beta) / 3) + 1e-12].max(initial=0))


def missed_impacts(dynamics: Dynamics) -> float:
    """About the share of impacts that even the shortest steps miss."""
    return _SMALLEST_FLOOR ** (impact_count_exponent(dynamics.restitution) / 2)


def effective_paths(found: Survey, paths: int) -> float:
    """Weak noise makes the standard error small beside the motion, just as more paths would."""
    if found.scatter == 0:
        return _MOST_EFFECTIVE_PATHS
    return min(_MOST_EFFECTIVE_PATHS, paths * max(1, found.speed / found.scatter) ** 2)


def _true_paths(variant: Variant, method: MonteCarlo) -> float:
    return method.paths if variant.dynamics.load.sigma else _PATHS_WITHOUT_NOISE


def _is_exact_between_switches(variant: Variant) -> bool:
    dynamics = variant.dynamics
    is_steady = dynamics.local_rate == ZERO and dynamics.slip == ZERO and not dynamics.depends_on_time
    return is_steady and not (variant.integrands or variant.watched)


def _rules(variant: Variant, method: MonteCarlo, found: Survey, refinement: int) -> Rules:
    dynamics, paths = variant.dynamics, effective_paths(found, method.paths)
    rules = Rules(math.inf, 0.0, 0.0, 0.0, paths, refinement)
    longest, smooth = math.inf, min(paths, _MOST_FOR_LONGEST)
    if variant.integrands or not dynamics.is_linear:
        count = _true_paths(variant, method) if _is_exact_between_switches(variant) else smooth
        longest = rules.of_order(2, min(_LONGEST_TURN, 0.8 * count**-0.25))
    if variant.watched:  # a peak between steps, which costs an exit time a whole further wait
        factor = 1.25 if variant.exits else 1.5
        longest = min(longest, rules.of_order(1.5, min(_LONGEST_TURN, factor * smooth ** (-1 / 3))))
    turn = min(rules.of_order(2, _LONGEST_TURN), _LONGEST_TURN if math.isinf(longest) else _LONGEST_COARSE_TURN)

    shortest = rules.of_order(1, max((0.3 if dynamics.wall == "yield" else 0.03) / math.sqrt(paths), _SMALLEST_FLOOR))
    if ONE in variant.jumps:  # impacts slower than the root of the step are missed
        order = max(impact_count_exponent(dynamics.restitution), 0.1) / 2
        shortest = min(shortest, max(rules.of_order(order, (0.1 / math.sqrt(paths)) ** (1 / order)), _SMALLEST_FLOOR))
    deviations = max(3.5, 0.3 + math.sqrt(math.log(paths)))
    if refinement and not variant.fixed:  # a normal tail falls as exp(−deviations²/2)
        deviations = math.sqrt(deviations**2 + 2 * math.log(4) * refinement)
    longest = longest if math.isinf(longest) else min(longest, turn)
    return replace(rules, longest=longest, shortest=shortest, turn=turn, deviations=deviations)


def timed_program(
    variant: Variant, times: Sequence[float], method: MonteCarlo, seed: int, frequency: float = 0, refinement: int = 0
) -> tuple[Program, np.ndarray]:
    """A program that records at `times` and at the loads' breakpoints, and all those marks."""
    dynamics, horizon = variant.dynamics, max(times) or 1.0
    found, stretches = survey(dynamics, horizon), np.array(pieces(dynamics, horizon))
    rules = _rules(variant, method, found, refinement)
    marks = np.unique([0.0, *times, *(stretches[:, 1] if max(times) else ())])
    load_rates = stretches[np.searchsorted(stretches[:, 1], (marks[:-1] + marks[1:]) / 2), 2]
    pace = found.free_pace if dynamics.wall == "yield" else found.pace
    # An early output needs steps that are short beside its own time, however slow the model.
    rates = np.maximum(max(1 / pace, frequency), np.maximum(load_rates, 1 / marks[1:]))
    # Where the rules may overlook something, close marks must leave room for the longer steps that would show it.
    whole = np.diff(marks) * (min(1, rules.of_order(2, 0.25)) if variant.switches or variant.has_bends else 1)
    level = dynamics.finish.level if dynamics.finish and variant.watches_levels else np.inf
    legs = np.column_stack(
        [marks[:-1], np.diff(marks), np.minimum(rules.longest / rates, whole), np.full(len(rates), level)]
    )
    earliest = marks[1:].min(initial=horizon)
    return _program(variant, legs, rules, found, min(found.pace, earliest), (earliest, horizon), method, seed), marks


def exit_program(
    variant: Variant, levels: np.ndarray, method: MonteCarlo, seed: int, found: Survey, pace: float, refinement: int = 0
) -> Program:
    """A program that records when each of the rising `levels` is reached."""
    rules = _rules(variant, method, found, refinement)
    first_guess = method.dt or _rules(variant, method, found, 0).longest * pace
    # Longer steps get the time that the first guess has, or they would wait much longer for an exit that never comes.
    legs = np.array([(0, _MOST_STEPS_TO_EXIT * first_guess, rules.longest * pace, level) for level in levels])
    return _program(variant, legs, rules, found, pace, (pace, pace), method, seed)


def _program(
    variant: Variant,
    legs: np.ndarray,
    rules: Rules,
    found: Survey,
    pace: float,
    outputs: tuple[float, float],
    method: MonteCarlo,
    seed: int,
) -> Program:
    """`outputs` are the first time that is asked for, and the last."""
    dynamics, load, horizon = variant.dynamics, variant.dynamics.load, outputs[1]
    if variant.single:
        _require_single_range(found)
    dt = rules.of_order(2, method.dt or 0.0)
    turn = _LONGEST_TURN if dt else rules.turn
    longest = min(dt or legs[:, 2].max(initial=horizon * 1e-9), turn / (dynamics.linear_rate or 1e-300))
    legs[:, 2] = dt or np.minimum(legs[:, 2], longest)
    steps = np.sum(legs[:, 1] / legs[:, 2])
    if steps > _MOST_STEPS and not variant.exits:
        raise ValueError(
            f"each path would take {steps:.1e} steps: shorten the times{', or lengthen dt' * variant.fixed}"
        )
    strength = np.abs(evaluate(dynamics.envelope, {"t": (np.arange(20_000) + 0.5) * (horizon / 20_000)})).max()
    noise = rules.deviations * load.sigma * float(strength)
    margin = 0.0 if load.filters else noise
    # Without noise a mass can rest on a wall or a jump, where it takes the shortest step all the time.
    may_rest = noise == 0 and (dynamics.wall == "impact" or any(switch.role == "jump" for switch in variant.switches))
    shortest = max(rules.shortest * pace, rules.of_order(1, 1e-7 * horizon) * may_rest)
    turn = min(rules.longest, rules.turn)
    stiff_step = math.inf if dt else turn / (2 * stiffest_rate(variant, found) or 1e-300)
    settings = Settings(
        *dynamics.start,
        low=max(dynamics.low, -_NEVER),
        high=min(dynamics.high, _NEVER),
        restitution=dynamics.restitution,
        damping=dynamics.damping,
        stiffness=dynamics.stiffness,
        hardening=dynamics.hardening,
        margin=margin,
        margin_root=(margin / math.sqrt(3)) ** (2 / 3),
        load_margin=noise * math.hypot(*load.output) * math.sqrt(longest),
        turn=turn,
        shortest_step=min(max(min(shortest, stiff_step), 1e-2 * _SMALLEST_FLOOR * pace), longest),
        longest_elastic_step=min(rules.longest * found.pace, longest) if dynamics.wall == "yield" else longest,
        longest_fit=longest,
        dt=dt,
        filter_output=load.output,
        filter_spread=load.spread,
    )
    switching = _switching(variant, method, rules, found, settings, pace, outputs[0], stiff_step)
    legs = np.vstack([legs, (0, _NEVER, longest, np.inf)])
    return Program(variant, settings, switching, tabulate(dynamics, longest, dt), legs, seed)


def _switching(
    variant: Variant,
    method: MonteCarlo,
    rules: Rules,
    found: Survey,
    settings: Settings,
    pace: float,
    earliest: float,
    stiff_step: float,
) -> Switching:
    """`stiff_step` is short enough for the steepest force that a path may run into."""
    dynamics = variant.dynamics
    rough_step = rules.of_order(1, 0.6 / math.sqrt(rules.paths)) * pace

    def floor(switch: Switch) -> float:
        """A smooth switch is closed in on in a few steps, but noise makes a path linger near a rough one."""
        if not switch.is_rough:
            return settings.shortest_step
        if switch.role == "threshold":  # a touch between steps is missed, which is of order 1/2
            return rules.of_order(0.5, 0.03 / rules.paths) * pace + 1e-2 * _SMALLEST_FLOOR * pace
        own = settings.turn * pace / 2 if switch.role == "kink" else rough_step
        return max(min(own, stiff_step), settings.shortest_step)

    # A long step of a held body would hide the peaks of its jitter.
    watches_jitter = any(derivative(node, "y") != ZERO or node.is_truth_value for node in variant.watched)
    held_step = rules.of_order(1, min(_LONGEST_TURN, 0.8 * _true_paths(variant, method) ** -0.25)) * pace
    position, velocity = (max(-low, high) or 1.0 for low, high in found.reach)
    rounding = 5e-7 if variant.single else 1e-14
    return Switching(
        position_nudge=rounding * position,
        velocity_nudge=rounding * velocity,
        sigma=dynamics.load.sigma,
        rough_step=rough_step,
        held_step=0.0 if watches_jitter else held_step,
        held_tolerance=rules.of_order(1, 0.3 / math.sqrt(_true_paths(variant, method))),
        least_spring=abs(dynamics.stiffness) + earliest**-2,
        floors=tuple(map(floor, variant.switches)),
    )


def _require_single_range(found: Survey) -> None:
    for low, high in found.reach:
        if high > low and not max(1e-12, 1e-3 * max(-low, high)) < high - low < 1e12:
            raise ValueError(
                f'single precision cannot resolve a motion between {low:.8g} and {high:.8g}: use precision="double"'
            )
