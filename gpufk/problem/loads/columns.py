"""From the text of a data file, as people and spreadsheets save it, to its heading and its rows of numbers."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from gpufk.base import checks
from gpufk.base.text import read_text

LARGEST_FILE = 32_000_000  # bytes
MOST_LINES = 1_100_000
_MOST_HEADING_LINES, _LONGEST_HEADING_LINE = 1000, 1000
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009", "--   ", "\u200b\ufeff\x1a")
NUMBER = r"[-+]?(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[eEdD][-+]?\d++)?"
_IS_NUMBER = re.compile(NUMBER, re.ASCII).fullmatch
_IS_NOT_FINITE = re.compile(r"(?i)[-+]?(?:nan|inf(?:inity)?|na|n/a|null|none)").fullmatch
SPREADSHEET_ERROR = re.compile(r"(?i)#(?:N/A|NV|VALUE!|WERT!|DIV/0!|REF!|NUM!|NAME\?|NULL!|#{4,}[,;\t]\s*-?\d)")
_COMMENT = re.compile(r"#|%|!|//|\*")
_NOTE = re.compile(r"""[,;|\t][ "']*[^\W\d]{2}.*""")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d|\d\d?:\d\d")
_NUMERIC_LINE = re.compile(r"""[-+.,;|\s"'eEdD]*+\d[-+.,;|\s"'eEdD\d]*+""").fullmatch


class Line(NamedTuple):
    number: int
    text: str


class Columns(NamedTuple):
    heading: list[Line]  # all that comes before the first row, comments too
    lines: list[int]  # of each row
    cells: list[list[str]]  # numbers as Python reads them

    def numbers(self) -> np.ndarray:
        """All numbers of the table, row by row."""
        values = np.array([cell for row in self.cells for cell in row], dtype=float)
        for place in np.flatnonzero(np.isinf(values))[:1]:
            row = np.searchsorted(np.cumsum(list(map(len, self.cells))), place, side="right")
            raise ValueError(f"line {self.lines[row]}: a number is too large")
        return values

    def require_width(self, width: int, meaning: str) -> None:
        for line, row in zip(self.lines, self.cells, strict=True):
            if len(row) != width:
                raise ValueError(
                    f"line {line}: it has {len(row)} number{'s' * (len(row) > 1)}, and needs {meaning}"
                    + ". With decimal commas, separate the columns by semicolons or tabs" * (len(row) == 2 * width)
                )


