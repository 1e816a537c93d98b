"""Independent runs of one schedule, each of which estimates every probability with no bias.

This is subset simulation (Au and Beck, 2001) with its levels fixed beforehand and every path of a chain used.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpufk.backends import Backend, machine
from gpufk.montecarlo.batches import Batches
from gpufk.montecarlo.program import Program
from gpufk.montecarlo.seeds import seed_of
from gpufk.montecarlo.tally import Tally

from .chains import CHAIN, Chains, Subset
from .target import Target

IN_LAST_SUBSET, RUNS, STEPS = range(-3, 0)  # what follows the probabilities in a replica's tally


@dataclass(frozen=True, eq=False)
class Replicas:
    """Independent replicas of subset simulation, each of which is a batch for `tally_all`."""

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

    def batches(self, backend: str) -> Batches:
        return Batches(self.paths, len(self.numbers), 1)

    def tallier(self, backend: Backend, heartbeat: Callable[[], None]) -> Callable[[int], Tally]:
        def tally(number: int) -> Tally:
            entropy = seed_of(self.target.method), 1 + self.numbers[number], len(self.target.times), self.is_check
            with backend.explained_errors(), machine.one_thread(), np.errstate(all="ignore"):
                numbers = self._simulate(Chains(self.target, self.planned, backend, entropy, heartbeat))
            return Tally(1, numbers, np.zeros(len(numbers)))

        Chains(self.target, self.planned, backend, [0], heartbeat)  # compiled before the clock runs
        return tally

    def _simulate(self, chains: Chains) -> np.ndarray:
        levels = self.target.passage.levels
        probabilities = np.zeros((len(levels), len(self.target.times)))
        weight = 1.0
        stage_of = np.searchsorted([subset.level for subset in self.subsets], levels)  # the last that lies below each
        paths = chains.fresh(self.chains)
        for stage, subset in enumerate([None, *self.subsets]):
            is_last = stage == len(self.subsets)
            survivors = []
            for link in range(CHAIN):
                if link:
                    paths = chains.moved(paths, subset) if subset else chains.fresh(self.chains)
                here = np.flatnonzero(stage_of == stage)
                probabilities[here] += weight / CHAIN * (paths.peaks >= levels[here, None, None]).mean(axis=1)
                if not is_last:
                    survivors.append(chains.taken(paths, np.flatnonzero(paths.scores >= self.subsets[stage].level)))
            if is_last:
                break
            passed = chains.joined(survivors)
            if not (weight := weight * len(passed.scores) / (CHAIN * self.chains)):
                break
            paths = chains.seeds(passed, self.chains)
            paths = paths if self.subsets[stage].share else chains.timed(paths, self.subsets[stage].level)
        return np.append(probabilities, [weight, chains.runs, chains.steps / chains.runs])
