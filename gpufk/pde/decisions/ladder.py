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
from gpufk.pde.accuracy.fitting import halved, layout_for
from gpufk.pde.accuracy.indicators import Gauge
from gpufk.pde.accuracy.levels import levels_for
from gpufk.pde.accuracy.room import backend_for
from gpufk.pde.accuracy.verdict import MARGIN, cut_short, describe_cuts, verdict
from gpufk.pde.domain.domain import Domain
from gpufk.pde.elements.layout import widened_layout
from gpufk.pde.elements.mesh import Layout, Level, Mesh
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Values
from gpufk.services.context import Context

from .plan import Decider, Plan

# The degree, and the pieces into which each element is cut.
_OF_A_LINE = (4, 1), (4, 4), (4, 16), (4, 48), (4, 128)
_OF_A_PLANE = (4, 1), (6, 1), (4, 2), (6, 2), (6, 3), (6, 4), (6, 6)
# By the count of states: the most unknowns of the first mesh, and of any.
_MOST_TO_FIT, _MOST_UNKNOWNS = {1: 400, 2: 7000, 3: 30_000}, {1: 60_000, 2: 130_000, 3: 250_000}
_MORE_IN_NEED = 5
_NEAR_THE_WORST = 0.1, 0.5, 0.99  # the next counts where the one before would make too large a mesh
_FEWEST_STEPS, _MOST_STEPS, _MOST_WORK_OF_STEPS = 16, 2048, 3e7  # the last in solves times unknowns
_SOLVES_OF_A_TIMED_STEP = 4
_SHARE_OF_CUTS, _SHARE_OF_STEPS = 0.1, 0.4  # of the tolerance
_UNSETTLED = (
    "the search for the best policy did not converge, because its value keeps changing as the grid reaches further. "
    "It may be infinite: a limit may be too low to hold the motion, or a reward may outgrow the discount"
)


def _sound(plan: Plan) -> Plan:
    if math.isinf(plan.left):
        raise SolverError(
            "the search for the best force did not converge, because no mesh resolves the motion under it: give more "
            "effort, or a lower limit"
        )
    return plan


