"""Pictures of results, with Matplotlib."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpufk.base.checks import listing
from gpufk.base.files import replacing, require_writable
from gpufk.problem.models import System
from gpufk.problem.quantities import Density

from .data import ResultData
from .sequence import ResultList
from .sweep_plots import draw_curves, draw_map, suits_a_map
from .tables import label, literal

_MOST_PANELS = 36
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_COLOURS, _MEANINGS = {"control": "RdBu_r", "stop": "Greys"}, {"control": "force", "stop": "1 where it is best to stop"}


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ValueError('pictures need Matplotlib: install it with pip install ".[plot]"') from None


def new_axes() -> Any:
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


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


def _panels_of(results: ResultList, kind: str, has_one_panel: bool) -> Iterator[tuple[list[ResultData], bool]]:
    """The pieces of each panel, and whether it is a map over the sweep. A map or a field shows a single method."""
    for group in results._by_quantity():
        methods = list(dict.fromkeys(piece.method_name for piece in group))
        if _is_field(_as_shown(group[0])):
            yield from (([result], False) for result in group)
        elif kind == "map" or (kind == "auto" and not (has_one_panel and methods[1:]) and suits_a_map(results, group)):
            yield from (([piece for piece in group if piece.method_name == name], True) for name in methods)
        else:
            yield group, False


def draw_all(results: ResultList, *, managed: bool = True, ax: Any = None, kind: str = "auto") -> Any:
    groups = list(_panels_of(results, kind, ax is not None))
    if not groups:
        raise ValueError("there are no results to draw")
    if ax is not None:
        if len(groups) > 1:
            raise ValueError(f"these results need {len(groups)} panels: drop ax, or draw one quantity at a time")
        return draw(results, groups[0][0], ax, groups[0][1])
    figure, axes = panels(min(len(groups), _MOST_PANELS), managed=managed)
    for (group, is_map), panel in zip(groups, axes, strict=False):
        draw(results, group, panel, is_map)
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


def draw(results: ResultList, pieces: Sequence[ResultData], ax: Any = None, is_map: bool = False) -> Any:
    """Draw one quantity, by several methods or at several points of a sweep."""
    pieces = list(map(_as_shown, pieces))
    ax = new_axes() if ax is None else ax
    ax.set_title(literal(pieces[0].name))
    if _is_field(pieces[0]):
        _heat_map(pieces[0], ax)
    else:
        (draw_map if is_map else draw_curves)(results, pieces, ax)
    return ax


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
