"""The data that paths read as they go: records, samples drawn from spectra, and the coarse part of white noise."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpufk.analysis.synthesis import Synthesis, synthesis_for
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.problem.dynamics import Dynamics

from .normals import drawn_rows

_MOST_MODES = 8


class Inputs(NamedTuple):
    """What a batch's paths are given, a row each."""

    starts: Array = None  # every state, and then the path's number for the random numbers of its steps
    drawn: Array = None


@dataclass(frozen=True, eq=False)
class InputSamples:
    """All paths share `recorded`. Each has a row of drawn samples, which its normal numbers make: first those of each
    synthesis, and then `bridged` numbers as they are."""

    rows: np.ndarray = field(default_factory=lambda: np.zeros((0, 4)))  # as in kernels/sampled_inputs.h
    recorded: np.ndarray = field(default_factory=lambda: np.zeros(2))
    syntheses: tuple[Synthesis, ...] = ()
    bridged: int = 0
    finest: float = math.inf  # the least spacing of a load's samples

    @property
    def normals(self) -> int:
        return sum(synthesis.normals for synthesis in self.syntheses) + self.bridged

    @property
    def numbers(self) -> int:
        """About how many a path holds while its row is made."""
        return 2 * sum(synthesis.samples for synthesis in self.syntheses) + self.normals

    def drawn(self, normals: Array, backend: Backend) -> Array:
        if not self.syntheses:
            return normals
        parts, first = [], 0
        for synthesis in self.syntheses:
            parts.append(synthesis.drawn(normals[:, first : first + synthesis.normals], backend.xp))
            first += synthesis.normals
        parts += [normals[:, first : first + self.bridged]] * bool(self.bridged)
        return parts[0] if len(parts) == 1 else backend.xp.concatenate(parts, axis=1)

    def for_paths(self, seed: int, first_path: int, paths: int, backend: Backend) -> Inputs:
        if not self.normals:
            return Inputs()
        return Inputs(drawn=self.drawn(drawn_rows(backend, seed, first_path, paths, self.normals), backend))


def samples_for(dynamics: Dynamics, horizon: float, paths: float = 1, bridges: int = 1) -> InputSamples:
    """The samples of all inputs up to a horizon. Each Brownian bridge is pinned at `bridges` times."""
    if not dynamics.inputs:
        return InputSamples()
    rows = []
    recorded = [np.zeros(2)]
    syntheses = []
    drawn = 0
    for sampled in dynamics.inputs:
        if sampled.kind == "record":
            rows.append((sampled.source.dt, len(sampled.source.values) - 1, sum(map(len, recorded)), 1.0))
            recorded.append(sampled.source.values)
        elif sampled.kind == "spectrum":
            # A fifth of the standard error of a variance.
            tolerance = 0.3 / math.sqrt(max(paths, 1000))
            syntheses.append(synthesis_for(sampled.source, horizon, _modes(dynamics), tolerance))
            rows.append((syntheses[-1].spacing, syntheses[-1].samples - 1, drawn, 1.0))
            drawn += syntheses[-1].samples
        else:
            rows.append((horizon / bridges, bridges, drawn, math.sqrt(horizon / bridges)))
            drawn += bridges
    loads = [row[0] for row, sampled in zip(rows, dynamics.inputs, strict=True) if sampled.kind != "bridge"]
    bridged = bridges * (len(rows) - len(loads))
    finest = min(loads, default=math.inf)
    return InputSamples(np.array(rows), np.concatenate(recorded), tuple(syntheses), bridged, finest)


def _modes(dynamics: Dynamics) -> tuple[complex, ...]:
    """A few eigenvalues, from the slowest to the fastest, rounded so that every machine makes the same plan."""
    eigenvalues = dynamics.eigenvalues[(np.abs(dynamics.eigenvalues) > 1e-6 * dynamics.linear_rate)]
    distinct = {complex(-float(f"{abs(mode.real):.3g}"), float(f"{abs(mode.imag):.3g}")) for mode in eigenvalues}
    eigenvalues = sorted(distinct, key=abs)
    return tuple(eigenvalues[:: -(-len(eigenvalues) // _MOST_MODES)]) if eigenvalues else (0j,)
