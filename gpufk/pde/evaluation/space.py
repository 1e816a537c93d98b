"""One grid with all that is computed on it, so that quantities share the work."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.backends.base import Array
from gpufk.base.caching import cached_property
from gpufk.pde.grids.operator import Operator
from gpufk.pde.linear.base import LinearSolver
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, at_time, evaluate
from gpufk.problem.starts import Law

from .requests import Flux

SIZE = "fabs"  # marks an absolute value that only sets a scale, so that its kink needs no care


def or_one(size: Any) -> np.ndarray:
    """A size that can be divided by."""
    return np.where(size, size, 1.0)


class Space(ABC):
    """Transposed solves give *weights*: probabilities on ordinary nodes, and on a wall's constraint nodes the flow
    of probability into the wall divided by the constraints' rate.

    The space of many points gives each grid function, and each number, a last axis for them.
    """

    _LIFT = 0.2  # of the slowest rate at which the model forgets
    points: tuple[int, ...] = ()  # the shape of a number

    def __init__(self, dynamics: Dynamics, operator: Operator, solver: LinearSolver) -> None:
        self.dynamics, self.operator, self.solver = dynamics, operator, solver
        self.grid, self.backend = operator.grid, operator.backend
        self._weights: dict[float, Array] = {}
        self._soon: dict[float, Array] = {}
        self._gaussians: dict[float, Array] = {}

    @abstractmethod
    def _sample(self, node: Node) -> Array:
        """A new array of the expression's values."""

    @abstractmethod
    def _mean_over(self, laws: Sequence[Law]) -> list[np.ndarray]:
        """The weights along each axis that give the mean of a function over a start."""

    @abstractmethod
    def across(self, flux: Flux) -> tuple[np.ndarray, np.ndarray]:
        """What turns weights into a density on its surface, and the speeds there. Both broadcast over the nodes."""

    def zeros(self, dtype: type = float) -> Array:
        return self.backend.xp.zeros((self.grid.size, *self.points), dtype)

    def dots(self, rows: Array, vector: Array) -> np.ndarray:
        return self.backend.dots(rows, vector)

    def dot(self, left: Array, right: Array) -> Any:
        return self.dots(left[None], right)[0]

    def factor(self, number: Any) -> Any:
        """A number from the host, as it can multiply a grid function."""
        return float(number)

    def constant(self, number: Any) -> Any:
        """A number from the host, as it can stand in an expression."""
        return float(number)

    def width(self, key: str) -> Any:
        return np.ptp(self.grid.domain.ranges[self.grid.domain.keys.index(key)])

    def values(self, node: Node) -> Array:
        """E f: the observable on ordinary nodes."""
        if node.operation == SIZE:
            return abs(self.values(node.operands[0]))
        return self.operator.mask(self._sample(node))

    @cached_property
    def ones(self) -> Array:
        return self.values(ONE)

    def _collected(self, jump: Node) -> np.ndarray:
        """What a path collects at each node where it is absorbed or, if no wall absorbs, rebounds."""
        constraints = self.operator.constraints
        state = self.grid.places_at(constraints.collectors) | {"restitution": constraints.restitutions}
        return evaluate(jump, state) + np.zeros(len(constraints.collectors))

    def _scatter(self, nodes: np.ndarray, values: np.ndarray, out: Array) -> Array:
        if len(nodes):
            out[self.backend.to_device(nodes, np.int64)] = self.backend.to_device(values, float)
        return out

    def source(self, functional: PathFunctional, time: float = 0.0) -> Array:
        """The rate at which a functional accumulates, when multiplied by weights."""
        source = self.values(at_time(functional.integral, time))
        constraints = self.operator.constraints
        if functional.jump == ZERO:
            return source
        return self._scatter(constraints.collectors, constraints.rate * self._collected(functional.jump), source)

    def _spread(self, laws: Sequence[Law]) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that read a solution over a start. What passes through a constraint is on its row too."""
        constraints = self.operator.constraints
        along = self._mean_over(laws)
        used = np.ix_(*map(np.flatnonzero, along))
        weights: Any = math.prod(on_axis[nodes] for on_axis, nodes in zip(along, used, strict=True))
        waves = [(np.ravel_multi_index(used, self.grid.shape).ravel(), weights.ravel())]
        while len(nodes := waves[-1][0]):
            tied = np.flatnonzero(np.isin(nodes, constraints.rows))
            tied_node, entry = np.nonzero(nodes[tied, None] == constraints.rows)
            waves.append((constraints.columns[entry], waves[-1][1][tied[tied_node]] * constraints.weights[entry]))
        nodes, places = np.unique(np.concatenate([nodes for nodes, _ in waves]), return_inverse=True)
        return nodes, np.bincount(places, np.concatenate([weights for _, weights in waves]))

    def point_weights(self, q: float, y: float) -> Array:
        """The weights that read a solution at a point, with a third state as it starts."""
        return self.operator.mask(self._scatter(*self._spread([Law(q), Law(y), *self._laws[2:]]), self.zeros()))

    @property
    def _laws(self) -> list[Law]:
        return [self.operator.dynamics.laws.get(key, Law(0.0)) for key in self.grid.domain.keys]

    @cached_property
    def spread_start(self) -> tuple[np.ndarray, np.ndarray]:
        return self._spread(self._laws)

    @cached_property
    def start(self) -> Array:
        return self.operator.mask(self._scatter(*self.spread_start, self.zeros()))

    def jump_at_start(self, jump: Node) -> Any:
        """What a start on or beside a wall collects at once."""
        nodes, weights = self.spread_start
        _, on_wall, collector = np.intersect1d(nodes, self.operator.constraints.collectors, return_indices=True)
        return (weights[on_wall] * self._collected(jump)[collector].T).sum(axis=-1)

    def _gaussian_along(self, axis: int, folds: float) -> np.ndarray:
        """Each node's share of an axis, times a Gaussian that falls by that many e-folds toward far boundaries."""
        domain, along = self.grid.domain, self.grid.axes[axis]
        chart = domain.axes[axis].chart
        sides = domain.sides[axis]
        places = np.append(along.nodes, domain.ranges[axis])
        places = chart.coordinate(places) if chart else places
        offsets = (2 * places[:-2] - places[-2:].sum()) / (places[-1] - places[-2])
        is_rare = [kind == "cut" or (domain.walls_are_far and kind != "wrap") for kind in sides]
        shares = along.lengths / along.lengths.sum()
        shares[[0, -1]] += 0.05 * np.isin(sides, ("yield", "hold"))  # such a wall holds more than its width
        shares *= np.exp(-folds * np.minimum(offsets**2, 1) * np.where(offsets < 0, *is_rare))
        return shares / shares.sum()

    def gaussian_weights(self, folds: float) -> Array:
        if folds not in self._gaussians:
            parts = (self.grid.spread(axis, self._gaussian_along(axis, folds)) for axis in range(len(self.grid.axes)))
            self._gaussians[folds] = reduce(mul, map(self.backend.to_device, parts)).reshape(-1)
        return self._gaussians[folds]

    @property
    def likely(self) -> Array:
        """A guess at the weights, with the truncation boundaries at six deviations."""
        return self.gaussian_weights(18)

    def soon(self, shift: float) -> Array:
        """The weights up to a time of about 1/shift, and a little of that guess for all later times."""
        if shift not in self._soon:
            weights = self.solver.solve(shift, shift * self.start, self.zeros(), transposed=True)
            self._soon[shift] = abs(self.operator.mask(weights)) + 0.1 * abs(self.start) + 1e-3 * self.likely
        return self._soon[shift]

    def typical(self, values: Array, weights: Array | None = None) -> Any:
        """The root mean square, by default over most of the domain."""
        return np.sqrt(self.dot(self.gaussian_weights(3) if weights is None else weights, values * values))

    @property
    def lift(self) -> float:
        return self._LIFT / self.grid.domain.correlation_time

    def weights(self, discount: float = 0.0) -> Array:
        """λ ∫ e^(−λt) p(t) dt, which for λ = 0 is the stationary distribution.

        A rank-one term fixes the total at 1. That makes λ = 0 solvable, and a small λ as easy as a large one.
        """
        if discount not in self._weights:
            rank_one = self.lift * self.start, self.ones
            weights = self.solver.solve(
                discount, (discount + self.lift) * self.start, self.zeros(), transposed=True, rank_one=rank_one,
                lift=self.lift,
            )  # fmt: skip
            self._weights[discount] = weights / self.factor(self.dot(weights, self.ones))
        return self._weights[discount]

    def potential(self, shift: complex, source: Array) -> Array:
        """(shift − L)⁻¹ source, less a constant: the constant is lift × (its value at the start) / shift."""
        dtype = complex if isinstance(shift, complex) else float
        rank_one = self.lift * self.ones, self.start
        return self.solver.solve(shift, source.astype(dtype), self.zeros(dtype), rank_one=rank_one, lift=self.lift)

    def discounted(self, discount: float, source: Array) -> Array:
        """E ∫ e^(−λt) g dt from every node."""
        potential = self.potential(discount, source)
        return potential + self.factor(self.lift * self.dot(self.start, potential) / discount)

    @cached_property
    def outflow(self) -> Array:
        return self.source(PathFunctional(jump=ONE)) if self.grid.domain.absorbs else self.zeros()

    def step_weights(self, shift: float, rhs: Array, out: Array, time: float, nearby: float) -> None:
        """Solve a time step's transposed system.

        After a step much longer than the correlation time, a residual would hide an error in the total, so the balance
        of probability is then added as a rank-one term.
        """
        rank_one, lift = None, self.lift * (shift < self.lift)
        if lift:
            rank_one = lift * self.start, self.ones + self.outflow / shift
            rhs += self.factor(self.dot(rhs, self.ones) / shift) * rank_one[0]
        self.solver.solve(shift, rhs, out, transposed=True, time=time, frozen_at=nearby, rank_one=rank_one, lift=lift)

    @cached_property
    def _recycled(self) -> Array:
        """The stationary weights if absorbed paths are put back at the start. Ratios of their flows and their mass keep
        their relative accuracy however rare an exit is."""
        start = self.start / self.factor(1 - self.jump_at_start(ONE))
        rank_one = start, self.lift * self.ones - self.outflow
        rhs = self.lift * start
        return self.solver.solve(0.0, rhs, self.zeros(), transposed=True, rank_one=rank_one, lift=self.lift)

    def exit_rate(self) -> Any:
        """One over the mean exit time."""
        weights = self._recycled
        return self.dot(weights, self.outflow) / ((1 - self.jump_at_start(ONE)) * self.dot(weights, self.ones))

    def mean_at_exit(self, node: Node) -> Any:
        per_cycle = self.dot(self._recycled, self.source(PathFunctional(jump=node)))
        later = per_cycle / self.dot(self._recycled, self.outflow)
        return self.jump_at_start(node) + (1 - self.jump_at_start(ONE)) * later
