"""The NumPy twin of kernels/general_step.h. It runs the very routines that the kernel is printed from."""

import numpy as np
from numpy import ndarray

from gpufk.montecarlo.numpy_paths import Batch
from gpufk.montecarlo.program import ELAPSED, FIRST_STATE


class GeneralBatch(Batch):
    def begin(self) -> None:
        self.routines, self.states = self.variant.step, slice(FIRST_STATE, self.firsts["integral"])
        self.settings = {f"settings[{n}]": number for n, number in enumerate(self.tables.flat())}
        self.first_peak_normal = self.routines.normals
        self.normals_per_step = max(1, self.routines.normals + 2 * self.variant.has_rough_peaks)
        if self.variant.starts_at_random:
            self.meet_walls()

    def _rows(self, outputs: list) -> ndarray:
        return np.array(np.broadcast_arrays(*outputs, self.index)[:-1], dtype=float)

    def meet_walls(self) -> None:
        if self.dynamics.has_walls:
            rows = self._rows(self.routines.confine.run(self.settings, self.live[self.states]))
            self.live[self.states], jumps = np.split(rows, [len(self.dynamics.states)])
            self.live[self.firsts["jump"] : self.firsts["count"]] += jumps

    def move(self, remaining: ndarray, drawn: list[ndarray]) -> ndarray:
        before, move = self.state(), self.routines.move
        known = before | {"longest": self.program.legs[self.mark, 2], "remaining": remaining}
        known |= {f"normals[{n}]": normal for n, normal in enumerate(drawn)}
        rows = self._rows(move.run(self.settings, [known[name] for name in move.inputs]))
        self.live[self.states], h = rows[:-1], rows[-1]
        self.live[ELAPSED] += h
        self.observe(before, h, drawn)
        self.meet_walls()
        return h
