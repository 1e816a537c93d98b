"""Running paths with kernels/paths.cu, on a CPU or a GPU."""

from collections.abc import Callable

import numpy as np

from gpufk.backends import Backend, machine
from gpufk.backends.base import Array

from .feeds import Inputs
from .program import Program, exit_too_late
from .source import prelude

# A launch lasts some tens of milliseconds, well inside a display's watchdog, and Ctrl-C is heard between launches.
_ROUNDS_ON_CPU = 2**15
_ALIGNMENT = 64  # bytes of the widest SIMD register
_ITEMS_A_THREAD, _WORK_OF_AN_ITEM = 4, 10**6
_THREADS_ON_GPU = 2**17
_ROUNDS_ON_GPU = 2**23  # shared between the threads of a launch
_MOST_ROUNDS_A_THREAD = 2**12


class KernelPaths:
    def __init__(self, program: Program, backend: Backend) -> None:
        source, constants = prelude(program.variant)
        self.program, self.backend, self.kernels = program, backend, backend.module("paths.cu", source)
        size = backend.xp.zeros(1, np.int32)
        self.kernels.launch("size_of_path", 1, 1, size)
        self.path_bytes = int(backend.to_host(size)[0])
        self.scalar = scalar = np.float32 if program.variant.single else np.float64
        transitions, feeds = program.tables.transitions, program.feeds
        arrays = [program.tables.flat(), [*constants, 0.0], transitions, program.legs]
        self.tables = [backend.to_device(array, scalar) for array in arrays]
        self.tables.insert(3, len(transitions) - 2)  # their degree
        self.starts = backend.to_device(program.variant.starts, scalar)
        self.feeds = backend.to_device([*feeds.tracks.flat, 0.0], float), backend.to_device(feeds.recorded, scalar)

    def run(self, first_path: int, paths: int, heartbeat: Callable[[], None], inputs: Inputs | None = None) -> Array:
        """records[mark, channel, path]. `heartbeat` is called between launches, and may raise to stop them."""
        program, backend, xp = self.program, self.backend, self.backend.xp
        starts, drawn = inputs or program.feeds.for_paths(program.seed, first_path, paths, backend)
        starts = self.starts if starts is None else starts
        drawn = self.feeds[1][None] if drawn is None else xp.ascontiguousarray(drawn, dtype=self.scalar)
        if backend.on_host:  # batches that run side by side have one thread each
            items = 1 if machine.threads() == 1 else _ITEMS_A_THREAD * machine.threads()
            rounds = max(1, _ROUNDS_ON_CPU // program.variant.weight)
        else:
            items = min(paths, _THREADS_ON_GPU)
            rounds = max(1, min(_ROUNDS_ON_GPU // items, _MOST_ROUNDS_A_THREAD) // program.variant.weight)
        records = xp.empty((len(program.legs), program.variant.channels, paths))
        saved = xp.empty(items * self.path_bytes + _ALIGNMENT, np.uint8)
        if backend.on_host:
            saved = saved[-saved.ctypes.data % _ALIGNMENT :]
        resume, unfinished = False, True
        while unfinished:
            heartbeat()
            status = xp.zeros(2, np.int32)
            self.kernels.launch(
                "run_paths", items, _WORK_OF_AN_ITEM, items, rounds, resume, program.seed, first_path, paths,
                *self.tables, starts, len(program.legs) - 1, *self.feeds, drawn, drawn.shape[1], saved, records, status,
            )  # fmt: skip
            resume, (unfinished, out_of_time) = True, backend.to_host(status)
            if out_of_time and program.variant.exits:
                raise exit_too_late()
        return records
