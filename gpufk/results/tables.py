"""Results as a table, for a terminal or a notebook: a row for each number, a column for each method."""

import html
import math
from typing import Any

import numpy as np

from gpufk.base.checks import printable
from gpufk.problem.models.modes import Modal
from gpufk.problem.uncertain import at_medians

from .data import ResultData, shown
from .sequence import ResultList

_MOST_ROWS = 24  # of one result; a longer curve is thinned
_MOST_RESULTS, _AT_EACH_END = 2000, 20


def with_error(value: float, error: float) -> str:
    """A value with its error, down to the second digit of the error."""
    if math.isnan(error):
        return f"{value:.5g}"
    if error <= 0 or math.isinf(error):
        return f"{value:.8g}"
    if value == 0:
        return f"0 ± {error:.2g}"
    digits = min(12, max(1, 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))))
    return f"{f'{value:#.{digits}g}'.replace('.e', 'e').rstrip('.')} ± {error:.2g}"


def label(values: dict[str, Any]) -> str:
    pairs = (
        f"{key}={value:g}" if isinstance(value, float) else f"{key}={shown(value)}" for key, value in values.items()
    )
    return ", ".join(pairs)


def literal(text: str) -> str:
    """Text that Matplotlib will not read as mathematics, nor hide from a legend."""
    return printable(text)[:100].replace("$", r"\$").replace("_", "\u200b_", int(text.startswith("_")))


def _miss(result: ResultData, best: ResultData | None, index: Any) -> str:
    """The miss of an approximation, where another method knows the value."""
    if not result.info.get("approximate"):
        return ""
    truth, error = (np.asarray(array)[index] for array in (best.value, best.error)) if best else (0, 0)
    if not abs(truth) > 4 * error:
        return " (approximate)"
    return f" (approximate, {np.asarray(result.value)[index] / truth - 1:+.1%})"


def _cells(result: ResultData, best: ResultData | None = None) -> dict[str, str]:
    """From where a number stands to its text."""
    axes = dict(result.axes)
    value = np.asarray(result.value)
    error = np.asarray(result.error)
    if result._state_axes:  # a field over the plane does not fit in a table
        size = " × ".join(map(str, value.shape))
        highest = with_error(float(value.max()), float(error.flat[value.argmax()]))
        return {"": f"{size} values, at most {highest}{_miss(result, None, ())}"}
    cells = {}
    for flat in np.unique(np.linspace(0, value.size - 1, min(value.size, _MOST_ROWS)).round().astype(int)):
        index = np.unravel_index(flat, value.shape)
        place = {axis: float(values[n]) for (axis, values), n in zip(axes.items(), index, strict=True)}
        scalars = {axis: given for axis, given in result.quantity._axes().items() if axis not in axes}
        is_bound = value[index] == 0 and error[index] == result.info.get("upper_bound")
        text = f"< {error[index]:.2g}" if is_bound else with_error(float(value[index]), float(error[index]))
        remark = " (asymptotic)" * bool(result.info.get("asymptotic"))
        cells[label(scalars | place)] = text + remark + _miss(result, best, index)
    if value.size > _MOST_ROWS:
        cells[f"({_MOST_ROWS} of {value.size})"] = ""
    if "std" in result.parts and value.size == 1 and result.parts["std"].value:  # of a peak that is random
        cells |= {f"{place}, std": text for place, text in _cells(result.parts["std"]).items()}
        cells |= _cells(result.parts["quantiles"])
    return cells


def _rows(results: ResultList) -> list[list[str]]:
    headings = {result.method_name: f"{result.method_name} ({result.backend})" for result in results}
    rows: dict[tuple[int, str, str, str], dict[str, str]] = {}
    for number, group in enumerate(results._by_quantity()):
        bounded = sorted((r for r in group if not r.info.get("approximate")), key=lambda r: -np.max(r.error))
        best = {repr(result.point): result for result in bounded}
        for result in group:
            for place, text in _cells(result, best.get(repr(result.point))).items():
                rows.setdefault(
                    (
                        number,
                        result.name,
                        label(
                            ({"point": row} if (row := results._listed_row(result)) is not None else {}) | result.point
                        ),
                        place,
                    ),
                    {},
                )[result.method_name] = text
    table = [["quantity", "sweep", "at", *headings.values()]]
    table += [[*key[1:], *(cells.get(method, "") for method in headings)] for key, cells in rows.items()]
    used = [column for column in zip(*table, strict=True) if any(column[1:])]
    return [[printable(cell) for cell in row] for row in zip(*used, strict=True)]


def _notes(results: ResultList) -> list[str]:
    advice = (f"{result.name}: {result.info['advice']}" for result in results if "advice" in result.info)
    is_any_approximate = any(result.info.get("approximate") for result in results)
    unbounded = ["approximate: the method claims no bound on its error"] * is_any_approximate
    model, *others = {result.model for result in results} or [None]
    modes = at_medians(model)._modes().lines() if isinstance(model, Modal) and not others else []
    return [
        printable(note)
        for note in (*modes, *unbounded, *dict.fromkeys(advice), *(f"failed: {f}" for f in results.failures))
    ]


def _shown(results: ResultList) -> tuple[ResultList, list[str]]:
    """The results that a table shows, as a plain list, and its notes."""
    is_long = len(results) > _MOST_RESULTS
    some = [*results[:_AT_EACH_END], *results[-_AT_EACH_END:]] if is_long else results
    listed = ResultList(some, {}, results.failures[:_MOST_RESULTS], results._listed)
    note = f"the first and the last {_AT_EACH_END} of {len(results):,} results: save them to see all"
    return listed, [note] * is_long + _notes(listed)


def aligned(rows: list[list[str]], notes: list[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join(map(printable, lines + notes))


def as_text(results: ResultList) -> str:
    results, notes = _shown(results)
    return aligned(_rows(results), notes) or "no results"


def as_html(results: ResultList) -> str:
    def row(cells: list[str], tag: str) -> str:
        content = "".join(f'<{tag} style="text-align: left">{html.escape(cell)}</{tag}>' for cell in cells)
        return "<tr>" + content + "</tr>"

    results, notes = _shown(results)
    body = "".join(row(cells, "td" if number else "th") for number, cells in enumerate(_rows(results)))
    return f"<table>{body}</table>" + "".join(f"<p>{html.escape(line)}</p>" for line in notes)
