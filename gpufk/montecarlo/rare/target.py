"""The target of subset simulation: a crossing as a score for each path, and the program that gives it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.passages import Passage
from gpufk.montecarlo.accumulators import PassageTime
from gpufk.montecarlo.program import Program
from gpufk.montecarlo.records import Needs
from gpufk.montecarlo.seeds import seed_of
from gpufk.montecarlo.steps import timed_program
from gpufk.montecarlo.variant import Variant
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, call, joined
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.states import SampledInput

_TINY = 1e-300


def graded(passage: Passage) -> Passage:
    """Turn a comparison, which is 0 until it happens, into the margin by which it fails, which can rank paths."""
    functional, levels = passage.functional, passage.levels
    margin = _margin(functional.final) if functional.is_indicator else None
    if margin is None or not ((levels > 0) & (levels <= 1)).all():
        return passage
    return Passage(PathFunctional(margin), 0 * levels, signed=True)


def _margin(node: Node) -> Node | None:
    """An expression that is at least 0 just where a condition is true."""
    if node.operation in ("less", "less_equal", "greater", "greater_equal"):
        larger, smaller = node.operands if node.operation.startswith("greater") else node.operands[::-1]
        return larger - smaller - _TINY * (not node.operation.endswith("equal"))
    parts = list(map(_margin, node.operands)) if node.operation.startswith("logical") else [None]
    if None in parts:
        return None
    first, last = parts[0], parts[-1]
    assert first is not None and last is not None
    if node.operation == "logical_not":
        return -first - _TINY / 2
    return call("minimum" if node.operation == "logical_and" else "maximum", first, last)


def nearness_to_yield(dynamics: Dynamics) -> Passage | None:
    """A score from 0 in the middle to 1 on a bound, in place of one that does not move until something yields."""
    shares = [
        call("abs", (state.node * 2 - sum(bounds)) * (1 / (bounds[1] - bounds[0])))
        for state in dynamics.states
        if state.has("clamp") and np.isfinite(bounds := dynamics.bounds(state.key)).all()
    ]
    return Passage(PathFunctional(joined("maximum", shares)), np.ones(1), signed=False) if shares else None


@dataclass(frozen=True, eq=False)
class Target:
    """A crossing, whose score is the peak by the last of `times`. Until that moves, the `helper` ranks the paths."""

    dynamics: Dynamics
    passage: Passage
    times: np.ndarray
    method: MonteCarlo
    helper: Passage | None = None

    @property
    def top(self) -> float:
        return float(self.passage.levels.max())

    @cached_property
    def at_start(self) -> float:
        return self.passage.at_start(self.dynamics)

    @cached_property
    def variant(self) -> Variant:
        """The kernel, in which given numbers pin each white noise at even times. Its last state is a level to time."""
        noises = tuple(column for column in self.dynamics.noises if not all(node.is_zero for _, node in column))
        dynamics, added = self.dynamics.with_constants([0.0] * (len(noises) + 1))
        bridges = (SampledInput("bridge", (node.name,)) for node in added[:-1])
        finish = dynamics.finish and self.passage.finish(self.top)
        dynamics = replace(dynamics, noises=noises, inputs=(*dynamics.inputs, *bridges), finish=finish)
        needs = Needs()
        peak = needs.peak(self.passage, self.times)
        if self.helper:
            needs.peak(self.helper, self.times)
        needs.accumulated(PassageTime(peak, added[-1]), self.times)
        return replace(needs.variant(dynamics, self.method), given=True, is_rare=True)

    def program(self, refinement: int) -> tuple[Program, np.ndarray]:
        """The program, and its output times."""
        return timed_program(self.variant, self.times.tolist(), self.method, seed_of(self.method), 0, refinement)
