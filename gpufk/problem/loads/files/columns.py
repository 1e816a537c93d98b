"""From the text of a data file, as people and spreadsheets save it, to its heading and its rows of numbers."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from gpufk.base import checks
from gpufk.base.text import read_text

from .rows import (
    COMMENT,
    Dialect,
    Line,
    Rows,
    as_float,
    before_its_note,
    filled_lines,
    is_not_finite,
    is_number,
    uncommented,
)

LARGEST_FILE = 128_000_000  # bytes
MOST_LINES = 1_100_000
_MOST_HEADING_LINES, _LONGEST_HEADING_LINE = 1000, 1000
_TOP_LINES = 3000  # from which the layout is told
_BLOCK = 1 << 19  # characters that are parsed at once
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d|\d\d?:\d\d")
_NUMERIC_LINE = re.compile(r"""[-+.,;|\s"'eEdD]*+\d[-+.,;|\s"'eEdD\d]*+""").fullmatch


class Columns(NamedTuple):
    heading: list[Line]  # all that comes before the first row, comments too
    values: np.ndarray  # row after row
    lines: np.ndarray  # of each row
    widths: np.ndarray
    top: list[list[str]]  # the first rows, as they are written
    has_notes: bool

    def table(self, width: int, meaning: str) -> np.ndarray:
        """The values as [row, column]. `meaning` tells a row of another width what it needs."""
        for row in np.flatnonzero(self.widths != width)[:1]:
            count = int(self.widths[row])
            raise ValueError(
                f"line {self.lines[row]}: it has {count} number{'s' * (count > 1)}, and needs {meaning}"
                + ". With decimal commas, separate the columns by semicolons or tabs" * (count == 2 * width)
            )
        return self.values.reshape(-1, width)


@contextmanager
def text_of(path: Any) -> Iterator[str]:
    """The text of a file. Errors that are raised while it is in use begin with the file's name."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {checks.brief(path)}")
    try:
        yield read_text(path, LARGEST_FILE, "a record or a table")
    except ValueError as error:
        error.args = (checks.printable(f"{os.fspath(path)}: {error}"),)
        raise


def top_of(text: str, lines: int) -> list[str]:
    """The first lines of a text, without a copy of the rest."""
    return re.match(rf"(?:.*+\n){{0,{lines - 1}}}+.*", text)[0].split("\n")  # type: ignore[index]


def blocks_of(text: str, start: int = 0) -> Iterator[list[str]]:
    """The lines from a character on, some thousands at a time."""
    while start < len(text):
        end = text.find("\n", start + _BLOCK) % (len(text) + 1)
        yield text[start:end].split("\n")
        start = end + 1


def columns_of(text: str, *, may_be_single: bool = False) -> Columns:
    """The columns of a text. Only if it `may_be_single` can a row such as 0,5 be one number."""
    if text.count("\n") > MOST_LINES:
        raise ValueError(f"it has more than {MOST_LINES:,} lines, which is the limit")
    written = top_of(text, _TOP_LINES)
    lines = filled_lines(written, 1)
    first = _first_row(lines)
    heading = [Line(number, line[:_LONGEST_HEADING_LINE]) for number, line in lines[:first]]
    rows = [Line(number, row) for number, line in lines[first:] if (row := uncommented(number, line))]
    dialect = Dialect.of(rows, may_be_single)
    if len(rows) > 1 and dialect.split(rows[0].text) == ["", *map(str, range(dialect.width - 1))]:
        del rows[0]  # the header of pandas, over an index and columns with no names
    while heading and dialect.less_its_note(heading[-1]) != heading[-1]:
        rows.insert(0, heading.pop())
    bare = [dialect.less_its_note(row) for row in rows[:1000]]
    top = [cells for row in bare if is_number((cells := dialect.split(row.text))[0])]
    _require_no_lost_row(heading, dialect)
    is_numbered = all(COMMENT.match(line.text) for line in heading) and _is_numbered_header(rows[0], top)
    number = rows[is_numbered].number

    parts = list[Rows]()
    for block in blocks_of(text, sum(len(line) + 1 for line in written[: number - 1])):
        parts += dialect.rows_in(block, number)
        number += len(block)
    _require_one_decimal_mark({mark: line for part in reversed(parts) for mark, line in part.marks.items()})
    values, numbers, widths = map(np.concatenate, list(zip(*parts, strict=True))[:3])
    for place in np.flatnonzero(np.isinf(values))[:1]:
        raise ValueError(f"line {numbers[np.searchsorted(widths.cumsum(), place, 'right')]}: a number is too large")
    return Columns(heading, values, numbers, widths, top[is_numbered:], bare != rows[:1000])


def _first_row(lines: list[Line]) -> int:
    """A heading may hold lines of numbers only if a count follows them, as in an AT2 file."""
    top = lines[:_MOST_HEADING_LINES]
    after = next((n + 1 for n, line in enumerate(top[:40]) if "NPTS" in line.text.upper()), 0)
    for n, (number, line) in enumerate(top[after:], after):
        if _NUMERIC_LINE(uncommented(number, line)) and not re.match(r"\d{4}-\d\d-\d\d|\d+\.\d+\.\d", line):
            return n
    noted = [n for n, line in enumerate(top) if n >= after and _NUMERIC_LINE(before_its_note(line.text))]
    if len(noted) > 1:  # a note on every row; those above this one are found from it
        return noted[len(noted) // 2]
    for number, line in top[after:]:
        if re.match(r"[-+.]?\d", line):
            raise ValueError(f"line {number}: {checks.brief(line)} is not a row of numbers, and no other line is")
    raise ValueError(f"it has no rows of numbers{f' in its first {len(top):,} lines' * (len(lines) > len(top))}")


def _is_numbered_header(first: Line, cells: list[list[str]]) -> bool:
    """Whether the first row is the names 0, 1 and so on that pandas gives to columns. It never writes a float so."""
    if len(cells) < 3 or cells[0] != [str(n) for n in range(len(cells[0]))]:
        return False
    others = [row[-1] for row in cells[1:]]
    if not all(is_number(cell) and "," not in cell and cell == repr(as_float(cell)) for cell in others):
        return False
    if any(cell.endswith(".0") for row in cells[1:] for cell in row):
        return True
    raise ValueError(
        f"line {first.number}: is {first.text!r} a row of the data, or the header that pandas writes? Write its "
        "numbers with a decimal point, or delete it"
    )


def _require_no_lost_row(heading: list[Line], dialect: Dialect) -> None:
    """A damaged first row would pass for a heading, and shift all that follows."""
    after_count = max((number for number, line in heading if "NPTS" in line.upper()), default=0)
    width = dialect.width
    for number, line in heading:
        if COMMENT.match(line) or "NPTS" in line.upper():
            continue
        cells = dialect.split(line)
        leading = cells[: min(width, 2)]
        is_numeric = len(leading) == min(width, 2) and all(re.match(r"[-+]?[.,]?\d", cell) for cell in leading)
        is_numeric &= width > 1 or bool(re.match(r"[-+]?(?:\d*[.,]\d+|0)\b", line))
        if number > after_count and is_numeric and not _DATE.match(line):
            dialect.cells(Line(number, line))
            raise ValueError(f"line {number}: a row of numbers stands above the heading: move it, or begin it with #")
        begins_as_a_row = is_number(cells[0]) and (len(cells) == width or not re.search(r"[^\W\d]{4}", line))
        is_mistyped = len(cells) == width and all(re.fullmatch(r"[-+.,\d]*\w?[-+.,\d]+\w?", cell) for cell in cells)
        is_mistyped &= not all(re.fullmatch(r"[^\W\d]\d\d?", cell) for cell in cells)  # R's V1 and V2
        is_mistyped |= len(cells) == width > 2 and all(map(is_number, cells[1:])) and "." in line
        if number == heading[-1].number and (begins_as_a_row or (is_mistyped and re.search(r"[.,]", line))):
            dialect.cells(Line(number, line))
        if any(map(is_not_finite, cells)) and all(is_not_finite(cell) or is_number(cell) for cell in cells):
            dialect.cells(Line(number, line))


def _require_one_decimal_mark(marks: dict[str, int]) -> None:
    if len(marks) > 1:
        raise ValueError(
            f"line {marks[',']} has a comma in a number and line {marks['.']} a point, so one of them may mark "
            "thousands: write all numbers with one decimal mark and no other"
        )
