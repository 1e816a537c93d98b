"""Running paths with kernels/paths.cu, on a CPU or a GPU."""

from collections.abc import Callable

import numpy as np

from gpufk.backends import Backend, machine
from gpufk.backends.base import Array
from gpufk.backends.cuda import WARP
from gpufk.base import budget
from gpufk.base.per_point import as_rows, values_of

from .input_samples import Inputs
from .program import STEPS_PER_ROUND, Program, exit_too_late
from .rainflow import StackOverflow
from .runner import PathRunner
from .source import prelude

_SECONDS_A_LAUNCH = 0.01  # at a card's rate of fixed steps. Adaptive ones take about twice that
_FIRST_QUEUE, _LONGEST_QUEUE = 8, 64  # launches between two waits
_LAUNCHES_BETWEEN_HEARTBEATS = 16  # of the longest kind, so that Ctrl-C is heard within half a second
_ALL_ROUNDS = 2**30
_MOST_BYTES = 2**29  # of the paths in a launch, which are large for a Structure
_ALIGNMENT = 64  # bytes of the widest SIMD register
_WORK_OF_AN_ITEM = 10**6
_LEAST_CLAIM, _MOST_CLAIM = 16, 256
# A thread that finds no new path idles until its launch ends, and the next one packs the warps again. So a launch lasts
# only this share of its paths' age, half of which is lost for each path.
_SHARE_OF_AGE = 1 / 8


def _flat(array: np.ndarray, dimensions: int) -> np.ndarray:
    return array.reshape(*array.shape[:-dimensions], -1)


