"""Runge-Kutta rules: explicit ones, written into a routine, and the tableaux of additive ones."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpufk.codegen.lines import Builtin
from gpufk.codegen.routine import Routine
from gpufk.problem.expressions import Node, number


class Tableau(NamedTuple):
    stages: Sequence[Sequence[float]]
    parts: Sequence[float]  # of the step, at which each stage stands
    weights: Sequence[float]


class AdditiveTableau(NamedTuple):
    """An explicit and a diagonally implicit rule on the same stages. The rows are those after the first stage."""

    explicit: Sequence[Sequence[float]]
    implicit: Sequence[Sequence[float]]  # before the diagonal
    diagonal: float
    weights: Sequence[float] = ()  # of both. With none, the last stage is the result


# Order 3: the scheme (4, 4, 3) of Ascher, Ruuth and Spiteri (1997). It needs no implicit slope at the start of a step,
# which a kick of the noise would have outdated.
ARS3 = AdditiveTableau(
    [[1 / 2], [11 / 18, 1 / 18], [5 / 6, -5 / 6, 1 / 2], [1 / 4, 7 / 4, 3 / 4, -7 / 4]],
    [[0], [0, 1 / 6], [0, -1 / 2, 1 / 2], [0, 3 / 2, -3 / 2, 1 / 2]],
    1 / 2,
)
# Order 4: ARK4(3)6L[2]SA of Kennedy and Carpenter (2003).
_WEIGHTS = [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4]
ARK4 = AdditiveTableau(
    [
        [1 / 2],
        [13861 / 62500, 6889 / 62500],
        [-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209],
        [-451086348788 / 2902428689909, -2682348792572 / 7519795681897, 12662868775082 / 11960479115383,
         3355817975965 / 11060851509271],
        [647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
         3354512671639 / 8306763924573, 4040 / 17871],
    ],
    [
        [1 / 4],
        [8611 / 62500, -1743 / 31250],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
        [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
        _WEIGHTS[:-1],
    ],
    1 / 4,
    _WEIGHTS,
)  # fmt: skip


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


def advanced_in_a_loop(
    routine: Routine,
    tableau: Tableau,
    states: list[Node],
    h: Node,
    drift: Routine,
    times: list[Node],
    others: Sequence[Node],
) -> list[Node]:
    """The same by kernels/stages.h. `drift` takes the states, a stage's time and the `others`."""
    count, stages = len(states), len(times)
    rows = [row[:n] for n, row in enumerate([*tableau.stages[1:], tableau.weights], 1)]

    def in_numpy(_: Any, slopes_at: Callable[[list[Any]], Any], *given: Any) -> Sequence[Any]:
        at, slopes = given[:count], []
        for row, time in zip(rows, given[count + 1 :], strict=False):
            slopes.append(slopes_at([*at, time, *given[count + 1 + stages :][: len(others)]]))
            rates = (
                sum(w * slope for w, slope in zip(row, of_state, strict=True) if w)
                for of_state in zip(*slopes, strict=True)
            )
            at = tuple(state + given[count] * rate for state, rate in zip(given, rates, strict=False))
        return at

    name = f"runge_kutta<{len(others)}, {stages}, {drift.name}>"
    loop = Builtin(name, count, in_numpy, callee=drift, operations=stages * (drift.operations + count * stages))
    return routine.call(loop, [*states, h, *times, *others, *(number(weight) for row in rows for weight in row)])
