"""The controller that shortens the steps of any kind of run until their bias is small enough."""

from abc import ABC, abstractmethod
from typing import Generic

from gpufk.accuracy.refinement import Refined, Solution, refine
from gpufk.base import budget
from gpufk.base.errors import NotFinite

_MOST_AFTER_BLOWING_UP = 4  # refinements. Paths that still blow up do so by themselves
# The steps that a refinement may take: about a minute's worth.
STEP_BUDGET = {"numpy": 2e8, "cpu": 5e9, "cuda": 2e11}


class Sampler(ABC, Generic[Solution]):
    """A kind of run that can measure its own bias. Each refinement divides that bias by four or more."""

    may_be_steep = False  # whether paths that blow up may only have met a force that is too steep for their steps

    @abstractmethod
    def sample(self, refinement: int, previous: Solution | None) -> Solution:
        """Run the paths, and measure their bias."""

    @abstractmethod
    def refinements_needed(self, sample: Solution, refinement: int) -> int:
        """How much further to refine: 0 if the bias is small enough, or if shorter steps would cost too much."""

    def improves(self, previous: Solution, finer: Solution) -> bool:
        return True


def control_bias(sampler: Sampler[Solution], refinement: int = 0) -> Refined[Solution]:
    """The sample of the first refinement whose bias is small enough, or the best that could be had."""

    def solve(previous: Solution | None) -> Solution:
        nonlocal refinement
        while True:
            try:
                return sampler.sample(refinement, previous)
            except NotFinite:
                refinement += 2
                if refinement > _MOST_AFTER_BLOWING_UP or not sampler.may_be_steep:
                    raise

    def mark(sample: Solution) -> Solution | None:
        nonlocal refinement
        refinement += (more := sampler.refinements_needed(sample, refinement))
        return sample if more and refinement <= budget.current().step_refinements else None

    return refine(solve, None, mark, improves=sampler.improves, failures=())
