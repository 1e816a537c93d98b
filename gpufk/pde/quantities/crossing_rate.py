"""The rate of upward crossings, by Rice's formula."""

from typing import NamedTuple

import numpy as np

from gpufk.analysis.passages import rising_through
from gpufk.analysis.reduction import in_general
from gpufk.pde.evaluation.problem import STATIONARY
from gpufk.pde.evaluation.requests import Flux
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, affine, call
from gpufk.problem.oscillator import Q, Y
from gpufk.problem.quantities import CrossingRate

from .answers import Ask, Later, clipped, joined, known
from .deformation import of_the_total


class LevelSurfaces(NamedTuple):
    """The level surfaces of an observable that is slope × (the state `key` + offset) + constant."""

    key: str
    slope: float
    constant: float
    offset: Node = ZERO


def surfaces_of(dynamics: Dynamics, node: Node) -> LevelSurfaces | None:
    if dynamics.oscillator and (total := of_the_total(node)) and (line := affine(total)):
        return LevelSurfaces("delta", *line[1:], Q)
    return LevelSurfaces(*line) if (line := affine(node)) else None


def crossing_rate(dynamics: Dynamics, ask: Ask, quantity: CrossingRate, phases: int) -> Later:
    node, is_inside = rising_through(dynamics, quantity)
    surfaces = surfaces_of(dynamics, node)
    assert surfaces is not None, "support.py refuses it"
    key, slope, constant, offset = surfaces
    speed = in_general(dynamics).drifts[key] if offset == ZERO else Y
    speed = call("maximum", speed if slope > 0 else -speed, ZERO)
    places = ((np.atleast_1d(quantity.level) - constant) / slope).tolist()
    rates = (
        ask(STATIONARY, Flux(speed, place, key, offset)) if inside else known(np.zeros(phases))
        for place, inside in zip(places, is_inside, strict=True)
    )
    return clipped(joined(list(rates)))
