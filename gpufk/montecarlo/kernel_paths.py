"""Running paths with kernels/paths.cu, on a CPU or a GPU."""

from collections.abc import Callable

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array

from .program import Program, exit_too_late
from .source import prelude

# A launch lasts some tens of milliseconds, well inside a display's watchdog, and Ctrl-C is heard between launches.
_ROUNDS_ON_CPU = 2**15
_ALIGNMENT = 64  # bytes of the widest SIMD register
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
        scalar = np.float32 if program.variant.single else np.float64
        transitions, starts = program.tables.transitions, program.variant.starts
        arrays = [program.tables.flat(), [*constants, 0.0], transitions, program.legs, starts]
        self.tables = [backend.to_device(array, scalar) for array in arrays]
        self.tables.insert(3, len(transitions) - 2)  # their degree

    def run(self, first_path: int, paths: int, heartbeat: Callable[[], None]) -> Array:
        """records[mark, channel, path]. `heartbeat` is called between launches, and may raise to stop them."""
        program, backend, xp = self.program, self.backend, self.backend.xp
        if backend.on_host:
            items, rounds = 1, max(1, _ROUNDS_ON_CPU // program.variant.weight)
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
                "run_paths", items, 1, items, rounds, resume, program.seed, first_path, paths, *self.tables,
                len(program.legs) - 1, saved, records, status,
            )  # fmt: skip
            resume, (unfinished, out_of_time) = True, backend.to_host(status)
            if out_of_time and program.variant.exits:
                raise exit_too_late()
        return records
