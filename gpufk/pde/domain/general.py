"""The first domain of any system of up to three states."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpufk.analysis.passages import EVERYWHERE, Region
from gpufk.analysis.pilot import PilotRun, run_pilot
from gpufk.base.errors import unsuited
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import number, substituted, total
from gpufk.problem.oscillator import Q, Y
from gpufk.problem.states import Range

from .chart import Chart, Terrain, chart_for, narrowest_shape
from .domain import POINT_AXIS, Domain, DomainAxis, End, domain_of, ends_of, reach_of_walls

_WITHOUT_INFLATION = 1.8  # from the reach of a few hundred paths to that of one in 1e10
_DEVIATIONS_OF_A_CONSTANT = 6.5
_EVEN_DEVIATIONS = 2.0  # of a state with long tails, within which its nodes are about evenly spaced
_NEAREST_TO_A_BARRIER = 1e-40  # of the way to the start, if the barrier is at 0


def general_pilot(dynamics: Dynamics, horizon: float, region: Region) -> PilotRun:
    """The pilot run, in which a path that is absorbed starts again."""
    return run_pilot(dynamics if region == EVERYWHERE else replace(dynamics, finish=region.finish), horizon)


def general_domain(
    dynamics: Dynamics, horizon: float, region: Region, settled: bool, spanned: Callable[[PilotRun], float]
) -> Domain:
    """The first domain of any system."""
    pilot = general_pilot(dynamics, horizon, region)
    if settled and pilot.conserves:
        raise unsuited("a sum of these states never changes, which leaves the PDE with many stationary states")
    deviations = 0.0 if math.isinf(horizon) else spanned(pilot)
    axes = [_axis_of(dynamics, key, pilot, region, settled) for key in dynamics.by_key]
    domain = domain_of(axes + [POINT_AXIS] * (len(axes) == 1), pilot, deviations, of_oscillator=False)
    return domain.with_axes(*(axis.centred() for axis in domain.axes)) if len(axes) == 3 else domain


def _axis_of(dynamics: Dynamics, key: str, pilot: PilotRun, region: Region, settled: bool) -> DomainAxis:
    row = list(dynamics.by_key).index(key)
    state = dynamics.by_key[key]
    if key in dynamics.constants:
        low, high = state.start.extent(_DEVIATIONS_OF_A_CONSTANT)
        low, high = (low, high) if low < high else (low - 1e-6 * (abs(low) or 1), high + 1e-6 * (abs(low) or 1))
        walls = ends_of(dynamics, key, region)
        ends = max(End(low, "reflect"), walls[0]), min(End(high, "reflect"), walls[1])
        return DomainAxis(key, (ends[0].place, ends[1].place), (ends[0].side, ends[1].side), ends)
    ends = ends_of(dynamics, key, region)
    barriers = _barriers(dynamics, key)
    ends = (
        max(ends[0], End(_beside(barriers[0], state.start.centre), "cut")),
        min(ends[1], End(_beside(barriers[1], state.start.centre), "cut")),
    )
    limits = ends[0].place, ends[1].place
    low, high = np.clip((pilot.settled_reach if settled else pilot.reach)[row], *limits).tolist()
    if state.has("wrap"):
        low, high = limits
    elif high - low <= 1e-9 * abs(high):  # it never moves, or comes to rest
        low, high = np.clip((low - 0.5 * (abs(low) or 1), high + 0.5 * (abs(low) or 1)), *limits).tolist()

    terrain = _terrain(dynamics, key, pilot)
    chart, interval = chart_for(terrain, (low, high), limits)
    narrowest = 0.0 if chart else narrowest_shape(terrain, interval)
    if not chart and not state.has("wrap") and (not pilot.is_inflated or np.isfinite(barriers).any()):
        chart = _for_long_tails(pilot, row, barriers, state.start.centre)
        # Crude steps may pass a barrier, or come absurdly near to it.
        near = [
            barrier + 1e-8 * (state.start.centre - barrier) if math.isfinite(barrier) else barrier
            for barrier in barriers
        ]
        interval = max(interval[0], near[0]), min(interval[1], near[1])
    axis = DomainAxis(key, interval, ("cut", "cut"), ends, chart, narrowest)
    return axis.stretched(1.05 if pilot.is_inflated else _WITHOUT_INFLATION, reach_of_walls(region))


def _barriers(dynamics: Dynamics, key: str) -> Range:
    """The nearest places that a state never gets to: poles, and boundaries at which no wall stands."""
    start = dynamics.laws[key].centre
    places = [pole.place for pole in dynamics.poles if pole.state == key and pole.is_fixed]
    boundaries = (dynamics.boundary_at(key, side) for side in (0, 1) if not dynamics.noise_dies_at(key, side))
    places += [boundary.place for boundary in boundaries if boundary]
    below = max((p for p in places if p < start), default=-math.inf)
    return below, min((p for p in places if p > start), default=math.inf)


def _beside(barrier: float, start: float) -> float:
    if math.isinf(barrier):
        return barrier
    gap = max(_NEAREST_TO_A_BARRIER * abs(start - barrier), 1e-10 * abs(barrier))
    return barrier + math.copysign(gap, start - barrier)


def _for_long_tails(pilot: PilotRun, row: int, barriers: Range, start: float) -> Chart:
    """Nodes that spread out in proportion to the distance from the middle, or to that from a barrier."""
    middle = sum(pilot.usual_reach[row]) / 2
    scale = _EVEN_DEVIATIONS * pilot.scatters[row] or 1.0
    middle = 0.0 if abs(middle) < scale else middle
    finite = [barrier for barrier in barriers if math.isfinite(barrier)]
    steps = np.geomspace(_NEAREST_TO_A_BARRIER, 1e40, 20_000)
    approaches = [b + (start - b) * steps for b in finite]
    places = np.concatenate(approaches or [middle + scale * np.sinh(np.linspace(-60, 60, 12_001))])
    low, high = (_beside(barrier, start) for barrier in barriers)
    places = np.unique(places[(low <= places) & (places <= high)])
    places = places[np.diff(places, prepend=-np.inf) > 1e-13 * np.abs(places)]
    if not finite:
        return Chart(places, np.hypot(places - middle, scale))
    return Chart(places, 1 / (1 / np.abs(places[:, None] - finite)).sum(axis=1))


def _terrain(dynamics: Dynamics, key: str, pilot: PilotRun) -> Terrain:
    """The force on a position, or for any other state the shapes of all coefficients."""
    row = list(dynamics.by_key).index(key)
    is_position = key in dynamics.velocities
    partner = dynamics.velocities.get(key, "y" if key == "q" else "q")
    swap = {other: number(law.centre) for other, law in dynamics.laws.items()} | {key: Q, partner: Y}
    force = substituted(dynamics.drifts[partner] if is_position else total(dynamics.coefficients), swap)
    poles = [pole for pole in dynamics.poles if pole.state == key]
    has_potential = is_position and not dynamics.by_key[key].has("wrap")
    speed = np.abs(pilot.reach[int(row == 0 and len(pilot.reach) > 1)]).max()
    return Terrain(force, poles, force if has_potential else None, speed, pilot.usual_reach[row])
