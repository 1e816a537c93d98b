"""The generator of many points on one mesh, whose axes each of them stretches by factors of its own."""

import copy
from typing import Any, Self

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.per_point import at_points, values_of
from gpufk.pde.elements.mesh import Mesh
from gpufk.pde.elements.operator import ElementOperator, terms_of
from gpufk.pde.grids.operator import Operator
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, evaluate, with_variables

_POINTS_AT_ONCE = 64  # whose coefficients are looked at together


class StretchedOperator(Operator):
    """Expressions and coefficients at the nodes of each point's own copy of a mesh, as [node, point].

    `dynamics` are in the general form and have all the points of `factors`, which is [axis, point]. `leader` is the
    operator of the one point that the mesh was made for.
    """

    grid: Mesh

    def __init__(self, leader: ElementOperator, dynamics: Dynamics, factors: np.ndarray, backend: Backend) -> None:
        super().__init__(dynamics, leader.grid, backend, leader.constraints)
        self.leader, self.factors = leader, factors
        self.terms = terms_of(dynamics, self.grid)
        acting = (abs(leader.acting(term, term.sign or 1)).reshape(-1, 1) for term in self.terms)
        self._acting = list(map(backend.to_device, acting))

    @property
    def points(self) -> int:
        return self.factors.shape[1]

    def at_points(self, rows: slice) -> Self:
        some = copy.copy(self)
        some.dynamics, some.terms = at_points((self.dynamics, self.terms), rows)
        some.factors = self.factors[:, rows]
        return some

    def _each(self, number: Any) -> np.ndarray:
        return values_of(number) + np.zeros(self.points)

    def places(self) -> dict[str, Any]:
        """Each state at every node, as [q, y, point]. Rounding must not put one on a wall."""
        places = {"plastic": 0.0, "t": 0.0}
        for axis, (key, line) in enumerate(zip(self.grid.domain.keys, self.grid.axes, strict=True)):
            nodes = np.outer(line.nodes, self.factors[axis])
            if key in self.dynamics.by_key:
                low, high = map(self._each, self.dynamics.bounds(key))
                nodes = np.clip(nodes, np.nextafter(low, np.inf), np.nextafter(high, -np.inf))
            places[key] = self.backend.to_device(nodes[None] if axis else nodes[:, None])
        return places

    def at(self, node: Node, state: dict[str, Any]) -> Any:
        node, numbers = with_variables(node)
        own = {name: self.backend.to_device(self._each(number)) for name, number in numbers.items()}
        return evaluate(node, state | own, self.backend.xp)

    def sample(self, node: Node) -> Array:
        """An expression's values. A state that a wall holds stands exactly on it."""
        xp, state = self.backend.xp, self.places()
        values = xp.zeros((*self.grid.shape, self.points)) + self.at(node, state)
        for axis, side in self.leader.held:
            held, index = self.dynamics.states[axis], self.grid.side(axis, side)
            place = self.backend.to_device(self._each(held.walls[side].place))
            wall = state | {held.key: place, "plastic": float(axis == 0)}
            speed = xp.zeros(values[index].shape) + self.at(held.drift, wall)
            values[index] = xp.where(speed > 0 if side else speed <= 0, self.at(node, wall), values[index])
        return values.reshape(-1, self.points)

    def coefficients(self) -> list[Array]:
        """What multiplies each term's derivative on the leader's mesh."""
        sampled = {node: self.sample(node) for node in dict.fromkeys(term.coefficient for term in self.terms)}
        coefficients = []
        for term, acting in zip(self.terms, self._acting, strict=True):
            values = sampled[term.coefficient]
            if term.sign:
                values = (self.backend.xp.maximum if term.sign > 0 else self.backend.xp.minimum)(values, 0.0)
            stretch = np.prod(self.factors.T**term.orders, axis=1)
            coefficients.append(values * acting * self.backend.to_device(1 / stretch))
        return coefficients

    def is_odd(self) -> bool:
        """Whether every point's problem stays the same with the signs of all states changed."""
        firsts = range(0, self.points, _POINTS_AT_ONCE)
        parts = (self.at_points(slice(first, first + _POINTS_AT_ONCE)) for first in firsts)
        samples = (
            (part.sample(node), parity)
            for part in parts
            for node, parity in {term.coefficient: -1 if term.sign else 1 for term in part.terms}.items()
        )
        return self.leader.is_odd(0.0) and all((values == parity * values[::-1]).all() for values, parity in samples)
