"""Crossings and exit times: exactly for the position, and in the Brownian limit for an integral."""

import math
from dataclasses import replace

import numpy as np

from gpufk.analysis.estimate import Estimate
from gpufk.analysis.functionals import PathFunctional, require_reachable
from gpufk.analysis.survey import survey
from gpufk.base.errors import unsuited
from gpufk.pde.evaluation.problem import Setting
from gpufk.pde.evaluation.requests import Exit, Moment, Wander
from gpufk.pde.grids.domain import choose_domain
from gpufk.problem import quantities
from gpufk.problem.dynamics import Dynamics, Q
from gpufk.problem.expressions import ONE, call

from .answers import Ask, Later, changed, clipped, joined, known, over_times
from .brownian import crossing_probability

_BEYOND_REACH = 1e-15  # bounds the probability of a level that the grid leaves out


def passage(
    dynamics: Dynamics, ask: Ask, functional: PathFunctional, quantity: quantities.Crossing | quantities.ExitTime
) -> Later:
    levels = np.atleast_1d(quantity.level)
    times = np.atleast_1d(quantity.times) if isinstance(quantity, quantities.Crossing) else None
    if functional in (PathFunctional(Q), PathFunctional(call("abs", Q))):
        return joined([_first_passage(dynamics, ask, float(level), times) for level in levels])
    if functional.accumulates and functional.final.is_number and functional.discount == 0:
        if dynamics.depends_on_time or dynamics.load.sigma == 0:
            raise unsuited("the Brownian limit of an integral needs noise, and loads that do not vary in time")
        wander = ask(Setting(math.inf), Wander(functional.integral))
        return lambda: _brownian_limit(
            wander(), abs(functional.final.value), levels, times, survey(dynamics, math.inf).memory
        )
    raise unsuited(
        f"the PDE gives crossings only of the position {dynamics.position_name!r}, exactly, and of an undiscounted "
        "integral, in the Brownian limit"
    )


def _first_passage(dynamics: Dynamics, ask: Ask, level: float, times: np.ndarray | None) -> Later:
    if abs(dynamics.start[0]) >= level:
        return known(0 if times is None else np.ones(len(times)))
    if times is None:
        require_reachable(dynamics, PathFunctional(Q), level)
    elif level > max(-dynamics.low, dynamics.high) or times.max() == 0:
        return known(np.zeros(len(times)))
    setting = Setting(math.inf if times is None else float(times.max()), level=level)
    if "absorb" not in choose_domain(dynamics, setting.horizon, level=level).sides:
        if times is None:
            raise ValueError(f"level {level:g} is so far out that the exit time is beyond any grid: lower it")
        return known(np.zeros(len(times)), _BEYOND_REACH)
    if times is None:
        return changed(ask(setting, Exit()), _time_from_rate)
    outflow = PathFunctional(jump=ONE)
    later = over_times(
        times, lambda: known(0), lambda some: ask(setting, Moment(outflow, times=some)), lambda: known(1)
    )
    return clipped(later, 1)


def _time_from_rate(rate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    if rate.value[0] <= 2 * rate.error[0]:
        raise ValueError("exits are too rare for this grid to resolve: raise the resolution, or lower the level")
    return 1 / rate.value, 1 / (rate.value - rate.error) - 1 / rate.value


def _brownian_limit(
    wander: Estimate, offset: float, levels: np.ndarray, times: np.ndarray | None, memory: float
) -> Estimate:
    """The integral differs from its Brownian motion by a bounded part. The error is what that part could change."""
    (mean, growth, bounded), (mean_error, growth_error, _) = wander.value, wander.error
    if abs(mean) > 2 * mean_error + 1e-7 * math.sqrt(abs(growth) / memory):
        raise unsuited(f"the Brownian limit needs an integrand with stationary mean 0, got {mean:.4g}")
    if growth <= 2 * growth_error:
        raise unsuited("this integral stays bounded, so it has no Brownian limit")
    blur = bounded + offset + math.sqrt(growth * memory) / 2

    def formula(levels: np.ndarray, rate: float) -> np.ndarray:
        return levels**2 / rate if times is None else crossing_probability(rate * times, levels[:, None]).ravel()

    value = formula(levels, growth)
    extremes = (
        formula(np.maximum(levels - blur, 0), growth + growth_error),
        formula(levels + blur, growth - growth_error),
    )
    cautions = list(wander.cautions)
    shortest = math.inf if times is None else times[times > 0].min(initial=math.inf)
    if levels.min() < 5 * blur or shortest < 10 * memory:
        cautions.append(
            f"the Brownian limit holds for levels above about {5 * blur:.3g} and times above about {10 * memory:.3g}: "
            "below them, use MonteCarlo"
        )
    info = wander.info | {"asymptotic": True, "growth_rate": float(growth)}
    return replace(
        wander, value=value, error=np.abs(np.array(extremes) - value).max(axis=0), info=info, cautions=cautions
    )
