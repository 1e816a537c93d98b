"""How large a mesh may be, and where it is solved. Memory is estimated before anything is allocated."""

from gpufk import backends
from gpufk.backends import Backend, Workload, machine
from gpufk.base.errors import TooLargeError
from gpufk.pde.domain.choice import third_rests
from gpufk.pde.elements.hermite import HermiteAxis
from gpufk.pde.elements.mesh import Mesh
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Power, takes_time_steps
from gpufk.pde.linear.gauss_seidel import RESTART

from .fitting import base_mesh_for
from .levels import levels_for

VECTORS_PER_DEGREE = 20  # the most in a Krylov space
_MOST_UNKNOWNS = 250_000
_BYTES_PER_UNKNOWN = 12_000  # for two meshes at once, each with a few factors and a Krylov space
_MOST_ENTRIES = 3e8  # in the factors of three states, which then take minutes
_SAVED_BY_LIKE_PLANES = 8  # they share one set of factors, and most of what is left is on the walls
_SOLVES, _LAUNCHES_A_SOLVE, _BYTES_AN_ENTRY = 200, 25, 12


def _thickness(problem: Problem, mesh: Mesh) -> int:
    """The planes that are factored as one."""
    return 1 if third_rests(problem.dynamics) or isinstance(mesh.third, HermiteAxis) else mesh.degree + 1


def _entries(problem: Problem, mesh: Mesh) -> float:
    """The entries of the factors of three states, if no two planes were alike."""
    return mesh.size * _thickness(problem, mesh) * 16 * (mesh.degree + 1)


def _workload(problem: Problem, mesh: Mesh) -> Workload:
    """A block goes through the columns of both triangles one by one, for each half of the planes."""
    columns = 4 * _thickness(problem, mesh) * mesh.shape[0] * mesh.shape[1]
    return Workload(_SOLVES * _LAUNCHES_A_SOLVE, _SOLVES * columns, _SOLVES * _BYTES_AN_ENTRY * _entries(problem, mesh))


def is_within_reach(problem: Problem, mesh: Mesh) -> bool:
    return _entries(problem, mesh) <= _MOST_ENTRIES if mesh.domain.dimension == 3 else mesh.size <= _MOST_UNKNOWNS


def is_worth_fitting(problem: Problem, mesh: Mesh) -> bool:
    """Whether a coarsest mesh leaves room for a few finer ones."""
    return (
        _entries(problem, mesh) <= _MOST_ENTRIES / 12
        if mesh.domain.dimension == 3
        else mesh.size <= _MOST_UNKNOWNS / 10
    )


def bytes_needed(problem: Problem, mesh: Mesh) -> float:
    if mesh.domain.dimension < 3:
        return mesh.size * _BYTES_PER_UNKNOWN
    dynamics = problem.dynamics
    is_complex = any(isinstance(request, Power) and any(request.frequencies) for request in problem.requests)
    is_reduced = is_complex or any(map(takes_time_steps, problem.requests))
    vectors = 60 + (250 + RESTART) * (not third_rests(dynamics)) + 3 * VECTORS_PER_DEGREE * mesh.degree * is_reduced
    # Each entry is kept with its row, for both ways of solving, and a run may keep the factors of a few shifts.
    factors = 24 * _entries(problem, mesh) * (3 if dynamics.depends_on_time or is_complex else 1.5)
    are_alike = dynamics.oscillator and third_rests(dynamics) and not dynamics.oscillator.feels_delta
    return factors / (_SAVED_BY_LIKE_PLANES if are_alike else 1) + 8 * vectors * mesh.size


def backend_for(problem: Problem, mesh: Mesh) -> Backend:
    """The backend for a mesh that fits in memory. Factors are made on the host, so it must fit there too."""
    name = problem.method.backend
    needed = bytes_needed(problem, mesh)
    backend = backends.select(name, _workload(problem, mesh) if mesh.domain.dimension == 3 else Workload())
    if not backend.on_host and name == "auto" and (mesh.domain.dimension < 3 or needed > backend.free_memory()):
        backend = backends.on_host()
    free = min(backend.free_memory(), machine.free_memory())
    advice = 'scheme="graded" or ' * (mesh.domain.dimension < 3)
    if needed > free or not is_within_reach(problem, mesh):
        lacking = f"needs about {needed / 1e9:.2g} GB, and {free / 1e9:.2g} GB is free"
        cause = lacking if needed > free else "is too large"
        raise TooLargeError(f"a mesh of {mesh.size:,} unknowns {cause}: use {advice}Monte Carlo, method MonteCarlo()")
    return backend


def require_memory_budget(problem: Problem) -> None:
    """Raises if no domain can hold the motion, or if the three meshes of any answer in three states cannot fit."""
    if (domain := problem.first_domain()).dimension == 3:
        backend_for(problem, base_mesh_for(problem, domain).mesh(levels_for(problem, domain, False)[2]))
