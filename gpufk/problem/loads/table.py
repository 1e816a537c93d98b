"""A load that is given by a table of its power spectral density."""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpufk.base import checks
from gpufk.base.caching import cached_property

from .files.columns import columns_of, text_of
from .files.headings import OTHER_SCALE, Header, headers_in
from .files.rows import Line
from .files.units import STANDARD_GRAVITY, acceleration_units, checked_unit, density_units, in_si, plain, settled_unit
from .form import Noise, Sampled

MOST_ROWS = 100_000
_OTHER_SCALES = re.compile(r"rad/s|\b(?:[km]hz|rpm|cpm)\b|√ ?hz|sqrt ?\(?hz|rt ?hz|\bperiod")
_DECIBELS = re.compile(r"(?<![\d/])(?<!\d )\bdb\b(?!/oct|/dec)(?P<reference>[ ,(\[]*re[fl]?\w*\b)?")
_SIDES = re.compile(r"\b(?:(?P<two>two|2|double|bi(?=lat))|one|1|single)(?:[ -]?sided|lateral)")


@dataclass(frozen=True)
class PowerSpectrum:
    """A one-sided spectral density, in (m/s²)² per Hz: a power law between each two rows, and 0 outside."""

    frequencies: tuple[float, ...]
    densities: tuple[float, ...]

    def power_below(self, frequency: Any, exponent: int = 1) -> np.ndarray:
        """The integral of the density, or of a power of it, up to each frequency."""
        rows = np.array(self.frequencies)
        logs = exponent * np.log(self.densities)
        spans = np.log(rows[1:] / rows[:-1])
        growths = np.diff(logs) / spans + 1

        def area(row: Any, span: np.ndarray) -> np.ndarray:
            """The power of a segment, in a form that holds for 1/f and cannot overflow on a steep slope."""
            rise = growths[row] * span
            size = np.maximum(np.abs(rise), 1e-300)
            return rows[row] * np.exp(logs[row] + np.maximum(rise, 0)) * span * (-np.expm1(-size) / size)

        inside = np.clip(frequency, rows[0], rows[-1])
        row = np.minimum(np.searchsorted(rows, inside, side="right") - 1, len(spans) - 1)
        before = np.concatenate([[0], np.cumsum(area(np.arange(len(spans)), spans))])
        return before[row] + area(row, np.log(inside / rows[row]))

    @cached_property
    def variance(self) -> float:
        return float(self.power_below(math.inf))

    @cached_property
    def correlation_time(self) -> float:
        """One over the spectrum's bandwidth."""
        return float(self.power_below(math.inf, exponent=2)) / self.variance**2


@dataclass(frozen=True)
class PSDTable(Noise):
    """A stationary Gaussian acceleration, with one-sided densities `values`, in `unit`²/Hz, at `frequencies` in Hz.

    The density is straight in log-log between them, and 0 outside. `unit` is "g", "m/s2", "cm/s2" or "in/s2", and `g`
    is the acceleration of gravity in m/s².
    """

    frequencies: Sequence[float]
    values: Sequence[float]
    unit: str = "m/s2"
    g: float = STANDARD_GRAVITY

    def __post_init__(self) -> None:
        self._check(lambda name, value: tuple(checks.series(name, value, MOST_ROWS).tolist()), "frequencies", "values")
        self._check(checked_unit, "unit")
        self._check(checks.positive, "g")
        if len(self.frequencies) != len(self.values):
            raise ValueError(f"there are {len(self.frequencies)} frequencies and {len(self.values)} values: match them")
        _require_a_spectrum(self.frequencies, self.values, lambda row: f"row {row + 1}")

    @classmethod
    def read(cls, path: str | os.PathLike[str], unit: str | None = None, g: float = STANDARD_GRAVITY) -> Self:
        """Read the text file at `path`, with two columns: hertz and density.

        `unit` is needed unless the file states it, as in g²/Hz. `g` is the acceleration of gravity in m/s².
        """
        unit = None if unit is None else checked_unit("unit", unit)
        g = checks.positive("g", g)
        with text_of(path) as text:
            columns = columns_of(text)
            frequencies, values = columns.table(2, "two: a frequency and a density").T
            heading = [Line(number, plain(line)) for number, line in columns.heading]
            _require_density_per_hertz(heading, headers_in(columns.heading, 2, has_notes=columns.has_notes))
            values = _as_one_sided_densities(values, heading)
            _require_a_spectrum(frequencies.tolist(), values.tolist(), lambda row: f"line {columns.lines[row]}")
            stated = settled_unit([(line, density_units(line.text)) for line in heading], unit)
            return cls(frequencies, values * stated.factor**2, stated.base, g)

    @property
    def rms(self) -> float:
        """The root mean square, in m/s²."""
        return math.sqrt(self._load().source.variance)

    def _load(self) -> Sampled:
        factor = in_si(self.unit, self.g) ** 2
        return Sampled(PowerSpectrum(tuple(self.frequencies), tuple(factor * value for value in self.values)))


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
        if frequency <= 0:
            raise ValueError(
                f"{place(row)}: a frequency must be positive on a log-log scale, got {frequency:g}: drop it"
            )
        if row and frequency <= frequencies[row - 1]:
            raise ValueError(
                f"{place(row)}: the frequencies are out of order: {frequency:g} follows {frequencies[row - 1]:g}. "
                "They must rise: sort the rows, and write a jump as two frequencies close together"
            )
        if value < 0:
            raise ValueError(f"{place(row)}: a density cannot be negative, got {value:g}. If it is in dB, convert it")
        if value == 0:
            raise ValueError(f"{place(row)}: a line in log-log cannot reach 0: drop that row, or give a small density")
