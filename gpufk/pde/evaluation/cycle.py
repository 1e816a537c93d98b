"""Requests in a periodic steady state, from the harmonics of its weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.backends import Backend
from gpufk.base.caching import cached_property
from gpufk.base.errors import unsuited
from gpufk.pde.elements.mean_operator import MeanOperator
from gpufk.pde.elements.mesh import Mesh
from gpufk.pde.linear.harmonics import HarmonicBalance, instants_for
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, at_time
from gpufk.services.context import Context

from .element_space import ElementSpace
from .limits import LongTimeLimits
from .requests import Request, Values, observables
from .stepping import Stepping

LEAST_HARMONICS, MOST_HARMONICS = 4, 96
_MOST_UNKNOWNS = 1_000_000  # of all harmonics. GMRES keeps sixty such vectors
_ROUGH_TAIL = 0.03  # of all probability, in the last harmonic of weights that only show where the paths go


def more_than(harmonics: int) -> int:
    return harmonics + max(3, harmonics // 3)


class CycleSpace(ElementSpace):
    """Its operator is the mean over the cycle, so that its own solves are those of a stationary problem nearby."""

    operator: MeanOperator
    _PLANE = MeanOperator

    def __init__(self, dynamics: Dynamics, mesh: Mesh, backend: Backend, tolerance: float, is_refined: bool) -> None:
        super().__init__(dynamics, mesh, backend, tolerance, is_refined)
        self.operator.varies = False
        self.balance = HarmonicBalance(self.operator, backend, self.lift, self.likely, tolerance)

    def harmonics(self, count: int) -> np.ndarray:
        if count * self.grid.size > _MOST_UNKNOWNS:
            raise unsuited(f"{count} harmonics on a mesh of {self.grid.size:,} unknowns are too many for the PDE")
        return self.balance.weights(count)

    @cached_property
    def rough_count(self) -> int:
        """The fewest harmonics that follow the cloud of paths round the cycle."""
        count = LEAST_HARMONICS
        while np.abs(self.harmonics(count)[-1] * self.ones).sum() > _ROUGH_TAIL:
            if (count := more_than(more_than(count))) > MOST_HARMONICS:
                raise unsuited(
                    "the periodic load moves the paths by too many times their scatter for the PDE's harmonics"
                )
        return count

    def weights_at(self, phases: np.ndarray, count: int) -> np.ndarray:
        """The weights as [phase, node], from that many harmonics."""
        waves = np.exp(2j * np.pi * np.outer(phases, np.arange(count + 1))) * np.where(np.arange(count + 1), 2, 1)
        return (waves @ self.harmonics(count)).real.copy()


class _Instant(LongTimeLimits):
    weights: np.ndarray

    @property
    def _weights(self) -> np.ndarray:
        return self.weights


def _at_time(request: Request, time: float) -> Request:
    def frozen(part: Any) -> Any:
        if isinstance(part, PathFunctional):
            return replace(part, final=at_time(part.final, time), integral=at_time(part.integral, time))
        return at_time(part, time) if isinstance(part, Node) else part

    return replace(request, **{name: frozen(part) for name, part in vars(request).items()})


def evaluate_cycle(
    space: CycleSpace, requests: Sequence[Request], stepping: Stepping, context: Context
) -> list[Values]:
    """The values of each request at its phases or, if it has none, their mean over the cycle."""
    instant, count = _Instant(space, 0.0, stepping, context), stepping.harmonics or space.rough_count

    def at(request: Request, phases: np.ndarray) -> np.ndarray:
        rows = []
        for phase in phases.tolist():
            instant.weights = space.weights_at(np.array([phase]), count)[0]
            rows.append(instant.evaluate([_at_time(request, phase * space.dynamics.period)])[0].stacked)
        return np.stack(rows, axis=1)

    def values(request: Any) -> Values:
        if request.phases:
            return Values(*at(request, np.array(request.phases)).reshape(len(Values._fields), -1))
        if getattr(request, "centred", False) or any("t" in node.variables for node in observables(request)):
            return Values(*at(request, np.arange(instants := 2 * instants_for(count)) / instants).mean(axis=1))
        instant.weights = space.harmonics(count)[0].real.copy()
        return instant.evaluate([request])[0]

    return list(map(values, requests))
