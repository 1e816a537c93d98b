"""Explicit Runge-Kutta rules, written into a routine."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gpufk.codegen.routine import Routine
from gpufk.problem.expressions import Node


class Tableau(NamedTuple):
    stages: Sequence[Sequence[float]]
    parts: Sequence[float]  # of the step, at which each stage stands
    weights: Sequence[float]


def tableau_of_order(order: int) -> Tableau:
    """The classical rule, or Dormand and Prince's of order 8."""
    if order == 4:
        return Tableau([[], [0.5], [0, 0.5], [0, 0, 1]], [0, 0.5, 0.5, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6])
    from scipy.integrate import DOP853

    return Tableau(DOP853.A.tolist(), DOP853.C.tolist(), DOP853.B.tolist())


def advanced(
    routine: Routine,
    tableau: Tableau,
    states: list[Node],
    h: Node,
    slopes_at: Callable[[list[Node], float], list[Node]],
) -> list[Node]:
    """The states after a step. `slopes_at` takes a stage and its part of the step."""
    slopes: list[list[Node]] = []

    def moved(weights: Sequence[float]) -> list[Node]:
        spans = [h * weight for weight in weights]
        ends = []
        for state, *of_stages in zip(states, *slopes, strict=True):
            if len(set(of_stages)) == 1:  # as a load's is
                ends.append(routine.let(state + h * sum(weights) * of_stages[0]))
                continue
            # The newest slope comes last, so that the sum of the others need not wait for it.
            terms = [span * slope for span, slope in zip(spans, of_stages, strict=False)]
            ends.append(routine.let(sum(terms, state)))
        return ends

    for weights, part in zip(tableau.stages, tableau.parts, strict=True):
        slopes.append(list(map(routine.let, slopes_at(moved(weights), part))))
    return moved(tableau.weights)
