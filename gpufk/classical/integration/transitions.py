"""Strang splitting of a step into sparse matrices [from, to]: half of the noise, the drift, and the other half.

What lands between nodes is shared among the nearest four or six of each axis, so that its mass and its moments stay.
Two would keep every share positive, but would add a scatter that swamps a light damping.
"""

import math
from collections.abc import Collection
from functools import reduce

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from gpufk.base.errors import unsuited
from gpufk.pde.grids.grid import Axis, Grid
from gpufk.pde.grids.stencils import lagrange, places_of_start
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import evaluate
from gpufk.problem.states import Column

from .flow import DriftFlow

_POINTS_OF_THE_DRIFT, _POINTS_OF_A_KICK = 4, 6  # a kick may be far shorter than a gap, which costs an order
_DEVIATIONS, _FEWEST_KICKS, _MOST_KICKS = 4.6, 7, 60  # to each side


def _shares(axis: Axis, places: np.ndarray, points: int = _POINTS_OF_THE_DRIFT) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, [place, point], by the polynomial through the nodes around each place."""
    if axis.seam:
        nodes, weights = lagrange(axis.index_of(places), points, -(10**9), 10**9)
        return nodes % len(axis), weights
    places = places.clip(*axis.nodes[[0, -1]])
    first = np.clip(np.searchsorted(axis.nodes, places) - points // 2, 0, len(axis) - points)
    nodes = first[:, None] + np.arange(points)
    around = axis.nodes[nodes]
    weights = np.ones(nodes.shape)
    for point in range(points):
        for other in (other for other in range(points) if other != point):
            weights[:, point] *= (places - around[:, other]) / (around[:, point] - around[:, other])
    return nodes, weights


def _matrix(nodes: np.ndarray, weights: np.ndarray) -> csr_array:
    """From the entries of each row."""
    count = len(nodes)
    matrix = csr_array((weights.ravel(), nodes.ravel(), np.arange(count + 1) * (nodes.size // count)), (count, count))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


class Transitions:
    def __init__(self, dynamics: Dynamics, grid: Grid) -> None:
        self.dynamics, self.grid = dynamics, grid
        self._keys = list(dynamics.by_key)
        self._flow = DriftFlow(dynamics, grid)

    def _landing(self, places: np.ndarray, kicked: Collection[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights for [state, place]."""
        if not np.isfinite(places).all():
            raise unsuited("the equations are not finite everywhere on the grid of path integration")
        points = {key: _POINTS_OF_A_KICK if key in kicked else _POINTS_OF_THE_DRIFT for key in "qy"}
        nodes, weights = _shares(self.grid.q, places[0], points["q"])
        if len(places) == 1:
            return nodes, weights
        along, shares = _shares(self.grid.y, places[1], points["y"])
        return nodes[:, :, None] * len(self.grid.y) + along[:, None], weights[:, :, None] * shares[:, None]

    def start(self) -> np.ndarray:
        domain, along = self.grid.domain, []
        axes = zip(self.dynamics.states, self.grid.axes, domain.ranges, domain.sides, strict=False)
        for state, axis, interval, sides in axes:
            places, masses = places_of_start(state.start, axis.nodes, interval, sides)
            nodes, weights = _shares(axis, places)
            along.append(np.bincount(nodes.ravel(), (weights * masses[:, None]).ravel(), len(axis)))
        return reduce(np.outer, along).ravel()

    def drift(self, time: float, step: float) -> csr_array:
        with np.errstate(all="ignore"):
            return _matrix(*self._landing(self._flow(time, step)))

    def _reflected(self, key: str, places: np.ndarray) -> np.ndarray:
        for wall, outward in zip(self.dynamics.by_key[key].walls, (-1, 1), strict=True):
            places = wall.place - outward * np.abs(places - wall.place) if wall.kind == "clamp" else places
        return places

    def noise(self, column: Column, time: float, step: float) -> csr_array:
        """The transition matrix of one Brownian motion, from kicks that are about as dense as the nodes.

        Noise that is the same on every line of constant position is worked out for a single line.
        """
        strengths, length = dict(column), len(self.grid.y)
        is_alike = strengths.keys() == {"y"} and "q" not in strengths["y"].variables
        state = dict(zip(self._keys, self._flow.nodes[:, : length if is_alike else None], strict=True))
        spreads = {key: evaluate(node, state | {"t": time}) * math.sqrt(step) + 0 * state[key] for key, node in column}
        widest = max(np.abs(spreads[key]).mean() / self.grid.axes[self._keys.index(key)].gaps.mean() for key in spreads)
        count = int(np.clip(np.nan_to_num(2 * _DEVIATIONS * widest), _FEWEST_KICKS, _MOST_KICKS))
        kicks = np.linspace(-_DEVIATIONS, _DEVIATIONS, 2 * count + 1)
        chances = np.exp(-kicks * kicks / 2) / np.exp(-kicks * kicks / 2).sum()
        kicks /= math.sqrt(chances @ kicks**2)
        landed = [
            self._reflected(key, places[:, None] + spreads.get(key, 0 * places)[:, None] * kicks).ravel()
            for key, places in state.items()
        ]
        nodes, weights = (
            _shares(self.grid.y, landed[1], _POINTS_OF_A_KICK)
            if is_alike
            else self._landing(np.array(landed), strengths)
        )
        shape = len(state["q"]), len(kicks), -1
        matrix = _matrix(nodes.reshape(shape), weights.reshape(shape) * chances[:, None])
        return kron(eye_array(len(self.grid.q)), matrix, "csr") if is_alike else matrix
