"""The levels of a refinement, and how large a mesh may be."""

import os
from collections.abc import Sequence

from gpufk import backends
from gpufk.backends import Backend
from gpufk.base.errors import TooLargeError
from gpufk.pde.elements.mesh import Level, Mesh
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import counts, feels_corners
from gpufk.pde.grids.domain import Domain

# The degree, and the pieces into which each element of the outline is cut.
_LEVELS = (3, 1), (4, 1), (5, 1), (6, 1), (8, 1), (10, 1), (12, 1), (10, 2), (12, 2), (12, 3), (12, 4)
_MANY_DIGITS = 1e-7  # a tolerance below which the odd degrees get there with a smaller last mesh
_LEVELS_FOR_MANY = ((4, 1), (5, 1), (7, 1), (9, 1), (11, 1), (13, 1), (12, 2), (12, 3), (12, 4))
_LEVELS_OF_A_BOX = (3, 1), (4, 1), (5, 1), (6, 1), (8, 1), (10, 1), (12, 1)
_MOST_UNKNOWNS, _MOST_IN_A_BOX = 250_000, 2_000_000
_BYTES_PER_UNKNOWN = 12_000  # for two meshes at once, each with a few factors and a Krylov space
_LEAST_FOR_A_GPU = 300_000


def levels_for(problem: Problem, domain: Domain, is_timed: bool) -> Sequence[Level]:
    """Time steps are dear, so they begin a level lower."""
    rtol, requests = problem.method.rtol, problem.requests
    first_depth = 1 + (rtol < 5e-4 and not is_timed) + any(map(feels_corners, requests))
    # Ever smaller impacts pile up in a corner, the more so the less elastic they are.
    is_inelastic = any(restitution < 0.9 for _, restitution in problem.dynamics.impacts)
    deepening = 2.5 if is_inelastic and not domain.absorbs and any(map(counts, requests)) else 1
    pairs = _LEVELS if is_timed else _LEVELS_FOR_MANY if rtol < _MANY_DIGITS else _LEVELS[1:]
    if domain.is_box:
        first = float(os.environ.get("D0", 1)) + any(map(feels_corners, requests))
        return [Level(d, first + n * float(os.environ.get("DD", 0.7)), p) for n, (d, p) in enumerate(_LEVELS_OF_A_BOX)]
    return [Level(degree, (first_depth + n) * deepening, pieces) for n, (degree, pieces) in enumerate(pairs)]


def is_within_reach(mesh: Mesh) -> bool:
    return mesh.size <= (_MOST_IN_A_BOX if mesh.domain.is_box else _MOST_UNKNOWNS)


def backend_for(problem: Problem, mesh: Mesh) -> Backend:
    """One that has the memory for it."""
    backend = backends.select(problem.method.backend, large=False)
    backend = backend if backend.on_host or mesh.domain.is_box else backends.get("numpy")
    if not is_within_reach(mesh) or mesh.size * _BYTES_PER_UNKNOWN > backend.free_memory():
        raise TooLargeError(f'a mesh of {mesh.size:,} unknowns is too large: use scheme="graded" or MonteCarlo')
    return backend
