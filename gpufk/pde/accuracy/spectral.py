"""The spectral scheme as a whole: the domains on which meshes are refined."""

from dataclasses import replace

from gpufk.analysis.estimate import Estimate, end_to_end
from gpufk.analysis.pilot import moment_after_start
from gpufk.base import deadline
from gpufk.base.errors import SolverError, TooLargeError, Unsuited
from gpufk.pde.domain.domain import Domain
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Power, observables
from gpufk.problem.oscillator import PLASTIC
from gpufk.services.context import Context

from .boundaries import Trial, settle_boundaries
from .history import ConvergenceHistory
from .mesh_refinement import MeshRefinement

_MANY_DIGITS = 3e-5
_FAILURES = SolverError, TooLargeError, Unsuited, deadline.TimeIsUp


def by_elements(problem: Problem, context: Context) -> list[Estimate]:
    """Solve by spectral elements. Early times that lag behind are solved anew, on a smaller domain of their own."""
    histories = _on_settled_domain(problem, context)
    estimates = [history.estimate(context.progress, with_early=False) for history in histories]
    if not (early := {n: history.early_part for n, history in enumerate(histories) if history.early}):
        return estimates
    horizon = max(request.times[-1] + getattr(request, "lag", 0) for request in early.values())
    setting = replace(problem.setting, horizon=horizon or moment_after_start(problem.dynamics))
    try:
        of_early = by_elements(replace(problem, setting=setting, requests=list(early.values())), context)
    except _FAILURES as error:  # this mesh's values stand, with their warnings
        for n in early:
            histories[n].is_cut_short |= isinstance(error, deadline.TimeIsUp)
        return [history.estimate(context.progress, with_early=True) for history in histories]
    for n, estimate in zip(early, of_early, strict=True):
        estimates[n] = end_to_end([estimate, estimates[n]])
    return estimates


def first_spectral_domain(problem: Problem) -> Domain:
    """The first domain, which is wider for many digits of the plastic drift.

    The fastest paths make that drift, and frequent yields hold down the speeds of the pilot's inflated ones. Finer
    meshes would chase the ripples of a truncation that is too near.
    """
    domain = problem.first_domain()
    read = (node for request in problem.requests for node in observables(request) if node != PLASTIC)
    is_drift = any("plastic" in node.variables for node in read) or any(isinstance(r, Power) for r in problem.requests)
    yields_often = "yield" in domain.sides[0] and not domain.walls_are_far and domain.dimension == 2
    return domain.widened() if is_drift and yields_often and problem.method.rtol < _MANY_DIGITS else domain


def _on_settled_domain(problem: Problem, context: Context) -> list[ConvergenceHistory]:
    """Start again on a wider domain, for as long as the truncation's error is too large and falls."""

    def solve(domain: Domain) -> Trial[list[ConvergenceHistory]]:
        histories = MeshRefinement(problem, domain, context).run()
        truncation_ratio = max(history.truncation_ratio for history in histories)
        goes_on = truncation_ratio and not any(history.is_cut_short for history in histories)
        return Trial(histories, truncation_ratio, domain.widened() if goes_on else None)

    settled = settle_boundaries(
        solve, first_spectral_domain(problem), problem.method.rtol, least_gain=2, failures=_FAILURES
    )
    for history in settled.best.solution:
        history.is_cut_short |= settled.is_cut_short and bool(history.truncation_ratio)
    return settled.best.solution
