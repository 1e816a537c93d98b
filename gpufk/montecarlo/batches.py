"""Running all paths in batches, and merging their tallies in a fixed order.

The batches depend on the problem and the backend alone, so threads, workers and restarts cannot change a bit.
"""

import math
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, Self

import numpy as np

from gpufk import backends
from gpufk.backends import Backend, Workload, machine
from gpufk.base import budget, deadline
from gpufk.base.errors import NotFinite
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.services.cluster import common_backend, in_order, on_workers
from gpufk.services.context import Context

from .kernel_paths import KernelPaths
from .numpy_paths import NumpyPaths
from .program import Program
from .rainflow import words_of
from .records import Records
from .runner import PathRunner
from .statistics import Statistic
from .tally import Tally

PATHS_ALL_ALIKE = 2  # enough where nothing is random
_STEPS_PER_BATCH = 8e6  # some tens of milliseconds on a core
_LAUNCHES_ON_GPU = 100
_COST_OF_AN_ADAPTIVE_STEP = 2  # in fixed ones, on either machine
_BATCHES_PER_TASK = 8
_MOST_PATHS = {"cpu": 2**15, "numpy": 2**14, "cuda": 2**20}
_MOST_NUMBERS = {"cpu": 2**21, "numpy": 2**22, "cuda": 2**27}  # in a batch's records and scores


def choose_backend(name: str, program: Program, paths: int) -> Backend:
    backend = backends.select(name, workload_of(program, paths))
    _require_its_precision(program, backend.name)
    return backend


def workload_of(program: Program, paths: float, steps: float = 0.0) -> Workload:
    """That of some paths, with the `steps` that each was measured to take, or else with a low estimate."""
    variant = program.variant
    work = (steps or program.steps_per_path) * variant.weight * (1 if variant.fixed else _COST_OF_AN_ADAPTIVE_STEP)
    return Workload(_LAUNCHES_ON_GPU, links=work, path_steps=paths * work, is_single=variant.single)


def _require_its_precision(program: Program, backend: str) -> None:
    if program.variant.single and backend == "numpy":
        raise ValueError('the numpy backend computes in double precision only: drop precision="single"')


def path_runner(program: Program, backend: Backend) -> PathRunner:
    return KernelPaths(program, backend) if backend.compiles else NumpyPaths(program, backend)


