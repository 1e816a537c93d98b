"""Each path's own values, as arrays, as a table and as a file."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpufk.base import checks
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.models import Model
from gpufk.problem.quantities import Quantity
from gpufk.problem.vocabulary import METHODS, MODELS, QUANTITIES, build, describe

from .frames import require_pandas
from .labelled import Names
from .stored import Stored, unpacked
from .tables import label


def _axes_of(quantity: Quantity) -> dict[str, tuple[float, ...]]:
    return {axis: values for axis, values in quantity._axes().items() if isinstance(values, tuple)}


def shape_of(quantity: Quantity) -> tuple[int, ...]:
    return tuple(map(len, _axes_of(quantity).values()))


@dataclass(frozen=True, eq=False, repr=False)
class Samples(Stored):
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

    _KEY = "samples"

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

    def _stored(self) -> dict[str, Any]:
        stored = super()._stored() | {"model": describe(self.model), "quantities": describe(self.quantities)}
        return {
            "options" if key == "method" else key: item
            for key, item in (stored | {"method": describe(self.method)}).items()
        }

    @classmethod
    def _of_stored(cls, stored: dict[str, Any]) -> Self:
        quantities = {name: build(table, QUANTITIES) for name, table in stored["quantities"].items()}
        values, parameters = unpacked({key: stored[key] for key in ("values", "parameters")}).values()
        model, method = build(stored["model"], MODELS), build(stored["options"], METHODS)
        return cls(model, quantities, method, values, parameters, stored["backend"])

    def _labelled(self) -> tuple[dict[str, Any], dict[str, Any]]:
        names, variables, coordinates = Names(), {}, dict[str, list[float]]()
        of_paths = names.new("path")
        for name, array in (self.parameters | self.values).items():
            axes = _axes_of(self.quantities[name]) if name in self.values else {}
            dimensions = {names.new(f"{name}_{axis}"): list(values) for axis, values in axes.items()}
            variables[names.new(name)] = [of_paths, *dimensions], array, {"long_name": name}
            coordinates |= dimensions
        return variables, coordinates
