"""The refinement loop: solve, estimate the errors, mark the largest source, refine."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from gpufk.base import deadline
from gpufk.base.errors import SolverError, TooLargeError

Level = TypeVar("Level")
Solution = TypeVar("Solution")

# What may stop a finer solve and still leave the coarser answer standing, with its own error and warnings.
OUT_OF_REACH = SolverError, TooLargeError


class Refined(NamedTuple, Generic[Solution]):
    best: Solution
    is_cut_short: bool  # by the time limit


def refine(
    solve: Callable[[Level], Solution],
    first: Level,
    mark: Callable[[Solution], Level | None],
    *,
    improves: Callable[[Solution, Solution], bool] = lambda best, finer: True,
    failures: tuple[type[Exception], ...] = OUT_OF_REACH,
) -> Refined[Solution]:
    """Solve at one level after another, until `mark` asks for no more.

    `solve` gives values together with their errors, so the first level holds all that an estimate takes. `mark` gives
    the level that lowers the error which is too large, or None. A finer solution that fails, runs out of time or does
    not improve on the best ends the loop. Any failure of the first is raised, since there is no answer yet.
    """
    best = solve(first)
    while (level := mark(best)) is not None:
        try:
            finer = solve(level)
        except deadline.TimeIsUp:
            return Refined(best, is_cut_short=True)
        except failures:
            break
        if not improves(best, finer):
            break
        best = finer
    return Refined(best, is_cut_short=False)
