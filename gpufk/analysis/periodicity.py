"""Equations that repeat in time: their period, and the phases that users write as states."""

from dataclasses import replace

import numpy as np

from gpufk.base.per_point import at_points, values_of, varying_in
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, bind, common_period, evaluate, substituted
from gpufk.problem.quantities import Periodic
from gpufk.problem.renaming import with_keys
from gpufk.problem.states import TIME, State, key_of

from .structure import with_structure

_HINT = ". A period may use the parameters that are certain"
_STATES, _TIMES = 12, 2000  # at which the equations are compared
_LATER_CYCLES = 4 ** np.arange(1, 9)
_MOST_MISMATCH = 2e-6  # of a term's swing in time, which a period with seven digits stays under


def period_of(dynamics: Dynamics, quantity: Periodic) -> float:
    """The period as a number. The points of a sweep that differ in it are solved apart."""
    if not isinstance(quantity.period, str):
        return quantity.period
    period = float(bind(quantity.period, {name: node for name, node in dynamics.names if node.is_number}, _HINT).value)
    if not period > 0:
        raise ValueError(f"period must be positive, and {quantity.period!r} is {period:g}")
    return period


def phases_among(dynamics: Dynamics) -> list[State]:
    """The angles that turn at a steady rate, which no noise and no other state moves."""
    turning = (state for state in dynamics.states if state.drift.is_number and not state.drift.is_zero)
    return [
        state
        for state in turning
        if state.key not in dynamics.noisy and not (state.has("clamp") or state.has("impact"))
        if state.has("wrap") or common_period(dynamics.coefficients, state.key)
    ]


def with_phases_in_time(dynamics: Dynamics) -> Dynamics:
    """The dynamics in which each such angle with a certain start is an expression in the time."""
    phases = {one.key: TIME * one.drift + one.start.centre for one in phases_among(dynamics) if not one.start.is_random}
    kept = [key for key in dynamics.by_key if key not in phases]
    if not phases or not kept or dynamics.oscillator:
        return dynamics
    timed = dynamics.with_nodes(lambda node: substituted(node, phases))
    return with_structure(with_keys(timed, {key: key_of(index) for index, key in enumerate(kept)}))


def with_period(dynamics: Dynamics, period: float) -> Dynamics:
    """The dynamics of a periodic steady state. Equations or observables that lack the period are refused."""
    guards = [node for event in dynamics.events for node in (event.guard, *dict(event.reset).values())]
    loads = [dynamics.modal.load] if dynamics.modal else []
    for what, nodes in (
        ("equations do", [*dynamics.coefficients, *guards, *loads]),
        ("observable does", dynamics.signals),
    ):
        for node in (node for node in nodes if "t" in node.variables):
            points = len(values_of(varying[0])) if (varying := varying_in(node)) else 1
            for one in (at_points(node, point) for point in range(points)):
                if not _repeats(one, period):
                    own = common_period([one], "t")
                    advice = f"give a multiple of {own:.12g}" if own else "check it, or ask for finite times"
                    raise ValueError(f"the {what} not have the period {period:.12g} in t: {advice}")
    return replace(dynamics, period=period)


def _repeats(node: Node, period: float) -> bool:
    """Whether an expression is the same a period later, and many periods later, at states of many sizes."""
    random = np.random.default_rng(0)
    sizes = np.geomspace(1e-6, 100, _STATES)[:, None]
    state = {name: sizes * random.standard_normal((_STATES, 1)) for name in sorted(node.variables)}

    def at(cycles: np.ndarray) -> np.ndarray:
        values = np.atleast_2d(evaluate(node, state | {"t": cycles * period}))
        return np.nan_to_num(values, nan=0, posinf=0, neginf=0)

    early, anywhere = random.uniform(0, 10, _TIMES), 10 ** random.uniform(-6, 6, _TIMES)
    cycles, usual = np.append(early, anywhere), at(early)
    allowed = (_MOST_MISMATCH * np.ptp(usual, axis=1) + 1e-12 * np.abs(usual).max(axis=1))[:, None]
    # A jump at a rounded period may fall between the two times, but only for a few of them.
    if np.count_nonzero(np.abs(at(cycles + 1) - at(cycles)) > allowed, axis=1).max() > 1:
        return False
    # Such a period errs more with each cycle. A load that is switched on or off changes by far more.
    return all((np.median(np.abs(at(early + n) - usual), axis=1) <= n * allowed[:, 0]).all() for n in _LATER_CYCLES)
