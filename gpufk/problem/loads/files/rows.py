"""From lines of text to rows of numbers. Plain lines go through NumPy's parser, and the others cell by cell."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gpufk.base import checks

NUMBER = r"[-+]?(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[eEdD][-+]?\d++)?"
is_number = re.compile(NUMBER, re.ASCII).fullmatch
is_not_finite = re.compile(r"(?i)[-+]?(?:nan|inf(?:inity)?|na|n/a|null|none)").fullmatch
SPREADSHEET_ERROR = re.compile(r"(?i)#(?:N/A|NV|VALUE!|WERT!|DIV/0!|REF!|NUM!|NAME\?|NULL!|#{4,}[,;\t]\s*-?\d)")
COMMENT = re.compile(r"#|%|!|//|\*")
BLANKS, _QUOTED = r"[ \t]+", '(?<="),|,(?=")'
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009", "--   ", "\u200b\ufeff\x1a")
_IN_PYTHON = str.maketrans(",dD", ".ee")
_NOTE = re.compile(r"""[,;|\t][ "']*[^\W\d]{2}.*""")
_NO_NOTE = re.compile(r"(?i)\bdb\b|^\W*(?:nan|inf(?:inity)?)\b")
_NOT_PLAIN = str.maketrans("", "", '0123456789+-.,;| \t\n"eE')
_DELIMITERS = {",": ",", ";": ";", r"\|": "|", BLANKS: None, _QUOTED: ";"}
_FEWEST_LINES = 16  # that are worth a call of NumPy's parser


class Line(NamedTuple):
    number: int
    text: str


class Rows(NamedTuple):
    values: np.ndarray  # row after row
    lines: np.ndarray
    widths: np.ndarray
    marks: dict[str, int]  # the first line that has each decimal mark


def filled_lines(lines: list[str], first: int) -> list[Line]:
    """The lines that hold more than separators, where the first has that number."""
    stripped = enumerate((line.translate(_TYPOGRAPHY).strip() for line in lines), first)
    return [Line(number, line) for number, line in stripped if line.strip(",;|\"' \t")]


def uncommented(number: int, line: str) -> str:
    if not (mark := COMMENT.search(line)):
        return line
    if error := SPREADSHEET_ERROR.match(line, mark.start()):
        raise ValueError(f"line {number}: {checks.brief(error[0])} is a spreadsheet's error, and not a number")
    is_comment = mark.start() == 0 or mark[0] == "#" or line[mark.start() - 1].isspace()
    return line[: mark.start()].strip(" \t\"'") if is_comment else line


def before_its_note(line: str) -> str:
    """A line without the words in a cell after its numbers. After a blank they might be a unit, and so stay."""
    note = _NOTE.search(line)
    return line[: note.start()] if note and not _NO_NOTE.search(note[0]) else line


def as_float(cell: str) -> float:
    return float(cell.translate(_IN_PYTHON))


def _separator(rows: list[str], may_be_single: bool) -> str:
    """The pattern that separates numbers. A comma does unless something else does."""
    sample = "\n".join(rows)
    for pattern in (";", r"\|"):
        if re.search(pattern, sample):
            return pattern
    if re.search(_QUOTED, sample):
        return _QUOTED if re.search(r'(?m)(?:^|,)"[-+]?\d*,\d', sample) and not re.search(r"\.\d", sample) else ","
    if re.search(spaced := r"(?<=\d), +(?=[-+.\d])", sample):
        return "," if re.search(r"\.\d", sample) else spaced
    if re.search(r"[\d.][ \t]+[-+.,]?\d", sample) or "," not in sample:
        return BLANKS
    if "." in sample or not may_be_single or not all(map(is_number, rows)):
        return ","
    firsts = [row.partition(",")[0] for row in rows]  # of a single column, unless they count the rows
    is_counted = all(first.isdecimal() for first in firsts) and (np.diff(np.array(firsts, float)) > 0).all()
    return "," if is_counted else BLANKS


