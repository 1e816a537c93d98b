"""Sweeping a structure by its period, damping ratio or yield displacement, whichever way its model was written."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.problem.models.base import coefficients_of
from gpufk.problem.models.building import elastic_modes
from gpufk.problem.vocabulary import numbers

_OF_A_BOUND = ("yield_displacement", "gap")


def in_own_terms(table: dict[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
    """A model's table, which has the `swept` keys already, with those that it does not take turned into its own."""
    if "stiffnesses" in table:
        return _building(table, swept)
    if "stiffness" in table and swept.keys() & {"period", "damping_ratio", *_OF_A_BOUND}:
        return _one_mass(dict(table), swept)
    if "bound" in swept and (present := [key for key in _OF_A_BOUND if key in table and key not in swept]):
        return {key: value for key, value in table.items() if key != "bound"} | {present[0]: table["bound"]}
    return table


def structural_value(table: Mapping[str, Any], key: str) -> Any:
    """The present value of a key that `in_own_terms` takes and the model's table lacks, or None."""
    if "stiffnesses" in table and key == "period":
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
    given = {key: numbers(key, table.pop(key)) for key in ("period", "damping_ratio", *_OF_A_BOUND) if key in swept}
    for key in given.keys() & _OF_A_BOUND:
        table["bound"] = given[key]
    if not given.keys() & {"period", "damping_ratio"}:
        return table
    omega = math.sqrt(checks.positive("stiffness", numbers("stiffness", table["stiffness"])))
    ratio = checks.non_negative("damping", numbers("damping", table.get("damping", 1.0))) / (2 * omega)
    new = coefficients_of(given.get("period", 2 * math.pi / omega), given.get("damping_ratio", ratio))
    changed = ["stiffness"] * ("period" in given) + ["damping"] * ("damping" not in swept)
    return table | {key: new[key] for key in changed}


def _building(table: dict[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
    """A new first period scales all storeys alike, and keeps every mode's damping ratio."""
    _require_one_of(swept, "period", "stiffnesses")
    _require_one_of(swept, "bound", "bounds")
    table = {"bounds" if key == "bound" and key in swept else key: value for key, value in table.items()}
    if "period" not in swept:
        return table
    masses, stiffnesses = (
        np.atleast_1d(checks.one_or_many(key, numbers(key, table.get(key)), checks.positive))
        for key in ("masses", "stiffnesses")
    )
    period = checks.positive("period", numbers("period", table.pop("period")))
    if len(stiffnesses) not in (1, len(masses)):
        return table  # which the model refuses
    faster = 2 * math.pi / period / elastic_modes(masses, stiffnesses)[0][0]
    table["stiffnesses"] = (faster**2 * stiffnesses * np.ones(len(masses))).tolist()
    if table.get("dampings") is not None and "dampings" not in swept:
        dampings = checks.one_or_many("dampings", numbers("dampings", table["dampings"]), checks.non_negative)
        table["dampings"] = (faster * np.array(dampings)).tolist()
    return table
