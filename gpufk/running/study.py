"""What a study asks for."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from gpufk.base import checks
from gpufk.problem.models import Model
from gpufk.problem.quantities import Quantity
from gpufk.problem.vocabulary import MODELS, build, describe, lower_keys
from gpufk.results.records import plain

from .choice import Choice, identity_of

MOST_POINTS = 100_000
MOST_ENTRIES = 1000  # quantities, and methods


def require_size(points: int) -> None:
    if points > MOST_POINTS:
        raise ValueError(f"the sweep has {checks.brief(points)} points; the limit is {MOST_POINTS:,}: split it")


@dataclass(frozen=True)
class Study:
    """`model` stays a table, because the sweep completes it. A key such as "noise.std" sweeps a part of the noise."""

    model: Mapping[str, Any]
    quantities: Mapping[str, Quantity]
    methods: Mapping[str, Choice]
    sweep: dict[str, list] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, entries in (("quantity", self.quantities), ("method", self.methods)):
            if not 1 <= len(entries) <= MOST_ENTRIES:
                raise ValueError(
                    f"a study needs between 1 and {MOST_ENTRIES:,} [{name}.NAME] tables, got {len(entries):,}"
                )
        require_size(self.size)
        for key, values in self.sweep.items():
            if not values:
                raise ValueError(f"the sweep of {checks.brief(key)} has no values")
            if len({repr(float(value) if type(value) is int else value) for value in values}) < len(values):
                raise ValueError(f"the sweep of {checks.brief(key)} has a value twice: list each once")

    @property
    def size(self) -> int:
        return math.prod(map(len, self.sweep.values()))

    def points(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self.sweep, values, strict=True)) for values in itertools.product(*self.sweep.values()))

    def model_at(self, point: Mapping[str, Any]) -> Model:
        table = lower_keys(self.model, "the model")
        for key, value in point.items():
            outer, _, inner = key.partition(".")
            table[outer] = lower_keys(table.get(outer), checks.brief(outer)) | {inner: value} if inner else value
        return build(table, MODELS)

    def identity(self) -> Any:
        """The same for two files that differ only in how they were typed."""
        try:
            model = describe(self.model_at(next(self.points())))
        except (ValueError, TypeError):
            model = lower_keys(self.model, "the model")
        quantities = {name: describe(quantity) for name, quantity in self.quantities.items()}
        methods = {name: identity_of(method) for name, method in self.methods.items()}
        return plain({"model": model, "quantity": quantities, "method": methods, "sweep": self.sweep})
