"""Solving (shift E − L) u = b and its transpose: which solver, how much memory, and the solve itself."""

import math
from typing import Any

from gpufk import backends
from gpufk.backends import Backend, Workload, machine
from gpufk.backends.base import Array
from gpufk.base import deadline
from gpufk.base.caching import cached_property
from gpufk.base.errors import TooLargeError
from gpufk.pde.domain.choice import axes_of
from gpufk.pde.grids.operator import GridOperator
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import PDE

from .arnoldi import Map
from .base import LinearSolver
from .krylov import Gmres
from .preconditioners import PRECONDITIONERS
from .richardson import Richardson

# Unknowns up to which sparse LU is the fastest; docs/performance.md has the measurements.
_LARGEST_DIRECT = 3_000
_LARGEST_DIRECT_WITH_NUMPY = 700_000
_LARGEST_STATIONARY_ILU = 1_000_000  # here multigrid draws level on two cores, and it can use more
# An iteration of GMRES with multigrid, and how many a solve on all its grids takes.
_LAUNCHES, _LINKS_A_LEVEL, _BYTES_AN_UNKNOWN = 13, 50, 500
_ITERATIONS = {"upwind": 12, "graded": 30, "in time": 1000}
_MOST_UNKNOWNS = 2**31 - 1


def _fastest_solver(backend: Backend, dynamics: Dynamics, unknowns: int, transient: bool) -> str:
    if not (mass := dynamics.oscillator):
        return "direct"
    if not backend.on_host:
        return "multigrid"
    if unknowns <= (_LARGEST_DIRECT if backend.compiles else _LARGEST_DIRECT_WITH_NUMPY):
        return "direct"
    # An ILU sweep carries the solution through one rebound, and a nearly elastic mass remembers many.
    rebounds_last = mass.wall == "impact" and mass.restitution > 0.9
    small_or_stepping = transient or unknowns <= _LARGEST_STATIONARY_ILU
    return "ilu" if backend.compiles and small_or_stepping and not rebounds_last else "multigrid"


def _restart(high_order: bool) -> int:
    return 40 if high_order else 16


def memory_needed(backend: Backend, unknowns: int, solver: str, high_order: bool, vectors: int) -> float:
    """An upper estimate in bytes, with `vectors` grid functions beside the solver's own."""
    if solver == "direct":
        factors = _memory_of_lu(unknowns, high_order)
    else:
        factors = unknowns * (
            (20 if solver == "ilu" and backend.on_host else 56 + 8 * (not backend.on_host))
            + (0 if backend.compiles else 120)
        )
    return factors + unknowns * 8.0 * (_restart(high_order) + 3 + vectors)


def _memory_of_lu(unknowns: int, high_order: bool) -> float:
    return unknowns * (330 if high_order else 110) * math.log2(unknowns)


def require_memory(
    backend: Backend, resolution: int, solver: str, high_order: bool, vectors: int, axes: int = 2
) -> None:
    unknowns = (2 * resolution + 1) ** axes
    where = "memory" if backend.on_host else "the GPU's memory"
    needs = [(memory_needed(backend, unknowns, solver, high_order, vectors), backend.free_memory(), where)]
    if solver == "direct" and not backend.on_host:  # CuPy factors on the host, and then copies the factors
        needs.append((_memory_of_lu(unknowns, high_order), machine.free_memory(), "the host's memory"))
    for needed, free, where in needs:
        if needed > free or unknowns > _MOST_UNKNOWNS:
            other = ', or, for an oscillator, use solver="multigrid"' if solver == "direct" else ""
            raise TooLargeError(
                f"resolution {resolution:,} has {unknowns:,} unknowns and needs about {needed / 1e9:,.2f} GB of "
                f"{where}, but {free / 1e9:,.2f} GB is free: lower the resolution{other}"
            )


def _workload(method: PDE, resolution: int, transient: bool) -> Workload:
    lines = 2 * resolution + 1
    count = _ITERATIONS["in time" if transient else "upwind" if method.scheme == "upwind" else "graded"]
    return Workload(count * _LAUNCHES, count * _LINKS_A_LEVEL * math.log2(lines), count * _BYTES_AN_UNKNOWN * lines**2)


def choose_solver(
    dynamics: Dynamics, method: PDE, resolution: int, transient: bool, vectors: int
) -> tuple[Backend, str]:
    """The backend and the solver that were asked for, or the fastest, if the grid fits in memory."""

    def fitted(backend: Backend) -> tuple[Backend, str]:
        solver = method.solver
        if solver == "auto":
            solver = _fastest_solver(backend, dynamics, (2 * resolution + 1) ** 2, transient)
        require_memory(backend, resolution, solver, method.scheme == "graded", vectors, axes_of(dynamics))
        return backend, solver

    # The coarser grids of a fixed resolution run where it does, so that one run reports one backend.
    load = _workload(method, max(resolution, method.resolution or 0), transient)
    fastest = backends.select(method.backend, load if dynamics.oscillator else Workload())
    try:
        return fitted(fastest)
    except TooLargeError:
        if method.backend != "auto" or fastest.on_host:
            raise
    return fitted(backends.on_host())


