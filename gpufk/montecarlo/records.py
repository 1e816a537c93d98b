"""What the paths must record, and reading it back as functionals."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.functionals import PathFunctional, discounted
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.errors import NotFinite
from gpufk.problem import dynamics as terms
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, evaluate, variable
from gpufk.problem.methods import MonteCarlo

from .program import DELTA, ELAPSED, STEPS, TOTALS, Q, Variant, Y


def without_exact_integrals(dynamics: Dynamics, functional: PathFunctional) -> PathFunctional:
    """The integrals of y and of y*plastic are part of the state, which knows them with no step error."""
    if functional.discount or dynamics.slip != ZERO:
        return functional
    slid = terms.DELTA if dynamics.wall == "yield" else ZERO
    exact = {terms.Y: terms.Q + slid - dynamics.start[0], terms.Y * terms.PLASTIC: slid, terms.PLASTIC * terms.Y: slid}
    if functional.integral not in exact:
        return functional
    return replace(functional, final=functional.final + exact[functional.integral], integral=ZERO)


class Needs:
    """Collects what the statistics of one run ask for."""

    def __init__(self) -> None:
        self.times: set[float] = set()
        self.frequency = 0.0  # the highest that the steps must follow
        self._integrands: list[Node] = []
        self._jumps: list[Node] = []
        self._watched: list[Node] = []

    def value(self, functional: PathFunctional, times: Iterable[float]) -> None:
        self.times.update(map(float, times))
        for node, known in (
            (discounted(functional.integral, functional.discount), self._integrands),
            (functional.jump, self._jumps),
        ):
            if node != ZERO and node not in known:
                known.append(node)

    def peak(self, functional: PathFunctional, times: Iterable[float]) -> None:
        self.value(functional, times)
        if (node := _running_value(functional, self._integrands)) not in self._watched:
            self._watched.append(node)

    def variant(self, dynamics: Dynamics, method: MonteCarlo, exits: bool = False) -> Variant:
        channels = tuple(self._integrands), tuple(self._jumps), tuple(self._watched)
        return Variant(dynamics, *channels, exits, method.scheme == "fixed", method.precision == "single")


def _running_value(functional: PathFunctional, integrands: Any) -> Node:
    node = discounted(functional.final, functional.discount)
    if functional.integral == ZERO:
        return node
    return node + variable(f"integral[{integrands.index(discounted(functional.integral, functional.discount))}]")


class Records:
    """A batch of paths at its marks. Every array is [time, block, path in the block]."""

    def __init__(self, raw: Array, blocks: int, marks: np.ndarray, variant: Variant, backend: Backend) -> None:
        self._raw, self._marks, self._variant = raw.reshape(*raw.shape[:2], blocks, -1), marks, variant
        self.backend, self.xp, self.paths = backend, backend.xp, raw.shape[-1]
        if not self.xp.isfinite(raw[-1, :TOTALS]).all():
            advice = ", or shorten dt" * variant.fixed
            raise NotFinite(
                f"a path blew up, or its drift was not a number: {variant.dynamics.advice_on_blowing_up}{advice}"
            )

    def _channel(self, channel: int, times: Any) -> Array:
        return self._raw[:, channel][self.backend.to_device(np.searchsorted(self._marks, times))]

    def value(self, functional: PathFunctional, times: Any) -> Array:
        variant, dynamics = self._variant, self._variant.dynamics
        node = _running_value(functional, variant.integrands)
        channels = {"q": Q, "y": Y, "delta": DELTA} | {
            f"integral[{n}]": TOTALS + n for n in range(len(variant.integrands))
        }
        state = {name: self._channel(channel, times) for name, channel in channels.items() if name in node.variables}
        if "t" in node.variables:
            state["t"] = self.backend.to_device(times, float)[:, None, None]
        if "plastic" in node.variables:
            q, y = self._channel(Q, times), self._channel(Y, times)
            state["plastic"] = (
                (self.on_wall(q, dynamics.high) & (y > 0)) | (self.on_wall(q, dynamics.low) & (y < 0))
            ) * 1.0
            state["plastic"] *= dynamics.wall == "yield"
        if variant.single and "q" in state and dynamics.wall != "none":  # `abs(z) >= bound` must hold on the bound
            for wall in (dynamics.low, dynamics.high):
                state["q"] = self.xp.where(self.on_wall(state["q"], wall), wall, state["q"])
        values = evaluate(node, state, self.xp) + self.xp.zeros((len(times), *self._raw.shape[2:]))
        if functional.jump != ZERO:
            values += self._channel(TOTALS + len(variant.integrands) + variant.jumps.index(functional.jump), times)
        return values

    def rounded(self, value: float) -> float:
        """A wall or a level, as the paths saw it."""
        return float(np.float32(min(max(value, -1e38), 1e38))) if self._variant.single else value

    def on_wall(self, q: Array, wall: float) -> Array:
        return q == self.rounded(wall)

    def peak(self, functional: PathFunctional, times: Any) -> Array:
        variant = self._variant
        number = variant.watched.index(_running_value(functional, variant.integrands))
        return self._channel(variant.channels - len(variant.watched) + number, times)

    def clock(self) -> Array:
        """When each path passed each mark after the start. A peak that is not a number passes them all at once."""
        return self.xp.cumsum(self._raw[1:, ELAPSED], axis=0) + 0 * self._raw[1:, -1]

    def steps(self) -> Array:
        return self._raw[-1:, STEPS]

    def centred(self, values: Array) -> Array:
        """Less their block's mean, and scaled so that the product of two has the covariance as its mean."""
        count = values.shape[-1]
        return (values - values.mean(axis=-1, keepdims=True)) * (count / (count - 1)) ** 0.5