class Dialect(NamedTuple):
    """How a table is written."""

    separator: str  # a pattern
    width: int  # of most rows

    @classmethod
    def of(cls, rows: list[Line], may_be_single: bool) -> "Dialect":
        """The dialect of a table's first rows. Only if it `may_be_single` can a row such as 0,5 be one number."""
        texts = [before_its_note(row.text) for row in rows]
        dialect = cls(_separator(texts, may_be_single), 0)
        leading = ([*map(bool, map(is_number, dialect.split(text))), False].index(False) for text in texts[:100])
        return dialect._replace(width=max(Counter(leading).most_common(1)[0][0], 1))

    def split(self, line: str) -> list[str]:
        separator = self.separator
        if separator == BLANKS:  # numbers in fields of a fixed width may touch
            line = re.sub(r"(?<=\d)-(?=[.,\d])", " -", line) if re.search(r"\d-", line) and "." in line else line
        elif separator == _QUOTED and '"' not in line:
            separator = ","
        cells = re.split(separator, line.strip(";| \t").rstrip(",").removeprefix(",,"))
        return [cell.strip(" \t\"'") for cell in cells]

    def less_its_note(self, row: Line) -> Line:
        """A whole row without its side note: words in a later cell, or anything after an empty one."""
        for numbers in (before_its_note(row.text), re.split(r"(?<=[\d.\"])(?:,,|;;|\t\t)", row.text)[0]):
            cells = self.split(numbers) if numbers != row.text else []
            is_row = len(cells) == self.width and all(map(is_number, cells))
            if is_row and (self.width > 1 or re.search(r"\d[.,]\d", numbers)):
                return Line(row.number, numbers)
        return row

    def cells(self, row: Line) -> list[str]:
        cells = self.split(row.text)
        for cell in (cell for cell in cells if not is_number(cell)):
            quoted = f"line {row.number}: {checks.brief(cell)}"
            if not cell:
                raise ValueError(f"line {row.number}: a value is missing")
            if is_not_finite(cell):
                raise ValueError(f"{quoted} is not a finite number: mend or fill that value")
            raise ValueError(f"{quoted} is not a number: mend it, or begin a comment with #")
        return cells

    def rows_in(self, lines: list[str], first: int) -> Iterator[Rows]:
        """The rows of some lines, of which the first has that number. Halving finds the few that are not plain."""
        if len(lines) < _FEWEST_LINES or self.separator not in _DELIMITERS:
            yield self._cell_by_cell(lines, first)
        elif rows := self._plain_rows(lines, first):
            yield rows
        else:
            half = len(lines) // 2
            yield from self.rows_in(lines[:half], first)
            yield from self.rows_in(lines[half:], first + half)

    def _cell_by_cell(self, lines: list[str], first: int) -> Rows:
        beside = re.compile(rf"[,;]{{{max(self.width, 2)}}}[,;]* *\"?[^\W\d]{{2}}")  # a note below the last row
        bare = (Line(number, uncommented(number, line)) for number, line in filled_lines(lines, first))
        rows = {n: self.cells(self.less_its_note(Line(n, line))) for n, line in bare if line and not beside.match(line)}
        marks = {mark: n for n, row in reversed(rows.items()) for mark in ",." if mark in "".join(row)}
        values = np.array([as_float(cell) for row in rows.values() for cell in row])
        return Rows(values, np.array(list(rows), np.int32), np.array(list(map(len, rows.values())), np.int32), marks)

    def _plain_rows(self, lines: list[str], first: int) -> Rows | None:
        """The rows, if all have one width and need no more than their notes cut off."""
        text, delimiter = "\n".join(lines) + "\n", _DELIMITERS[self.separator]
        if has_notes := bool(text.translate(_NOT_PLAIN)):
            if self.width == 1 or any(word in text.lower() for word in ("db", "nan", "inf")):
                return None
            if (text := _NOTE.sub("", text)).translate(_NOT_PLAIN):
                return None
        if self.separator == _QUOTED:
            text = text.replace('","', ";").replace('",', ";").replace(',"', ";").replace('"', "")
        elif self.separator == BLANKS and "." in text:  # numbers in fields of a fixed width may touch
            text = text.replace("-", " -").replace("E -", "E-").replace("e -", "e-")
        while delimiter and delimiter + "\n" in text:
            text = text.replace(delimiter * 8 + "\n", "\n").replace(delimiter + "\n", "\n")
        marks = {m: first + text.count("\n", 0, text.index(m)) for m in ",." if m in text and m != delimiter}
        lines = (text if delimiter == "," else text.replace(",", ".")).split("\n")[:-1]
        filled = np.flatnonzero(np.fromiter(map(len, map(str.strip, lines)), np.int32, len(lines)))
        if not len(filled) or (has_notes and len(filled) < len(lines)):
            return None
        with suppress(ValueError):
            table = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
            if len(table) == len(filled) and (
                table.shape[1] == self.width or not (has_notes or self.separator == _QUOTED)
            ):
                widths = np.full(len(table), table.shape[1], np.int32)
                return Rows(table.ravel(), (first + filled).astype(np.int32), widths, marks)
        return None
