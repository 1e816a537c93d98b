"""Pictures of results, with Matplotlib."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpufk.base.checks import listing, printable
from gpufk.base.files import replacing, require_writable
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.models import System
from gpufk.problem.quantities import Density

from .data import ResultData, ResultList
from .tables import label

_MOST_LABELS = 12
_MOST_PANELS = 36
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_COLOURS, _MEANINGS = {"control": "RdBu_r", "stop": "Greys"}, {"control": "force", "stop": "1 where it is best to stop"}
_AXIS_LABELS = {"frequency": "frequency (rad/s)"}


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ValueError('pictures need Matplotlib: install it with pip install ".[plot]"') from None


def new_axes() -> Any:
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(text: str) -> str:
    """Text that Matplotlib will not read as mathematics, nor hide from a legend."""
    return printable(text)[:100].replace("$", r"\$").replace("_", "\u200b_", int(text.startswith("_")))


def require_picture_path(path: str | os.PathLike[str]) -> None:
    require_matplotlib()
    if Path(path).suffix.lower() not in _PICTURES:
        raise ValueError(f"cannot tell the format of {path}: end its name with {listing(_PICTURES, 'or')}")
    require_writable(path)


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, format=Path(path).suffix[1:].lower(), dpi=130)


def panels(count: int, columns: int = 3, *, managed: bool = False) -> tuple[Any, list[Any]]:
    """A figure and its axes. Only a `managed` one is known to pyplot, and may open a window."""
    require_matplotlib()
    from matplotlib.figure import Figure

    columns = 2 if count == 4 else min(columns, count)
    rows = math.ceil(count / columns)
    options: dict[str, Any] = {"figsize": (4.8 * columns, 3.6 * rows), "layout": "constrained"}
    if managed:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    else:
        figure = Figure(**options)
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def draw_all(results: ResultList, *, managed: bool = True, ax: Any = None) -> Any:
    groups = [
        part
        for group in results._by_quantity()
        for part in ([[r] for r in group] if _is_field(_as_shown(group[0])) else [group])
    ]
    if not groups:
        raise ValueError("there are no results to draw")
    if ax is not None:
        if len(groups) > 1:
            raise ValueError(f"these results need {len(groups)} panels: drop ax, or draw one quantity at a time")
        return draw(groups[0], ax)
    figure, axes = panels(min(len(groups), _MOST_PANELS), managed=managed)
    for group, panel in zip(groups, axes, strict=False):
        draw(group, panel)
    if len(groups) > _MOST_PANELS:
        figure.suptitle(f"the first {_MOST_PANELS} of {len(groups)} panels")
    return figure


def _is_field(result: ResultData) -> bool:
    return len(result._state_axes) == 2


def _as_shown(result: ResultData) -> ResultData:
    """A policy stands for its value, unless that is a curve. Of three states it shows the middle of the third."""
    policy = result.parts.get("stop") or result.parts.get("control")
    result = policy if policy and not result.point and not result.axes else result
    if len(result._state_axes) < 3:
        return result
    *_, (name, places) = result.axes.items()
    value, error = (array[..., len(places) // 2] for array in (result.value, result.error))
    axes = dict(list(result.axes.items())[:-1])
    point = result.point | {name: float(places[len(places) // 2])}
    return replace(result, value=value, error=error, axes=axes, point=point)


def draw(results: Sequence[ResultData], ax: Any = None) -> Any:
    """Draw one quantity, by several methods or at several points of a sweep."""
    results = list(map(_as_shown, results))
    ax = new_axes() if ax is None else ax
    first = results[0]
    ax.set_title(literal(first.name))
    if _is_field(first):
        _heat_map(first, ax)
        return ax
    axis, curves = _curves(results)
    for name, sampled, x, value, error in curves:
        _curve(ax, literal(name), sampled, *map(np.asarray, (x, value, error)))
    ax.set_xlabel(literal(_AXIS_LABELS.get(axis, axis)))
    if not axis:
        ax.set_xticks([])
    values = np.concatenate([np.ravel(result.value) for result in results])
    if (
        (axis in ("frequency", "level") or getattr(first.method, "rare", False))
        and values.min() > 0
        and values.max() > 100 * values.min()
    ):
        ax.set_yscale("log")
        ax.set_ylim(values.min() / 2, values.max() * 2)
    if len(ax.get_legend_handles_labels()[1]) <= _MOST_LABELS:
        ax.legend(frameon=False, fontsize="small")
    return ax


def _curves(results: Sequence[ResultData]) -> tuple[str, list[tuple[Any, ...]]]:
    """Choose the axis with the most points, a result's own or the sweep's, and group the numbers along it."""

    def entries(result: ResultData) -> Iterator[tuple[dict[str, Any], Any, Any]]:
        for index in np.ndindex(np.shape(result.value)):
            place = {axis: float(values[n]) for (axis, values), n in zip(result.axes.items(), index, strict=True)}
            yield place | result.point, np.asarray(result.value)[index], np.asarray(result.error)[index]

    points = [(result, *entry) for result in results for entry in entries(result)]
    numeric = [key for key in points[0][1] if all(isinstance(place[key], int | float) for _, place, _, _ in points)]
    axis = max(reversed(numeric), key=lambda key: len({place[key] for _, place, _, _ in points}), default="")
    curves: dict[tuple[str, bool], list[tuple[float, float, float]]] = {}
    for number, (result, place, value, error) in enumerate(points):
        others = label({key: item for key, item in place.items() if key != axis})
        name = ", ".join(filter(None, (result.method_name, others)))
        curve = curves.setdefault((name, isinstance(result.method, MonteCarlo)), [])
        curve.append((place.get(axis, number), value, error))
    return axis, [(*key, *zip(*sorted(rows), strict=True)) for key, rows in curves.items()]


def _curve(ax: Any, name: str, sampled: bool, x: np.ndarray, value: np.ndarray, error: np.ndarray) -> None:
    """Monte Carlo's bands are two standard errors wide on each side. The long-time limit is a dotted line."""
    finite = np.isfinite(x)
    error = np.nan_to_num(error) * (2 if sampled else 1)
    few = finite.sum() < 15
    style = {"linestyle": "--" if sampled else "-", "marker": ("s" if sampled else "o") if few else "", "markersize": 4}
    (line,) = ax.plot(x[finite], value[finite], label=name, **style)
    colour = line.get_color()
    if few:
        ax.errorbar(x[finite], value[finite], error[finite], fmt="none", color=colour, capsize=3)
    ax.fill_between(x[finite], (value - error)[finite], (value + error)[finite], color=colour, alpha=0.2, linewidth=0)
    for limit, spread in zip(value[~finite], error[~finite], strict=True):
        ax.axhline(limit, color=colour, linestyle=":", linewidth=1)
        ax.axhspan(limit - spread, limit + spread, color=colour, alpha=0.1, linewidth=0)


