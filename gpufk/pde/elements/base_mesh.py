"""The first base mesh, from what the equations show: walls, corners, jumps and narrow shapes."""

import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpufk.pde.domain.chart import Chart, shape_widths
from gpufk.pde.domain.choice import rests_inside
from gpufk.pde.domain.domain import Domain, Side
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import (
    Node,
    all_roots,
    derivative,
    evaluate,
    number,
    substituted,
    switches,
    total,
    variable,
)
from gpufk.problem.expressions.features import branch_points
from gpufk.problem.oscillator import Q
from gpufk.problem.starts import Law
from gpufk.problem.states import Range

from .hermite import stationary_law
from .mesh import BaseAxis, BaseMesh, GradingPoint

# A corner's solution varies with y and with the cube root of the distance from the wall, so layers of q shrink faster.
_ACROSS_A_WALL, _ALONG_A_WALL = GradingPoint(0, 0.08, 1.4), GradingPoint(0, 0.25, 1.0)
_ACROSS_SMOOTH_PATHS = GradingPoint(0, 0.13, 0.85)  # where y has no white noise, that root is a square one
# A smooth load holds an inelastic mass in the corner. Any polynomial but a constant has growing modes where it rests.
_WHERE_A_MASS_RESTS = GradingPoint(0, 0.08, 1.1, 0), _ALONG_A_WALL._replace(innermost=0)
_AT_THE_END_OF_A_REST = GradingPoint(0, 0.15, 0.6)
_MILD = GradingPoint(0, 0.2, 0.6)
# For a solution that rises as the gap does. One that rises as its square root takes twice the layers.
_WHERE_NOISE_DIES, _LEAST_EXPONENT = GradingPoint(0, 0.15, 1.5), 0.15
_BULK = np.array([-1, -0.5, -0.22, 0, 0.22, 0.5, 1])  # of an axis that holds seven deviations each way
_BULK_OF_A_BOX = np.array([-1, -0.36, 0, 0.36, 1])
_GUARDED_FROM = 0.82
_DEVIATIONS_PER_ELEMENT = 5
_WIDTHS_PER_ELEMENT = 2.5  # of a shape, or of a boundary layer
_UNITS_PER_ELEMENT = 1.0  # of a chart
_MOST_JUMPS = 40, 2000  # that get edges on an axis of a plane, and on a line
_SAMPLES = 2001


@dataclass
class _Sketch:
    """What is wanted of one axis."""

    key: str
    interval: Range
    chart: Chart | None
    is_mirrored: bool = False  # then only the half from 0 up is outlined
    is_narrow: bool = False  # between walls that cut off the tails of the density
    rests: bool = False  # but on the walls of another state
    atom: float | None = None
    gaussian: Law | None = None
    fixed: list[float] = field(default_factory=list)  # edges that must be exactly there
    grading_points: list[GradingPoint] = field(default_factory=list)
    scales: list[tuple[float, float, float]] = field(default_factory=list)  # (place, width of the element there, ratio)

    @property
    def points(self) -> np.ndarray:
        even = np.linspace(*self.interval, _SAMPLES)
        return np.union1d(even, self.spread(np.linspace(-1, 1, _SAMPLES)[1:-1])) if self.chart else even

    def spread(self, fractions: np.ndarray) -> np.ndarray:
        """From −1 at the low end to 1 at the high, evenly in the chart's coordinate."""
        low, high = self.chart.coordinate(np.array(self.interval)) if self.chart else self.interval
        places = (low + high) / 2 + (high - low) / 2 * fractions
        return self.chart.position(places) if self.chart else places

    def folded(self, place: Any) -> Any:
        return abs(place) if self.is_mirrored else place

    def zeros(self, nodes: Iterable[Node]) -> list[float]:
        roots = all_roots(nodes, self.key, self.points)
        return [0.0 if abs(zero) < 1e-19 * np.ptp(self.interval) else zero for zero in roots]

    def grade_toward(self, place: float, kind: GradingPoint) -> None:
        self.fixed.append(place)
        self.grading_points.append(kind._replace(place=place))


