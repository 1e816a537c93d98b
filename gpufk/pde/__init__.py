"""Quantities from the Feynman-Kac equations.

translation → refinement → transient, limits → space → stepping, linear → operator → grid → domain
"""

from collections.abc import Sequence
from dataclasses import replace

from .. import backends
from ..context import Context
from ..dynamics import Dynamics
from ..estimate import Estimate
from ..methods import PDE
from ..quantities import Quantity
from .refinement import Refinement, Setting
from .requests import Request, is_transient
from .translation import Later, Translator, require_two_states


class Job:
    """Building it checks the quantities; `run` solves them, sharing grids wherever it can."""

    def __init__(self, dynamics: Dynamics, quantities: Sequence[Quantity], method: PDE) -> None:
        require_two_states(dynamics)
        self._dynamics, self._method = dynamics, method
        self._groups: dict[object, tuple[Setting, dict[Request, Estimate | None]]] = {}
        self._answers = list(map(Translator(dynamics, self._ask), quantities))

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
        for setting, answers in self._groups.values():
            requests = list(answers)
            estimates = Refinement(self._dynamics, setting, requests, self._method, context).run()
            answers.update(zip(requests, estimates, strict=True))
        estimates = [answer() for answer in self._answers]
        for estimate in estimates:  # some need no grid at all
            estimate.backend = estimate.backend or backends.select(self._method.backend, large=False).name
        return estimates
