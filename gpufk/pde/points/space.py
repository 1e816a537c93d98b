"""The space of many points on one stretched mesh. What is computed on a single mesh is computed on it alike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.backends.base import Array
from gpufk.base.caching import cached_property
from gpufk.base.per_point import PerPoint, at_points
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.requests import Escape, Exit, Flux, Moment, Power, Rate, Request, is_timed
from gpufk.pde.evaluation.space import Space
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, evaluate, number, substituted, with_variables
from gpufk.problem.starts import Law

from .solver import PointsSolver, SharedPattern
from .stretched import StretchedOperator


def can_be_shared(dynamics: Dynamics, request: Request) -> bool:
    """Whether a request needs no time steps and no cells, which would be each point's own."""
    is_plain = isinstance(request, Rate | Power | Exit | Escape | Flux) or (
        isinstance(request, Moment) and not request.lag
    )
    return is_plain and not is_timed(dynamics, request)


class PointsSpace(Space):
    """Every point starts where the `leader` does, in its own stretched units."""

    operator: StretchedOperator
    solver: PointsSolver

    def __init__(
        self, dynamics: Dynamics, operator: StretchedOperator, shared: SharedPattern, leader: ElementSpace
    ) -> None:
        super().__init__(dynamics, operator, PointsSolver(operator, shared))
        self.points, self._leader = (operator.points,), leader

    def dots(self, rows: Array, vector: Array) -> np.ndarray:
        return self.backend.to_host((rows * vector).sum(axis=1))

    def factor(self, numbers: Any) -> Array:
        return self.backend.to_device(numbers, float)

    def constant(self, numbers: Any) -> PerPoint:
        return PerPoint(numbers)

    def _sample(self, node: Node) -> Array:
        return self.operator.sample(node)

    def _collected(self, jump: Node) -> np.ndarray:
        constraints = self.operator.constraints
        places = self.grid.places_at(constraints.collectors)
        state = {key: np.outer(places[key], own) for key, own in zip(places, self.operator.factors, strict=True)}
        jump, numbers = with_variables(jump)
        state |= {name: own.values for name, own in numbers.items()}
        state["restitution"] = np.reshape(constraints.restitutions, (-1, 1))
        return evaluate(jump, state) + np.zeros((len(constraints.collectors), *self.points))

    def _mean_over(self, laws: Sequence[Law]) -> list[np.ndarray]:
        return self._leader._mean_over(laws)

    def across(self, flux: Flux) -> tuple[np.ndarray, np.ndarray]:
        axis, first = self.grid.domain.keys.index(flux.key), at_points(flux, 0)
        factors, edges = self.operator.factors[axis], self.grid.axes[axis].edges
        place = first.place / factors[0]
        place = next(iter(edges[np.isclose(edges, place, rtol=1e-13, atol=0)]), place)  # less its rounding
        density = self._leader.across(replace(first, place=place))[0][..., None] / factors
        speeds = self._sample(substituted(flux.speed, {flux.key: number(flux.place)}))
        return density, self.backend.to_host(speeds).reshape(*self.grid.shape, -1)

    def width(self, key: str) -> np.ndarray:
        return self._leader.width(key) * self.operator.factors[self.grid.domain.keys.index(key)]

    @cached_property
    def spread_start(self) -> tuple[np.ndarray, np.ndarray]:
        return self._leader.spread_start

    @cached_property
    def start(self) -> Array:
        return self.zeros() + self.backend.to_device(self._leader.start[:, None])

    def gaussian_weights(self, folds: float) -> Array:
        return self.backend.to_device(self._leader.gaussian_weights(folds)[:, None])
