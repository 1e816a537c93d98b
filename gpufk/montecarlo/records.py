"""What the paths must record, and reading it back as functionals."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.functionals import PathFunctional, discounted
from gpufk.analysis.oscillator import DELTA, PLASTIC, Oscillator, Q, Y
from gpufk.analysis.passages import Passage
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.errors import NotFinite
from gpufk.problem.expressions import ZERO, Node, evaluate, switches, variable
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.motion import Motion

from .general.variant import GeneralVariant
from .oscillator.variant import OscillatorVariant
from .program import ELAPSED, FIRST_STATE, STEPS, Variant


def without_exact_integrals(dynamics: Motion, functional: PathFunctional) -> PathFunctional:
    """An oscillator's integrals of y and of y*plastic are part of its state, which knows them with no step error."""
    if not isinstance(dynamics, Oscillator) or functional.discount or dynamics.slip != ZERO:
        return functional
    slid = DELTA if dynamics.yields else ZERO
    exact = {Y * PLASTIC: slid, PLASTIC * Y: slid}
    if not dynamics.starts[0].is_random:
        exact[Y] = Q + slid - dynamics.start[0]
    if functional.integral not in exact:
        return functional
    return replace(functional, final=functional.final + exact[functional.integral], integral=ZERO)


def kind_of_variant(dynamics: Motion) -> type[Variant]:
    return OscillatorVariant if isinstance(dynamics, Oscillator) else GeneralVariant


class Needs:
    """Collects what the statistics of one run ask for."""

    def __init__(self) -> None:
        self.times: set[float] = set()
        self.frequency = 0.0  # the highest that the steps must follow
        self.sharp: set[str] = set()
        self._integrands: list[Node] = []
        self._jumps: list[Node] = []
        self._watched: list[tuple[Node, bool]] = []
        self._counted: list[Node] = []

    def value(self, functional: PathFunctional, times: Iterable[float]) -> None:
        self.times.update(map(float, times))
        self.sharp.update(key for switch in switches(functional.final) for key in switch.variables)
        for node, known in (
            (discounted(functional.integral, functional.discount), self._integrands),
            (functional.jump, self._jumps),
        ):
            if node != ZERO and node not in known:
                known.append(node)

    def peak(self, passage: Passage, times: Iterable[float]) -> None:
        self.value(passage.functional, times)
        if (watch := (_running_value(passage.functional, self._integrands), passage.signed)) not in self._watched:
            self._watched.append(watch)

    def count(self, node: Node, times: Iterable[float]) -> None:
        self.times.update(map(float, times))
        if node not in self._counted:
            self._counted.append(node)

    def variant(self, dynamics: Motion, method: MonteCarlo, exits: bool = False) -> Variant:
        return kind_of_variant(dynamics)(
            dynamics,
            tuple(self._integrands),
            tuple(self._jumps),
            tuple(node for node, _ in self._watched),
            frozenset(n for n, (_, signed) in enumerate(self._watched) if signed),
            tuple(self._counted),
            exits,
            sharp=frozenset(self.sharp),
            fixed=method.scheme == "fixed",
            single=method.precision == "single",
        )


def _running_value(functional: PathFunctional, integrands: Any) -> Node:
    node = discounted(functional.final, functional.discount)
    if functional.integral == ZERO:
        return node
    return node + variable(f"integral[{integrands.index(discounted(functional.integral, functional.discount))}]")


class Records:
    """A batch of paths at its marks. Every array is [time, block, path in the block].

    Whoever gives paths their starts also decides what it means if some of them are not finite.
    """

    def __init__(self, raw: Array, blocks: int, marks: np.ndarray, variant: Variant, backend: Backend) -> None:
        self._raw, self._marks, self._variant = raw.reshape(*raw.shape[:2], blocks, -1), marks, variant
        self.backend, self.xp, self.paths = backend, backend.xp, raw.shape[-1]
        if not variant.given and not self.xp.isfinite(raw[-1, : variant.firsts["integral"]]).all():
            advice = ", or shorten dt" * variant.fixed
            raise NotFinite(
                f"a path blew up, or its drift was not a number: {variant.dynamics.advice_on_blowing_up}{advice}"
            )

    def _channel(self, channel: int, times: Any) -> Array:
        """With no times, at every mark after the start."""
        if times is None:
            return self._raw[1:, channel]
        return self._raw[:, channel][self.backend.to_device(np.searchsorted(self._marks, times))]

    def value(self, functional: PathFunctional, times: Any, clock: Array | None = None) -> Array:
        """`clock` is the time of each path, where that may be earlier than its mark's."""
        variant, dynamics = self._variant, self._variant.dynamics
        node = _running_value(functional, variant.integrands)
        read = node.variables | ({"q", "y"} if "plastic" in node.variables else set())
        names = [*dynamics.laws, *(f"integral[{n}]" for n in range(len(variant.integrands)))]
        state = {name: self._channel(FIRST_STATE + n, times) for n, name in enumerate(names) if name in read}
        for key in (key for key in dynamics.laws if key in read and variant.single):
            for wall in filter(math.isfinite, dynamics.bounds(key)):  # `abs(z) >= bound` must hold on the bound
                state[key] = self.xp.where(state[key] == self.rounded(wall), wall, state[key])
        if "t" in read:
            state["t"] = self.backend.to_device(times, float)[:, None, None] if clock is None else clock
        if "plastic" in read:
            (low, high), q, y = dynamics.bounds("q"), state["q"], state["y"]
            state["plastic"] = (((q == high) & (y > 0)) | ((q == low) & (y < 0))) * float(dynamics.yields)
        values = evaluate(node, state, self.xp) + self.xp.zeros(
            (len(self._raw) - 1 if times is None else len(times), *self._raw.shape[2:])
        )
        if functional.jump != ZERO:
            values += self._channel(variant.firsts["jump"] + variant.jumps.index(functional.jump), times)
        return values

    def rounded(self, value: float) -> float:
        """A wall or a level, as the paths saw it."""
        return float(np.float32(min(max(value, -1e38), 1e38))) if self._variant.single else value

    def peak(self, passage: Passage, times: Any) -> Array:
        variant = self._variant
        watches = [(node, n in variant.signed) for n, node in enumerate(variant.watched)]
        number = watches.index((_running_value(passage.functional, variant.integrands), passage.signed))
        return self._channel(variant.firsts["peak"] + number, times)

    def count(self, node: Node, times: Any) -> Array:
        return self._channel(self._variant.firsts["count"] + self._variant.counted.index(node), times)

    def clock(self) -> Array:
        """When each path passed each mark after the start. A peak that is not a number passes them all at once."""
        return self.xp.cumsum(self._raw[1:, ELAPSED], axis=0) + 0 * self._raw[1:, -1]

    def steps(self) -> Array:
        return self._raw[-1:, STEPS]

    def centred(self, values: Array) -> Array:
        """Less their block's mean, and scaled so that the product of two has the covariance as its mean."""
        count = values.shape[-1]
        return (values - values.mean(axis=-1, keepdims=True)) * (count / (count - 1)) ** 0.5
