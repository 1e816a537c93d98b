"""Result files: NetCDF, JSON and CSV. docs/long-runs.md describes them."""

import csv
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gpufk.base.files import replacing, require_writable
from gpufk.problem.vocabulary import describe
from gpufk.version import __version__

from .data import apart_from, shown
from .labelled import dataset, require_xarray
from .records import NETCDF_ATTRIBUTE, abridged, format_of, is_saved_in_columns, plain, to_json
from .sequence import ResultList

_CSV_FORMAT = 1


def _write_json(results: ResultList, path: Path) -> None:
    path.write_text(to_json(results, is_saved_in_columns(results)) + "\n", encoding="utf-8")


def _write_netcdf(results: ResultList, path: Path) -> None:
    labelled = dataset(results)
    in_columns = is_saved_in_columns(results)
    # The arrays are for other programs, and this is what `load` reads.
    labelled.attrs |= {"format": format_of(results, in_columns), NETCDF_ATTRIBUTE: to_json(results, in_columns)}
    labelled.to_netcdf(path, engine="scipy")


def as_cell(value: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    if isinstance(value, list | dict):
        return json.dumps(plain(value))
    if isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r\n")):
        return "'" + value
    return value


def _write_csv(results: ResultList, path: Path) -> None:
    pieces = ((one, name, part) for one in results._one_by_one() for name, part in {"": one, **one.parts}.items())
    axes = list(
        dict.fromkeys(axis for one in results._pieces for part in (one, *one.parts.values()) for axis in part.axes)
    )
    with open(path, "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        about = ["backend", "seed", "model", "definition", "options", "version", "format", "failure"]
        first, last = ["quantity", "part", "method"], ["value", "error", *about]
        table.writerow(
            [*first, *map(as_cell, apart_from(first + last, [*results._crossed, *results._listed, *axes])), *last]
        )
        for result, name, part in pieces:
            before = [
                as_cell(cell) for cell in (result.name, name, result.method_name, *map(shown, result.point.values()))
            ]
            if not name:
                described = [
                    as_cell(abridged(describe(item))) for item in (result.model, result.quantity, result.method)
                ]
            after = [result.backend, result.info.get("seed", ""), *described, __version__, _CSV_FORMAT, ""]
            for index in np.ndindex(np.shape(part.value)):
                place = {axis: values[n] for (axis, values), n in zip(part.axes.items(), index, strict=True)}
                value, error = (float(np.asarray(array)[index]) for array in (part.value, part.error))
                numbers = value, "" if np.isnan(error) else error
                table.writerow([*before, *(place.get(axis, "") for axis in axes), *numbers, *after])
        for failure in results.failures:
            before = [as_cell(cell) for cell in ("", "", failure.method_name, *map(shown, failure.point.values()))]
            blanks = [""] * (len(axes) + len(about) - 1)
            table.writerow([*before, *blanks, __version__, _CSV_FORMAT, as_cell(failure.message)])


_WRITERS = {".nc": _write_netcdf, ".json": _write_json, ".csv": _write_csv}


def writer_for(path: str | os.PathLike[str]) -> Callable[[ResultList, Path], None]:
    """Raise now whatever could be known to stop results from being saved there."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise ValueError(f"cannot tell the format of {path}: end its name with .nc, .json or .csv")
    if suffix == ".nc":
        require_xarray()
    require_writable(path)
    return _WRITERS[suffix]


def save(results: ResultList, path: str | os.PathLike[str]) -> None:
    write = writer_for(path)
    with replacing(path) as partial:
        write(results, partial)
