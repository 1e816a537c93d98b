"""The space of a mesh of spectral elements."""

from collections.abc import Sequence

import numpy as np

from gpufk import backends
from gpufk.analysis.reduction import in_general
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.pde.domain.choice import third_rests
from gpufk.pde.elements.box_operator import BoxOperator
from gpufk.pde.elements.hermite import HermiteAxis
from gpufk.pde.elements.mesh import Mesh
from gpufk.pde.elements.operator import ElementOperator
from gpufk.pde.grids.stencils import places_of_start
from gpufk.pde.linear.factored import FactoredSolver
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, evaluate, number, substituted
from gpufk.problem.starts import Law

from .requests import Flux
from .space import Space

_SHARE_OF_AN_ATOM = 0.05
_LIFT_OF_A_REST = 1e-7  # of the motion's own rate, which leaves the factors half of their digits


class ElementSpace(Space):
    grid: Mesh
    operator: ElementOperator
    solver: FactoredSolver

    _LIFT = 2e-3  # factors are exact, so the nearer they are to the true matrix, the fewer solves it takes
    _PLANE: type[ElementOperator] = ElementOperator

    def __init__(self, dynamics: Dynamics, mesh: Mesh, backend: Backend, tolerance: float, is_refined: bool) -> None:
        kind = BoxOperator if mesh.domain.dimension == 3 else self._PLANE
        is_on_host = mesh.domain.dimension < 3 and not backend.on_host  # all but the factors
        operator = kind(in_general(dynamics), mesh, backends.on_host() if is_on_host else backend)
        super().__init__(dynamics, operator, FactoredSolver(operator, tolerance, is_refined, backend))
        if self.solver.is_iterative:  # a steeper Gaussian would misjudge corners so badly that GMRES stalls
            self.solver.weights = backend.to_host(self.gaussian_weights(3))

    @property
    def lift(self) -> float:
        """A small shift that makes L regular. A state that moves only on walls may settle far later than the others."""
        is_slow = (self.grid.domain.dimension == 3) and third_rests(self.dynamics)
        return _LIFT_OF_A_REST / self.grid.domain.time_scale if is_slow else super().lift

    def steer(self, force: np.ndarray | None = None, killing: np.ndarray | None = None) -> None:
        """Change a policy's rates, and forget what rested on the old ones."""
        given = (np.zeros(self.grid.size) if rates is None else rates for rates in (force, killing))
        self.operator.force, self.operator.killing = given
        self.solver.forget()
        self._weights.clear()

    def _sample(self, node: Node) -> Array:
        return self.backend.to_device(self.operator.sample(node).copy())

    def _gaussian_along(self, axis: int, folds: float) -> np.ndarray:
        line = self.grid.axes[axis]
        if isinstance(line, HermiteAxis):
            return line.lengths
        shares = super()._gaussian_along(axis, folds) + _SHARE_OF_AN_ATOM * (line.degrees[line.owners] == 0)
        return shares / shares.sum()

    def _mean_over(self, laws: Sequence[Law]) -> list[np.ndarray]:
        """The weights of a start. On an edge it reads the element that the method reads, which is the more accurate."""
        mesh, domain, dynamics, weights = self.grid, self.grid.domain, self.operator.dynamics, []
        state = {key: law.centre for key, law in zip(domain.keys, laws, strict=True)} | {"t": 0.0}
        axes = zip(domain.keys, mesh.axes, laws, domain.ranges, domain.sides, strict=True)
        for key, line, law, interval, ends in axes:
            if isinstance(line, HermiteAxis):
                weights.append(line.mean_of(law))
                continue
            side = line.side_read_at(law.centre)
            if key in dynamics.drifts and key not in dynamics.noisy:
                side = (1 + float(np.sign(evaluate(dynamics.drifts[key], state)))) / 2
            # In a corner, it is the element that leads away from the wall.
            if key == "y" and state["q"] in domain.ranges[0]:
                side = float(state["q"] == domain.ranges[0][0])
            places, masses = places_of_start(law, line.nodes, interval, ends)
            weights.append(line.mean_over(places, masses, 1))
            if places[0] in line.edges and side < 1:
                weights[-1] = side * weights[-1] + (1 - side) * line.mean_over(places, masses, 0)
        return weights

    def across(self, flux: Flux) -> tuple[np.ndarray, np.ndarray]:
        """The density and the speeds on a surface. On an edge, the density is that of the upwind element."""
        mesh = self.grid
        axis = self.grid.domain.keys.index(flux.key)
        line = mesh.axes[axis]
        low, high = mesh.domain.ranges[axis]
        on_it = {flux.key: number(flux.place) - flux.offset}
        speeds = self.operator.sample(substituted(flux.speed, on_it)).reshape(mesh.shape)
        drifts = evaluate(substituted(self.operator.dynamics.drifts[flux.key], on_it), mesh.places | {"t": 0.0})
        places = evaluate(on_it[flux.key], mesh.places) + np.zeros([1] * len(mesh.shape))
        basis = line.basis(places.ravel(), int(np.sum(speeds * drifts) < 0)).toarray() / line.lengths
        basis *= ((low <= places) & (places <= high)).reshape(-1, 1)
        return basis.reshape(*places.shape, -1).swapaxes(axis, -1)[..., 0], speeds
