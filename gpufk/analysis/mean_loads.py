"""A sampled load for the crude steps of a pilot run, each of which takes its mean and may straddle many samples."""

import math

import numpy as np
import scipy

from gpufk.problem.states import SampledInput

from .synthesis import LEAST_OVERSAMPLING, Synthesis

_WINDOW = 2**12, 2**15  # the fewest and the most samples that are drawn at once
_WIDTHS = 16  # of the load's correlation time in a window


class MeanLoad:
    """The mean of a sampled load over a step, on every pilot path. A spectrum is drawn window by window."""

    def __init__(self, sampled: SampledInput, inflation: np.ndarray) -> None:
        self.inflation = inflation
        self.random = np.random.default_rng(int(sampled.keys[0][2:-1]))
        self.begins = 0.0
        self.synthesis: Synthesis | None = None
        if sampled.kind == "record":
            self.spacing = sampled.source.dt
            self._integrate(sampled.source.values[None])
            return
        self.spacing = 1 / (LEAST_OVERSAMPLING * sampled.source.frequencies[-1])
        wanted = np.clip(math.ceil(_WIDTHS * sampled.source.correlation_time / self.spacing), *_WINDOW)
        self.synthesis = Synthesis(sampled.source, self.spacing, scipy.fft.next_fast_len(int(wanted), real=True))
        self._draw()

    def _draw(self) -> None:
        assert self.synthesis is not None
        normals = self.random.standard_normal((len(self.inflation), self.synthesis.normals))
        self._integrate(self.synthesis.drawn(normals * self.inflation[:, None]))

    def _integrate(self, samples: np.ndarray) -> None:
        self.integral: np.ndarray = np.zeros(samples.shape)
        np.cumsum(samples[:, 1:] + samples[:, :-1], axis=1, out=self.integral[:, 1:])

    def _until(self, time: float) -> np.ndarray:
        place = min((time - self.begins) / self.spacing, self.integral.shape[1] - 1 - 1e-9)
        before, after = self.integral[:, int(place) : int(place) + 2].T
        return (before + (after - before) * (place - int(place))) * (self.spacing / 2)

    def over(self, time: float, step: float) -> np.ndarray:
        if self.synthesis and time + step > self.begins + self.spacing * (self.synthesis.samples - 1):
            self.begins = time
            self._draw()
        return (self._until(time + step) - self._until(time)) / step
