"""The points of a sweep: every combination of some values, with each row of a list. A million are a few arrays."""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufk.base import checks
from gpufk.base.caching import cached_property
from gpufk.base.per_point import Choices, PerPoint, at_points, groups_of
from gpufk.results.records import abridged, name_of_samples, unnamed

MOST_POINTS = 10_000_000
_MOST_SPELLED_OUT = 100_000  # values of an argument in a checkpoint's identity, as format 1 has them

Values = Sequence[Any] | np.ndarray  # an array holds only numbers, and a list what `describe` gives


def require_size(points: int) -> None:
    if points > MOST_POINTS:
        raise ValueError(f"the sweep has {checks.brief(points)} points; the limit is {MOST_POINTS:,}: split it")


def _is_number(value: Any) -> bool:
    return type(value) is float or (type(value) is int and abs(value) < 2**53)


def _form(value: Any) -> Any:
    """A value without its numbers and its records' samples and names."""
    if isinstance(value, dict):
        own = ("values", "name") if value.get("kind") == "Record" else ()
        return tuple((key, None if key in own else _form(item)) for key, item in value.items())
    if isinstance(value, list):
        return "list", *map(_form, value)
    return float if _is_number(value) else (repr(value), id(value) * (type(value) is not str))


def _stacked(values: Sequence[Any], is_samples: bool = False) -> Any:
    """Values of one form as one, with a PerPoint for each part in which they differ."""
    first = values[0]
    if is_samples:  # or a record's name, which stands for itself
        by_name = {name_of_samples(samples): samples for samples in {id(one): one for one in values}.values()}
        places = {name: n for n, name in enumerate(by_name)}
        indices = np.array([places[name_of_samples(samples)] for samples in values])
        return Choices(indices, list(by_name.values())) if len(places) > 1 else first
    if isinstance(first, dict):
        is_record = first.get("kind") == "Record"
        return {
            key: _stacked([value[key] for value in values], is_record and key in ("values", "name")) for key in first
        }
    if isinstance(first, list):
        return list(map(_stacked, zip(*values, strict=True)))
    return PerPoint(np.array(values, float)) if _is_number(first) and any(value != first for value in values) else first


class _Axis:
    """The values of one argument. Those of one `form` can be solved together."""

    def __init__(self, values: Values) -> None:
        self.values = values
        if isinstance(values, np.ndarray) or all(map(_is_number, values)):
            numbers = np.asarray(values)
            self.forms, self._ranks = np.zeros(len(values), np.int8), None
            self._stacks: list[Any] = [PerPoint(numbers * 1.0) if (numbers != numbers[0]).any() else self[0]]
            self.labels = (
                PerPoint(numbers) if isinstance(values, np.ndarray) or len(set(map(type, values))) == 1 else None
            )
            return
        known = dict[Any, int]()
        self.forms = np.array([known.setdefault(_form(value), len(known)) for value in values])
        self._ranks, self._stacks, self.labels = np.zeros(len(values), int), [], None
        for members in groups_of(self.forms):
            self._ranks[members] = np.arange(len(members))
            self._stacks.append(_stacked([values[n] for n in members.tolist()]))

    def __getitem__(self, index: int) -> Any:
        return self.values[index].item() if isinstance(self.values, np.ndarray) else self.values[index]

    def together(self, indices: np.ndarray) -> Any:
        return at_points(self._stacks[self.forms[indices[0]]], indices if self._ranks is None else self._ranks[indices])

    @cached_property
    def _abridged(self) -> list[Any]:
        return abridged(list(self.values))

    def labelled(self, indices: np.ndarray) -> PerPoint:
        return (self.labels if self.labels is not None else Choices(np.arange(len(self.values)), self._abridged)).at(
            indices
        )


@dataclass(frozen=True, eq=False)
class Points:
    """A point's number counts through the `crossed` arguments in turn, and last through the `listed` rows."""

    crossed: Mapping[str, Values] = field(default_factory=dict)
    listed: Mapping[str, Values] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key, values in {**self.crossed, **self.listed}.items():
            if not len(values):
                raise ValueError(f"the sweep of {checks.brief(key)} has no values")
        if len(lengths := {len(values): key for key, values in self.listed.items()}) > 1:
            counts = (f"{checks.brief(key)} has {length:,}" for length, key in lengths.items())
            raise ValueError(f"listed points need lists of one length, but {checks.listing(counts)}")
        for key in {key.lower() for key in self.crossed} & {key.lower() for key in self.listed}:
            raise ValueError(f"{checks.brief(key)} is both crossed and listed: keep one")
        require_size(len(self))
        for key, values in self.crossed.items():
            if len(_distinct(values)) < len(values):
                raise ValueError(f"the sweep of {checks.brief(key)} has a value twice: list each once")

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return *map(len, self.crossed.values()), *{len(values) for values in self.listed.values()}

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def keys(self) -> list[str]:
        return [*self.crossed, *self.listed]

    @cached_property
    def _axes(self) -> list[_Axis]:
        return list(map(_Axis, (*self.crossed.values(), *self.listed.values())))

    def _along(self, numbers: Any) -> Iterator[tuple[str, _Axis, Any]]:
        indices = np.unravel_index(numbers, self.shape) if self.shape else ()
        return (
            (key, axis, indices[min(n, len(self.crossed))])
            for n, (key, axis) in enumerate(zip(self.keys, self._axes, strict=True))
        )

    def __getitem__(self, number: int) -> dict[str, Any]:
        return {key: axis[index] for key, axis, index in self._along(number)}

    def families(self) -> Iterator[np.ndarray]:
        """The numbers of the points that differ only in numbers or in their records."""
        numbers = np.arange(len(self))
        if not any(axis.forms.any() for axis in self._axes):
            return iter([numbers])
        return groups_of(
            np.column_stack([axis.forms[index] for _, axis, index in self._along(numbers) if axis.forms.any()])
        )

    def together(self, numbers: np.ndarray) -> dict[str, Any]:
        """Points of one family as a single one, with a PerPoint for each number in which they differ."""
        return {key: axis.together(indices) for key, axis, indices in self._along(numbers)}

    def labels(self, numbers: np.ndarray) -> dict[str, PerPoint]:
        """What results show of some points."""
        return {key: axis.labelled(indices) for key, axis, indices in self._along(numbers)}

    def identity(self) -> dict[str, Any]:
        """What a checkpoint knows the points by."""

        def known_by(values: Values) -> Any:
            if len(values) <= _MOST_SPELLED_OUT or not (isinstance(values, np.ndarray) or all(map(_is_number, values))):
                return unnamed(values)
            return hashlib.sha256(np.asarray(values, "<f8").tobytes()).hexdigest()

        parts = {"sweep": self.crossed} | ({"points": self.listed} if self.listed else {})
        return {name: {key: known_by(values) for key, values in part.items()} for name, part in parts.items()}


def _distinct(values: Values) -> Any:
    if isinstance(values, np.ndarray):
        return np.unique(values)
    return {repr(float(value) if type(value) is int else abridged(value)) for value in values}
