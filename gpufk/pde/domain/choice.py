"""Which axes a problem has, in which order, and their first domain."""

from dataclasses import replace

from gpufk.analysis.passages import EVERYWHERE, Region
from gpufk.analysis.pilot import PilotRun
from gpufk.analysis.reduction import in_general
from gpufk.analysis.timeline import onset_of_noise
from gpufk.base import deadline
from gpufk.base.errors import unsuited
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, rewritten, substituted
from gpufk.problem.renaming import with_keys

from .domain import Domain, deviations_spanned
from .general import general_domain, general_pilot
from .oscillator import oscillator_domain, oscillator_pilot


def with_grid_keys(dynamics: Dynamics) -> Dynamics:
    """The dynamics with their states called q, y and w, and with no finish, since absorbing walls end paths."""
    if not dynamics.oscillator:
        dynamics = with_keys(dynamics, dict(zip(order_of_axes(dynamics), "qyw", strict=False)))
    return replace(dynamics, finish=None)


def order_of_axes(dynamics: Dynamics) -> list[str]:
    """The states in the order of the axes. Planes are solved exactly, so the third is the one that ties them least."""
    if len(dynamics.states) != 3:
        return list(dict.fromkeys([*dynamics.plane, *dynamics.by_key]))

    def others(third: str) -> list[str]:
        keys = [key for key in dynamics.by_key if key != third]
        return sorted(
            keys,
            key=lambda key: (
                not dynamics.by_key[key].has("impact"),
                dynamics.velocities.get(key) not in keys,
                key in dynamics.noisy,
                not dynamics.by_key[key].has("clamp"),
            ),
        )

    def merit(key: str) -> tuple[bool, ...]:
        state = dynamics.by_key[key]
        first, second = others(key)
        rebounds = state.has("impact") or key in dict(dynamics.impacts)
        has_walls = state.has("clamp") or state.has("wrap")
        is_alone = dynamics.sources[key] <= {key}
        leaves_a_pair = dynamics.velocities.get(first) == second
        return (
            not rebounds,
            rests_inside(dynamics, key),
            is_alone,
            not has_walls,
            leaves_a_pair,
            key not in dynamics.noisy,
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
    return key not in dynamics.noisy and _vanishes(inside)


def third_rests(dynamics: Dynamics) -> bool:
    """Whether the third of three states moves only while another is held by a wall."""
    return not dynamics.filters if dynamics.oscillator else rests_inside(dynamics, dynamics.states[2].key)


def _vanishes(node: Node) -> bool:
    if node.operation in ("multiply", "logical_and"):
        return any(map(_vanishes, node.operands))
    if node.operation == "where":
        return _vanishes(node.operands[0]) and _vanishes(node.operands[2])
    return all(map(_vanishes, node.operands)) if node.operation in ("add", "subtract", "logical_or") else node.is_zero


def on_its_grid(dynamics: Dynamics, region: Region, reads_delta: bool = False) -> Dynamics:
    """The dynamics as a grid takes them. An oscillator's grid absorbs only at a position or a deformation."""
    deadline.check()  # each of thousands of levels has a grid
    mass = dynamics.oscillator
    if mass and (reads_delta or region.key == "delta"):
        return dynamics.with_oscillator(reads_delta=True)
    if not mass or region == EVERYWHERE:
        return dynamics
    if region.key == "q" and mass.low <= region.low and region.high <= mass.high:  # it ends before any yield
        mass = replace(mass, hardening=0.0, force=substituted(mass.force, {"delta": ZERO}))
    is_plain = region.key == "q" and not mass.slips and not mass.feels_delta
    dynamics = dynamics.with_oscillator(mass)
    return dynamics if is_plain or mass.state_count > 3 else in_general(dynamics)


def domain_for(
    dynamics: Dynamics,
    horizon: float,
    *,
    settled: bool = False,
    region: Region = EVERYWHERE,
    velocity_limit: float | None = None,
    resolution: int | None = None,
    any_cloud: bool = False,
) -> Domain:
    """A first domain for the motion up to `horizon`, or once `settled`, which is absorbed where it leaves `region`.

    `any_cloud` is for a backward solution, which is smooth however narrow the cloud from one start is.
    """
    if not settled and onset_of_noise(dynamics, min(horizon, 1e9)) >= min(horizon, 1e9):
        raise unsuited("the PDE needs noise, and this model has none up to the last time")
    is_box = axes_of(dynamics) == 3

    def spanned(pilot: PilotRun) -> float:
        return 0.0 if settled or (any_cloud and not is_box) else deviations_spanned(pilot, resolution)

    if dynamics.oscillator:
        return oscillator_domain(dynamics, dynamics.oscillator, horizon, region, settled, spanned, velocity_limit)
    return general_domain(dynamics, horizon, region, settled, spanned)


def pilot_for(dynamics: Dynamics, horizon: float, region: Region) -> PilotRun:
    """The pilot run on which that domain rests."""
    mass = dynamics.oscillator
    return oscillator_pilot(dynamics, mass, horizon, region) if mass else general_pilot(dynamics, horizon, region)


def axes_of(dynamics: Dynamics) -> int:
    return dynamics.oscillator.state_count if dynamics.oscillator else len(dynamics.states)
