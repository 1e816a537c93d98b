"""Quantities bound to a model: the functionals that both methods compute, and which limits exist."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpufk.problem.dynamics import PLASTIC, TIME, Dynamics, Finish, Q, Y
from gpufk.problem.expressions import ZERO, Node, call, common_period, evaluate, number, roots, switches
from gpufk.problem.quantities import (
    Crossing,
    Density,
    DissipatedEnergy,
    DissipationRate,
    ExitTime,
    Functional,
    ImpactRate,
    Quantity,
)

from .poles import fenced

# Below this restitution, white noise makes infinitely many impacts in a finite time.
COLLAPSE_RESTITUTION = math.exp(-math.pi / math.sqrt(3))


@dataclass(frozen=True)
class PathFunctional:
    """A Functional as trees, plus `jump`, which each impact adds, given the velocity y just before it."""

    final: Node = ZERO
    integral: Node = ZERO
    discount: float = 0.0
    jump: Node = ZERO

    @property
    def accumulates(self) -> bool:
        return self.integral != ZERO or self.jump != ZERO

    @property
    def is_indicator(self) -> bool:
        """Whether it is plainly 0 or 1, so that its mean is a probability."""
        return not (self.accumulates or self.discount) and (self.final == PLASTIC or self.final.is_truth_value)


def bind_functional(dynamics: Dynamics, of: str | Functional) -> PathFunctional:
    if isinstance(of, str):
        return PathFunctional(dynamics.observable(of))
    final, integral = (ZERO if text is None else dynamics.observable(text) for text in (of.final, of.integral))
    return PathFunctional(final, integral, of.discount)


def wall_functional(dynamics: Dynamics, quantity: ImpactRate | DissipationRate | DissipatedEnergy) -> PathFunctional:
    """The count of impacts, or the energy that the walls have taken."""
    if isinstance(quantity, ImpactRate):
        if dynamics.wall != "impact":
            raise ValueError("ImpactRate needs an Obstacle: this model has no impacts")
        if quantity.min_speed > 0:
            return PathFunctional(jump=call("greater", call("abs", Y), number(quantity.min_speed)))
        load_is_smooth = dynamics.load.filters > 0 or dynamics.load.sigma == 0
        if dynamics.restitution <= COLLAPSE_RESTITUTION or (load_is_smooth and dynamics.restitution < 1):
            raise ValueError(
                "ever smaller impacts pile up without end here (restitution below 0.163, or a load that can "
                "hold the mass against a wall): give ImpactRate a min_speed"
            )
        return PathFunctional(jump=number(1))
    if isinstance(quantity, DissipatedEnergy) and np.isinf(quantity.times).any():
        raise ValueError("DissipatedEnergy grows without limit: ask for DissipationRate at times=inf")
    if dynamics.wall == "impact":
        return PathFunctional(jump=Y * Y * ((1 - dynamics.restitution**2) / 2))
    if dynamics.wall == "yield":
        return PathFunctional(integral=Y * Q * PLASTIC * (dynamics.stiffness * (1 - dynamics.hardening)))
    raise ValueError(f"{type(quantity).__name__} needs walls or yielding, and Smooth has neither")


def dynamics_for(dynamics: Dynamics, quantity: Quantity) -> Dynamics:
    """The dynamics, or tamer ones that give this quantity the same value."""
    if isinstance(quantity, ImpactRate | DissipationRate | DissipatedEnergy):
        wall_functional(dynamics, quantity)  # refused before a pole could pass for a wall
    dynamics = fenced(dynamics)
    if isinstance(quantity, Crossing | ExitTime):
        return _with_finish(dynamics, quantity)
    if dynamics.wall != "none" or isinstance(quantity, Density):
        return dynamics
    functionals = [bind_functional(dynamics, of) for name in ("of", "other") if (of := getattr(quantity, name, None))]
    read = [node for functional in functionals for node in (functional.final, functional.integral)]
    if "q" in dynamics.acceleration.variables:
        return replace(dynamics, period=common_period([dynamics.acceleration, dynamics.velocity, *read], "q"))
    if np.isinf(getattr(quantity, "times", math.inf)).any() and not any("q" in node.variables for node in read):
        # A free position drifts away while the velocity settles. As nothing reads it, it can be held back.
        return replace(dynamics, slip=Q * -(abs(dynamics.damping) or 1.0), start=(0.0, dynamics.start[1]))
    return replace(dynamics, period=common_period([dynamics.velocity, *read], "q"))


def discounted(node: Node, discount: float) -> Node:
    return node * call("exp", TIME * -discount) if discount else node


def _with_finish(dynamics: Dynamics, quantity: Crossing | ExitTime) -> Dynamics:
    """What a path does after the last level is of no account. It might blow up, or hover about a switch."""
    functional = bind_functional(dynamics, quantity.of)
    is_stable = dynamics.damping >= 0 and dynamics.stiffness >= 0
    if is_stable and not dynamics.is_nonlinear and not switches(functional.final):
        return dynamics  # so that its paths serve other quantities too
    final, integrand = (discounted(node, functional.discount) for node in (functional.final, functional.integral))
    return replace(dynamics, finish=Finish(final, integrand, float(np.max(quantity.level))))


def value_at_start(dynamics: Dynamics, node: Node) -> float:
    q, y = dynamics.start
    outward = (q >= dynamics.high and y > 0) or (q <= dynamics.low and y < 0)
    plastic = float(outward and dynamics.wall == "yield")
    return float(evaluate(node, {"q": q, "y": y, "delta": 0.0, "plastic": plastic, "t": 0.0}))


def require_limit(dynamics: Dynamics, functional: PathFunctional) -> None:
    """Refuse a functional that does not settle as T grows, whether or not the state does."""
    if functional.discount > 0:
        return
    if functional.accumulates:
        raise ValueError(
            "an integral with no discount does not settle as time grows: give it a discount or a finite time, "
            "or ask for the Mean or the GrowthRate of its integrand"
        )
    if "delta" in functional.final.variables and "delta" not in dynamics.acceleration.variables:
        raise ValueError(
            "x and delta wander for ever in the elasto-plastic model, so they have no long-time limit: "
            'use a finite time, or GrowthRate("y") for the growth of their variance'
        )


def highest_value(dynamics: Dynamics, functional: PathFunctional) -> float:
    """The most that the walls let |functional| be."""
    is_position = functional.final.variables <= {"q"} and not functional.accumulates
    if not is_position or (functional.final.variables and math.isinf(dynamics.high - dynamics.low)):
        return math.inf
    if functional.final.is_number:
        return abs(functional.final.value)
    points = np.linspace(dynamics.low, dynamics.high, 10_001)
    for switch in reversed(switches(functional.final, kinks=True)):  # a narrow band must not fall between points
        points = np.union1d(points, roots(switch, "q", points))
    points = np.union1d(points, (points[1:] + points[:-1]) / 2)
    return float(np.abs(evaluate(functional.final, {"q": points})).max()) * (1 + 1e-6)


def require_reachable(dynamics: Dynamics, functional: PathFunctional, level: float) -> None:
    """Refuse an exit time that the walls make infinite."""
    if highest_value(dynamics, functional) < level:
        raise ValueError(f"the walls keep the observable below level {level:g}, so the exit time is infinite")
