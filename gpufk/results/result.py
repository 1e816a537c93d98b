"""A computed quantity with its error, and a list of them."""

import os
from typing import Any

from gpufk.base import checks

from .data import ResultData
from .formats import save
from .frames import data_frame
from .labelled import dataset, single_dataset
from .plots import draw, draw_all
from .sequence import ResultList
from .tables import as_html, as_text


class Result(ResultData):
    """A quantity's `value` and `error`, as floats or as arrays with one dimension for each of `axes`.

    For the PDE, `error` estimates a bound on the absolute error. For Monte Carlo it is one standard error.
    Linearisation and averaging claim none: it is NaN, and `info["approximate"]` is true.
    `info` holds the grid, iterations, seed, steps and seconds. A density has its marginals in `parts`.

    backend: what ran.
    model, quantity, method: what was asked.
    name, method_name: what tables and files call the quantity and the method.
    point: the swept arguments and their values.
    """

    def __repr__(self) -> str:
        return repr(Results([self]))

    def _repr_html_(self) -> str:
        return Results([self])._repr_html_()

    def plot(self, ax: Any = None) -> Any:
        """Draw on Matplotlib's axes `ax`, new ones by default, and return them. Curves get error bands."""
        return draw(Results([self]), [self], ax)

    def to_xarray(self) -> Any:
        """A Dataset with `value` and `error` on labelled axes."""
        return single_dataset(self)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each number."""
        return Results([self]).to_pandas()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc), JSON or CSV, by the extension of `path`. `load` gives back a list of one."""
        Results([self]).save(path)


class Results(ResultList[Result]):
    """A list of `results`, which prints as a table. A large sweep keeps arrays, and makes each result when asked.

    sweep: the values of each argument that was swept.
    failures: a Failure for each point or method that gave none.
    points: the values of each argument at the listed points.
    """

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def plot(self, ax: Any = None, kind: str = "auto") -> Any:
        """A Matplotlib figure with a panel for each quantity, its methods overlaid.

        One quantity may be drawn on the axes `ax` instead, which are then returned.
        kind: "map" is a heat map with contours over two swept arguments, and "lines" are curves. "auto" takes the map
            where each of the two has three values or more.
        """
        return draw_all(self, ax=ax, kind=checks.choice("kind", kind, ("auto", "lines", "map")))

    def to_xarray(self) -> Any:
        """A Dataset with `name` and `name_error` for each quantity, over the methods, the sweep and its own axes."""
        return dataset(self)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each number: its quantity, method, point, own axes, `value` and `error`."""
        return data_frame(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc), JSON or CSV, by the extension of `path`. The file appears whole or not at all."""
        save(self, path)
