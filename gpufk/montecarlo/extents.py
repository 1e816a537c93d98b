"""How large expressions get over the states that a survey says paths may reach."""

from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.survey import Survey
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, bends, derivative, divisors, evaluate, switches

from .program import Variant

_POINTS = 25
_MOST_DOUBLINGS = 12
_NEWTON_STEPS = 3


class Extent(NamedTuple):
    size: Any  # from the lowest value to the highest
    has_both_signs: bool = False


def _lattice(dynamics: Dynamics, found: Survey, stretch: float, horizon: float) -> dict[str, Any]:
    """States all over the surveyed reach, stretched about its middle."""
    q, y = (
        (low + high) / 2 + stretch * ((high - low) / 2 or abs(high) or 1) * np.linspace(-1, 1, _POINTS)
        for low, high in found.reach
    )
    plastic = np.array([0.0, 1.0])[: 1 + (dynamics.wall == "yield")]
    times = np.linspace(0, horizon, 7 if dynamics.depends_on_time else 1)
    axes = {"q": q, "y": y, "plastic": plastic, "t": times}
    state = dict(zip(axes, np.meshgrid(*axes.values()), strict=True))
    state["delta"] = state["q"] * state["plastic"]
    return state | {"q": np.clip(state["q"], dynamics.low, dynamics.high)}


def _finite(node: Node, state: dict[str, Any]) -> np.ndarray:
    values = np.broadcast_to(evaluate(node, state), state["y"].shape)
    return values[np.isfinite(values)]


def extent_of(dynamics: Dynamics, found: Survey, functional: PathFunctional, horizon: float) -> Extent:
    """Where a functional is the same all over the reach, this is its extent at the nearest states where it is not."""
    duration = min(horizon, 1 / functional.discount) if functional.discount else horizon
    for doublings in range(_MOST_DOUBLINGS):
        state = _lattice(dynamics, found, 2.0**doublings, horizon)
        final, integral, jump = (_finite(n, state) for n in (functional.final, functional.integral, functional.jump))
        size = np.ptp(final) if final.size else 0.0
        size += np.abs(integral).max(initial=0) * duration + np.abs(jump).max(initial=0)
        if size > 0:
            values = np.concatenate([final, integral, jump])
            return Extent(float(size), bool(values.min() < 0 < values.max()))
    return Extent(1.0)


def stiffest_rate(variant: Variant, found: Survey) -> float:
    """The fastest that the force turns the motion anywhere. A narrow place would fall between the states of a
    lattice, so they are also moved onto each bend, and to either side of each switch."""
    dynamics = variant.dynamics
    if dynamics.local_rate == ZERO:
        return 0.0
    lattice = _lattice(dynamics, found, 1.5, found.memory)
    states, drift = [lattice], dynamics.force + dynamics.slip
    places = [(switch, (-1e-3, 1e-3)) for switch in switches(drift, kinks=True)]
    places += [(argument, (0.0, 0.0)) for argument, _ in bends(drift) if argument not in divisors(drift)]
    for node, offsets in places:
        for name in sorted(node.variables & {"q", "y"}):
            moved, slope = dict(lattice), derivative(node, name)
            with np.errstate(all="ignore"):
                for _ in range(_NEWTON_STEPS):
                    moved[name] = moved[name] - np.divide(evaluate(node, moved), evaluate(slope, moved))
            low, high = lattice[name].min(), lattice[name].max()
            states += [moved | {name: np.clip(moved[name] + n * (high - low), low, high)} for n in set(offsets)]
    rate = dynamics.local_rate + variant.bend_rates[0]
    return max(float(_finite(rate, state).max(initial=0)) for state in states)
