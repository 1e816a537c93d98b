"""From a value and its errors to an estimate, with the warnings that it deserves."""

from typing import Any

import numpy as np

from gpufk.analysis.estimate import Estimate
from gpufk.analysis.histogram import has_velocity
from gpufk.pde.domain.choice import axes_of
from gpufk.pde.domain.domain import Domain
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Histogram, Request, Values
from gpufk.pde.evaluation.tolerance import allowed_error, may_be_rare
from gpufk.problem.dynamics import Dynamics
from gpufk.services.progress import Progress

MARGIN = 0.1  # of the tolerance. Three grids can hide a slow term under a fast one, so no run claims far more
_LARGE_ERROR, _NO_MEANING = 0.3, 1e3  # over the value
_LARGEST_SURE_ERROR = 0.05  # of the values' size


def describe_domain(problem: Problem, domain: Domain) -> dict[str, Any]:
    dynamics = problem.dynamics
    return describe_ranges(
        dynamics, dict(zip(domain.keys[: axes_of(dynamics)], map(list, domain.ranges), strict=False))
    )


def describe_ranges(dynamics: Dynamics, ranges: dict[str, list]) -> dict[str, Any]:
    if has_velocity(dynamics) and len(ranges) < 3:
        return {"position_range": ranges["q"], "velocity_range": ranges["y"]}
    return {"ranges": {dynamics.name_of(key): interval for key, interval in ranges.items()}}


def final_estimate(
    problem: Problem,
    request: Request,
    values: Values,
    errors: dict[str, np.ndarray],
    info: dict[str, Any],
    progress: Progress,
) -> Estimate:
    """The estimate, with a warning if it misses the tolerance or, where none applies, if its error is large."""
    method = problem.method
    value, scale = values[:2]
    error = np.sum(list(errors.values()), axis=0)
    info = {"scheme": method.scheme, **info, "errors": {cause: float(part.max()) for cause, part in errors.items()}}
    estimate = Estimate(value, error, info.pop("backend"), info)
    size = scale if isinstance(request, Histogram) else np.maximum(np.maximum(np.abs(value), scale), values.floor).max()
    if method.resolution is not None:
        if not isinstance(request, Histogram) and error.max() > _LARGE_ERROR * size:
            info["advice"] = f"at this resolution the error is {error.max() / size:.0%} of the value: raise it"
        return estimate

    allowed = allowed_error(request, values, method.rtol)
    worst = int(np.argmax(error / allowed))
    progress.so_far(value[worst], error[worst])
    if (
        error[worst] <= allowed[worst]
        and may_be_rare(request)
        and 1 > error.max() / (value.max() + 1e-300) > _LARGE_ERROR
    ):
        estimate.cautions.append(
            f"this event is too rare for rtol, and its error is {error.max() / value.max():.0%} of the value: for a "
            "Crossing, use MonteCarlo(rare=True)"
        )
    if error[worst] > allowed[worst]:
        cause = max(errors, key=lambda name: errors[name][worst])
        # Only a small error is estimated well. A large one is a sign that the grids have not begun to agree.
        estimate.error = np.where(error > _NO_MEANING * np.max(size), np.inf, error)
        estimate.is_unsure = bool((error > _LARGEST_SURE_ERROR * size).any())
        estimate.cautions.append(
            f"rtol={method.rtol:g} was missed at resolution {info['resolution']}, mostly from the {cause}: "
            + (
                "the grids do not agree, so neither the value nor its error can be trusted. Use MonteCarlo"
                if estimate.is_unsure
                else f"the estimated error is {error[worst] / allowed[worst]:.3g} times too large"
            )
        )
    return estimate


def grid_error_ratio(spatial: np.ndarray, error: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """How many times too large the grid's error is. Where others have used up the tolerance, it need only be small
    beside them."""
    others = error - spatial
    return spatial / np.where(others < wanted, np.maximum(wanted - others, 0.2 * wanted), 0.3 * others)


def cut_short(estimate: Estimate, seconds: float | None) -> None:
    estimate.is_cut_short = True
    estimate.cautions.append(f"time_limit={seconds:g} s ended the run at resolution {estimate.info['resolution']}")
