"""Results as strict JSON, the form from which every stored result is read back."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufk.problem.vocabulary import describe
from gpufk.version import __version__

from .data import ResultData, ResultList

FORMAT = 1
NETCDF_ATTRIBUTE = "gpufk_results"


def plain(value: Any) -> Any:
    """A value in the types that JSON has. Infinity becomes the string "inf"."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.dtype.kind == "f" and np.isfinite(value).all() else plain(value.tolist())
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
            return value | {"values": change(value["values"])}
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
    return with_samples(value, name_of_samples)


def _numbers(result: ResultData) -> dict[str, Any]:
    """An error that is not claimed is null."""
    is_unclaimed = np.isnan(result.error)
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


def to_json(results: ResultList) -> str:
    """Results as JSON. A record's samples stand in the first model that has them, and their name in later ones."""
    written: set[str] = set()

    def once(samples: np.ndarray) -> Any:
        if (name := name_of_samples(samples)) in written:
            return name
        written.add(name)
        return samples

    document = {
        "format": FORMAT,
        "version": __version__,
        "results": [_record(result, once) for result in results],
        "sweep": results.sweep,
        "failures": [dataclasses.asdict(failure) for failure in results.failures],
    }
    return json.dumps(plain(document), allow_nan=False)
