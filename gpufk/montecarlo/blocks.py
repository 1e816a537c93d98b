"""Loads too long to hold, drawn by overlap-add into a ring buffer for each path, just ahead of where that has got."""

from collections.abc import Sequence

import numpy as np

from gpufk.analysis.synthesis import Synthesis, taper_of
from gpufk.backends import Backend
from gpufk.backends.base import Array

from .normals import drawn_rows

_HOPS = 4  # in a ring. A hop is half a block
_OF_A_BLOCK = 0x9E3779B97F4A7C15  # times its number, which changes the key of its random numbers


def stored_samples(synthesis: Synthesis) -> int:
    return _HOPS * synthesis.samples // 2 if synthesis.is_in_blocks else synthesis.samples


class Blocks:
    """`drawn` has a row for each of the paths with these `numbers`, in which the syntheses stand end to end.

    A block depends on its path and its place alone, so it does not matter when it is drawn.
    """

    def __init__(
        self, syntheses: Sequence[Synthesis], backend: Backend, seed: int, numbers: np.ndarray, dtype: type
    ) -> None:
        self._syntheses, self._backend, self._seed, self._numbers = syntheses, backend, seed, numbers
        self._ends = np.cumsum([0, *map(stored_samples, syntheses)]).tolist()
        self.drawn = backend.xp.zeros((len(numbers), self._ends[-1]), dtype)
        self._counts = np.zeros((len(syntheses), len(numbers)), int)  # of the blocks so far
        self._tapers = [backend.to_device(taper_of(synthesis.samples)) for synthesis in syntheses]
        # A step passes one sample at most, so that many steps stay within what is drawn.
        self.steps_ahead = min(one.samples // 2 - 2 for one in syntheses if one.is_in_blocks)
        self.restart()

    def restart(self) -> None:
        self._counts[:] = 0
        for which, synthesis in enumerate(self._syntheses):
            if not synthesis.is_in_blocks:
                self.drawn[:, slice(*self._ends[which : which + 2])] = self._block(which, 0, self._numbers)
        self.keep_ahead_of(self._counts.copy())

    def keep_ahead_of(self, samples: np.ndarray) -> None:
        """Complete the hop of each of these samples, which are [synthesis, path], and the hop after it."""
        for which, synthesis in enumerate(self._syntheses):
            counts, needed = self._counts[which], samples[which] // (synthesis.samples // 2) + 3
            while synthesis.is_in_blocks and (due := counts < needed).any():
                block = int(counts[due].min())
                rows = np.flatnonzero(due & (counts == block))
                self._add(which, block, rows)
                counts[rows] += 1

    def _block(self, which: int, block: int, numbers: np.ndarray) -> Array:
        backend, synthesis, first = self._backend, self._syntheses[which], int(numbers.min())
        seed = self._seed ^ (_OF_A_BLOCK * (1 + block * len(self._syntheses) + which)) % 2**64
        normals = drawn_rows(backend, seed, first, int(numbers.max()) - first + 1, synthesis.normals)
        return synthesis.drawn(normals[backend.to_device(numbers - first), : synthesis.normals], backend.xp)

    def _add(self, which: int, block: int, rows: np.ndarray) -> None:
        """Block n completes hop n − 1, and begins hop n."""
        hop, places = self._syntheses[which].samples // 2, self._backend.to_device(rows)
        tapered = self._block(which, block, self._numbers[rows]) * self._tapers[which]
        earlier, later = (self._ends[which] + hop * (n % _HOPS) for n in (block - 1, block))
        self.drawn[places, earlier : earlier + hop] += tapered[:, :hop]
        self.drawn[places, later : later + hop] = tapered[:, hop:]
