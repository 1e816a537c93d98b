"""A load that is given by a table of its power spectral density."""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from gpufk.base import checks
from gpufk.base.per_point import sqrt
from gpufk.problem import parameters

from .files.columns import text_of
from .files.headings import OTHER_SCALE, Header
from .files.psd_layouts import Band, levels_of, psd_rows_in, slope_in
from .files.records import checked_component
from .files.rows import Line
from .files.units import STANDARD_GRAVITY, acceleration_units, checked_unit, density_units, in_si, settled_unit
from .form import Noise, Sampled
from .spectrum import PowerSpectrum

MOST_ROWS = 100_000
_OTHER_SCALES = re.compile(r"rad/s|\b(?:[km]hz|rpm|cpm)\b|√ ?hz|sqrt ?\(?hz|rt ?hz|\bperiod")
_DECIBELS = re.compile(r"(?<![\d/])(?<!\d )\bdb\b(?!/oct|/dec)(?P<reference>[ ,(\[]*re[fl]?\w*\b)?")
_SIDES = re.compile(r"\b(?:(?P<two>two|2|double|bi(?=lat))|one|1|single)(?:[ -]?sided|lateral)")


@dataclass(frozen=True)
class PSDTable(Noise):
    """A stationary Gaussian acceleration, with one-sided densities `values`, in `unit`²/Hz, at `frequencies` in Hz.

    The density is straight in log-log between them, and 0 outside. From a row at 0 Hz it is straight on linear axes.

    values: a slope such as "+3 dB/oct" may stand for one, which then follows from its neighbour.
    unit: "g", "m/s2", "cm/s2" or "in/s2".
    g: the acceleration of gravity in m/s².
    scale: multiplies the density, so 2 is 3 dB more.
    """

    frequencies: Sequence[float]
    values: Sequence[float]
    unit: str = "m/s2"
    g: float = STANDARD_GRAVITY
    scale: float = checks.added_later(1.0)

    def __post_init__(self) -> None:
        self._check(_column, "frequencies")
        self._check(partial(_without_slopes, self.frequencies), "values")
        self._check(_column, "values")
        self._check(checked_unit, "unit")
        self._check(checks.positive, "g")
        self._check(parameters.non_negative, "scale")
        if len(self.frequencies) != len(self.values):
            raise ValueError(f"there are {len(self.frequencies)} frequencies and {len(self.values)} values: match them")
        _require_a_spectrum(self.frequencies, self.values, lambda row: f"row {row + 1}")

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        unit: str | None = None,
        g: float = STANDARD_GRAVITY,
        component: int | str | None = None,
        scale: float = 1.0,
    ) -> Self:
        """Read the text file at `path`: columns of hertz and density, or bands with levels and slopes in dB an octave.

        unit: needed unless the file states it, as in g²/Hz.
        g: the acceleration of gravity in m/s².
        component: which of several densities, by its name in the file or its number from 1.
        scale: multiplies the density.
        """
        unit = None if unit is None else checked_unit("unit", unit)
        g, scale = checks.positive("g", g), parameters.non_negative("scale", scale)
        component = checked_component("component", component)
        with text_of(path) as text:
            frequencies, values, lines, heading, headers = psd_rows_in(text, component)
            _require_density_per_hertz(heading, headers)
            values = _as_one_sided_densities(values, heading)
            _require_a_spectrum(frequencies.tolist(), values.tolist(), lambda row: f"line {lines[row]}")
            stated = settled_unit([(line, density_units(line.text)) for line in heading], unit)
            return cls(frequencies.tolist(), (values * stated.factor**2).tolist(), stated.base, g, scale)

    @property
    def rms(self) -> float:
        """The root mean square in m/s², with the scale, or with its median if that is uncertain."""
        return math.sqrt(self._spectrum.variance * parameters.median_of(self.scale))

    @property
    def _spectrum(self) -> PowerSpectrum:
        factor = in_si(self.unit, self.g) ** 2
        return PowerSpectrum(tuple(self.frequencies), tuple(factor * value for value in self.values))

    def _load(self) -> Sampled:
        return Sampled(self._spectrum, sqrt(self.scale))


def _column(name: str, value: Any) -> tuple[float, ...]:
    return tuple(checks.series(name, value, MOST_ROWS).tolist())


