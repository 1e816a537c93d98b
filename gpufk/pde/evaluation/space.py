"""One grid with all that is computed on it, so that quantities share the work."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.pde.grids.grid import Grid
from gpufk.pde.grids.operator import Operator
from gpufk.pde.grids.sampling import sample
from gpufk.pde.grids.stencils import interpolation
from gpufk.pde.linear.solver import LinearSolver
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, evaluate


class Space:
    """Transposed solves give *weights*: probabilities on ordinary nodes, and on a wall's constraint nodes the flow
    of probability into the wall divided by the constraints' rate."""

    def __init__(self, dynamics: Dynamics, grid: Grid, backend: Backend, solver: str, tolerance: float) -> None:
        self.dynamics, self.grid, self.backend = dynamics, grid, backend
        self.operator = Operator(dynamics, grid, backend)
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

    def _wall_values(self, jump: Node) -> dict[int, float]:
        """What a path collects at each node where it is absorbed or, if no wall absorbs, rebounds."""
        (lines, length), sides = self.grid.shape, self.grid.domain.sides
        collected = np.zeros(length) + evaluate(jump, {"y": self.grid.y.nodes})
        if jump.operation == "greater":  # a least speed falls between nodes, so they get their share of it
            edges = np.abs(self.grid.y.cell_edges)
            collected = np.clip(
                (np.maximum(edges[1:], edges[:-1]) - jump.operands[1].value) / np.diff(self.grid.y.cell_edges), 0, 1
            )
        return {
            side * (lines - 1) * length + j: collected[j]
            for side in (0, 1)
            if sides[side] == ("absorb" if "absorb" in sides else "impact")
            for j in np.flatnonzero(self.operator.constraints.pinned[2 * side]).tolist()
        }

    def _scatter(self, entries: dict[int, float], out: Array) -> Array:
        if entries:
            out[self.backend.to_device(list(entries), np.int64)] = self.backend.to_device(list(entries.values()), float)
        return out

    def source(self, functional: PathFunctional) -> Array:
        """The rate at which a functional accumulates, when multiplied by weights."""
        source = self.values(functional.integral)
        if functional.jump == ZERO:
            return source
        rate = self.operator.constraints.rate
        return self._scatter({node: rate * value for node, value in self._wall_values(functional.jump).items()}, source)

    def point(self, q: float, y: float) -> tuple[dict[int, float], dict[int, float]]:
        """Weights that read a solution at a point: on ordinary nodes, and what passed through constraints to them."""
        grid, constraints = self.grid, self.operator.constraints
        (i, q_weights), (j, y_weights) = (
            interpolation(axis, np.array([value]), grid.high_order) for axis, value in ((grid.q, q), (grid.y, y))
        )
        nodes, weights = (i.T * len(grid.y) + j).ravel().tolist(), (q_weights.T * y_weights).ravel().tolist()
        pending = [(node, weight) for node, weight in zip(nodes, weights, strict=True) if weight]
        ordinary: dict[int, float] = defaultdict(float)
        passed: dict[int, float] = defaultdict(float)
        while pending:
            node, weight = pending.pop()
            (passed if node in constraints.nodes else ordinary)[node] += weight
            tied = constraints.rows == node
            pending += zip(constraints.columns[tied].tolist(), weight * constraints.weights[tied], strict=True)
        return ordinary, passed

    def point_weights(self, q: float, y: float) -> Array:
        return self._scatter(self.point(q, y)[0], self.zeros())

    @cached_property
    def start(self) -> Array:
        return self.point_weights(*self.dynamics.start)

    def jump_at_start(self, jump: Node) -> float:
        """What a start on or beside a wall collects at once."""
        collected = self._wall_values(jump) if jump != ZERO else {}
        return sum(weight * collected.get(node, 0) for node, weight in self.point(*self.dynamics.start)[1].items())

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
        return self.source(PathFunctional(jump=ONE)) if "absorb" in self.grid.domain.sides else self.zeros()

    def step_weights(self, shift: float, rhs: Array, out: Array, time: float, nearby: float) -> None:
        """Solve a time step's transposed system. After a step much longer than the model's memory, a residual would
        hide an error in the total, so the balance of probability is then added as a rank-one term."""
        rank_one, lift = None, self._lift * (shift < self._lift)
        if lift:
            rank_one = lift * self.start, self.ones + self._outflow / shift
            rhs += self.dot(rhs, self.ones) / shift * rank_one[0]
        self.solver.solve(shift, rhs, out, transposed=True, time=time, frozen_at=nearby, rank_one=rank_one, lift=lift)

    def exit_rate(self) -> float:
        """One over the mean exit time. Absorbed paths are put back at the start, and the rate is outflow over mass,
        both of which keep their relative accuracy however rare an exit is."""
        outflow, at_once = self._outflow, self.jump_at_start(ONE)
        start = self.start / (1 - at_once)
        rank_one = start, self._lift * self.ones - outflow
        weights = self.solver.solve(
            0.0, self._lift * start, self.zeros(), transposed=True, rank_one=rank_one, lift=self._lift
        )
        return self.dot(weights, outflow) / ((1 - at_once) * self.dot(weights, self.ones))
