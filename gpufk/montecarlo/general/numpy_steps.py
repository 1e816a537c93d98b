"""The NumPy twin of kernels/general_step.h and general_tracks.h. It runs the kernel's own routines."""

import numpy as np
from numpy import ndarray

from gpufk.montecarlo.numpy_paths import Batch
from gpufk.montecarlo.program import ELAPSED, FIRST_STATE, NEVER

_SAMPLE_SLACK = 1e-9


class GeneralBatch(Batch):
    def begin(self) -> None:
        self.routines, self.states = self.variant.step, slice(FIRST_STATE, self.firsts["integral"])
        self.settings = {f"settings[{n}]": number for n, number in enumerate(self.tables.flat())}
        self.first_peak_normal = self.routines.normals
        self.normals_per_step = max(1, self.routines.normals + 2 * self.variant.has_rough_peaks)
        self.left, self.sample = np.zeros((2, len(self.dynamics.tracks), len(self.index)))
        self.pass_samples(0.0)
        if self.variant.starts_at_random:
            self.meet_walls()

    def keep(self, going: ndarray) -> None:
        super().keep(going)
        self.left, self.sample = self.left[:, going], self.sample[:, going]

    def pass_samples(self, h: ndarray | float) -> None:
        self.left -= h
        for k, (track, row) in enumerate(zip(self.dynamics.tracks, self.program.feeds.tracks, strict=True)):
            spacing, intervals, offset, scale = row
            due = np.flatnonzero(self.left[k] <= _SAMPLE_SLACK * spacing)
            has_more, is_line = self.sample[k, due] < intervals, track.kind != "bridge"
            at = ((offset + self.sample[k, due]) * has_more).astype(int) + np.array([[0], [is_line]])
            ends = self.program.feeds.recorded[at] if track.kind == "record" else self.drawn[self.index[due], at]
            first = FIRST_STATE + list(self.dynamics.by_key).index(track.keys[0])
            self.live[first, due] = ends[0] * scale * has_more
            if is_line:
                self.live[first + 1, due] = (ends[1] - ends[0]) * (scale / spacing) * has_more
            self.left[k, due] += np.where(has_more, spacing, NEVER)
            self.sample[k, due] += 1

    def _rows(self, outputs: list) -> ndarray:
        return np.array(np.broadcast_arrays(*outputs, self.index)[:-1], dtype=float)

    def meet_walls(self) -> None:
        if self.dynamics.has_walls:
            rows = self._rows(self.routines.confine.run(self.settings, self.live[self.states]))
            self.live[self.states], jumps = np.split(rows, [len(self.dynamics.states)])
            self.live[self.firsts["jump"] : self.firsts["count"]] += jumps

    def move(self, remaining: ndarray, drawn: list[ndarray]) -> ndarray:
        before, move = self.state(), self.routines.move
        remaining = np.minimum(remaining, self.left.min(axis=0, initial=NEVER))
        known = before | {"longest": self.program.legs[self.mark, 2], "remaining": remaining}
        known |= {"bridge": self.left[-1] if len(self.left) else 0.0}
        known |= {f"peak[{n}]": peak for n, peak in enumerate(self.live[self.firsts["peak"] :])}
        known |= {f"normals[{n}]": normal for n, normal in enumerate(drawn)}
        rows = self._rows(move.run(self.settings, [known[name] for name in move.inputs]))
        self.live[self.states], h = rows[:-1], rows[-1]
        self.live[ELAPSED] += h
        self.observe(before, h, drawn)
        self.meet_walls()
        self.pass_samples(h)
        return h
