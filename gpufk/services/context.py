"""The surroundings of a computation, none of which changes its numbers."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from .checkpoint import Checkpoint
from .cluster import PATIENCE
from .progress import Progress


@dataclass(frozen=True)
class Context:
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    progress: Progress = field(default_factory=lambda: Progress(wanted=False))
    client: Any = None  # a Dask client
    patience: float = PATIENCE  # seconds for which its cluster may have no worker

    def within(self, *names: object) -> Self:
        return replace(self, checkpoint=self.checkpoint.within(*names))
