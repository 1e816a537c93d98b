"""Independent climbs of one ladder, each of which estimates every probability with no bias.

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

from .chains import CHAIN, Chains, Rung
from .target import Target

AT_LAST_RUNG, RUNS, STEPS = range(-3, 0)  # what follows the probabilities in a replica's tally


@dataclass(frozen=True, eq=False)
class Replicas:
    """What `tally_all` takes, with a replica for a batch."""

    target: Target
    planned: tuple[Program, np.ndarray]
    rungs: Sequence[Rung]
    chains: int  # in each
    numbers: range
    is_check: bool = False

    @property
    def program(self) -> Program:
        return self.planned[0]

    @property
    def paths(self) -> int:
        """Of each level."""
        return len(self.numbers) * self.chains * CHAIN

    def batches(self, backend: str) -> Batches:
        return Batches(self.paths, len(self.numbers), 1)

    def tallier(self, backend: Backend, heartbeat: Callable[[], None]) -> Callable[[int], Tally]:
        def tally(number: int) -> Tally:
            entropy = seed_of(self.target.method), 1 + self.numbers[number], len(self.target.times), self.is_check
            with backend.explained_errors(), machine.one_thread(), np.errstate(all="ignore"):
                numbers = self._climb(Chains(self.target, self.planned, backend, entropy, heartbeat))
            return Tally(1, numbers, np.zeros(len(numbers)))

        Chains(self.target, self.planned, backend, [0], heartbeat)  # compiled before the clock runs
        return tally

    def _climb(self, chains: Chains) -> np.ndarray:
        levels = self.target.passage.levels
        found, weight = np.zeros((len(levels), len(self.target.times))), 1.0
        stage_of = np.searchsorted([rung.level for rung in self.rungs], levels)  # the last that lies below each
        paths = chains.fresh(self.chains)
        for stage, rung in enumerate([None, *self.rungs]):
            is_last, survivors = stage == len(self.rungs), []
            for link in range(CHAIN):
                if link:
                    paths = chains.moved(paths, rung) if rung else chains.fresh(self.chains)
                own = np.flatnonzero(stage_of == stage)
                found[own] += weight / CHAIN * (paths.peaks >= levels[own, None, None]).mean(axis=1)
                if not is_last:
                    survivors.append(chains.taken(paths, np.flatnonzero(paths.scores >= self.rungs[stage].level)))
            if is_last:
                break
            passed = chains.joined(survivors)
            if not (weight := weight * len(passed.scores) / (CHAIN * self.chains)):
                break
            paths = chains.seeds(passed, self.chains)
            paths = paths if self.rungs[stage].share else chains.timed(paths, self.rungs[stage].level)
        return np.append(found, [weight, chains.runs, chains.steps / chains.runs])
