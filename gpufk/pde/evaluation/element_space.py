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

    def __init__(self, dynamics: Motion, mesh: Mesh, backend: Backend, tolerance: float, is_refined: bool) -> None:
        operator = ElementOperator(in_general(dynamics), mesh, backend)
        super().__init__(dynamics, operator, FactoredSolver(operator, tolerance, is_refined))

    def _sample(self, node: Node) -> np.ndarray:
        return self.operator.sample(node).copy()

    def _mean_over(self, q: Law, y: Law) -> tuple[np.ndarray, np.ndarray]:
        """On an edge, a start reads the element that the method itself reads there, which is the more accurate."""
        mesh, domain, dynamics, found = self.grid, self.grid.domain, self.operator.dynamics, []
        speed = evaluate(dynamics.drifts["q"], {"q": q.centre, "y": y.centre, "t": 0.0})
        sides = [mesh.q.side_read_at(q.centre), mesh.y.side_read_at(y.centre)]
        if "q" not in dynamics.rough:
            sides[0] = (1 + float(np.sign(speed))) / 2
        if q.centre in domain.q_range:  # in a corner, it is the element that leads away from the wall
            sides[1] = float(q.centre == domain.q_range[0])
        for line, law, side, interval, ends in zip(
            mesh.lines, (q, y), sides, domain.ranges, domain.all_sides, strict=True
        ):
            places, masses = places_of_start(law, line.nodes, interval, ends)
            found.append(line.mean_over(places, masses, 1))
            if places[0] in line.edges and side < 1:
                found[-1] = side * found[-1] + (1 - side) * line.mean_over(places, masses, 0)
        return found[0], found[1]

    def shares(self, axis: int, edges: np.ndarray) -> np.ndarray:
        return (self.grid.y if axis else self.grid.q).shares(edges)

    def across(self, place: float, node: Node) -> tuple[np.ndarray, np.ndarray]:
        """On an edge, the density is that of the element from which the counted paths come."""
        mesh, (low, high) = self.grid, self.grid.domain.q_range
        values = self.operator.sample(node).reshape(mesh.shape)[1]
        speeds = evaluate(self.operator.dynamics.drifts["q"], {"q": place, "y": mesh.y.nodes})
        basis = mesh.q.basis(np.array([place]), int(np.sum(values * speeds) < 0))
        return basis.toarray()[0] / mesh.q.lengths * (low <= place <= high), values
