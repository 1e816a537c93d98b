"""Pictures of numbers over their axes and over a sweep: curves, or a heat map with contours."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufk.base.per_point import groups_of
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Damage, innermost

from .data import ResultData
from .frames import long_form
from .sequence import ResultList
from .spectrum_plots import draw_inputs, frequency_label, is_spectral_density
from .tables import label, literal

_MOST_LABELS, _MOST_BANDS = 12, 100  # curves
_MOST_TRIANGLES = 200_000
_Columns = dict[Any, np.ndarray]


def _dimensions(results: ResultList, columns: _Columns, most_listed: int) -> list[tuple[str, str]]:
    """The axes and the swept arguments. Listed points go by their number if they have more arguments than that."""
    swept = [key for key in columns if key[0] == "swept"]
    if len(results._listed) > most_listed and ("listed", "point") in columns:
        swept = [key for key in swept if key[1] not in results._listed] + [("listed", "point")]
    return [key for key in columns if key[0] == "axis"] + swept


def _axis_label(key: tuple[str, str], piece: ResultData) -> str:
    return frequency_label(piece.quantity) if key == ("axis", "frequency") else literal(key[1])


def _codes(values: np.ndarray) -> np.ndarray:
    """The rank of each value among the distinct ones, or for text the order in which they first come."""
    if values.dtype != object:
        return np.unique(values, return_inverse=True)[1]
    seen = dict[Any, int]()
    return np.array([seen.setdefault(value, len(seen)) for value in values])


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether values are spread more evenly by their ratios than by their differences, and over a decade."""
    distinct = np.unique(values)
    if len(distinct) < 3 or distinct[0] <= 0 or not 10 * distinct[0] <= distinct[-1] < np.inf:
        return False
    return bool(np.median(distinct) ** 2 < distinct[0] * distinct[-1] * (distinct[-1] / distinct[0]) ** 0.25)


def _varying(results: ResultList, columns: _Columns) -> dict[tuple[str, str], int]:
    counts = {key: int(_codes(columns[key]).max()) + 1 for key in _dimensions(results, columns, 2)}
    return {key: count for key, count in counts.items() if count > 1}


def suits_a_map(results: ResultList, pieces: Sequence[ResultData]) -> bool:
    if len(pieces[0].point) < 2:
        return False
    columns = long_form(results, pieces)
    counts = _varying(results, columns)
    are_numbers = all(key[0] == "swept" and columns[key].dtype != object for key in counts)
    if len(counts) != 2 or not are_numbers or min(counts.values()) < 3:
        return False
    x, y = (columns[key] for key in counts)
    return bool(np.isfinite([x, y]).all() and abs(np.corrcoef(_codes(x), _codes(y))[0, 1]) < 0.999)


def _norm(values: np.ndarray, is_logarithmic: bool) -> Any:
    from matplotlib import colors

    return (colors.LogNorm if is_logarithmic else colors.Normalize)(values.min(), values.max())


def draw_map(results: ResultList, pieces: Sequence[ResultData], ax: Any) -> None:
    """Draw one method's values over two arguments. A point that failed is left blank."""
    columns = long_form(results, pieces)
    keys = list(_varying(results, columns))
    if len(keys) != 2 or any(columns[key].dtype == object or not np.isfinite(columns[key]).all() for key in keys):
        raise ValueError(
            f'a map needs numbers that vary along two arguments, and these have {len(keys)}: use kind="lines"'
        )
    (x, y), value = (columns[key] * 1.0 for key in keys), np.ma.masked_invalid(columns["value"])
    finite = value.compressed() if value.count() else np.zeros(1)
    is_steep = finite.min() > 0 and finite.max() > 100 * finite.min()
    norm = _norm(finite, is_steep)
    is_log = [_is_logarithmic(x), _is_logarithmic(y)]
    ax.set(xscale="log" if is_log[0] else "linear", yscale="log" if is_log[1] else "linear")
    for axis, values in ((ax.xaxis, x), (ax.yaxis, y)):
        _label_plainly(axis, values)
    (across, column), (up, row) = (np.unique(values, return_inverse=True) for values in (x, y))
    levels = _levels(finite, is_steep)
    lines = {"colors": "white", "linewidths": 0.7, "levels": levels}
    contours = None
    if len(across) * len(up) <= 2 * len(x):
        grid = np.ma.masked_all((len(up), len(across)))
        grid[row, column] = value
        shown = ax.pcolormesh(_edges(across, is_log[0]), _edges(up, is_log[1]), grid, norm=norm, rasterized=True)
        contours = ax.contour(across, up, grid, **lines) if len(levels) else None
    elif value.count() > _MOST_TRIANGLES:
        shown = ax.scatter(x, y, 1, value, norm=norm, rasterized=True)
    else:
        triangles = _triangles(x[~value.mask], y[~value.mask], is_log)
        shown = ax.tripcolor(triangles, finite, norm=norm, shading="gouraud", rasterized=True)
        contours = ax.tricontour(triangles, finite, **lines) if len(levels) else None
    if contours is not None:
        ax.clabel(contours, fontsize="x-small", fmt="%.3g")
    ax.figure.colorbar(shown, ax=ax)
    x_name, y_name = (_axis_label(key, pieces[0]) for key in keys)
    ax.set(title=literal(f"{pieces[0].name}, {pieces[0].method_name}"), xlabel=x_name, ylabel=y_name)


def _round_numbers(low: float, high: float) -> np.ndarray:
    """Those that suit a logarithmic scale: 1, 2 and 5 in each decade, or powers of ten if there are many."""
    from matplotlib.ticker import LogLocator

    numbers = np.asarray(LogLocator(subs=(1, 2, 5) if high < 2000 * low else (1,), numticks=9).tick_values(low, high))
    return numbers[(numbers >= low * (1 - 1e-9)) & (numbers <= high * (1 + 1e-9))]


