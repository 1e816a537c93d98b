"""The data that paths read as they go: records, samples drawn from spectra, and the coarse part of white noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.synthesis import Synthesis, synthesis_for
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.per_point import Choices, PerPoint, as_rows, values_of
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import number, substituted

from .blocks import Blocks, stored_samples
from .normals import drawn_rows

SAMPLE_COLUMNS = 5  # spacing, intervals, offset, scale, and the mask that wraps a count of samples round
_MOST_MODES = 8
_NO_WRAP = 2**32 - 1


class Inputs(NamedTuple):
    """What a batch's paths are given, a row each."""

    starts: Array = None  # every state and, in a rare run, the path's number for the random numbers of its steps
    drawn: Array = None  # which the points of a sweep share
    firsts: Any = None  # on the host: the index of each point's first path, and then the count of all
    blocks: Blocks | None = None  # which keeps `drawn` ahead of the paths, if that holds only a stretch of the load


@dataclass(frozen=True, eq=False)
class InputSamples:
    """All paths share `recorded`. Each has a row of drawn samples, which its normal numbers make: first those of each
    synthesis, and then `bridged` numbers as they are."""

    # As in kernels/sampled_inputs.h. Where points differ in their records, it has a first axis for them.
    layout: np.ndarray = field(default_factory=lambda: np.zeros((0, SAMPLE_COLUMNS)))
    recorded: np.ndarray = field(default_factory=lambda: np.zeros(2))
    syntheses: tuple[Synthesis, ...] = ()
    bridged: int = 0
    finest: float = math.inf  # the least spacing of a load's samples

    @property
    def normals(self) -> int:
        return sum(synthesis.normals for synthesis in self.syntheses) + self.bridged

    @property
    def is_in_blocks(self) -> bool:
        return any(synthesis.is_in_blocks for synthesis in self.syntheses)

    @property
    def numbers(self) -> int:
        """About how many a path holds while its row is made."""
        return sum(synthesis.samples + stored_samples(synthesis) for synthesis in self.syntheses) + self.normals

    def drawn(self, normals: Array, backend: Backend) -> Array:
        if not self.syntheses:
            return normals
        parts, first = [], 0
        for synthesis in self.syntheses:
            parts.append(synthesis.drawn(normals[:, first : first + synthesis.normals], backend.xp))
            first += synthesis.normals
        parts += [normals[:, first : first + self.bridged]] * bool(self.bridged)
        return parts[0] if len(parts) == 1 else backend.xp.concatenate(parts, axis=1)

    def for_paths(
        self, seed: int, first_path: int, paths: int, backend: Backend, points: int = 1, dtype: type = float
    ) -> Inputs:
        if self.is_in_blocks:
            blocks = Blocks(self.syntheses, backend, seed, first_path + np.tile(np.arange(paths), points), dtype)
            return Inputs(drawn=blocks.drawn, blocks=blocks)
        if not self.normals:
            return Inputs()
        return Inputs(drawn=self.drawn(drawn_rows(backend, seed, first_path, paths, self.normals), backend))


def samples_for(
    dynamics: Dynamics, horizon: float, paths: float = 1, bridges: int = 1, syntheses: Sequence[Synthesis] = ()
) -> InputSamples:
    """The samples of all inputs up to a horizon. Each Brownian bridge is pinned at `bridges` times.

    The `syntheses` of the spectra are chosen here, unless they are given.
    """
    if not dynamics.inputs:
        return InputSamples()
    rows = list[tuple[Any, ...]]()
    recorded = [np.zeros(2)]
    # A fifth of the standard error of a variance.
    tolerance = 0.3 / math.sqrt(max(paths, 1000))
    spectra = (sampled.source for sampled in dynamics.inputs_of("spectrum"))
    may_be_in_blocks = not dynamics.inputs_of("bridge")  # a rare run moves all of a path's numbers at once
    syntheses = syntheses or [
        synthesis_for(spectrum, horizon, _modes(dynamics), tolerance, may_be_in_blocks) for spectrum in spectra
    ]
    unplaced = iter(syntheses)
    drawn = 0
    for sampled in dynamics.inputs:
        if sampled.kind == "record":
            given = sampled.source.values
            records = given.options if isinstance(given, Choices) else [given]
            lengths = np.array([len(record) for record in records])
            spans = np.column_stack([lengths - 1, sum(map(len, recorded)) + lengths.cumsum() - lengths])
            span = map(PerPoint, spans[given.values].T) if isinstance(given, Choices) else spans[0]
            rows.append((sampled.source.dt, *span, 1.0, _NO_WRAP))
            recorded += records
        elif sampled.kind == "spectrum":
            synthesis = next(unplaced)
            stored = stored_samples(synthesis)
            intervals, wrap = (_NO_WRAP, stored - 1) if synthesis.is_in_blocks else (stored - 1, _NO_WRAP)
            rows.append((synthesis.spacing, intervals, drawn, 1.0, wrap))
            drawn += stored
        else:
            rows.append((horizon / bridges, bridges, drawn, math.sqrt(horizon / bridges), _NO_WRAP))
            drawn += bridges
    loads = [row[0] for row, sampled in zip(rows, dynamics.inputs, strict=True) if sampled.kind != "bridge"]
    if horizon >= _NO_WRAP * min((synthesis.spacing for synthesis in syntheses), default=math.inf):
        raise ValueError(
            f"a PSDTable takes over {_NO_WRAP:,} samples a path for t = {horizon:.3g}: ask for rates at inf"
        )
    bridged = bridges * (len(rows) - len(loads))
    finest = min((float(np.min(values_of(spacing))) for spacing in loads), default=math.inf)
    layout = as_rows([number for row in rows for number in row])
    return InputSamples(
        layout.reshape(*layout.shape[:-1], -1, SAMPLE_COLUMNS),
        np.concatenate(recorded),
        tuple(syntheses),
        bridged,
        finest,
    )


def _modes(dynamics: Dynamics) -> tuple[complex, ...]:
    """A few eigenvalues, from the slowest to the fastest, rounded so that every machine makes the same plan."""
    centres = {key: number(dynamics.laws[key].centre) for key in dynamics.constants}
    dynamics = dynamics.with_nodes(lambda node: substituted(node, centres)) if centres else dynamics
    eigenvalues = dynamics.eigenvalues[(np.abs(dynamics.eigenvalues) > 1e-6 * dynamics.linear_rate)]
    distinct = {complex(-float(f"{abs(mode.real):.3g}"), float(f"{abs(mode.imag):.3g}")) for mode in eigenvalues}
    eigenvalues = sorted(distinct, key=abs)
    return tuple(eigenvalues[:: -(-len(eigenvalues) // _MOST_MODES)]) if eigenvalues else (0j,)
