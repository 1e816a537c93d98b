"""What the analyses of a suite of records share: their arguments, and the records as one load of many points."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from gpufk.base import checks
from gpufk.base.per_point import Choices, PerPoint
from gpufk.problem import parameters
from gpufk.problem.loads import Record
from gpufk.problem.loads.record import with_distinct_names
from gpufk.problem.methods import MonteCarlo
from gpufk.results.records import name_of_samples, plain
from gpufk.services.checkpoint import Checkpoint
from gpufk.services.connecting import connection
from gpufk.services.context import Context
from gpufk.services.progress import Progress

MOST_RECORDS = 100_000


class Surroundings(NamedTuple):
    """Where an analysis runs, as users give that."""

    checkpoint: str | os.PathLike[str] | None = None
    client: Any = None
    workers: int | None = None
    progress: bool = True
    scheduler: str | None = None

    @contextmanager
    def context(self, identity: Any) -> Iterator[Context]:
        saved = Checkpoint() if self.checkpoint is None else Checkpoint(self.checkpoint, plain(identity()))
        with connection(self.client, self.workers, self.scheduler) as cluster, Progress(self.progress) as bar:
            yield Context(saved, bar, cluster)


def checked_records(name: str, given: Any) -> list[Record]:
    """One record or several, as a list in which each has a name of its own."""
    records = list(given) if isinstance(given, list | tuple) else [given]
    for record in records:
        if not isinstance(record, Record):
            advice = ": read files with Record.read or Record.read_all" * isinstance(record, str | os.PathLike)
            raise TypeError(f"{name} must be a Record or a list of them, got {checks.brief(record)}{advice}")
        if isinstance(record.scale, parameters.Uncertain):
            raise ValueError("a record of a suite cannot have an uncertain scale: give a number")
    if not 1 <= len(records) <= MOST_RECORDS:
        raise ValueError(f"{name} must hold between 1 and {MOST_RECORDS:,} records, got {len(records):,}")
    return with_distinct_names(records)


def names_of(records: Sequence[Record]) -> list[str]:
    """Their names, with a number for one that has none, and with its scale for one that stands twice."""
    names = [record.name or f"record {n}" for n, record in enumerate(records, 1)]
    is_repeated = len(set(names)) < len(names)
    return [
        name + f" × {one.scale:g}" * (is_repeated and one.scale != 1) for name, one in zip(names, records, strict=True)
    ]


def identity_of(records: Sequence[Record]) -> list[Any]:
    return [[name_of_samples(record.values), record.dt, record.scale] for record in records]


def checked_method(method: Any, default: MonteCarlo) -> MonteCarlo:
    method = default if method is None else method
    if not isinstance(method, MonteCarlo):
        raise TypeError(f"only paths follow a record: method must be MonteCarlo(...), got {checks.brief(method)}")
    if method.scheme != "adaptive" or method.precision != "double" or method.rare:
        raise ValueError("histories choose their own steps, in doubles: drop scheme, dt, precision and rare")
    return method


def as_one(records: Sequence[Record], which: np.ndarray, factors: Any = 1.0) -> Record:
    """A record that at each point is one of these, times a factor."""
    dt, scale = (np.array([getattr(record, name) for record in records])[which] for name in ("dt", "scale"))
    samples = Choices(which, [record.values for record in records]).at(slice(None))
    return Record(samples, PerPoint(dt), PerPoint(scale * factors))  # type: ignore[arg-type]
