"""Clough's peak-oriented hysteresis, with pinching and a falling unloading stiffness."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpufk.base import checks
from gpufk.base.per_point import largest
from gpufk.problem import parameters
from gpufk.problem.expressions import ONE, ZERO, Node, call, hysteretic, joined, number

from .base import Element, Law, Response

_ROUNDING = 1e-12  # of the first point: a force so near a line is on it, and a corner so near is passed
_FAR = number(1e30)


def _if_less(low: Node, high: Node, then: Node, otherwise: Node) -> Node:
    return call("where", call("less", low, high), then, otherwise)


class _Side(NamedTuple):
    """The memory of one direction, as seen when moving that way."""

    reach: Node  # the farthest displacement so far, and at least the first point's
    stiffness: Node  # with which a force of this sign unloads
    crossing: Node  # where the force last passed 0 going this way


class _Reloading(NamedTuple):
    """The line from the crossing through the pinching point to the backbone, and the slope of each part."""

    pinch: Node
    pinch_force: Node
    before: Node
    after: Node


@dataclass(frozen=True)
class PeakOriented(Law):
    """A trilinear backbone, to whose farthest point so far the force reloads. It is OpenSees's Hysteretic material.

    backbone: three (displacement, force) points, all positive, with rising displacements. It is odd. Beyond the last
        point it goes on rising if it rose, and otherwise stays at that force.
    pinching: (p, q), each from 0 to 1. Reloading passes through q times the peak's force, at the share p of the way to
        where unloading from the peak would have that force. With (1, 1) it aims straight at the peak.
    unloading: the stiffness of unloading is the first slope times the ductility so far to the power −`unloading`.
    """

    backbone: Sequence[tuple[float, float]]
    pinching: tuple[float, float] = (1.0, 1.0)
    unloading: float = 0.0

    def __post_init__(self) -> None:
        if not checks.is_sequence(self.backbone) or len(self.backbone) != 3:
            raise ValueError(f"backbone must be three (displacement, force) points, got {checks.brief(self.backbone)}")
        meaning = "displacement, force"
        points = [checks.pair("a point of the backbone", one, meaning, parameters.positive) for one in self.backbone]
        object.__setattr__(self, "backbone", tuple(points))
        self._check(lambda name, value: checks.pair(name, value, "p, q", parameters.fraction), "pinching")
        self._check(parameters.fraction, "unloading")
        self._require_rising([parameters.median_of(place) for place, _ in points])

    def _require_rising(self, places: list[Any]) -> None:
        if not places[0] < places[1] < places[2]:
            raise ValueError(f"the displacements of a backbone must rise, got {checks.brief(self.backbone)}")

    @property
    def _stiffness(self) -> Any:
        place, force = self.backbone[0]
        return force / place

    @property
    def _most_stiffness(self) -> Any:
        (d1, f1), (d2, f2), (d3, f3) = self.backbone
        return largest(f1 / d1, abs(f2 - f1) / (d2 - d1), abs(f3 - f2) / (d3 - d2))

    def _response(self, element: Element) -> Response:
        self._require_rising([place for place, _ in self.backbone])
        (d1, f1), (d2, f2), (d3, f3) = (
            (element.number(f"d{n}", place), element.number(f"f{n}", force))
            for n, (place, force) in enumerate(self.backbone)
        )
        p, q = element.number("p", self.pinching[0]), element.number("q", self.pinching[1])
        first, second, third = f1 / d1, (f2 - f1) / (d2 - d1), (f3 - f2) / (d3 - d2)

        def backbone(place: Node) -> Node:  # beyond its first point
            beyond = f3 + call("maximum", third, ZERO) * (place - d3)
            return _if_less(
                place, d2, f1 + second * (place - d1), _if_less(place, d3, f2 + third * (place - d2), beyond)
            )

        def reloading(side: _Side) -> _Reloading:
            peak = backbone(side.reach)
            pinch = side.crossing + p * (side.reach - (ONE - q) * peak / side.stiffness - side.crossing)
            return _Reloading(
                pinch, q * peak, q * peak / (pinch - side.crossing), (ONE - q) * peak / (side.reach - pinch)
            )

        d, last = element.displacement, element.memory()
        unloaded = element.memory()  # where the elastic line through the last point has no force
        up, down = (
            _Side(element.memory(d1.value), element.memory(first.value) if self.unloading else first, element.memory())
            for _ in range(2)
        )
        # On the last point itself the speed tells which way the force goes on, which decides its slope.
        rises = call("greater", d - last + element.speed * 1e-30, ZERO)

        def by_direction(rising: Node, falling: Node) -> Node:
            return rising if rising is falling else call("where", rises, rising, falling)

        # From here on the motion is mirrored, so that it goes up.
        sign = by_direction(ONE, -ONE)
        place, zero = sign * d, sign * unloaded
        side = _Side(*map(by_direction, up, down))
        line = _Reloading(*map(by_direction, reloading(up), reloading(down)))
        elastic = _if_less(place, zero, by_direction(down.stiffness, up.stiffness), side.stiffness) * (place - zero)
        slope = _if_less(place, line.pinch, line.before, line.after)
        on_line = _if_less(place, side.crossing, ZERO, line.pinch_force + slope * (place - line.pinch))
        is_elastic = call("less", elastic, on_line - f1 * _ROUNDING)
        force = sign * _if_less(place, side.reach, call("where", is_elastic, elastic, on_line), backbone(place))

        further = {one.reach: call("fmax", way, one.reach) for one, way in ((up, d), (down, -d))}
        if self.unloading:
            softened = first * call("power", place / d1, -element.number("unloading", self.unloading))
            further |= {
                one.stiffness: _if_less(one.reach, way, softened, one.stiffness) for one, way in ((up, d), (down, -d))
            }
        stiffness = _if_less(force, ZERO, *(further.get(one.stiffness, first) for one in (down, up)))
        next_unloaded = d - force / stiffness
        crossings = {
            up.crossing: _if_less(force, ZERO, next_unloaded, up.crossing),
            down.crossing: _if_less(ZERO, force, -next_unloaded, down.crossing),
        }
        meets_line = call("where", is_elastic, place + (on_line - elastic) / (side.stiffness - slope), -_FAR)
        pinch = call("where", is_elastic, -_FAR, line.pinch)
        corners = (zero, meets_line, pinch, side.reach, *(_if_less(end, side.reach, -_FAR, end) for end in (d2, d3)))
        ahead = joined("fmin", [_if_less(place + d1 * _ROUNDING, corner, corner, _FAR) for corner in corners]) - place
        element.commit({last: d, unloaded: next_unloaded, **further, **crossings}, ahead, d1)

        stored = hysteretic(force * force / stiffness * 0.5, ZERO)
        force = hysteretic(force, first * d)
        return Response(force, force * element.speed, stored)
