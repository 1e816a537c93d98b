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

_ROUNDS_ON_GPU = 2**23  # shared between the threads of a launch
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
        begun, resumed, thread_rounds = 0, 0, 0
        while resumed or begun < paths:
            heartbeat()
            items = self._items(resumed + paths - begun)
            status = xp.zeros(4, np.int32)
            rounds = self._rounds(items, age=thread_rounds / max(begun, 1))
            rounds = min(rounds, blocks.steps_ahead // STEPS_PER_ROUND) if blocks else rounds
            self.kernels.launch(
                "run_paths", items, _WORK_OF_AN_ITEM, rounds, begun, resumed, program.seed, first_path, paths,
                *self.tables, starts, program.outputs - 1, *samples, *rows, program.variant.tallies, capacity, before,
                after, records, status,
            )  # fmt: skip
            taken, resumed, out_of_time, has_overflowed = backend.to_host(status).tolist()
            if out_of_time and program.variant.exits:
                raise exit_too_late()
            if has_overflowed:
                raise StackOverflow
            if blocks:
                blocks.keep_ahead_of(backend.to_host(progress).view(np.uint32)[program.variant.spectra])
            begun, before, after = min(begun + taken, paths), after, before
            thread_rounds += rounds * min(paths, self.budget.threads_on_a_gpu)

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

    def _rounds(self, items: int, age: float) -> int:
        weight = self.program.variant.weight
        if self.backend.on_host:
            return max(1, self.budget.rounds_on_a_cpu // (weight * self.ways))
        most = min(_ROUNDS_ON_GPU // items, self.budget.most_rounds_a_thread) // weight
        return max(1, min(most, max(self.budget.least_rounds_a_thread, int(_SHARE_OF_AGE * age))))

    def _storage_for(self, items: int) -> Array:
        storage = self.backend.xp.empty(items * self.ways * self.path_bytes + _ALIGNMENT, np.uint8)
        return storage[-storage.ctypes.data % _ALIGNMENT :] if self.backend.on_host else storage