class KernelPaths(PathRunner):
    def __init__(self, program: Program, backend: Backend) -> None:
        super().__init__(program, backend)
        source, constants, setting_names = prelude(program.variant)
        self.kernels = backend.module("paths.cu", source)
        self.budget = budget.current()
        self.sizes = sizes = backend.xp.zeros(2, np.int32)
        self.kernels.launch("size_of_item", 1, 1, sizes)
        self.ways, self.path_bytes = backend.to_host(sizes).tolist()
        self.scalar = scalar = np.float32 if program.variant.single else np.float64
        settings, samples = program.settings, program.samples
        coefficients = values_of(settings.get("coefficients", np.zeros((1, 1, 1))))
        parts = [
            as_rows([*(settings[name] for name in setting_names), 0.0]),
            as_rows([*constants, 0.0]),
            _flat(coefficients, 3),
            _flat(program.intervals, 2),
            as_rows([number for law in program.variant.system.laws.values() for number in law]),
        ]
        rows = len(program.intervals) if program.variant.has_rows else 1
        table = np.hstack([np.broadcast_to(part, (rows, part.shape[-1])) for part in parts])
        on_device = backend.to_device(table.ravel(), scalar)
        *self.tables, self.starts = (on_device[sum(part.shape[-1] for part in parts[:n]) :] for n in range(len(parts)))
        self.tables.insert(3, coefficients.shape[-3] - 1)
        self.rows = rows, table.shape[1]
        layout = np.append(np.broadcast_to(samples.layout, (rows, *samples.layout.shape[-2:])), 0.0)
        self.samples = backend.to_device(layout), backend.to_device(samples.recorded, scalar)

    def _fill(
        self, records: Array, capacity: int, first_path: int, heartbeat: Callable[[], None], inputs: Inputs
    ) -> None:
        program, backend, xp, paths = self.program, self.backend, self.backend.xp, records.shape[-1]
        starts, drawn, firsts, blocks = inputs
        starts = self.starts if starts is None else starts
        drawn = self.samples[1][None] if drawn is None else xp.ascontiguousarray(drawn, dtype=self.scalar)
        progress = xp.zeros((len(program.variant.system.inputs), paths), np.int32) if blocks else self.sizes
        samples = *self.samples, drawn, drawn.shape[1], int(bool(blocks)), progress
        rows = self.sizes if firsts is None else backend.to_device(firsts, np.int32), *self.rows, self._claim(firsts)
        before, after = (self._storage_for(self._items(paths)) for _ in range(2))
        status = xp.zeros(6, np.int32)
        launches, unfinished, queue, thread_rounds = 0, paths, _FIRST_QUEUE, 0
        while unfinished:
            heartbeat()
            items, most = self._items(unfinished), self._most_rounds(self._items(unfinished))
            most = min(most, blocks.steps_ahead // STEPS_PER_ROUND) if blocks else most
            queued = 0
            # The host has to refill blocks, and a launch on a CPU is over when it returns.
            for _ in range(1 if blocks or backend.on_host or self._is_all_in_one(items) else queue):
                rounds = min(most, self._rounds(paths, items, thread_rounds))
                self.kernels.launch(
                    "run_paths", items, _WORK_OF_AN_ITEM, launches, rounds, program.seed, first_path, paths,
                    *self.tables, starts, program.outputs - 1, *samples, *rows, program.variant.tallies, capacity,
                    before, after, records, status,
                )  # fmt: skip
                before, after, launches, thread_rounds = after, before, launches + 1, thread_rounds + rounds
                if (queued := queued + rounds) >= _LAUNCHES_BETWEEN_HEARTBEATS * most:
                    break
            taken, out_of_time, has_overflowed, *saved = backend.to_host(status).tolist()
            if out_of_time and program.variant.exits:
                raise exit_too_late()
            if has_overflowed:
                raise StackOverflow
            if blocks:
                blocks.keep_ahead_of(backend.to_host(progress).view(np.uint32)[program.variant.spectra])
            unfinished, queue = saved[(launches - 1) % 3] + max(paths - taken, 0), min(2 * queue, _LONGEST_QUEUE)

    def _claim(self, firsts: np.ndarray | None) -> int:
        """How many paths a group of lanes takes at a time: a whole point's if they are few, since it waits between."""
        if firsts is None or not self.backend.on_host:
            return 1
        shared_evenly = int(firsts[-1]) // (8 * machine.threads() * self.ways)
        return min(int(np.diff(firsts).max()), max(shared_evenly, _LEAST_CLAIM), _MOST_CLAIM)

    def _items(self, unfinished: int) -> int:
        if self.backend.on_host:
            return machine.threads()  # batches that run side by side have one each
        return -(-min(unfinished, self.budget.threads_on_a_gpu, _MOST_BYTES // self.path_bytes) // WARP) * WARP

    def _most_rounds(self, items: int) -> int:
        """Of a launch, which must be short enough for a display's watchdog."""
        variant = self.program.variant
        if self.backend.on_host:
            return max(1, self.budget.rounds_on_a_cpu // (variant.weight * self.ways))
        of_all = int(_SECONDS_A_LAUNCH * self.backend.card.steps(variant.single)) // STEPS_PER_ROUND
        return max(1, min(of_all // items, self.budget.most_rounds_a_thread) // variant.weight)

    def _is_all_in_one(self, items: int) -> bool:
        """Whether there are so few warps that each has a scheduler to itself, and packing them would gain nothing."""
        return items <= self.budget.threads_left_unpacked

    def _rounds(self, paths: int, items: int, so_far: int) -> int:
        """Those in which few threads will run out of paths, after each has had some rounds `so_far`."""
        if self.backend.on_host or self._is_all_in_one(items):
            return _ALL_ROUNDS
        program, in_turn = self.program, max(paths // self._items(paths), 1)
        fewest = 0 if program.variant.watches_levels else program.least_steps_by_point.min() // STEPS_PER_ROUND
        by_age = int(_SHARE_OF_AGE * so_far / in_turn)
        return max(self.budget.least_rounds_a_thread, by_age, int(fewest) * in_turn - so_far)

    def _storage_for(self, items: int) -> Array:
        storage = self.backend.xp.empty(items * self.ways * self.path_bytes + _ALIGNMENT, np.uint8)
        return storage[-storage.ctypes.data % _ALIGNMENT :] if self.backend.on_host else storage
