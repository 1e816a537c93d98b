"""The rectangle on which the PDE is solved, and what happens at its two sides."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from gpufk.analysis.oscillator import Oscillator
from gpufk.analysis.passages import EVERYWHERE, Region
from gpufk.analysis.survey import Survey, survey
from gpufk.base.errors import Unsuited, unsuited
from gpufk.base.keys import stored_as
from gpufk.problem.expressions import ZERO
from gpufk.problem.motion import Range, stretch

from .chart import Chart, chart_for, narrowest_shape

Side = Literal["cut", "yield", "impact", "absorb", "wrap", "hold", "reflect"]

# The survey reaches about seven standard deviations. A wall this much further out is as good as absent.
_WALL_IN_REACH = 1.4
_LEVEL_IN_REACH = 2.0
WIDENING = 1.3
_SHORT_OF_A_POLE = 1e-3  # of the way to the start
_WRAPS_FROM = 0.4  # of a period: a motion that spans less stays in its well
# Standard deviations across a grid, beyond which the finest that takes time steps has under five nodes to each.
_MOST_DEVIATIONS = 150
FINEST_IN_TIME = 384


@stored_as("Domain(q_range, y_range, sides, pace, memory, velocity_is_given, walls_are_far)")
@dataclass(frozen=True)
class Domain:
    q_range: Range
    y_range: Range
    sides: tuple[Side, Side]
    pace: float
    memory: float
    velocity_is_given: bool
    walls_are_far: bool  # so far that their corners matter less than the way there
    chart: Chart | None = None
    deviations: float = 0.0  # of the cloud of paths, that the motion spans

    @property
    def has_walls(self) -> bool:
        return not {"cut", "wrap"}.issuperset(self.sides)

    @property
    def y_sides(self) -> tuple[Side, Side]:
        return "cut", "cut"

    @property
    def keys(self) -> tuple[str, ...]:
        return "q", "y"

    @property
    def ranges(self) -> tuple[Range, ...]:
        return self.q_range, self.y_range

    @property
    def all_sides(self) -> tuple[tuple[Side, Side], ...]:
        return self.sides, self.y_sides

    @property
    def charts(self) -> tuple[Chart | None, ...]:
        return self.chart, None

    @property
    def absorbs(self) -> bool:
        return any("absorb" in sides for sides in self.all_sides)

    @property
    def is_line(self) -> bool:
        """Whether there is only one state."""
        return False

    @property
    def is_box(self) -> bool:
        """Whether there are three."""
        return len(self.keys) == 3

    def with_ranges(self, ranges: Sequence[Range]) -> Self:
        return replace(self, q_range=ranges[0], y_range=ranges[1])

    def may_feign_its_order(self, dynamics: Any, coarsest: int) -> bool:
        """Three grids can show an order that they do not yet have: on a chart, whose spacing changes fast, and where
        the coarsest is wider than a shape of the force."""
        spacing = (self.q_range[1] - self.q_range[0]) / (2 * coarsest)
        return self.chart is not None or spacing > narrowest_shape(dynamics, self.q_range)

    def widened(self, dynamics: Any, region: Region) -> Self:
        """With the cuts further out. One that comes to a wall stops there."""
        y_range = self.y_range if self.velocity_is_given else stretch(self.y_range, WIDENING)
        if "wrap" in self.sides:
            return replace(self, y_range=y_range)
        wider = (self.chart.stretch if self.chart else stretch)(self.q_range, WIDENING)
        room = room_for_cuts(dynamics, region)
        at_pole = np.not_equal(room, room_for(dynamics, region)) & (np.clip(wider, *room) != wider)
        low, high = (wider[n] if self.sides[n] == "cut" and not at_pole[n] else self.q_range[n] for n in (0, 1))
        q_range, sides = _close_at_walls(dynamics, region, (low, high), (low, high))
        return replace(self, q_range=q_range, y_range=y_range, sides=sides)._symmetric(room)

    def _symmetric(self, room: Range) -> Self:
        """Walls need y = 0 on the grid, and the mirror image of every velocity. Elsewhere a range that is nearly
        symmetric is made so, which keeps a symmetric problem symmetric and puts a node on any kink at zero."""

        def centred(interval: Range, always: bool) -> Range:
            limit = max(-interval[0], interval[1])
            return (-limit, limit) if always or limit < 0.6 * (interval[1] - interval[0]) else interval

        q_range = self.q_range if self.sides != ("cut", "cut") or self.chart else centred(self.q_range, always=False)
        q_range = self.q_range if q_range[0] <= room[0] or q_range[1] >= room[1] else q_range
        return replace(self, q_range=q_range, y_range=centred(self.y_range, self.has_walls))


def room_for(dynamics: Oscillator, region: Region) -> Range:
    """The positions that a path can have."""
    return max(dynamics.low, region.low), min(dynamics.high, region.high)


def room_for_cuts(dynamics: Oscillator, region: Region) -> Range:
    """The same, and short of a pole that no wall stands before."""
    (low, high), start = room_for(dynamics, region), dynamics.start[0]
    for place in (pole.place for pole in dynamics.poles if pole.is_fixed and low <= pole.place <= high):
        short = place + _SHORT_OF_A_POLE * (start - place)
        low, high = (short, high) if place < start else (low, short)
    return low, high


def _close_at_walls(dynamics: Oscillator, region: Region, cuts: Range, reach: Range) -> tuple[Range, tuple[Side, Side]]:
    def end(sign: int, wall: float, cut: float, farthest: float) -> tuple[float, Side]:
        level = region.high if sign > 0 else -region.low
        if min(level, sign * wall) > sign * farthest:
            return cut, "cut"
        if level <= sign * wall:
            return sign * level, "absorb"
        return wall, "yield" if dynamics.wall == "yield" else "impact"

    low, high = end(-1, dynamics.low, cuts[0], reach[0]), end(1, dynamics.high, cuts[1], reach[1])
    return (low[0], high[0]), (low[1], high[1])


def survey_within(dynamics: Oscillator, horizon: float, region: Region) -> Survey:
    """Dead stops stand in for absorption: they keep the survey inside, and let even a free mass settle."""
    if dynamics.low <= region.low > -math.inf or dynamics.high >= region.high < math.inf:
        low, high = room_for(dynamics, region)
        stops_elsewhere = low > region.low or high < region.high
        restitution = min(dynamics.restitution, 0.9) if stops_elsewhere else 0.0
        dynamics = replace(dynamics, wall="impact", low=low, high=high, restitution=restitution)
    return survey(dynamics, horizon)


def choose_domain(
    dynamics: Oscillator,
    horizon: float,
    *,
    settled: bool = False,
    region: Region = EVERYWHERE,
    velocity_limit: float | None = None,
    resolution: int | None = None,
    any_cloud: bool = False,
) -> Domain:
    """A first choice, for the motion up to `horizon` or once `settled`, absorbed where it leaves `region`."""
    found = survey_within(dynamics, horizon, region)
    cuts, y_range = found.settled_reach if settled else found.reach
    deviations = 0.0 if settled or any_cloud else deviations_spanned(found, resolution)
    if cuts[0] == cuts[1]:  # the position never moves
        cuts = cuts[0] - 1, cuts[1] + 1
    chart, cuts = chart_for(dynamics, found, cuts, room_for_cuts(dynamics, region))
    reach = (chart.stretch if chart else stretch)(cuts, reach_of_walls(region))
    q_range, sides = _close_at_walls(dynamics, region, cuts, reach)
    # A path that gets to a far wall has been about that much faster too.
    y_range = stretch(y_range, 1.05 * max(1, (q_range[1] - q_range[0]) / (cuts[1] - cuts[0])))
    if dynamics.period and cuts[1] - cuts[0] > _WRAPS_FROM * dynamics.period:
        if dynamics.slip == ZERO:
            middle = round(dynamics.start[0] / dynamics.period) * dynamics.period
            q_range, sides = (middle - dynamics.period / 2, middle + dynamics.period / 2), ("wrap", "wrap")
            chart = chart_for(dynamics, found, q_range, q_range)[0]
        elif settled:
            raise unsuited('the PDE takes a periodic position only with dx="y"')
    if velocity_limit is not None:
        if abs(dynamics.start[1]) >= velocity_limit:
            raise ValueError(f"velocity_limit must exceed the starting speed {abs(dynamics.start[1]):g}")
        y_range = -velocity_limit, velocity_limit
    far = q_range[0] < found.usual_reach[0][0] and found.usual_reach[0][1] < q_range[1]
    domain = Domain(
        q_range, y_range, sides, found.pace, found.memory, velocity_limit is not None, far, chart, deviations
    )
    return domain._symmetric(room_for_cuts(dynamics, region))


def reach_of_walls(region: Region) -> float:
    return _WALL_IN_REACH if region == EVERYWHERE else _LEVEL_IN_REACH


def deviations_spanned(found: Survey, resolution: int | None) -> float:
    """A narrow cloud that travels far needs a fine grid all along its way. A state with no scatter is no cloud."""
    spans = [(high - low, scatter) for (low, high), scatter in zip(found.reach, found.scatters, strict=True)]
    deviations = max((span / scatter for span, scatter in spans if scatter > 1e-9 * span), default=math.inf)
    if deviations > _MOST_DEVIATIONS * max(1, (resolution or 0) / FINEST_IN_TIME):
        raise too_weak(deviations)
    return deviations


def too_weak(deviations: float) -> Unsuited:
    return unsuited(f"the noise is too weak for the PDE's grid, as the motion spans {deviations:.3g} times its scatter")
