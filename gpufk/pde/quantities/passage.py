"""Crossings and exits: exactly for a·state + b and the total deformation, and in the Brownian limit for an integral."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.estimate import Estimate
from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.passages import Passage, PassageQuantity, Region, bind_passage
from gpufk.analysis.pilot import run_pilot
from gpufk.base import deadline
from gpufk.base.errors import NeverSettles, unsuited
from gpufk.base.per_point import varying_in
from gpufk.pde.domain.choice import axes_of, domain_for, on_its_grid
from gpufk.pde.evaluation.problem import Setting
from gpufk.pde.evaluation.requests import Corrector, Escape, Exit, Moment
from gpufk.problem import quantities
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, Node, call, evaluate
from gpufk.problem.methods import PDE

from .answers import Ask, Later, changed, clipped, joined, known, noted, over_times
from .brownian import crossing_probability
from .deformation import as_a_region, without_deformation

_BEYOND_REACH = 1e-15  # bounds the probability of a level that an oscillator's grid leaves out
_ROUNDING, _ROOM = 1e-15, 3
_BEYOND_LONG_TAILS = 1e-9  # and that any other does, where tails need not be Gaussian


def exact_regions(dynamics: Dynamics, method: PDE, bound: Passage) -> list[tuple[Region, Node]] | None:
    """A region for each level, unless the Brownian limit is asked for or is all that the options can give."""
    regions = [region for level in bound.levels.tolist() if (region := as_a_region(dynamics, bound, level))]
    has_a_limit = dynamics.oscillator and not dynamics.oscillator.feels_delta
    is_beyond_a_grid = method._needs_a_grid and has_a_limit and any(region.key == "delta" for region, _ in regions)
    return None if len(regions) < len(bound.levels) or method.brownian_limit or is_beyond_a_grid else regions


def has_brownian_limit(dynamics: Dynamics, bound: Passage) -> bool:
    """Whether the crossing is one of an undiscounted integral."""
    functional = without_deformation(dynamics, bound.functional)
    return bool(functional and functional.accumulates and functional.final.is_number and not functional.discount)


def passage(dynamics: Dynamics, method: PDE, ask: Ask, quantity: PassageQuantity) -> Later:
    bound = bind_passage(dynamics, quantity)
    times = np.atleast_1d(quantity.times) if isinstance(quantity, quantities.Crossing) else None
    if regions := exact_regions(dynamics, method, bound):
        if times is None:
            bound.require_reachable(dynamics, float(bound.levels.max()))
        exact = joined(
            [
                _with_rounding(_exactly(dynamics, ask, region, final, quantity), dynamics, region, method.rtol)
                for region, final in regions
            ]
        )
        return noted(exact, asymptotic=False) if has_brownian_limit(dynamics, bound) else exact
    functional = without_deformation(dynamics, bound.functional)
    assert functional is not None, "support.py refuses it"
    if dynamics.depends_on_time:
        raise unsuited("the Brownian limit of an integral needs loads that do not vary in time")
    corrector = ask(Setting(math.inf), Corrector(functional.integral))
    offset = abs(functional.final.value)
    return lambda: _brownian_limit(
        corrector(), offset, bound.levels, times, run_pilot(dynamics, math.inf).correlation_time
    )


def _with_rounding(later: Later, dynamics: Dynamics, region: Region, rtol: float) -> Later:
    """Near a boundary that paths barely reach, the solution is so steep that gaps below rounding still count."""
    share = 0.0
    for side, end in enumerate((region.low, region.high)):
        boundary = dynamics.boundary_at(region.key, side)
        if boundary and boundary.kind != "unreachable" and math.isclose(end, boundary.place, rel_tol=1e-9):
            gap = _ROUNDING * abs(end) / (abs(dynamics.at_start[region.key] - end) or math.inf)
            share += _ROOM * gap ** max(boundary.exponent, 0.01)

    def read() -> Estimate:
        estimate = later()
        caution = f"rounding leaves {share:.1g} of this value in doubt: measure the state from where its noise dies"
        cautions = estimate.cautions + [caution] * (share > rtol)
        return replace(estimate, error=estimate.error + share * np.abs(estimate.value), cautions=cautions)

    return read if share else later


def _exactly(dynamics: Dynamics, ask: Ask, region: Region, final: Node, quantity: PassageQuantity) -> Later:
    """The grid takes the part of the start that lies inside the region."""
    deadline.check()  # there may be thousands of levels
    law = dynamics.laws[region.key]
    low, high = dynamics.bounds(region.key)
    below, above = (
        (law.below(region.low), law.above(region.high))
        if law.is_random
        else (law.centre <= region.low, law.centre >= region.high)
    )
    times = np.atleast_1d(quantity.times) if isinstance(quantity, quantities.Crossing) else None
    at_once: Any = (
        0.0
        if isinstance(quantity, quantities.ExitTime)
        else np.full(1 if times is None else len(times), float(below) + above)
    )
    if isinstance(quantity, quantities.ExitProbability):
        at_once = sum(
            share * (evaluate(final, {region.key: end}) > 0)
            for share, end in zip((below, above), region[1:], strict=True)
        )
    if (inside := float(1.0 - below - above)) <= _BEYOND_REACH:
        return known(at_once)
    if times is not None and ((region.low < low and high < region.high) or times.max() == 0):
        return known(at_once)

    setting = Setting(math.inf if times is None else float(times.max()), region=region)
    on_grid = on_its_grid(dynamics, region)
    absorbs = bool(varying_in((on_grid, region))) or _absorbs(on_grid, setting)  # each group of points looks for itself
    unseen = _BEYOND_LONG_TAILS if not on_grid.oscillator or axes_of(on_grid) == 3 else _BEYOND_REACH
    _require_one_way_round(on_grid, region, quantity)
    if not absorbs and times is None:
        raise ValueError("that level is so far out that the exit time is beyond any grid: take a nearer one")
    if not absorbs:
        return known(at_once, unseen)
    if isinstance(quantity, quantities.ExitTime):
        return changed(changed(ask(setting, Exit()), _time_from_rate), lambda t: (inside * t.value, inside * t.error))
    if times is None:
        later = ask(setting, Escape((call("sign", final) + 1) * 0.5))
    else:
        later = over_times(
            times,
            lambda: known(0),
            lambda some: ask(setting, Moment(PathFunctional(jump=ONE), times=some)),
            lambda: known(1),
        )
    unseen *= times is None  # one of the two levels may lie beyond the grid
    return clipped(changed(later, lambda rest: (at_once + inside * rest.value, inside * rest.error + unseen)), 1)


def _absorbs(dynamics: Dynamics, setting: Setting) -> bool:
    """Whether a level is near enough for a grid to reach it."""
    try:
        return domain_for(dynamics, setting.horizon, region=setting.region).absorbs
    except NeverSettles:
        raise unsuited(
            "some paths move ever further off before they exit, which no grid can hold, and the mean time may be "
            "infinite. Ask for the Crossing by a finite time; if every path does exit"
        ) from None


def _require_one_way_round(dynamics: Dynamics, region: Region, quantity: PassageQuantity) -> None:
    """An angle that passes its seam lands beyond the other level, on which the grid's side would not tell."""
    if dynamics.by_key[region.key].has("wrap"):
        low, high = dynamics.bounds(region.key)
        has_one_level = (region.low < low) != (high < region.high)
        is_wrapped = dynamics.laws[region.key].below(low) + dynamics.laws[region.key].above(high) > _BEYOND_LONG_TAILS
        if is_wrapped or (has_one_level and isinstance(quantity, quantities.ExitProbability)):
            raise unsuited("the PDE cannot tell on which side of its seam this angle starts or leaves")


