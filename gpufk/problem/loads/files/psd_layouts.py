"""The layouts of spectral tables: a column for each sensor, profiles side by side, and bands with slopes."""

import csv
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufk.base import checks

from .channel import index_of
from .columns import columns_of, top_of
from .headings import Header, headers_in
from .rows import COMMENT, Line, as_float, filled_lines, is_number, uncommented
from .units import density_units, plain

_MOST_BAND_LINES, _MOST_HEADING_LINES = 1000, 100
_MOST_MISMATCH = 0.5  # dB between a slope and the levels at its ends, since standards round both
_JUMP = 1e-9  # the share of a frequency over which two level bands are joined
_UNSIGNED = r"(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?"
_SLOPE = r"(?P<slope>[-+]? ?" + _UNSIGNED + r") ?db/(?P<per>oct(?:ave)?|dec(?:ade)?)\.?"
_NAMES_FREQUENCY = re.compile(r"\W*(?:freq\w*|f|hz)\b(?!.*/hz)").match
_NAMES_NO_DENSITY = re.compile(r"slope|db/|rms|area|note|comment|remark|toler").search


class PSDRows(NamedTuple):
    frequencies: np.ndarray
    values: np.ndarray
    lines: Sequence[int]  # of each row
    heading: list[Line]  # in plain spelling
    headers: list[Header]


class Band(NamedTuple):
    """A row of a table: a level from one frequency to another, which may be the same, or a slope in dB an octave."""

    place: str
    low: float
    high: float
    level: float | None = None
    slope: float | None = None
    unit: str = ""  # as it stands after the level


def slope_in(text: str) -> float | None:
    """The dB an octave that a text such as "+3 dB/oct" states."""
    match = re.fullmatch(_SLOPE, plain(text.replace("−", "-")).strip())
    return match and as_float(match["slope"].replace(" ", "")) * (math.log10(2) if match["per"][0] == "d" else 1)


def psd_rows_in(text: str, component: Any) -> PSDRows:
    """The chosen spectrum of a file."""
    if rows := _banded(text):
        index_of(component, [""])
        return rows
    if narrowed := _with_two_columns(text, component):
        text, component = narrowed, None
    columns = columns_of(text)
    width = max(int(np.bincount(columns.widths).argmax()), 2)
    meaning = "two: a frequency and a density" if width == 2 else f"{width}, as the other rows have"
    table = columns.table(width, meaning)
    headers = headers_in(columns.heading, width, has_notes=columns.has_notes)
    names = headers[-1].written[1:] if headers else [""] * (width - 1)
    advice = ". With decimal commas, separate the columns by semicolons or tabs" * (width == 4)
    column = 1 + index_of(component, names, advice)
    headers = [header.of([0, column]) for header in headers]
    narrow = {header.number: "\t".join(header.written) for header in headers if width > 2}
    heading = [Line(number, plain(narrow.get(number, line))) for number, line in columns.heading]
    return PSDRows(table[:, 0], table[:, column], columns.lines.tolist(), heading, headers)


def _with_two_columns(text: str, component: Any) -> str | None:
    """A wide table under a header, cut down to the chosen density and its frequencies. Lines keep their numbers."""
    top = top_of(text, _MOST_HEADING_LINES)
    first_row = next((n for n, line in enumerate(top) if re.match(r"""[\s"']*[-+.]?\d[^a-df-zA-DF-Z]*$""", line)), 0)
    delimiter = next((mark for mark in ";\t|," if mark in top[first_row]), None)
    if delimiter is None:
        return None

    def cells_of(line: str) -> list[str]:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]

    heading = [cells_of(line) for line in top[:first_row]]
    places = [[n for n, cell in enumerate(cells) if _NAMES_FREQUENCY(plain(cell))] for cells in heading]
    headers = [n for n, found in enumerate(places) if found[:1] == [0] or (len(found), n) == (1, first_row - 1)]
    header = max((n for n in headers if len(heading[n]) > 2), default=None)
    if header is None:
        return None
    for number, cells in enumerate(heading[header + 1 :], header + 2):
        if len(cells) > 2 and all(map(is_number, cells[1:])):
            raise ValueError(f"line {number}: {checks.brief(cells[0])} is not a number: mend it")

    def name_of(column: int) -> str:
        return " ".join(cells[column] for cells in heading[header:] if cells[column:]).strip()

    width = max(map(len, heading[header:]))
    candidates = [n for n in range(width) if n not in places[header] and name_of(n)]
    candidates = [n for n in candidates if not _NAMES_NO_DENSITY(plain(name_of(n)))]
    if not candidates:
        return None
    pairs = [(max((first for first in places[header] if first < n), default=places[header][0]), n) for n in candidates]
    titles = heading[header - 1] if header and len(places[header]) > 1 else []
    names = [" ".join(filter(None, [*titles[first : first + 1], name_of(n)])) for first, n in pairs]
    pair = pairs[index_of(component, names)]

    def narrowed(number: int, line: str) -> str:
        if number < header - bool(titles) or (number > header and COMMENT.match(line.lstrip())):
            return line
        cells = cells_of(line) + [""] * width
        is_a_note = number >= first_row and not any(map(is_number, cells)) and any(cells[: pair[0]])
        return "" if is_a_note else ";".join(cells[n] for n in pair)

    return "\n".join(narrowed(number, line) for number, line in enumerate(text.split("\n")))