def first_base_mesh(
    dynamics: Dynamics,
    domain: Domain,
    observables: Sequence[Node],
    horizon: float,
    *,
    is_plain: bool,
    binned: Collection[str] = (),
) -> BaseMesh:
    """The first base mesh. Only if the problem `is_plain` may one element reach from the middle to a wall.

    A density is asked of the `binned` states.
    """
    sketches = [_Sketch(axis.key, axis.interval, axis.chart) for axis in domain.axes[: domain.dimension]]
    if domain.dimension == 3:
        _mark_third(dynamics, domain, sketches, observables, binned)
    times = np.linspace(0, horizon if math.isfinite(horizon) else 0, 65)
    _mark_walls(dynamics, domain, sketches, times)
    for sketch in sketches:
        _mark_jumps(dynamics, domain, sketch, observables, times)
    nodes = [*dynamics.coefficients, *observables]
    sketches[0].is_narrow = is_plain and not (domain.walls_are_far or {"cut", "wrap"} & set(domain.sides[0]))
    if _is_odd(dynamics, domain, times):
        for sketch in sketches:
            sketch.is_mirrored = True
    base_axes = (_base_axis(dynamics, domain, n, sketch, nodes) for n, sketch in enumerate(sketches))
    return BaseMesh(domain, tuple(base_axes))


def widened_base_mesh(base: BaseMesh, wider: Domain) -> BaseMesh:
    """The base mesh with more elements beyond its truncation boundaries, and the same within them."""
    base_axes = []
    for base_axis, axis in zip(base.base_axes, wider.axes, strict=False):
        if base_axis.gaussian:
            base_axes.append(base_axis)
            continue
        ends = [
            end
            for end in axis.interval[base_axis.is_mirrored :]
            if not base_axis.edges[0] <= end <= base_axis.edges[-1]
        ]
        edges = _within_units(np.union1d(base_axis.edges, ends), axis.chart)
        added = (edges < base_axis.edges[0]).sum(), (edges > base_axis.edges[-1]).sum()
        low, high = np.add(base_axis.guards, added).tolist()
        base_axes.append(
            replace(
                base_axis.with_edges(edges[(edges < base_axis.edges[0]) | (edges > base_axis.edges[-1])]),
                guards=(low, high),
            )
        )
    return BaseMesh(wider, tuple(base_axes))


def _is_odd(dynamics: Dynamics, domain: Domain, times: np.ndarray) -> bool:
    """Whether the problem looks the same with the sign of every state changed. The solver checks it at every node."""
    if domain.dimension == 1 or any(low != -high for low, high in domain.ranges) or "wrap" in sum(domain.sides, ()):
        return False
    axes = zip(domain.keys, domain.ranges, (1, 2.5, 4.1), strict=False)
    states = {key: high * np.sin(turn * np.arange(1, 30)) for key, (_, high), turn in axes}
    here, there = (
        [
            evaluate(d, {key: s * values for key, values in states.items()} | {"t": times[:, None]})
            for d in dynamics.drifts.values()
        ]
        for s in (1, -1)
    )
    is_centred = (
        domain.dimension < 3 or dynamics.states[2].start.centre == 0 or not rests_inside(dynamics, domain.keys[2])
    )
    return is_centred and all(np.array_equal(one, -other) for one, other in zip(here, there, strict=True))


def _mark_third(
    dynamics: Dynamics, domain: Domain, sketches: list[_Sketch], observables: Sequence[Node], binned: Collection[str]
) -> None:
    sketch, start = sketches[2], dynamics.states[2].start
    nodes = *dynamics.coefficients, *observables
    shapes = [part for node in nodes for part in (*switches(node, kinks=True), *branch_points(node))]
    is_smooth = sketch.key not in binned and not any(sketch.key in shape.variables for shape in shapes)
    if is_smooth and domain.sides[2] == ("cut", "cut"):
        sketch.gaussian = stationary_law(dynamics, sketch.key)
    sketch.rests = rests_inside(dynamics, sketch.key)
    if sketch.rests and not start.is_random and sketch.interval[0] < start.centre < sketch.interval[1]:
        sketch.atom = start.centre
        sketch.fixed.append(start.centre)
        if sketch.key in binned:  # the density of a short first move is infinite
            sketch.grade_toward(start.centre, _AT_THE_END_OF_A_REST)
        # A jump along a slant is sharp in the atom's plane, and on a wall, which hold probability of their own.
        for in_plane in sketches[:2]:
            in_plane.fixed += in_plane.zeros(substituted(shape, {sketch.key: number(start.centre)}) for shape in shapes)
    for wall, kind in zip(domain.ranges[0], domain.sides[0], strict=True):
        if kind in ("yield", "hold"):
            sketch.fixed += sketch.zeros(substituted(shape, {"q": number(wall)}) for shape in shapes)


