"""Which scheme runs, and what `scheme="auto"` does where the spectral one falls short."""

from dataclasses import replace

import numpy as np

from gpufk.analysis.estimate import Estimate
from gpufk.base import deadline
from gpufk.base.errors import SolverError, TooLargeError, Unsuited
from gpufk.pde.domain.choice import axes_of
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import observables
from gpufk.problem.expressions import switches
from gpufk.services.context import Context

from .grid_refinement import GridRefinement
from .spectral import by_elements

_BEYOND_A_GRID = 1e-4  # a relative error that the graded scheme is unlikely to better where elements fall short


def _by(scheme: str, problem: Problem) -> Problem:
    return replace(problem, method=replace(problem.method, scheme=scheme))


def _suits_elements(problem: Problem) -> bool:
    """An edge cannot follow a jump of the equations along a curve, or any jump that moves."""
    steady = [switch.variables - {"plastic"} for node in problem.dynamics.coefficients for switch in switches(node)]
    timed = [switch.variables for r in problem.requests for node in observables(r) for switch in switches(node)]
    return not any(len(names) > 1 for names in steady) and not any(names > {"t"} for names in timed)


def tries_elements(problem: Problem) -> bool:
    method = problem.method
    if axes_of(problem.dynamics) == 3 or method.scheme != "auto":
        return axes_of(problem.dynamics) == 3 or method.scheme == "spectral"
    return not method._options_of_a_grid and _suits_elements(problem)


def _falls_short(problem: Problem, estimate: Estimate) -> bool:
    """A grid may take minutes over a transient, so it is tried there only if the meshes do not agree at all."""
    is_large = (
        estimate.is_unsure if problem.in_time else estimate.error.max() > _BEYOND_A_GRID * np.abs(estimate.value).max()
    )
    return bool(estimate.cautions and is_large and not estimate.is_cut_short)


def solve_problem(problem: Problem, context: Context) -> list[Estimate]:
    method = problem.method
    if problem.dynamics.period:
        return by_elements(_by("spectral", problem), context)
    graded = _by("graded", problem)
    if not tries_elements(problem):
        return GridRefinement(graded if method.scheme == "auto" else problem, context).run()
    if axes_of(problem.dynamics) == 3 or method.scheme == "spectral" or problem.perturbed:
        return by_elements(_by("spectral", problem), context)
    try:
        estimates = by_elements(_by("spectral", problem), context)
    except (SolverError, TooLargeError, Unsuited):
        return GridRefinement(graded, context).run()
    if short := [n for n, estimate in enumerate(estimates) if _falls_short(problem, estimate)]:
        try:
            others = GridRefinement(replace(graded, requests=[problem.requests[n] for n in short]), context).run()
        except (SolverError, TooLargeError, Unsuited, deadline.TimeIsUp) as error:
            if isinstance(error, Unsuited) and any(estimates[n].is_unsure for n in short):
                raise  # it says why no grid suits
            return estimates
        for n, other in zip(short, others, strict=True):
            estimates[n] = min(estimates[n], other, key=lambda estimate: (estimate.is_unsure, estimate.error.max()))
    return estimates
