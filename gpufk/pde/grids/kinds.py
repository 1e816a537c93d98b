"""The two kinds of grid: an oscillator's, on which kernels and iterative solvers work, and that of any other system."""

from dataclasses import replace
from typing import Any, cast

from gpufk.analysis.oscillator import Oscillator
from gpufk.analysis.passages import EVERYWHERE, Region
from gpufk.analysis.timeline import onset_of_noise
from gpufk.backends import Backend
from gpufk.base.errors import unsuited
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO
from gpufk.problem.motion import Motion

from .assembled_operator import AssembledOperator
from .domain import Domain, choose_domain, room_for_cuts
from .grid import Grid, build_grid
from .kernel_operator import KernelOperator
from .operator import GridOperator
from .plane import Plane, choose_plane, plane_grid


def with_grid_keys(dynamics: Motion) -> Motion:
    """With its one or two states called q and y. Absorbing walls will end its paths, so it has no finish."""
    if isinstance(dynamics, Dynamics):
        dynamics = dynamics.with_keys(dict(zip(dict.fromkeys([*dynamics.plane, *dynamics.by_key]), "qy", strict=False)))
    return replace(dynamics, finish=None)


def on_its_grid(dynamics: Motion, region: Region) -> Motion:
    """An oscillator's grid absorbs only a position, where its velocity points outward."""
    if isinstance(dynamics, Oscillator) and region != EVERYWHERE and (region.key != "q" or dynamics.slip != ZERO):
        return dynamics.in_general()
    return dynamics


def in_general(dynamics: Motion) -> Dynamics:
    return dynamics.in_general() if isinstance(dynamics, Oscillator) else cast(Dynamics, dynamics)


def domain_for(
    dynamics: Motion,
    horizon: float,
    *,
    settled: bool = False,
    region: Region = EVERYWHERE,
    velocity_limit: float | None = None,
    resolution: int | None = None,
    any_cloud: bool = False,
) -> Domain:
    """`any_cloud` is for a backward solution, which is smooth however narrow the cloud from one start is."""
    if not settled and onset_of_noise(dynamics, min(horizon, 1e9)) >= min(horizon, 1e9):
        raise unsuited("the PDE needs noise, and this model has none up to the last time")
    options: dict[str, Any] = {"settled": settled, "region": region, "resolution": resolution, "any_cloud": any_cloud}
    if isinstance(dynamics, Oscillator):
        return choose_domain(dynamics, horizon, velocity_limit=velocity_limit, **options)
    assert isinstance(dynamics, Dynamics)
    return choose_plane(dynamics, horizon, **options)


def grid_for(
    dynamics: Any, domain: Domain, scheme: str, resolution: int, *, extended: bool = False, region: Region = EVERYWHERE
) -> Grid:
    if isinstance(domain, Plane):
        return plane_grid(dynamics, domain, resolution, extended)
    return build_grid(domain, scheme, resolution, extended=extended, room=room_for_cuts(dynamics, region))


def operator_on(dynamics: Any, grid: Grid, backend: Backend) -> GridOperator:
    return (AssembledOperator if isinstance(grid.domain, Plane) else KernelOperator)(dynamics, grid, backend)


def axes_of(dynamics: Motion) -> int:
    return min(len(dynamics.laws), 2)
