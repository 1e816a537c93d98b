"""Running paths with kernels/paths.cu, on a CPU or a GPU."""

from collections.abc import Callable

import numpy as np

from gpufk.backends import Backend, machine
from gpufk.backends.base import Array
from gpufk.backends.cuda import WARP
from gpufk.base import budget

from .feeds import Inputs
from .program import Program, exit_too_late
from .source import prelude

_ROUNDS_ON_GPU = 2**23  # shared between the threads of a launch
_ALIGNMENT = 64  # bytes of the widest SIMD register
_WORK_OF_AN_ITEM = 10**6
# A thread that finds no new path idles until its launch ends, and the next one packs the warps again. So a launch lasts
# only this share of its paths' age, half of which is lost for each path.
_SHARE_OF_AGE = 1 / 8


class KernelPaths:
    def __init__(self, program: Program, backend: Backend) -> None:
        source, constants, setting_names = prelude(program.variant)
        self.program, self.backend, self.kernels = program, backend, backend.module("paths.cu", source)
        self.budget = budget.current()
        sizes = backend.xp.zeros(2, np.int32)
        self.kernels.launch("size_of_item", 1, 1, sizes)
        self.ways, self.path_bytes = backend.to_host(sizes).tolist()
        self.scalar = scalar = np.float32 if program.variant.single else np.float64
        settings, feeds = program.settings, program.feeds
        coefficients = settings.get("coefficients", np.zeros(1))
        self.tables = [
            backend.to_device([*(settings[name] for name in setting_names), 0.0], scalar),
            backend.to_device([*constants, 0.0], scalar),
            backend.to_device(coefficients, scalar),
            len(coefficients) - 1,
            backend.to_device(program.legs, scalar),
        ]
        self.starts = backend.to_device(list(program.variant.system.laws.values()), scalar)
        self.feeds = backend.to_device([*feeds.tracks.flat, 0.0], float), backend.to_device(feeds.recorded, scalar)

    def run(self, first_path: int, paths: int, heartbeat: Callable[[], None], inputs: Inputs | None = None) -> Array:
        """records[mark, channel, path]. `heartbeat` is called between launches, and may raise to stop them."""
        program, backend, xp = self.program, self.backend, self.backend.xp
        starts, drawn = inputs or program.feeds.for_paths(program.seed, first_path, paths, backend)
        starts = self.starts if starts is None else starts
        drawn = self.feeds[1][None] if drawn is None else xp.ascontiguousarray(drawn, dtype=self.scalar)
        records = xp.empty((len(program.legs), program.variant.channels, paths))
        before, after = (self._room_for(self._items(paths)) for _ in range(2))
        begun, resumed, thread_rounds = 0, 0, 0
        while resumed or begun < paths:
            heartbeat()
            items, status = self._items(resumed + paths - begun), xp.zeros(3, np.int32)
            rounds = self._rounds(items, age=thread_rounds / max(begun, 1))
            self.kernels.launch(
                "run_paths", items, _WORK_OF_AN_ITEM, rounds, begun, resumed, program.seed, first_path, paths,
                *self.tables, starts, len(program.legs) - 1, *self.feeds, drawn, drawn.shape[1], before, after,
                records, status,
            )  # fmt: skip
            taken, resumed, out_of_time = backend.to_host(status).tolist()
            if out_of_time and program.variant.exits:
                raise exit_too_late()
            begun, before, after = min(begun + taken, paths), after, before
            thread_rounds += rounds * min(paths, self.budget.threads_on_a_gpu)
        return records

    def _items(self, unfinished: int) -> int:
        if self.backend.on_host:
            return machine.threads()  # batches that run side by side have one each
        return -(-min(unfinished, self.budget.threads_on_a_gpu) // WARP) * WARP

    def _rounds(self, items: int, age: float) -> int:
        weight = self.program.variant.weight
        if self.backend.on_host:
            return max(1, self.budget.rounds_on_a_cpu // (weight * self.ways))
        most = min(_ROUNDS_ON_GPU // items, self.budget.most_rounds_a_thread) // weight
        return max(1, min(most, max(self.budget.least_rounds_a_thread, int(_SHARE_OF_AGE * age))))

    def _room_for(self, items: int) -> Array:
        room = self.backend.xp.empty(items * self.ways * self.path_bytes + _ALIGNMENT, np.uint8)
        return room[-room.ctypes.data % _ALIGNMENT :] if self.backend.on_host else room
