"""Results as strict JSON, the form from which every stored result is read back."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufk.base.per_point import Choices, PerPoint
from gpufk.problem.matrices import is_described_matrix
from gpufk.problem.vocabulary import describe
from gpufk.version import __version__

from .columns import encoded
from .data import ResultData
from .sequence import ResultList

FORMATS = 1, 2  # the second adds listed points, and records that hold many points in columns
MOST_IN_ROWS = 1000  # results that are saved with a record each
NETCDF_ATTRIBUTE = "gpufk_results"


def plain(value: Any) -> Any:
    """A value in the types that JSON has. Infinity becomes the string "inf"."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype.kind == "f" and np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, PerPoint):
        return plain(encoded(value))
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def with_samples(value: Any, change: Callable[[Any], Any]) -> Any:
    """A described value, with the samples of each record in it changed."""
    if isinstance(value, dict):
        if value.get("kind") == "Record" and "values" in value:
            if isinstance(samples := value["values"], Choices):
                return value | {"values": Choices(samples.values, list(map(change, samples.options)))}
            return value | {"values": change(samples)}
        return {key: with_samples(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [with_samples(item, change) for item in value]
    return str(value) if isinstance(value, str) else value  # a kept file leaves its text behind


def name_of_samples(samples: Any) -> str:
    if isinstance(samples, str):
        return samples
    return f"{len(samples)} values, digest {hashlib.sha256(np.asarray(samples, '<f8').tobytes()).hexdigest()[:12]}"


def abridged(value: Any) -> Any:
    """A value shortened for a label or a cell."""
    return _without_entries(with_samples(value, name_of_samples))


def _without_entries(value: Any) -> Any:
    if is_described_matrix(value):
        return f"{value['size']} × {value['size']} matrix of {name_of_samples(value['entries'])}"
    return {key: _without_entries(item) for key, item in value.items()} if isinstance(value, dict) else value


def unnamed(value: Any) -> Any:
    """A described value without the names of its records, which are no part of a checkpoint's identity."""
    if isinstance(value, dict):
        return {key: unnamed(item) for key, item in value.items() if key != "name" or value.get("kind") != "Record"}
    return list(map(unnamed, value)) if isinstance(value, list) else value


def _numbers(result: ResultData) -> dict[str, Any]:
    """An error that is not claimed is null."""
    is_unclaimed = np.isnan(0.0 if isinstance(result.error, PerPoint) else result.error)
    error = np.where(is_unclaimed, np.array(None), result.error) if is_unclaimed.any() else result.error
    return {"value": result.value, "error": error, "axes": result.axes}


def _record(result: ResultData, once: Callable[[Any], Any]) -> dict[str, Any]:
    return {
        "quantity": result.name,
        "method": result.method_name,
        "model": with_samples(describe(result.model), once),
        **_numbers(result),
        "backend": result.backend,
        "definition": describe(result.quantity),
        "options": describe(result.method),
        "point": result.point,
        "info": result.info,
        "parts": {name: _numbers(part) for name, part in result.parts.items()},
    }


def is_saved_in_columns(results: ResultList) -> bool:
    results._keep_changes()
    return results._columns is not None and len(results) > MOST_IN_ROWS


def format_of(results: ResultList, in_columns: bool) -> int:
    """The oldest format that holds the results."""
    return FORMATS[in_columns or bool(results._listed)]


def to_json(results: ResultList, in_columns: bool = False) -> str:
    """Results as JSON, with a record for each or, `in_columns`, for each piece.

    A record's samples stand in the first model that has them, and their name in later ones.
    """
    written: set[str] = set()

    def once(samples: np.ndarray) -> Any:
        if (name := name_of_samples(samples)) in written:
            return name
        written.add(name)
        return samples

    def stored(columns: dict[str, Any]) -> dict[str, Any]:
        is_long = in_columns and max(map(len, columns.values()), default=0) > MOST_IN_ROWS
        return {key: PerPoint(x) if is_long and isinstance(x, np.ndarray) else x for key, x in columns.items()}

    version = format_of(results, in_columns)
    records = [
        _record(result, once) | ({"place": result._place} if version > 1 else {})
        for result in (results._pieces if in_columns else results._one_by_one())
    ]
    document = {
        "format": version,
        "version": __version__,
        "results": records,
        "sweep": stored(results._crossed),
        **({"points": stored(results._listed)} if version > 1 else {}),
        "failures": [dataclasses.asdict(failure) for failure in results.failures],
    }
    return json.dumps(plain(document), allow_nan=False)
