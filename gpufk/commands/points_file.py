"""The listed points of a study, from a CSV file as a spreadsheet, pandas or R writes it."""

import csv
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.problem.loads.files.rows import SPREADSHEET_ERROR
from gpufk.problem.vocabulary import numbers

_INDEX = re.compile(r"|Unnamed: 0|point")  # the heading of a first column that only counts the rows
_SKIPPED = re.compile(r"[\s,;]*|sep=.|\s*#.*")  # an empty row, Excel's hint, or a comment


def columns_in(text: str, is_text: Callable[[str], bool]) -> Iterator[tuple[str, Any]]:
    """Each heading with its values. Cells are separated by commas, tabs, or semicolons beside decimal commas."""
    numbered = enumerate(text.splitlines(), 1)
    lines = [(n, line) for n, line in numbered if not _SKIPPED.fullmatch(line) or SPREADSHEET_ERROR.match(line.strip())]
    if len(lines) < 2:
        raise ValueError("it needs a row of keys, such as bound,damping, and then a row for each point")
    delimiter = next((mark for mark in "\t;," if mark in lines[0][1]), ";")
    try:
        headings, *rows = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise ValueError(f"it cannot be read as CSV: {error}") from None
    for (number, _), row in zip(lines[1:], rows, strict=False):
        if len(row) != len(headings):
            raise ValueError(f"line {number} has {len(row)} cells, and the keys are {len(headings)}: match them")
    columns = []
    for place, (heading, cells) in enumerate(zip(map(str.strip, headings), zip(*rows, strict=True), strict=True)):
        if (place == 0 and len(headings) > 1 and _INDEX.fullmatch(heading)) or not (heading or "".join(cells).strip()):
            continue
        if not re.match(r"[^\W\d]", heading):
            raise ValueError(f"line {lines[0][0]} must name arguments, such as bound, got {checks.brief(heading)}")
        values = [cell.strip() for cell in cells] if is_text(heading) else _numbers(heading, cells, delimiter, lines)
        columns.append((heading, values))
    return iter(columns)


def _numbers(key: str, cells: tuple[str, ...], delimiter: str, lines: list[tuple[int, str]]) -> np.ndarray:
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = float(cell)
        except ValueError:
            has_a_decimal_comma = delimiter != "," and not re.fullmatch(r"\s*-?[1-9]\d{0,2},\d{3}\s*", cell)
            try:
                values[row] = numbers(key, cell.replace(",", ".") if has_a_decimal_comma or delimiter == ";" else cell)
            except ValueError as error:
                raise ValueError(f"line {lines[row + 1][0]}: {error}") from None
    return values