@dataclass
class Ladder:
    problem: Problem
    decider: Decider
    context: Context

    def __post_init__(self) -> None:
        self._steps, self._rtol = _FEWEST_STEPS, self.problem.method.rtol

    def _levels(self, domain: Domain) -> list[Level]:
        usual = levels_for(self.problem, domain, is_stepped=False)
        own = zip(_OF_A_LINE if (domain.dimension == 1) else _OF_A_PLANE, usual, strict=False)
        return (
            list(usual)
            if (domain.dimension == 3)
            else [Level(degree, level.depth, pieces) for (degree, pieces), level in own]
        )

    def _mesh(self, layout: Layout, level: int = 0) -> Mesh:
        return layout.mesh(self._levels(layout.domain)[level])

    def _is_affordable(self, layout: Layout, level: int, steps: int) -> bool:
        size, repeats = (
            self._mesh(layout, level).size,
            _SOLVES_OF_A_TIMED_STEP if self.problem.dynamics.depends_on_time else 1,
        )
        return size <= _MOST_UNKNOWNS[len(layout.outlines)] and size * steps * repeats <= _MOST_WORK_OF_STEPS

    def space(self, layout: Layout, level: int = 0) -> ElementSpace:
        """The first level is on the host, where meshes are fitted."""
        backend = backend_for(self.problem, mesh := self._mesh(layout, level))
        backend = backend if level or backend.on_host else backends.on_host()
        self.context.progress.show(f"a policy on {mesh.size:,} nodes")
        return ElementSpace(self.problem.dynamics, mesh, backend, self._rtol / 1e3, False)

    def _plan(self, space: ElementSpace, earlier: Plan | None) -> Plan:
        with space.backend.explained_errors(), np.errstate(all="ignore"):
            plan = self.decider.plan(space, earlier, self._steps)
        if not np.isfinite(plan.futures).all():
            raise SolverError("the search for the best policy did not converge: its values overflowed")
        return plan

    def _fitted(self, layout: Layout, plan: Plan | None) -> tuple[Layout, Plan]:
        for _ in range(budget.current().mesh_adaptations_for_a_policy):
            plan, fitted = self._plan(space := self.space(layout), plan), layout
            gauge, is_sound = Gauge(space, np.zeros(1)), plan.left < math.inf
            shares = (
                gauge.shares(plan.weights[None], plan.futures[None], plan.size[-1])
                if is_sound
                else gauge.shares_of_a_density(plan.weights)
            )
            needs = [share * (line.parents >= 0) for share, line in zip(shares, plan.mesh.axes, strict=False)]
            worst, most = (
                max(need.max() for need in needs),
                _MOST_TO_FIT[len(needs)] * (1 if is_sound else _MORE_IN_NEED),
            )
            leasts = (max(self._rtol * is_sound, share * worst) for share in _NEAR_THE_WORST)
            finer = (halved(fitted, plan.mesh, [need > least for need in needs]) for least in leasts)
            layout = next((own for own in finer if self._mesh(own).size <= most), fitted)
            if layout == fitted:
                break
        assert plan is not None
        return fitted, _sound(plan)

    def _with_settled_cuts(self, domain: Domain) -> tuple[Layout, Plan, np.ndarray | None]:
        """They move out while that changes the value by much, beside the tolerance or what a finer mesh does."""
        plans: list[Plan] = []

        def solve(domain: Domain) -> Trial[tuple[Layout, Plan, np.ndarray | None]]:
            try:
                layout, plan = self._fitted(layout_for(self.problem, domain), plans[-1] if plans else None)
                change = np.abs(
                    self._plan(self.space(widened_layout(layout, domain.widened())), plan).value - plan.value
                )
                if (2 * change <= _SHARE_OF_CUTS * self._rtol * plan.size).all():
                    return Trial((layout, plan, 2 * change), 0.0, None)
                is_hidden = (change < 0.1 * np.abs(self._plan(self.space(layout, 1), plan).value - plan.value)).all()
            except NotFinite:
                if len(plans) > 2:  # what is earned has grown beyond any number
                    raise SolverError(_UNSETTLED) from None
                raise
            plans.append(plan)
            return Trial((layout, plan, None), 0.0, None if is_hidden else domain.widened().widened())

        trial, is_cut_short = settle_boundaries(solve, domain, self._rtol, most=budget.current().widenings_for_a_policy)
        if is_cut_short:
            raise deadline.TimeIsUp
        if trial.wider:
            raise SolverError(_UNSETTLED)
        return trial.solution

    def _with_settled_steps(self, layout: Layout, plan: Plan) -> tuple[Plan, np.ndarray, np.ndarray]:
        """Also what ever shorter steps would add, by the series of the changes so far, and the error of that."""
        change = rest = error = 0 * plan.value
        while self.decider.is_stepped and self._steps < _MOST_STEPS:
            self._steps *= 2
            coarser, plan, earlier, expected = plan, self._plan(self.space(layout), None), change, rest
            change = plan.value - coarser.value
            rest = change / (np.clip(np.abs(earlier) / (np.abs(change) + 1e-300), 2, 4) - 1)
            error = np.maximum(np.abs(rest) / 4, np.abs(change + rest - expected))
            is_enough = (error <= _SHARE_OF_STEPS * self._rtol * plan.size).all()
            if self._steps > 2 * _FEWEST_STEPS and (is_enough or not self._is_affordable(layout, 2, 3 * self._steps)):
                break
        return plan, rest, error

    def run(self, domain: Domain) -> tuple[Estimate, Layout, list[Plan]]:
        """The estimate, and the layout with the plans of its last two meshes."""
        layout, plan, of_cuts = self._with_settled_cuts(domain)
        plan, correction, of_steps = self._with_settled_steps(layout, plan)
        plans = [plan]

        def solve(level: int) -> dict[str, np.ndarray]:
            nonlocal of_cuts
            while len(plans) <= level:
                plans.append(_sound(self._plan(self.space(layout, len(plans)), plans[-1])))
            plan = plans[-1]
            if of_cuts is None:  # the ripples of the first mesh hid it
                wider = widened_layout(layout, layout.domain.widened())
                of_cuts = 2 * np.abs(self._plan(self.space(wider, 2), plan).value - plan.value)
            values = np.array([one.value for one in plans[-3:]])
            # Where the edge of a policy falls among the nodes adds an error that has no order.
            of_grid = np.maximum(error_of_the_last(values), np.abs(values[1] - values[0]) / 4)
            of_grid += MARGIN * self._rtol * plan.size
            self.context.progress.so_far(plan.value[-1], of_grid[-1])
            return {"grid": of_grid, "cuts": of_cuts, "time steps": of_steps, "iteration": 2 * plan.left + 0 * of_grid}

        def mark(errors: dict[str, np.ndarray]) -> int | None:
            others = errors["cuts"] + of_steps
            allowed = np.maximum(self._rtol * plans[-1].size - others - errors["iteration"], others / 2)
            has_finer = len(plans) < len(self._levels(layout.domain)) and self._is_affordable(
                layout, len(plans), self._steps
            )
            return len(plans) if has_finer and not (errors["grid"] <= allowed).all() else None

        errors, is_cut_short = refine(solve, 2, mark)
        corrected = plans[-1]._replace(value=plans[-1].value + correction)
        return self._estimate(layout, corrected, errors, is_cut_short), layout, plans[-2:]

    def _estimate(self, layout: Layout, plan: Plan, errors: dict[str, np.ndarray], is_cut_short: bool) -> Estimate:
        problem, shape = self.problem, plan.mesh.shape[: len(layout.outlines)]
        info = {"resolution": max(shape) // 2, "grid": list(shape), "degree": plan.mesh.degree}
        info |= describe_cuts(problem, layout.domain) | {"backend": backend_for(problem, plan.mesh).name}
        values = Values(plan.value, plan.size, floor=plan.size)
        estimate = verdict(problem, problem.requests[0], values, errors, info, self.context.progress)
        if is_cut_short:
            cut_short(estimate, problem.method.time_limit)
        return estimate
