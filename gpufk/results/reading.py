"""Reading saved results back."""

import json
import os
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from gpufk.base.checks import brief, series
from gpufk.base.per_point import Choices, PerPoint, PointsDiffer, values_of, varying_in
from gpufk.problem.models.base import unlowered
from gpufk.problem.vocabulary import METHODS, MODELS, QUANTITIES, Kinds, build

from .columns import COLUMN, decoded
from .data import Failure
from .incremental import IncrementalAnalysis
from .labelled import require_xarray
from .records import FORMATS, NETCDF_ATTRIBUTE, name_of_samples, with_samples
from .result import Result, Results
from .samples import Samples
from .spectra import ResponseSpectrum


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _restored(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_restored(item) for item in value]
    if isinstance(value, Choices):
        return Choices(value.values, _restored(value.options))
    return float(value) if isinstance(value, str) and value in ("inf", "-inf", "nan") else value


def _read_numbers(record: dict[str, Any]) -> dict[str, Any]:
    axes = {name: np.array(values, dtype=float) for name, values in record["axes"].items()}
    shape = tuple(map(len, axes.values()))

    def read(stored: Any) -> Any:
        if isinstance(stored, PerPoint):
            return PerPoint(stored.values.reshape(len(stored.values), *shape))
        array = np.array(stored, dtype=float).reshape(shape)
        return array if axes else float(array)

    return {"value": read(record["value"]), "error": read(record["error"]), "axes": axes}


class _Reader:
    """Reads records. Those of a sweep share their samples, their quantities and their methods."""

    def __init__(self) -> None:
        self._samples, self._built = dict[str, np.ndarray](), dict[str, Any]()

    def _known_samples(self, given: Any) -> np.ndarray:
        if isinstance(given, str):
            return self._samples[given]
        return self._samples.setdefault(name_of_samples(given), series("values", given, len(given)))

    def _shared(self, table: Any, kinds: Kinds) -> Any:
        if (text := repr(table)) not in self._built:
            self._built[text] = build(table, kinds)
        return self._built[text]

    def __call__(self, record: dict[str, Any]) -> Result:
        if len({len(column.values) for column in varying_in(record)} if "place" in record else ()) > 1:
            raise ValueError("its columns differ in length")
        with unlowered():  # it was checked when it was solved
            model = build(with_samples(record["model"], self._known_samples), MODELS)
        whole = Result(
            **_read_numbers(record),
            backend=record["backend"],
            model=model,
            quantity=self._shared(record["definition"], QUANTITIES),
            method=self._shared(record["options"], METHODS),
            info=_restored(record["info"]),
            name=record["quantity"],
            method_name=record["method"],
            point=_restored(record["point"]),
        )
        parts = {key: replace(whole, **_read_numbers(part), name=key) for key, part in record["parts"].items()}
        return replace(whole, parts=parts, _place=record.get("place") and tuple(record["place"]))


def _with_columns(table: dict[str, Any]) -> Any:
    return decoded(table) if table.keys() >= {COLUMN, "dtype", "shape", "stored"} else table


def from_json(text: str | bytes) -> Any:
    """The Results, or the other answer, that a document holds."""
    try:
        document = json.loads(text, object_hook=_with_columns)
        version = document["format"]
        for kind in (kind for kind in (Samples, ResponseSpectrum, IncrementalAnalysis) if version in FORMATS):
            if kind._KEY in document:
                return kind._of_stored(document[kind._KEY])
        if version in FORMATS:
            failures = [Failure(**failure | {"point": _restored(failure["point"])}) for failure in document["failures"]]
            pieces = list(map(_Reader(), document["results"]))
            crossed, listed = (
                {key: values_of(values) for key, values in _restored(columns).items()}
                for columns in (document["sweep"], document.get("points", {}))
            )
            has_columns = any(isinstance(piece.value, PerPoint) for piece in pieces)
            return (Results._of_pieces if has_columns else Results)(pieces, crossed, failures, listed)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, PointsDiffer) as error:
        raise ValueError(f"it is damaged, or holds no gpufk results ({type(error).__name__}: {error})") from None
    raise ValueError(f"it has format {brief(version)}, and this gpufk reads up to format {FORMATS[-1]}: upgrade gpufk")


def load(path: str | os.PathLike[str]) -> Any:
    """Read back, whole, the results, samples, spectra or analyses that were saved at `path` as NetCDF or JSON."""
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
