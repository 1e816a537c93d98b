"""What the paths must record, and reading it back as functionals."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.functionals import PathFunctional, discounted
from gpufk.analysis.passages import Passage
from gpufk.backends import Backend
from gpufk.backends.base import Array
from gpufk.base.errors import NotFinite
from gpufk.base.per_point import PerPoint, isfinite, values_of
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, evaluate, substituted, switches, with_variables
from gpufk.problem.methods import MOST_PATHS, MonteCarlo
from gpufk.problem.oscillator import DELTA, PLASTIC, Q, Y

from .accumulators import Accumulator, ImpactSum, Integral, Rainflow, RunningMaximum, value_of
from .accumulators.cycles import HIGHEST, LATEST, LOWEST, TOP
from .rainflow import BINS, WORDS_OF_A_TALLY, FatigueCurve, gains_from_a_past, words_of
from .schemes.linear import LinearVariant
from .schemes.splitting import SplittingVariant
from .variant import ELAPSED, FIRST_VARIABLE, STEPS, Variant


def without_exact_integrals(dynamics: Dynamics, functional: PathFunctional) -> PathFunctional:
    """An oscillator's integrals of y and of y*plastic are part of its state, which knows them with no step error."""
    mass = dynamics.oscillator
    if not mass or functional.discount or mass.slips:
        return functional
    slid = DELTA if mass.yields else ZERO
    exact = {Y * PLASTIC: slid, PLASTIC * Y: slid}
    if not mass.starts[0].is_random:
        exact[Y] = (Q + slid - mass.start[0]) * (1 / mass.mobility)
    if functional.integral not in exact:
        return functional
    return replace(functional, final=functional.final + exact[functional.integral], integral=ZERO)


def kind_of_variant(dynamics: Dynamics) -> type[Variant]:
    return LinearVariant if dynamics.mass else SplittingVariant


class Needs:
    """Collects what the statistics of one run ask for."""

    def __init__(self) -> None:
        self.times: set[float] = set()
        self.frequency = 0.0  # the highest that the steps must follow
        self.locates_levels = False  # whether steps close in on the level at which a path ends
        self.sharp: set[str] = set()  # states in which a score jumps
        self.accumulators: list[Accumulator] = []
        self.curves: dict[Rainflow, FatigueCurve] = {}  # in the order of those accumulators
        self.samples_a_path = 1.0  # that an average along a path counts as, when its steps are guessed

    def accumulated(self, accumulator: Accumulator, times: Iterable[float]) -> Node:
        """Ask for an accumulator at some times, and return the variable that holds its value."""
        self.times.update(map(float, times))
        if accumulator not in self.accumulators:
            self.accumulators.append(accumulator)
        return value_of(self.accumulators.index(accumulator))

    def value(self, functional: PathFunctional, times: Iterable[float]) -> None:
        self.times.update(map(float, times))
        self.sharp.update(key for switch in switches(functional.final) for key in switch.variables)
        for accumulator in _sums_in(functional):
            self.accumulated(accumulator, ())

    def peak(self, passage: Passage, times: Iterable[float]) -> Node:
        self.value(passage.functional, times)
        return self.accumulated(_maximum_of(passage, self.accumulators), ())

    def cycles(self, counter: Rainflow, largest_amplitude: float) -> FatigueCurve:
        """Ask for a rainflow count, with bins up to that amplitude."""
        self.accumulated(counter, counter.times)
        per_range = 0.5 * counter.strength ** (-1 / counter.exponent)
        return self.curves.setdefault(
            counter, FatigueCurve(counter.exponent, per_range, 0.5 * BINS / largest_amplitude)
        )

    def stepping(self, method: MonteCarlo) -> MonteCarlo:
        """The method for whose paths the first steps are guessed, since averages have the error of many more."""
        return replace(method, paths=min(round(method.paths * self.samples_a_path), MOST_PATHS))

    def variant(self, dynamics: Dynamics, method: MonteCarlo, exits: bool = False) -> Variant:
        return kind_of_variant(dynamics)(
            dynamics,
            tuple(self.accumulators),
            exits,
            locates_levels=self.locates_levels,
            sharp=frozenset(self.sharp),
            fixed=method.scheme == "fixed",
            single=method.precision == "single",
        )


def _sums_in(functional: PathFunctional) -> list[Accumulator]:
    sums = Integral(discounted(functional.integral, functional.discount)), ImpactSum(functional.jump)
    return [accumulator for accumulator in sums if accumulator.of != ZERO]


