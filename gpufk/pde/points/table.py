"""What is known of one problem at many points, as arrays that a checkpoint or a worker takes whole."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from gpufk.analysis.estimate import Estimate
from gpufk.analysis.reduction import in_general
from gpufk.base.per_point import PerPoint
from gpufk.pde.accuracy.final_estimate import describe_ranges
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import takes_time_steps

Table = dict[str, np.ndarray]  # each with a first axis for the points
CAUSES = "grid", "cuts", "time steps", "linear solves"
WORK = "solves", "iterations", "factorings"


def parts_of(problem: Problem) -> list[slice]:
    """Where the numbers of each request stand among all."""
    sizes = (len(getattr(request, "times", ())) or 1 for request in problem.requests)
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def blank_table(problem: Problem, points: int) -> Table:
    numbers, requests = parts_of(problem)[-1].stop, len(problem.requests)
    return {
        "value": np.zeros((points, numbers)),
        "error": np.zeros((points, numbers)),
        "causes": np.zeros((points, requests, len(CAUSES))),
        "early": np.zeros((points, requests), int),  # how many of the first times still need a smaller domain
        "mesh": np.zeros((points, 3), int),  # its shape and degree, or 0 for a point with no answer
        "ranges": np.zeros((points, 2, 2)),
        "work": np.zeros((points, len(WORK)), int),
    }


def is_answered(table: Table) -> np.ndarray:
    return np.asarray(table["mesh"].any(axis=1) & ~table["early"].any(axis=1))


def estimates_of(problem: Problem, table: Table, rows: np.ndarray) -> list[Estimate]:
    """The estimate of each request, at points that ended on meshes of one shape."""
    keys = in_general(problem.dynamics).by_key
    *shape, degree = table["mesh"][rows[0]].tolist()
    shape = shape[: len(keys)]
    ranges = [list(map(PerPoint, ends.T)) for ends in table["ranges"][rows].swapaxes(0, 1)]
    info: dict[str, Any] = {"scheme": "spectral", "resolution": max(shape) // 2, "grid": shape, "degree": degree}
    info |= describe_ranges(problem.dynamics, dict(zip(keys, ranges, strict=False))) | {"solver": "direct"}
    info |= zip(WORK, map(PerPoint, table["work"][rows].T), strict=True)
    estimates = []
    for number, (request, part) in enumerate(zip(problem.requests, parts_of(problem), strict=True)):
        steps = {"steps": info["solves"]} if takes_time_steps(request) else {}
        causes = dict(zip(CAUSES, map(PerPoint, table["causes"][rows, number].T), strict=True))
        value, error = table["value"][rows, part], table["error"][rows, part]
        estimates.append(Estimate(value, error, problem.method.backend, info | steps | {"errors": causes}))
    return estimates
