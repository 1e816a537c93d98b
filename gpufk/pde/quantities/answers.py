"""Answers that can be read once the grids have run, and ways to put them together."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.estimate import Estimate, end_to_end
from gpufk.base.per_point import PerPoint
from gpufk.pde.evaluation.problem import Setting
from gpufk.pde.evaluation.requests import Request

Later = Callable[[], Estimate]  # an answer that can be read once the grids have run
Ask = Callable[[Setting, Request], Later]


def known(value: Any, error: float = 0.0) -> Later:
    values = value.values[:, None] if isinstance(value, PerPoint) else np.atleast_1d(value)
    return lambda: Estimate(values * 1.0, np.full(values.shape, error), "")


def changed(later: Later, change: Callable[[Estimate], Any]) -> Later:
    """An answer with the value and the error that `change` makes of another's."""

    def read() -> Estimate:
        estimate = later()
        value, error = change(estimate)
        return replace(estimate, value=value, error=error, info=dict(estimate.info))

    return read


def noted(later: Later, **info: Any) -> Later:
    return lambda: replace(estimate := later(), info=estimate.info | info)


def clipped(later: Later, highest: float = math.inf) -> Later:
    """An answer within bounds. The graded scheme is not monotone, and may pass one by less than its error."""
    return changed(later, lambda estimate: (np.clip(estimate.value, 0, highest), estimate.error))


def joined(parts: Sequence[Later], order: Any = slice(None), width: int = 1) -> Later:
    """The parts end to end, as rows of `width` numbers that are then taken in `order`. Points may come first."""

    def read() -> Estimate:
        whole = end_to_end([part() for part in parts])
        value, error = (
            array.reshape(*array.shape[:-1], -1, width)[..., order, :].reshape(*array.shape[:-1], -1)
            for array in (whole.value, whole.error)
        )
        return replace(whole, value=value, error=error)

    return read


def over_times(
    times: Any,
    start: Callable[[], Later] | None,
    finite: Callable[[Any], Later],
    limit: Callable[[], Later],
    width: int = 1,
) -> Later:
    """One answer from those at time 0, at finite times and in the limit. With a `start`, time 0 needs no grid."""
    distinct, order = np.unique(times, return_inverse=True)
    parts = [start()] if start and distinct[0] == 0 else []
    between = tuple(float(time) for time in distinct[len(parts) :] if math.isfinite(time))
    parts += [finite(between)] if between else []
    parts += [limit()] if math.isinf(distinct[-1]) else []
    return joined(parts, order.ravel(), width)
