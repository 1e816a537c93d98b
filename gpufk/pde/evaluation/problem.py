"""Requests that share a domain, and their values on one grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.passages import EVERYWHERE, Region
from gpufk.backends import Backend
from gpufk.base.errors import SolverError
from gpufk.pde.domain.choice import domain_for
from gpufk.pde.domain.domain import Domain
from gpufk.pde.domain.far_rewards import reaching_far_rewards
from gpufk.pde.grids.grid import build_grid
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import PDE
from gpufk.services.context import Context

from .cycle import CycleSpace, evaluate_cycle
from .grid_space import GridSpace
from .limits import LongTimeLimits
from .requests import Request, Values, is_transient, observables
from .space import Space
from .stepping import Stepping
from .transient import evaluate_transient


@dataclass(frozen=True)
class Setting:
    """What requests must have in common to share grids."""

    horizon: float
    settled: bool = False
    region: Region = EVERYWHERE  # paths that leave it are absorbed


STATIONARY = Setting(math.inf, settled=True)


class Perturbation(NamedTuple):
    """The same problem of a model that differs by very little.

    Each value is then followed by itself plus `lever` times what the perturbed problem changes, and both are refined
    alike.
    """

    problem: "Problem"
    requests: Mapping[Request, Request]  # its own for each of the first's, with no times
    lever: float


@dataclass(frozen=True)
class Problem:
    dynamics: Dynamics
    setting: Setting
    requests: Sequence[Request]
    method: PDE
    perturbed: "Perturbation | None" = None

    @property
    def in_time(self) -> bool:
        return is_transient(self.requests[0])

    def first_domain(self, *, with_velocity_limit: bool = True) -> Domain:
        """The first guess at a domain. Raises if no grid can hold the motion."""
        horizon, dynamics, method = self.setting.horizon, self.dynamics, self.method
        if method.scheme == "upwind" and dynamics.has_walls and dynamics.is_linear and dynamics.linear_rate:
            horizon = max(horizon, 4 / dynamics.linear_rate)  # the paper's grid spans the walls, however early T is
        domain = domain_for(
            dynamics,
            horizon,
            settled=self.setting.settled and not method.discount and with_velocity_limit,
            region=self.setting.region,
            velocity_limit=method.velocity_limit if with_velocity_limit else None,
            resolution=method.resolution,
        )
        return reaching_far_rewards(domain, dynamics, (node for one in self.requests for node in observables(one)))

    def solver_tolerance(self, stepping: Stepping) -> float:
        """The tolerance of one linear solve. Their errors add up, and together may take a small share of rtol."""
        if self.method.scheme == "spectral":
            return self.method.rtol / 20 / math.sqrt(max(stepping.steps_taken, 30))  # there they mostly cancel
        graded = self.method.scheme == "graded"
        solves = (
            stepping.steps_taken * (1 if stepping.dt else 5)
            if self.in_time and not stepping.krylov
            else 5000
            if graded
            else 1000
        )
        return float(np.clip(self.method.rtol / (50 if graded else 10) / max(solves, 100), 1e-11, 1e-7))

    def space(
        self,
        domain: Domain,
        stepping: Stepping,
        scheme: str,
        resolution: int,
        backend: Backend,
        solver: str,
        extended: bool,
    ) -> Space:
        grid = build_grid(self.dynamics, domain, scheme, resolution, extended=extended)
        return GridSpace(self.dynamics, grid, backend, solver, self.solver_tolerance(stepping))

    def evaluate(
        self, space: Space, requests: Sequence[Any], stepping: Stepping, discount: float, context: Context
    ) -> list[Values]:
        with space.backend.explained_errors(), np.errstate(all="ignore"):
            if self.in_time:
                solved = evaluate_transient(space, requests, stepping, context)
            elif isinstance(space, CycleSpace):
                solved = evaluate_cycle(space, requests, stepping, context)
            else:
                solved = LongTimeLimits(space, discount, stepping, context).evaluate(requests)
        if not all(np.isfinite(part).all() for values in solved for part in values):
            raise SolverError(
                "the solution overflowed: the grid cannot follow this model, or an observable is too large. "
                "Try MonteCarlo"
            )
        return solved
