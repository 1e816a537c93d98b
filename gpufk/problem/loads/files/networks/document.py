"""A file that is read by the numbers of its lines."""

import re

import numpy as np

from gpufk.base import checks
from gpufk.base.caching import cached_property
from gpufk.problem.loads.files.channel import require_count
from gpufk.problem.loads.files.columns import Columns, columns_of
from gpufk.problem.loads.files.rows import BLANKS, NUMBER, Dialect, as_float, is_number


class Document:
    """The lines of a text, counted from 1. The layout begins on the line `first`."""

    def __init__(self, text: str, skipped: int) -> None:
        self._text, self.first = text, skipped + 1

    @cached_property
    def _lines(self) -> list[str]:
        return self._text.rstrip("\x1a\n\t ").split("\n")  # old files are padded with Ctrl-Z

    def __len__(self) -> int:
        return len(self._lines)

    def __getitem__(self, number: int) -> str:
        if number > len(self):
            raise ValueError(f"line {len(self)}: it ends within a heading: the file was cut short")
        return self._lines[number - 1]

    def next_filled(self, number: int) -> int | None:
        """The first line from that number on that is not empty."""
        return next((n for n in range(number, len(self) + 1) if self[n].strip()), None)

    def find(self, pattern: str, first: int, lines: int = 1) -> tuple[int, re.Match[str]] | None:
        """The first of so many lines that has a pattern, in any letter case. In it, # stands for a number."""
        search = re.compile(pattern.replace("#", NUMBER), re.IGNORECASE).search
        found = ((n, search(self[n][:1000])) for n in range(first, min(first + lines, len(self) + 1)))
        return next(((n, match) for n, match in found if match), None)

    def require(self, pattern: str, what: str, first: int, lines: int = 1) -> tuple[int, re.Match[str]]:
        if not (found := self.find(pattern, first, lines)):
            place = f"line {first}" if lines == 1 else f"lines {first} to {first + lines - 1}"
            cause = "cut short" if first + lines > len(self) else "damaged or edited"
            raise ValueError(f"{place}: {what} is missing: the file was {cause}")
        return found

    def fields(self, first: int, count: int, per_line: int, width: int) -> tuple[np.ndarray, int]:
        """So many numbers in fields of a fixed width, which may touch, and the line that follows them."""
        last = first + -(-count // per_line) - 1
        values = list[float]()
        for number in range(first, min(last, len(self)) + 1):
            line = self[number].rstrip()
            cells = [line[start : start + width].strip() for start in range(0, len(line), width)]
            wanted = min(per_line, count - len(values))
            if len(line) < wanted * width or not all(map(is_number, cells[:wanted])):
                raise ValueError(
                    f"line {number}: {checks.brief(line.strip())} is not {wanted} numbers of {width} characters each, "
                    f"after {len(values):,} of the {count:,} that are stated: the file was cut short or edited"
                )
            # A last row may be padded with zeros.
            surplus = [cell for cell in cells[wanted:per_line] if is_number(cell) and as_float(cell)]
            values += map(as_float, cells[:wanted] + surplus)
        require_count(first - 1, "the count", count, len(values), min(last, len(self)))
        if not np.isfinite(values).all():
            raise ValueError(f"line {first + np.isinf(values).argmax() // per_line}: a number is too large")
        return np.array(values), last + 1

    def require_end(self, number: int, count: int) -> None:
        """Refuse more numbers after the stated count."""
        if (following := self.next_filled(number)) and re.match(r" *[-+]?\.?\d", self[following]):
            raise ValueError(f"line {following}: more values follow the {count:,} that are stated: the file was edited")

    def columns(self, first: int) -> Columns:
        """The rows of numbers from a line on, wherever blanks part them."""
        start = re.match(rf"(?:.*+\n){{0,{first - 1}}}+", self._text).end()  # type: ignore[union-attr]
        columns = columns_of("\n" * (first - 1) + self._text[start:])
        for line in columns.heading[:1]:
            Dialect(BLANKS, 1).cells(line)
        return columns


def positive(line: int, what: str, written: str | float) -> float:
    number = as_float(written) if isinstance(written, str) else float(written)
    if not 0 < number < 1e30:
        raise ValueError(f"line {line}: the {what} must be a positive number, got {number:g}")
    return number