def _running_value(functional: PathFunctional, accumulators: Sequence[Accumulator]) -> Node:
    """A functional as an expression in the states, the time and the values of accumulators."""
    sums = (value_of(accumulators.index(accumulator)) for accumulator in _sums_in(functional))
    return sum(sums, discounted(functional.final, functional.discount))


def _maximum_of(passage: Passage, accumulators: Sequence[Accumulator]) -> RunningMaximum:
    return RunningMaximum(_running_value(passage.functional, accumulators), passage.signed)


def memory_in(rows: Array, variant: Variant) -> Array:
    """The words of the rainflow counters as [word, counter, ...], from the rows that follow a batch's outputs."""
    words, counters = rows.reshape(len(rows) * rows.shape[1], *rows.shape[2:]), max(len(variant.counters), 1)
    return words[: len(words) - len(words) % counters].reshape(len(words) // counters, counters, *words.shape[1:])


class Records:
    """A batch of paths at its output times. Every array is [time, block, path in the block].

    For some `points` of a sweep it is [time, point, block, path], and a point that blew up has steps that are not a
    number. Whoever gives paths their starts also decides what it means if some of them are not finite.
    """

    def __init__(
        self,
        raw: Array,
        blocks: int,
        output_times: np.ndarray,
        variant: Variant,
        backend: Backend,
        points: range | None = None,
    ) -> None:
        self._raw = raw.reshape(*raw.shape[:2], *[len(points)] if points else (), blocks, -1)
        if variant.counters:
            self._raw, self._memory = self._raw[: len(output_times)], memory_in(self._raw[len(output_times) :], variant)
        self._output_times = output_times
        self._variant = variant
        self.points = slice(points.start, points.stop) if points else None
        self.backend, self.xp, self.paths = backend, backend.xp, blocks * self._raw.shape[-1]
        last = self._raw[-1, : FIRST_VARIABLE + len(variant.system.states)]
        if points:
            last[STEPS] += (0 * last).sum(axis=0)
        elif not variant.given and not backend.is_finite(last):
            advice = ", or shorten dt" * variant.fixed
            raise NotFinite(
                f"a path blew up, or its drift was not a number: {variant.dynamics.advice_on_blowing_up}{advice}"
            )

    def by_time(self, values: Any) -> Array:
        """A value for each time, to broadcast over the paths."""
        return self.backend.to_device(values, float).reshape(-1, *[1] * (self._raw.ndim - 2))

    def by_point(self, number: Any) -> Any:
        """A number of the model, to broadcast over the paths."""
        if not isinstance(number, PerPoint):
            return number
        return self.backend.to_device(number.values[self.points], float).reshape(-1, 1, 1)

    def _channel(self, channel: int, times: Any) -> Array:
        """One channel at some times or, with none, at every output time after the start. It may be a view."""
        if times is None:
            return self._raw[1:, channel]
        rows = np.searchsorted(self._output_times, times)
        if len(rows) and (np.diff(rows) == 1).all():  # a view spares a pass over memory
            return self._raw[int(rows[0]) : int(rows[-1]) + 1, channel]
        return self._raw[:, channel][self.backend.to_device(rows)]

    def value(self, functional: PathFunctional, times: Any, clock: Array | None = None) -> Array:
        """A functional at some times. It may be a view of the records, and so must not be changed.

        `clock` is each path's time, where that may be earlier than the output time.
        """
        variant, system = self._variant, self._variant.system
        node = substituted(_running_value(functional, variant.accumulators), dict(system.definitions))
        state = {
            name: self._channel(FIRST_VARIABLE + n, times)
            for n, name in enumerate(variant.recorded)
            if name in node.variables
        }
        for key in system.by_key.keys() & state.keys() if variant.single else ():
            for wall in filter(isfinite, system.bounds(key)):  # `abs(z) >= bound` must hold on the bound
                state[key] = self.xp.where(state[key] == self.rounded(wall), self.by_point(wall), state[key])
        if "t" in node.variables:
            state["t"] = self.by_time(times) if clock is None else clock
        if self.points:
            node, numbers = with_variables(node)
            state |= {name: self.by_point(number) for name, number in numbers.items()}
        shape = len(self._raw) - 1 if times is None else len(times), *self._raw.shape[2:]
        values = evaluate(node, state, self.xp)
        return values if getattr(values, "shape", ()) == shape else values + self.xp.zeros(shape)

    def in_turn(self, functional: PathFunctional, times: np.ndarray) -> Array:
        """A functional at one time of each row, such that the paths take all times of the row equally often."""
        values = self.value(functional, times.ravel())
        if times.shape[1] == 1:
            return values
        paths = np.arange(self.paths)
        chosen = self.backend.to_device((2 * paths + 1) * times.shape[1] // (2 * self.paths))
        rows = values.reshape(*times.shape, self.paths)[:, chosen, self.backend.to_device(paths)]
        return rows.reshape(-1, *values.shape[1:])

    def rounded(self, value: Any) -> Any:
        """A wall or a level, as the paths saw it."""
        if self._variant.single:
            in_single = np.clip(values_of(value), -1e38, 1e38).astype(np.float32)
            value = PerPoint(in_single) if isinstance(value, PerPoint) else float(in_single)
        return self.by_point(value)

    def accumulated(self, accumulator: Accumulator, times: Any, slot: int = 0) -> Array:
        name = self._variant.slots[self._variant.accumulators.index(accumulator)][slot]
        return self._channel(FIRST_VARIABLE + self._variant.recorded.index(name), times)

    def extremes(self, counter: Rainflow, times: Any) -> tuple[Array, Array]:
        """The highest and the lowest value that a rainflow counter has seen by each time."""
        latest, highest, lowest = (self.accumulated(counter, times, slot) for slot in (LATEST, HIGHEST, LOWEST))
        return self.xp.maximum(highest, latest), self.xp.minimum(lowest, latest)

    def cycles(self, counter: Rainflow, curve: FatigueCurve, times: Any) -> Array:
        """The damage and then the cycles in each bin, as [time, word, ...], with the residue as half cycles."""
        xp, variant = self.xp, self._variant
        words = self._memory[1 : words_of(variant.tallies, 0), variant.counters.index(counter)]
        totals = xp.cumsum(words.reshape(variant.tallies, WORDS_OF_A_TALLY, *words.shape[1:]), axis=0)
        totals = totals[self.backend.to_device(np.searchsorted(variant.counted_times, times))]
        span = abs(self.accumulated(counter, times, LATEST) - self.accumulated(counter, times, TOP))
        totals[:, 0] += 0.5 * curve.damage(span)
        place = xp.where(span > 0, xp.minimum(xp.floor(span * curve.bins_per_range), BINS - 1), -1)
        totals[:, 1:] += 0.5 * (place[:, None] == self.by_time(np.arange(BINS)))
        return totals

    def cycles_with_a_past(self, counter: Rainflow, curve: FatigueCurve, window: Any) -> Array:
        """The same over a window that ends with the count, as [word, ...], if each path had begun long ago."""
        early, late = self.cycles(counter, curve, window)
        ends = [self.accumulated(counter, window[1:], slot) for slot in (TOP, LATEST)]
        ends = self.xp.concatenate([*ends, *self.extremes(counter, window[:1])])
        memory = self._memory[:, self._variant.counters.index(counter)]
        return late - early + gains_from_a_past(self.backend, curve, memory, self._variant.tallies, ends)

    def peak(self, passage: Passage, times: Any) -> Array:
        peak = self.accumulated(_maximum_of(passage, self._variant.accumulators), times)
        system = self._variant.system
        if system.draws and (ceiling := passage.ceiling(system)):  # a cubic through a step's ends may pass a wall
            return self.xp.minimum(peak, self.value(PathFunctional(ceiling), times))
        return peak

    def clock(self) -> Array:
        """When each path passed each output time after the start.

        A peak that is not a number passes them all at once.
        """
        return (
            self.xp.cumsum(self._raw[1:, ELAPSED], axis=0)
            + 0 * self._raw[1:, FIRST_VARIABLE + self._variant.first_maximum]
        )

    def steps(self) -> Array:
        return self._raw[-1:, STEPS]

    def centred(self, values: Array) -> Array:
        """Values less their block's mean, scaled so that the product of two has the covariance as its mean."""
        count = values.shape[-1]
        return (values - values.mean(axis=-1, keepdims=True)) * (count / (count - 1)) ** 0.5

    def jackknifed(self, function: Callable[..., Array], *scores: Array) -> Array:
        """Tukey's pseudo-values in each block. Their mean is a smooth function of the means of some scores."""
        count = scores[0].shape[-1]
        totals = [score.sum(axis=-1, keepdims=True) for score in scores]
        of_others = function(*((total - score) / (count - 1) for total, score in zip(totals, scores, strict=True)))
        return count * function(*(total / count for total in totals)) - (count - 1) * of_others
