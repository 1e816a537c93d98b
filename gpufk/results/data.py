"""What a result holds. Tables, plots and files are made from this, and result.py offers them as methods."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufk.problem.methods import Method
from gpufk.problem.models import Model
from gpufk.problem.quantities import Quantity


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    value: Any
    error: Any
    backend: str
    model: Model
    quantity: Quantity
    method: Method
    info: dict[str, Any] = field(default_factory=dict)
    axes: dict[str, np.ndarray] = field(default_factory=dict)
    parts: dict[str, Any] = field(default_factory=dict)  # results themselves
    name: str = ""
    method_name: str = ""
    point: dict[str, Any] = field(default_factory=dict)  # of a sweep
    _place: Any = None  # there: the number of its point, and its rank among that point's results

    @property
    def _state_axes(self) -> list[str]:
        """The axes of a density or a solution, as opposed to the quantity's own."""
        own = {"side", *self.quantity._axes(), *["probability"] * hasattr(self.quantity, "probabilities")}
        return [axis for axis in self.axes if axis not in own]


@dataclass(frozen=True)
class Failure:
    """A point of a sweep, or a method of a study, that gave no results.

    point: the swept arguments and their values.
    method_name: as in a Result.
    message: the cause, and the fix.
    is_bad_input: whether the input was refused, or else the solve failed.
    """

    point: dict[str, Any]
    method_name: str
    message: str
    is_bad_input: bool

    def __str__(self) -> str:
        where = [self.method_name, *(f"{key}={shown(value)}" for key, value in self.point.items())]
        return f"{', '.join(where)}: {self.message}"


def shown(value: Any) -> Any:
    """A swept value as tables and plots show it: a record by its name, if it has one."""
    if isinstance(value, dict) and value.get("kind") == "Record" and isinstance(value.get("name"), str):
        scale = value.get("scale", 1)
        return (
            value["name"] if scale == 1 else f"{value['name']} × {scale:{'.12g' if isinstance(scale, float) else ''}}"
        )
    if isinstance(value, dict):
        return {key: shown(item) for key, item in value.items()}
    return list(map(shown, value)) if isinstance(value, list) else value


def apart_from(taken: Iterable[str], names: Iterable[str]) -> list[str]:
    """The names, with underscores added to any that is taken, as that of a state called error may be."""
    used, distinct = set(taken), []
    for name in names:
        while name in used:
            name += "_"
        used.add(name)
        distinct.append(name)
    return distinct
