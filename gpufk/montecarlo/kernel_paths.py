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
        settings = np.concatenate([program.settings.flat(), program.switching.flat()])
        tables = settings, [*constants, 0.0], program.transitions, program.legs
        self.settings, self.constants, self.transitions, self.legs = (backend.to_device(t, scalar) for t in tables)

    def run(self, first_path: int, paths: int, heartbeat: Callable[[], None]) -> Array:
        """records[mark, channel, path]. `heartbeat` is called between launches, and may raise to stop them."""
        program, backend, xp = self.program, self.backend, self.backend.xp
        if backend.on_host:
            items, rounds = 1, _ROUNDS_ON_CPU
        else:
            items = min(paths, _THREADS_ON_GPU)
            rounds = min(_ROUNDS_ON_GPU // items, _MOST_ROUNDS_A_THREAD)
        records = xp.empty((len(program.legs), program.variant.channels, paths))
        saved = xp.empty(items * self.path_bytes + _ALIGNMENT, np.uint8)
        if backend.on_host:
            saved = saved[-saved.ctypes.data % _ALIGNMENT :]
        tables = self.settings, self.constants, self.transitions, len(program.transitions) - 2, self.legs
        resume, unfinished = False, True
        while unfinished:
            heartbeat()
            status = xp.zeros(2, np.int32)
            self.kernels.launch(
                "run_paths", items, 1, items, rounds, resume, program.seed, first_path, paths, *tables,
                len(program.legs) - 1, saved, records, status,
            )  # fmt: skip
            resume, (unfinished, out_of_time) = True, backend.to_host(status)
            if out_of_time and program.variant.exits:
                raise exit_too_late()
        return records
