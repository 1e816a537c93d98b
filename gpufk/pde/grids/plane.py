"""The domain and the nodes for any system of one or two states, which are called q and y."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gpufk.analysis.oscillator import Oscillator, Q, Y
from gpufk.analysis.passages import EVERYWHERE, Region
from gpufk.analysis.survey import Survey, survey
from gpufk.base.keys import stored_as
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, number, roots, substituted, total, variable
from gpufk.problem.expressions.features import factors
from gpufk.problem.loads import Load
from gpufk.problem.motion import Range, stretch

from .chart import Chart, chart_for, narrowest_shape
from .domain import WIDENING, Domain, Side, deviations_spanned, reach_of_walls
from .grid import Axis, Grid, crowded_at, crowded_at_walls, on_a_circle, through, uniform

_WITHOUT_HOT_PATHS = 1.8  # from the reach of a few hundred paths to that of one in 1e10
_DEVIATIONS_OF_A_CONSTANT = 6.5
_EVEN_DEVIATIONS = 2.0  # of a state with long tails, within which its nodes are about evenly spaced
_NEAREST_TO_A_BARRIER = 1e-40  # of the way to the start, if the barrier is at 0


class End(NamedTuple):
    """As far as a cut can move out, and what it then becomes."""

    place: float
    side: Side


@stored_as("Span(interval, sides, narrowest)")
@dataclass(frozen=True)
class Span:
    """One axis of the domain."""

    interval: Range
    sides: tuple[Side, Side]
    ends: tuple[End, End]
    chart: Chart | None = None
    narrowest: float = math.inf  # shape of the coefficients; 0 if the chart follows one

    def in_chart(self, interval: Any) -> Range:
        low, high = self.chart.coordinate(np.array(interval)) if self.chart else interval
        return low, high

    def stretched(self, factor: float, pull: float = 1.0) -> Self:
        """With its cuts further out. One that comes within `pull` times that of its end goes there."""
        wider, pulled = (
            (self.chart.stretch if self.chart else stretch)(self.interval, f) for f in (factor, factor * pull)
        )
        moved = []
        for side, (outward, end) in enumerate(zip((-1, 1), self.ends, strict=True)):
            is_there = outward * ((wider if end.side == "cut" else pulled)[side] - end.place) >= 0
            moved.append(end if is_there or self.sides[side] != "cut" else End(wider[side], "cut"))
        low, high = moved
        return replace(self, interval=(low.place, high.place), sides=(low.side, high.side))

    def centred(self) -> Self:
        """Cuts that are nearly symmetric are made so, which keeps a symmetric problem symmetric."""
        is_near = self.sides == ("cut", "cut") and max(map(abs, self.interval)) < 0.6 * np.ptp(self.interval)
        return self.mirrored() if is_near and not self.chart else self

    def mirrored(self) -> Self:
        """With room for every velocity after a rebound."""
        reach = max(-self.interval[0], self.interval[1])
        return replace(self, interval=(-reach, reach)).stretched(1.0)


_NO_SPAN = Span((-0.5, 0.5), ("reflect", "reflect"), (End(-0.5, "reflect"), End(0.5, "reflect")))


@stored_as("Plane(q_range, y_range, sides, pace, memory, velocity_is_given, walls_are_far, spans)")
@dataclass(frozen=True, kw_only=True)
class Plane(Domain):
    spans: tuple[Span, Span]

    @property
    def y_sides(self) -> tuple[Side, Side]:
        return self.spans[1].sides

    @property
    def charts(self) -> tuple[Chart | None, ...]:
        return self.spans[0].chart, self.spans[1].chart

    @property
    def is_line(self) -> bool:
        return self.spans[1] is _NO_SPAN

    def with_spans(self, q: Span, y: Span) -> Self:
        y = y.mirrored() if "impact" in q.sides else y
        return replace(self, q_range=q.interval, y_range=y.interval, sides=q.sides, spans=(q, y))

    def widened(self, dynamics: Any, region: Region) -> Self:
        return self.with_spans(*(span if span is _NO_SPAN else span.stretched(WIDENING) for span in self.spans))

    def may_feign_its_order(self, dynamics: Any, coarsest: int) -> bool:
        return any(np.ptp(span.interval) / (2 * coarsest) > span.narrowest for span in self.spans)


def survey_until_absorbed(dynamics: Dynamics, horizon: float, region: Region) -> Survey:
    """A path that is absorbed starts again."""
    return survey(dynamics if region == EVERYWHERE else replace(dynamics, finish=region.finish), horizon)


def choose_plane(
    dynamics: Dynamics, horizon: float, *, settled: bool, region: Region, resolution: int | None, any_cloud: bool
) -> Plane:
    """As `choose_domain`, for the first two states."""
    found = survey_until_absorbed(dynamics, horizon, region)
    deviations = 0.0 if settled or any_cloud or math.isinf(horizon) else deviations_spanned(found, resolution)
    q, y = (*(span_of(dynamics, key, found, region, settled) for key in list(dynamics.by_key)[:2]), _NO_SPAN)[:2]
    is_far = q.interval[0] < found.usual_reach[0][0] and found.usual_reach[0][1] < q.interval[1]
    plane = Plane(
        q.interval, y.interval, q.sides, found.pace, found.memory, False, is_far, None, deviations, spans=(q, y)
    )
    return plane.with_spans(q, y)


def span_of(dynamics: Dynamics, key: str, found: Survey, region: Region, settled: bool) -> Span:
    row, state = list(dynamics.by_key).index(key), dynamics.by_key[key]
    if key in dynamics.constants:
        low, high = state.start.extent(_DEVIATIONS_OF_A_CONSTANT)
        low, high = (low, high) if low < high else (low - 1e-6 * (abs(low) or 1), high + 1e-6 * (abs(low) or 1))
        walls = _ends(dynamics, key, region)
        ends = max(End(low, "reflect"), walls[0]), min(End(high, "reflect"), walls[1])
        return Span((ends[0].place, ends[1].place), (ends[0].side, ends[1].side), ends)
    ends, barriers = _ends(dynamics, key, region), _barriers(dynamics, key)
    ends = (
        max(ends[0], End(_beside(barriers[0], state.start.centre), "cut")),
        min(ends[1], End(_beside(barriers[1], state.start.centre), "cut")),
    )
    room = ends[0].place, ends[1].place
    low, high = np.clip((found.settled_reach if settled else found.reach)[row], *room).tolist()
    if state.has("wrap"):
        low, high = room
    elif high - low <= 1e-9 * abs(high):  # it never moves, or comes to rest
        low, high = np.clip((low - 0.5 * (abs(low) or 1), high + 0.5 * (abs(low) or 1)), *room).tolist()

    alone = _as_position(dynamics, key)
    rows = (row, int(row == 0 and len(found.reach) > 1))
    seen = replace(found, reach=tuple(found.reach[n] for n in rows), usual_reach=(found.usual_reach[row],))
    chart, cuts = chart_for(alone, seen, (low, high), room)
    narrowest = 0.0 if chart else narrowest_shape(alone, cuts)
    if not chart and not state.has("wrap") and (not found.is_heated or np.isfinite(barriers).any()):
        chart = _for_long_tails(found, row, barriers, state.start.centre)
        # Crude steps may pass a barrier, or come absurdly near to it.
        near = [
            barrier + 1e-8 * (state.start.centre - barrier) if math.isfinite(barrier) else barrier
            for barrier in barriers
        ]
        cuts = max(cuts[0], near[0]), min(cuts[1], near[1])
    span = Span(cuts, ("cut", "cut"), ends, chart, narrowest)
    return span.stretched(1.05 if found.is_heated else _WITHOUT_HOT_PATHS, reach_of_walls(region))


def _ends(dynamics: Dynamics, key: str, region: Region) -> tuple[End, End]:
    """Walls, and levels that come before them."""
    held: Side = "reflect" if key in dynamics.rough else "yield" if key in dynamics.velocities else "hold"
    kinds: dict[str, Side] = {"none": "cut", "clamp": held, "impact": "impact", "wrap": "wrap"}
    low, high = (End(wall.place, kinds[wall.kind]) for wall in dynamics.by_key[key].walls)
    if region.key != key:
        return low, high
    is_circle = low.side == "wrap"
    low = End(region.low, "absorb") if -math.inf < region.low >= low.place else low
    high = End(region.high, "absorb") if math.inf > region.high <= high.place else high
    if is_circle and "absorb" in (low.side, high.side):  # across the seam lies what is beyond the other level
        return low._replace(side="absorb"), high._replace(side="absorb")
    return low, high


def _barriers(dynamics: Dynamics, key: str) -> Range:
    """The nearest places that a state never gets to: poles, and where its noise and its outward drift both die."""
    start, state = dynamics.laws[key].centre, variable(key)
    way = start + np.concatenate([-np.geomspace(1e15, 1e-15, 3000), np.geomspace(1e-15, 1e15, 3000)])
    places = [pole.place for pole in dynamics.poles if pole.state == key and pole.is_fixed]
    strengths = [kick for kick in dynamics.kicks(state) if kick != ZERO]
    for part in (part for strength in strengths for part in factors(strength) if part.variables == {key}):
        for zero in roots(part, key, way):
            zero = float(f"{zero:.13g}") if abs(zero) > 1e-15 else 0.0
            drift, *noises = (substituted(node, {key: number(zero)}) for node in (dynamics.drifts[key], *strengths))
            is_inward = drift.is_zero or (drift.is_number and not drift.value * (start - zero) < 0)
            is_wall = zero in dynamics.bounds(key)
            places += [zero] * (is_inward and not is_wall and all(noise.is_zero for noise in noises))
    return max((p for p in places if p < start), default=-math.inf), min(
        (p for p in places if p > start), default=math.inf
    )


def _beside(barrier: float, start: float) -> float:
    if math.isinf(barrier):
        return barrier
    return barrier + math.copysign(
        max(_NEAREST_TO_A_BARRIER * abs(start - barrier), 1e-10 * abs(barrier)), start - barrier
    )


def _for_long_tails(found: Survey, row: int, barriers: Range, start: float) -> Chart:
    """Nodes that spread out in proportion to the distance from the middle, or to that from a barrier."""
    middle, scale = sum(found.usual_reach[row]) / 2, _EVEN_DEVIATIONS * found.scatters[row] or 1.0
    middle = 0.0 if abs(middle) < scale else middle
    finite = [barrier for barrier in barriers if math.isfinite(barrier)]
    steps = np.geomspace(_NEAREST_TO_A_BARRIER, 1e40, 20_000)
    places = np.concatenate(
        [b + (start - b) * steps for b in finite] or [middle + scale * np.sinh(np.linspace(-60, 60, 12_001))]
    )
    low, high = (_beside(barrier, start) for barrier in barriers)
    places = np.unique(places[(low <= places) & (places <= high)])
    places = places[np.diff(places, prepend=-np.inf) > 1e-13 * np.abs(places)]
    if not finite:
        return Chart(places, np.hypot(places - middle, scale))
    return Chart(places, 1 / (1 / np.abs(places[:, None] - finite)).sum(axis=1))


def _as_position(dynamics: Dynamics, key: str) -> Oscillator:
    """What `chart_for` reads of a state: the force on a position, or else the shapes of all coefficients."""
    is_position = key in dynamics.velocities
    partner = dynamics.velocities.get(key, "y" if key == "q" else "q")
    swap = {other: number(law.centre) for other, law in dynamics.laws.items()} | {key: Q, partner: Y}
    force = dynamics.drifts[partner] if is_position else total(dynamics.coefficients)
    poles = tuple(pole._replace(state="q") for pole in dynamics.poles if pole.state == key)
    laws, period = (dynamics.laws[key],) * 2, float(dynamics.by_key[key].has("wrap"))
    slip = ZERO if is_position else ONE
    return Oscillator(Load(0.0), laws, 0.0, 0.0, substituted(force, swap), slip, period=period, names=(), poles=poles)


def plane_grid(dynamics: Dynamics, plane: Plane, n: int, extended: bool) -> Grid:
    q, y = plane.spans
    has_corners = "q" not in dynamics.rough | dynamics.constants and plane.has_walls
    turning = _turning(dynamics, plane) if has_corners else None
    if plane.is_line:
        return Grid(plane, True, _axis(q, n, extended), Axis(np.zeros(1), np.zeros(0), np.zeros_like))
    return Grid(
        plane,
        True,
        _axis(q, n, extended, walls_are_far=plane.walls_are_far if has_corners else None),
        _axis(y, n, extended, turning),
    )


def _turning(dynamics: Dynamics, plane: Plane) -> float | None:
    """The y at which q turns round on its walls, if that is the same for both."""
    low, high = stretch(plane.y_range, 0.98)
    if "wrap" in plane.y_sides or "t" in dynamics.drifts["q"].variables:
        return None
    walls = [place for place, side in zip(plane.q_range, plane.sides, strict=True) if side != "cut"]
    found = (
        [0.0]
        if "q" in dynamics.velocities
        else [y for q in walls for y in roots(dynamics.drifts["q"], "y", np.linspace(low, high, 1001), {"q": q})]
    )
    return found[0] if found and np.ptp(found) < 1e-9 * (high - low) and low < found[0] < high else None


def _axis(span: Span, n: int, extended: bool, turning: float | None = None, walls_are_far: bool | None = None) -> Axis:
    interval, room = span.in_chart(span.interval), span.in_chart([end.place for end in span.ends])
    cut, is_crowded = [side == "cut" for side in span.sides], turning is not None or walls_are_far is not None
    widest_gap = (interval[1] - interval[0]) / n * (2.5 if turning is not None else 1.25 if is_crowded else 0.5)
    extra, free = (
        extended * math.ceil(n / (4 if turning is None else 8)),
        (interval[0] - room[0], room[1] - interval[1]),
    )
    below, above = (int(min(extra, max(0, free[side]) / widest_gap)) * cut[side] for side in (0, 1))
    if "wrap" in span.sides:
        axis = on_a_circle(interval, n)
    elif walls_are_far is not None:
        axis = crowded_at_walls(interval, cut, walls_are_far, n, below, above)
    elif turning is not None:
        axis = crowded_at(span.in_chart((turning, turning))[0], interval, n, below, above)
    else:
        axis = uniform(interval, n, below, above)
    return through(span.chart, axis, span.interval, span.sides) if span.chart else axis
