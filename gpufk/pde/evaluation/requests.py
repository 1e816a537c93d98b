"""The few things that the PDE computes. Every quantity is put together from them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.histogram import Cells, View
from gpufk.base.keys import stored_as
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, all_roots, roots, switches, variable
from gpufk.problem.expressions.tree import COMPARISONS
from gpufk.problem.oscillator import Y
from gpufk.problem.states import stretch


class Values(NamedTuple):
    value: np.ndarray
    scale: np.ndarray  # what the value would be with no cancellation
    error: np.ndarray | float = 0.0  # from a Krylov space that stands in for time or frequency
    floor: np.ndarray | float = 0.0  # a value below this is next to nothing, and needs no relative error

    @property
    def stacked(self) -> np.ndarray:
        return np.array(np.broadcast_arrays(*self))

    def beside(self, perturbed: "Values", lever: float) -> "Values":
        """Each number, and then itself plus `lever` times what the perturbed problem changes."""
        base = self.stacked
        change = lever * (perturbed.stacked - base)
        levered = base.copy()
        levered[0] += change[0]
        levered[1:3] += np.abs(change[1:3])
        levered[3] = np.maximum(base[3], np.abs(base[0]))
        return Values(*np.stack([base, levered], axis=-1).reshape(len(base), -1))


@stored_as("Moment(first, second, lag, centred, times)")
@dataclass(frozen=True)
class Moment:
    """E first(T), or E first(T) second(T + lag), or with `centred` the variance of first(T). No times: the limit."""

    first: PathFunctional
    second: PathFunctional | None = None
    lag: float = 0.0
    centred: bool = False
    times: tuple[float, ...] = ()
    peak: float = 0.0  # of its curve at later times, which another request has
    phases: tuple[float, ...] = ()  # of a periodic state, here and below. With none, the mean over the cycle


@stored_as("Histogram(cells, view, times)")
@dataclass(frozen=True)
class Histogram:
    """The probabilities of a density's cells. No times: the stationary ones."""

    cells: Cells
    view: View
    times: tuple[float, ...] = ()
    phases: tuple[float, ...] = ()


@stored_as("Rate(functional)")
@dataclass(frozen=True)
class Rate:
    """The stationary rate at which a functional accumulates."""

    functional: PathFunctional
    phases: tuple[float, ...] = ()


@stored_as("Power(first, second, frequencies)")
@dataclass(frozen=True)
class Power:
    """The cross spectrum of two observables, which at frequency 0 is their growth rate: its real part, or the other."""

    first: Node
    second: Node
    frequencies: tuple[float, ...] = (0.0,)
    is_imaginary: bool = False


@stored_as("Wander(integrand)")
@dataclass(frozen=True)
class Corrector:
    """The corrector U of ∫g dt = Brownian motion + U(start) − U(now), from the Poisson equation −L U = g − E g.

    Its numbers are the mean of g, the growth rate, and the size of U.
    """

    integrand: Node


@stored_as("Exit()")
@dataclass(frozen=True)
class Exit:
    """One over the mean time until absorption. Unlike the time, it is linear in the grid's error."""


@stored_as("Escape(side)")
@dataclass(frozen=True)
class Escape:
    """The probability that `side` is 1 where a path is absorbed."""

    side: Node


@stored_as("Flux(speed, place, key, offset)")
@dataclass(frozen=True)
class Flux:
    """The stationary mean of `speed` where a state plus `offset` is `place`, per unit of it. Rice's formula is one."""

    speed: Node
    place: float
    key: str = "q"
    offset: Node = ZERO  # of the other states
    phases: tuple[float, ...] = ()

    @property
    def gap(self) -> Node:
        return variable(self.key) + self.offset - self.place


Request = Moment | Histogram | Rate | Power | Corrector | Exit | Escape | Flux


def is_transient(request: Request) -> bool:
    return isinstance(request, Moment | Histogram) and bool(request.times)


def takes_time_steps(request: Request) -> bool:
    return is_transient(request) or (isinstance(request, Moment) and request.lag > 0)


def is_timed(dynamics: Dynamics, request: Request) -> bool:
    """Whether a request's equations vary in time, which only steps can follow."""
    return any("t" in node.variables for node in (*dynamics.coefficients, *observables(request)))


def observables(request: Request) -> Iterator[Node]:
    for part in vars(request).values():
        if isinstance(part, PathFunctional):
            yield from (part.final, part.integral, part.jump)
        elif isinstance(part, Node):
            yield part


def states_read(request: Request) -> set[str]:
    nodes = request.view.nodes if isinstance(request, Histogram) else [request.gap] if isinstance(request, Flux) else []
    return {key for node in (*nodes, *observables(request)) for key in node.variables}


def counts(request: Request) -> bool:
    """Whether a request counts every impact, or every exit."""
    return any(getattr(part, "jump", ZERO) == ONE for part in vars(request).values())


def feels_corners(request: Request) -> bool:
    """Whether a request counts what happens at a wall however slowly, so that the very corner matters."""

    def jumps(node: Node) -> bool:
        if node.operation == "multiply" and Y in node.operands:
            return False
        return node.name == "plastic" or bool(node.is_truth_value) or any(map(jumps, node.operands))

    return counts(request) or any(map(jumps, observables(request)))


def _breaks(node: Node) -> Iterator[Node]:
    """An expression's switches, less those inside a comparison, which show only where that flips."""
    if node.operation in COMPARISONS or node.operation == "sign":
        yield from switches(node)
        return
    if node.operation in ("abs", "minimum", "maximum"):
        yield reduce(Node.__sub__, node.operands)
    yield from (switch for operand in node.operands for switch in _breaks(operand))


def is_rough(dynamics: Dynamics, request: Request, grid_has_zeros: bool) -> bool:
    """Whether an observable or the drift jumps or kinks between nodes. A wall, or a node at 0, is no trouble."""

    def is_on_nodes(switch: Node) -> bool:
        low, high = dynamics.bounds("q")
        if switch.variables == {"q"} and math.isfinite(high - low):
            inside = np.linspace(*stretch((low, high), 1 - 1e-9), 2001)
            inside = np.union1d(inside, np.clip(all_roots(switches(switch, kinks=True), "q", inside), *inside[[0, -1]]))
            if not roots(switch, "q", inside):
                return True
        return switch.variables <= {"t"} or (switch.operation == "variable" and grid_has_zeros)

    nodes = *observables(request), *dynamics.coefficients
    return not all(is_on_nodes(switch) for node in nodes for switch in _breaks(node))


def vectors_needed(dynamics: Dynamics, requests: Sequence[Request]) -> int:
    """An upper estimate of the grid functions that are held at once, the solver's own aside."""
    if not any(map(takes_time_steps, requests)):
        is_complex = any(isinstance(request, Power) and any(request.frequencies) for request in requests)
        return 60 if is_complex else 12
    moments = [request for request in requests if isinstance(request, Moment)]
    products = [moment for moment in moments if moment.centred or moment.second]
    carried = {part for moment in products for part in (moment.first, moment.second) if part and part.accumulates}
    backward = sum(len(moment.times) if dynamics.depends_on_time else 1 for moment in moments if moment.lag)
    return 12 * (1 + len(carried)) + 4 * (len(moments) + 2 * len(products) + backward)


def with_times_of(request: Request, other: Request | None) -> Request:
    """A request with the times and the peak of another, or with none."""
    defaults = (("times", ()), ("peak", 0.0))
    changes = {name: getattr(other, name, empty) for name, empty in defaults if hasattr(request, name)}
    return replace(request, **changes)  # type: ignore[arg-type]
