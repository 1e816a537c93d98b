"""Argument checks whose messages name the argument, the rule and the value received."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .per_point import Choices, PerPoint, as_number

Numbers = float | tuple[float, ...]
MOST_POINTS = 100_000


def brief(value: object) -> str:
    """A repr that cannot flood a terminal."""
    try:
        text = repr(value)
    except ValueError:
        return "a number with thousands of digits"
    return text if len(text) <= 80 else text[:77] + "..."


def printable(text: str) -> str:
    """The text with its control characters spelled out, so that a name cannot drive a terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def real(name: str, value: Any, *, infinite: bool = False) -> float:
    if type(value) is float and math.isfinite(value):  # a sweep checks thousands
        return value
    if isinstance(value, PerPoint):
        is_sound = np.isfinite(value) | (infinite & np.isinf(value))
        return as_number(value) if is_sound else real(name, value.common())
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {brief(value)}")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a floating-point number") from None
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise ValueError(f"{name} must be a {'' if infinite else 'finite '}number, got {number}")
    return number


def positive(name: str, value: Any, *, infinite: bool = False) -> float:
    number = real(name, value, infinite=infinite)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return number


def non_negative(name: str, value: Any, *, infinite: bool = False) -> float:
    number = real(name, value, infinite=infinite)
    if number < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return number


def between(name: str, value: Any, low: float, high: float) -> float:
    number = real(name, value)
    if not low <= number <= high:
        raise ValueError(f"{name} must be between {low:g} and {high:g}, got {value}")
    return number


def fraction(name: str, value: Any) -> float:
    return between(name, value, 0, 1)


def whole(name: str, value: Any, least: int, most: int) -> int:
    if not real(name, value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be between {least:,} and {most:,}, got {brief(value)}")
    return int(value)


def is_sequence(value: Any) -> bool:
    is_array = hasattr(value, "__array__") and not isinstance(value, PerPoint)
    return isinstance(value, (list, tuple, range)) or (is_array and np.ndim(value) > 0)


def one_or_many(name: str, value: Any, check: Callable[[str, Any], float]) -> Numbers:
    if not is_sequence(value):
        return check(name, value)
    if not 1 <= len(value) <= MOST_POINTS:
        raise ValueError(f"{name} must hold between 1 and {MOST_POINTS:,} numbers, got {len(value):,}")
    return tuple(check(name, item) for item in value)


def series(name: str, value: Any, most: int) -> Any:
    """Two or more finite numbers, as an array that cannot change."""
    if isinstance(value, Choices):
        return Choices(value.values, [series(name, option, most) for option in value.options])
    if not is_sequence(value):
        raise TypeError(f"{name} must be a list or an array of numbers, got {brief(value)}")
    if not 2 <= len(value) <= most:
        raise ValueError(f"{name} must hold between 2 and {most:,} numbers, got {len(value):,}")
    is_frozen = type(value) is np.ndarray and value.dtype == float and value.flags.owndata and not value.flags.writeable
    try:
        array = value if is_frozen else np.array(value)
    except ValueError:
        array = np.array(None)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or np.ma.is_masked(value):
        raise TypeError(f"{name} must be one row of real numbers, with none missing, got {brief(value)}")
    if not (is_finite := np.isfinite(array)).all():
        raise ValueError(
            f"{name} must be finite numbers, got {array[is_finite.argmin()]} at index {is_finite.argmin()}"
        )
    array = array.astype(float, copy=False)
    array.flags.writeable = False
    return array


def pair(name: str, value: Any, meaning: str, check: Callable[[str, Any], Any] = real) -> tuple[float, float]:
    if not is_sequence(value) or len(value) != 2:
        raise TypeError(f"{name} must be a pair ({meaning}), got {brief(value)}")
    return check(name, value[0]), check(name, value[1])


def listing(names: Iterable[str], conjunction: str = "and") -> str:
    *others, last = list(names) or ["none"]
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def suggestion(word: object, known: Iterable[str]) -> str:
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word)[:100].lower(), by_lower_case, n=1)
    return f" (did you mean {by_lower_case[nearest[0]]!r}?)" if nearest else ""


def truth(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be true or false, got {brief(value)}")
    return bool(value)


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        allowed = listing(map(repr, options), "or")
        raise ValueError(f"{name} must be {allowed}, got {brief(value)}{suggestion(value, options)}")
    return value


def added_later(default: Any) -> Any:
    """An argument that is not stored while it has its default, so that older checkpoints keep their identity."""
    return dataclasses.field(default=default, metadata={"added later": True})


class Description:
    """Base of the frozen dataclasses that users build: models, noises, quantities and methods."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        known = [name for name, field in getattr(cls, "__dataclass_fields__", {}).items() if field.init]
        for key in keywords:
            if key not in known:
                raise TypeError(
                    f"{cls.__name__} has no argument {brief(key)}{suggestion(key, known)}: it takes {listing(known)}"
                )
        return super().__new__(cls)

    def _check(self, check: Callable[[str, Any], Any], *names: str) -> None:
        """Replace each named field by its checked, canonical form."""
        for name in names:
            object.__setattr__(self, name, check(name, getattr(self, name)))
