"""From the probabilities of cells, end to end, to densities on their axes."""

from dataclasses import replace

import numpy as np

from gpufk.analysis.histogram import cells_for, view_of
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO
from gpufk.problem.quantities import Density
from gpufk.results import Result


def as_density(flat: Result, dynamics: Dynamics, quantity: Density) -> Result:
    cells, view = cells_for(dynamics, quantity), view_of(dynamics, quantity)
    q, y = (
        {name: cells.shown("position", (edges[1:] + edges[:-1]) / 2)}
        for name, edges in zip((*view.names, ""), (cells.q_edges, cells.y_edges), strict=False)
    )
    dq, dy = np.ptp(cells.q_range) / cells.bins, np.ptp(cells.y_range) / cells.y_bins
    whole = ("position", dq, q) if cells.is_line else ("joint", dq * dy, q | y)
    if "step_bias" in flat.info:
        bias = cells.shown(whole[0], cells.split(np.array(flat.info["step_bias"]))[whole[0]]) / whole[1]
        flat = replace(flat, info=flat.info | {"step_bias": bias.tolist()})

    def part(name: str, key: str, size: float, axes: dict[str, np.ndarray]) -> Result:
        value, error = (cells.shown(key, cells.split(array)[key]) / size for array in (flat.value, flat.error))
        return replace(flat, value=value, error=error, axes=flat.axes | axes, name=name)

    first, *second = ("position", "velocity") if view.is_phase_plane else view.names
    parts = [part(f"marginal_{first}", "position", dq, q), *(part(f"marginal_{name}", "y", dy, y) for name in second)]
    if view.held != ZERO:
        side = {"side": np.array([-1.0, 1.0])}
        parts += [part("plastic_lines", "plastic_lines", dy, side | y), part("plastic_mass", "plastic_mass", 1, side)]
    return replace(part(flat.name, *whole), parts={result.name: result for result in parts})
