"""A measured history of acceleration."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpufk.base import checks
from gpufk.base.per_point import Choices
from gpufk.base.text import KeptFile
from gpufk.problem import parameters

from .files.channel import NoAcceleration
from .files.columns import text_of
from .files.delimited import Request
from .files.records import checked_component, paths_of, record_in
from .files.units import STANDARD_GRAVITY, checked_unit, in_si
from .form import Noise, Sampled

MOST_SAMPLES = 1_000_000
_record_in_kept = lru_cache(maxsize=4)(record_in)  # the points of a study read the same text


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

    name: what tables and plots call it. Records that differ only in their names are equal.
    """

    values: Any
    dt: float
    scale: float = 1.0
    name: str | None = None

    def __post_init__(self) -> None:
        self._check(partial(checks.series, most=MOST_SAMPLES), "values")
        if isinstance(self.dt, parameters.Uncertain):
            raise ValueError("the dt of a Record cannot be uncertain, since all paths share its samples: sweep it")
        self._check(checks.positive, "dt")
        self._check(parameters.real, "scale")
        if not isinstance(self.name, str | Choices | None):
            raise TypeError(f"name must be text, got {checks.brief(self.name)}")

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        unit: str | None = None,
        g: float = STANDARD_GRAVITY,
        scale: float = 1.0,
        dt: float | None = None,
        component: int | str | None = None,
        resample: bool = False,
        name: str | None = None,
    ) -> Self:
        """Read the file at `path`: that of a strong-motion network, PEER's AT2, or a table. Its content tells which.

        unit, dt: "g", "m/s2", "cm/s2" or "in/s2", and the step in seconds. Each is needed unless the file states it.
            Other units that a file states, such as mg or ms, are converted.
        g: the acceleration of gravity in m/s².
        scale: multiplies the record.
        component: which of several, by its name in the file or its number from 1, not counting a column of times.
            "all" reads bare rows of values in order, as OpenSees does.
        resample: whether uneven times are taken to their mean step, or refused.
        name: by default, the file's.
        """
        unit = None if unit is None else checked_unit("unit", unit)
        dt = None if dt is None else checks.positive("dt", dt)
        g, scale = checks.positive("g", g), parameters.real("scale", scale)
        component, resample = checked_component("component", component), checks.truth("resample", resample)
        with text_of(path) as text:
            request = Request(Path(path).suffix.lower(), dt, component, resample, bool(scale != 1))
            parsed = (_record_in_kept if isinstance(path, KeptFile) else record_in)(text, unit, request)
            del text
            name = Path(path).name if name is None else name
            record = cls(parsed.values * in_si(parsed.unit, g), parsed.dt, scale, name)
        for caution in parsed.cautions:
            warnings.warn(checks.printable(f"{os.fspath(path)}: {caution}"), stacklevel=2)
        return record

    @classmethod
    def read_all(cls, pattern: Any, **options: Any) -> list[Self]:
        """Read several files, in order of their names.

        pattern: a glob, a folder or a list of paths. A folder's velocities, displacements and spectra are left out,
            with a warning.
        options: those of `read`, for every file.
        """
        paths, is_folder = paths_of(pattern)
        records, others = [], []
        for path in paths:
            try:
                records.append(cls.read(path, **options))
            except ValueError as error:
                if not is_folder:
                    raise
                if not isinstance(error, NoAcceleration):
                    raise ValueError(f'{error}. To leave that file out, give a glob such as "*.AT2"') from None
                others.append(error)
        if not records:
            raise others[0]
        if others:
            message = f"{len(others)} of {len(paths)} files hold no acceleration and were left out, such as {others[0]}"
            warnings.warn(message, stacklevel=2)
        return records

    def scaled(self, factor: float) -> Self:
        """The same record, with its scale times `factor`."""
        numbers = {"scale": self.scale, "factor": parameters.real("factor", factor)}
        for name in (name for name, number in numbers.items() if isinstance(number, parameters.Uncertain)):
            parameters.non_negative(f"an uncertain {name} in a product", numbers[name])
        return replace(self, scale=parameters.derived("scale*factor", **numbers))

    @property
    def pga(self) -> float:
        """The largest absolute acceleration in m/s², with the scale, or with its median if that is uncertain."""
        return abs(parameters.median_of(self.scale)) * float(np.abs(self.values).max())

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
        named = "" if self.name is None else f", name={self.name!r}"
        return f"Record({values}, dt={self.dt!r}, scale={self.scale!r}{named})"

    def _load(self) -> Sampled:
        return Sampled(Samples(self.values, self.dt), self.scale)


def with_distinct_names(values: Iterable[Any]) -> list[Any]:
    """Values in which other samples of the same name, as a file's components have, are called "name (2)" and so on."""
    by_name: dict[str, dict[Samples, int]] = {}

    def renamed(record: Record) -> Record:
        known = by_name.setdefault(str(record.name), {})
        place = known.setdefault(Samples(record.values, record.dt), len(known))
        return replace(record, name=f"{record.name} ({place + 1})") if place else record

    return [renamed(value) if isinstance(value, Record) and value.name else value for value in values]
