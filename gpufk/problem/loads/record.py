"""A measured history of acceleration."""

import os
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpufk.base import checks
from gpufk.base.per_point import Choices
from gpufk.problem import parameters

from .columns import text_of
from .form import Noise, Sampled
from .record_file import record_in
from .units import STANDARD_GRAVITY, checked_unit, in_si

MOST_SAMPLES = 1_000_000


@dataclass(frozen=True, eq=False)
class Samples:
    """Values at the times 0, dt, 2 dt and so on. They can be compared and hashed, which an array cannot."""

    values: Any  # an array, or in a sweep the `Choices` among several
    dt: float

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Samples) or self.dt != other.dt:
            return False
        is_plain = not isinstance(self.values, Choices) and not isinstance(other.values, Choices)
        return self.values is other.values or (is_plain and np.array_equal(self.values, other.values))

    def __hash__(self) -> int:
        if isinstance(self.values, Choices):
            return id(self.values)
        return hash((len(self.values), self.dt, float(self.values[len(self.values) // 3])))


@dataclass(frozen=True, eq=False, repr=False)
class Record(Noise):
    """An acceleration in m/s²: `scale` times the line through `values`, which stand `dt` apart from t = 0.

    It is 0 after the last. Built-in models take it as the ground's acceleration, so it enters with a minus sign.
    """

    values: Any
    dt: float
    scale: float = 1.0

    def __post_init__(self) -> None:
        self._check(partial(checks.series, most=MOST_SAMPLES), "values")
        if isinstance(self.dt, parameters.Uncertain):
            raise ValueError("the dt of a Record cannot be uncertain, since all paths share its samples: sweep it")
        self._check(checks.positive, "dt")
        self._check(parameters.real, "scale")

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        unit: str | None = None,
        g: float = STANDARD_GRAVITY,
        scale: float = 1.0,
        dt: float | None = None,
    ) -> Self:
        """Read the file at `path`: PEER's AT2, or text with a column of accelerations, after one of times or alone.

        `unit` is "g", "m/s2", "cm/s2" or "in/s2", and `dt` is in seconds. Each is needed unless the file states it.
        Other units that a file states, such as mg or ms, are converted.
        `g` is the acceleration of gravity in m/s², and `scale` multiplies the record.
        """
        unit = None if unit is None else checked_unit("unit", unit)
        dt = None if dt is None else checks.positive("dt", dt)
        g, scale = checks.positive("g", g), parameters.real("scale", scale)
        with text_of(path) as text:
            parsed = record_in(text, Path(path).suffix.lower(), unit, dt, bool(scale != 1))
            record = cls(parsed.values * in_si(parsed.unit, g), parsed.dt, scale)
        if parsed.first_time:
            message = f"{os.fspath(path)}: its times begin at {parsed.first_time:g} s, which is t = 0 of the record"
            warnings.warn(checks.printable(message), stacklevel=2)
        return record

    @property
    def duration(self) -> float:
        """The time of the last sample."""
        return float(f"{(len(self.values) - 1) * self.dt:.15g}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and self._load() == other._load()

    def __hash__(self) -> int:
        return hash(self._load())

    def __repr__(self) -> str:
        values = f"<{len(self.values):,} values, peak {np.abs(self.values).max():.4g} m/s²>"
        return f"Record({values}, dt={self.dt!r}, scale={self.scale!r})"

    def _load(self) -> Sampled:
        return Sampled(Samples(self.values, self.dt), self.scale)
