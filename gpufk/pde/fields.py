"""Whole grid functions and matrices, for users who want more than the value at the start."""

import math
from dataclasses import replace

import numpy as np
import scipy

from gpufk import backends
from gpufk.analysis.estimate import Estimate
from gpufk.analysis.functionals import bind_functional, require_limit
from gpufk.analysis.support import Case, Limit
from gpufk.pde.domain.choice import axes_of, domain_for, with_grid_keys
from gpufk.pde.evaluation.grid_space import operator_on
from gpufk.pde.grids.grid import build_grid
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import PDE
from gpufk.problem.quantities import Functional, Mean
from gpufk.services.context import Context
from gpufk.services.progress import Progress

from .evaluation.backward import backward_solution
from .evaluation.grid_space import GridSpace
from .evaluation.stepping import Stepping
from .grids.grid import Grid
from .grids.operator import GridOperator
from .linear.solver import choose_solver, require_memory
from .quantities.deformation import without_deformation
from .quantities.translation import DISCOUNT_HORIZON
from .support import SUPPORT, states_needed

_DEFAULT_RESOLUTION = 48
_TWO_STATES = Limit(
    "three states",
    lambda case: states_needed(case) > 2,
    "solution and generator are given on a grid of two states, and this problem has more, counting a load's "
    "filter and the plastic deformation: use solve, for one start at a time, or Monte Carlo",
)
_SUPPORT = replace(SUPPORT, limits=(_TWO_STATES, *SUPPORT.limits))


def _on_a_grid(method: PDE) -> PDE:
    if method.scheme == "spectral":
        raise ValueError(
            'solution and generator are given on a grid, which the spectral scheme has not: drop scheme="spectral"'
        )
    return replace(method, scheme="graded") if method.scheme == "auto" else method


def operator_for(dynamics: Dynamics, horizon: float, method: PDE) -> GridOperator:
    _SUPPORT.require(Case(dynamics, None, method))
    method = _on_a_grid(method)
    dynamics = with_grid_keys(dynamics)
    if method.dt or method.discount or method.time_limit or method.solver != "auto":
        raise ValueError("dt, discount, solver and time_limit have no part in the generator: drop them")
    resolution = method.resolution or _DEFAULT_RESOLUTION
    backend = backends.select(method.backend)
    # These take about as much memory as the assembly does.
    require_memory(backend, resolution, "ilu", high_order=True, vectors=20, axes=axes_of(dynamics))
    domain = domain_for(dynamics, horizon, velocity_limit=method.velocity_limit, any_cloud=True)
    return operator_on(dynamics, build_grid(dynamics, domain, method.scheme, resolution), backend)


def mean_from_every_start(
    dynamics: Dynamics, of: str | Functional, time: float, method: PDE, progress: Progress
) -> tuple[Grid, Estimate]:
    """A functional's mean from every node of a grid.

    Its error adds the changes from halving the resolution, moving the truncation boundaries and halving the steps.
    """
    _SUPPORT.require(Case(dynamics, Mean(of, time), method))
    method = _on_a_grid(method)
    dynamics = with_grid_keys(dynamics)
    given = bind_functional(dynamics, of)
    dynamics = replace(dynamics, signals=tuple(node for node in (given.final, given.integral) if "t" in node.variables))
    functional = without_deformation(dynamics, given, from_every_start=True)
    assert functional is not None, "support.py refuses it"
    if math.isinf(time):
        require_limit(dynamics, given)
        if not functional.discount:
            raise ValueError(
                "a stationary mean is the same from every start: use solve, or give a discount or a finite time"
            )
    if method.discount:
        raise ValueError("discount serves stationary limits, which this is not: drop it")
    horizon = time if math.isfinite(time) else DISCOUNT_HORIZON / functional.discount
    in_time = math.isfinite(time) or dynamics.depends_on_time
    resolution = method.resolution or _DEFAULT_RESOLUTION
    backend, solver = choose_solver(dynamics, method, resolution, in_time, vectors=20)
    domain = domain_for(dynamics, horizon, velocity_limit=method.velocity_limit, any_cloud=True)
    stepping = Stepping(method.rtol, method.dt, rough=True)

    def solved(size: int, stepping: Stepping, extended: bool = False) -> tuple[Grid, np.ndarray]:
        progress.show(f"resolution {size}")
        region = domain.widened() if extended else domain
        grid = build_grid(dynamics, region, method.scheme, size, extended=extended)
        space = GridSpace(dynamics, grid, backend, solver, 1e-9)
        if in_time:
            field = backward_solution(space, functional, 0.0, horizon, stepping, Context(progress=progress)).values
        else:
            field = space.discounted(functional.discount, space.source(functional))
        return grid, backend.to_host(field).reshape(grid.shape)

    with backend.explained_errors():
        half = max(4, resolution // 2) if resolution > 4 else 8
        coarse = solved(half, stepping)
        wider = solved(half, stepping, extended=True)
        exact_in_time = solved(half, replace(stepping, dt=None, splits=2)) if in_time else coarse
        grid, value = solved(resolution, stepping)

    def on_grid(other: Grid, field: np.ndarray) -> np.ndarray:
        if domain.dimension == 1:
            return scipy.interpolate.make_interp_spline(other.q.nodes, field, k=1)(grid.q.nodes)
        nodes = (other.q.nodes, other.y.nodes)
        interpolate = scipy.interpolate.RegularGridInterpolator(nodes, field, bounds_error=False, fill_value=None)
        return interpolate((grid.q.nodes[:, None], grid.y.nodes))

    base = on_grid(*coarse)
    changes = np.abs(value - base) + np.abs(on_grid(*wider) - base) + np.abs(on_grid(*exact_in_time) - base)
    info = {"resolution": resolution, "grid": list(grid.shape), "solver": solver}
    return grid, Estimate(value, 2 * scipy.ndimage.maximum_filter(changes, 3), backend.name, info)
