"""What `rtol` is relative to."""

from typing import Any

import numpy as np

from gpufk.base.per_point import values_of

from .requests import Escape, Exit, Flux, Histogram, Moment, Request, Values, counts

LEAST_PROBABILITY = 1e-8
LEAST_SHARE = 1e-6  # at a finite time, of the size that an observable has in the domain


def is_few(values: Values) -> bool:
    """Whether there are few enough values for a strict relative error. A curve is sure to pass near zero."""
    return len(values.value) <= 5


def allowed_error(request: Request, values: Values, rtol: float, *, strict: bool = False) -> np.ndarray:
    """The error that rtol allows: relative to the value, or to its scale where it is zero by cancellation.

    A value that is nearly zero, as where a curve starts or changes sign, cannot have a relative error at any
    sensible cost. Unless `strict`, it is held to a floor instead.
    """
    size = np.abs(values.value)
    if isinstance(request, Histogram):
        return rtol * values.scale
    peak = np.maximum(size.max(axis=0), values_of(getattr(request, "peak", 0.0)))
    is_count = isinstance(request, Moment) and counts(request)
    is_probability = isinstance(request, Moment) and request.first.is_indicator
    floor: Any = LEAST_PROBABILITY if is_count or is_probability else 1e-290
    if is_count:  # first passage, whose small values matter most
        return rtol * np.maximum(size, np.maximum(floor, 1e-3 * peak * (not strict)))
    floor = np.maximum(floor, values.floor)
    if not strict:
        floor = np.maximum(floor, np.maximum(0.01 * values.scale, 0.1 * peak * isinstance(request, Moment)))
    return rtol * np.maximum(np.where(size <= rtol * values.scale, values.scale, size), floor)


def may_be_rare(request: Request) -> bool:
    """Whether a request is a probability or the rate of an event, and so held to a relative error however small."""
    counts_events = isinstance(request, Moment) and (counts(request) or request.first.is_indicator)
    return isinstance(request, Exit | Escape | Flux) or counts_events


def rarity(request: Request, values: Values, time_scale: float) -> float:
    """How small a value is beside certainty, or beside an event in every swing."""
    size = np.abs(values.value).max() * (time_scale if isinstance(request, Exit | Flux) else 1)
    return float(np.clip(size, LEAST_PROBABILITY, 1)) if may_be_rare(request) else 1.0
