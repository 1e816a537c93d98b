"""Where the drift alone takes each node in one step, through yields and impacts."""

import math
from typing import Any

import numpy as np

from gpufk.pde.grids.grid import Grid
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Tape, evaluate, switches

_TURN, _MOST_SUBSTEPS, _SUBSTEPS_ACROSS_JUMPS = 0.25, 64, 8
_ACROSS_A_CELL = (np.arange(24) + 0.5) / 24
_MOST_BOUNCES = 4  # in a substep. A mass that would need more is at rest on the wall


class DriftFlow:
    def __init__(self, dynamics: Dynamics, grid: Grid) -> None:
        self._dynamics = dynamics
        self._drifts = Tape(dynamics.drifts.values())
        count = len(dynamics.states)
        self.nodes = np.array(list(grid.places_at(np.arange(grid.size)).values()))[:count]  # [state, node]
        self._jumps = [switch for drift in dynamics.drifts.values() for switch in switches(drift)]
        self._grid = grid
        limits = [(-math.inf, math.inf) if s.has("wrap") else dynamics.bounds(s.key) for s in dynamics.states]
        self._limits = np.array(limits).T[:, :, None]

    def _rates(self, places: np.ndarray, time: float) -> np.ndarray:
        state = self._state(places.clip(*self._limits), time)
        return np.array([rate + 0 * places[0] for rate in self._drifts(state)])

    def _moved(self, places: np.ndarray, time: float, step: float | np.ndarray) -> np.ndarray:
        """One classical Runge-Kutta step, of order 4, with the loads of mid-step."""
        first = self._rates(places, time)
        second = self._rates(places + step / 2 * first, time)
        third = self._rates(places + step / 2 * second, time)
        return places + step / 6 * (first + 2 * (second + third) + self._rates(places + step * third, time))

    def _bounced(self, places: np.ndarray, time: float, step: np.ndarray, bounces: int = _MOST_BOUNCES) -> np.ndarray:
        """The first state is the one that meets walls, and the second its velocity."""
        after = self._moved(places, time, step)
        walls = self._dynamics.states[0].walls
        for wall, outward in zip(walls, (-1, 1), strict=True):
            hits = np.flatnonzero(outward * (after[0] - wall.place) > 0) if wall.kind == "impact" else ()
            if not len(hits):
                continue
            before, span = places[:, hits], step[hits]
            gap, speed = outward * (wall.place - before[0]), outward * before[1]
            # The acceleration of the parabola through both ends.
            push = 2 * (outward * (after[0, hits] - before[0]) - speed * span) / span**2
            fast = np.sqrt(np.maximum(speed**2 + 2 * push * gap, 0))
            with np.errstate(all="ignore"):
                until_wall = np.where(speed > 0, 2 * gap / (speed + fast), (fast - speed) / push)
                flight = np.nan_to_num(until_wall).clip(0, span)
            on_wall = self._moved(before, time, flight)
            on_wall[0], on_wall[1] = wall.place, -outward * wall.restitution * np.abs(on_wall[1]) * (bounces > 0)
            left = np.maximum(span - flight, 1e-9 * span)
            after[:, hits] = self._bounced(on_wall, time, left, bounces - 1) if bounces else on_wall
        return after.clip(*self._limits)

    def _state(self, places: np.ndarray, time: float) -> dict[str, Any]:
        return dict(zip(self._dynamics.by_key, places, strict=True)) | {"t": time}

    def _followed(self, places: np.ndarray, time: float, step: float) -> np.ndarray:
        local = np.nan_to_num(evaluate(self._dynamics.local_rate, self._state(places, time))).max()
        needed = math.ceil(min((self._dynamics.linear_rate + local) * step / _TURN, _MOST_SUBSTEPS))
        count = max(needed, _SUBSTEPS_ACROSS_JUMPS if self._jumps else 1)
        for middle in time + step * (np.arange(count) + 0.5) / count:
            places = self._bounced(places, middle, np.full(places.shape[1], step / count))
        return places

    def __call__(self, time: float, step: float) -> np.ndarray:
        """A node in whose cell the drift jumps moves as that cell does on average."""
        after = self._followed(self.nodes, time, step)
        for axis, key in enumerate(self._dynamics.by_key):
            jumps = [switch for switch in self._jumps if key in switch.variables]
            cell = np.unravel_index(np.arange(self._grid.size), self._grid.shape)[axis]
            edges = self._grid.axes[axis].cell_edges
            ends = np.array([self.nodes, self.nodes])
            ends[:, axis] = edges[cell], edges[cell + 1]
            signs = np.array([[evaluate(switch, self._state(end, time)) for end in ends] for switch in jumps])
            if jumps and len(cut := np.flatnonzero((signs.prod(axis=1) < 0).any(axis=0))):
                points = ends[0][:, cut, None] + (ends[1] - ends[0])[:, cut, None] * _ACROSS_A_CELL
                moves = self._followed(points.reshape(len(after), -1), time, step).reshape(points.shape) - points
                after[:, cut] = (self.nodes[:, cut] + moves.mean(axis=-1)).clip(*self._limits)
        return after