@dataclass(frozen=True)
class Batches:
    """A run's batches, each of equal blocks. Paths are centred in blocks, which differ in size by at most one."""

    paths: int
    blocks: int
    blocks_per_batch: int

    @property
    def _larger(self) -> int:
        return self.paths % self.blocks

    def __len__(self) -> int:
        return sum(-(-count // self.blocks_per_batch) for count in (self._larger, self.blocks - self._larger))

    def __getitem__(self, number: int) -> tuple[int, int, int]:
        """A batch's first path, its blocks and their size."""
        size, of_larger = self.paths // self.blocks, -(-self._larger // self.blocks_per_batch)
        if number < of_larger:
            block = number * self.blocks_per_batch
            return block * (size + 1), min(self.blocks_per_batch, self._larger - block), size + 1
        block = self._larger + (number - of_larger) * self.blocks_per_batch
        return block * size + self._larger, min(self.blocks_per_batch, self.blocks - block), size


class Work(Protocol):
    """Paths in batches, each of which gives a tally."""

    @property
    def program(self) -> Program: ...

    @property
    def paths(self) -> int: ...

    @property
    def workload(self) -> Workload: ...

    def batches(self, backend: str) -> Batches: ...

    def tallier(self, backend: Backend, heartbeat: Callable[[], None]) -> Callable[[int], Tally]: ...


@dataclass(frozen=True, eq=False)
class Run:
    program: Program
    output_times: np.ndarray
    statistics: Sequence[Statistic]
    paths: int
    overrun: float = 1.0  # how many times more steps a path takes than its program shows
    largest_batch: float = math.inf  # on a CPU
    measured_steps: float = 0.0  # of a path

    @property
    def workload(self) -> Workload:
        return workload_of(self.program, self.paths, self.measured_steps)

    @property
    def is_exact(self) -> bool:
        """Whether it has no bias at any refinement."""
        return self.program.variant.is_exact

    def in_double(self) -> Self:
        """The same paths and steps in double precision."""
        return replace(self, program=replace(self.program, variant=replace(self.program.variant, single=False)))

    @property
    def numbers_a_path(self) -> int:
        program = self.program
        return (
            program.outputs * program.variant.channels
            + program.samples.numbers
            + len(program.variant.counters) * words_of(program.variant.tallies, budget.current().open_turning_points)
            + sum(s.scores for s in self.statistics)
        )

    def batches(self, backend: str) -> Batches:
        numbers = self.numbers_a_path
        size = max(32, int(min(1024, self._paths_by_work, _MOST_NUMBERS["cpu"] / numbers)))
        blocks = max(1, self.paths // size)
        return Batches(self.paths, blocks, max(1, self.most_in_a_batch(backend) // (self.paths // blocks)))

    @property
    def _paths_by_work(self) -> float:
        return _STEPS_PER_BATCH / max(1, self.overrun * self.program.work_per_path)

    def most_in_a_batch(self, backend: str) -> int:
        by_cores = min(self._paths_by_work, self.largest_batch) if backend == "cpu" else np.inf
        return int(min(_MOST_PATHS[backend], _MOST_NUMBERS[backend] / self.numbers_a_path, by_cores))

    def tally_of(self, records: Records) -> Tally:
        """The tallies of the statistics, and then that of the steps."""
        parts = [statistic.tally(records) for statistic in self.statistics]
        return Tally.side_by_side([*parts, Tally.of_scores(records.steps(), records.backend, is_bounded=True)])

    def _scorer(self, backend: Backend, heartbeat: Callable[[], None]) -> Callable[[int, int, int], Tally]:
        runner = path_runner(self.program, backend)

        def tally(first: int, blocks: int, size: int) -> Tally:
            raw = runner.run(first, blocks * size, heartbeat)
            return self.tally_of(Records(raw, blocks, self.output_times, self.program.variant, backend))

        return tally

    def tallier(self, backend: Backend, heartbeat: Callable[[], None]) -> Callable[[int], Tally]:
        """From a batch's number to its tally. The last entry is the steps a path."""
        tally_of = self._scorer(backend, heartbeat)
        batches = self.batches(backend.name)

        def tally(number: int) -> Tally:
            first, blocks, size = batches[number]
            with backend.explained_errors(), machine.one_thread(), np.errstate(all="ignore"):
                total = tally_of(first, blocks, size)
            if not np.isfinite(total.squares).all():
                raise NotFinite(
                    "an observable is not a finite number on some paths: they blow up, or it divides by zero or takes "
                    "sqrt, log or a power of a negative number"
                )
            return total

        return tally


Maker = Callable[[Dynamics, MonteCarlo, int], Run]  # from dynamics, how they step and a refinement


@dataclass(frozen=True, eq=False)
class Sample:
    program: Program
    tally: Tally
    backend: str
    is_whole: bool  # or else time was up
    batch: int  # its paths

    @property
    def steps(self) -> float:
        """The mean number of steps of a path, over all points that have any."""
        steps = self.tally.mean[-1:]
        return float(steps[np.isfinite(steps)].mean()) if np.isfinite(steps).any() else 0.0


class _Stopped(Exception):
    pass


def _here(run: Work, backend: Backend, numbers: range) -> Generator[Tally, None, None]:
    threads = min(machine.threads(), len(numbers)) if backend.name == "cpu" else 1
    stop = threading.Event()

    def heartbeat() -> None:
        if stop.is_set():
            raise _Stopped
        deadline.check(end)

    with backend.explained_errors():
        tally = run.tallier(backend, heartbeat)
    end = deadline.end()  # now that the kernel is compiled
    if threads <= 1:
        yield from map(tally, numbers)
        return
    with ThreadPoolExecutor(threads, thread_name_prefix="gpufk") as pool:
        try:
            yield from in_order(lambda number: pool.submit(copy_context().run, tally, number), numbers, 3 * threads)
        finally:
            stop.set()


def _task(run: Work, backend: str, numbers: range) -> list[Tally]:
    return list(_here(run, backends.get(backend), numbers))


def backend_of_all(program: Program, workload: Workload, name: str, context: Context) -> str:
    chosen = common_backend(partial(backends.select, name, workload), context.client, context.patience)
    _require_its_precision(program, chosen)
    return chosen


def _on_cluster(run: Work, backend: str, numbers: range, context: Context) -> Generator[Tally, None, None]:
    size = max(1, min(_BATCHES_PER_TASK, len(numbers) // 16))
    tasks = (numbers[first : first + size] for first in range(0, len(numbers), size))
    for tallies in on_workers(context.client, partial(_task, run, backend), tasks, context.patience):
        yield from tallies
        deadline.check()


def tallies_of(run: Work, backend: str, numbers: range, context: Context) -> Generator[Tally, None, None]:
    """The tallies of some batches in their order, from threads or from workers."""
    if context.client is None:
        return _here(run, backends.get(backend), numbers)
    return _on_cluster(run, backend, numbers, context)


def tally_all(run: Work, backend_name: str, context: Context, report: Callable[[Tally], None] | None) -> Sample:
    """All paths, or those that there was time for. `report` gets the tally so far; a run without it is a check."""
    name = backend_of_all(run.program, run.workload, backend_name, context)
    program = run.program
    batches = run.batches(name)
    key = "paths", name, len(batches), batches.blocks, program.seed, program.fingerprint
    # Such boundaries add to the numbers that test a burn-in, so sums that were saved without them cannot go on.
    lingers = any(one.attracts or one.is_sticky for one in program.variant.dynamics.boundaries)
    checkpoint = context.checkpoint.within(*key, *["boundaries"] * lingers)
    total, done = None, 0
    if (saved := checkpoint.load()) is not None:
        total = Tally.of_arrays(saved)
        done = int(saved["batches"])

    label = f"{run.paths:,} paths" if report else "checking the steps"
    numbers = range(done, len(batches))
    context.progress.show(label, done / len(batches))
    tallies = tallies_of(run, name, numbers, context)
    with closing(tallies), suppress(deadline.TimeIsUp):
        for tally in tallies:
            total = tally if total is None else total.merged(tally)
            done += 1
            context.progress.show(label, done / len(batches))
            if report and context.progress.wants_news():
                report(total)
            if checkpoint.is_due() and done < len(batches):
                checkpoint.save(total.arrays | {"batches": done})
    if total is None:
        raise deadline.TimeIsUp
    if done > numbers.start:
        checkpoint.save(total.arrays | {"batches": done})
    return Sample(program, total, name, done == len(batches), batches.blocks_per_batch * (run.paths // batches.blocks))
