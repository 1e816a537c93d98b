"""The spectral scheme as a whole: the domains on which meshes are refined."""

from dataclasses import replace

from gpufk.analysis.estimate import Estimate, end_to_end
from gpufk.analysis.survey import moment_after_start
from gpufk.base import deadline
from gpufk.base.errors import SolverError, TooLargeError, Unsuited
from gpufk.pde.domain.domain import Domain
from gpufk.pde.evaluation.problem import Problem
from gpufk.services.context import Context

from .boundaries import Trial, settle_boundaries
from .ladder import Ladder
from .track import Track

_FAILURES = SolverError, TooLargeError, Unsuited, deadline.TimeIsUp


def by_elements(problem: Problem, context: Context) -> list[Estimate]:
    """Early times that lag behind are solved anew, on the smaller domain that holds the paths until then."""
    tracks = _with_settled_cuts(problem, context)
    estimates = [track.estimate(context.progress, with_early=False) for track in tracks]
    if not (early := {n: track.early_part for n, track in enumerate(tracks) if track.early}):
        return estimates
    horizon = max(request.times[-1] + getattr(request, "lag", 0) for request in early.values())
    setting = replace(problem.setting, horizon=horizon or moment_after_start(problem.dynamics))
    try:
        found = by_elements(replace(problem, setting=setting, requests=list(early.values())), context)
    except _FAILURES as error:  # this mesh's values stand, with their warnings
        for n in early:
            tracks[n].is_cut_short |= isinstance(error, deadline.TimeIsUp)
        return [track.estimate(context.progress, with_early=True) for track in tracks]
    for n, estimate in zip(early, found, strict=True):
        estimates[n] = end_to_end([estimate, estimates[n]])
    return estimates


def _with_settled_cuts(problem: Problem, context: Context) -> list[Track]:
    """The cuts move out, and the work starts again, for as long as they are to blame and that helps."""

    def solve(domain: Domain) -> Trial[list[Track]]:
        tracks = Ladder(problem, domain, context).run()
        blame = max(track.blame for track in tracks)
        goes_on = blame and not any(track.is_cut_short for track in tracks)
        return Trial(tracks, blame, domain.widened() if goes_on else None)

    settled = settle_boundaries(solve, problem.first_domain(), problem.method.rtol, least_gain=2, failures=_FAILURES)
    for track in settled.best.solution:
        track.is_cut_short |= settled.is_cut_short and bool(track.blame)
    return settled.best.solution