class GridSolver(LinearSolver):
    """GMRES around a preconditioner, which is factored again only when the shift or the time changes."""

    def __init__(self, operator: GridOperator, name: str, tolerance: float) -> None:
        self.operator, self.name, self.tolerance = operator, name, tolerance
        self._preconditioner = PRECONDITIONERS[name](operator)
        self._factored: tuple[complex, float] | None = None
        self._is_exact = False
        self._krylov: dict[Any, Gmres] = {}
        self._richardson: Richardson | None = None

    def solve(
        self,
        shift: complex,
        rhs: Array,
        out: Array,
        *,
        transposed: bool = False,
        time: float = 0.0,
        frozen_at: float | None = None,
        rank_one: tuple[Array, Array] | None = None,
        lift: float = 0.0,
    ) -> Array:
        deadline.check()
        operator, backend = self.operator, self.operator.backend
        moment = (time if frozen_at is None else frozen_at) if operator.varies else 0.0
        may_be_exact = self.name == "direct" and rank_one is None and not operator.varies
        if self._factored != (shift + lift, moment):
            self._factored = None
            self._preconditioner.factor(shift + lift, moment)
            self._factored = shift + lift, moment
            self._is_exact = may_be_exact and self._inverts(shift)
        self.solves += 1
        if may_be_exact and self._is_exact:
            self._preconditioner.apply(transposed, rhs, out)
            return out

        def real_matrix(vector: Array, result: Array) -> None:
            operator.apply(shift.real, time, transposed, vector, result)
            if rank_one is not None:
                weight = backend.products(rank_one[1][None], vector, backend.xp.empty(1))
                backend.combine(weight, rank_one[0][None], result)

        def real_inverse(vector: Array, result: Array) -> None:
            self._preconditioner.apply(transposed, vector, result)

        is_complex = out.dtype.kind == "c"
        matrix = self._by_parts(real_matrix, shift.imag) if is_complex else real_matrix
        inverse = self._by_parts(real_inverse) if is_complex and not self._preconditioner.is_complex else real_inverse
        if out.dtype not in self._krylov:
            self._krylov, self._richardson = {}, None  # free their vectors first
            self._krylov[out.dtype] = Gmres(backend, out.size, _restart(operator.grid.high_order), out.dtype)
        gmres, is_done = self._krylov[out.dtype], False
        if shift.real and rank_one is None and not is_complex and not operator.grid.high_order:
            self._richardson = self._richardson or Richardson(backend, *gmres.room)
            key = None if operator.varies or self.name == "direct" else (self._factored, shift, transposed)
            iterations, is_done = self._richardson.solve(matrix, inverse, rhs, out, self.tolerance, shift.real, key)
            self.iterations += iterations
        if not is_done:
            self.iterations += gmres.solve(matrix, inverse, rhs, out, self.tolerance)
        return out

    def _inverts(self, shift: complex) -> bool:
        """LU factors that give back a known vector need no residual for each solve."""
        if isinstance(shift, complex):
            return False
        xp, size = self.operator.backend.xp, self.operator.grid.size
        known = xp.cos(xp.arange(size) * 0.7)
        rhs = xp.empty(size)
        solution = xp.empty(size)
        self.operator.apply(shift, 0.0, False, known, rhs)
        self._preconditioner.apply(False, rhs, solution)
        return bool(abs(solution - known).max() < self.tolerance)

    @cached_property
    def _room_for_parts(self) -> tuple[Array, Array]:
        """Room for the parts of a complex vector and of its image, and the diagonal of E."""
        xp, size = self.operator.backend.xp, self.operator.grid.size
        return xp.empty((2, 2, size)), self.operator.mask(xp.ones(size))

    def _by_parts(self, real_map: Map, twist: float = 0.0) -> Map:
        """The map plus i twist E. The kernels are real, so a complex vector goes through them twice."""
        backend, ((parts, images), live) = self.operator.backend, self._room_for_parts

        def complex_map(vector: Array, result: Array) -> None:
            backend.by_chunks("split_parts", vector.size, vector.view(float), parts)
            for part, image in zip(parts, images, strict=True):
                real_map(part, image)
            backend.by_chunks("join_parts", vector.size, images, twist, live, vector.view(float), result.view(float))

        return complex_map
