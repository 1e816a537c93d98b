"""Numbers that differ between the points of a sweep, so that code for one point serves many at once.

A `PerPoint` stands where a float would, and arithmetic acts on all its values. Whatever needs one answer for all
points, such as an `if` or `float()`, gets it if they agree, and otherwise raises `PointsDiffer`. The caller then splits
the points into groups that do agree, and begins again for each. So no point ever takes another's branch or value.
"""

import dataclasses
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, Self, TypeVar

import numpy as np

from .caching import cached_property

T = TypeVar("T")


class PointsDiffer(Exception):
    """Raised where points cannot go on together. Those with equal `labels` can."""

    def __init__(self, labels: np.ndarray) -> None:
        super().__init__(labels)
        self.labels = labels


def _operator(ufunc: np.ufunc, is_reflected: bool = False) -> Callable[..., Any]:
    def method(self: "PerPoint", *others: Any) -> Any:
        if not all(isinstance(other, PerPoint | int | float | np.generic | np.ndarray) for other in others):
            return NotImplemented
        return ufunc(*others, self) if is_reflected else ufunc(self, *others)

    return method


class PerPoint:
    """A value for each point, along the first axis of `values`."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def at(self, rows: int | np.ndarray | slice) -> Any:
        """The plain value of one point, or the values of several."""
        values = self.values[rows]
        if isinstance(rows, np.ndarray | slice):
            return type(self)(values)
        return values if values.ndim else values.item()

    def common(self) -> Any:
        """The value that all points have."""
        if (self.values != self.values[0]).any():
            raise PointsDiffer(self.values)
        return self.at(0)

    def __bool__(self) -> bool:
        return bool(PerPoint(self.values != 0).common())

    def __float__(self) -> float:
        return float(self.common())

    def __format__(self, specification: str) -> str:
        return format(self.common(), specification)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.common(), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and all(isinstance(x, PerPoint) or not np.ndim(x) for x in inputs):
            return self._elementwise(ufunc, inputs)
        return getattr(ufunc, method)(*(x.common() if isinstance(x, PerPoint) else x for x in inputs), **options)

    def _elementwise(self, function: Callable[..., np.ndarray], inputs: Sequence[Any]) -> Self:
        with np.errstate(all="ignore"):
            return type(self)(function(*map(values_of, inputs)))

    @cached_property
    def digest(self) -> int:
        return zlib.crc32(np.ascontiguousarray(self.values).data) + (len(self.values) << 32)

    def __hash__(self) -> int:
        return self.digest

    def __repr__(self) -> str:
        return f"<{len(self.values)} values {self.digest:x}>"

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __and__ = __rand__ = _operator(np.logical_and)
    __or__ = __ror__ = _operator(np.logical_or)
    __neg__, __abs__ = _operator(np.negative), _operator(np.absolute)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)


class Choices(PerPoint):
    """One of a few `options` for each point, such as a record. Its `values` are their indices."""

    def __init__(self, values: np.ndarray, options: Sequence[Any]) -> None:
        super().__init__(values)
        self.options = options

    def at(self, rows: int | np.ndarray | slice) -> Any:
        if not isinstance(rows, np.ndarray | slice):
            return self.options[self.values[rows]]
        used, indices = np.unique(self.values[rows], return_inverse=True)
        return Choices(indices, [self.options[n] for n in used.tolist()])


def values_of(number: Any) -> Any:
    """An array with an entry for each point, or the plain number."""
    return number.values if isinstance(number, PerPoint) else number


def as_number(value: Any) -> Any:
    """A float, or a float for each point."""
    if isinstance(value, PerPoint):
        return value if value.values.dtype == float else value * 1.0
    return float(value)


def _for_either(of_floats: Callable[..., Any], of_arrays: Callable[..., Any]) -> Callable[..., Any]:
    def function(*numbers: Any) -> Any:
        return of_arrays(*numbers) if any(isinstance(x, PerPoint) for x in numbers) else of_floats(*numbers)

    return function


# These give plain floats for plain floats.
isfinite, isinf = _for_either(math.isfinite, np.isfinite), _for_either(math.isinf, np.isinf)
sqrt, exp = _for_either(math.sqrt, np.sqrt), _for_either(math.exp, np.exp)
hypot = _for_either(math.hypot, lambda *numbers: reduce(np.hypot, numbers, 0.0))
largest = _for_either(lambda *numbers: max(numbers), lambda *numbers: reduce(np.maximum, numbers))
least = _for_either(lambda *numbers: min(numbers), lambda *numbers: reduce(np.minimum, numbers))


def where(condition: Any, first: Any, second: Any) -> Any:
    if isinstance(condition, PerPoint):
        return condition._elementwise(np.where, (condition != 0, first, second))
    return first if condition != 0 else second


def as_rows(numbers: Sequence[Any]) -> np.ndarray:
    """Numbers side by side: as [point, number] if any differs between points, and otherwise as one row."""
    if not any(isinstance(number, PerPoint) for number in numbers):
        return np.array(numbers, float)
    return np.stack(np.broadcast_arrays(*map(values_of, numbers)), axis=-1, dtype=float)


def from_rows(rows: np.ndarray, like: Sequence[Any]) -> list[Any]:
    """The numbers in rows that were worked out from `as_rows(like)`."""
    kind = next((type(number) for number in like if isinstance(number, PerPoint)), None)
    return list(map(kind, np.ascontiguousarray(rows.T))) if kind else rows.tolist()


def _parts(whole: Any) -> dict[Any, Any]:
    if isinstance(whole, tuple | list):
        return dict(enumerate(whole))
    if isinstance(whole, Mapping):
        return dict(whole)
    return {name: getattr(whole, name) for name in getattr(type(whole), "__dataclass_fields__", ())}


def _rebuilt(whole: Any, parts: dict[Any, Any]) -> Any:
    """A copy with other parts. A dataclass is not checked again."""
    if dataclasses.is_dataclass(whole):
        copy = object.__new__(type(whole))
        vars(copy).update(parts)
        return copy
    if isinstance(whole, Mapping):
        return type(whole)(parts)  # type: ignore[call-arg]
    return getattr(whole, "_make", type(whole))(parts.values())


def mapped(whole: T, change: Callable[[Any, tuple], Any], kind: Any = PerPoint) -> T:
    """A copy of nested dataclasses and containers, with `change(part, path)` in place of each part of a kind.

    What has no such part is not copied, and what is shared stays so.
    """
    done: dict[int, Any] = {}

    def visit(part: Any, path: tuple) -> Any:
        if isinstance(part, kind):
            return change(part, path)
        if isinstance(part, float | str | None) or not (parts := _parts(part)):
            return part
        if kind is not PerPoint or id(part) not in done:  # other kinds may be told apart by their paths
            changed = {key: visit(item, (*path, key)) for key, item in parts.items()}
            is_same = all(changed[key] is item for key, item in parts.items())
            done[id(part)] = part if is_same else _rebuilt(part, changed)
        return done[id(part)]

    return visit(whole, ())


def at_points(whole: T, rows: int | np.ndarray | slice) -> T:
    """A model, its equations or a result, at one of its points or at several."""
    done: dict[int, Any] = {}

    def select(number: PerPoint, _: tuple) -> Any:
        if id(number) not in done:
            done[id(number)] = number.at(rows)
        return done[id(number)]

    return mapped(whole, select)


def varying_in(whole: Any) -> list[PerPoint]:
    """All that differs between the points of a model, of its equations or of a result."""
    found: dict[int, PerPoint] = {}
    mapped(whole, lambda number, _: found.setdefault(id(number), number))
    return list(found.values())


def require_of_each(check: Callable[[T], object], whole: T) -> None:
    """Run a check that raises ValueError. Where its steps differ between points, only its verdict need be the same."""
    try:
        check(whole)
    except PointsDiffer as differ:
        passes = np.zeros(len(differ.labels), bool)
        for row in range(len(passes)):
            with suppress(ValueError):
                check(at_points(whole, row))
                passes[row] = True
        if not PerPoint(passes):
            check(at_points(whole, 0))


def groups_of(labels: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of each distinct label, which is a number or a row of numbers."""
    if not len(labels):
        return iter(())
    labels = labels.reshape(len(labels), -1)
    order = np.lexsort(labels.T[::-1])
    ends = np.flatnonzero((labels[order[1:]] != labels[order[:-1]]).any(axis=1)) + 1
    return iter(np.split(order, ends))
