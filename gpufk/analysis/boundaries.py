"""Feller's classification of the places at which all the noise of a state dies, as that of sqrt(x) does at 0.

At a gap g from such a place, let the variance rate be a ∝ g^p and the inward drift b ∝ g^r. The scale density is then
g^(−ν), with the index ν = 2bg/a. The place attracts if ν < 1, and is reached in a finite time if also p < 2.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, call, evaluate, rewritten, roots, variable
from gpufk.problem.expressions.features import factors, is_root
from gpufk.problem.states import Boundary, Range, Wall

_WAY = np.geomspace(1e-20, 1e20, 8000)
_PROBES = np.concatenate([[0.0], np.geomspace(1e-9, 1e9, 7), -np.geomspace(1e-9, 1e9, 7)])  # of the other states
_FLAT = 0.05  # an exponent that counts as 0
_SAME_PLACE = 1e-12
_FAR = 1e25


def with_boundaries(dynamics: Dynamics) -> Dynamics:
    """The dynamics with their boundaries, and with a wall at each that a step could pass, though no path does."""
    keys = sorted({key for column in dynamics.noises for key, strength in column if key in strength.variables})
    keys = [key for key in keys if not dynamics.by_key[key].has("wrap")]
    known = None
    while known != dynamics.boundaries:  # a state that one boundary keeps positive may be what holds up another
        known = dynamics.boundaries
        for key in keys:
            for side in (0, 1):
                if not dynamics.boundary_at(key, side):
                    dynamics = _with_nearest(dynamics, key, side)
    return dynamics


def limits_of(dynamics: Dynamics, key: str) -> Range:
    """The places that a state never passes: its walls, or its boundaries."""
    boundaries = (dynamics.boundary_at(key, side) for side in (0, 1))
    low, high = (one.place if one else wall for one, wall in zip(boundaries, dynamics.bounds(key), strict=True))
    return low, high


def _zeros_of_noise(dynamics: Dynamics, key: str, side: int) -> list[float]:
    """Where any factor of the noise changes sign on one side of the start, or at it, from the nearest on."""
    origin, outward = dynamics.at_start[key], 2 * side - 1
    way = origin + np.concatenate([-_WAY[::-1], _WAY])
    parts = {part for kick in dynamics.kicks(variable(key)) for part in factors(kick) if part.variables == {key}}
    zeros = (zero for part in parts for zero in roots(part, key, way))
    places = {float(f"{zero:.14g}") if abs(zero) > 1e-14 * abs(origin) + _WAY[0] else 0.0 for zero in zeros}
    wall = dynamics.bounds(key)[side]
    places = {wall if math.isclose(place, wall, rel_tol=_SAME_PLACE) else place for place in places}
    within = (place for place in places if outward * origin <= outward * place <= outward * wall)
    return sorted(within, key=lambda place: outward * place)


def _coefficients(dynamics: Dynamics, key: str, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A state's variance rate and its drift, as [place, probe], for many values of the other states and the time."""
    random = np.random.default_rng(0)
    state: dict[str, Any] = {"t": np.abs(_PROBES)}
    for other, law in dynamics.laws.items():
        state[other] = np.clip(law.centre + random.permutation(_PROBES), *limits_of(dynamics, other))
    state[key] = places[:, None] + 0 * _PROBES
    nodes = dynamics.covariance(variable(key), variable(key)), dynamics.drifts[key]
    variance, drift = (evaluate(node, state) + 0 * state[key] for node in nodes)
    return variance, drift


def _classified(dynamics: Dynamics, key: str, side: int, place: float) -> tuple[Boundary, bool] | None:
    """The boundary and whether a step could pass it, unless some noise lives on there or the drift leads through."""
    inward = 1 - 2 * side
    gap = max(1e-10 * abs(place), 1e-9 * abs(dynamics.at_start[key] - place)) or _WAY[0]
    variance, drift = _coefficients(dynamics, key, place + inward * gap * np.array([1, 2, -1]))
    is_defined = np.isfinite(variance[:2] + drift[:2]).all(axis=0) & (variance[0] > 0)
    variance, drift = variance[:, is_defined], inward * drift[:, is_defined]
    with np.errstate(all="ignore"):
        p, r = np.log2(variance[1] / variance[0]), np.log2(np.abs(drift[1] / drift[0]))
    pushes = np.abs(r) < _FLAT  # or else the drift dies there too
    if not is_defined.any() or (p < _FLAT).any() or (drift[0][r < _FLAT] < 0).any():
        return None
    index = 2 * drift[0] * gap / variance[0]
    attracts = index < 1 - 1e-4
    is_reached = attracts & ((p < 2 - _FLAT) | (r < 1 - _FLAT))
    exponent = round(float(np.minimum(1 - index, 2 - p)[is_reached].min(initial=1)), 2)
    if not is_reached.any():
        is_sticky = bool((np.abs(p - 2) < _FLAT).all() and not pushes.any())
        boundary = Boundary(key, side, place, "unreachable", bool(attracts.all()), is_sticky=is_sticky)
    elif pushes.any():
        boundary = Boundary(key, side, place, "reflecting", attracts=False, exponent=exponent)
    else:
        boundary = Boundary(key, side, place, "absorbing", attracts=True, exponent=exponent)
    return boundary, bool((p < 2 - _FLAT).any() or np.isnan(variance[2] + drift[2]).any())


