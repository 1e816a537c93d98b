"""Loads, per unit mass. Each class states its convention."""

from numbers import Real
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.base.per_point import PerPoint, hypot
from gpufk.problem import parameters

from .filtered import CloughPenzien, KanaiTajimi, OrnsteinUhlenbeck, WhiteNoise
from .form import Load, Noise, Sampled
from .record import Record, Samples
from .spectrum import PowerSpectrum
from .table import PSDTable

__all__ = [
    "CloughPenzien",
    "KanaiTajimi",
    "Load",
    "Loading",
    "Noise",
    "OrnsteinUhlenbeck",
    "PSDTable",
    "PowerSpectrum",
    "Record",
    "Sampled",
    "Samples",
    "Terms",
    "WhiteNoise",
    "checked_noise",
    "terms_of",
]

Loading = float | Noise | tuple[float | Noise, ...]  # a number is the intensity of white noise, and a tuple is a sum
Terms = tuple[Load | Sampled, ...]
_MOST_TERMS = 100


def checked_noise(name: str, value: Any) -> Loading:
    if not isinstance(value, list | tuple):
        return _checked_term(name, value)
    if not 1 <= len(value) <= _MOST_TERMS:
        raise ValueError(
            f"{name} must be a sum of 1 to {_MOST_TERMS} loads, got {len(value):,}: for samples, use a Record"
        )
    return tuple(_checked_term(name, term) for term in value)


def _checked_term(name: str, value: Any) -> float | Noise:
    if not isinstance(value, Noise | Real | np.ndarray | PerPoint | parameters.Uncertain):
        raise TypeError(f"{name} must be a number or a load such as WhiteNoise(1), got {checks.brief(value)}")
    return value if isinstance(value, Noise) else parameters.non_negative(name, value)


def terms_of(noise: Loading, *, as_ground: bool = False) -> Terms:
    """The terms of a load, with all white noise as one. The ground pushes backwards, which only a record shows."""
    given = noise if isinstance(noise, tuple) else (noise,)
    loads = [term._load() if isinstance(term, Noise) else Load(term) for term in given]
    white = [load.sigma for load in loads if isinstance(load, Load) and not load.filters]
    others = [
        Sampled(load.source, -load.scale) if as_ground and isinstance(load, Sampled) else load
        for load in loads
        if isinstance(load, Sampled) or load.filters
    ]
    return (*others, Load(hypot(*white))) if any(white) or not others else tuple(others)
