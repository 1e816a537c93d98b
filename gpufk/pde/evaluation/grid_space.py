"""The space of a graded or an upwind grid."""

from collections.abc import Sequence

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.pde.grids.assembled_operator import AssembledOperator
from gpufk.pde.grids.grid import Grid
from gpufk.pde.grids.kernel_operator import KernelOperator
from gpufk.pde.grids.operator import GridOperator
from gpufk.pde.grids.sampling import projected, sample
from gpufk.pde.grids.stencils import interpolation, places_of_start
from gpufk.pde.linear.solver import GridSolver
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, number, substituted
from gpufk.problem.starts import Law

from .requests import Flux
from .space import Space


def operator_on(dynamics: Dynamics, grid: Grid, backend: Backend) -> GridOperator:
    return (KernelOperator if dynamics.oscillator else AssembledOperator)(dynamics, grid, backend)


class GridSpace(Space):
    grid: Grid

    def __init__(self, dynamics: Dynamics, grid: Grid, backend: Backend, solver: str, tolerance: float) -> None:
        operator = operator_on(dynamics, grid, backend)
        super().__init__(dynamics, operator, GridSolver(operator, solver, tolerance))

    def _sample(self, node: Node) -> Array:
        return sample(node, self.grid, self.backend)

    def _collected(self, jump: Node) -> np.ndarray:
        if jump.operation != "greater":
            return super()._collected(jump)
        # A least speed falls between nodes, so they get their share of it.
        edges = self.grid.y.cell_edges
        beyond = np.maximum(np.abs(edges[1:]), np.abs(edges[:-1])) - jump.operands[1].value
        return np.clip(beyond / np.diff(edges), 0, 1)[self.operator.constraints.collectors % len(self.grid.y)]

    def _mean_over(self, laws: Sequence[Law]) -> list[np.ndarray]:
        grid, domain, means = self.grid, self.grid.domain, []
        for axis, law, interval, sides in zip(grid.axes, laws, domain.ranges, domain.sides, strict=True):
            places, masses = places_of_start(law, axis.nodes, interval, sides)
            nodes, weights = interpolation(axis, places, grid.high_order)
            means.append(np.bincount(nodes.ravel(), (weights * masses[:, None]).ravel(), len(axis)))
        return means

    def across(self, flux: Flux) -> tuple[np.ndarray, np.ndarray]:
        """The density and the speeds on a surface. Weights are the density times a spacing, and smooth in the index."""
        axis = self.grid.q
        along_q = np.zeros(len(self.grid.q))
        place = flux.place
        if axis.cell_edges[0] <= place <= axis.cell_edges[-1]:
            nodes, weights = interpolation(axis, np.array([place]), self.grid.high_order)
            nudge = 1e-7 * np.ptp(self.grid.domain.ranges[0])
            along_q[nodes] = weights * np.diff(axis.index_of(place + np.array([-nudge, nudge]))) / (2 * nudge)
        return along_q[:, None], projected(substituted(flux.speed, {"q": number(place)}), self.grid.y)
