"""What the picture of a spectrum adds to its curves: logarithmic axes, and the tables that drive the response."""

import math
from typing import Any

import numpy as np

from gpufk.base.per_point import mapped
from gpufk.problem.expressions import parse
from gpufk.problem.loads import PSDTable
from gpufk.problem.loads.files.units import in_si
from gpufk.problem.quantities import Spectrum

from .data import ResultData

_SAMPLES_OF_A_TABLE = 400
_UNITS = {"g": "g²", "m/s2": "(m/s²)²", "cm/s2": "(cm/s²)²", "in/s2": "(in/s²)²"}
_FARTHEST = 1e4  # by which the peaks of an input and a response may differ, and still share an axis
_INPUT_STYLE = {"color": "0.45", "linewidth": 1, "zorder": 1}


def frequency_label(quantity: Any) -> str:
    return "frequency (Hz)" if getattr(quantity, "hertz", False) else "frequency (rad/s)"


def is_spectral_density(piece: ResultData) -> bool:
    """Whether a result is a spectrum itself, and not the phase or the coherence of one."""
    return isinstance(piece.quantity, Spectrum) and bool(piece.parts or not piece.quantity.other)


def draw_inputs(piece: ResultData, frequencies: np.ndarray, values: np.ndarray, ax: Any) -> None:
    """Make both axes logarithmic, and draw the model's tables under a spectrum that is in hertz."""
    assert isinstance(piece.quantity, Spectrum)
    if not piece.quantity.hertz or np.count_nonzero(is_shown := (frequencies > 0) & (values > 0)) < 2:
        return
    ax.set(xscale="log", yscale="log", ylim=(values[is_shown].min() / 2, values[is_shown].max() * 2))
    low, high = frequencies[is_shown].min(), frequencies[is_shown].max()
    if any(line.get_label().startswith("input") for line in ax.lines):
        return
    for table in _tables_in(piece.model):
        unit = table.unit if _is_divided_by(piece.quantity.of, in_si(table.unit, table.g)) else "m/s2"
        hertz = np.union1d(np.geomspace(low, high, _SAMPLES_OF_A_TABLE), np.clip(table.frequencies, low, high))
        density = np.ma.masked_equal(table._spectrum.at(hertz) * table.scale / in_si(unit, table.g) ** 2, 0)
        name = f"input, {_UNITS[unit]}/Hz"
        if not density.count():
            continue
        if 1 / _FARTHEST < density.max() / values[is_shown].max() < _FARTHEST:
            ax.plot(hertz, density, label=name, **_INPUT_STYLE)
            ax.set_ylim(min(ax.get_ylim()[0], density.min() / 2), max(ax.get_ylim()[1], density.max() * 2))
        else:
            beside = ax.twinx()
            beside.plot(hertz, density, **_INPUT_STYLE)
            beside.set(yscale="log", ylabel=name)


def _tables_in(model: Any) -> list[PSDTable]:
    """Those whose scale is one number: neither swept nor uncertain."""
    found: dict[PSDTable, PSDTable] = {}
    mapped(model, lambda table, _: found.setdefault(table, table), PSDTable)
    return [table for table in found if isinstance(table.scale, float) and table.scale > 0]


def _is_divided_by(text: str, unit: float) -> bool:
    """Whether an observable is something over that number, as "a/9.81" and "0.102*a" are accelerations in g."""
    node = parse(text)
    numbers = [abs(operand.value) for operand in node.operands if operand.is_number]
    divisor = {"divide": unit, "multiply": 1 / unit}.get(node.operation, math.nan)
    return any(math.isclose(number, divisor, rel_tol=0.01) for number in numbers)
