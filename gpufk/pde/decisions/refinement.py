"""Ever finer meshes for a policy. Its edges and kinks lie along curves, where only smaller elements help."""

import math
from dataclasses import dataclass

import numpy as np

from gpufk import backends
from gpufk.accuracy.extrapolation import error_of_the_last
from gpufk.accuracy.refinement import refine
from gpufk.analysis.estimate import Estimate
from gpufk.base import budget, deadline
from gpufk.base.errors import NotFinite, SolverError
from gpufk.pde.accuracy.boundaries import Trial, settle_boundaries
from gpufk.pde.accuracy.final_estimate import MARGIN, cut_short, describe_domain, final_estimate
from gpufk.pde.accuracy.fitting import base_mesh_for, halved
from gpufk.pde.accuracy.indicators import ErrorIndicator
from gpufk.pde.accuracy.levels import levels_for
from gpufk.pde.accuracy.memory import backend_for
from gpufk.pde.domain.domain import Domain
from gpufk.pde.elements.base_mesh import widened_base_mesh
from gpufk.pde.elements.mesh import BaseMesh, Level, Mesh
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Values
from gpufk.services.context import Context

from .plan import Decider, PolicySolution

# The degree, and the pieces into which each element is cut.
_OF_A_LINE = (4, 1), (4, 4), (4, 16), (4, 48), (4, 128)
_OF_A_PLANE = (4, 1), (6, 1), (4, 2), (6, 2), (6, 3), (6, 4), (6, 6)
# By the count of states: the most unknowns of the first mesh, and of any.
_MOST_TO_FIT, _MOST_UNKNOWNS = {1: 400, 2: 7000, 3: 30_000}, {1: 60_000, 2: 130_000, 3: 250_000}
_MORE_IN_NEED = 5
_NEAR_THE_WORST = 0.1, 0.5, 0.99  # the next counts where the one before would make too large a mesh
_FEWEST_STEPS, _MOST_STEPS, _MOST_WORK_OF_STEPS = 16, 2048, 3e7  # the last in solves times unknowns
_SOLVES_OF_A_TIMED_STEP = 4
_SHARE_OF_TRUNCATION, _SHARE_OF_STEPS = 0.1, 0.4  # of the tolerance
_UNSETTLED = (
    "the search for the best policy did not converge, because its value keeps changing as the grid reaches further. "
    "It may be infinite: a limit may be too low to hold the motion, or a reward may outgrow the discount"
)


def _sound(plan: PolicySolution) -> PolicySolution:
    if math.isinf(plan.left):
        raise SolverError(
            "the search for the best force did not converge, because no mesh resolves the motion under it: give more "
            "effort, or a lower limit"
        )
    return plan