def _with_nearest(dynamics: Dynamics, key: str, side: int) -> Dynamics:
    other = dynamics.boundary_at(key, 1 - side)
    places = (place for place in _zeros_of_noise(dynamics, key, side) if not (other and other.place == place))
    for boundary, needs_a_wall in filter(None, (_classified(dynamics, key, side, place) for place in places)):
        dynamics = replace(dynamics, boundaries=(*dynamics.boundaries, boundary))
        if not needs_a_wall:
            is_walled = dynamics.bounds(key)[side] == boundary.place
            return dynamics if is_walled else _without_wall(dynamics, key, side)
        return _with_real_roots(dynamics.with_wall(key, side, Wall(boundary.place, "clamp")), key, [boundary.place])
    return dynamics


def _without_wall(dynamics: Dynamics, key: str, side: int) -> Dynamics:
    return dynamics.with_wall(key, side, Wall((2 * side - 1) * math.inf))


def _with_real_roots(dynamics: Dynamics, key: str, places: list[float]) -> Dynamics:
    """The dynamics in which a root of a state is 0, and not undefined, if its argument is negative at those places."""

    def rule(part: Node) -> Node | None:
        if not is_root(part) or part.operands[0].variables != {key}:
            return None
        base, *exponent = part.operands
        is_negative = (evaluate(base, {key: np.array(places)}) < 0).any()
        return call(part.operation, call("fmax", base, ZERO), *exponent) if is_negative else None

    nodes = dynamics.coefficients
    if all(rewritten(node, rule) is node for node in nodes):
        return dynamics
    return dynamics.with_nodes(lambda node: rewritten(node, rule))


def ending_outside(dynamics: Dynamics, key: str, region: Range) -> Dynamics:
    """The dynamics for paths that end where they leave a region, which may reach to a boundary or to a root's zero."""
    start = dynamics.at_start[key]
    for side, end in ((side, end) for side, end in enumerate(region) if math.isfinite(end)):
        outward = 2 * side - 1
        boundary = dynamics.boundary_at(key, side)
        wall = dynamics.by_key[key].walls[side]
        if boundary and boundary.kind != "unreachable" and math.isclose(end, boundary.place, rel_tol=_SAME_PLACE):
            beyond = end + outward * 1e-15 * abs(end)  # so that rounding cannot keep the level from being reached
            dynamics = _with_real_roots(dynamics.with_wall(key, side, Wall(beyond, "clamp")), key, [beyond])
        elif not (boundary or wall.nodes) and outward * (wall.place - end) >= -_SAME_PLACE * abs(end):
            if wall.kind == "clamp" and key in dynamics.noisy:  # a reflection would hide that a step touched the level
                dynamics = _without_wall(dynamics, key, side)
            way = np.linspace(start, end - _SAME_PLACE * (end - start) - outward * _SAME_PLACE * abs(end), 100)
            if _with_real_roots(dynamics, key, way.tolist()) is dynamics:  # the last step may pass the zero of a root
                dynamics = _with_real_roots(dynamics, key, [end, 2 * end - start])
    return dynamics


def index_far_from(dynamics: Dynamics, boundary: Boundary) -> float:
    """The index 2bg/a very far from a boundary, or −∞ if a wall stands there or other states decide it.

    Paths may leave for good if it is over 1, and the second moments die down only if it is under −1.
    """
    key, inward = boundary.state, 1 - 2 * boundary.side
    if math.isfinite(limits_of(dynamics, key)[1 - boundary.side]) or not dynamics.sources[key] <= {key}:
        return -math.inf
    gap = 1e8 * abs(dynamics.at_start[key] - boundary.place)
    variance, drift = _coefficients(dynamics, key, np.array([boundary.place + inward * gap]))
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(2 * inward * drift * gap / variance, nan=-math.inf).max())


def has_infinite_mean(dynamics: Dynamics, node: Node) -> bool:
    """Whether an expression of one state outgrows the power law by which that state's stationary density falls.

    That density is g^(ν − p) far out. Paths would show only a mean that grows with their time and their number.
    """
    (key, *others) = node.variables or {""}
    if others or key not in dynamics.noisy or not dynamics.sources[key] <= {key}:
        return False
    start = dynamics.at_start[key]
    for limit in filter(math.isinf, limits_of(dynamics, key)):
        gaps = math.copysign(_FAR + 1e8 * abs(start), limit) * np.array([1.0, 2.0])
        variance, drift = (part[:, 0] for part in _coefficients(dynamics, key, start + gaps))
        with np.errstate(all="ignore"):
            sizes, index = np.abs(evaluate(node, {key: start + gaps})), 2 * drift * gaps / variance
            fall = np.log2(variance[1] / variance[0]) - index[0] - 1
            growth = np.log2(sizes[1] / sizes[0])
            if abs(index[1] - index[0]) < 1e-6 and growth > _FLAT and -1e-6 < fall <= growth + 1e-6:
                return True
    return False
