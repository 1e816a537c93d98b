"""What the answers that are no list of results share: they are saved as JSON, as NetCDF or as CSV."""

import csv
import dataclasses
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from gpufk.base.files import replacing
from gpufk.base.per_point import PerPoint
from gpufk.version import __version__

from .formats import as_cell, writer_for
from .labelled import require_xarray
from .records import FORMATS, NETCDF_ATTRIBUTE, plain

_MOST_AS_TEXT = 10_000  # numbers of an array, which any program can then read
_LISTS = "names", "ductility"


def _packed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _packed(item) for key, item in value.items()}
    return PerPoint(value) if isinstance(value, np.ndarray) and value.size > _MOST_AS_TEXT else value


def _as_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_arrays(item) for key, item in value.items()}
    if isinstance(value, list):
        return np.array(value, float)
    return np.array(value.values) if isinstance(value, PerPoint) else value


def unpacked(stored: dict[str, Any]) -> dict[str, Any]:
    return {key: value if key in _LISTS else _as_arrays(value) for key, value in stored.items()}


def write_rows(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(map(as_cell, row) for row in rows)


class Stored:
    """A frozen dataclass that `load` knows by its `_KEY` in a document."""

    _KEY: ClassVar[str]

    def _columns(self) -> dict[str, np.ndarray]:
        """The numbers as a table."""
        raise NotImplementedError

    def _labelled(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The variables and the coordinates of a Dataset."""
        raise NotImplementedError

    def _stored(self) -> dict[str, Any]:
        return {field.name: _packed(getattr(self, field.name)) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    @classmethod
    def _of_stored(cls, stored: dict[str, Any]) -> Self:
        return cls(**unpacked(stored))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc), JSON or CSV, by the extension of `path`. `load` reads the first two back."""
        writer_for(path)
        write = {".nc": self._write_netcdf, ".json": self._write_json, ".csv": self._write_csv}
        with replacing(path) as partial:
            write[Path(path).suffix.lower()](partial)

    def _json(self, **more: Any) -> str:
        document = {"format": FORMATS[1], "version": __version__, self._KEY: self._stored()} | more
        return json.dumps(plain(document), allow_nan=False)

    def _write_json(self, path: Path) -> None:
        path.write_text(self._json() + "\n", encoding="utf-8")

    def _write_netcdf(self, path: Path) -> None:
        attributes = {"format": FORMATS[1], "version": __version__, NETCDF_ATTRIBUTE: self._json()}
        require_xarray().Dataset(*self._labelled(), attributes).to_netcdf(path, engine="scipy")

    def _write_csv(self, path: Path) -> None:
        columns = self._columns()
        write_rows(path, [columns, *zip(*(column.tolist() for column in columns.values()), strict=True)])
