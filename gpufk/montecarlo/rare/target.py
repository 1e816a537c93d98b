"""The target of subset simulation: a crossing as a score for each path, and the program that gives it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpufk.analysis.ensemble import rounded
from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.passages import Passage
from gpufk.analysis.pilot import run_pilot
from gpufk.base.caching import cached_property
from gpufk.montecarlo.accumulators import PassageTime
from gpufk.montecarlo.extents import extent_of
from gpufk.montecarlo.program import Program
from gpufk.montecarlo.records import Needs
from gpufk.montecarlo.seeds import seed_of
from gpufk.montecarlo.steps import timed_program
from gpufk.montecarlo.variant import Variant
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, call, joined, parameter
from gpufk.problem.expressions.tree import COMPARISONS
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.states import SampledInput

_TINY = 1e-300
_UNLIKE = 5  # the ratio of extents from which the parts of a maximum are scaled. Like ones rank well as they are


def graded(dynamics: Dynamics, passage: Passage, horizon: float) -> Passage:
    """Turn a comparison, which is 0 until it happens, into the margin by which it fails, which can rank paths.

    Several comparisons are each measured in their own extent, or the one in the smallest units would rank alone.
    """
    functional, levels = passage.functional, passage.levels

    def extent(margin: Node) -> float:
        return rounded(extent_of(dynamics, run_pilot(dynamics, horizon), PathFunctional(margin), horizon).size)

    condition = functional.final if functional.is_indicator and ((levels > 0) & (levels <= 1)).all() else None
    parts = _parts_of_maximum(functional.final)
    is_plain = not (functional.accumulates or functional.discount) and len(set(levels)) == 1
    is_a_union = len(parts) > 1 and is_plain and (passage.signed or any(part.operation == "abs" for part in parts))
    if is_a_union and max(extents := list(map(extent, parts))) > _UNLIKE * min(extents):
        level = parameter(levels[0], "level")
        condition = joined("logical_or", [call("greater_equal", part, level) for part in parts])
    if condition is None or _margin(condition, lambda _: 1.0) is None:
        return passage
    is_single = condition.operation in COMPARISONS
    margin = _margin(condition, (lambda _: 1.0) if is_single else extent)
    assert margin is not None
    return Passage(PathFunctional(margin), 0 * levels, signed=True)


def _parts_of_maximum(node: Node) -> list[Node]:
    if node.operation != "maximum":
        return [node]
    return [part for operand in node.operands for part in _parts_of_maximum(operand)]


def _margin(node: Node, extent: Callable[[Node], float]) -> Node | None:
    """An expression that is at least 0 just where a condition is true."""
    if node.operation in ("less", "less_equal", "greater", "greater_equal"):
        larger, smaller = node.operands if node.operation.startswith("greater") else node.operands[::-1]
        margin, size = larger - smaller, extent(larger - smaller)
        margin = margin if size == 1 else margin * parameter(1 / size, f"per {size}")
        return margin - _TINY * (not node.operation.endswith("equal"))
    parts = [_margin(part, extent) for part in node.operands] if node.operation.startswith("logical") else [None]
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
