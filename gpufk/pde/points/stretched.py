"""One mesh for many points, each of which stretches its axes by factors of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufk import backends
from gpufk.analysis.functionals import PathFunctional
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.per_point import values_of
from gpufk.pde.elements.mesh import Mesh
from gpufk.pde.elements.operator import ElementOperator, terms_of
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, evaluate, with_variables


class StretchedMesh:
    """Expressions at the nodes of each point's own copy of a mesh, as [point, node].

    `dynamics` are in the general form and have all the points of `factors`, which is [point, axis]. `leader` is the
    operator of the one point that the mesh was made for.
    """

    def __init__(self, leader: ElementOperator, dynamics: Dynamics, factors: np.ndarray, backend: Backend) -> None:
        self.leader, self.dynamics, self.factors, self.backend = leader, dynamics, factors, backend
        self.mesh: Mesh = leader.grid
        self.terms = terms_of(dynamics, self.mesh)
        self._acting = [backend.to_device(abs(leader.acting(term, term.sign or 1)).ravel()) for term in self.terms]
        self.live = backend.to_device(leader.mask(np.ones(self.mesh.size)))

    def on_host(self) -> "StretchedMesh":
        is_there = self.backend.on_host
        return self if is_there else StretchedMesh(self.leader, self.dynamics, self.factors, backends.on_host())

    def _column(self, number: Any, rows: slice) -> Array:
        return self.backend.to_device(
            np.broadcast_to(values_of(number), len(self.factors))[rows].reshape(-1, 1, 1) * 1.0
        )

    def places(self, rows: slice) -> dict[str, Array]:
        """Each state at every node. Rounding must not put one on a wall."""
        places = {}
        for axis, (key, line) in enumerate(zip(self.mesh.domain.keys, self.mesh.axes, strict=True)):
            nodes = line.nodes * self.factors[rows, axis, None]
            if key in self.dynamics.by_key:
                low, high = (
                    np.resize(values_of(wall), len(self.factors))[rows, None] for wall in self.dynamics.bounds(key)
                )
                nodes = np.clip(nodes, np.nextafter(low, np.inf), np.nextafter(high, -np.inf))
            places[key] = self.backend.to_device(nodes[:, None, :] if axis else nodes[:, :, None])
        return places | {"plastic": 0.0, "t": 0.0}

    def at(self, node: Node, state: dict[str, Any], rows: slice) -> Any:
        node, numbers = with_variables(node)
        columns = {name: self._column(number, rows) for name, number in numbers.items()}
        return evaluate(node, state | columns, self.backend.xp)

    def sample(self, node: Node, rows: slice) -> Array:
        """An expression's values. A state that a wall holds stands exactly on it."""
        xp, state = self.backend.xp, self.places(rows)
        values = xp.zeros((len(self.factors[rows]), *self.mesh.shape)) + self.at(node, state, rows)
        for axis, side in self.leader.held:
            held = self.dynamics.states[axis]
            wall = state | {held.key: self._column(held.walls[side].place, rows), "plastic": float(axis == 0)}
            outward = (2 * side - 1) * self.at(held.drift, wall, rows)
            index = slice(None), *self.mesh.side(axis, side)
            is_held = (
                xp.zeros(values[index].shape) + outward > 0 if side else xp.zeros(values[index].shape) + outward >= 0
            )
            values[index] = xp.where(is_held, self.at(node, wall, rows), values[index])
        return values.reshape(len(values), -1)

    def source(self, functional: PathFunctional, rows: slice) -> Array:
        """The rate at which a functional accumulates, when multiplied by weights."""
        source, constraints = self.sample(functional.integral, rows) * self.live, self.leader.constraints
        if functional.jump != ZERO and len(constraints.collectors):
            restitutions = np.zeros(self.mesh.size)
            restitutions[constraints.collectors] = constraints.restitutions
            state = self.places(rows) | {"restitution": self.backend.to_device(restitutions.reshape(self.mesh.shape))}
            jumps = self.backend.xp.zeros((len(source), *self.mesh.shape)) + self.at(functional.jump, state, rows)
            collectors = self.backend.to_device(constraints.collectors)
            source[:, collectors] = constraints.rate * jumps.reshape(len(source), -1)[:, collectors]
        return source

    def coefficients(self, rows: slice) -> Sequence[Array]:
        """What multiplies each term's derivative on the leader's mesh."""
        sampled = {node: self.sample(node, rows) for node in dict.fromkeys(term.coefficient for term in self.terms)}
        coefficients = []
        for term, acting in zip(self.terms, self._acting, strict=True):
            values = sampled[term.coefficient]
            if term.sign:
                values = (self.backend.xp.maximum if term.sign > 0 else self.backend.xp.minimum)(values, 0.0)
            stretch = np.prod(self.factors[rows] ** term.orders, axis=1, keepdims=True)
            coefficients.append(values * acting * self.backend.to_device(1 / stretch))
        return coefficients
