"""Independent runs of one schedule, each of which estimates every probability with no bias.

This is subset simulation (Au and Beck, 2001) with its levels fixed beforehand and every path of a chain used.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpufk.backends import Backend, Workload, machine
from gpufk.montecarlo.batches import Batches, workload_of
from gpufk.montecarlo.program import Program
from gpufk.montecarlo.seeds import seed_of
from gpufk.montecarlo.tally import Tally

from .chains import CHAIN, Chains, Subset
from .target import Target

IN_LAST_SUBSET, RUNS, STEPS = range(-3, 0)  # what follows the probabilities in a replica's tally
_MOST_TOGETHER, _MOST_NUMBERS = 64, 2**24  # replicas that share a GPU's launches, and the numbers in their paths
_USUAL_SUBSETS = 8
_MOVES_ALONE = 120  # that choose the levels and look for other modes
_PYTHON_A_MOVE, _LAUNCHES_A_MOVE = 4e-4, 30  # seconds; or what takes as long on a GPU


def rare_workload(program: Program, paths: int, replicas: int) -> Workload:
    """That of a whole rare run with its check. A CPU moves one replica at a time, and a GPU all."""
    moves, one = 1.5 * CHAIN * _USUAL_SUBSETS, workload_of(program, 1)
    return Workload(
        (2 * moves + _MOVES_ALONE) * _LAUNCHES_A_MOVE,
        (2 * moves + _MOVES_ALONE) * one.links,
        path_steps=one.path_steps * moves * paths / CHAIN,
        serial_seconds=moves * replicas * _PYTHON_A_MOVE,
    )


@dataclass(frozen=True, eq=False)
class Replicas:
    """Independent replicas of subset simulation. A batch of `tally_all` has one on a CPU, and many on a GPU."""

    target: Target
    planned: tuple[Program, np.ndarray]
    subsets: Sequence[Subset]
    chains: int  # in each
    numbers: range
    is_check: bool = False

    @property
    def program(self) -> Program:
        return self.planned[0]

    @property
    def paths(self) -> int:
        """The number of paths in each subset."""
        return len(self.numbers) * self.chains * CHAIN

    @property
    def workload(self) -> Workload:
        return rare_workload(self.program, self.paths, len(self.numbers))

    def batches(self, backend: str) -> Batches:
        by_memory = _MOST_NUMBERS // (self.chains * (self.program.samples.numbers + 1))
        return Batches(
            self.paths, len(self.numbers), min(max(by_memory, 1), _MOST_TOGETHER) if backend == "cuda" else 1
        )

    def tallier(self, backend: Backend, heartbeat: Callable[[], None]) -> Callable[[int], Tally]:
        def tally(number: int) -> Tally:
            first_path, replicas, size = self.batches(backend.name)[number]
            first = self.numbers[first_path // size]
            entropy = seed_of(self.target.method), 1 + first, len(self.target.times), self.is_check
            with backend.explained_errors(), machine.one_thread(), np.errstate(all="ignore"):
                rows = self._simulate(Chains(self.target, self.planned, backend, entropy, heartbeat), replicas)
            return Tally(replicas, rows.mean(axis=0), rows.var(axis=0) * replicas)

        Chains(self.target, self.planned, backend, [0], heartbeat)  # compiled before the clock runs
        return tally

    def _simulate(self, chains: Chains, replicas: int) -> np.ndarray:
        """A row of numbers for each replica. Their chains stand side by side, and each replica resamples its own."""
        levels, size = self.target.passage.levels, self.chains
        probabilities = np.zeros((replicas, len(levels), len(self.target.times)))
        weights, alive = np.ones(replicas), np.arange(replicas)
        stage_of = np.searchsorted([subset.level for subset in self.subsets], levels)  # the last that lies below each
        paths = chains.fresh(replicas * size)
        for stage, subset in enumerate([None, *self.subsets]):
            links = [paths]
            while len(links) < CHAIN:
                links.append(chains.moved(links[-1], subset) if subset else chains.fresh(replicas * size))
            peaks = np.array([link.peaks for link in links]).reshape(CHAIN, len(alive), size, -1)
            for here in np.flatnonzero(stage_of == stage):
                probabilities[alive, here] += weights[alive, None] * (peaks >= levels[here]).mean(axis=(0, 2))
            if stage == len(self.subsets):
                break
            paths, (level, share) = chains.joined(links), self.subsets[stage]
            of_each = np.arange(len(paths.scores)).reshape(CHAIN, len(alive), size).swapaxes(0, 1)
            survivors = [own[paths.scores[own] >= level] for own in of_each]
            weights[alive] *= np.array(list(map(len, survivors))) / (CHAIN * size)
            if not len(alive := alive[weights[alive] > 0]):
                break
            paths = chains.taken(paths, np.concatenate([chains.resampled(own, size) for own in survivors if len(own)]))
            paths = paths if share else chains.timed(paths, level)
        work = np.tile([chains.runs / replicas, chains.steps / chains.runs], (replicas, 1))
        return np.column_stack([probabilities.reshape(replicas, -1), weights, work])
