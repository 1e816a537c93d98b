"""What running paths means on any backend."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base import budget
from gpufk.base.errors import TooLargeError

from .input_samples import Inputs
from .program import Program
from .rainflow import StackOverflow, words_of

_MOST_WORDS = 2**27  # of the rainflow counters in a batch: a gibibyte


class PathRunner(ABC):
    def __init__(self, program: Program, backend: Backend) -> None:
        self.program, self.backend = program, backend
        self._capacity = budget.current().open_turning_points

    def run(self, first_path: int, paths: int, heartbeat: Callable[[], None], inputs: Inputs | None = None) -> Array:
        """The records, as [output, channel, path], and after them the memory of any rainflow counters.

        `heartbeat` is called between launches, and may raise. If a stack overflows, the same paths run again.
        """
        variant, capacity = self.program.variant, self._capacity
        inputs = inputs or self.program.inputs(first_path, paths, self.backend)
        while True:
            words = len(variant.counters) * words_of(variant.tallies, capacity)
            if words * paths > _MOST_WORDS:
                raise TooLargeError(
                    f"rainflow counting needs room for {capacity:,} open turning points on each path, as a motion that "
                    "steadily grows or dies away does: ask for earlier or fewer times, or use fewer paths or points"
                )
            shape = self.program.outputs + math.ceil(words / variant.channels), variant.channels, paths
            records = (self.backend.xp.zeros if words else self.backend.xp.empty)(shape)
            try:
                self._fill(records, capacity, first_path, heartbeat, inputs)
                return records
            except StackOverflow:
                self._capacity = capacity = 4 * capacity
                if inputs.blocks:
                    inputs.blocks.restart()

    @abstractmethod
    def _fill(
        self, records: Array, capacity: int, first_path: int, heartbeat: Callable[[], None], inputs: Inputs
    ) -> None:
        """Run a path for each column of the records. Raises StackOverflow if a stack needs more than that capacity."""
