"""From quantities to shared runs of the grids."""

from collections.abc import Sequence
from dataclasses import replace

from gpufk import backends
from gpufk.analysis import wells
from gpufk.analysis.estimate import Estimate
from gpufk.analysis.oscillator import Oscillator
from gpufk.analysis.support import Case, require_support
from gpufk.base import deadline
from gpufk.base.errors import unsuited
from gpufk.problem.methods import PDE
from gpufk.problem.motion import Motion
from gpufk.problem.quantities import Quantity
from gpufk.services.context import Context

from .accuracy.room import require_room
from .accuracy.schemes import refine
from .elements.bell import stationary_law
from .evaluation.problem import Problem, Setting
from .evaluation.requests import Request, is_transient, states_read
from .grids.kinds import axes_of, in_general, on_its_grid, third_rests
from .quantities.answers import Later
from .quantities.translation import Translator
from .support import LIMITS, OPTIONS

_HIGHEST_BARRIER = 14  # the flow over a higher one is lost in the tolerance of the linear solves


def _is_quick(dynamics: Motion) -> bool:
    """Whether three states need neither time steps nor slabs."""
    general = in_general(dynamics)
    is_thin = third_rests(dynamics) or stationary_law(general, general.states[2].key) is not None
    return is_thin and not dynamics.depends_on_time


class Job:
    """Building it checks the quantities; `run` solves them, sharing grids wherever it can."""

    def __init__(self, dynamics: Motion, quantities: Sequence[Quantity], method: PDE, *, quickly: bool = False) -> None:
        """If it must run `quickly`, three states that may take minutes are left to Monte Carlo."""
        for quantity in quantities:
            require_support((*LIMITS, *OPTIONS), Case(dynamics, quantity, method))
        translator = Translator(dynamics, method, self._ask)
        self._dynamics, self._method = translator.dynamics, method
        self._groups: dict[object, tuple[Setting, dict[Request, Estimate | None]]] = {}
        self._answers = list(map(translator, quantities))
        for setting, answers in self._groups.values():
            problem = self._problem(setting, list(answers))
            if quickly and axes_of(problem.dynamics) == 3 and not _is_quick(problem.dynamics):
                raise unsuited("these three states would take the PDE long")
            require_room(problem)

    def _problem(self, setting: Setting, requests: list[Request]) -> Problem:
        dynamics = on_its_grid(self._dynamics, setting.region, any(map(self._adds_delta, requests)))
        return Problem(dynamics, setting, requests, self._method)

    def _adds_delta(self, request: Request) -> bool:
        dynamics = self._dynamics
        return isinstance(dynamics, Oscillator) and not dynamics.feels_delta and "delta" in states_read(request)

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

    def run(self, context: Context) -> list[Estimate]:
        for done, (setting, answers) in enumerate(self._groups.values()):
            requests = list(answers)
            with deadline.share(1 / (len(self._groups) - done)):
                estimates = refine(self._problem(setting, requests), context)
            if setting.settled and (barrier := wells.barrier_to_other_wells(self._dynamics)) > _HIGHEST_BARRIER:
                for estimate in estimates:
                    estimate.cautions.append(wells.caution(barrier))
            answers.update(zip(requests, estimates, strict=True))
        estimates = [answer() for answer in self._answers]
        for estimate in estimates:  # some need no grid at all
            estimate.backend = estimate.backend or backends.select(self._method.backend, large=False).name
        return estimates
