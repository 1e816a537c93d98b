"""The first domain of an oscillator: its position, its velocity, and its plastic deformation or coloured load."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpufk.analysis.passages import EVERYWHERE, Region
from gpufk.analysis.pilot import PilotRun, run_pilot, with_fast_load_white
from gpufk.base.errors import unsuited
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.oscillator import Oscillator
from gpufk.problem.states import stretch

from .chart import Terrain, chart_for, narrowest_shape
from .domain import Domain, DomainAxis, End, domain_of, ends_of, reach_of_walls

_SHORT_OF_A_POLE = 1e-3  # of the way to the start
_WRAPS_FROM = 0.4  # of a period: a motion that spans less stays in its well
_DEVIATIONS_OF_A_LOAD = 7
_LEAST_DEFORMATION = 0.02  # of the position's range, for walls that no pilot path has reached


def oscillator_pilot(dynamics: Dynamics, given: Oscillator, horizon: float, region: Region) -> PilotRun:
    mass = with_fast_load_white(given)
    # Paths may settle only because they are absorbed, or not even then.
    ends_by_delta = region.key == "delta" and (mass.feels_delta or math.isinf(region.high - region.low))
    dynamics = replace(dynamics, finish=region.finish) if ends_by_delta else dynamics
    mass = _with_dead_stops(replace(mass, reads_delta=ends_by_delta), region if region.key == "q" else EVERYWHERE)
    return run_pilot(dynamics.with_oscillator(mass), horizon)


def oscillator_domain(
    dynamics: Dynamics,
    given: Oscillator,
    horizon: float,
    region: Region,
    settled: bool,
    spanned: Callable[[PilotRun], float],
    velocity_limit: float | None,
) -> Domain:
    """The first domain of an oscillator. `spanned` gives the deviations that the motion spans, or refuses it."""
    mass = with_fast_load_white(given)
    in_plane = region if region.key == "q" else EVERYWHERE
    pilot = oscillator_pilot(dynamics, given, horizon, region)
    deviations = spanned(pilot)
    axes = _plane(dynamics, mass, pilot, in_plane, settled)
    if velocity_limit is not None:
        if abs(mass.start[1]) >= velocity_limit:
            raise ValueError(f"velocity_limit must exceed the starting speed {abs(mass.start[1]):g}")
        axes[1] = DomainAxis("y", (-velocity_limit, velocity_limit), is_given=True)
    domain = domain_of(axes, pilot, deviations, of_oscillator=True)
    q, y = (axis.centred() for axis in domain.axes)
    if given.load.filters:
        reach = _DEVIATIONS_OF_A_LOAD * given.load.spread[0]
        return domain.with_axes(q, y, DomainAxis("load", (-reach, reach)))
    if given.needs_delta:
        return domain.with_axes(q, y, _deformation(mass, ends_of(dynamics, "delta", region), q, pilot, horizon, region))
    return domain.with_axes(q, y)


def _with_dead_stops(mass: Oscillator, region: Region) -> Oscillator:
    """The oscillator with walls in place of absorption. They keep paths inside, and let a free mass settle."""
    if not (mass.low <= region.low > -math.inf or mass.high >= region.high < math.inf):
        return mass
    low, high = max(mass.low, region.low), min(mass.high, region.high)
    stops_elsewhere = low > region.low or high < region.high
    restitution = min(mass.restitution, 0.9) if stops_elsewhere else 0.0
    return replace(mass, wall="impact", low=low, high=high, restitution=restitution)


def _ends_short_of_poles(dynamics: Dynamics, region: Region) -> tuple[End, End]:
    low, high = ends_of(dynamics, "q", region)
    start = dynamics.laws["q"].centre
    for place in (pole.place for pole in dynamics.poles if pole.is_fixed and low.place <= pole.place <= high.place):
        short = End(place + _SHORT_OF_A_POLE * (start - place), "cut", is_shunned=True)
        low, high = (short, high) if place < start else (low, short)
    return low, high


def _plane(dynamics: Dynamics, mass: Oscillator, pilot: PilotRun, region: Region, settled: bool) -> list[DomainAxis]:
    """The axes of the position and the velocity."""
    interval, velocities = (pilot.settled_reach if settled else pilot.reach)[:2]
    if interval[0] == interval[1]:  # the position never moves
        interval = interval[0] - 1, interval[1] + 1
    ends = _ends_short_of_poles(dynamics, region)
    speed = mass.mobility * np.abs(pilot.reach[1]).max() or np.abs(pilot.reach[1]).max()
    restoring = None if mass.slips or mass.period else mass.acceleration * mass.per_y
    terrain = Terrain(mass.force, dynamics.poles, restoring, speed, pilot.usual_reach[0])
    chart, interval = chart_for(terrain, interval, (ends[0].place, ends[1].place))
    q = DomainAxis("q", interval, ends=ends, chart=chart).stretched(1.0, reach_of_walls(region))
    # A path that gets to a far wall has been about that much faster too.
    widening = max(1, (q.interval[1] - q.interval[0]) / (interval[1] - interval[0]))
    y = DomainAxis("y", stretch(velocities, 1.05 * widening))
    if mass.period and interval[1] - interval[0] > _WRAPS_FROM * mass.period:
        if not mass.slips:
            middle = round(mass.start[0] / mass.period) * mass.period
            turn = middle - mass.period / 2, middle + mass.period / 2
            q = DomainAxis("q", turn, ("wrap", "wrap"), chart=chart_for(terrain, turn, turn)[0])
        elif settled:
            raise unsuited('the PDE takes a periodic position only with dx="y"')
    return [replace(q, narrowest=0.0 if q.chart else narrowest_shape(terrain, q.interval)), y]


def _deformation(
    mass: Oscillator, levels: tuple[End, End], q: DomainAxis, pilot: PilotRun, horizon: float, region: Region
) -> DomainAxis:
    low, high = levels
    if math.isinf(horizon) and math.isfinite(high.place - low.place) and not mass.feels_delta:
        return DomainAxis("delta", (low.place, high.place), ("absorb", "absorb"), levels)
    least = _LEAST_DEFORMATION * np.ptp(q.interval)
    below, above = (max(abs(reach), least) for reach in pilot.deformations_by(mass, horizon))
    if max(below, above) < 1.5 * min(below, above):  # which keeps a symmetric problem symmetric
        below = above = (below + above) / 2
    axis = DomainAxis("delta", (max(-below, low.place), min(above, high.place)), ends=levels)
    return axis.stretched(1.0 + 1e-9, reach_of_walls(region))
