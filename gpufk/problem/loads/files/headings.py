"""What the heading of a file says of its columns. A heading that looks like a unit and is none of ours is refused."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from gpufk.base import checks

from .channel import NoAcceleration
from .rows import COMMENT, Line
from .units import TIME_UNIT, acceleration_units, plain, seconds_in

_BRACKET = re.compile(r"[(\[{]([^)\]}]*)")
_TIME = r"(?:t|time\w*|elapsed|zeit|temps|tempo|tiempo)"
_TIME_IN_A_TITLE = re.compile(
    rf"(?:\b{_TIME}(?: units?)?(?: (?:is |are )?in | ?[(\[]| ?[:=] ?)|^\W*units? ?[:=] ?|^\W*time (?=[mu]))"
    rf"(?=(?:{TIME_UNIT})\b(?!/))"
)
_NO_TIME = re.compile(r"\W*(?:period|freq|f\b|hz\b|omega|tn\b)|.*[(\[] ?(?:k?hz|rad/s)")
_NO_HISTORY = re.compile(r"\W*(?:p?s[avd]\b|psd\b|asd\b|fas\b|spectr|pseudo|fourier)|.*2/hz")
_LIKE_A_UNIT = re.compile(r"/s\d?\b|\b(?:counts?|[mu]?v|volts?|lsb|db|[a-z]?g|[a-z]?gal)\b|\dg\b")
_RAW = re.compile(r"\b(?:counts?|volts?|lsb)\b")
# Beside a unit, a factor may be what the values were multiplied by, or what they must be.
OTHER_SCALE = re.compile(
    r"\b1e\b|(?<![\d.])1e[-+]?\d|(?:\bx|\*) ?(?:10+|0\.0*1)\b|\b10+ ?(?:x\b|\*)|\b(?:log(?:10)?|ln)\b"
)


class Header(NamedTuple):
    """A line of the heading that has a cell for each column."""

    number: int
    written: list[str]

    @property
    def cells(self) -> list[str]:
        """The cells in plain spelling."""
        return [plain(re.sub(r"(?<=[tT]ime)(?=[A-Z])", " ", cell)) for cell in self.written]

    def of(self, columns: list[int]) -> "Header":
        return Header(self.number, [self.written[column] for column in columns])


def _cells_of(text: str) -> list[str]:
    text = text.lstrip("#%!/* ").strip(",;| \t")
    outside = r'(?![^(\[]*[)\]])(?=(?:[^"]*"[^"]*")*[^"]*$)'  # of brackets and quotes
    splits = (re.split(separator + outside, text) for separator in (r"[,;|\t]", r"  +", r" (?![(\[])"))
    return [cell.strip(" \"'") for cell in next((cells for cells in splits if len(cells) > 1), [text])]


def headers_in(heading: list[Line], width: int, *, has_notes: bool = False, has_index: bool = False) -> list[Header]:
    """The lines of a heading that are as wide as the table. Of a single column, that is only the last.

    The last two may go on over a column of notes, and may leave out an index, as pandas and R do.
    """
    if width == 1:
        return [Header(number, [text.lstrip("#%!/* ").strip(",;| \t\"'")]) for number, text in heading[-1:]]
    headers = list[Header]()
    for place, (number, text) in enumerate(heading, -len(heading)):
        cells = _cells_of(text)
        if place >= -2 and not COMMENT.match(text):
            is_short = len(cells) == width - 1
            is_unnamed = (is_short or has_index) if text[0] in ",;" else (is_short and has_index and width > 2)
            cells = [""] * is_unnamed + cells
            cells = cells[:width] if has_notes or cells[width : width + 1] == [""] else cells
        if len(cells) == width:
            headers.append(Header(number, cells))
    return headers


def names_time(cell: str) -> bool:
    """Whether a cell in plain spelling heads a column of times."""
    return bool(re.match(rf"\W*(?:(?:\w+ )?{_TIME}\b(?! ?(?:step|incr|hist|series))|(?:s|sec\w*|ms)\W*$)", cell))


def require_a_history(headers: list[Header]) -> None:
    for number, cells in ((header.number, header.cells) for header in headers[-2:]):
        is_title = len(cells[0].split()) > 4 or any(re.search(r"[=:]|^\d", cell) for cell in cells)
        is_response = _NO_HISTORY.match(cells[-1]) and re.search(r"[(\[]|^\w+$", cells[-1])
        if not is_title and (is_response or (len(cells) > 1 and _NO_TIME.match(cells[0]))):
            raise NoAcceleration(
                f"line {number}: {checks.brief(', '.join(cells))} heads a spectrum, and a Record is an acceleration "
                "over time: take the record itself or, for a power spectral density, PSDTable.read"
            )


def require_a_known_acceleration(headers: list[Header], is_rescaled: bool) -> None:
    """Refuse what may be a unit and is not understood, unless the user's own scale converts it."""
    for header in () if is_rescaled else headers[-1:]:
        number, cells = header.number, header.cells
        cell = cells[-1]
        is_title = len(cells) == 1 and not re.match(r"acc|a\b", cell)
        units = acceleration_units(cell)
        rest = cell.replace(units[0].text, "", 1) if units else cell
        is_unknown = not units and (_RAW.search(cell) or any(map(_LIKE_A_UNIT.search, _BRACKET.findall(cell))))
        if not is_title and (is_unknown or OTHER_SCALE.search(rest) or (units and re.search(r"\bdb\b", rest))):
            raise ValueError(
                f"line {number}: the unit of {checks.brief(cell)} is not understood: write it as in acc (g), (cm/s2) "
                "or (1e-3 g), or give unit= with the scale= that converts to it"
            )


