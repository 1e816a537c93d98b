"""Results in long form, with a row for each number: for pandas, and for plots."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufk.base.per_point import Choices, PerPoint, values_of

from .columns import size_of
from .data import ResultData, apart_from, shown
from .records import plain
from .sequence import ResultList


def require_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ValueError('a DataFrame needs pandas: install it with pip install ".[pandas]"') from None
    return pandas


def _cells(value: Any, count: int) -> np.ndarray:
    """An argument at each point of a piece: numbers, or else text."""
    if isinstance(value, PerPoint) and not isinstance(value, Choices):
        return value.values
    options = value.options if isinstance(value, Choices) else [value]
    labels = [one if isinstance(one, str | int | float) else json.dumps(plain(one)) for one in map(shown, options)]
    array = np.array(labels, object if any(isinstance(label, str) for label in labels) else None)
    return array[value.values] if isinstance(value, Choices) else array.repeat(count)


def long_form(results: ResultList, pieces: Sequence[ResultData]) -> dict[Any, np.ndarray]:
    """The columns "piece", "row" of that piece, "value" and "error", and (kind, name) for each argument and axis.

    The kinds are "swept", "listed" for the number of a listed point, and "axis".
    """
    blocks = []
    for number, piece in enumerate(pieces):
        count, shape = size_of(piece), tuple(map(len, piece.axes.values()))
        by_point: dict[Any, Any] = {"piece": np.full(count, number), "row": np.arange(count)}
        if (row := results._listed_row(piece)) is not None:
            by_point["listed", "point"] = np.broadcast_to(row, count)
        by_point |= {("swept", key): _cells(value, count) for key, value in piece.point.items()}
        block = {key: values.repeat(np.prod(shape, dtype=int)) for key, values in by_point.items()}
        grids = np.meshgrid(*piece.axes.values(), indexing="ij")
        block |= {("axis", name): np.tile(grid.ravel(), count) for name, grid in zip(piece.axes, grids, strict=True)}
        blocks.append(block | {name: np.ravel(values_of(getattr(piece, name))) for name in ("value", "error")})
    keys = dict.fromkeys(key for block in blocks for key in block)
    return {
        key: np.concatenate([b[key] if key in b else np.full(len(b["row"]), np.nan) for b in blocks]) for key in keys
    }


def data_frame(results: ResultList) -> Any:
    pandas, pieces = require_pandas(), results._pieces
    if not pieces:
        return pandas.DataFrame(columns=["quantity", "method", "value", "error"])
    columns = long_form(results, pieces)
    order: Any = slice(None)
    if results._columns is not None:
        places = np.argsort(results._order)
        order = np.argsort(places[results._ends[columns["piece"]] + columns["row"]], kind="stable")
    names = {"quantity": [piece.name for piece in pieces], "method": [piece.method_name for piece in pieces]}
    table = {name: np.array(texts, object)[columns["piece"]] for name, texts in names.items()}
    keys = [key for kind in ("listed", "swept", "axis") for key in columns if key[0] == kind]
    headings = apart_from([*table, "value", "error"], (name for _, name in keys))
    table |= {
        heading: columns[key]
        for heading, key in zip([*headings, "value", "error"], [*keys, "value", "error"], strict=True)
    }
    return pandas.DataFrame({heading: values[order] for heading, values in table.items()})
