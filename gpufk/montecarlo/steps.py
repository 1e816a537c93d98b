"""How long the steps are. Each rule keeps its bias under a third of the standard error, which falls as 1/√paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..dynamics import Dynamics
from ..expressions import ONE, evaluate
from ..methods import MonteCarlo
from ..survey import Survey, survey
from ..timeline import pieces
from .program import Program, Settings, Variant
from .transition import tabulate

_LONGEST_TURN = 0.25  # a step times the fastest rate of the linear part
_MOST_EFFECTIVE_PATHS = 1e14
_MOST_STEPS = 1e10
_MOST_STEPS_TO_EXIT = 2e7
_SMALLEST_FLOOR = 1e-9  # of the pace; below it a step moves the position by less than its rounding
_NEVER = 1e30


@dataclass(frozen=True)
class Rules:
    """Steps as fractions of the time in which the motion changes."""

    longest: float
    shortest: float
    deviations: float  # by which a step stays clear of an event


def impact_count_exponent(restitution: float) -> float:
    """β, where the rate of impacts slower than v is proportional to v^β: it solves e^(−β) = 2 cos(π(1 − β)/3)."""
    beta = np.linspace(1e-3, 2, 2000)
    return float(beta[restitution**-beta <= 2 * np.cos(np.pi * (1 - beta) / 3) + 1e-12].max(initial=0))


def _rules(variant: Variant, paths: float) -> Rules:
    longest = math.inf
    if variant.integrands or not variant.dynamics.is_linear:
        longest = min(_LONGEST_TURN, 0.8 * paths**-0.25)  # second order
    if variant.watched:
        longest = min(longest, _LONGEST_TURN, 1.5 * paths ** (-1 / 3))  # a peak between steps: order 3/2
    shortest = (0.3 if variant.dynamics.wall == "yield" else 0.03) / math.sqrt(paths)  # first order
    if ONE in variant.jumps:  # impacts slower than the root of the step are missed
        shortest = min(
            shortest, (0.1 / math.sqrt(paths)) ** (2 / max(impact_count_exponent(variant.dynamics.restitution), 0.1))
        )
    return Rules(longest, max(shortest, _SMALLEST_FLOOR), max(3.5, 0.3 + math.sqrt(math.log(paths))))


def missed_impacts(dynamics: Dynamics) -> float:
    """About the share of impacts that even the shortest steps miss."""
    return _SMALLEST_FLOOR ** (impact_count_exponent(dynamics.restitution) / 2)


def _effective_paths(found: Survey, paths: int) -> float:
    """Weak noise makes the standard error small beside the motion, just as more paths would."""
    return min(_MOST_EFFECTIVE_PATHS, paths * max(1, found.speed / max(found.scatter, 1e-9 * found.speed, 1e-300)) ** 2)


def timed_program(
    variant: Variant, times: Sequence[float], method: MonteCarlo, seed: int, frequency: float = 0
) -> tuple[Program, np.ndarray]:
    """A program that records at `times` and at the loads' breakpoints, and all those marks."""
    horizon = max(times) or 1.0
    found, stretches = survey(variant.dynamics, horizon), np.array(pieces(variant.dynamics, horizon))
    rules = _rules(variant, _effective_paths(found, method.paths))
    marks = np.unique([0.0, *times, *(stretches[:, 1] if max(times) else ())])
    load_rates = stretches[np.searchsorted(stretches[:, 1], (marks[:-1] + marks[1:]) / 2), 2]
    pace = found.free_pace if variant.dynamics.wall == "yield" else found.pace
    # An early output needs steps that are short beside its own time, however slow the model.
    rates = np.maximum(max(1 / pace, frequency), np.maximum(load_rates, 1 / marks[1:]))
    legs = np.column_stack(
        [marks[:-1], np.diff(marks), np.minimum(rules.longest / rates, np.diff(marks)), np.full(len(rates), np.inf)]
    )
    return _program(
        variant, legs, rules, found, min(found.pace, marks[1:].min(initial=horizon)), horizon, method, seed
    ), marks


def exit_program(
    variant: Variant, levels: np.ndarray, method: MonteCarlo, seed: int, found: Survey, pace: float
) -> Program:
    """A program that records when each of the rising `levels` is reached."""
    rules = _rules(variant, _effective_paths(found, method.paths))
    step = method.dt or rules.longest * pace
    legs = np.array([(0, _MOST_STEPS_TO_EXIT * step, step, level) for level in levels])
    return _program(variant, legs, rules, found, pace, pace, method, seed)


def _program(
    variant: Variant,
    legs: np.ndarray,
    rules: Rules,
    found: Survey,
    pace: float,
    horizon: float,
    method: MonteCarlo,
    seed: int,
) -> Program:
    dynamics, load = variant.dynamics, variant.dynamics.load
    if variant.single:
        _require_single_range(found)
    longest = min(method.dt or legs[:, 2].max(initial=horizon * 1e-9), _LONGEST_TURN / (dynamics.linear_rate or 1e-300))
    legs[:, 2] = method.dt or np.minimum(legs[:, 2], longest)
    steps = np.sum(legs[:, 1] / legs[:, 2])
    if steps > _MOST_STEPS and not variant.exits:
        raise ValueError(
            f"each path would take {steps:.1e} steps: shorten the times{', or lengthen dt' * variant.fixed}"
        )
    strength = np.abs(evaluate(dynamics.envelope, {"t": (np.arange(20_000) + 0.5) * (horizon / 20_000)})).max()
    noise = rules.deviations * load.sigma * float(strength)
    margin = 0.0 if load.filters else noise
    # Without noise a mass can rest on a wall, where it takes the shortest step all the time.
    shortest = max(rules.shortest * pace, 1e-7 * horizon * (noise == 0 and dynamics.wall == "impact"))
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
        turn=min(rules.longest, _LONGEST_TURN),
        shortest_step=min(shortest, longest),
        longest_elastic_step=min(rules.longest * found.pace, longest) if dynamics.wall == "yield" else longest,
        longest_fit=longest,
        dt=method.dt or 0.0,
        filter_output=load.output,
        filter_spread=load.spread,
    )
    legs = np.vstack([legs, (0, _NEVER, longest, np.inf)])
    return Program(variant, settings, tabulate(dynamics, longest, settings.dt), legs, seed)


def _require_single_range(found: Survey) -> None:
    for low, high in found.reach:
        if high > low and not max(1e-12, 1e-3 * max(-low, high)) < high - low < 1e12:
            raise ValueError(
                f'single precision cannot resolve a motion between {low:.8g} and {high:.8g}: use precision="double"'
            )