class Clock(NamedTuple):
    """What a line says of the unit of the first column."""

    number: int
    text: str
    seconds: float | None  # None if that is not understood


def _clocks(heading: list[Line], headers: list[Header]) -> Iterator[Clock]:
    by_number = {header.number: header.cells for header in headers}
    for number, text in heading:
        cell = by_number.get(number, [""])[0]
        named = re.match(rf"(?:\w+ )?{_TIME}\b(?! ?(?:step|incr|hist|series))[ /]?(.*)", cell)
        inner = bracket[1] if (bracket := _BRACKET.search(cell)) else named[1] if named else cell
        is_alone = re.fullmatch(rf"[(\[]?(?:{TIME_UNIT})[)\]]?", cell)
        is_symbol = bool(headers) and number == headers[-1].number and re.match(r"\w{1,2} ?[(\[]", cell)
        has_other_scale = OTHER_SCALE.search(re.sub(r"[(\[]1e[-+]?\d+ ?(?=[a-z])", "", cell))
        if (named or is_alone or is_symbol) and not has_other_scale and (seconds := seconds_in(inner)):
            yield Clock(number, cell, seconds)
        elif (named or is_symbol) and (has_other_scale or (bracket and len(cell.split()) <= 4)):
            yield Clock(number, cell, None)
        elif match := _TIME_IN_A_TITLE.search(line := plain(text)):
            yield Clock(number, line, seconds_in(line[match.end() :]))
        elif number == heading[-1].number and re.match(r"[^,;\t=:]*\b(?:ms|msecs?|millisec\w*)\b", line):
            yield Clock(number, line, 1e-3)


def clock_of(heading: list[Line], headers: list[Header]) -> Clock | None:
    """The unit of the times, from wherever the heading has it."""
    clocks = list(_clocks(heading, headers))
    known = {clock.seconds: clock for clock in clocks if clock.seconds}
    if len(known) > 1:
        first, second, *_ = known.values()
        raise ValueError(f"lines {first.number} and {second.number} give the times different units: keep the right one")
    return next(iter([*known.values(), *clocks]), None)
