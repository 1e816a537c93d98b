"""Which axes a problem has, and which kind of domain: an oscillator's, that of any other system, or a box."""

from dataclasses import replace
from typing import Any, cast

from gpufk.analysis.oscillator import Oscillator
from gpufk.analysis.passages import EVERYWHERE, Region
from gpufk.analysis.timeline import onset_of_noise
from gpufk.backends import Backend
from gpufk.base.errors import unsuited
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, rewritten, substituted
from gpufk.problem.motion import Motion

from .assembled_operator import AssembledOperator
from .box import choose_box
from .domain import Domain, choose_domain, room_for_cuts
from .grid import Grid, build_grid
from .kernel_operator import KernelOperator
from .operator import GridOperator
from .plane import Plane, choose_plane, plane_grid


def with_grid_keys(dynamics: Motion) -> Motion:
    """With its states called q, y and w. Absorbing walls will end its paths, so it has no finish."""
    if isinstance(dynamics, Dynamics):
        dynamics = dynamics.with_keys(dict(zip(order_of_axes(dynamics), "qyw", strict=False)))
    return replace(dynamics, finish=None)


def order_of_axes(dynamics: Dynamics) -> list[str]:
    """Planes are solved exactly, so the third axis is the state that ties them together least."""
    if len(dynamics.states) != 3:
        return list(dict.fromkeys([*dynamics.plane, *dynamics.by_key]))

    def others(third: str) -> list[str]:
        keys = [key for key in dynamics.by_key if key != third]
        return sorted(
            keys,
            key=lambda key: (
                not dynamics.by_key[key].has("impact"),
                dynamics.velocities.get(key) not in keys,
                key in dynamics.rough,
                not dynamics.by_key[key].has("clamp"),
            ),
        )

    def merit(key: str) -> tuple[bool, ...]:
        state, (first, second) = dynamics.by_key[key], others(key)
        rebounds = state.has("impact") or key in dict(dynamics.impacts)
        has_walls = state.has("clamp") or state.has("wrap")
        is_alone, leaves_a_pair = dynamics.sources[key] <= {key}, dynamics.velocities.get(first) == second
        return (
            not rebounds,
            rests_inside(dynamics, key),
            is_alone,
            not has_walls,
            leaves_a_pair,
            key not in dynamics.rough,
        )

    third = max(reversed(dynamics.by_key), key=merit)
    return [*others(third), third]


def rests_inside(dynamics: Dynamics, key: str) -> bool:
    """Whether a state moves only while another is held by a wall, as the plastic deformation does, if at all."""
    walls = {
        comparison
        for state in dynamics.states
        if state.has("clamp") and state.key != key
        for comparison in dynamics.drifts[key].walk()
        if comparison.operation in ("less_equal", "greater_equal")
        and comparison.operands[0] == state.node
        and comparison.operands[1].is_number
        and comparison.operands[1].value == state.walls[comparison.operation == "greater_equal"].place
    }
    inside = rewritten(dynamics.drifts[key], lambda part: ZERO if part in walls else None)
    return key not in dynamics.rough and _vanishes(inside)


def third_rests(dynamics: Motion) -> bool:
    """For three states, on their grid."""
    if isinstance(dynamics, Oscillator):
        return not dynamics.load.filters
    return rests_inside(cast(Dynamics, dynamics), list(dynamics.laws)[2])


def _vanishes(node: Node) -> bool:
    if node.operation in ("multiply", "logical_and"):
        return any(map(_vanishes, node.operands))
    if node.operation == "where":
        return _vanishes(node.operands[0]) and _vanishes(node.operands[2])
    return all(map(_vanishes, node.operands)) if node.operation in ("add", "subtract", "logical_or") else node.is_zero


def on_its_grid(dynamics: Motion, region: Region, reads_delta: bool = False) -> Motion:
    """An oscillator's grid absorbs only a position, where its velocity points outward, or its deformation."""
    if isinstance(dynamics, Oscillator) and (reads_delta or region.key == "delta"):
        return replace(dynamics, reads_delta=True)
    if not isinstance(dynamics, Oscillator) or region == EVERYWHERE:
        return dynamics
    if region.key == "q" and dynamics.low <= region.low and region.high <= dynamics.high:  # it ends before any yield
        dynamics = replace(dynamics, hardening=0.0, force=substituted(dynamics.force, {"delta": ZERO}))
    is_plain = region.key == "q" and dynamics.slip == ZERO and not dynamics.feels_delta
    return dynamics if is_plain or dynamics.state_count > 3 else dynamics.in_general()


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
    if axes_of(dynamics) == 3:
        return choose_box(dynamics, horizon, settled=settled, region=region)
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
    return dynamics.state_count if isinstance(dynamics, Oscillator) else len(dynamics.laws)
