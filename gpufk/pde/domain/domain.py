"""The domain of the PDE as a tuple of axes, each with its boundaries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from gpufk.analysis.passages import EVERYWHERE, Region
from gpufk.analysis.pilot import PilotRun
from gpufk.base.caching import cached_property
from gpufk.base.errors import Unsuited, unsuited
from gpufk.base.keys import Spelled, stored_as
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.states import Range, stretch

from .chart import Chart

# A "cut" truncates an unbounded axis. A state with no noise of its own rests on a wall that "holds" it, or that it
# "yields" on if its rate is a velocity.
Side = Literal["cut", "yield", "impact", "absorb", "wrap", "hold", "reflect"]

# The pilot run reaches about seven standard deviations. A wall this much further out is as good as absent.
_WALL_IN_REACH = 1.4
_LEVEL_IN_REACH = 2.0
_WIDENING = 1.3
# Standard deviations across a grid, beyond which the finest that takes time steps has under five nodes to each.
_MOST_DEVIATIONS = 150
FINEST_IN_TIME = 384


class End(NamedTuple):
    """The farthest place to which a truncation boundary can move out, and the boundary that it then becomes."""

    place: float
    side: Side
    is_shunned: bool = False  # a truncation boundary that would get there stays where it is


@stored_as("Span(interval, sides, narrowest)")
@dataclass(frozen=True)
class DomainAxis:
    """The interval over which one state is solved for, and the boundary conditions at its two ends."""

    key: str
    interval: Range
    sides: tuple[Side, Side] = "cut", "cut"
    ends: tuple[End, End] = End(-math.inf, "cut"), End(math.inf, "cut")
    chart: Chart | None = None
    narrowest: float = math.inf  # the width of the narrowest shape of the coefficients; 0 if the chart follows one
    is_given: bool = False  # by the user, so that it never widens

    @property
    def limits(self) -> Range:
        return self.ends[0].place, self.ends[1].place

    @property
    def has_walls(self) -> bool:
        """Whether either end is a physical boundary, and neither a truncation nor a seam."""
        return not {"cut", "wrap"}.issuperset(self.sides)

    def in_chart(self, interval: Any) -> Range:
        low, high = self.chart.coordinate(np.array(interval)) if self.chart else interval
        return low, high

    def stretched(self, factor: float, pull: float = 1.0) -> Self:
        """The axis with its truncation boundaries further out.

        A truncation boundary that comes within `pull` times that of its end goes there.
        """
        stretched = partial(self.chart.stretch if self.chart else stretch, self.interval)
        wider = self.interval if factor == 1 else stretched(factor)
        pulled = stretched(factor * pull)
        moved = []
        for side, (outward, end) in enumerate(zip((-1, 1), self.ends, strict=True)):
            is_there = outward * ((wider if end.side == "cut" else pulled)[side] - end.place) >= 0
            if self.sides[side] != "cut" or (is_there and end.is_shunned):
                end = End(self.interval[side], self.sides[side])
            elif not is_there:
                end = End(wider[side], "cut")
            moved.append(end)
        low, high = moved
        return replace(self, interval=(low.place, high.place), sides=(low.side, high.side))

    def centred(self) -> Self:
        """The axis with nearly symmetric truncation boundaries made so, which keeps a symmetric problem symmetric."""
        reach = max(map(abs, self.interval))
        is_near = self.sides == ("cut", "cut") and reach < 0.6 * np.ptp(self.interval)
        return (
            self.mirrored()
            if is_near and not self.chart and self.limits[0] < -reach and reach < self.limits[1]
            else self
        )

    def mirrored(self) -> Self:
        """The axis made symmetric about 0, so that it holds every velocity after a rebound."""
        reach = max(-self.interval[0], self.interval[1])
        return replace(self, interval=(-reach, reach)).stretched(1.0)


# The second axis of a problem with one state. It has a single node.
POINT_AXIS = DomainAxis("y", (-0.5, 0.5), ("reflect", "reflect"), (End(-0.5, "reflect"), End(0.5, "reflect")))


@dataclass(frozen=True)
class Domain:
    """Two or three axes, of which the first two are called q and y, and the scales of the motion within them."""

    axes: tuple[DomainAxis, ...]
    time_scale: float
    correlation_time: float
    walls_are_far: bool  # so far that their corners matter less than the way there
    deviations: float  # of the cloud of paths, that the motion spans
    of_oscillator: bool

    @cached_property
    def keys(self) -> tuple[str, ...]:
        return tuple(axis.key for axis in self.axes)

    @cached_property
    def ranges(self) -> tuple[Range, ...]:
        return tuple(axis.interval for axis in self.axes)

    @cached_property
    def sides(self) -> tuple[tuple[Side, Side], ...]:
        return tuple(axis.sides for axis in self.axes)

    @property
    def dimension(self) -> int:
        return sum(axis != POINT_AXIS for axis in self.axes)

    @property
    def has_walls(self) -> bool:
        """Whether the first axis has a physical boundary."""
        return self.axes[0].has_walls

    @property
    def absorbs(self) -> bool:
        return any("absorb" in sides for sides in self.sides)

    def with_axes(self, q: DomainAxis, y: DomainAxis, *third: DomainAxis) -> Self:
        """A copy with these axes. Impacts, and any wall of an oscillator, need each velocity's mirror image."""
        is_mirrored = "impact" in q.sides or (self.of_oscillator and q.has_walls)
        return replace(self, axes=(q, y.mirrored() if is_mirrored else y, *third))

    def widened(self) -> Self:
        """The domain with its truncation boundaries further out. One that comes to a wall or a level stops there."""
        return self.with_axes(*(axis if axis.is_given else axis.stretched(_WIDENING) for axis in self.axes))

    def may_feign_its_order(self, coarsest: int) -> bool:
        """Whether three grids may show an order that they do not yet have.

        They can on a chart, whose spacing changes fast, and where the coarsest is wider than a shape of the force.
        """
        return any(np.ptp(axis.interval) / (2 * coarsest) > axis.narrowest for axis in self.axes)

    @property
    def stored(self) -> Spelled:
        """The domain as the checkpoints of format 1 spell it."""
        q, y, *third = self.axes
        fields = {"q_range": q.interval, "y_range": y.interval, "sides": q.sides, "pace": self.time_scale}
        fields |= {
            "memory": self.correlation_time,
            "velocity_is_given": y.is_given,
            "walls_are_far": self.walls_are_far,
        }
        if third:
            return Spelled("Box", fields | {"key": third[0].key, "span": third[0]})
        return Spelled("Domain", fields) if self.of_oscillator else Spelled("Plane", fields | {"spans": self.axes})


