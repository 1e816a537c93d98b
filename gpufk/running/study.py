"""What a study asks for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gpufk.base import checks
from gpufk.base.caching import cached_property
from gpufk.problem.expressions import parse
from gpufk.problem.models import Model
from gpufk.problem.quantities import Quantity
from gpufk.problem.vocabulary import MODELS, NAMED_BY_USERS, build, describe, lower_keys, read_argument
from gpufk.results import Result
from gpufk.results.records import plain, unnamed

from .choice import Choice, identity_of
from .points import Points
from .structural import in_own_terms

MOST_ENTRIES = 1000  # quantities, and methods


def _with_value(part: Any, path: list[str], value: Any, owner: str) -> Any:
    """A copy of a table or a list, with the value at the end of a path of keys and indices."""
    if not path:
        return value
    key, *rest = path
    if isinstance(part, list):
        if not (key.isdecimal() and len(key) < 10 and int(key) < len(part)):
            raise ValueError(
                f"{checks.brief(owner)} is a list of {len(part)}: give an index from 0, not {checks.brief(key)}"
            )
        return [_with_value(item, rest, value, key) if n == int(key) else item for n, item in enumerate(part)]
    if owner in NAMED_BY_USERS and isinstance(part, Mapping | None):
        table = dict(part or {})
    else:
        table = lower_keys(part, checks.brief(owner))
        key = key.lower()
    # A user's name for an entry must not pass for the argument of that name.
    return table | {key: _with_value(table.get(key), rest, value, f"{owner}.{key}" if owner in NAMED_BY_USERS else key)}


def model_at(table: Mapping[str, Any], point: Mapping[str, Any]) -> Model:
    for key in sorted(point, key=lambda key: key.count(".")):  # a whole argument first, and then its parts
        table = _with_value(table, key.split("."), point[key], "the model")
    return build(in_own_terms(dict(table), point), MODELS)


def _require_parameter(model: Any, name: str, declared: Mapping[str, Any]) -> None:
    """A misspelt one would be swept to no effect."""
    if name not in declared and not any(name in parse(text).variables for text in model.equations.values()):
        raise ValueError(
            f"the sweep names the parameter {checks.brief(name)}, which the model neither has nor uses"
            f"{checks.suggestion(name, declared)}"
        )


@dataclass(frozen=True)
class Study:
    """`model` stays a table, because the sweep completes it. A key such as "noise.std" or
    "constraints.0.bound" sweeps a part of an argument."""

    model: Mapping[str, Any]
    quantities: Mapping[str, Quantity]
    methods: Mapping[str, Choice]
    points: Points = field(default_factory=Points)
    files: tuple[str, ...] = ()  # a digest of each that a sweep reads

    def __post_init__(self) -> None:
        for name, entries in (("quantity", self.quantities), ("method", self.methods)):
            if not 1 <= len(entries) <= MOST_ENTRIES:
                raise ValueError(
                    f"a study needs between 1 and {MOST_ENTRIES:,} [{name}.NAME] tables, got {len(entries):,}"
                )

    @cached_property
    def _table(self) -> dict[str, Any]:
        """A load that no sweep touches is read once, and not at every point."""
        table = lower_keys(self.model, "the model")
        if "noise" in table and not any(key.lower().startswith("noise") for key in self.points.keys):
            table["noise"] = read_argument("noise", table["noise"])
        return table

    def model_at(self, point: Mapping[str, Any]) -> Model:
        model = model_at(self._table, point)
        for name in (key.partition(".")[2] for key in point if key.startswith("parameters.")):
            _require_parameter(model, name, lower_keys(self.model, "the model").get("parameters") or {})
        return model

    def placed(self, result: Result, method_name: str, number: Any, point: dict[str, Any]) -> Result:
        """A result with its point, and its place among the others: by point, by quantity and by method."""
        rank = list(self.quantities).index(result.name) * len(self.methods) + list(self.methods).index(method_name)
        parts = {key: replace(part, point=point) for key, part in result.parts.items()}
        return replace(result, point=point, parts=parts, _place=(number, rank))

    def identity(self) -> Any:
        """What a checkpoint knows the study by. Two files that differ only in how they were typed have the same."""
        try:
            model = describe(self.model_at(self.points[0]))
        except (ValueError, TypeError):
            model = lower_keys(self.model, "the model")
        quantities = {name: describe(quantity) for name, quantity in self.quantities.items()}
        methods = {name: identity_of(method) for name, method in self.methods.items()}
        identity = {"model": unnamed(model), "quantity": quantities, "method": methods} | self.points.identity()
        return plain(identity | ({"files": self.files} if self.files else {}))
