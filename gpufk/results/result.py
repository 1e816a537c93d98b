"""A computed quantity with its error, and a list of them."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..methods import Method
from ..models import Model
from ..quantities import Quantity


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`value` and `error` are floats, or arrays with one dimension for each of `axes`.

    For the PDE, `error` estimates a bound on the absolute error. For Monte Carlo it is one standard error.
    `info` holds the grid, iterations, seed, steps and seconds. A density has its marginals in `parts`.
    """

    value: Any
    error: Any
    backend: str
    model: Model
    quantity: Quantity
    method: Method
    info: dict[str, Any] = field(default_factory=dict)
    axes: dict[str, np.ndarray] = field(default_factory=dict)
    parts: dict[str, "Result"] = field(default_factory=dict)
    name: str = ""
    method_name: str = ""
    point: dict[str, Any] = field(default_factory=dict)  # of a sweep

    def __repr__(self) -> str:
        return repr(Results([self]))

    def _repr_html_(self) -> str:
        return Results([self])._repr_html_()

    def plot(self, ax: Any = None) -> Any:
        """Draw on Matplotlib axes, new ones by default, and return them. Curves get error bands."""
        from .plots import draw

        return draw([self], ax)

    def to_xarray(self) -> Any:
        """A Dataset with `value` and `error` on labelled axes."""
        from .labelled import single_dataset

        return single_dataset(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc), JSON or CSV, by extension. `load` gives back a list of one."""
        Results([self]).save(path)


@dataclass(frozen=True)
class Failure:
    """A point of a sweep, or a method of a study, that gave no results."""

    point: dict[str, Any]
    method_name: str
    message: str
    is_bad_input: bool

    def __str__(self) -> str:
        where = [self.method_name, *(f"{key}={value}" for key, value in self.point.items())]
        return f"{', '.join(where)}: {self.message}"


class Results(list[Result]):
    """A list of results, with the axes of its sweep and the points that failed."""

    def __init__(
        self, results: Iterable[Result] = (), sweep: dict[str, list] | None = None, failures: Iterable[Failure] = ()
    ) -> None:
        super().__init__(results)
        self.sweep, self.failures = sweep or {}, list(failures)

    def _by_quantity(self) -> list[list[Result]]:
        """Groups of one quantity, in none of which a method and a point occur twice."""
        groups: dict[Any, list[Result]] = {}
        seen: Counter[Any] = Counter()
        for result in self:
            place = result.name, result.quantity, result.method_name, repr(result.point)
            groups.setdefault((result.name, result.quantity, seen[place]), []).append(result)
            seen[place] += 1
        return list(groups.values())

    # The forms are imported when used: they need this class, and some need optional packages.

    def __repr__(self) -> str:
        from .tables import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .tables import as_html

        return as_html(self)

    def plot(self) -> Any:
        """A Matplotlib figure with a panel for each quantity, its methods overlaid."""
        from .plots import draw_all

        return draw_all(self)

    def to_xarray(self) -> Any:
        """A Dataset with `name` and `name_error` for each quantity, over the methods, the sweep and its own axes."""
        from .labelled import dataset

        return dataset(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc), JSON or CSV, by extension. The file appears whole or not at all."""
        from .formats import save

        save(self, path)
