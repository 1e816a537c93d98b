"""One grid with all that is computed on it, so that quantities share the work."""

from functools import cached_property

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.pde.grids.grid import Grid
from gpufk.pde.grids.kinds import operator_on
from gpufk.pde.grids.sampling import sample
from gpufk.pde.grids.stencils import weights_of_start
from gpufk.pde.linear.solver import LinearSolver
from gpufk.problem.expressions import ONE, ZERO, Node, at_time, evaluate
from gpufk.problem.motion import Motion
from gpufk.problem.starts import Law


class Space:
    """Transposed solves give *weights*: probabilities on ordinary nodes, and on a wall's constraint nodes the flow
    of probability into the wall divided by the constraints' rate."""

    def __init__(self, dynamics: Motion, grid: Grid, backend: Backend, solver: str, tolerance: float) -> None:
        self.dynamics, self.grid, self.backend = dynamics, grid, backend
        self.operator = operator_on(dynamics, grid, backend)
        self.solver = LinearSolver(self.operator, solver, tolerance)
        self._weights: dict[float, Array] = {}

    def zeros(self, dtype: type = float) -> Array:
        return self.backend.xp.zeros(self.grid.size, dtype)

    def dot(self, left: Array, right: Array) -> float:
        return float(self.backend.dots(left[None], right)[0])

    def values(self, node: Node) -> Array:
        """E f: the observable on ordinary nodes."""
        return self.operator.mask(sample(node, self.grid, self.backend))

    @cached_property
    def ones(self) -> Array:
        return self.values(ONE)

    def _collected(self, jump: Node) -> np.ndarray:
        """What a path collects at each node where it is absorbed or, if no wall absorbs, rebounds."""
        grid, constraints = self.grid, self.operator.constraints
        i, j = np.divmod(constraints.collectors, len(grid.y))
        if jump.operation == "greater":  # a least speed falls between nodes, so they get their share of it
            edges = np.abs(grid.y.cell_edges)
            return np.clip(
                (np.maximum(edges[1:], edges[:-1]) - jump.operands[1].value) / np.diff(grid.y.cell_edges), 0, 1
            )[j]
        return (
            evaluate(jump, {"q": grid.q.nodes[i], "y": grid.y.nodes[j], "restitution": constraints.restitutions})
            + 0.0 * j
        )

    def _scatter(self, nodes: np.ndarray, values: np.ndarray, out: Array) -> Array:
        if len(nodes):
            out[self.backend.to_device(nodes, np.int64)] = self.backend.to_device(values, float)
        return out

    def source(self, functional: PathFunctional, time: float = 0.0) -> Array:
        """The rate at which a functional accumulates, when multiplied by weights."""
        source, constraints = self.values(at_time(functional.integral, time)), self.operator.constraints
        if functional.jump == ZERO:
            return source
        return self._scatter(constraints.collectors, constraints.rate * self._collected(functional.jump), source)

    def _spread(self, q: Law, y: Law) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and weights that read a solution over a start. What passes through a constraint is on its row too."""
        grid, domain, constraints = self.grid, self.grid.domain, self.operator.constraints
        i, q_weights = weights_of_start(grid.q, q, grid.high_order, domain.q_range, domain.sides)
        j, y_weights = weights_of_start(grid.y, y, grid.high_order, domain.y_range, domain.y_sides)
        waves = [((i[:, None] * len(grid.y) + j).ravel(), np.outer(q_weights, y_weights).ravel())]
        while len(nodes := waves[-1][0]):
            tied = np.flatnonzero(np.isin(nodes, constraints.rows))
            own, entry = np.nonzero(nodes[tied, None] == constraints.rows)
            waves.append((constraints.columns[entry], waves[-1][1][tied[own]] * constraints.weights[entry]))
        nodes, places = np.unique(np.concatenate([nodes for nodes, _ in waves]), return_inverse=True)
        return nodes, np.bincount(places, np.concatenate([weights for _, weights in waves]))

    def point_weights(self, q: float, y: float) -> Array:
        return self.operator.mask(self._scatter(*self._spread(Law(q), Law(y)), self.zeros()))

    @cached_property
    def _spread_start(self) -> tuple[np.ndarray, np.ndarray]:
        return self._spread(self.dynamics.laws["q"], self.dynamics.laws.get("y", Law(0.0)))

    @cached_property
    def start(self) -> Array:
        return self.operator.mask(self._scatter(*self._spread_start, self.zeros()))

    def jump_at_start(self, jump: Node) -> float:
        """What a start on or beside a wall collects at once."""
        nodes, weights = self._spread_start
        _, on_wall, collector = np.intersect1d(nodes, self.operator.constraints.collectors, return_indices=True)
        return float((weights[on_wall] * self._collected(jump)[collector]).sum())

    @property
    def _lift(self) -> float:
        """A rate somewhat below the slowest at which the model forgets."""
        return 0.2 / self.grid.domain.memory

    def weights(self, discount: float = 0.0) -> Array:
        """λ ∫ e^(−λt) p(t) dt, which for λ = 0 is the stationary distribution.

        A rank-one term fixes the total at 1. That makes λ = 0 solvable, and a small λ as easy as a large one.
        """
        if discount not in self._weights:
            rank_one = self._lift * self.start, self.ones
            self._weights[discount] = self.solver.solve(
                discount, (discount + self._lift) * self.start, self.zeros(), transposed=True, rank_one=rank_one,
                lift=self._lift,
            )  # fmt: skip
        return self._weights[discount]

    def potential(self, shift: complex, source: Array) -> Array:
        """(shift − L)⁻¹ source, less a constant: the constant is lift × (its value at the start) / shift."""
        dtype = complex if isinstance(shift, complex) else float
        rank_one = self._lift * self.ones, self.start
        return self.solver.solve(shift, source.astype(dtype), self.zeros(dtype), rank_one=rank_one, lift=self._lift)

    def discounted(self, discount: float, source: Array) -> Array:
        """E ∫ e^(−λt) g dt from every node."""
        potential = self.potential(discount, source)
        return potential + self._lift * self.dot(self.start, potential) / discount

    @cached_property
    def _outflow(self) -> Array:
        return self.source(PathFunctional(jump=ONE)) if self.grid.domain.absorbs else self.zeros()

    def step_weights(self, shift: float, rhs: Array, out: Array, time: float, nearby: float) -> None:
        """Solve a time step's transposed system. After a step much longer than the model's memory, a residual would
        hide an error in the total, so the balance of probability is then added as a rank-one term."""
        rank_one, lift = None, self._lift * (shift < self._lift)
        if lift:
            rank_one = lift * self.start, self.ones + self._outflow / shift
            rhs += self.dot(rhs, self.ones) / shift * rank_one[0]
        self.solver.solve(shift, rhs, out, transposed=True, time=time, frozen_at=nearby, rank_one=rank_one, lift=lift)

    @cached_property
    def _recycled(self) -> Array:
        """The stationary weights if absorbed paths are put back at the start. Ratios of their flows and their mass keep
        their relative accuracy however rare an exit is."""
        start = self.start / (1 - self.jump_at_start(ONE))
        rank_one = start, self._lift * self.ones - self._outflow
        return self.solver.solve(
            0.0, self._lift * start, self.zeros(), transposed=True, rank_one=rank_one, lift=self._lift
        )

    def exit_rate(self) -> float:
        """One over the mean exit time."""
        weights = self._recycled
        return self.dot(weights, self._outflow) / ((1 - self.jump_at_start(ONE)) * self.dot(weights, self.ones))

    def mean_at_exit(self, node: Node) -> float:
        later = self.dot(self._recycled, self.source(PathFunctional(jump=node))) / self.dot(
            self._recycled, self._outflow
        )
        return self.jump_at_start(node) + (1 - self.jump_at_start(ONE)) * later
