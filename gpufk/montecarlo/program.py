"""All that is needed to run paths, on any backend."""

from dataclasses import dataclass, field

import numpy as np

from .input_samples import InputSamples
from .lengths import Lengths
from .variant import Settings, Variant

STEPS_PER_ROUND = 8  # as in kernels/paths.cu


@dataclass(frozen=True, eq=False)
class Program:
    variant: Variant
    lengths: Lengths
    settings: Settings
    intervals: np.ndarray  # [output] = start, duration, longest step, level; the last never ends
    seed: int
    samples: InputSamples = field(default_factory=InputSamples)

    @property
    def least_steps(self) -> float:
        """The steps of a path to the last time, if it meets no event."""
        _, duration, longest, _ = self.intervals[:-1].T
        return float(np.sum(np.maximum(duration / longest, 1)))

    @property
    def steps_per_path(self) -> float:
        """A low estimate of a path's steps, by which work is divided into batches."""
        if self.variant.exits:
            return 1000.0
        return self.least_steps * (4 if self.variant.has_events else 1)

    @property
    def work_per_path(self) -> float:
        return self.steps_per_path * self.variant.weight

    @property
    def fingerprint(self) -> str:
        """What a checkpoint of these paths is known by, with room for another machine's rounding."""
        return " ".join(f"{number:.6g}" for number in self.variant.identity(self.settings, self.intervals))


def exit_too_late() -> ValueError:
    return ValueError(
        "a path took millions of steps without reaching the level, so the exit time is too long to simulate, or "
        "infinite: lower the level, ask for the Crossing by a finite time or, if there is noise, try the PDE"
    )
