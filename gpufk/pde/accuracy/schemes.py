"""Which scheme runs, and what `scheme="auto"` does where the spectral one falls short."""

from dataclasses import replace

from gpufk.analysis.estimate import Estimate
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import observables
from gpufk.problem.expressions import switches
from gpufk.services.context import Context

from .refinement import Refinement
from .spectral import SpectralRefinement


def _by(scheme: str, problem: Problem) -> Problem:
    return replace(problem, method=replace(problem.method, scheme=scheme))


def _suits_elements(problem: Problem) -> bool:
    """An edge cannot follow a jump of the equations along a curve, or any jump that moves."""
    steady = [switch.variables - {"plastic"} for node in problem.dynamics.coefficients for switch in switches(node)]
    timed = [switch.variables for r in problem.requests for node in observables(r) for switch in switches(node)]
    return not any(len(names) > 1 for names in steady) and not any(names > {"t"} for names in timed)


def refine(problem: Problem, context: Context) -> list[Estimate]:
    method = problem.method
    if method.scheme == "spectral":
        return SpectralRefinement(problem, context).run()
    if method.scheme != "auto":
        return Refinement(problem, context).run()
    if method._options_of_a_grid or not _suits_elements(problem):
        return Refinement(_by("graded", problem), context).run()
    return SpectralRefinement(_by("spectral", problem), context).run()
