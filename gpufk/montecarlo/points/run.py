"""A run of the same paths at many points, whose tallies are kept by point."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from gpufk.backends import Backend, machine
from gpufk.base.per_point import PerPoint
from gpufk.montecarlo.batches import Batches, Run, Sample, path_runner, tallies_of
from gpufk.montecarlo.records import Records
from gpufk.montecarlo.tally import Tally
from gpufk.services.context import Context

_ENOUGH_SPANS, _LEAST_STEPS = 32, 1e6  # to keep the cores busy, and to outweigh a batch's Python


class _TooSlow(Exception):
    pass


@dataclass(frozen=True, eq=False)
class PointsRun(Run):
    """`paths` are those of each point. A batch is one of a single point's batches, at each point of a span."""

    time_limit: float | None = None  # of one point. The points of a batch that takes longer have no tally

    @property
    def points(self) -> int:
        return len(self.program.intervals)

    def batches(self, backend: str) -> Batches:
        """Blocks of one size if a few more allow it, since each size takes a batch of its own in every span."""
        usual = super().batches(backend)
        blocks = next((n for n in range(usual.blocks, 2 * usual.blocks) if self.paths % n == 0), usual.blocks)
        return Batches(self.paths, blocks, max(1, self.most_in_a_batch(backend) // (self.paths // blocks)))

    def spans(self, backend: str) -> list[range]:
        size = max(1, self.most_in_a_batch(backend) // self.paths)
        if backend == "cpu":  # where a batch has one core
            worth_a_batch = _LEAST_STEPS / (self.paths * max(self.program.work_per_path, 1))
            size = min(size, math.ceil(max(self.points / _ENOUGH_SPANS, worth_a_batch)))
        return [range(first, min(first + size, self.points)) for first in range(0, self.points, size)]

    def tallier(self, backend: Backend, heartbeat: Callable[[], None]) -> Callable[[int], Tally]:
        runner = path_runner(self.program, backend)
        spans, batches = self.spans(backend.name), self.batches(backend.name)

        def tally(number: int) -> Tally:
            span, (first, blocks, size) = spans[number // len(batches)], batches[number % len(batches)]
            end = time.monotonic() + (self.time_limit or np.inf)

            def watch() -> None:
                heartbeat()
                if time.monotonic() > end:
                    raise _TooSlow

            with backend.explained_errors(), machine.one_thread(), np.errstate(all="ignore"):
                inputs = self.program.inputs(first, blocks * size, backend, span)
                try:
                    raw = runner.run(first, len(span) * blocks * size, watch, inputs)
                except _TooSlow:
                    unknown = np.full((sum(statistic.size for statistic in self.statistics) + 1, len(span)), np.nan)
                    return Tally(blocks * size, unknown, unknown)
                return self.tally_of(Records(raw, blocks, self.output_times, self.program.variant, backend, span))

        return tally


def tally_points(run: PointsRun, backend: str, context: Context, label: str) -> Sample:
    """All paths of all points. A checkpoint keeps the points that are done, and the sums of those under way."""
    spans, per_span = run.spans(backend), len(run.batches(backend))
    steps = PerPoint(run.program.least_steps_by_point.astype(np.float16))  # with room for another machine's rounding
    checkpoint = context.checkpoint.within("points", backend, len(spans), run.paths, run.program.seed, steps.digest)
    tallies, done = list[Tally](), 0
    if (saved := checkpoint.load()) is not None:
        done = int(saved["batches"])
        parts = ({key[1:]: array for key, array in saved.items() if key[0] == part} for part in "01")
        tallies = [Tally.of_arrays(arrays) for arrays in parts if arrays]

    def save() -> None:
        parts = [Tally.of_points(some) for some in (tallies[:-1], tallies[-1:]) if some]
        arrays = {f"{n}{key}": array for n, part in enumerate(parts) for key, array in part.arrays.items()}
        checkpoint.save(arrays | {"batches": done})

    numbers = range(done, len(spans) * per_span)
    with closing(tallies_of(run, backend, numbers, context)) as coming:
        for tally in coming:
            tallies.append(tallies.pop().merged(tally) if done % per_span else tally)
            done += 1
            context.progress.show(label, done / numbers.stop)
            if checkpoint.is_due() or (checkpoint.is_kept and done == numbers.stop):
                save()
    return Sample(run.program, Tally.of_points(tallies), backend, True, run.most_in_a_batch(backend))
