"""Results as strict JSON, the form from which every stored result is read back."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from gpufk.problem.vocabulary import describe
from gpufk.version import __version__

from .data import ResultData, ResultList

FORMAT = 1
NETCDF_ATTRIBUTE = "gpufk_results"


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


def _numbers(result: ResultData) -> dict[str, Any]:
    return {"value": result.value, "error": result.error, "axes": result.axes}


def _record(result: ResultData) -> dict[str, Any]:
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


def to_json(results: ResultList) -> str:
    document = {
        "format": FORMAT,
        "version": __version__,
        "results": [_record(result) for result in results],
        "sweep": results.sweep,
        "failures": [dataclasses.asdict(failure) for failure in results.failures],
    }
    return json.dumps(plain(document), allow_nan=False)
