"""Integrals over one cycle of the free motion at given energies.

What a wall takes in a cycle is counted as a steady loss. The orbit's energy is the mean of those before and after the
wall, which makes the loss of a yield twice the energy that the orbit has there. So the leg on which a yielding spring's
constant force brings the mass to rest counts twice.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpufk.base.caching import cached_property
from gpufk.base.errors import unsuited
from gpufk.pde.elements.axis import gauss
from gpufk.problem.expressions import ONE, Node, evaluate, substituted, switches, zeros_in_rows
from gpufk.problem.oscillator import Y

from .potential import Potential

# Crowded toward both ends, which takes the root out of a turning point.
(_ANGLES,), (_WEIGHTS,) = gauss(np.array([0, np.pi]), 20)
_FRACTIONS = np.sin(_ANGLES / 2) ** 2
_SHARES = np.sin(_ANGLES) / 2 * _WEIGHTS
_PROBES = np.sin(np.linspace(0, np.pi / 2, 65)) ** 2
_SLOWING, _SHARES_OF_SLOWING = map(np.ravel, gauss(np.linspace(0, 1, 9), 4))


class Orbits:
    def __init__(self, potential: Potential, energies: np.ndarray, anchors: np.ndarray) -> None:
        self.potential, self.mass, self.energies = potential, potential.mass, energies
        self.ends = potential.turning_points(energies, anchors)
        touches = (self.ends == potential.extrema[[0, -1], None]) & np.array(potential.is_walled)[:, None]
        walls = self.mass.position.walls
        self._kept = np.array([0.0 if wall.kind == "clamp" else wall.restitution**2 for wall in walls])
        self.speeds_at_walls = self._speed(self.ends.T).T * touches
        self._edges = np.sort(np.hstack([self.ends.T, np.clip(potential.break_places, *self.ends[:, :, None])]))
        self._steady: dict[Node, np.ndarray] = {}

    def _speed(self, x: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        return np.sqrt(2 * np.maximum(self.energies[rows, None] - self.potential(x), 0))

    def _values(self, node: Node, x: Any, y: np.ndarray, time: float) -> np.ndarray:
        position = self.mass.position
        node = substituted(node, {position.key: position.wrapped}) if position.has("wrap") else node
        return evaluate(node, self.mass.state(x, y, time)) + np.zeros_like(y)

    def _sweep(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions, speeds and durations of the way from one end to the other, as [orbit, point]."""
        widths = np.diff(edges)[..., None]
        nodes_and_weights = (edges[:, :-1, None] + widths * _FRACTIONS, widths * _SHARES)
        x, lengths = (part.reshape(len(edges), -1) for part in nodes_and_weights)
        speeds = self._speed(x)
        return x, speeds, lengths / np.where(speeds > 0, speeds, np.inf)

    @cached_property
    def _plain_sweep(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._sweep(self._edges)

    def _zeros(self, switch: Node, sign: int, time: float) -> np.ndarray:
        probes = self.ends[0, :, None] + np.diff(self.ends.T) * _PROBES
        return zeros_in_rows(lambda rows, x: self._values(switch, x, sign * self._speed(x, rows), time), probes)

    def _legs(self, node: Node, time: float) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """Positions, velocities and durations, with pieces that end where the expression jumps."""
        position, y = self.mass.position, self.mass.velocity
        slanted = [s for s in switches(node, kinks=True) if s != y.node and s.variables not in ({position.key}, {"t"})]
        for side, (sign, wall) in enumerate(zip((-1, 1), position.walls, strict=True)):
            edges = np.sort(np.hstack([self._edges, *(self._zeros(switch, sign, time) for switch in slanted)]))
            x, speeds, durations = self._sweep(edges) if slanted else self._plain_sweep
            yield x, sign * speeds, durations
            first = self.speeds_at_walls[side, :, None]
            if wall.kind == "clamp" and wall.place == self.potential.extrema[-side] and first.any():
                yield (
                    wall.place,
                    sign * first * _SLOWING,
                    2 * first * _SHARES_OF_SLOWING / braking(self.potential, side),
                )

    def integral(self, node: Node, time: float = 0.0) -> np.ndarray:
        if node.variables == {"t"}:
            return evaluate(node, {"t": time}) * self.integral(ONE)
        if node not in self._steady or "t" in node.variables:
            legs = self._legs(node, time)
            by_leg = [np.where(dt > 0, self._values(node, x, y, time) * dt, 0).sum(axis=1) for x, y, dt in legs]
            self._steady[node] = np.sum(by_leg, axis=0)
        return self._steady[node]

    def highest(self, node: Node) -> np.ndarray:
        x = np.hstack([self._edges, self._plain_sweep[0]])
        return np.max([self._values(node, x, sign * self._speed(x), 0.0).max(axis=1) for sign in (-1, 1)], axis=0)

    def collected(self, jump: Node) -> np.ndarray:
        """The sum of `jump` over the impacts of a cycle."""
        sums = np.zeros(len(self.energies))
        for wall, sign, speeds in zip(self.mass.position.walls, (-1, 1), self.speeds_at_walls, strict=True):
            if wall.kind == "impact":
                sums += (speeds > 0) * evaluate(
                    jump,
                    {Y.name: sign * speeds * math.sqrt(2 / (1 + wall.restitution**2)), "restitution": wall.restitution},
                )
        return sums

    @property
    def lost_at_walls(self) -> np.ndarray:
        return ((1 - self._kept) / (1 + self._kept)) @ self.speeds_at_walls**2


def braking(potential: Potential, side: int) -> float:
    """The force that holds back a mass which yields."""
    if (force := (1 - 2 * side) * float(potential.push(potential.extrema[[-side]])[0])) <= 0:
        raise unsuited("averaging needs a spring that pulls back while it yields, and this one does not")
    return force
