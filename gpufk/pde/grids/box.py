"""The domain of three states: that of the first two, times a span of the third."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from gpufk.analysis.oscillator import Oscillator
from gpufk.analysis.passages import EVERYWHERE, Region
from gpufk.analysis.survey import Survey, with_fast_load_white
from gpufk.base.keys import stored_as
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.motion import Range

from .chart import Chart
from .domain import WIDENING, Domain, Side, choose_domain, reach_of_walls, survey_within
from .plane import End, Span, choose_plane, span_of, survey_until_absorbed

_DEVIATIONS_OF_A_LOAD = 7
_LEAST_DEFORMATION = 0.02  # of the position's range, for walls that no surveyed path has reached


@stored_as("Box(q_range, y_range, sides, pace, memory, velocity_is_given, walls_are_far, key, span)")
@dataclass(frozen=True, kw_only=True)
class Box(Domain):
    face: Domain
    key: str
    span: Span

    @classmethod
    def of(cls, face: Domain, key: str, span: Span) -> Self:
        return cls(**{own.name: getattr(face, own.name) for own in fields(Domain)}, face=face, key=key, span=span)

    @property
    def keys(self) -> tuple[str, ...]:
        return "q", "y", self.key

    @property
    def y_sides(self) -> tuple[Side, Side]:
        return self.face.y_sides

    @property
    def ranges(self) -> tuple[Range, ...]:
        return *self.face.ranges, self.span.interval

    @property
    def all_sides(self) -> tuple[tuple[Side, Side], ...]:
        return *self.face.all_sides, self.span.sides

    @property
    def charts(self) -> tuple[Chart | None, ...]:
        return *self.face.charts, self.span.chart

    def with_ranges(self, ranges: Sequence[Range]) -> Self:
        return self.of(self.face.with_ranges(ranges), self.key, replace(self.span, interval=ranges[2]))

    def widened(self, dynamics: Any, region: Region) -> Self:
        face = self.face.widened(dynamics, EVERYWHERE if region.key == self.key else region)
        return self.of(face, self.key, self.span.stretched(WIDENING))


def choose_box(dynamics: Any, horizon: float, *, settled: bool, region: Region) -> Box:
    if isinstance(dynamics, Oscillator):
        return _of_an_oscillator(dynamics, horizon, settled, region)
    assert isinstance(dynamics, Dynamics)
    face = choose_plane(dynamics, horizon, settled=settled, region=region, resolution=None, any_cloud=False)
    key, found = dynamics.states[2].key, survey_until_absorbed(dynamics, horizon, region)
    *spans, third = (span.centred() for span in (*face.spans, span_of(dynamics, key, found, region, settled)))
    return Box.of(face.with_spans(*spans), key, third)


def _of_an_oscillator(given: Oscillator, horizon: float, settled: bool, region: Region) -> Box:
    dynamics, in_plane = with_fast_load_white(given), region if region.key == "q" else EVERYWHERE
    if region.key == "delta" and (dynamics.feels_delta or math.isinf(region.high - region.low)):
        # Paths may settle only because they are absorbed, or not even then.
        dynamics = replace(dynamics, finish=region.finish, reads_delta=True)
    else:
        dynamics = replace(dynamics, reads_delta=False)
    face = choose_domain(dynamics, horizon, settled=settled, region=in_plane)
    if given.load.filters:
        reach = _DEVIATIONS_OF_A_LOAD * given.load.spread[0]
        return Box.of(
            face, "load", Span((-reach, reach), ("cut", "cut"), (End(-math.inf, "cut"), End(math.inf, "cut")))
        )
    found = survey_within(dynamics, horizon, in_plane)
    return Box.of(face, "delta", _span_of_delta(dynamics, face, found, horizon, region))


def _span_of_delta(dynamics: Oscillator, face: Domain, found: Survey, horizon: float, region: Region) -> Span:
    levels = region[1:] if region.key == "delta" else EVERYWHERE[1:]
    low, high = (End(level, "absorb" if math.isfinite(level) else "cut") for level in levels)
    if math.isinf(horizon) and math.isfinite(high.place - low.place) and not dynamics.feels_delta:
        return Span((low.place, high.place), ("absorb", "absorb"), (low, high))
    least = _LEAST_DEFORMATION * np.ptp(face.q_range)
    below, above = (max(abs(reach), least) for reach in found.deformations_by(dynamics, horizon))
    if max(below, above) < 1.5 * min(below, above):  # which keeps a symmetric problem symmetric
        below = above = (below + above) / 2
    span = Span((max(-below, low.place), min(above, high.place)), ("cut", "cut"), (low, high))
    return span.stretched(1.0 + 1e-9, reach_of_walls(region))