def _largest(node: Node, state: dict[str, Any], times: np.ndarray) -> float:
    return float(np.nan_to_num(np.abs(evaluate(node, state | {"t": times[:, None]}))).max())


def _layer_width(dynamics: Dynamics, key: str, state: dict[str, Any], times: np.ndarray) -> float:
    """The distance over which the noise holds its own against the drift."""
    of_key = dynamics.by_key[key]
    coefficients = (dynamics.covariance(of_key.node, of_key.node), of_key.drift)
    variance, drift = (_largest(node, state, times) for node in coefficients)
    return variance / (2 * drift) if variance and drift else math.inf


def _across(domain: Domain, key: str, places: Any) -> dict[str, Any]:
    """States at those places of one axis, all over the middle of the others."""
    middles = (np.linspace(0.7 * low + 0.3 * high, 0.3 * low + 0.7 * high, 5) for low, high in domain.ranges)
    along = dict(zip(domain.keys, middles, strict=True)) | {key: places}
    return dict(zip(along, map(np.ravel, np.meshgrid(*along.values())), strict=True))


def _one_move(dynamics: Dynamics, domain: Domain, times: np.ndarray) -> float:
    """How far a resting state gets in one visit to a wall. Its own walls have layers that wide, however far apart they
    are, and meshes that all miss such a layer agree on a wrong value."""
    on_walls = _across(domain, "q", domain.ranges[0]) | {"plastic": 1.0}
    return _largest(dynamics.states[2].drift, on_walls, times) * domain.time_scale or math.inf


def _mark_walls(dynamics: Dynamics, domain: Domain, sketches: list[_Sketch], times: np.ndarray) -> None:
    for sketch, sides in zip(sketches, domain.sides, strict=False):
        for side, (wall, kind) in enumerate(zip(sketch.interval, sides, strict=True)):
            if kind in ("cut", "wrap") or sketch.key in dynamics.constants:
                continue
            boundary = dynamics.boundary_at(sketch.key, side)
            if kind == "absorb" and boundary and math.isclose(wall, boundary.place, rel_tol=1e-9):
                layers = _WHERE_NOISE_DIES.layers / max(boundary.exponent, _LEAST_EXPONENT)
                sketch.grade_toward(wall, _WHERE_NOISE_DIES._replace(layers=layers))
            elif sketch.key in dynamics.noisy:
                width = _layer_width(dynamics, sketch.key, _across(domain, sketch.key, wall), times)
                sketch.grade_toward(wall, _MILD)
                sketch.scales.append((wall, _WIDTHS_PER_ELEMENT * width, _MILD.ratio))
            elif sketch.rests:
                sketch.grade_toward(wall, _AT_THE_END_OF_A_REST)
                sketch.scales.append((wall, _one_move(dynamics, domain, times), _AT_THE_END_OF_A_REST.ratio))
            else:
                speed = substituted(dynamics.drifts[sketch.key], {sketch.key: number(wall)})
                across, along = _grading_of_a_corner(dynamics, domain, sketch.key, speed)
                sketch.grade_toward(wall, across)
                for other in (other for other in sketches if other is not sketch and not other.gaussian):
                    # A corner is where the state turns round on its wall, if one other state decides that.
                    for turning in [0.0] if speed == variable(other.key) else other.zeros([speed]):
                        corner = dynamics.at_start | {sketch.key: wall, other.key: turning}
                        other.grade_toward(turning, along)
                        _mark_corner(dynamics, sketch, other, corner, times)


def _grading_of_a_corner(
    dynamics: Dynamics, domain: Domain, key: str, speed: Node
) -> tuple[GradingPoint, GradingPoint]:
    """Across the wall, and along it."""
    if domain.dimension < 3 or not speed.variables.isdisjoint(dynamics.noisy):
        return _ACROSS_A_WALL, _ALONG_A_WALL
    is_inelastic = dynamics.by_key[key].has("impact") and any(restitution < 1 for _, restitution in dynamics.impacts)
    return _WHERE_A_MASS_RESTS if is_inelastic else (_ACROSS_SMOOTH_PATHS, _ALONG_A_WALL)


