"""Adding paths until the standard error meets `rtol`.

More paths need shorter steps, so each stage is a run of its own. They grow so fast that the last takes most time.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpufk.base import deadline
from gpufk.problem.methods import MOST_PATHS, MonteCarlo

from .bias import CheckedSample
from .bias_control import STEP_BUDGET

_MOST_GROWTH, _GROWTH_IN_THE_DARK = 100, 10
_SPARE = 1.15  # so that the scatter of the next stage seldom calls for yet another
_RESOLVED = 4  # standard errors from zero
_BUDGETS_FOR_A_KNOWN_GOAL = 1000


def to_tolerance(attempt: Callable[[int], CheckedSample], method: MonteCarlo) -> CheckedSample:
    """Call `attempt` with ever more paths, until the standard error meets the tolerance."""
    best = attempt(method.paths)
    while method.rtol is not None and not best.is_cut_short:
        paths, caution = next_stage(best, method.rtol, has_time_limit=method.time_limit is not None)
        if paths <= best.measurement.paths:
            return replace(best, cautions=best.cautions + [caution] * bool(caution))
        try:
            larger = attempt(paths)
        except deadline.TimeIsUp:
            larger = best
        is_better = larger.measurement.paths > best.measurement.paths and not (larger.is_cut_short and larger.cautions)
        best = larger if is_better else replace(best, is_cut_short=True)
    return best


def next_stage(checked: CheckedSample, rtol: float, has_time_limit: bool) -> tuple[int, str]:
    """The paths of the next stage, or 0 and the reason, if any, why the tolerance stays unmet."""
    measurement, paths = checked.measurement, checked.measurement.paths
    is_short = measurement.by_chance & (measurement.error > rtol * measurement.goal)
    if not is_short.any():
        return 0, ""
    budget = (
        math.inf
        if has_time_limit
        else STEP_BUDGET[checked.sample.backend] / max(checked.sample.steps * checked.sample.program.variant.weight, 10)
    )
    is_resolved = measurement.goal > _RESOLVED * measurement.error
    if (known := is_short & is_resolved).any():
        needed = _SPARE * paths * float((measurement.error[known] / (rtol * measurement.goal[known])).max()) ** 2
        if needed > _BUDGETS_FOR_A_KNOWN_GOAL * budget or paths == MOST_PATHS:
            return 0, f"rtol={rtol:g} would take about {needed:.1e} paths: loosen it, set a time_limit, or use the PDE"
        return int(min(needed, _MOST_GROWTH * paths, MOST_PATHS)), ""
    # A mean that is zero by symmetry would never be resolved, so it is held to rtol of one path's scatter.
    is_rare = np.any(is_short & ~measurement.may_cancel)
    if (is_rare or paths * rtol**2 < 1) and _GROWTH_IN_THE_DARK * paths <= min(budget, MOST_PATHS):
        return _GROWTH_IN_THE_DARK * paths, ""
    return 0, f"rtol={rtol:g} was missed, because after {paths:,} paths a value is still zero within its error"
