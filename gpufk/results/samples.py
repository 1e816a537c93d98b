"""Each path's own values, as arrays, as a table and as a file."""

import csv
import itertools
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpufk.base import checks
from gpufk.base.files import replacing
from gpufk.base.per_point import PerPoint
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.models import Model
from gpufk.problem.quantities import Quantity
from gpufk.problem.vocabulary import METHODS, MODELS, QUANTITIES, build, describe
from gpufk.version import __version__

from .formats import as_cell, writer_for
from .frames import require_pandas
from .labelled import Names, require_xarray
from .records import FORMATS, NETCDF_ATTRIBUTE, plain
from .tables import label


def _axes_of(quantity: Quantity) -> dict[str, tuple[float, ...]]:
    return {axis: values for axis, values in quantity._axes().items() if isinstance(values, tuple)}


def shape_of(quantity: Quantity) -> tuple[int, ...]:
    return tuple(map(len, _axes_of(quantity).values()))


@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """`samples[name]` is an array over the paths, for a quantity or for an uncertain parameter.

    Several levels or times add their axes after that of the paths.

    model, quantities: what was asked.
    method: with the seed that gives the same samples again.
    values: the arrays of the quantities.
    parameters: what each path drew, by the names that a sweep would use, such as "bound" or "noise.scale".
    backend: what ran.
    """

    model: Model
    quantities: dict[str, Quantity]
    method: MonteCarlo
    values: dict[str, np.ndarray]
    parameters: dict[str, np.ndarray]
    backend: str

    def __getitem__(self, name: str) -> np.ndarray:
        short = {key.removeprefix("parameters."): array for key, array in self.parameters.items()}
        arrays = short | self.parameters | self.values
        return arrays[name if name in short else checks.choice("the name", name, self)]

    def __iter__(self) -> Iterator[str]:
        return iter([*self.parameters, *self.values])

    def __len__(self) -> int:
        return self.method.paths

    def __repr__(self) -> str:
        return checks.printable(f"{len(self):,} samples of {checks.listing(self)} (seed {self.method.seed})")

    def _columns(self) -> dict[str, np.ndarray]:
        columns = dict(self.parameters)
        for name, array in self.values.items():
            axes = _axes_of(self.quantities[name])
            places = (label(dict(zip(axes, place, strict=True))) for place in itertools.product(*axes.values()))
            headings = [f"{name}, {place}" if place else name for place in places]
            columns |= zip(headings, array.reshape(len(array), -1).T, strict=True)
        return columns

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each path, and a column for each parameter and each number."""
        return require_pandas().DataFrame(self._columns()).rename_axis("path")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc), JSON or CSV, by the extension of `path`. `load` reads the first two back."""
        writer_for(path)
        write = {".nc": self._write_netcdf, ".json": self._write_json, ".csv": self._write_csv}
        with replacing(path) as partial:
            write[Path(path).suffix.lower()](partial)

    def _json(self) -> str:
        stored = {
            "model": describe(self.model),
            "quantities": describe(self.quantities),
            "options": describe(self.method),
            "values": {name: PerPoint(array) for name, array in self.values.items()},
            "parameters": {name: PerPoint(array) for name, array in self.parameters.items()},
            "backend": self.backend,
        }
        return json.dumps(plain({"format": FORMATS[1], "version": __version__, "samples": stored}), allow_nan=False)

    @classmethod
    def _of_stored(cls, stored: dict[str, Any]) -> Self:
        quantities = {name: build(table, QUANTITIES) for name, table in stored["quantities"].items()}
        values, parameters = ({name: x.values for name, x in stored[key].items()} for key in ("values", "parameters"))
        model, method = build(stored["model"], MODELS), build(stored["options"], METHODS)
        return cls(model, quantities, method, values, parameters, stored["backend"])

    def _write_json(self, path: Path) -> None:
        path.write_text(self._json() + "\n", encoding="utf-8")

    def _write_netcdf(self, path: Path) -> None:
        names, variables, coordinates = Names(), {}, dict[str, list[float]]()
        of_paths = names.new("path")
        for name, array in (self.parameters | self.values).items():
            axes = _axes_of(self.quantities[name]) if name in self.values else {}
            dimensions = {names.new(f"{name}_{axis}"): list(values) for axis, values in axes.items()}
            variables[names.new(name)] = [of_paths, *dimensions], array, {"long_name": name}
            coordinates |= dimensions
        attributes = {"format": FORMATS[1], "version": __version__, NETCDF_ATTRIBUTE: self._json()}
        require_xarray().Dataset(variables, coordinates, attributes).to_netcdf(path, engine="scipy")

    def _write_csv(self, path: Path) -> None:
        columns = self._columns()
        with open(path, "w", newline="", encoding="utf-8") as file:
            table = csv.writer(file)
            table.writerow(map(as_cell, columns))
            table.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