def _mark_corner(dynamics: Dynamics, q: _Sketch, y: _Sketch, corner: dict[str, float], times: np.ndarray) -> None:
    """Elements keep their full degree down to where the noise outweighs both the force and the passage along q."""
    diffusion = _largest(dynamics.covariance(variable(y.key), variable(y.key)), corner, times) / 2
    shear = _largest(derivative(dynamics.drifts[q.key], y.key), corner, times)
    if diffusion and shear:
        by_shear = 2 * (np.ptp(q.interval) * diffusion / shear) ** (1 / 3)
        along = min(8 * _layer_width(dynamics, y.key, corner, times), by_shear)
        y.scales.append((corner[y.key], along, _ALONG_A_WALL.ratio))
        q.scales.append((corner[q.key], shear * along**3 / diffusion / 8, _ALONG_A_WALL.ratio**2))


def _mark_jumps(
    dynamics: Dynamics, domain: Domain, sketch: _Sketch, observables: Sequence[Node], times: np.ndarray
) -> None:
    def breaks(nodes: Iterable[Node]) -> list[Node]:
        return list(dict.fromkeys(switch for node in nodes for switch in switches(node, kinks=True)))

    of_drift = sketch.zeros(breaks(dynamics.coefficients))
    of_observables = sketch.zeros(breaks(observables))
    for wall, kind in zip(domain.ranges[0], domain.sides[0], strict=True):
        if sketch.key == "y" and kind in ("yield", "hold"):  # a line that holds probability of its own
            on_wall = {"q": number(wall), "plastic": number(1)}
            of_observables += sketch.zeros(substituted(node, on_wall) for node in breaks(observables))
    most = _MOST_JUMPS[(domain.dimension == 1)]
    sketch.fixed += of_observables * (len(set(of_observables)) <= most)
    sketch.fixed += of_drift * (len(set(of_drift)) <= most)
    for place in of_drift if sketch.key in dynamics.noisy and len(of_drift) <= most else ():
        beside = place + 1e-9 * np.ptp(sketch.interval) * np.array([-1, 1])
        width = _layer_width(dynamics, sketch.key, _across(domain, sketch.key, beside), times)
        sketch.scales.append((place, 4 * _WIDTHS_PER_ELEMENT * width, _MILD.ratio))
    singular = [part for node in (*dynamics.coefficients, *observables) for part in branch_points(node)]
    for place in sketch.zeros(singular)[:most]:
        sketch.grade_toward(place, _MILD._replace(layers=1.5))


def _first_edges(sketch: _Sketch, domain: Domain, sides: tuple[Side, Side], start: Law) -> np.ndarray:
    """The edges that must be there, and those of the bulk."""
    low, high = sketch.interval
    fixed = map(sketch.folded, sketch.fixed)
    count = math.ceil(domain.deviations / _DEVIATIONS_PER_ELEMENT)
    bulk = _BULK if domain.walls_are_far or "cut" in sides else np.linspace(-1, 1, 3 if sketch.is_narrow else 5)
    bulk = _BULK_OF_A_BOX if domain.dimension == 3 and bulk is _BULK else bulk
    bulk = np.array([-1.0, 0, 1]) if sketch.rests and "cut" not in sides else bulk
    bulk = sketch.spread(np.linspace(-1, 1, count + 1) if count >= len(_BULK) and not sketch.rests else bulk)
    tolerances = np.minimum(np.diff(bulk)[1:], np.diff(bulk)[:-1]) / 3
    # Skip a candidate within its tolerance of an edge. A solution is most accurate on an edge, so the start has one.
    candidates = [(place, 1e-13 * abs(place)) for place in fixed]
    candidates += [(sketch.folded(start.centre), tolerances.min() / 2)] * (not start.is_random)
    edges = np.array([0.0 if sketch.is_mirrored else low, high])
    for place, tolerance in [*candidates, *zip(bulk[1:-1], tolerances, strict=True)]:
        if edges[0] < place < high and np.abs(edges - place).min() > tolerance:
            edges = np.union1d(edges, [place])
    return edges


