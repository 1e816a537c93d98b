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

from .chains import CHAIN, Chains, Paths, Rung
from .target import Target

# What follows the probabilities in a replica's tally. The first two are the share at the top of some paths that are run
# again, with the same steps and with shorter ones.
AGAIN, CHANGE_BY_SHORTER, AT_LAST_RUNG, RUNS, STEPS = range(-5, 0)


@dataclass(frozen=True, eq=False)
class Replicas:
    """What `tally_all` takes, with a replica for a batch."""

    target: Target
    programs: Sequence[tuple[Program, np.ndarray]]  # the second has shorter steps
    rungs: Sequence[Rung]
    chains: int  # in each
    numbers: range

    @property
    def program(self) -> Program:
        return self.programs[0][0]

    @property
    def paths(self) -> int:
        """Of each level."""
        return len(self.numbers) * self.chains * CHAIN

    def batches(self, backend: str) -> Batches:
        return Batches(self.paths, len(self.numbers), 1)

    def tallier(self, backend: Backend, heartbeat: Callable[[], None]) -> Callable[[int], Tally]:
        def tally(number: int) -> Tally:
            entropy = seed_of(self.target.method), 1 + self.numbers[number], len(self.target.times)
            with backend.explained_errors(), machine.one_thread(), np.errstate(all="ignore"):
                numbers = self._climb(Chains(self.target, self.programs, backend, entropy, heartbeat))
            return Tally(1, numbers, np.zeros(len(numbers)))

        Chains(self.target, self.programs, backend, [0], heartbeat)  # compiled before the clock runs
        return tally

    def _climb(self, chains: Chains) -> np.ndarray:
        levels = self.target.passage.levels
        found, weight, ends = np.zeros((len(levels), len(self.target.times))), 1.0, np.zeros(5)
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
                ends[[AGAIN, CHANGE_BY_SHORTER, AT_LAST_RUNG]] = weight * np.array([*self._check(chains, paths), 1])
                break
            passed = chains.joined(survivors)
            if not (weight := weight * len(passed.scores) / (CHAIN * self.chains)):
                break
            paths = chains.seeds(passed, self.chains)
            paths = paths if self.rungs[stage].share else chains.timed(paths, self.rungs[stage].level)
        ends[[RUNS, STEPS]] = chains.runs, chains.steps / chains.runs
        return np.append(found, ends)

    def _check(self, chains: Chains, paths: Paths) -> tuple[float, float]:
        """Both runs draw the fine part of the noise anew, or the first would have the luck by which it was chosen."""
        again, shorter = ((chains.run(paths.normals, finer=n).scores >= self.target.top).mean() for n in (0, 1))
        return again, shorter - again
