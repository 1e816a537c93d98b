"""All that is needed to run paths, on any backend."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gpufk.backends import Backend
from gpufk.base.per_point import at_points

from .accumulators.cycles import curve_settings
from .input_samples import Inputs, InputSamples
from .lengths import Lengths
from .normals import parameter_normals
from .rainflow import FatigueCurve
from .variant import Settings, Variant

STEPS_PER_ROUND = 8  # as in kernels/paths.cu


@dataclass(frozen=True, eq=False)
class Program:
    variant: Variant
    lengths: Lengths
    settings: Settings
    # [output] = start, duration, longest step, level. The last never ends. A variant with rows has [point, output].
    # Where cycles are counted there is no level, and the number of their tally takes its place, as in path.h.
    intervals: np.ndarray
    seed: int
    samples: InputSamples = field(default_factory=InputSamples)

    @property
    def least_steps(self) -> float:
        """The steps of a path to the last time, if it meets no event."""
        return float(np.mean(self.least_steps_by_point))

    @property
    def least_steps_by_point(self) -> np.ndarray:
        return np.sum(np.maximum(self.intervals[..., :-1, 1] / self.intervals[..., :-1, 2], 1), axis=-1)

    @property
    def outputs(self) -> int:
        """How many times a path is recorded, its start included."""
        return self.intervals.shape[-2]

    @property
    def steps_per_path(self) -> float:
        """A low estimate of a path's steps, by which work is divided into batches."""
        if self.variant.exits:
            return 1000.0
        return self.least_steps * (4 if self.variant.has_events else 1)

    @property
    def work_per_path(self) -> float:
        return self.steps_per_path * self.variant.weight

    def inputs(self, first_path: int, paths: int, backend: Backend, points: range | None = None) -> Inputs:
        """What these paths are given, at each of some points if there are several."""
        dtype = np.float32 if self.variant.single else float
        inputs = self.samples.for_paths(self.seed, first_path, paths, backend, len(points or [0]), dtype)
        if points is not None:
            done = np.clip(np.arange(len(self.intervals) + 1) - points.start, 0, len(points))
            inputs = inputs._replace(firsts=paths * done)
        if (draws := self.variant.system.draws) is None:
            return inputs
        normals = parameter_normals(backend, self.seed, first_path, paths, draws.normals)
        if points is not None:
            draws, normals = at_points(draws, np.repeat(points, paths)), np.tile(normals, (len(points), 1))
        starts = self.variant.system.drawn_starts(draws.starts(normals))
        return inputs._replace(starts=backend.to_device(starts, dtype))

    def counting(self, curves: Sequence[FatigueCurve]) -> Self:
        """The program with what its rainflow counters need to know, if it has any."""
        if not curves:
            return self
        settings = dict(pair for n, curve in enumerate(curves) for pair in zip(curve_settings(n), curve, strict=True))
        intervals = self.intervals.copy()
        middles = intervals[..., 0] + intervals[..., 1] / 2
        tallies = np.searchsorted(times := np.append(self.variant.counted_times, np.inf), middles)
        is_last = np.isclose(intervals[..., 0] + intervals[..., 1], times[tallies], rtol=1e-12, atol=0)
        intervals[..., 3] = (tallies + 1) * np.where(is_last, -1, 1)
        return replace(self, settings=self.settings | settings, intervals=intervals)

    @property
    def fingerprint(self) -> str:
        """What a checkpoint of these paths is known by, with room for another machine's rounding."""
        return " ".join(f"{number:.6g}" for number in self.variant.identity(self.settings, self.intervals))


def exit_too_late() -> ValueError:
    return ValueError(
        "a path took millions of steps without reaching the level, so the exit time is too long to simulate, or "
        "infinite: lower the level, ask for the Crossing by a finite time or, if there is noise, try the PDE"
    )
