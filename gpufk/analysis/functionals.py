"""Quantities bound to a model: the functionals that both methods compute, and which limits exist."""

import math
from dataclasses import dataclass

import numpy as np

from gpufk.base.keys import stored_as
from gpufk.base.per_point import as_number
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, call, evaluate, number, variable
from gpufk.problem.oscillator import DELTA, PLASTIC, Y
from gpufk.problem.quantities import (
    DissipatedEnergy,
    DissipationRate,
    Functional,
    ImpactRate,
    Mean,
    OptimalControl,
    OptimalStopping,
    Quantity,
    Variance,
    innermost,
)
from gpufk.problem.states import TIME

from .boundaries import has_infinite_mean
from .settling import settling_of
from .stationarity import has_infinite_variance

# Below this restitution, white noise makes infinitely many impacts in a finite time.
COLLAPSE_RESTITUTION = math.exp(-math.pi / math.sqrt(3))
RESTITUTION = variable("restitution")


@stored_as("PathFunctional(final, integral, discount, jump)")
@dataclass(frozen=True)
class PathFunctional:
    """A Functional as trees, plus `jump`, which each impact adds, given its `restitution` and the velocity y before."""

    final: Node = ZERO
    integral: Node = ZERO
    discount: float = 0.0
    jump: Node = ZERO

    @property
    def accumulates(self) -> bool:
        return self.integral != ZERO or self.jump != ZERO

    @property
    def is_timed(self) -> bool:
        return "t" in self.integral.variables

    @property
    def is_indicator(self) -> bool:
        """Whether the functional is plainly 0 or 1, so that its mean is a probability."""
        return not (self.accumulates or self.discount) and (self.final == PLASTIC or self.final.is_truth_value)


def bind_functional(dynamics: Dynamics, of: str | Functional) -> PathFunctional:
    if isinstance(of, str):
        return PathFunctional(dynamics.observable(of))
    final, integral = (ZERO if text is None else dynamics.observable(text) for text in (of.final, of.integral))
    return PathFunctional(final, integral, of.discount)


def functionals_of(dynamics: Dynamics, quantity: Quantity) -> list[PathFunctional]:
    quantity = innermost(quantity)
    if isinstance(quantity, OptimalStopping):
        return [bind_functional(dynamics, Functional(quantity.reward, quantity.integral, quantity.discount))]
    if isinstance(quantity, OptimalControl):
        return [bind_functional(dynamics, Functional(None, quantity.cost, quantity.discount))]
    return [bind_functional(dynamics, of) for name in ("of", "other") if (of := getattr(quantity, name, None))]


def wall_functional(dynamics: Dynamics, quantity: ImpactRate | DissipationRate | DissipatedEnergy) -> PathFunctional:
    """The count of impacts, or the energy that the walls have taken."""
    impacts = dynamics.impacts
    name = type(quantity).__name__
    if isinstance(quantity, ImpactRate):
        if not impacts:
            raise ValueError("ImpactRate needs an Obstacle or an Impact: this model has no impacts")
        if quantity.min_speed > 0:
            return PathFunctional(jump=call("greater", call("abs", Y), number(quantity.min_speed)))
        for velocity, restitution in impacts:
            is_quiet = dynamics.diffusion(variable(velocity)).is_zero
            if restitution <= COLLAPSE_RESTITUTION or (is_quiet and restitution < 1):
                raise ValueError(
                    "ever smaller impacts pile up without end here (restitution below 0.163, or a load that can "
                    "hold the mass against a wall): give ImpactRate a min_speed"
                )
        return PathFunctional(jump=number(1))
    if isinstance(quantity, DissipatedEnergy) and np.isinf(quantity.times).any():
        raise ValueError("DissipatedEnergy grows without limit: ask for DissipationRate at times=inf")
    is_hysteretic = dynamics.yields or (dynamics.power is not None and not dynamics.has_walls)
    if not impacts and not is_hysteretic:
        raise ValueError(f"{name} needs walls or yielding, and this model has neither")
    power = dynamics.power if is_hysteretic else ZERO
    masses = {velocity for velocity, _ in impacts}
    if power is None or len(masses) > 1 or (power != ZERO and not masses <= power.variables):
        raise ValueError(
            f"{name} is per unit mass, so it needs walls and linear yielding springs that act on one mass alone: "
            "write the power that you mean as an expression, and ask for its Mean"
        )
    jump = Y * Y * (ONE - RESTITUTION * RESTITUTION) * 0.5 if impacts else ZERO
    return PathFunctional(ZERO if dynamics.stored == ZERO else -dynamics.stored, power, jump=jump)


def discounted(node: Node, discount: float) -> Node:
    return node * call("exp", TIME * -discount) if discount else node


def value_at_start(dynamics: Dynamics, node: Node) -> float:
    return as_number(evaluate(node, dynamics.at_start))


def require_limit(dynamics: Dynamics, functional: PathFunctional) -> None:
    """Refuse a functional that does not settle as T grows, whether or not the state does."""
    if functional.discount > 0:
        return
    if functional.accumulates:
        raise ValueError(
            "an integral with no discount does not settle as time grows: give it a discount or a finite time, "
            "or ask for the Mean or the GrowthRate of its integrand"
        )
    if "delta" in functional.final.variables and DELTA not in settling_of(dynamics):
        raise ValueError(
            "x and delta wander for ever in the elasto-plastic model, so they have no long-time limit: "
            'use a finite time, or GrowthRate("y") for the growth of their variance'
        )
    if not (functional.is_indicator or functional.final.is_number) and has_infinite_variance(dynamics):
        raise ValueError(
            "this model has no stationary moments, because the noise in its coefficients makes the variance grow for "
            "ever: ask for finite times or for a probability, or lower that noise"
        )


def require_finite_moment(dynamics: Dynamics, quantity: Quantity) -> None:
    """Refuse a stationary moment that a heavy tail makes infinite."""
    finals = [functional.final for functional in functionals_of(dynamics, quantity) if not functional.discount]
    if not finals or not isinstance(quantity, Mean | Variance) or dynamics.attracting:
        return
    if has_infinite_mean(dynamics, finals[0] if isinstance(quantity, Mean) else finals[0] * finals[0]):
        raise ValueError(
            "this model has no stationary moment of that order, because its density has a heavy tail: ask for finite "
            "times, for a probability or for a lower power"
        )


def require_ergodic(dynamics: Dynamics, quantity: Quantity) -> None:
    if dynamics.keeps_its_start:
        raise ValueError(
            f"{type(quantity).__name__} needs paths that forget their start, and an uncertain constant never does: "
            "sweep it as a parameter"
        )
    if dynamics.attracting:
        raise ValueError(
            f"{type(quantity).__name__} needs paths that keep moving, and these do not settle to that: they end up "
            "where their noise dies. Ask for a Variance or a Correlation at finite times"
        )
