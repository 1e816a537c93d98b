"""Each path's own values, from the run whose steps have been found short enough."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpufk.backends import Backend
from gpufk.base import deadline
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Quantity
from gpufk.services.context import Context

from .batches import Maker, Run, path_runner
from .histories import is_history
from .job import MonteCarloJob
from .points.histories import HistoriesBatch
from .program import Program
from .records import Records
from .suites import drawn_normals, with_drawn_starts
from .tally import Tally


class Sampled(NamedTuple):
    values: list[np.ndarray]  # of each quantity, as [path, number]
    cautions: list[list[str]]
    parameters: dict[str, np.ndarray]
    backend: str


@dataclass(frozen=True, eq=False)
class _KeepingRun(Run):
    """A run that also keeps the values of its first `asked` statistics, by their program and their first path."""

    asked: int = 0
    kept: dict[Program, dict[int, list[np.ndarray]]] = field(default_factory=dict)
    main: tuple[int, int] = (0, 0)  # the seed and the paths of a run that is no check or trial

    def _scorer(self, backend: Backend, heartbeat: Callable[[], None]) -> Callable[[int, int, int], Tally]:
        runner = path_runner(self.program, backend)

        def tally(first: int, blocks: int, size: int) -> Tally:
            raw = runner.run(first, blocks * size, heartbeat)
            records = Records(raw, blocks, self.output_times, self.program.variant, backend)
            if (self.program.seed, self.paths) == self.main:
                readers = filter(None, (one.sample or one.score for one in self.statistics[: self.asked]))
                values = [backend.to_host(read(records)).reshape(-1, blocks * size).T for read in readers]
                self.kept.setdefault(self.program, {})[first] = values
            return self.tally_of(records)

        return tally


class _KeepingJob(MonteCarloJob):
    def __init__(self, dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo) -> None:
        self._kept = dict[Program, dict[int, list[np.ndarray]]]()
        super().__init__(dynamics, quantities, method)

    def _run(self, make: Maker, paths: int, refinement: int, asked: int) -> Run:
        run = super()._run(make, paths, refinement, asked)
        return _KeepingRun(**vars(run), asked=asked, kept=self._kept, main=(self._seed, run.paths))

    def values(self) -> list[np.ndarray]:
        batches = self._kept[self._checked.sample.program]
        return list(map(np.concatenate, zip(*(batches[first] for first in sorted(batches)), strict=True)))


def _of_histories(
    dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo, paths: int, context: Context
) -> tuple[list[np.ndarray], list[list[str]], str]:
    """A path that has no answer, as one that overflows, is not a number."""
    answers = list(HistoriesBatch(dynamics, quantities, method, paths).run(context))
    if not answers:
        raise ValueError(f"every path blew up: {dynamics.advice_on_blowing_up}")
    lost = paths - sum(len(rows) for rows, _ in answers)
    values = [np.full((paths, estimate.value.shape[1]), np.nan) for estimate in answers[0].estimates]
    doubted = [dict[str, int]() for _ in quantities]
    for rows, estimates in answers:
        for array, counts, estimate in zip(values, doubted, estimates, strict=True):
            array[rows] = estimate.value
            counts.update({text: counts.get(text, 0) + len(rows) for text in estimate.cautions})
    of_lost = [f"{lost:,} paths blew up or ran out of time, and their values are not a number"] * bool(lost)
    cautions = [[f"on {count:,} paths, {text}" for text, count in counts.items()] + of_lost for counts in doubted]
    return values, cautions, answers[0].estimates[0].backend


def _of_random_paths(
    dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo, context: Context
) -> tuple[list[np.ndarray], list[list[str]], str]:
    job = _KeepingJob(dynamics, quantities, method)
    estimates = job.run(context)
    if any(estimate.is_cut_short for estimate in estimates):
        raise deadline.TimeIsUp
    # Only what concerns the paths themselves, and not their mean.
    return job.values(), [list(job._checked.cautions) for _ in estimates], estimates[0].backend


def sampled(dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo, context: Context) -> Sampled:
    """With records and no noise, each draw of the parameters is a history, whose steps converge by themselves."""
    certain, parameters, draws = dynamics, {}, dynamics.draws
    if draws:
        normals = drawn_normals(dynamics, method, method.paths)
        parameters = {name: drawn.values for name, drawn in draws.parameters(normals).items()}
    if draws and dynamics.has_records and not dynamics.has_noise:
        certain = with_drawn_starts(dynamics, normals)
    if is_history(certain, quantities, method):
        values, cautions, backend = _of_histories(certain, quantities, method, method.paths if draws else 1, context)
    else:
        values, cautions, backend = _of_random_paths(dynamics, quantities, method, context)
    values = [array if len(array) == method.paths else array[:1].repeat(method.paths, axis=0) for array in values]
    return Sampled(values, cautions, parameters, backend)
