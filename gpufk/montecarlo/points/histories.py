"""The histories of many points, in batches that workers and checkpoints take whole."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gpufk.analysis.estimate import Answers
from gpufk.base import deadline
from gpufk.base.per_point import at_points
from gpufk.montecarlo.batches import backend_of_all, workload_of
from gpufk.montecarlo.histories import Histories, Outcome
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Quantity
from gpufk.services.context import Context
from gpufk.services.pieces import in_pieces

_LANES = {"numpy": 2048, "cpu": 2048, "cuda": 2**17}
_MOST_NUMBERS = {"numpy": 2**23, "cpu": 2**23, "cuda": 2**26}  # in the records of a batch


class _Batch(NamedTuple):
    dynamics: Dynamics
    quantities: Sequence[Quantity]
    method: MonteCarlo
    points: int


def _outcome(batch: _Batch) -> dict[str, Any]:
    with deadline.limit(batch.method.time_limit and batch.method.time_limit * batch.points):
        return Histories(*batch).outcome()._asdict()


class HistoriesBatch:
    def __init__(self, dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo, points: int) -> None:
        self._all = _Batch(dynamics, quantities, method, points)
        self.histories = Histories(*self._all)

    def outcomes(self, context: Context) -> Iterator[tuple[int, Outcome]]:
        """The first point of each batch, and its outcome."""
        dynamics, quantities, method, points = self._all
        program = self.histories.program(1)[0]
        backend = backend_of_all(program, workload_of(program, points), method.backend, context)
        size = max(1, min(_LANES[backend], _MOST_NUMBERS[backend] // (program.outputs * program.variant.channels)))
        count = -(-points // size)
        ends = [n * points // count for n in range(count + 1)]
        method = replace(method, backend=backend)

        def batch(number: int) -> _Batch:
            first, end = ends[number : number + 2]
            return _Batch(at_points(dynamics, slice(first, end)), quantities, method, end - first)

        def is_final(arrays: dict[str, Any]) -> bool:
            return not arrays["is_cut_short"].any()

        scope = context.within("histories", backend, count)
        for number, arrays in enumerate(in_pieces(_outcome, batch, count, scope, f"{points:,} histories", is_final)):
            yield ends[number], Outcome(**arrays)

    def run(self, context: Context) -> Iterator[Answers]:
        for first, outcome in self.outcomes(context):
            for rows, estimates in self.histories.answers(outcome):
                yield Answers(first + rows, estimates)