def _base_axis(dynamics: Dynamics, domain: Domain, axis: int, sketch: _Sketch, nodes: Sequence[Node]) -> BaseAxis:
    if sketch.gaussian:
        return BaseAxis(sketch.interval, gaussian=sketch.gaussian)
    sides = domain.sides[axis]
    edges = _first_edges(sketch, domain, sides, dynamics.laws[sketch.key])
    guards = int(sides[0] == "cut" and not sketch.is_mirrored), int(sides[1] == "cut")
    for side in np.flatnonzero(guards):
        place = float(sketch.spread(np.array(_GUARDED_FROM * (2 * side - 1))))
        edges = np.union1d(edges, [place] * bool((place > edges[-2]) if side else (place < edges[1])))
    edges = _within_shapes(_within_units(edges, sketch.chart), dynamics, sketch, nodes)
    for place, width, ratio in sketch.scales:
        edges = _graded(edges, sketch.folded(place), max(width, 1e-9 * abs(place), 1e-12 * np.diff(edges).min()), ratio)
    # Of two grading points on one edge, the first counts, and no element lies between two.
    inside = [point for point in sketch.grading_points[::-1] if edges[0] <= sketch.folded(point.place) <= edges[-1]]
    grading_points = {float(edges[np.abs(edges - sketch.folded(point.place)).argmin()]): point for point in inside}
    is_graded = np.isin(edges, list(grading_points))
    edges = np.union1d(edges, ((edges[1:] + edges[:-1]) / 2)[is_graded[1:] & is_graded[:-1]])
    placed = tuple(point._replace(place=place) for place, point in sorted(grading_points.items()))
    for point in placed:
        edges = _without_leaps(edges, point)
    return BaseAxis(tuple(edges.tolist()), placed, guards, "wrap" in sides, sketch.is_mirrored, sketch.atom)


def _without_leaps(edges: np.ndarray, point: GradingPoint) -> np.ndarray:
    """A jump that lies very near a singularity must not leave a long element right behind it."""
    more = []
    for near, far in itertools.pairwise(edges - point.place):
        if near * far > 0 and (count := math.ceil(abs(math.log(far / near)) / -math.log(point.ratio / 2))) > 1:
            more += list(point.place + np.geomspace(near, far, count + 1)[1:-1])
    return np.union1d(edges, more)


def _within_units(edges: np.ndarray, chart: Chart | None) -> np.ndarray:
    if chart is None:
        return edges
    coordinates = chart.coordinate(edges)
    inner = [
        np.linspace(low, high, math.ceil((high - low) / _UNITS_PER_ELEMENT) + 1)[1:-1]
        for low, high in itertools.pairwise(coordinates)
    ]
    return np.union1d(edges, chart.position(np.concatenate(inner)))


def _within_shapes(edges: np.ndarray, dynamics: Dynamics, sketch: _Sketch, nodes: Sequence[Node]) -> np.ndarray:
    """Halve elements until none could step over a bend or a narrow peak."""
    node = substituted(total(nodes), {"q": variable(sketch.key), sketch.key: Q})
    poles = [pole for pole in dynamics.poles if pole.state == sketch.key]
    places, widths = shape_widths(node, poles, *sketch.interval, with_bands=False)
    widths = np.maximum(widths, 1e-9 * np.ptp(sketch.interval))
    places = sketch.folded(places)
    while len(edges) < _MOST_JUMPS[1]:
        elements = np.searchsorted(edges[1:-1], places)
        wide = np.unique(elements[np.diff(edges)[elements] > _WIDTHS_PER_ELEMENT * widths])
        if not len(wide):
            break
        edges = np.union1d(edges, (edges[wide] + edges[wide + 1]) / 2)
    return edges


def _graded(edges: np.ndarray, place: float, width: float, ratio: float) -> np.ndarray:
    """Add elements that shrink toward an edge, by `ratio` or less, until those beside it have about that width."""
    nearest = np.abs(edges - place).argmin()
    for reach in edges[max(nearest - 1, 0) : nearest + 2] - edges[nearest]:
        if abs(reach) > 1.5 * width:
            count = math.ceil(math.log(width / abs(reach)) / math.log(ratio))
            more = place + reach * (width / abs(reach)) ** (np.arange(1, count + 1) / count)
            edges = np.union1d(edges, more)
    return edges
