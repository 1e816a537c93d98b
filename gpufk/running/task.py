"""One model by one method: from descriptions to a solver's job, and from its estimates to results."""

import math
import time
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpufk import backends
from gpufk.analysis.estimate import AnyJob, Estimate, Part
from gpufk.analysis.reduction import dynamics_for
from gpufk.base import deadline
from gpufk.base.caching import cached_property
from gpufk.base.errors import NeverSettles, NotFinite, SolverError, TooLargeError, Unsuited
from gpufk.base.per_point import PerPoint
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node
from gpufk.problem.methods import PDE, Method, MonteCarlo
from gpufk.problem.models import Model
from gpufk.problem.quantities import Decision, Density, Quantity, innermost, undifferentiated
from gpufk.results import Result, Results
from gpufk.results.columns import as_lists
from gpufk.results.reading import from_json
from gpufk.results.records import to_json
from gpufk.services import blas
from gpufk.services.checkpoint import Checkpoint
from gpufk.services.context import Context

from .choice import Automatic, Choice
from .densities import as_density
from .methods import Assignment, dynamics_to_solve, entry_of, job_for, kind_of_job
from .sizes import require_few_numbers

_FIRST_PATHS, _SPARE_PATHS = 1000, 1.3


class _Part(NamedTuple):
    """Quantities that share their dynamics and their method."""

    names: list[str]
    dynamics: Dynamics
    method: Method
    job: AnyJob


@contextmanager
def as_users_see_it(method: Choice, is_random: bool = True) -> Iterator[None]:
    """Run under the method's time limit, with the cores to itself, and with no error of a private class."""
    advice = entry_of(method).when_time_is_up if is_random else ", or ask for earlier times"
    try:
        with deadline.limit(getattr(method, "time_limit", None), advice), blas.on_one_thread():
            yield
    except (NeverSettles, NotFinite, Unsuited) as error:
        raise ValueError(*error.args) from None


