"""Sweeping a structure by its period, damping ratio or yield displacement, whichever way its model was written."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.base.per_point import as_rows, from_rows
from gpufk.problem import parameters
from gpufk.problem.models.base import coefficients_of
from gpufk.problem.models.building import elastic_modes
from gpufk.problem.vocabulary import numbers, read_numbers

_OF_A_BOUND = ("yield_displacement", "gap")


def in_own_terms(table: dict[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
    """A model's table, which has the `swept` keys already, with those that it does not take turned into its own."""
    if "mass" in table:  # a Structure, whose stiffness is a matrix
        return table
    if "stiffnesses" in table:
        return _building(table, swept)
    if "stiffness" in table and swept.keys() & {"period", "damping_ratio", *_OF_A_BOUND}:
        return _one_mass(dict(table), swept)
    if "bound" in swept and (present := [key for key in _OF_A_BOUND if key in table and key not in swept]):
        return {key: value for key, value in table.items() if key != "bound"} | {present[0]: table["bound"]}
    return table


def structural_value(table: Mapping[str, Any], key: str) -> Any:
    """The present value of a key that `in_own_terms` takes and the model's table lacks, or None."""
    if any(isinstance(table.get(name), Mapping) for name in ("stiffness", "damping", "stiffnesses")):
        return None  # it is uncertain, or a matrix
    if "stiffnesses" in table and key == "period" and not (table.get("links") or table.get("p_delta")):
        masses = np.atleast_1d(table["masses"])
        return 2 * math.pi / float(elastic_modes(masses, table["stiffnesses"] * np.ones(len(masses)))[0][0])
    if table.get("stiffness") and key in ("period", "damping_ratio"):
        omega = math.sqrt(table["stiffness"])
        return 2 * math.pi / omega if key == "period" else table["damping"] / (2 * omega)
    if "stiffnesses" in table:
        return table.get("bounds") if key == "bound" else None
    return table.get("bound") if key in _OF_A_BOUND else None


def _require_one_of(swept: Mapping[str, Any], *keys: str) -> None:
    if len(given := [key for key in keys if key in swept]) > 1:
        raise ValueError(f"{checks.listing(given)} set the same thing: sweep only one of them")


def _one_mass(table: dict[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
    """A new period keeps the damping ratio, unless the damping is swept too."""
    for keys in ("period", "stiffness"), ("damping_ratio", "damping"), ("bound", *_OF_A_BOUND):
        _require_one_of(swept, *keys)
    given = {
        key: read_numbers(key, table.pop(key)) for key in ("period", "damping_ratio", *_OF_A_BOUND) if key in swept
    }
    for key in given.keys() & _OF_A_BOUND:
        table["bound"] = given[key]
    if not given.keys() & {"period", "damping_ratio"}:
        return table
    stiffness = parameters.positive("stiffness", read_numbers("stiffness", table["stiffness"]))
    damping = parameters.non_negative("damping", read_numbers("damping", table.get("damping", 1.0)))
    period = given["period"] if "period" in given else parameters.derived("2*pi/sqrt(stiffness)", stiffness=stiffness)
    ratio = given.get("damping_ratio")
    if ratio is None:
        ratio = parameters.derived("damping/(2*sqrt(stiffness))", damping=damping, stiffness=stiffness)
    new = coefficients_of(period, ratio)
    changed = ["stiffness"] * ("period" in given) + ["damping"] * ("damping" not in swept)
    return table | {key: new[key] for key in changed}


def _building(table: dict[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
    """A new first period scales all storeys alike, and keeps every mode's damping ratio."""
    _require_one_of(swept, "period", "stiffnesses")
    _require_one_of(swept, "bound", "bounds")
    table = {"bounds" if key == "bound" and key in swept else key: value for key, value in table.items()}
    if "period" not in swept:
        return table
    if table.get("links") or table.get("p_delta"):
        raise ValueError(
            "a period scales the storeys' own springs, and not links or P-delta: sweep stiffnesses instead"
        )
    masses, stiffnesses = (_storeys(table, key, checks.positive) for key in ("masses", "stiffnesses"))
    period = checks.positive("period", numbers("period", table.pop("period")))
    if len(stiffnesses) not in (1, len(masses)):
        return table  # which the model refuses
    given = [*masses, *stiffnesses * (len(masses) // len(stiffnesses))]
    (slowest,) = from_rows(elastic_modes(*np.split(as_rows(given), 2, axis=-1))[0][..., :1], given)
    faster = 2 * math.pi / period / slowest
    table["stiffnesses"] = [faster * faster * stiffness for stiffness in given[len(masses) :]]
    if table.get("dampings") is not None and "dampings" not in swept:
        dampings = [faster * damping for damping in _storeys(table, "dampings", checks.non_negative)]
        table["dampings"] = dampings if checks.is_sequence(table["dampings"]) else dampings[0]
    return table


def _storeys(table: Mapping[str, Any], key: str, check: Callable[[str, Any], float]) -> list[float]:
    given = read_numbers(key, table.get(key))
    if any(isinstance(one, parameters.Uncertain) for one in (given if isinstance(given, list) else [given])):
        raise ValueError(f"a building with uncertain {key} has no one period to set: sweep their medians instead")
    values = checks.one_or_many(key, given, check)
    return list(values) if isinstance(values, tuple) else [values]
