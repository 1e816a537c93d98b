"""The spectral scheme as a whole: the domains on which meshes are refined."""

from dataclasses import replace

from gpufk.analysis.estimate import Estimate, end_to_end
from gpufk.analysis.survey import moment_after_start
from gpufk.base import budget, deadline
from gpufk.base.errors import SolverError, TooLargeError, Unsuited
from gpufk.pde.evaluation.problem import Problem
from gpufk.services.context import Context

from .ladder import Ladder
from .track import Track

_GROSS_ERROR = 0.1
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
    best = (ladder := Ladder(problem, problem.first_domain(), context)).run()
    for _ in range(budget.current().widenings):
        if not (blame := max(track.blame for track in best)) or any(track.is_cut_short for track in best):
            break
        try:
            tracks = (ladder := Ladder(problem, ladder.wider, context)).run()
        except _FAILURES as error:
            for track in best:
                track.is_cut_short = isinstance(error, deadline.TimeIsUp) and bool(track.blame)
            break
        # An error of tens of percent may take several widenings before it begins to fall.
        if max(track.blame for track in tracks) > blame * (2 if blame * problem.method.rtol > _GROSS_ERROR else 0.5):
            break
        best = tracks
    return best
