"""Reading saved results back."""

import dataclasses
import json
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from gpufk.base.checks import brief, series
from gpufk.problem.vocabulary import METHODS, MODELS, QUANTITIES, build

from .data import Failure
from .labelled import require_xarray
from .records import FORMAT, NETCDF_ATTRIBUTE, name_of_samples, with_samples
from .result import Result, Results


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _restored(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_restored(item) for item in value]
    return float(value) if value in ("inf", "-inf", "nan") else value


def _read_numbers(record: dict[str, Any]) -> dict[str, Any]:
    axes = {name: np.array(values, dtype=float) for name, values in record["axes"].items()}
    shape = tuple(map(len, axes.values()))
    value, error = (np.array(record[key], dtype=float).reshape(shape) for key in ("value", "error"))
    return {"value": value if axes else float(value), "error": error if axes else float(error), "axes": axes}


def _read_record(record: dict[str, Any], known: dict[str, np.ndarray]) -> Result:
    def samples(given: Any) -> np.ndarray:
        if not isinstance(given, str):
            known[name_of_samples(given)] = series("values", given, len(given))
        return known[name_of_samples(given)]

    whole = Result(
        **_read_numbers(record),
        backend=record["backend"],
        model=build(with_samples(record["model"], samples), MODELS),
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
            known: dict[str, np.ndarray] = {}
            results = [_read_record(record, known) for record in document["results"]]
            return Results(results, _restored(document["sweep"]), failures)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"it is damaged, or holds no gpufk results ({type(error).__name__}: {error})") from None
    raise ValueError(f"it has format {brief(version)}, and this gpufk reads format {FORMAT}: upgrade gpufk")


def load(path: str | os.PathLike[str]) -> Results:
    """Read back, whole, the results that were saved at `path` as NetCDF or JSON."""
    try:
        if Path(path).suffix.lower() == ".csv":
            raise ValueError("CSV is for spreadsheets; save as .nc or .json to read results back")
        with open(path, "rb") as file:
            start = file.read(4)
        if start in (b"\x89HDF", b"CDF\x05"):
            return from_json(_record_by_xarray(path))
        return from_json(_netcdf_record(path) if start.startswith(b"CDF") else Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from None


def _record_by_xarray(path: str | os.PathLike[str]) -> str:
    """The results in one of NetCDF's later formats, in which xarray saves a file again if it can."""
    if not any(map(find_spec, ("netCDF4", "h5netcdf"))):
        raise ValueError("it is NetCDF-4, as another program saved it: install netCDF4 or h5netcdf to read it")
    try:
        with require_xarray().open_dataset(path) as stored:
            return stored.attrs[NETCDF_ATTRIBUTE]
    except (OSError, LookupError):
        raise ValueError("it is damaged, or holds no gpufk results") from None


def _netcdf_record(path: str | os.PathLike[str]) -> bytes:
    from scipy.io import netcdf_file

    try:
        with open(path, "rb") as file, netcdf_file(file, mmap=False) as stored:
            return getattr(stored, NETCDF_ATTRIBUTE)
    except (AttributeError, ValueError, TypeError, LookupError, MemoryError):
        raise ValueError("it is damaged, or holds no gpufk results") from None
