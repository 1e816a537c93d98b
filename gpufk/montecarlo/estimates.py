"""From the measurement of a run to an estimate, with what users should know of it."""

import math
from typing import Any

import numpy as np

from gpufk.analysis.estimate import Estimate
from gpufk.problem.methods import MonteCarlo

from .bias import CheckedSample
from .measurement import Measurement, upper_bound
from .statistics import Statistic

_RTOL_SLACK = 1.5


def estimate_of(checked: CheckedSample, part: slice, method: MonteCarlo, has_empty_cells: bool = False) -> Estimate:
    sample = checked.sample
    measurement = checked.measurement
    cautions = list(checked.cautions)
    paths = measurement.paths if measurement.by_chance.any() or not sample.is_whole else method.paths
    info: dict[str, Any] = {"seed": sample.program.seed, "paths": paths, "steps": sample.steps}
    if method.dt is None:
        info["shortest_step"] = float(sample.program.lengths.shortest)
    else:
        info["step_bias_error"] = float(measurement.bias_error[part].max())
    if method.dt is not None and measurement.is_biased[part].any():
        info["advice"] = 'the bias of dt, in info["step_bias"], is not small beside the error: shorten dt'
    is_unseen = measurement.is_unseen[part]
    if is_unseen.any():
        info["upper_bound"] = upper_bound(paths)
    if is_unseen.any() and not has_empty_cells:
        advice = (
            f"all {paths:,} paths gave the same value, so the error rests on an upper bound of "
            f"{info['upper_bound']:.2g} (at 95%) for the probability of any other. To resolve so rare an event, "
            "use more paths, a level nearer to the usual motion, or the PDE if it takes this problem"
        )
        if (is_unseen == measurement.by_chance[part]).all():
            cautions.append(advice)
        else:
            info["advice"] = f"for some of these numbers, {advice}"
    if (tail_index := measurement.tail_index[part].min()) < math.inf:
        info["tail_index"] = float(tail_index)
        heavy = np.isfinite(measurement.tail_index[part])
        which = "this mean" if heavy.all() else f"{heavy.sum()} of these {heavy.size} means"
        cautions.append(
            f"a few paths make up {which}, since its observable has a heavy tail, of index about {tail_index:.1f}. "
            "Rarer paths may add far more, so neither the value nor its error can be trusted: ask for a probability, "
            "the mean of a logarithm or an earlier time, or use the PDE"
        )
    if checked.is_cut_short:
        goal = f", short of rtol={method.rtol:g}" if method.rtol else f" of {method.paths:,}"
        where = f"after {paths:,} paths{goal}" if method.rtol or paths < method.paths else "before its checks"
        cautions.append(f"time_limit={method.time_limit:g} s ended the run {where}")
    value, error, bias = measurement.value[part], measurement.error[part], measurement.bias[part]
    return Estimate(value, error, sample.backend, info, cautions, bias, checked.is_cut_short)


def summarise(
    estimate: Estimate,
    statistic: Statistic,
    measurement: Measurement,
    part: slice,
    method: MonteCarlo,
    points: Any = None,
) -> None:
    """Give an estimate what its statistic makes of all its numbers. The measurement is of those `points`, if any."""
    if statistic.summary is None:
        return
    summary = statistic.summary(measurement.value[part].T, measurement.error[part].T, measurement.paths, points)
    allowed = _RTOL_SLACK * np.maximum((method.rtol or 0) * np.abs(summary.value), estimate.error)
    if method.rtol and np.any(summary.error > allowed) and not estimate.cautions:
        estimate.cautions.append(f"rtol={method.rtol:g} was missed where the error is not that of sampling alone")
    estimate.value, estimate.error, estimate.parts = summary[:3]
    estimate.cautions += summary.cautions
