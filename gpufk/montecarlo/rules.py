"""How long the steps are. The rules guess at a bias under a third of the standard error, which falls as 1/√paths.

Each `refinement` divides the bias of every rule by four, and one below zero multiplies it. bias.py measures with those.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpufk.analysis.pilot import PilotRun
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo

from .variant import Variant

LONGEST_TURN = 0.25  # a step times the fastest rate of the linear part
_LONGEST_COARSE_TURN = 1.0
_MOST_EFFECTIVE_PATHS = 1e14
_MOST_FOR_LONGEST = 1e10  # steps finer than for this many paths are left for the measurement to ask for
_PATHS_WITHOUT_NOISE = 1e5
SMALLEST_FLOOR = 1e-9  # of the time scale; far below it a step moves the position by less than its rounding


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


def impact_count_exponent(dynamics: Dynamics) -> float:
    """β, where the rate of impacts slower than v is proportional to v^β: it solves e^(−β) = 2 cos(π(1 − β)/3)."""
    beta = np.linspace(1e-3, 2, 2000)
    restitution = min(restitution for _, restitution in dynamics.impacts)
    return float(beta[restitution**-beta <= 2 * np.cos(np.pi * (1 - beta) / 3) + 1e-12].max(initial=0))


def missed_impacts(dynamics: Dynamics) -> float:
    """About the share of impacts that even the shortest steps miss."""
    return SMALLEST_FLOOR ** (impact_count_exponent(dynamics) / 2)


def effective_paths(pilot: PilotRun, paths: int) -> float:
    """Weak noise makes the standard error small beside the motion, just as more paths would."""
    return min(_MOST_EFFECTIVE_PATHS, paths * max(1, pilot.weakness) ** 2)


def true_paths(variant: Variant, method: MonteCarlo) -> float:
    return method.paths if variant.dynamics.has_noise or variant.dynamics.has_random_start else _PATHS_WITHOUT_NOISE


def rules_for(variant: Variant, method: MonteCarlo, pilot: PilotRun, refinement: int) -> Rules:
    dynamics = variant.dynamics
    paths = effective_paths(pilot, method.paths)
    rules = Rules(math.inf, 0.0, 0.0, 0.0, paths, refinement)
    longest = math.inf
    smooth = min(paths, _MOST_FOR_LONGEST)
    most = min(LONGEST_TURN, variant.longest_turn(smooth))
    if 2 in variant.orders or not variant.steps_exactly:
        count = true_paths(variant, method) if variant.steps_exactly_between_switches else smooth
        longest = rules.of_order(2, min(most, 0.8 * variant.leniency * count**-0.25))
    if (order := min(variant.orders, default=2)) < 2:  # as of a peak or a reflection between steps
        first_guess = min(most, 1.5 * (variant.leniency**4 / smooth) ** (1 / (2 * order)))
        longest = min(longest, rules.of_order(order, first_guess))
    turn = min(rules.of_order(2, LONGEST_TURN), LONGEST_TURN if math.isinf(longest) else _LONGEST_COARSE_TURN)

    share = 0.3 if dynamics.yields and not dynamics.impacts else 0.03
    shortest = rules.of_order(1, max(share / math.sqrt(paths), SMALLEST_FLOOR))
    if variant.counts_every_impact:  # impacts slower than the root of the step are missed
        order = max(impact_count_exponent(dynamics), 0.1) / 2
        shortest = min(shortest, max(rules.of_order(order, (0.1 / math.sqrt(paths)) ** (1 / order)), SMALLEST_FLOOR))
    deviations = max(3.5, 0.3 + math.sqrt(math.log(paths)))
    if refinement and not variant.fixed:  # a normal tail falls as exp(−deviations²/2)
        deviations = math.sqrt(deviations**2 + 2 * math.log(4) * refinement)
    longest = longest if math.isinf(longest) else min(longest, turn)
    return replace(rules, longest=longest, shortest=shortest, turn=turn, deviations=deviations)
