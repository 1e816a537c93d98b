"""Moving the truncation boundaries out until they no longer matter."""

from collections.abc import Callable
from typing import Generic, NamedTuple

from gpufk.accuracy.refinement import Refined, Solution, refine
from gpufk.base import budget
from gpufk.pde.domain.domain import Domain

GROSS_ERROR = 0.1  # relative. One this large may take several widenings before it begins to fall


class Trial(NamedTuple, Generic[Solution]):
    """A solution on one domain."""

    solution: Solution
    ratio: float  # the error that the truncation causes, over the tolerance
    wider: Domain | None  # the next to try, unless this one is wide enough


def settle_boundaries(
    solve: Callable[[Domain], Trial[Solution]],
    domain: Domain,
    rtol: float,
    *,
    least_gain: float = 0.0,
    most: int | None = None,
    failures: tuple[type[Exception], ...] = (),
) -> Refined[Trial[Solution]]:
    """Widen a domain at most `most` times, for as long as each widening divides the error by `least_gain`.

    The ripples of a coarse grid reach any boundary, so an error that stops falling is not the truncation's own.
    """
    allowed = iter(range(budget.current().widenings if most is None else most))

    def improves(best: Trial[Solution], wider: Trial[Solution]) -> bool:
        gain = min(least_gain, 0.5) if best.ratio * rtol > GROSS_ERROR else least_gain
        return not gain * wider.ratio > best.ratio

    def mark(best: Trial[Solution]) -> Domain | None:
        return None if next(allowed, None) is None else best.wider

    return refine(solve, domain, mark, improves=improves, failures=failures)
