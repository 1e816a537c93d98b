"""Crossings of a level, bound to a model: what is watched, and which levels the walls allow."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpufk.base.per_point import as_number, isfinite, largest
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import (
    ZERO,
    Node,
    affine,
    all_roots,
    call,
    evaluate,
    number,
    substituted,
    switches,
    variable,
)
from gpufk.problem.quantities import Crossing, CrossingRate, ExitProbability, ExitTime, Peak
from gpufk.problem.states import Finish

from .functionals import PathFunctional, bind_functional, discounted, value_at_start

PassageQuantity = Crossing | ExitTime | ExitProbability


class Region(NamedTuple):
    """The values of one state at which a level has not been reached."""

    key: str = "q"
    low: float = -math.inf
    high: float = math.inf

    @property
    def finish(self) -> Finish:
        """The condition that ends a path which leaves the region."""
        state = variable(self.key)
        below = call("less_equal", state, number(self.low))
        above = call("greater_equal", state, number(self.high))
        return Finish(call("logical_or", below, above), ZERO, 1.0)


EVERYWHERE = Region()


class Passage(NamedTuple):
    """The event that a functional, or unless `signed` its absolute value, reaches a level from below."""

    functional: PathFunctional
    levels: np.ndarray
    signed: bool

    def at_start(self, dynamics: Dynamics) -> float:
        """The least value that the observable can have at time 0."""
        final = self.functional.final
        if not dynamics.starts_at_random(final):
            return value_at_start(dynamics, final) if self.signed else abs(value_at_start(dynamics, final))
        return -math.inf

    def finish(self, level: float) -> Finish:
        parts = (self.functional.final, self.functional.integral)
        final, integrand = (discounted(n, self.functional.discount) for n in parts)
        return Finish(final, integrand, level, self.signed)

    def region(self, level: float) -> Region | None:
        """The region below a level, if the functional is a × state + b or the absolute value of that."""
        final, signed = self.functional.final, self.signed
        if final.operation == "abs" and level > 0:
            final, signed = final.operands[0], False
        if self.functional.accumulates or self.functional.discount or not (line := affine(final)):
            return None
        key, slope, offset = line
        return Region(key, *sorted((end - offset) / slope for end in (-math.inf if signed else -level, level)))

    def highest(self, dynamics: Dynamics) -> float:
        """The largest value that the walls allow the observable."""
        final = self.functional.final
        if self.functional.accumulates or len(final.variables) > 1 or not final.variables <= dynamics.laws.keys():
            return math.inf
        key = next(iter(final.variables), "")
        if key and any(wall.nodes for wall in dynamics.by_key[key].walls):  # they differ from path to path
            return math.inf
        ends = list(dynamics.bounds(key) if key else [0.0])
        unreachable = [one for one in dynamics.boundaries if one.state == key and one.kind == "unreachable"]
        for boundary in unreachable:
            ends[boundary.side] = boundary.place + 1e-9 * (dynamics.at_start[key] - boundary.place)
        is_a_line = not key or bool(affine(final))
        if is_a_line or (final.operation == "abs" and affine(final.operands[0])):
            values = [evaluate(final, {key: end}) for end in ends]
        elif all(map(isfinite, ends)):
            points = np.linspace(float(ends[0]), float(ends[1]), 10_001)
            points = np.union1d(points, all_roots(switches(final, kinks=True), key, points))  # to miss no narrow band
            inside = evaluate(final, {key: np.union1d(points, (points[1:] + points[:-1]) / 2)})
            values = [np.min(inside), np.max(inside)]
        else:
            return math.inf
        top = as_number(largest(*(values if self.signed else map(abs, values))))
        top = largest(top, 0.0) if self.functional.discount else top
        return top + abs(top) * (1e-12 if is_a_line else 1e-6) if isfinite(top) else top

    def ceiling(self, dynamics: Dynamics) -> Node | None:
        """The most that a state's walls let its peak be, as an expression in the constant states that place them."""
        final = self.functional.final
        final = final.operands[0] if (is_absolute := final.operation == "abs") else final
        state = dynamics.by_key.get(min(final.variables, default=""))
        is_plain = not (self.functional.accumulates or self.functional.discount)
        if state is None or final not in (state.node, -state.node) or state.has("wrap") or not is_plain:
            return None
        ends = [substituted(final, {state.key: state.place(side)}) for side in (0, 1)]
        return call("maximum", *(ends if self.signed and not is_absolute else [call("abs", end) for end in ends]))

    def require_reachable(self, dynamics: Dynamics, level: float) -> None:
        """Refuse an exit that the walls make impossible."""
        if self.highest(dynamics) < level:
            raise ValueError(
                "a wall, or a place where the noise dies, keeps the observable from reaching that level, so the exit "
                "time is infinite"
            )


def bind_passage(dynamics: Dynamics, quantity: PassageQuantity | Peak) -> Passage:
    """The first passage that a quantity asks about. That of a Peak has no level."""
    functional = bind_functional(dynamics, quantity.of)
    levels = np.atleast_1d(getattr(quantity, "level", ()))
    side = getattr(quantity, "side", "both")
    if side == "below":
        final, integral = (node if node == ZERO else -node for node in (functional.final, functional.integral))
        functional = replace(functional, final=final, integral=integral)
        levels = 0.0 - levels
    return Passage(functional, levels, side != "both")


def is_timed_exit(dynamics: Dynamics, quantity: Any) -> bool:
    """Whether an exit is asked for where time itself matters, so that it may never come."""
    if not isinstance(quantity, ExitTime | ExitProbability):
        return False
    return dynamics.depends_on_time or bool(bind_functional(dynamics, quantity.of).discount)


def rising_through(dynamics: Dynamics, quantity: CrossingRate) -> tuple[Node, np.ndarray]:
    """The observable, and which of the levels lie between its walls."""
    node, levels = dynamics.observable(quantity.of), np.atleast_1d(quantity.level)
    if not all(dynamics.diffusion(part).is_zero for part in (node, *switches(node))):
        raise ValueError(
            "white noise moves this observable directly, so it crosses every level infinitely often: ask for the "
            "CrossingRate of a position, or take a filtered load"
        )
    if any(velocity in node.variables for velocity, _ in dynamics.impacts):
        raise ValueError("this observable jumps at impacts: ask for the CrossingRate of a position, or for ImpactRate")
    if not (line := affine(node)):
        return node, np.ones(len(levels), bool)
    low, high = sorted(line[1] * place + line[2] for place in dynamics.bounds(line[0]))
    if any(
        isfinite(wall) and abs(level - wall) <= 1e-12 * abs(wall) for level in levels.tolist() for wall in (low, high)
    ):
        raise ValueError("a level on a wall is touched but never crossed: move it inside, or ask for ImpactRate")
    return node, np.array([bool(low < level < high) for level in levels.tolist()])
