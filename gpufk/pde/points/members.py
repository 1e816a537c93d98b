"""Which points a mesh can be stretched to.

Meshes with a wall or a jump in the wrong place would all agree on a wrong value, so no error could show it.
"""

from typing import Any

import numpy as np

from gpufk.analysis.passages import EVERYWHERE
from gpufk.analysis.reduction import in_general
from gpufk.base.per_point import at_points, values_of
from gpufk.pde.domain.domain import Domain
from gpufk.pde.elements.projection import cut_elements
from gpufk.pde.evaluation.problem import Problem

from .likeness import breaks_of, end_of
from .stretched import StretchedOperator


def _is_stretched(number: Any, leaders: float, factors: np.ndarray) -> np.ndarray:
    return np.abs(values_of(number) - leaders * factors) <= 1e-14 * np.abs(leaders * factors)


def _has_its_ends(problem: Problem, by_axis: np.ndarray, domain: Domain, wider: Domain) -> np.ndarray:
    """Whether each point's walls, levels and start stand where its stretched domain has them, and none elsewhere."""
    region, fits = problem.setting.region, np.ones(by_axis.shape[1], bool)
    states = in_general(problem.dynamics).states
    for state, axis, widened, factors in zip(states, domain.axes, wider.axes, by_axis, strict=False):
        for number in () if problem.setting.settled else state.start:
            fits &= _is_stretched(number, at_points(number, 0), factors)
        for side, (wall, kind) in enumerate(zip(state.walls, widened.sides, strict=True)):
            end = end_of(problem, state, side)
            level = values_of(region[1 + side]) if region.key == state.key else np.inf
            absorbs = np.isfinite(level) & (end == level)
            fits &= (axis.sides[side] == kind) & (absorbs == (kind == "absorb"))
            if kind == "cut":
                fits &= (2 * side - 1) * (end - widened.interval[side] * factors) > 0
            else:
                fits &= _is_stretched(end, widened.interval[side], factors)
                fits &= values_of(wall.restitution) == at_points(wall.restitution, 0)
    return fits


def _has_its_breaks(problem: Problem, coarsest: StretchedOperator) -> np.ndarray:
    """Whether each point's jumps and kinks lie on the edges of its mesh, as the leader's do."""
    breaks, places = breaks_of(problem), coarsest.places()
    fits = np.full(coarsest.points, not len(cut_elements(at_points(breaks, 0), coarsest.grid)[0]))
    for switch in breaks:
        signs = np.sign(coarsest.at(switch, places) + np.zeros((1, 1, coarsest.points)))
        fits &= (signs == signs[..., :1]).all(axis=(0, 1))
    return fits


def _has_its_corners(coarsest: StretchedOperator) -> np.ndarray:
    """Whether each point's drift leads out of a wall just where the leader's does, since the constraints are shared."""
    fits, dynamics, domain = np.ones(coarsest.points, bool), coarsest.dynamics, coarsest.grid.domain
    for state, axis, factors in zip(dynamics.states, domain.axes, coarsest.factors, strict=False):
        for end, kind in zip(axis.interval, axis.sides, strict=True):
            if kind not in ("cut", "wrap") and state.key not in dynamics.noisy:
                speeds = coarsest.at(state.drift, coarsest.places() | {state.key: end * factors}) + 0 * factors
                speeds = speeds.reshape(-1, coarsest.points)
                shapes = speeds / (np.abs(speeds).max(axis=0) + 1e-300)
                fits &= np.abs(shapes - shapes[:, :1]).max(axis=0) < 1e-13
    return fits


def members_of(problem: Problem, coarsest: StretchedOperator) -> np.ndarray:
    domain = coarsest.grid.domain
    is_out_of_reach = at_points(problem.setting.region, 0) != EVERYWHERE and not domain.absorbs  # and needs no mesh
    if is_out_of_reach or any(axis.chart for axis in domain.axes):
        return np.zeros(0, int)
    has_its_ends = _has_its_ends(problem, coarsest.factors, domain, domain.widened())
    return np.flatnonzero(has_its_ends & _has_its_breaks(problem, coarsest) & _has_its_corners(coarsest))
