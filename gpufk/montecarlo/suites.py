"""The histories of one model under many scaled records, each with many draws of its uncertain parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpufk import backends
from gpufk.base import deadline
from gpufk.base.caching import cached_property
from gpufk.base.per_point import PerPoint, at_points
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import Peak
from gpufk.problem.starts import Law
from gpufk.services.context import Context
from gpufk.services.pieces import in_pieces

from .batches import backend_of_all, workload_of
from .histories import Histories, Outcome
from .normals import parameter_normals
from .seeds import seed_of

_LANES = {"numpy": 2048, "cpu": 8192, "cuda": 2**17}
_MOST_NUMBERS = 2**25  # in the records of a piece


def drawn_normals(dynamics: Dynamics, method: MonteCarlo, paths: int) -> np.ndarray:
    """The normal numbers from which each path draws its parameters, as [path, number]."""
    assert dynamics.draws is not None
    host = backends.on_host() if method.backend == "auto" else backends.get(method.backend)
    return parameter_normals(host, seed_of(method), 0, paths, dynamics.draws.normals)


def with_drawn_starts(dynamics: Dynamics, normals: np.ndarray) -> Dynamics:
    """Dynamics with nothing uncertain, and a point for each row of normal numbers."""
    assert dynamics.draws is not None
    starts = map(PerPoint, dynamics.drawn_starts(dynamics.draws.starts(normals)).T.copy())
    pairs = zip(dynamics.states, starts, strict=True)
    return replace(
        dynamics, states=tuple(replace(one, start=Law._make((start, 0.0, 0.0))) for one, start in pairs), draws=None
    )


@dataclass(frozen=True)
class _Piece:
    dynamics: Dynamics  # at the case of each lane
    normals: np.ndarray | None
    peaks: Sequence[Peak]
    method: MonteCarlo
    lanes: int
    stop: float

    @cached_property
    def histories(self) -> Histories:
        dynamics = self.dynamics if self.normals is None else with_drawn_starts(self.dynamics, self.normals)
        return Histories(dynamics, self.peaks, self.method, self.lanes, self.stop, ends_with_records=True)


def _outcome(piece: _Piece) -> dict[str, Any]:
    with deadline.limit(piece.method.time_limit and piece.method.time_limit * piece.lanes):
        return piece.histories.outcome()._asdict()


class Suite(NamedTuple):
    """Peaks within each record's duration, for `cases` points that differ in their records and scales.

    A path stops where the first peak reaches `stop`. Every case has the same draws, one for each row of `normals`.
    """

    dynamics: Dynamics
    cases: int
    normals: np.ndarray | None
    peaks: Sequence[Peak]
    method: MonteCarlo
    stop: float

    def _piece(self, lanes: np.ndarray) -> _Piece:
        cases, paths = np.divmod(lanes, 1 if self.normals is None else len(self.normals))
        normals = None if self.normals is None else self.normals[paths]
        return _Piece(at_points(self.dynamics, cases), normals, self.peaks, self.method, len(lanes), self.stop)

    def outcome(self, context: Context) -> Outcome:
        """The answers, with a lane for each path of each case in turn."""
        lanes = self.cases * (1 if self.normals is None else len(self.normals))
        trial = self._piece(np.arange(0, lanes, -(-lanes // _LANES["numpy"])))
        program = trial.histories.program(1)[0]
        backend = backend_of_all(program, workload_of(program, lanes), self.method.backend, context)
        count = -(-lanes // max(1, min(_LANES[backend], _MOST_NUMBERS // (program.outputs * program.variant.channels))))
        ends, suite = np.arange(count + 1) * lanes // count, self._replace(method=replace(self.method, backend=backend))
        is_whole = count == 1 and trial.lanes == lanes and context.client is None  # so it need not be built again
        pieces = list(
            in_pieces(
                _outcome,
                lambda number: trial if is_whole else suite._piece(np.arange(*ends[number : number + 2])),
                count,
                context.within("suite", backend, count),
                f"{lanes:,} histories",
                lambda arrays: not arrays["is_cut_short"].any(),
            )
        )
        return Outcome(**{name: np.concatenate([piece[name] for piece in pieces]) for name in Outcome._fields})
