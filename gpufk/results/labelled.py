"""Results as xarray Datasets."""

import json
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.base.per_point import at_points, values_of
from gpufk.problem.vocabulary import describe
from gpufk.version import __version__

from .data import ResultData, apart_from, shown
from .records import FORMATS, abridged, plain
from .sequence import ResultList


def require_xarray() -> Any:
    try:
        import xarray
    except ImportError:
        raise ValueError('labelled arrays and NetCDF need xarray: install it with pip install ".[netcdf]"') from None
    return xarray


def _text(value: Any) -> str:
    return json.dumps(plain(value))


def _distinct(values: Iterable[Any]) -> str:
    return ", ".join(dict.fromkeys(str(value) for value in values if value is not None))


def _provenance(results: ResultList) -> dict[str, Any]:
    return {
        "format": FORMATS[0],
        "version": __version__,
        "model": _text(abridged(describe(results[0].model))) if results else "",
        "methods": _text({result.method_name: describe(result.method) for result in results._pieces}),
        "seed": _distinct(result.info.get("seed") for result in results._pieces),
        "backend": _distinct(result.backend for result in results._pieces),
    }


def single_dataset(result: ResultData) -> Any:
    parts = {"value": result, **result.parts}
    errors = apart_from(parts, ("error" if part is result else f"{name}_error" for name, part in parts.items()))
    axes = {axis: values for part in parts.values() for axis, values in part.axes.items()}
    dimensions = dict(zip(axes, apart_from([*parts, *errors, "method"], axes), strict=True))
    coordinates = {dimensions[axis]: values for axis, values in axes.items()}
    variables: dict[str, tuple] = {}
    for (name, part), error in zip(parts.items(), errors, strict=True):
        spanned = tuple(map(dimensions.get, part.axes))
        variables |= {name: (spanned, part.value), error: (spanned, part.error)}
    attributes = _provenance(ResultList([result])) | {"quantity": _text(describe(result.quantity))}
    return require_xarray().Dataset(variables, coordinates, attributes)


class Names:
    """Users' names as distinct names that NetCDF takes."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, wanted: str) -> str:
        name = re.sub(r"[^A-Za-z0-9_]", "_", wanted)[:200]
        name = name if name[:1].isalpha() else f"q{name}"
        while name in self._taken or f"{name}_error" in self._taken:
            name += "_"
        self._taken |= {name, f"{name}_error"}
        return name


def _sweep_labels(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values.astype(float)
    if all(isinstance(value, int | float) for value in values):
        return [float(value) for value in values]
    return [value if isinstance(value, str) else _text(value) for value in map(shown, values)]


def _placer(results: ResultList, shape: tuple[int, ...]) -> Callable[[ResultData], Any]:
    """From a piece to its indices along the sweep. Those of a list that users have made go by its points' values."""
    if results._columns is not None:
        return lambda piece: np.unravel_index(values_of(piece._place[0]), shape)
    places = {key: {_text(value): n for n, value in enumerate(values)} for key, values in results.sweep.items()}

    def place_of(result: ResultData) -> list[int]:
        crossed = [places[key][_text(result.point[key])] for key in places]
        return crossed + [results._listed_row(result)] * bool(results._listed)

    return place_of


def dataset(results: ResultList) -> Any:
    """Results as a Dataset, with NaN at points that failed. Quantities share an axis on which they agree."""
    xarray, names = require_xarray(), Names()
    groups = results._by_quantity()
    in_order = results if results._columns is None else (piece for group in groups for piece in group)
    methods = list(dict.fromkeys(result.method_name for result in in_order))
    # Not "method", which xarray's sel takes for its own option.
    coordinates: dict[str, Any] = {names.new("method_name"): methods}
    coordinates |= {names.new(key): _sweep_labels(values) for key, values in results._crossed.items()}
    for values in list(results._listed.values())[:1]:
        coordinates[names.new("point")] = np.arange(len(values))
    outer = list(coordinates)
    outer_shape = tuple(map(len, coordinates.values()))
    coordinates |= {names.new(key): (outer[-1], _sweep_labels(values)) for key, values in results._listed.items()}
    place_of = _placer(results, outer_shape[1:])
    shared: dict[tuple[str, bytes], str] = {}

    def filled(members: list[ResultData], read: Any) -> np.ndarray:
        array = np.full(outer_shape + np.shape(at_points(read(members[0]), 0)), np.nan)
        for member in members:
            array[(methods.index(member.method_name), *place_of(member))] = values_of(read(member))
        return array

    def dimension(axis: str, owner: str, members: list[ResultData]) -> str:
        first = members[0].axes[axis]
        # A density's cells move with the model.
        if not all(np.array_equal(member.axes[axis], first) for member in members):
            name = names.new(f"{owner}_{axis}_cell")
            coordinates[names.new(f"{owner}_{axis}")] = (
                [*outer, name],
                filled(members, lambda member: member.axes[axis]),
            )
            return name
        if (axis, first.tobytes()) not in shared:
            shared[axis, first.tobytes()] = names.new(f"{owner}_{axis}" if axis in (*coordinates, "method") else axis)
            coordinates[shared[axis, first.tobytes()]] = first
        return shared[axis, first.tobytes()]

    variables: dict[str, tuple] = {}
    for group in groups:
        parts = {
            f"{group[0].name}_{key}": [replace(result.parts[key], _place=result._place) for result in group]
            for key in group[0].parts
        }
        for label, members in {group[0].name: group, **parts}.items():
            name = names.new(label)
            dimensions = outer + [dimension(axis, name, members) for axis in members[0].axes]
            attributes = {"long_name": label, "quantity": _text(describe(members[0].quantity))}
            variables[name] = dimensions, filled(members, lambda member: member.value), attributes
            variables[f"{name}_error"] = dimensions, filled(members, lambda member: member.error)
    return xarray.Dataset(variables, coordinates, _provenance(results))