def domain_of(axes: Sequence[DomainAxis], pilot: PilotRun, deviations: float, *, of_oscillator: bool) -> Domain:
    (low, high), usual = axes[0].interval, pilot.usual_reach[0]
    walls_are_far = low < usual[0] and usual[1] < high
    bare = Domain((), pilot.time_scale, pilot.correlation_time, walls_are_far, deviations, of_oscillator)
    return bare.with_axes(*axes)


def ends_of(dynamics: Dynamics, key: str, region: Region) -> tuple[End, End]:
    """The walls of a state, or the levels that come before them."""
    held: Side = "reflect" if key in dynamics.noisy else "yield" if key in dynamics.velocities else "hold"
    kinds: dict[str, Side] = {"none": "cut", "clamp": held, "impact": "impact", "wrap": "wrap"}
    low, high = (End(wall.place, kinds[wall.kind]) for wall in dynamics.by_key[key].walls)
    if region.key != key:
        return low, high
    is_circle = low.side == "wrap"
    if -math.inf < region.low >= low.place and _may_reach(dynamics, key, 0, region.low):
        low = End(region.low, "absorb")
    if math.inf > region.high <= high.place and _may_reach(dynamics, key, 1, region.high):
        high = End(region.high, "absorb")
    if is_circle and "absorb" in (low.side, high.side):  # across the seam lies what is beyond the other level
        return low._replace(side="absorb"), high._replace(side="absorb")
    return low, high


def _may_reach(dynamics: Dynamics, key: str, side: int, level: float) -> bool:
    boundary = dynamics.boundary_at(key, side)
    if not boundary or boundary.kind != "unreachable":
        return True
    return (2 * side - 1) * (boundary.place - level) > 1e-12 * abs(level)


def reach_of_walls(region: Region) -> float:
    return _WALL_IN_REACH if region == EVERYWHERE else _LEVEL_IN_REACH


def deviations_spanned(pilot: PilotRun, resolution: int | None) -> float:
    """The standard deviations that the motion spans, all of which a grid must resolve. Certain states do not count."""
    spans = [(high - low, scatter) for (low, high), scatter in zip(pilot.reach, pilot.scatters, strict=True)]
    deviations = max((span / scatter for span, scatter in spans if scatter > 1e-9 * span), default=math.inf)
    if deviations > _MOST_DEVIATIONS * max(1, (resolution or 0) / FINEST_IN_TIME):
        raise too_weak(deviations)
    return deviations


def too_weak(deviations: float) -> Unsuited:
    return unsuited(f"the noise is too weak for the PDE's grid, as the motion spans {deviations:.3g} times its scatter")
