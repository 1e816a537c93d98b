"""What solving for a policy on one mesh gives, and how that is carried to other places."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpufk.pde.elements.axis import ElementAxis
from gpufk.pde.elements.hermite import HermiteAxis
from gpufk.pde.elements.mesh import Mesh
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.problem.states import Range, stretch

_INTERIOR = 0.75
E_FOLDS = 4  # of the discount: paths that get beyond their reach by then count for next to nothing
MOST_ROUNDS = 30  # of improving a policy


class PolicySolution(NamedTuple):
    mesh: Mesh
    value: np.ndarray  # for each horizon
    size: np.ndarray  # what its error is relative to
    backward: np.ndarray  # what is to be earned from each node, up to a constant
    weights: np.ndarray  # where paths are under the policy
    policies: list[tuple[np.ndarray, np.ndarray]]  # for each horizon: times, and [time, node] what to do from then on
    left: float = 0.0  # how much the last round of improvement still changed; infinite if the mesh is too coarse


class Decider(Protocol):
    @property
    def is_stepped(self) -> bool: ...

    def plan(self, space: ElementSpace, earlier: PolicySolution | None, steps: int) -> PolicySolution:
        """`earlier` is a first guess, from any mesh."""


def interior_of(mesh: Mesh) -> list[Range]:
    ranges = []
    for line, axis in zip(mesh.axes, mesh.domain.axes, strict=True):
        inner = (axis.chart.stretch if axis.chart else stretch)(axis.interval, _INTERIOR)
        is_cut = [side == "cut" and not isinstance(line, HermiteAxis) for side in axis.sides]
        ranges.append((inner[0] if is_cut[0] else -math.inf, inner[1] if is_cut[1] else math.inf))
    return ranges


def _straight(line: ElementAxis, places: np.ndarray) -> np.ndarray:
    index = np.interp(places, line.nodes, np.arange(len(line)))
    return np.maximum(1 - np.abs(index[:, None] - np.arange(len(line))), 0)


def resampled(mesh: Mesh, values: np.ndarray, places: Sequence[np.ndarray], *, is_smooth: bool) -> np.ndarray:
    """[..., node] on the lattice of those places: by the elements' polynomials, or else straight between nodes."""
    values = values.reshape(*values.shape[:-1], *mesh.shape[: len(places)])
    for axis, (line, along) in enumerate(zip(mesh.axes, places, strict=False), -len(places)):
        matrix = line.basis(along.clip(*line.nodes[[0, -1]])).toarray() if is_smooth else _straight(line, along)
        values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


def carried(earlier: PolicySolution, values: np.ndarray, space: ElementSpace, *, is_smooth: bool) -> np.ndarray:
    places = [line.nodes for line in space.grid.axes[: len(space.operator.dynamics.states)]]
    return resampled(earlier.mesh, values, places, is_smooth=is_smooth).ravel()