def _heat_map(result: ResultData, ax: Any) -> None:
    """Draw a density at the latest time. The plastic lines stand beside the walls as curves."""
    names = result._state_axes
    q, y = (result.axes[name] for name in names)
    is_phase_plane = "marginal_velocity" in result.parts or (names[1] == "y" and not isinstance(result.model, System))
    labels = [f"{role} " * is_phase_plane + name for role, name in zip(("position", "velocity"), names, strict=True)]
    latest = (int(result.axes["time"].argmax()),) if "time" in result.axes else ()
    field = result.value[latest]
    is_density = isinstance(result.quantity, Density)
    # A density is infinite at the corners of an inelastic wall, which must not take all the colours.
    top = np.quantile(field[field > 0], 0.998) if is_density else None
    colours = "Oranges" if is_density else _COLOURS.get(result.name, "viridis")
    mesh = ax.pcolormesh(q, y, field.T, shading="nearest", cmap=colours, vmax=top, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="density" if is_density else _MEANINGS.get(result.name))
    time = result.axes["time"][latest] if latest else getattr(result.quantity, "times", math.inf)
    where = filter(None, (result.name, result.method_name, label(result.point | {"time": float(time)})))
    ax.set(title=literal(", ".join(where)), xlabel=literal(labels[0]), ylabel=literal(labels[1]))
    if is_density:
        marginal = list(result.parts.values())[1].value[latest]
        shown = y[marginal > 2e-4 * marginal.max()]
        ax.set_ylim(shown[0] - (y[1] - y[0]), shown[-1] + (y[1] - y[0]))
    has_lines = is_density and "plastic_lines" in result.parts
    lines = result.parts["plastic_lines"].value[latest] if has_lines else np.zeros(1)
    if lines.max() > 0:
        masses = result.parts["plastic_mass"].value[latest]
        width = 0.2 * np.ptp(q) / lines.max()
        for sign, wall, line, mass in zip((-1, 1), (q[0], q[-1]), lines, masses, strict=True):
            wall += sign * (q[1] - q[0]) / 2
            edge = wall + sign * width * line
            ax.fill_betweenx(y, wall, edge, where=sign * y >= 0, color="tab:blue", alpha=0.8, linewidth=0)
            ax.text(
                wall + sign * 0.11 * np.ptp(q),
                -sign * 0.06 * np.ptp(shown),
                f"plastic\n{mass:.3f}",
                color="tab:blue",
                ha="center",
                va="top" if sign > 0 else "bottom",
                fontsize="small",
            )
