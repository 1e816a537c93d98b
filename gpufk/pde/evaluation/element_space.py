"""The space of a mesh of spectral elements."""

import numpy as np

from gpufk.backends import Backend
from gpufk.pde.elements.mesh import Mesh
from gpufk.pde.elements.operator import ElementOperator
from gpufk.pde.grids.kinds import in_general
from gpufk.pde.grids.stencils import places_of_start
from gpufk.pde.linear.factored import FactoredSolver
from gpufk.problem.expressions import Node, evaluate
from gpufk.problem.motion import Motion
from gpufk.problem.starts import Law

from .space import Space


class ElementSpace(Space):
    grid: Mesh
    operator: ElementOperator
    solver: FactoredSolver

    _LIFT = 2e-3  # factors are exact, so the nearer they are to the true matrix, the fewer solves it takes

    def __init__(self, dynamics: Motion, mesh: Mesh, backend: Backend, tolerance: float) -> None:
        operator = ElementOperator(in_general(dynamics), mesh, backend)
        super().__init__(dynamics, operator, FactoredSolver(operator, tolerance))

    def _sample(self, node: Node) -> np.ndarray:
        return self.operator.sample(node).copy()

    def _mean_over(self, q: Law, y: Law) -> tuple[np.ndarray, np.ndarray]:
        """On an edge, a start reads the element that the method itself reads there, which is the more accurate."""
        mesh, domain, dynamics, found = self.grid, self.grid.domain, self.operator.dynamics, []
        speed = evaluate(dynamics.drifts["q"], {"q": q.centre, "y": y.centre, "t": 0.0})
        # In a corner it is the element that leads away from the wall.
        sides = int("q" in dynamics.rough or speed >= 0), int(q.centre < domain.q_range[1])
        for line, law, side, *extent in zip(
            (mesh.q, mesh.y), (q, y), sides, domain.ranges, (domain.sides, domain.y_sides), strict=True
        ):
            places, masses = places_of_start(law, line.nodes, *extent)
            found.append(masses @ line.basis(places, side))
        return found[0], found[1]

    def shares(self, axis: int, edges: np.ndarray) -> np.ndarray:
        return (self.grid.y if axis else self.grid.q).shares(edges)

    def across(self, place: float, node: Node) -> tuple[np.ndarray, np.ndarray]:
        line, (low, high) = self.grid.q, self.grid.domain.q_range
        along_q = line.basis(np.array([place])).toarray()[0] / line.lengths * (low <= place <= high)
        return along_q, self.operator.sample(node).reshape(self.grid.shape)[1]