def _without_slopes(frequencies: Sequence[float], name: str, values: Any) -> Any:
    if not isinstance(values, list | tuple) or len(values) != len(frequencies):
        return values
    slopes = [slope_in(value) if isinstance(value, str) else None for value in values]
    if all(slope is None for slope in slopes):
        return values
    _require_a_spectrum(frequencies, [1] * len(values), lambda row: f"row {row + 1}")
    bands = [
        Band(f"row {row}", frequency, frequency, checks.positive(name, value) if slope is None else None, slope)
        for row, (frequency, value, slope) in enumerate(zip(frequencies, values, slopes, strict=True), 1)
    ]
    return levels_of(bands)[1]


def _as_one_sided_densities(values: np.ndarray, heading: list[Line]) -> np.ndarray:
    """The values, if the heading has them in decibels or on two sides, in the unit that it names."""
    below_title = heading[max((n for n, line in enumerate(heading) if density_units(line.text)), default=0) :]
    for number, line in heading[-2:] if len(below_title) < 2 else below_title:
        if match := _DECIBELS.search(line):
            if not (match["reference"] and density_units(line[match.start() :])):
                raise ValueError(
                    f"line {number}: it is in dB, with no reference that is understood: state one, as in "
                    "dB re 1e-6 g²/Hz, or convert the values"
                )
            with np.errstate(over="ignore"):
                values = 10 ** (values / 10)
            break
    sides = {bool(match["two"]): number for number, line in heading for match in _SIDES.finditer(line)}
    if len(sides) > 1:
        raise ValueError(
            f"line {max(sides.values())}: the heading calls it one-sided and two-sided: keep the right one"
        )
    return values * (2 if True in sides else 1)


def _is_unknown_density(cell: str) -> bool:
    if units := density_units(cell):
        before = cell.partition(units[0].text)[0]
        is_scaled = re.match(r"[\d.]", units[0].text) and not re.search(r"[(\[] ?$|\bre", before)
        return bool(is_scaled or OTHER_SCALE.search(cell.replace(units[0].text, "")))
    is_amplitude = acceleration_units(cell) and not re.search(r"[ap]sd|dens", cell)
    return bool(is_amplitude or re.search(r"/ ?\(?hz|/hertz|hz-1", cell))


def _require_hertz(number: int, text: str) -> None:
    if match := _OTHER_SCALES.search(text):
        raise ValueError(f"line {number}: it names {match[0]!r}, and a table must be Hz against unit²/Hz: convert it")


def _require_density_per_hertz(heading: list[Line], headers: list[Header]) -> None:
    for number, (first, second) in ((header.number, header.cells) for header in headers[-2:]):
        if len(first.split()) > 3 or re.search(r"[=:]|\b(?:time|t)\b", first):  # a title with a comma, or a history
            continue
        _require_hertz(number, first)
        if _is_unknown_density(second):
            _require_hertz(number, second)
            raise ValueError(
                f"line {number}: the unit of {checks.brief(second)} is not that of an acceleration's density, such as "
                "g²/Hz or (m/s²)²/Hz: convert the values, or write it so"
            )
    for number, line in reversed(heading):
        _require_hertz(number, line)
        if number == heading[-1].number and re.search(r"2/hz[^,;\t]*[,;\t]\W*(?:freq\w*|f|hz)\b", line):
            raise ValueError(
                f"line {number}: it names the density first, where the frequency belongs: swap the columns"
            )
        if density_units(line):
            return
        if number == heading[-1].number and re.search(r"\b(?:time|t)\b", line) and acceleration_units(line):
            raise ValueError(f"line {number}: it holds a history and no spectrum: read it with Record.read")


def _require_a_spectrum(frequencies: Sequence[float], values: Sequence[float], place: Callable[[int], str]) -> None:
    for row, (frequency, value) in enumerate(zip(frequencies, values, strict=True)):
        if frequency < 0:
            raise ValueError(f"{place(row)}: a table is one-sided, so it has no frequency {frequency:g}: drop that row")
        if row and frequency <= frequencies[row - 1]:
            raise ValueError(
                f"{place(row)}: the frequencies are out of order: {frequency:g} follows {frequencies[row - 1]:g}. "
                "They must rise: sort the rows, and write a jump as two frequencies close together"
            )
        if value < 0:
            raise ValueError(f"{place(row)}: a density cannot be negative, got {value:g}. If it is in dB, convert it")
        if value == 0 and frequency > 0:
            raise ValueError(f"{place(row)}: a line in log-log cannot reach 0: drop that row, or give a small density")
