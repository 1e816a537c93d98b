"""The two earlier methods that the paper compares itself with, for the elasto-plastic model.

Both hold the solution fixed at the corners (±bound, 0), where plastic phases end. They share the main method's
generator, and nothing of how it takes a long-time limit.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

from gpufk.accuracy.extrapolation import extrapolate
from gpufk.problem.methods import PDE
from gpufk.problem.models import ElastoPlastic
from gpufk.problem.quantities import GrowthRate, Mean
from gpufk.running.inspection import Generator, generator
from gpufk.running.solving import solve

from .report import Cell, Report, measured

_RESOLUTIONS = (12, 24, 48)
_DISCOUNT = 1e-3


def _corners(grid: Generator) -> list[int]:
    rest = len(grid.velocity) // 2
    return [rest, (len(grid.position) - 1) * len(grid.velocity) + rest]


def _plastic(grid: Generator) -> np.ndarray:
    indicator = np.zeros((len(grid.position), len(grid.velocity)))
    indicator[0] = np.heaviside(-grid.velocity, 0.5)
    indicator[-1] = np.heaviside(grid.velocity, 0.5)
    return indicator.ravel() * grid.mass


def _local_problem(grid: Generator, discount: float, held: list[int]) -> Callable[..., np.ndarray]:
    """Solves (λ − L) u = source, with u given at the `held` nodes."""
    free = np.ones(len(grid.mass))
    free[held] = 0
    matrix = diags_array(free) @ (diags_array(discount * grid.mass) - grid.matrix) + diags_array(1 - free)
    scale = 1 / matrix.diagonal()
    factors = splu((diags_array(scale) @ matrix).tocsc())

    def solved(source: np.ndarray, values: tuple[float, ...] | float = 0.0) -> np.ndarray:
        rhs = source * grid.mass
        rhs[held] = values
        return factors.solve(rhs * scale)

    return solved


def superposition(grid: Generator) -> float:
    """P(plastic) as λu, with u = v + u₋π⁻ + u₊π⁺.

    v has the source and is 0 at both corners; π⁻ and π⁺ have no source, and are 1 at one corner. The two unknowns
    make the pieces join at the corners, where the equation itself must then hold.
    """
    corners, source = _corners(grid), _plastic(grid)

    def at(discount: float) -> float:
        local = _local_problem(grid, discount, corners)
        v = local(source)
        pi = np.column_stack([local(0 * source, (1, 0)), local(0 * source, (0, 1))])
        joins = (diags_array(discount * grid.mass) - grid.matrix).tocsr()[corners]
        u = v + pi @ np.linalg.solve(joins @ pi, source[corners] - joins @ v)
        return discount * u[len(u) // 2]

    return 2 * at(_DISCOUNT / 2) - at(_DISCOUNT)  # the bias is proportional to λ


def long_cycles(grid: Generator) -> float:
    """The growth rate as E[(change of Δ over a cycle)²] / E[its duration].

    A cycle runs from one corner to the other and back, and its two halves are independent.
    """
    flow = _plastic(grid) * np.tile(grid.velocity, len(grid.position))
    halves = []
    for begin, end in (_corners(grid), _corners(grid)[::-1]):
        until_end = _local_problem(grid, 0.0, [end])
        drift = until_end(flow)
        halves.append((until_end(np.ones(len(flow)))[begin], drift[begin], until_end(2 * flow * drift)[begin]))
    durations, means, squares = np.array(halves).T
    return float((squares.sum() + 2 * means.prod()) / durations.sum())


def converged(method: Callable[[Generator], float], model: ElastoPlastic) -> tuple[float, float]:
    values = np.array([[method(generator(model, PDE(resolution=n)))] for n in _RESOLUTIONS])
    value, error = extrapolate(_RESOLUTIONS, values, high_order=True, rough=False)
    return float(value[0]), float(error[0])


def cross_checks(report: Report) -> None:
    rows: list[dict[str, Cell]] = []
    for bound in (0.25, 0.5, 1.0)[: report.effort.table_bounds]:
        model = ElastoPlastic(bound)
        main = solve(model, [Mean("plastic", math.inf), GrowthRate("y*plastic")])
        for result, name, method in zip(main, ("P(plastic)", "growth rate"), (superposition, long_cycles), strict=True):
            value, error = converged(method, model)
            agrees = abs(value - result.value) <= error + result.error
            rows.append(
                {
                    "bound": f"{bound:g}",
                    "quantity": name,
                    "earlier method": method.__name__.replace("_", " "),
                    "its value": (value, error),
                    "main method": measured(result),
                    "within the errors": "yes" if agrees else "NO",
                }
            )
    report.add(
        "## The earlier methods",
        "The superposition of three local problems, and the long-cycle formula, each on the graded grid's generator.",
    )
    report.add_table("earlier_methods", rows)
