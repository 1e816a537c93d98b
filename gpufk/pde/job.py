"""From quantities to shared runs of the grids."""

from collections.abc import Sequence
from dataclasses import replace

from gpufk import backends
from gpufk.analysis import wells
from gpufk.analysis.estimate import Estimate
from gpufk.base import deadline
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import PDE
from gpufk.problem.quantities import Quantity
from gpufk.services.context import Context

from .accuracy.refinement import Refinement
from .evaluation.problem import Problem, Setting
from .evaluation.requests import Request, is_transient
from .quantities.answers import Later
from .quantities.translation import Translator, require_two_states

_HIGHEST_BARRIER = 14  # the flow over a higher one is lost in the tolerance of the linear solves


class Job:
    """Building it checks the quantities; `run` solves them, sharing grids wherever it can."""

    def __init__(self, dynamics: Dynamics, quantities: Sequence[Quantity], method: PDE) -> None:
        require_two_states(dynamics)
        dynamics = replace(dynamics, finish=None)  # absorbing walls end its paths
        self._dynamics, self._method = dynamics, method
        self._groups: dict[object, tuple[Setting, dict[Request, Estimate | None]]] = {}
        self._answers = list(map(Translator(dynamics, self._ask), quantities))
        for setting, answers in self._groups.values():
            Problem(dynamics, setting, list(answers), method).first_domain()

    def _ask(self, setting: Setting, request: Request) -> Later:
        # All finite times share one run, to the longest horizon.
        key = (True, setting.level) if is_transient(request) else (False, setting)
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
                estimates = Refinement(Problem(self._dynamics, setting, requests, self._method), context).run()
            if setting.settled and (barrier := wells.barrier_to_other_wells(self._dynamics)) > _HIGHEST_BARRIER:
                for estimate in estimates:
                    estimate.cautions.append(wells.caution(barrier))
            answers.update(zip(requests, estimates, strict=True))
        estimates = [answer() for answer in self._answers]
        for estimate in estimates:  # some need no grid at all
            estimate.backend = estimate.backend or backends.select(self._method.backend, large=False).name
        return estimates