@contextmanager
def text_of(path: Any) -> Iterator[str]:
    """The text of a file. Errors that are raised while it is in use begin with the file's name."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {checks.brief(path)}")
    try:
        yield read_text(path, LARGEST_FILE, "a record or a table")
    except ValueError as error:
        raise ValueError(checks.printable(f"{os.fspath(path)}: {error}")) from None


def columns_of(text: str, *, may_be_single: bool = False) -> Columns:
    """The columns of a text. Only if it `may_be_single` can a row such as 0,5 be one number."""
    if text.count("\n") > MOST_LINES:
        raise ValueError(f"it has more than {MOST_LINES:,} lines, which is the limit")
    stripped = enumerate((line.strip() for line in text.translate(_TYPOGRAPHY).split("\n")), 1)
    lines = [Line(number, line) for number, line in stripped if line.strip(",;|\"' \t")]
    first = _first_row(lines)
    heading = [Line(number, line[:_LONGEST_HEADING_LINE]) for number, line in lines[:first]]
    rows = [Line(number, row) for number, line in lines[first:] if (row := _uncommented(number, line))]
    separator = _separator([row.text for row in rows], may_be_single)
    width = len(_cells(rows[0], separator))
    while heading and _less_its_note(heading[-1], width, separator) != heading[-1]:
        rows.insert(0, heading.pop())
    cells = [_cells(_less_its_note(row, width, separator), separator) for row in rows]
    _require_no_lost_row(heading, width, separator)
    if all(_COMMENT.match(line.text) for line in heading) and _is_numbered_header(rows[0], cells):
        rows, cells = rows[1:], cells[1:]
    _require_one_decimal_mark(rows, cells)
    in_python = str.maketrans(",dD", ".ee")
    return Columns(heading, [row.number for row in rows], [[c.translate(in_python) for c in row] for row in cells])


def _first_row(lines: list[Line]) -> int:
    """A heading may hold lines of numbers only if a count follows them, as in an AT2 file."""
    top = lines[:_MOST_HEADING_LINES]
    after = next((n + 1 for n, line in enumerate(top[:40]) if "NPTS" in line.text.upper()), 0)
    for n, (number, line) in enumerate(top[after:], after):
        if _NUMERIC_LINE(_uncommented(number, line)) and not re.match(r"\d{4}-\d\d-\d\d|\d+\.\d+\.\d", line):
            return n
    for number, line in top[after:]:
        if re.match(r"[-+.]?\d", line):
            raise ValueError(f"line {number}: {checks.brief(line)} is not a row of numbers, and no other line is")
    raise ValueError(f"it has no rows of numbers{f' in its first {len(top):,} lines' * (len(lines) > len(top))}")


def _uncommented(number: int, line: str) -> str:
    if not (mark := _COMMENT.search(line)):
        return line
    if error := SPREADSHEET_ERROR.match(line, mark.start()):
        raise ValueError(f"line {number}: {checks.brief(error[0])} is a spreadsheet's error, and not a number")
    is_comment = mark.start() == 0 or mark[0] == "#" or line[mark.start() - 1].isspace()
    return line[: mark.start()].strip(" \t\"'") if is_comment else line


def _separator(rows: list[str], may_be_single: bool) -> str:
    """The pattern that separates numbers. A comma does unless something else does."""
    sample = "\n".join(rows[:2000])
    for pattern in (";", r"\|", '(?<="),|,(?=")', r"(?<=\d), +(?=[-+.\d])"):
        if re.search(pattern, sample):
            return pattern if pattern in (";", r"\|") or not re.search(r"\.\d", sample) else ","
    if re.search(r"[\d.][ \t]+[-+.,]?\d", sample) or "," not in sample:
        return r"[ \t]+"
    if "." in sample or not may_be_single or not all(_IS_NUMBER(row) for row in rows[:2000]):
        return ","
    firsts = [row.partition(",")[0] for row in rows[:2000]]  # of a single column, unless they count the rows
    is_counted = all(first.isdecimal() for first in firsts) and (np.diff(np.array(firsts, float)) > 0).all()
    return "," if is_counted else r"[ \t]+"


def _split(line: str, separator: str) -> list[str]:
    if separator == r"[ \t]+":  # numbers in fields of a fixed width may touch
        line = re.sub(r"(?<=\d)-(?=[.,\d])", " -", line) if re.search(r"\d-", line) and "." in line else line
    elif separator.startswith('(?<=")') and '"' not in line:
        separator = ","
    return [cell.strip(" \t\"'") for cell in re.split(separator, line.strip(";| \t").rstrip(",").removeprefix(",,"))]


def _cells(row: Line, separator: str) -> list[str]:
    cells = _split(row.text, separator)
    for cell in (cell for cell in cells if not _IS_NUMBER(cell)):
        if not cell:
            raise ValueError(f"line {row.number}: a value is missing")
        if _IS_NOT_FINITE(cell):
            raise ValueError(f"line {row.number}: {checks.brief(cell)} is not a finite number: mend or fill that value")
        raise ValueError(f"line {row.number}: {checks.brief(cell)} is not a number: mend it, or begin a comment with #")
    return cells


def _less_its_note(row: Line, width: int, separator: str) -> Line:
    """A row without the words in a cell after its numbers. After a blank they might be a unit, and so stay."""
    if not (note := _NOTE.search(row.text)) or re.search(r"(?i)\bdb\b|^\W*(?:nan|inf)", note[0]):
        return row
    cells = _split(numbers := row.text[: note.start()], separator)
    is_row = (
        len(cells) == width and all(map(_IS_NUMBER, cells)) and (width > 1 or bool(re.search(r"\d[.,]\d", numbers)))
    )
    return Line(row.number, numbers) if is_row else row


def _is_numbered_header(first: Line, cells: list[list[str]]) -> bool:
    """Whether the first row is the names 0, 1 and so on that pandas gives to columns. It never writes a float so."""
    if cells[0] != [str(n) for n in range(len(cells[0]))] or len(cells) < 3:
        return False
    others = [row[-1] for row in cells[1:]]
    if not all("," not in cell and cell == repr(float(cell.lower().replace("d", "e"))) for cell in others):
        return False
    if any(cell.endswith(".0") for row in cells[1:] for cell in row):
        return True
    raise ValueError(
        f"line {first.number}: is {first.text!r} a row of the data, or the header that pandas writes? Write its "
        "numbers with a decimal point, or delete it"
    )


def _require_no_lost_row(heading: list[Line], width: int, separator: str) -> None:
    """A damaged first row would pass for a heading, and shift all that follows."""
    after_count = max((number for number, line in heading if "NPTS" in line.upper()), default=0)
    for number, line in heading:
        if _COMMENT.match(line) or "NPTS" in line.upper():
            continue
        cells = _split(line, separator)
        leading = cells[: min(width, 2)]
        is_numeric = len(leading) == min(width, 2) and all(re.match(r"[-+]?[.,]?\d", cell) for cell in leading)
        is_numeric &= width > 1 or bool(re.match(r"[-+]?(?:\d*[.,]\d+|0)\b", line))
        if number > after_count and is_numeric and not _DATE.match(line):
            _cells(Line(number, line), separator)
            raise ValueError(f"line {number}: a row of numbers stands above the heading: move it, or begin it with #")
        begins_as_a_row = _IS_NUMBER(cells[0]) and (len(cells) == width or not re.search(r"[^\W\d]{4}", line))
        is_mistyped = len(cells) == width and all(re.fullmatch(r"[-+.,\d]*\w?[-+.,\d]+\w?", cell) for cell in cells)
        if number == heading[-1].number and (begins_as_a_row or (is_mistyped and re.search(r"[.,]", line))):
            _cells(Line(number, line), separator)
        if any(map(_IS_NOT_FINITE, cells)) and all(_IS_NOT_FINITE(cell) or _IS_NUMBER(cell) for cell in cells):
            _cells(Line(number, line), separator)


def _require_one_decimal_mark(rows: list[Line], cells: list[list[str]]) -> None:
    with_comma, with_point = (
        next((row.number for row, of_row in zip(rows, cells, strict=True) if any(mark in cell for cell in of_row)), 0)
        for mark in ",."
    )
    if with_comma and with_point:
        raise ValueError(
            f"line {with_comma} has a comma in a number and line {with_point} a point, so one of them may mark "
            "thousands: write all numbers with one decimal mark and no other"
        )
