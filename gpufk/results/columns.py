"""Results of many points as one: a result in which whatever differs between them is a `PerPoint`.

A *piece* is such a result, or a plain one.
"""

import base64
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gpufk.base.per_point import Choices, PerPoint, at_points

from .data import ResultData

Item = TypeVar("Item", bound=ResultData)
COLUMN = "per_point"  # the key by which a stored column is known
_DTYPES = "<f8", "<i8", "|b1"


def size_of(piece: ResultData) -> int:
    return len(piece.value.values) if isinstance(piece.value, PerPoint) else 1


def as_lists(value: Any) -> Any:
    """A copy in which arrays are lists, as they are in `info`."""
    if isinstance(value, dict):
        return {key: as_lists(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else list(value) if isinstance(value, list) else value


def rows_of(piece: Item, rows: int | np.ndarray) -> Item:
    """Some points of a piece."""
    shared = at_points({name: getattr(piece, name) for name in ("model", "info", "point")}, rows)
    shared["info"] = as_lists(shared["info"])

    def selected(result: Item, **others: Any) -> Item:
        value, error = (x.at(rows) if isinstance(x, PerPoint) else x for x in (result.value, result.error))
        value, error = (x.copy() if isinstance(x, np.ndarray) and not x.flags.writeable else x for x in (value, error))
        return replace(result, value=value, error=error, **shared, **others)

    parts = {name: selected(part) for name, part in piece.parts.items()}
    return selected(piece, parts=parts, _place=at_points(piece._place, rows))


def row_of(piece: Item, row: int) -> Item:
    """The plain result of one point."""
    return rows_of(piece, row) if isinstance(piece.value, PerPoint) else piece


def encoded(column: PerPoint) -> dict[str, Any]:
    """A column as JSON takes it. An axis along which a view repeats itself is stored once."""
    values = column.values
    once = values[tuple(slice(None if stride else 1) for stride in values.strides)]
    dtype = next(dtype for dtype in _DTYPES if np.dtype(dtype).kind == values.dtype.kind.replace("u", "i"))
    data = base64.b64encode(np.ascontiguousarray(once, dtype).data).decode()
    stored = {COLUMN: data, "dtype": dtype, "shape": list(values.shape), "stored": list(once.shape)}
    return stored | ({"options": list(column.options)} if isinstance(column, Choices) else {})


def decoded(stored: dict[str, Any]) -> PerPoint:
    dtype = _DTYPES[_DTYPES.index(stored["dtype"])]
    values = np.frombuffer(bytearray(base64.b64decode(stored[COLUMN], validate=True)), dtype).reshape(stored["stored"])
    if stored["shape"] != stored["stored"]:
        values = np.broadcast_to(values, stored["shape"])
    if "options" in stored and not 0 <= values.min() <= values.max() < len(stored["options"]):
        raise ValueError("a column names an option that it lacks")
    return Choices(values, stored["options"]) if "options" in stored else PerPoint(values)
