"""The levels of a refinement."""

from collections.abc import Sequence

from gpufk.base import budget
from gpufk.pde.domain.domain import Domain
from gpufk.pde.elements.mesh import Level
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import counts, feels_corners

_MANY_DIGITS = 1e-7  # a tolerance below which the odd degrees get there with a smaller last mesh
_LEVELS_FOR_MANY = ((4, 1), (5, 1), (7, 1), (9, 1), (11, 1), (13, 1), (12, 2), (12, 3), (12, 4))


def levels_for(problem: Problem, domain: Domain, is_stepped: bool) -> Sequence[Level]:
    """The degree and the layers of each mesh. Time steps are dear, so they begin a level lower, as three states do."""
    rtol, requests = problem.method.rtol, problem.requests
    first_depth = 1 + (rtol < 5e-4 and not is_stepped and domain.dimension < 3) + any(map(feels_corners, requests))
    # Ever smaller impacts pile up in a corner, the more so the less elastic they are.
    is_inelastic = any(restitution < 0.9 for _, restitution in problem.dynamics.impacts)
    deepening = 2.5 if is_inelastic and not domain.absorbs and any(map(counts, requests)) else 1
    limits = budget.current()
    if domain.dimension == 3:
        return [
            Level(degree, (first_depth + n * limits.layers_in_three_states) * deepening, is_gradual=True)
            for n, degree in enumerate(limits.degrees_in_three_states)
        ]
    unstepped = _LEVELS_FOR_MANY if rtol < _MANY_DIGITS else limits.element_levels[1:]
    pairs = limits.element_levels if is_stepped else unstepped
    return [Level(degree, (first_depth + n) * deepening, pieces) for n, (degree, pieces) in enumerate(pairs)]
