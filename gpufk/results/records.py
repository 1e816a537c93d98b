"""Results as strict JSON, the form from which every stored result is read back."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from ..checks import brief
from ..version import __version__
from ..vocabulary import METHODS, MODELS, QUANTITIES, build, describe
from .result import Failure, Result, Results

FORMAT = 1


def plain(value: Any) -> Any:
    """Only what JSON has. Infinity becomes the string "inf"."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype.kind == "f" and np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _restored(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_restored(item) for item in value]
    return float(value) if value in ("inf", "-inf", "nan") else value


def _numbers(result: Result) -> dict[str, Any]:
    return {"value": result.value, "error": result.error, "axes": result.axes}


def _record(result: Result) -> dict[str, Any]:
    return {
        "quantity": result.name,
        "method": result.method_name,
        "model": describe(result.model),
        **_numbers(result),
        "backend": result.backend,
        "definition": describe(result.quantity),
        "options": describe(result.method),
        "point": result.point,
        "info": result.info,
        "parts": {name: _numbers(part) for name, part in result.parts.items()},
    }


def to_json(results: Results) -> str:
    document = {
        "format": FORMAT,
        "version": __version__,
        "results": [_record(result) for result in results],
        "sweep": results.sweep,
        "failures": [dataclasses.asdict(failure) for failure in results.failures],
    }
    return json.dumps(plain(document), allow_nan=False)


def _read_numbers(record: dict[str, Any]) -> dict[str, Any]:
    axes = {name: np.array(values, dtype=float) for name, values in record["axes"].items()}
    shape = tuple(map(len, axes.values()))
    value, error = (np.array(record[key], dtype=float).reshape(shape) for key in ("value", "error"))
    return {"value": value if axes else float(value), "error": error if axes else float(error), "axes": axes}


def _read_record(record: dict[str, Any]) -> Result:
    whole = Result(
        **_read_numbers(record),
        backend=record["backend"],
        model=build(record["model"], MODELS),
        quantity=build(record["definition"], QUANTITIES),
        method=build(record["options"], METHODS),
        info=_restored(record["info"]),
        name=record["quantity"],
        method_name=record["method"],
        point=_restored(record["point"]),
    )
    parts = {
        name: dataclasses.replace(whole, **_read_numbers(part), name=name) for name, part in record["parts"].items()
    }
    return dataclasses.replace(whole, parts=parts)


def from_json(text: str | bytes) -> Results:
    try:
        document = json.loads(text)
        version = document["format"]
        if version == FORMAT:
            failures = [Failure(**failure | {"point": _restored(failure["point"])}) for failure in document["failures"]]
            return Results(map(_read_record, document["results"]), _restored(document["sweep"]), failures)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"it is damaged, or holds no gpufk results ({type(error).__name__}: {error})") from None
    raise ValueError(f"it has format {brief(version)}, and this gpufk reads format {FORMAT}: upgrade gpufk")