def _label_plainly(axis: Any, values: np.ndarray) -> None:
    if axis.get_scale() == "log":
        ticks = _round_numbers(values.min(), values.max())
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
        axis.set_tick_params("minor", label1On=False)


def _levels(values: np.ndarray, is_logarithmic: bool) -> np.ndarray:
    """The heights of contours. One at the least or the largest value would only outline a plateau's noise."""
    from matplotlib.ticker import MaxNLocator

    low, high = values.min(), values.max()
    levels = _round_numbers(low, high) if is_logarithmic else np.asarray(MaxNLocator(7).tick_values(low, high))
    return levels[(levels > low) & (levels < high)]


def _edges(centres: np.ndarray, is_logarithmic: bool) -> np.ndarray:
    places = np.pad(np.log(centres) if is_logarithmic else centres, 1, "reflect", reflect_type="odd")
    middles = (places[1:] + places[:-1]) / 2
    return np.exp(middles) if is_logarithmic else middles


def _triangles(x: np.ndarray, y: np.ndarray, is_log: Sequence[bool]) -> Any:
    """Delaunay's triangles of scattered points, as they will be seen."""
    from matplotlib.tri import Triangulation

    seen = (np.log(values) if log else values for values, log in zip((x, y), is_log, strict=True))
    return Triangulation(x, y, Triangulation(*((values - values.min()) / np.ptp(values) for values in seen)).triangles)


def draw_curves(results: ResultList, pieces: Sequence[ResultData], ax: Any) -> None:
    """Draw along the axis that has the most values, a result's own or the sweep's. Many curves get a colour bar."""
    columns = long_form(results, pieces)
    codes = {key: _codes(columns[key]) for key in _dimensions(results, columns, 1)}
    numeric = [key for key in codes if columns[key].dtype != object]
    axis = max(reversed(numeric), key=lambda key: codes[key].max(), default=None)
    others = [key for key in codes if key != axis]
    x = columns[axis] * 1.0 if axis else np.arange(len(columns["value"]), dtype=float)
    methods = _codes(np.array([piece.method_name for piece in pieces], object))[columns["piece"]]
    curves = sorted(groups_of(np.column_stack([methods, *(codes[key] for key in others)])), key=lambda rows: rows[0])
    colours = _colour_bar(columns, codes, others, curves, ax) if len(curves) > _MOST_LABELS else [None] * len(curves)
    for rows, colour in zip(curves, colours, strict=True):
        rows, piece = rows[np.argsort(x[rows], kind="stable")], pieces[columns["piece"][rows[0]]]
        place = {key[1]: columns[key][rows[:1]].tolist()[0] for key in others}
        name = literal(", ".join(filter(None, (piece.method_name, label(place)))))
        error = columns["error"][rows] if len(curves) <= _MOST_BANDS else None
        _curve(ax, name, isinstance(piece.method, MonteCarlo), x[rows], columns["value"][rows], error, colour)
    ax.set_xlabel(_axis_label(axis, pieces[0]) if axis else "")
    if not axis:
        ax.set_xticks([])
    values = columns["value"]
    may_span_decades = (axis and axis[1] in ("frequency", "level")) or getattr(pieces[0].method, "rare", False)
    may_span_decades = may_span_decades or isinstance(innermost(pieces[0].quantity), Damage)
    if may_span_decades and values.min() > 0 and values.max() > 100 * values.min():
        ax.set_yscale("log")
        ax.set_ylim(values.min() / 2, values.max() * 2)
    if axis == ("axis", "frequency") and is_spectral_density(pieces[0]):
        draw_inputs(pieces[0], x, values, ax)
    if len(ax.get_legend_handles_labels()[1]) <= _MOST_LABELS:
        ax.legend(frameon=False, fontsize="small")


def _colour_bar(columns: _Columns, codes: _Columns, keys: list[Any], curves: list[np.ndarray], ax: Any) -> list[Any]:
    """Add a colour bar for the argument that tells the most curves apart, and give each curve's colour."""
    from matplotlib.cm import ScalarMappable

    if not keys:
        return [None] * len(curves)
    key = max(keys, key=lambda key: codes[key].max())
    is_number = columns[key].dtype != object and np.isfinite(columns[key]).all()
    values = (columns[key] if is_number else codes[key])[[rows[0] for rows in curves]]
    scale = ScalarMappable(_norm(values, _is_logarithmic(values)), "viridis")
    ax.figure.colorbar(scale, ax=ax, label=literal(key[1] + ", in the order given" * (not is_number)))
    return list(scale.to_rgba(values))


def _curve(ax: Any, name: str, sampled: bool, x: np.ndarray, value: np.ndarray, error: Any, colour: Any) -> None:
    """Monte Carlo's bands are two standard errors wide on each side. The long-time limit is a dotted line."""
    finite = np.isfinite(x)
    few = finite.sum() < 15
    style = {"linestyle": "--" if sampled else "-", "marker": ("s" if sampled else "o") if few else "", "markersize": 4}
    (line,) = ax.plot(x[finite], value[finite], label=name, color=colour, **style)
    if error is None:
        return
    colour, error = line.get_color(), np.nan_to_num(error) * (2 if sampled else 1)
    if few:
        ax.errorbar(x[finite], value[finite], error[finite], fmt="none", color=colour, capsize=3)
    ax.fill_between(x[finite], (value - error)[finite], (value + error)[finite], color=colour, alpha=0.2, linewidth=0)
    for limit, spread in zip(value[~finite], error[~finite], strict=True):
        ax.axhline(limit, color=colour, linestyle=":", linewidth=1)
        ax.axhspan(limit - spread, limit + spread, color=colour, alpha=0.1, linewidth=0)