@dataclass(frozen=True)
class Task:
    model: Model
    quantities: Mapping[str, Quantity]
    method: Choice
    method_name: str

    @cached_property
    def _dynamics(self) -> Dynamics:
        return dynamics_to_solve(self.model, list(self.quantities.values()), self.method)

    @property
    def _is_random(self) -> bool:
        return self._dynamics.has_noise or self._dynamics.has_random_start

    def under_its_limit(self) -> AbstractContextManager[None]:
        return as_users_see_it(self.method, self._is_random)

    @cached_property
    def parts(self) -> list[_Part]:
        """The task's jobs. Building them raises whatever can be known to be wrong before the work begins."""
        require_few_numbers(self.quantities.values())
        return [part for reduced, names in self.groups for part in self._plan(reduced, names)]

    @property
    def groups(self) -> list[tuple[Dynamics, list[str]]]:
        """The names of the quantities that can share a job, with their dynamics."""
        groups: dict[tuple[Dynamics, Hashable], list[str]] = {}
        signals: dict[str, tuple[Node, ...]] = {}
        for name, quantity in self.quantities.items():
            reduced = dynamics_for(self._dynamics, undifferentiated(quantity))
            signals[name] = reduced.signals
            key = replace(reduced, signals=()) if reduced.period else reduced, kind_of_job(quantity)
            groups.setdefault(key, []).append(name)
        return [
            (
                replace(reduced, signals=tuple(node for name in names for node in signals[name]))
                if reduced.period
                else reduced,
                names,
            )
            for (reduced, _), names in groups.items()
        ]

    def assignment(self, dynamics: Dynamics, names: list[str], method: Method) -> Assignment:
        quantities = [self.quantities[name] for name in names]
        quickly = isinstance(self.method, Automatic)
        return Assignment(self.model, dynamics, quantities, list(self.quantities.values()), method, quickly)

    def _part(self, dynamics: Dynamics, names: list[str], method: Method) -> _Part:
        return _Part(names, dynamics, method, job_for(self.assignment(dynamics, names, method)))

    def _plan(self, dynamics: Dynamics, names: list[str]) -> list[_Part]:
        if not isinstance(self.method, Automatic):
            return [self._part(dynamics, names, self.method)]
        by_pde, by_paths = self.method.methods

        def suits(names: list[str]) -> list[_Part]:
            try:
                return [self._part(dynamics, names, by_pde)]
            except (Unsuited, TooLargeError):
                return []

        if whole := suits(names):
            return whole
        suited = [name for name in names if len(names) > 1 and suits([name])]
        others = [name for name in names if name not in suited]
        return [*(suits(suited) if suited else ()), self._part(dynamics, others, by_paths)]

    def run(self, context: Context) -> Results:
        if (results := load_finished(context.checkpoint, self.method)) is not None:
            return Results(with_model(result, self.model) for result in results)  # its records may have other names
        if context.client is None and self.method.backend != "auto":
            backends.get(self.method.backend)
        began = time.perf_counter()
        answers = dict[str, tuple[Method, Estimate]]()
        with self.under_its_limit():
            for number, part in enumerate(self.parts):
                with deadline.share(1 / (len(self.parts) - number)):
                    answers |= self._run(part, context.within(number))
        seconds = time.perf_counter() - began
        results = Results(self.result(name, *answers[name], seconds) for name in self.quantities)
        save_finished(context.checkpoint, results)
        return results

    def _run(self, part: _Part, context: Context) -> dict[str, tuple[Method, Estimate]]:
        """Some of the PDE's limits show only on its grids, and a choice that is ours may still be changed then."""
        if isinstance(self.method, Automatic) and isinstance(part.method, MonteCarlo) and self._is_random:
            with suppress(ValueError):  # which the whole run raises again, if it is no fault of so few paths
                if early := self._with_fewer_paths(part, part.method, context):
                    return early
        is_planned = isinstance(undifferentiated(self.quantities[part.names[0]]), Decision)  # paths need a policy too
        may_change = isinstance(self.method, Automatic) and isinstance(part.method, PDE) and not is_planned
        try:
            answers = {name: (part.method, e) for name, e in zip(part.names, part.job.run(context), strict=True)}
        except (Unsuited, SolverError, TooLargeError):
            if not may_change:
                raise
            answers = {}
        left = [name for name in part.names if may_change and (name not in answers or answers[name][1].is_unsure)]
        if left and isinstance(self.method, Automatic):
            sampled = self._run(self._part(part.dynamics, left, self.method.methods[1]), context.within("fallback"))
            answers |= {
                name: answer for name, answer in sampled.items() if name not in answers or not answer[1].cautions
            }
        return answers

    def _with_fewer_paths(
        self, part: _Part, method: MonteCarlo, context: Context
    ) -> dict[str, tuple[Method, Estimate]] | None:
        """Under weak noise, a few paths are within the PDE's own tolerance, and each may be slow."""
        paths = _FIRST_PATHS
        while paths < method.paths:
            fewer = replace(method, paths=paths)
            estimates = self._part(part.dynamics, part.names, fewer).job.run(context.within("paths", paths))
            worst = max(float(e.error.max() / (PDE().rtol * np.abs(e.value).max() + 1e-300)) for e in estimates)
            if worst <= 1:
                return {name: (fewer, estimate) for name, estimate in zip(part.names, estimates, strict=True)}
            paths = math.ceil(_SPARE_PATHS * paths * min(worst, 1e3) ** 2)
        return None

    def result(self, name: str, method: Method, estimate: Estimate, seconds: Any) -> Result:
        """The result of an estimate. If `seconds` is PerPoint, it is of many points, and its arrays become so too."""
        quantity, method_name = self.quantities[name], self.method_name
        if isinstance(self.method, Automatic) and isinstance(method, MonteCarlo):
            method_name = self.method.fallback_name
        axes = {axis: np.array(values) for axis, values in quantity._axes().items() if isinstance(values, tuple)}
        asked = innermost(quantity)
        shape = (*map(len, axes.values()), *[-1] * isinstance(asked, Density))
        info = estimate.info | {"seconds": seconds}

        def shaped(array: np.ndarray, size: tuple[int, ...], is_shared: bool = False) -> Any:
            if isinstance(seconds, PerPoint) and not is_shared:
                return PerPoint(array.reshape(len(array), *size))
            return array.reshape(size) if size else float(array[0])

        if estimate.step_bias is not None:
            info["step_bias"] = as_lists(shaped(estimate.step_bias, shape))
        if estimate.is_cut_short:
            info["time_limit_reached"] = True
        if estimate.cautions:
            info["warnings"] = list(dict.fromkeys(estimate.cautions))

        def made(name: str, part: Part, parts: dict[str, Result]) -> Result:
            spanned = ({} if part.has_own_axes_only else axes) | (part.axes or {})
            size = tuple(map(len, spanned.values())) if part.axes else shape
            value, error = (shaped(array, size, part.has_own_axes_only) for array in part[:2])
            return Result(
                value, error, estimate.backend, self.model, quantity, method, info, spanned, parts, name, method_name
            )

        parts = {key: made(key, part, {}) for key, part in estimate.parts.items()}
        result = made(name, Part(estimate.value, estimate.error), parts)
        if not isinstance(asked, Density):
            return result
        return as_density(result, dynamics_for(self._dynamics, undifferentiated(quantity)), asked)


def with_model(result: Result, model: Model) -> Result:
    return replace(result, model=model, parts={key: replace(part, model=model) for key, part in result.parts.items()})


def load_finished(checkpoint: Checkpoint, method: Choice) -> Results | None:
    """The saved results. The graded scheme shares checkpoints with the default, but takes none from elements."""
    if (saved := checkpoint.within("finished").load()) is None:
        return None
    results = from_json(saved["results"].tobytes())
    is_graded = isinstance(method, PDE) and method.scheme == "graded"
    return None if is_graded and any(result.info.get("scheme") == "spectral" for result in results) else results


def save_finished(checkpoint: Checkpoint, results: Results) -> None:
    """Save the results, unless a time limit cut them short: the same call then goes on from the parts."""
    if checkpoint.is_kept and not any("time_limit_reached" in result.info for result in results):
        checkpoint.within("finished").save({"results": np.frombuffer(to_json(results).encode(), np.uint8)})
