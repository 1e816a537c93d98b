"""From quantities to shared runs of the grids."""

from collections.abc import Sequence
from dataclasses import replace

from gpufk import backends
from gpufk.analysis import wells
from gpufk.analysis.estimate import Estimate
from gpufk.analysis.reduction import in_general
from gpufk.analysis.support import Case
from gpufk.base import deadline
from gpufk.base.errors import unsuited
from gpufk.pde.accuracy.memory import require_memory_budget
from gpufk.pde.accuracy.schemes import solve_problem
from gpufk.pde.domain.choice import axes_of, on_its_grid, third_rests
from gpufk.pde.elements.hermite import stationary_law
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import PDE
from gpufk.problem.quantities import Quantity
from gpufk.services.context import Context

from .evaluation.problem import Problem, Setting
from .evaluation.requests import Request, is_transient, states_read
from .quantities.answers import Later
from .quantities.translation import Translator
from .support import SUPPORT

HIGHEST_BARRIER = 14  # the flow over a higher one is lost in the tolerance of the linear solves


def _is_quick(dynamics: Dynamics) -> bool:
    """Whether three states need neither time steps nor slabs."""
    general = in_general(dynamics)
    is_thin = third_rests(dynamics) or stationary_law(general, general.states[2].key) is not None
    return is_thin and not dynamics.depends_on_time


class Requests:
    """What some quantities ask of the grids, in groups that can share them. `answers` read what is filled in there."""

    def __init__(self, dynamics: Dynamics, quantities: Sequence[Quantity], method: PDE) -> None:
        for quantity in quantities:
            SUPPORT.require(Case(dynamics, quantity, method))
        translator = Translator(dynamics, method, self._ask)
        self.dynamics, self._method = translator.dynamics, method
        self._groups: dict[object, tuple[Setting, dict[Request, Estimate | None]]] = {}
        self._answers = list(map(translator, quantities))

    @property
    def problems(self) -> list[Problem]:
        return [
            Problem(
                on_its_grid(self.dynamics, setting.region, any(map(self._adds_delta, requests))),
                setting,
                list(requests),
                self._method,
            )
            for setting, requests in self._groups.values()
        ]

    def _adds_delta(self, request: Request) -> bool:
        mass = self.dynamics.oscillator
        return mass is not None and not mass.feels_delta and "delta" in states_read(request)

    def _ask(self, setting: Setting, request: Request) -> Later:
        # All finite times share one run, to the longest horizon.
        key = setting.region if is_transient(request) else setting, self._adds_delta(request)
        shared, answers = self._groups.get(key, (setting, {}))
        self._groups[key] = replace(setting, horizon=max(setting.horizon, shared.horizon)), answers
        answers[request] = None

        def read() -> Estimate:
            answer = answers[request]
            assert answer is not None
            return answer

        return read

    def answered(self, solved: Sequence[Sequence[Estimate]]) -> list[Estimate]:
        """From the estimates of each problem's requests to those of the quantities."""
        for (_, answers), estimates in zip(self._groups.values(), solved, strict=True):
            answers.update(zip(list(answers), estimates, strict=True))
        estimates = [answer() for answer in self._answers]
        for estimate in estimates:  # some need no grid at all
            estimate.backend = estimate.backend or backends.select(self._method.backend).name
        return estimates


class PDEJob:
    """The PDE's job, which checks its quantities when it is built. `run` solves them, sharing grids wherever it can."""

    def __init__(
        self, dynamics: Dynamics, quantities: Sequence[Quantity], method: PDE, *, quickly: bool = False
    ) -> None:
        """Three states that may take minutes are left to Monte Carlo if the job must run `quickly`."""
        self.requests = Requests(dynamics, quantities, method)
        self.problems = self.requests.problems
        for problem in self.problems:
            if quickly and axes_of(problem.dynamics) == 3 and not _is_quick(problem.dynamics):
                raise unsuited("these three states would take the PDE long")
            require_memory_budget(problem)

    def solved(self, problems: Sequence[Problem], context: Context) -> list[list[Estimate]]:
        by_problem = []
        for done, problem in enumerate(problems):
            with deadline.share(1 / (len(problems) - done)):
                by_problem.append(solve_problem(problem, context))
            cautions = wells.cautions(self.requests.dynamics, HIGHEST_BARRIER) if problem.setting.settled else []
            for estimate in by_problem[-1]:
                estimate.cautions += cautions
        return by_problem

    def run(self, context: Context) -> list[Estimate]:
        return self.requests.answered(self.solved(self.problems, context))
