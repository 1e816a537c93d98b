"""Paths as rows of normal numbers, and moves that keep their distribution, given that they reach a level.

The usual proposal is preconditioned Crank-Nicolson, or pCN (Cotter, Roberts, Stuart and White 2013).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpufk import backends
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.errors import NotFinite
from gpufk.base.keys import stored_as
from gpufk.montecarlo.batches import path_runner
from gpufk.montecarlo.input_samples import Inputs
from gpufk.montecarlo.normals import drawn_rows, pcn_move_rows
from gpufk.montecarlo.program import Program
from gpufk.montecarlo.records import Records

from .target import Target

CHAIN = 5  # the paths that each survivor's chain holds. About one in so many passes the next level


@stored_as("Rung(level, share)")
class Subset(NamedTuple):
    """The paths that reach `level`. `share` is the size of their pCN step; 0 redraws what follows the level."""

    level: float
    share: float


class Paths(NamedTuple):
    normals: Array  # [path, number]: those of the sampled inputs, and then those of uncertain starts and parameters
    numbers: np.ndarray  # by which each draws the noise between the times where that is pinned
    scores: np.ndarray
    peaks: np.ndarray  # [path, time]
    reached: np.ndarray  # when the peak reached the level that was watched


class Chains:
    """The Markov chains of some replicas that move together, whose random numbers all come from `entropy`."""

    def __init__(
        self,
        target: Target,
        planned: tuple[Program, np.ndarray],
        backend: Backend,
        entropy: Sequence[int],
        heartbeat: Callable[[], None],
    ) -> None:
        self.target, self.backend, self.heartbeat = target, backend, heartbeat
        self.random = np.random.default_rng(entropy)
        self.seed = int(self.random.integers(2**64, dtype=np.uint64))
        program, self.output_times = planned
        self.runner = path_runner(replace(program, seed=self.seed), backend)
        self.samples = program.samples
        self.laws = list(target.variant.dynamics.laws.values())
        self.draws = target.dynamics.draws
        self.uncertain = [n for n, law in enumerate(self.laws) if law.is_random and not self.draws]
        self.drawn, self.runs, self.steps = 0, 0, 0.0

    def _new_numbers(self, count: int) -> np.ndarray:
        self.drawn += count
        return np.arange(self.drawn - count, self.drawn)

    def _new_normals(self, count: int) -> Array:
        width = self.samples.normals + 2 * len(self.uncertain) + (self.draws.normals if self.draws else 0)
        return drawn_rows(self.backend, self.seed, int(self._new_numbers(count)[0]), count, width)

    def fresh(self, count: int) -> Paths:
        return self.run(self._new_normals(count))

    def run(self, normals: Array, numbers: np.ndarray | None = None, level: float = 0.0) -> Paths:
        backend, target = self.backend, self.target
        numbers = self._new_numbers(len(normals)) if numbers is None else numbers
        starts = np.tile([*(law.centre for law in self.laws), 0.0], (len(normals), 1))
        if self.draws:
            drawn = self.draws.starts(backend.to_host(normals[:, self.samples.normals :]))
            starts[:, :-1] = target.variant.dynamics.drawn_starts(drawn)
        starts[:, -2], starts[:, -1] = level, numbers
        for place, n in zip(range(self.samples.normals, normals.shape[1], 2), self.uncertain, strict=False):
            starts[:, n] = self.laws[n].drawn(*backend.to_host(normals[:, place : place + 2]).T)
        inputs = Inputs(backend.to_device(starts), self.samples.drawn(normals, backend))
        raw = backend.to_host(self.runner.run(0, len(normals), self.heartbeat, inputs))  # a few numbers for each path
        records = Records(raw, 1, self.output_times, target.variant, backends.get("numpy"))
        self.steps += float(records.steps().sum())
        self.runs += len(normals)

        def read(recorded: np.ndarray) -> np.ndarray:
            return recorded[:, 0].T.copy()

        peaks = read(records.peak(target.passage, target.times))
        if np.isnan(peaks).any():
            raise NotFinite(
                f"a path blew up, or its observable was not a number: {target.dynamics.advice_on_blowing_up}"
            )
        scores = peaks[:, -1]
        if target.helper:
            distance = 1 - read(records.peak(target.helper, target.times))[:, -1]
            scores = np.where(scores > target.at_start, scores, target.at_start - np.maximum(distance, 0))
        reached = read(records.accumulated(target.variant.accumulators[-1], target.times))[:, -1]
        return Paths(normals, numbers, scores, peaks, reached)

    def taken(self, paths: Paths, which: np.ndarray) -> Paths:
        return Paths(paths.normals[self.backend.to_device(which)], *(part[which] for part in paths[1:]))

    def joined(self, groups: Sequence[Paths]) -> Paths:
        normals, *others = zip(*groups, strict=True)
        return Paths(self.backend.xp.concatenate(normals), *map(np.concatenate, others))

    def resampled(self, survivors: np.ndarray, count: int) -> np.ndarray:
        """Each of these indices equally often, on average, and as evenly as can be."""
        places = (self.random.random() + np.arange(count)) * (len(survivors) / count)
        return survivors[np.minimum(places.astype(int), len(survivors) - 1)]

    def seeds(self, survivors: Paths, count: int) -> Paths:
        return self.taken(survivors, self.resampled(np.arange(len(survivors.scores)), count))

    def timed(self, paths: Paths, level: float) -> Paths:
        """The same paths, with the times at which they reach a level."""
        return self.run(paths.normals, paths.numbers, level)

    def moved(self, paths: Paths, subset: Subset) -> Paths:
        """A Metropolis step. Both proposals keep the numbers standard normal, so it accepts a path that stays up."""
        offered = self._pcn_move(paths, subset.share) if subset.share else self._branched(paths, subset.level)
        return self._accepted(paths, offered, subset.level)

    def moved_under(self, paths: Paths, level: float, share: float, inflation: float) -> Paths:
        """A pCN step of paths whose numbers have that deviation."""
        return self._accepted(paths, self._pcn_move(paths, share, inflation), level)

    def _accepted(self, paths: Paths, offered: Paths, level: float) -> Paths:
        refused = np.flatnonzero(offered.scores < level)
        on_device = self.backend.to_device(refused)
        offered.normals[on_device] = paths.normals[on_device]
        for new, old in zip(offered[1:], paths[1:], strict=True):
            new[refused] = old[refused]
        return offered

    def _pcn_move(self, paths: Paths, share: float, inflation: float = 1.0) -> Paths:
        normals = paths.normals / inflation
        pcn_move_rows(self.backend, normals, self.seed, int(self._new_numbers(len(normals))[0]), share)
        return self.run(normals if inflation == 1 else normals * inflation)

    def _branched(self, paths: Paths, level: float) -> Paths:
        """Redraw what follows the level, for `timed` paths. This works where neighbouring paths part, as at impacts."""
        spacing, count = self.samples.layout[-1, :2]
        place = np.arange(paths.normals.shape[1]) - (self.samples.normals - self.samples.bridged)
        begins = np.where((place >= 0) & (place < self.samples.bridged), (place % count + 1e-6) * spacing, -1)
        is_later = self.backend.to_device(begins) >= self.backend.to_device(paths.reached)[:, None]
        normals = self.backend.xp.where(is_later, self._new_normals(len(paths.scores)), paths.normals)
        return self.run(normals, paths.numbers.copy(), level)
