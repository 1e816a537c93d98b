"""The grid of path integration. It crowds less than the PDE's, since a step smears what is finer than its own reach."""

import math

import numpy as np

from gpufk.pde.domain.domain import Domain
from gpufk.pde.grids.grid import ONE_NODE, Axis, Grid, on_a_circle, through
from gpufk.problem.states import Range

_TABLE = np.linspace(-1.25, 1.25, 20_001)  # of the index, which runs from −1 to 1 within the truncation boundaries
_CUBIC_SHARE = 0.6


def _profile(s: np.ndarray, interval: Range, has_walls: tuple[bool, bool], has_corners: bool) -> np.ndarray:
    """Gaps shrink in proportion to the index toward a wall, and somewhat toward a velocity of 0."""
    low, high = interval
    if has_corners:
        return np.where(s < 0, -low, high) * ((1 - _CUBIC_SHARE) * s + _CUBIC_SHARE * s**3)
    if not any(has_walls):
        return low + (high - low) * (s + 1) / 2
    first, last = (-np.pi / 2 * has_walls[0], np.pi / 2 * has_walls[1])
    heights = np.sin(np.clip(first + (last - first) * (s + 1) / 2, -np.pi / 2, np.pi / 2))
    fractions = (heights - math.sin(first)) / (math.sin(last) - math.sin(first))
    return low * (1 - fractions) + high * fractions


def _axis(domain: Domain, number: int, n: int, wider: Domain) -> Axis:
    interval, sides, chart = domain.ranges[number], domain.sides[number], domain.axes[number].chart
    span, limits = (tuple(chart.coordinate(np.array(r))) if chart else r for r in (interval, wider.ranges[number]))
    if "wrap" in sides:
        axis = on_a_circle(span, n)
    else:
        has_walls = sides[0] != "cut", sides[1] != "cut"
        has_corners = number == 1 and not any(has_walls) and span[0] < 0 < span[1] and domain.has_walls and not chart
        s = np.arange(-n - n // 4 * (not has_walls[0]), n + n // 4 * (not has_walls[1]) + 1) / n
        nodes = _profile(s, span, has_walls, has_corners)
        is_kept = (np.abs(s) <= 1) | ((limits[0] <= nodes) & (nodes <= limits[1]))
        nodes = nodes[is_kept]
        first = s[is_kept][0]
        table = _profile(_TABLE, span, has_walls, has_corners)
        shown = (first <= _TABLE + 1e-9) & (s[is_kept][-1] >= _TABLE - 1e-9)
        axis = Axis(nodes, np.diff(nodes), lambda at: (np.interp(at, table[shown], _TABLE[shown]) - first) * n)
    return through(chart, axis, interval, sides) if chart else axis


def grid_on(domain: Domain, n: int, wider: Domain | None = None) -> Grid:
    """2n + 1 nodes an axis, and more beyond the truncation boundaries as far as a `wider` domain has room."""
    q = _axis(domain, 0, n, wider or domain)
    y = ONE_NODE if domain.dimension == 1 else _axis(domain, 1, n, wider or domain)
    return Grid(domain, True, q, y)