def _band_in(line: Line, has_decimal_commas: bool) -> Band | None:
    number = _UNSIGNED if has_decimal_commas else _UNSIGNED.replace("[.,]", r"\.")
    gap = r"""[\s,;|"']"""
    match = re.match(
        rf"{gap}*(?P<low>{number}) ?(?:hz)?(?:(?: ?(?:-|—|to|\.\.\.?) ?|{gap}+)(?P<high>{number}) ?(?:hz)?)?{gap}+"
        rf"(?:{_SLOPE.replace(_UNSIGNED, number)}|(?P<level>{number})(?P<unit> ?[^\s,;|\d]\S*/hz)?)"
        rf"(?:{gap}*$|[,;|\t]{gap}*[^\W\d]{{2}}(?!.*db/))",
        plain(line.text),
    )
    if not match:
        return None
    low, high = as_float(match["low"]), as_float(match["high"] or match["low"])
    slope = slope_in(f"{match['slope']} db/{match['per']}") if match["slope"] else None
    return Band(
        f"line {line.number}",
        low,
        high,
        as_float(match["level"]) if match["level"] else None,
        slope,
        (match["unit"] or "").strip(),
    )


def _banded(text: str) -> PSDRows | None:
    """The rows of a table that has a band of frequencies or a slope."""
    lines = filled_lines(top_of(text, _MOST_BAND_LINES + 1), 1)
    rows = [Line(n, uncommented(n, line)) for n, line in lines if re.match(r"""["']?\.?\d""", line)]
    if not any(
        re.match(rf"\W*{_UNSIGNED} ?(?:hz)? ?(?:-|—|to) ?\d+(?![\d.]*[-/:])|.*{_SLOPE}", plain(row.text))
        for row in rows
    ):
        return None
    has_commas = all(re.search(r"[;\t]", row.text) and "." not in row.text for row in rows)
    bands = {row.number: _band_in(row, has_commas) for row in rows}
    first = next((number for number, band in bands.items() if band), None)
    if first is None or not any(band and (band.high != band.low or band.level is None) for band in bands.values()):
        return None
    if text.count("\n") > _MOST_BAND_LINES:
        raise ValueError(f"a table with bands or slopes may have {_MOST_BAND_LINES:,} lines, and this has more")
    for number, line in (line for line in lines if not COMMENT.match(line.text) and not bands.get(line.number)):
        is_a_total = re.search(r"rms|overall|total|composite", line.lower())
        if (number in bands or first < number < rows[-1].number) and not is_a_total:
            raise ValueError(f"line {number}: {checks.brief(line)} is no row such as 80-350,0.04 or 20-80,+3 dB/oct")
    frequencies, values = levels_of([band for band in bands.values() if band])
    heading = [line for line in lines if line.number < first]
    units = [Line(number, f"({band.unit})") for number, band in bands.items() if band and band.unit]
    if len({unit.text for unit in units}) > 1:
        raise ValueError(f"line {units[-1].number}: its rows have different units: convert them to one")
    in_plain = [Line(number, plain(line)) for number, line in heading] + units[:1]
    headers = [] if units else headers_in(heading, 2)
    headers = [header for header in headers if "db/" not in header.cells[1] or density_units(header.cells[1])]
    return PSDRows(np.array(frequencies), np.array(values), [first] * len(values), in_plain, headers)


def levels_of(bands: Sequence[Band]) -> tuple[list[float], list[float]]:
    """The frequencies and the levels of some bands. A slope takes its level from the band before, or else the next.

    A slope that stands at a single frequency runs there from the row before, or if it is first, on to the next.
    """
    points: list[list[Any]] = []  # a frequency, and its level if that is known
    slopes: dict[int, Band] = {}  # from each point to the next
    for number, band in enumerate(bands):
        if band.slope is not None and band.low == band.high and len(bands) > 1:
            is_leading = not any(level is not None for _, level in points) and number + 1 < len(bands)
            band = band._replace(high=bands[number + 1].low) if is_leading else band._replace(low=points[-1][0])
        last = points[-1][0] if points else band.low
        if band.high < band.low or band.low < last or (band.low > last and band.high > band.low):
            raise ValueError(f"{band.place}: each band must rise from where the one before ends, at {last:g} Hz")
        if not points or band.low > last:
            points.append([band.low, band.level])
        elif band.level is not None and points[-1][1] not in (None, band.level):
            points.append([band.low * (1 + _JUMP), band.level])
        elif band.level is not None:
            points[-1][1] = band.level
        if band.high > band.low:
            slopes |= {len(points) - 1: band} if band.slope is not None else {}
            points.append([band.high, band.level])
    for n, band in (*slopes.items(), *reversed(slopes.items())):
        _follow(band, points[n], points[n + 1])
    if any(level is None for _, level in points):
        raise ValueError("a slope needs a level beside it: give the density of at least one row")
    return [frequency for frequency, _ in points], [level for _, level in points]


def _follow(band: Band, first: list[Any], second: list[Any]) -> None:
    """Fill in the level at one end of a slope from that at the other."""
    if band.low <= 0:
        raise ValueError(f"{band.place}: a slope cannot begin at 0 Hz, which is no number of octaves away: give levels")
    decibels = (band.slope or 0) * math.log2(band.high / band.low)
    if abs(decibels) > 1000:
        raise ValueError(f"{band.place}: that slope comes to {decibels:.0f} dB: check it")
    gain = 10 ** (decibels / 10)
    if first[1] and second[1] and abs(10 * math.log10(second[1] / first[1]) - decibels) > _MOST_MISMATCH:
        raise ValueError(
            f"{band.place}: {band.slope:g} dB an octave leads from {first[1]:g} to {first[1] * gain:.3g}, "
            f"and the table has {second[1]:g} there: mend the slope or a level"
        )
    if second[1] is None and first[1] is not None:
        second[1] = first[1] * gain
    if first[1] is None and second[1] is not None:
        first[1] = second[1] / gain