@dataclass
class PolicyRefinement:
    problem: Problem
    decider: Decider
    context: Context

    def __post_init__(self) -> None:
        self._steps, self._rtol = _FEWEST_STEPS, self.problem.method.rtol

    def _levels(self, domain: Domain) -> list[Level]:
        usual = levels_for(self.problem, domain, is_stepped=False)
        pairs = zip(_OF_A_LINE if domain.dimension == 1 else _OF_A_PLANE, usual, strict=False)
        return (
            list(usual)
            if domain.dimension == 3
            else [Level(degree, level.depth, pieces) for (degree, pieces), level in pairs]
        )

    def _mesh(self, base: BaseMesh, level: int = 0) -> Mesh:
        return base.mesh(self._levels(base.domain)[level])

    def _is_affordable(self, base: BaseMesh, level: int, steps: int) -> bool:
        size = self._mesh(base, level).size
        repeats = _SOLVES_OF_A_TIMED_STEP if self.problem.dynamics.depends_on_time else 1
        return size <= _MOST_UNKNOWNS[len(base.base_axes)] and size * steps * repeats <= _MOST_WORK_OF_STEPS

    def space(self, base: BaseMesh, level: int = 0) -> ElementSpace:
        """The first level is on the host, where meshes are fitted."""
        backend = backend_for(self.problem, mesh := self._mesh(base, level))
        backend = backend if level or backend.on_host else backends.on_host()
        self.context.progress.show(f"a policy on {mesh.size:,} nodes")
        return ElementSpace(self.problem.dynamics, mesh, backend, self._rtol / 1e3, False)

    def _plan(self, space: ElementSpace, earlier: PolicySolution | None) -> PolicySolution:
        with space.backend.explained_errors(), np.errstate(all="ignore"):
            plan = self.decider.plan(space, earlier, self._steps)
        if not np.isfinite(plan.backward).all():
            raise SolverError("the search for the best policy did not converge: its values overflowed")
        return plan

    def _fitted(self, base: BaseMesh, plan: PolicySolution | None) -> tuple[BaseMesh, PolicySolution]:
        for _ in range(budget.current().mesh_adaptations_for_a_policy):
            plan = self._plan(space := self.space(base), plan)
            fitted = base
            indicator = ErrorIndicator(space, np.zeros(1))
            is_sound = plan.left < math.inf
            shares = (
                indicator.shares(plan.weights[None], plan.backward[None], plan.size[-1])
                if is_sound
                else indicator.shares_of_a_density(plan.weights)
            )
            needs = [share * (line.parents >= 0) for share, line in zip(shares, plan.mesh.axes, strict=False)]
            worst = max(need.max() for need in needs)
            most = _MOST_TO_FIT[len(needs)] * (1 if is_sound else _MORE_IN_NEED)
            leasts = (max(self._rtol * is_sound, share * worst) for share in _NEAR_THE_WORST)
            finer = (halved(fitted, plan.mesh, [need > least for need in needs]) for least in leasts)
            base = next((candidate for candidate in finer if self._mesh(candidate).size <= most), fitted)
            if base == fitted:
                break
        assert plan is not None
        return fitted, _sound(plan)

    def _on_settled_domain(self, domain: Domain) -> tuple[BaseMesh, PolicySolution, np.ndarray | None]:
        """Widen the domain while that changes the value by much, beside the tolerance or what a finer mesh does."""
        plans: list[PolicySolution] = []

        def solve(domain: Domain) -> Trial[tuple[BaseMesh, PolicySolution, np.ndarray | None]]:
            try:
                base, plan = self._fitted(base_mesh_for(self.problem, domain), plans[-1] if plans else None)
                wider = self.space(widened_base_mesh(base, domain.widened()))
                change = np.abs(self._plan(wider, plan).value - plan.value)
                if (2 * change <= _SHARE_OF_TRUNCATION * self._rtol * plan.size).all():
                    return Trial((base, plan, 2 * change), 0.0, None)
                is_hidden = (change < 0.1 * np.abs(self._plan(self.space(base, 1), plan).value - plan.value)).all()
            except NotFinite:
                if len(plans) > 2:  # what is earned has grown beyond any number
                    raise SolverError(_UNSETTLED) from None
                raise
            plans.append(plan)
            return Trial((base, plan, None), 0.0, None if is_hidden else domain.widened().widened())

        trial, is_cut_short = settle_boundaries(solve, domain, self._rtol, most=budget.current().widenings_for_a_policy)
        if is_cut_short:
            raise deadline.TimeIsUp
        if trial.wider:
            raise SolverError(_UNSETTLED)
        return trial.solution

    def _with_settled_steps(
        self, base: BaseMesh, plan: PolicySolution
    ) -> tuple[PolicySolution, np.ndarray, np.ndarray]:
        """The solution on settled steps, what ever shorter steps would add, and the error of that."""
        change = rest = error = 0 * plan.value
        while self.decider.is_stepped and self._steps < _MOST_STEPS:
            self._steps *= 2
            coarser = plan
            plan = self._plan(self.space(base), None)
            earlier = change
            expected = rest
            change = plan.value - coarser.value
            rest = change / (np.clip(np.abs(earlier) / (np.abs(change) + 1e-300), 2, 4) - 1)
            error = np.maximum(np.abs(rest) / 4, np.abs(change + rest - expected))
            is_enough = (error <= _SHARE_OF_STEPS * self._rtol * plan.size).all()
            if self._steps > 2 * _FEWEST_STEPS and (is_enough or not self._is_affordable(base, 2, 3 * self._steps)):
                break
        return plan, rest, error

    def run(self, domain: Domain) -> tuple[Estimate, BaseMesh, list[PolicySolution]]:
        """The estimate, and the base mesh with the plans of its last two meshes."""
        base, plan, of_truncation = self._on_settled_domain(domain)
        plan, correction, of_steps = self._with_settled_steps(base, plan)
        plans = [plan]

        def solve(level: int) -> dict[str, np.ndarray]:
            nonlocal of_truncation
            while len(plans) <= level:
                plans.append(_sound(self._plan(self.space(base, len(plans)), plans[-1])))
            plan = plans[-1]
            if of_truncation is None:  # the ripples of the first mesh hid it
                wider = widened_base_mesh(base, base.domain.widened())
                of_truncation = 2 * np.abs(self._plan(self.space(wider, 2), plan).value - plan.value)
            values = np.array([one.value for one in plans[-3:]])
            # Where the edge of a policy falls among the nodes adds an error that has no order.
            of_grid = np.maximum(error_of_the_last(values), np.abs(values[1] - values[0]) / 4)
            of_grid += MARGIN * self._rtol * plan.size
            self.context.progress.so_far(plan.value[-1], of_grid[-1])
            return {
                "grid": of_grid,
                "cuts": of_truncation,
                "time steps": of_steps,
                "iteration": 2 * plan.left + 0 * of_grid,
            }

        def mark(errors: dict[str, np.ndarray]) -> int | None:
            others = errors["cuts"] + of_steps
            allowed = np.maximum(self._rtol * plans[-1].size - others - errors["iteration"], others / 2)
            has_level = len(plans) < len(self._levels(base.domain))
            has_finer = has_level and self._is_affordable(base, len(plans), self._steps)
            return len(plans) if has_finer and not (errors["grid"] <= allowed).all() else None

        errors, is_cut_short = refine(solve, 2, mark)
        corrected = plans[-1]._replace(value=plans[-1].value + correction)
        return self._estimate(base, corrected, errors, is_cut_short), base, plans[-2:]

    def _estimate(
        self, base: BaseMesh, plan: PolicySolution, errors: dict[str, np.ndarray], is_cut_short: bool
    ) -> Estimate:
        problem = self.problem
        shape = plan.mesh.shape[: len(base.base_axes)]
        info = {"resolution": max(shape) // 2, "grid": list(shape), "degree": plan.mesh.degree}
        info |= describe_domain(problem, base.domain) | {"backend": backend_for(problem, plan.mesh).name}
        values = Values(plan.value, plan.size, floor=plan.size)
        estimate = final_estimate(problem, problem.requests[0], values, errors, info, self.context.progress)
        if is_cut_short:
            cut_short(estimate, problem.method.time_limit)
        return estimate
