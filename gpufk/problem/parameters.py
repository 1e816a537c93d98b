"""Checks of the numbers of a model or a load, each of which may be uncertain."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpufk.base import checks, per_point

from .distributions import Derived, Distribution, normal_below
from .expressions import evaluate, parse

Uncertain = Distribution | Derived


def _checked(check: Callable[[str, Any], float], limits: tuple[float, float], name: str, value: Any) -> Any:
    if not isinstance(value, Distribution):
        return value if isinstance(value, Derived) else check(name, value)
    low, high = value._extent
    if low <= limits[0] < high or low < limits[1] < high or high < limits[0] or low > limits[1]:
        normals = np.linspace(-6, 6, 120_001)
        inside = normals[(limits[0] <= value._quantile(normals)) & (value._quantile(normals) <= limits[1])]
        outside = 1 - np.ptp(normal_below(inside)) if len(inside) else 1
        allowed = "not be negative" if math.isinf(limits[1]) else f"be between {limits[0]:g} and {limits[1]:g}"
        advice = ", or take a Lognormal" if math.isinf(limits[1]) else ", or take a Uniform"
        raise ValueError(f"{name} must {allowed}, but {outside:.2%} of {value!r} lies outside: narrow it{advice}")
    for end in (low, high):
        check(name, end)
    return value._within(limits)


real = partial(_checked, checks.real, (-math.inf, math.inf))
real_or_infinite = partial(_checked, partial(checks.real, infinite=True), (-math.inf, math.inf))
positive = partial(_checked, checks.positive, (0, math.inf))
non_negative = partial(_checked, checks.non_negative, (0, math.inf))
fraction = partial(_checked, checks.fraction, (0, 1))
positive_or_infinite = partial(_checked, partial(checks.positive, infinite=True), (0, math.inf))


def between(low: float, high: float) -> Callable[[str, Any], Any]:
    return partial(_checked, partial(checks.between, low=low, high=high), (low, high))


slope_ratio = between(-1, 1)  # of a spring after it yields


def derived(of: str, **numbers: Any) -> Any:
    """The value of an expression in some numbers, or a `Derived` if any of them is uncertain."""
    if not any(isinstance(number, Uncertain) for number in numbers.values()):
        return per_point.as_number(evaluate(parse(of), numbers))
    drawn, texts = dict[str, Distribution](), dict[str, str]()
    for name, number in numbers.items():
        if isinstance(number, Uncertain):
            drawn |= number.drawn if isinstance(number, Derived) else {name: number}
        if not isinstance(number, Distribution):
            texts[name] = f"({number.of})" if isinstance(number, Derived) else repr(float(number))
    return Derived(re.sub(r"\w+", lambda word: texts.get(word[0], word[0]), of), drawn)


def median_of(number: Any) -> Any:
    """A number itself, or its value where all that is uncertain in it is at its median."""
    if isinstance(number, Derived):
        return float(number._value({name: median_of(one) for name, one in number.drawn.items()}))
    return float(number._quantile(0.0)) if isinstance(number, Distribution) else number
