"""Whole grid functions and matrices, for users who want more than the value at the start."""

import math
from dataclasses import replace

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import maximum_filter

from gpufk import backends
from gpufk.analysis.estimate import Estimate
from gpufk.analysis.functionals import bind_functional, require_limit
from gpufk.problem.dynamics import DELTA, Dynamics, Q
from gpufk.problem.methods import PDE
from gpufk.problem.quantities import Functional
from gpufk.services.context import Context
from gpufk.services.progress import Progress

from .evaluation.space import Space
from .evaluation.stepping import Clock
from .evaluation.transient import expected_future
from .grids.domain import choose_domain, room_for_cuts
from .grids.grid import Grid, build_grid
from .grids.operator import Operator
from .linear.solver import choose_solver, require_memory
from .quantities.translation import DISCOUNT_HORIZON, require_two_states, state_functional

_DEFAULT_RESOLUTION = 48
_ANY = 10**9  # a backward solution is smooth however narrow the cloud from one start is


def operator_for(dynamics: Dynamics, horizon: float, method: PDE) -> Operator:
    require_two_states(dynamics)
    if method.dt or method.discount or method.time_limit or method.solver != "auto":
        raise ValueError("dt, discount, solver and time_limit have no part in the generator: drop them")
    resolution, backend = method.resolution or _DEFAULT_RESOLUTION, backends.select(method.backend, large=False)
    require_memory(backend, resolution, "ilu", high_order=True, vectors=20)  # about as much as the assembly takes
    domain = choose_domain(dynamics, horizon, velocity_limit=method.velocity_limit, resolution=_ANY)
    return Operator(dynamics, build_grid(domain, method.scheme, resolution), backend)


def mean_from_every_start(
    dynamics: Dynamics, of: str | Functional, time: float, method: PDE, progress: Progress
) -> tuple[Grid, Estimate]:
    """The error adds the changes from halving the resolution, from moving the cuts, and from halving the steps."""
    require_two_states(dynamics)
    given, functional = bind_functional(dynamics, of), state_functional(dynamics, of)
    if given.final == Q + DELTA:  # x starts wherever z does
        functional = replace(functional, final=functional.final * 0)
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
    domain = choose_domain(dynamics, horizon, velocity_limit=method.velocity_limit, resolution=_ANY)
    clock = Clock(method.rtol, method.dt, rough=True)

    def solved(size: int, clock: Clock, extended: bool = False) -> tuple[Grid, np.ndarray]:
        progress.show(f"resolution {size}")
        region = domain.widened(dynamics, math.inf) if extended else domain
        grid = build_grid(region, method.scheme, size, extended=extended, room=room_for_cuts(dynamics, math.inf))
        space = Space(dynamics, grid, backend, solver, 1e-9)
        if in_time:
            field = expected_future(space, functional, 0.0, horizon, clock, Context(progress=progress))
        else:
            field = space.discounted(functional.discount, space.source(functional))
        return grid, backend.to_host(field).reshape(grid.shape)

    with backend.explained_errors():
        half = max(4, resolution // 2) if resolution > 4 else 8
        coarse, wider = solved(half, clock), solved(half, clock, extended=True)
        exact_in_time = solved(half, replace(clock, dt=None, splits=2)) if in_time else coarse
        grid, value = solved(resolution, clock)

    def on_grid(other: Grid, field: np.ndarray) -> np.ndarray:
        interpolate = RegularGridInterpolator(
            (other.q.nodes, other.y.nodes), field, bounds_error=False, fill_value=None
        )
        return interpolate((grid.q.nodes[:, None], grid.y.nodes))

    base = on_grid(*coarse)
    changes = np.abs(value - base) + np.abs(on_grid(*wider) - base) + np.abs(on_grid(*exact_in_time) - base)
    if given.final == Q + DELTA:
        value = value + grid.q.nodes[:, None]
    info = {"resolution": resolution, "grid": list(grid.shape), "solver": solver}
    return grid, Estimate(value, 2 * maximum_filter(changes, 3), backend.name, info)