def _time_from_rate(rate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    if (rate.value <= 2 * rate.error).any():
        raise ValueError("exits are too rare for this grid to resolve: raise the resolution, or lower the level")
    return 1 / rate.value, 1 / (rate.value - rate.error) - 1 / rate.value


def _brownian_limit(
    corrector: Estimate, offset: float, levels: np.ndarray, times: np.ndarray | None, correlation_time: float
) -> Estimate:
    """The integral differs from its Brownian motion by a bounded part. The error is what that part could change."""
    (mean, growth, bounded), (mean_error, growth_error, _) = corrector.value, corrector.error
    if abs(mean) > 2 * mean_error + 1e-7 * math.sqrt(abs(growth) / correlation_time):
        raise unsuited(f"the Brownian limit needs an integrand with stationary mean 0, got {mean:.4g}")
    if growth <= 2 * growth_error:
        raise unsuited("this integral stays bounded, so it has no Brownian limit")
    blur = bounded + offset + math.sqrt(growth * correlation_time) / 2

    def formula(levels: np.ndarray, rate: float) -> np.ndarray:
        return levels**2 / rate if times is None else crossing_probability(rate * times, levels[:, None]).ravel()

    value = formula(levels, growth)
    extremes = (
        formula(np.maximum(levels - blur, 0), growth + growth_error),
        formula(levels + blur, growth - growth_error),
    )
    cautions = list(corrector.cautions)
    shortest = math.inf if times is None else times[times > 0].min(initial=math.inf)
    if levels.min() < 5 * blur or shortest < 10 * correlation_time:
        cautions.append(
            f"the Brownian limit holds for levels above about {5 * blur:.3g} and times above about "
            f"{10 * correlation_time:.3g}: below them, use MonteCarlo"
        )
    info = corrector.info | {"asymptotic": True, "growth_rate": float(growth)}
    return replace(
        corrector, value=value, error=np.abs(np.array(extremes) - value).max(axis=0), info=info, cautions=cautions
    )
