"""The generator on a grid, in the form  E u′ = L u.  E is 1 on ordinary rows and 0 on constraint rows."""

from abc import ABC, abstractmethod
from typing import Any

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.errors import Unsuited, unsuited
from gpufk.problem.dynamics import Dynamics

from .constraints import Constraints
from .grid import Grid, Nodes


class Operator:
    """The matrices `shift` E − L at any time."""

    def __init__(self, dynamics: Dynamics, grid: Nodes, backend: Backend, constraints: Constraints) -> None:
        self.dynamics, self.grid, self.backend, self.constraints = dynamics, grid, backend, constraints
        self.varies = any("t" in node.variables for node in dynamics.coefficients)
        self._constraint_nodes = backend.to_device(constraints.nodes, "int64")

    def mask(self, vector: Array) -> Array:
        """Multiply by E, in place."""
        nodes = self._constraint_nodes
        if self.backend.on_host or vector.dtype.kind not in "fc" or not vector.flags.c_contiguous:
            vector[nodes] = 0
        elif len(nodes):  # CuPy would compile a kernel for each type
            parts = vector.nbytes // 8 // len(vector)
            self.backend.module("vectors.cu").launch("clear_places", len(nodes), 1, nodes, parts, vector.view(float))
        return vector

    def _not_finite(self, time: float) -> Unsuited:
        if self.dynamics.poles:
            return unsuited(f"the grid meets a pole of the drift, at {self.dynamics.pole_places}")
        return Unsuited(
            f"the drift is not finite everywhere on the grid at t = {time:g}: check its divisions, and the "
            "arguments of sqrt, log and powers. If no path goes there, use MonteCarlo"
        )


class GridOperator(Operator, ABC):
    """An operator that iterative solvers can apply."""

    grid: Grid

    @abstractmethod
    def apply(self, shift: float, time: float, transposed: bool, vector: Array, out: Array) -> None:
        """out = (shift E − L) vector, or the same with the transpose."""

    @abstractmethod
    def matrix(self, shift: complex, time: float) -> Any:
        """shift E − L as a CSR matrix, where the backend keeps its arrays."""
