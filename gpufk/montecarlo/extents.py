"""How large expressions get over the states that a pilot run says paths may reach."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.pilot import PilotRun
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, bends, derivative, divisors, evaluate, switches, total

from .variant import Variant

_POINTS = 25
_MOST_DOUBLINGS = 12
_NEWTON_STEPS = 3
_STATES_AT_ONCE = 200


class Extent(NamedTuple):
    size: Any  # from the lowest value to the highest
    has_both_signs: bool = False


def _lattice(dynamics: Dynamics, pilot: PilotRun, stretch: float, horizon: float) -> dict[str, Any]:
    """States all over the pilot's reach, stretched about its middle."""
    middles, halves = np.array([((low + high) / 2, (high - low) / 2 or abs(high) or 1) for low, high in pilot.reach]).T
    times = np.linspace(0, horizon, 7 if dynamics.depends_on_time else 1)
    if dynamics.mass:
        q, y = middles[:, None] + stretch * halves[:, None] * np.linspace(-1, 1, _POINTS)
        axes = {"q": q, "y": y, "plastic": np.array([0.0, 1.0])[: 1 + dynamics.yields], "t": times}
        state = dict(zip(axes, map(np.ravel, np.meshgrid(*axes.values())), strict=True))
        state["delta"] = state["q"] * state["plastic"]
    else:  # too many axes for a lattice, so the states are scattered
        count = max(_POINTS, 2 * _POINTS**2 // len(middles))
        spots = np.random.default_rng(0).uniform(-1, 1, (len(middles), count))
        state = dict(zip(dynamics.laws, middles[:, None] + stretch * halves[:, None] * spots, strict=True))
        state["t"] = np.resize(times, count)
    return state | {key: np.clip(state[key], *dynamics.bounds(key)) for key in dynamics.laws if key in state}


def _finite(node: Node, state: dict[str, Any]) -> np.ndarray:
    values = np.broadcast_to(evaluate(node, state), state["t"].shape)
    return values[np.isfinite(values)]


def extent_of(dynamics: Dynamics, pilot: PilotRun, functional: PathFunctional, horizon: float) -> Extent:
    """Where a functional is the same all over the reach, this is its extent at the nearest states where it is not."""
    duration = min(horizon, 1 / functional.discount) if functional.discount else horizon
    for doublings in range(_MOST_DOUBLINGS):
        state = _lattice(dynamics, pilot, 2.0**doublings, horizon)
        for velocity, restitution in dynamics.impacts[:1]:
            state |= {"y": state[velocity], "restitution": restitution}
        final, integral, jump = (_finite(n, state) for n in (functional.final, functional.integral, functional.jump))
        size = np.ptp(final) if final.size else 0.0
        size += np.abs(integral).max(initial=0) * duration + np.abs(jump).max(initial=0)
        if size > 0:
            values = np.concatenate([final, integral, jump])
            return Extent(float(size), bool(values.min() < 0 < values.max()))
    return Extent(1.0)


def stiffest_rate(variant: Variant, pilot: PilotRun) -> float:
    """The fastest that the force turns the motion anywhere."""
    return max(rates_near(variant, pilot).values(), default=0.0)


@lru_cache(maxsize=16)
def rates_near(variant: Variant, pilot: PilotRun) -> dict[Node, float]:
    """The fastest local rate near each bend and switch, and under the key ZERO all over a lattice.

    A narrow place would fall between the lattice's states, so they are also moved onto it.
    """
    dynamics = variant.dynamics
    if dynamics.local_rate == ZERO:
        return {}
    lattice = _lattice(dynamics, pilot, 1.5, pilot.correlation_time)
    lattice = dict.fromkeys(variant.system.by_key, 0 * lattice["t"]) | lattice
    states = [lattice]
    owners = [ZERO]
    drift = total(dynamics.coefficients)
    places = [(switch, (-1e-3, 1e-3)) for switch in switches(drift, kinks=True)]
    poles = set(divisors(drift))
    places += [(argument, (0.0, 0.0)) for argument, _ in bends(drift) if argument not in poles]
    for node, offsets in places:
        for name in sorted(node.variables & set(dynamics.laws) - {"delta"}):
            moved = dict(lattice)
            slope = derivative(node, name)
            with np.errstate(all="ignore"):
                for _ in range(_NEWTON_STEPS):
                    moved[name] = moved[name] - np.divide(evaluate(node, moved), evaluate(slope, moved))
            low, high = lattice[name].min(), lattice[name].max()
            states += [moved | {name: np.clip(moved[name] + n * (high - low), low, high)} for n in set(offsets)]
            owners += [node] * len(set(offsets))
    rate = dynamics.local_rate + variant.bend_rates[0]
    groups = (states[first : first + _STATES_AT_ONCE] for first in range(0, len(states), _STATES_AT_ONCE))
    merged = ({name: np.concatenate([state[name] for state in group]) for name in lattice} for group in groups)
    values = np.concatenate([np.broadcast_to(evaluate(rate, state), state["t"].shape) for state in merged])
    fastest: dict[Node, float] = {}
    for owner, rates in zip(owners, np.nan_to_num(values, posinf=0).reshape(len(owners), -1), strict=True):
        fastest[owner] = max(fastest.get(owner, 0.0), float(rates.max()))
    return fastest
