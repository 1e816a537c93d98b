"""The memory of rainflow counters, and the reference for kernels/rainflow.h, cycles.h and residues.cu.

Each counter has these words for each path: the depth of its stack, a tally for each stretch of time, and the stack.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpufk.backends import Backend
from gpufk.backends.base import Array

BINS = 64
WORDS_OF_A_TALLY = 1 + BINS  # the damage, and the cycles in each bin of amplitude
_LEAST_REVERSAL = 1e-12
_DEEPER_PAST = 256  # points. The residue of n turning points in a stationary signal has about 2 log n
_WORK_OF_A_PATH = 2000


class FatigueCurve(NamedTuple):
    """The damage of a cycle is (range × per_range)^exponent, and its bin is range × bins_per_range."""

    exponent: float
    per_range: float
    bins_per_range: float

    def damage(self, span: Any) -> Any:
        return (span * self.per_range) ** self.exponent


def words_of(tallies: int, capacity: int) -> int:
    return 1 + tallies * WORDS_OF_A_TALLY + 2 * capacity


class StackOverflow(Exception):
    pass


@dataclass
class _Counter:
    curve: FatigueCurve
    stack: np.ndarray
    tally: np.ndarray
    depth: int
    top: float
    latest: float
    weight: float = 1.0

    def _point(self, below: int) -> float:
        return self.stack[2 * (self.depth - below)]

    def closing_range(self) -> float:
        if self.depth < 2:
            return 0.0
        inner = abs(self.top - self._point(1))
        return inner if inner <= abs(self._point(1) - self._point(2)) else 0.0

    def _count(self, span: float, damage: float, cycles: float) -> None:
        place = span * self.curve.bins_per_range
        self.tally[0] += self.weight * cycles * damage
        self.tally[1 + (int(place) if place < BINS else BINS - 1)] += self.weight * cycles

    def count_the_open_range(self, cycles: float) -> None:
        if span := abs(self.latest - self.top):
            self._count(span, self.curve.damage(span), cycles)

    def follow(self, value: float) -> None:
        if (value - self.latest) * (self.latest - self.top) < 0:
            self._turn()
        self.latest = value
        while 0 < (inner := self.closing_range()) <= abs(value - self.top):
            self._count(inner, self.stack[2 * self.depth - 1], 0.5)
            self._count(abs(self._point(1) - self._point(2)), self.stack[2 * self.depth - 3], -0.5)
            self.top = self._point(2)
            self.depth -= 2

    def _turn(self) -> None:
        if 2 * self.depth + 2 > len(self.stack):
            raise StackOverflow
        span = abs(self.latest - self.top)
        self._count(span, damage := self.curve.damage(span), 0.5)
        self.stack[2 * self.depth : 2 * self.depth + 2] = self.top, damage
        self.depth, self.top = self.depth + 1, self.latest


class Cycles(NamedTuple):
    """The counters as a step on NumPy finds them."""

    memory: np.ndarray  # [word, counter, path]
    tallies: int
    paths: np.ndarray  # the index of each lane's
    is_running: np.ndarray


def count_cycles(counter: int, _: Any, cycles: Cycles, *arguments: Any) -> list[np.ndarray]:
    """Follow the points of a step. The arguments and the results are those of kernels/cycles.h."""
    rows = np.array(np.broadcast_arrays(*arguments, cycles.paths)[:-1], float)
    for lane in np.flatnonzero(cycles.is_running & (rows[0] != 0)):
        _, tally, exponent, per_range, bins_per_range, top, latest, *points = rows[:, lane]
        words, curve = cycles.memory[:, counter, cycles.paths[lane]], FatigueCurve(exponent, per_range, bins_per_range)
        stack, own_tally = words[words_of(cycles.tallies, 0) :], words[words_of(int(tally), 0) :]
        own = _Counter(curve, stack, own_tally, int(words[0]), top, latest)
        for point in points:
            if abs(point - own.latest) > _LEAST_REVERSAL * (abs(own.latest) + abs(own.top)):
                own.follow(point)
        words[0], rows[5:7, lane] = own.depth, (own.top, own.latest)
    return list(rows[5:7])


def gains_from_a_past(backend: Backend, curve: FatigueCurve, memory: Array, tallies: int, ends: Array) -> Array:
    """What a long past would add to each path's tally over a window. Arrays are [word, ..., block, path].

    A path that began a short while ago misses the largest cycles, which close ranges that were opened long before.
    The residues of the other paths in its block serve as that past. `ends` has the top and the latest value at the
    end of the window, and the highest and the lowest value before it.
    """
    xp, shape = backend.xp, ends.shape[1:]
    memory, ends = (xp.ascontiguousarray(part.reshape(len(part), -1)) for part in (memory, ends))
    paths, size, capacity = ends.shape[1], shape[-1], len(memory) // 2 + _DEEPER_PAST
    gains, stacks = xp.zeros((WORDS_OF_A_TALLY, paths)), xp.empty((paths // size, 2, 2 * capacity))
    if backend.compiles:
        arguments = size, paths, tallies, capacity, *map(float, curve), memory, ends, stacks, gains
        backend.module("residues.cu").launch("join_residues", paths // size, _WORK_OF_A_PATH * size, *arguments)
        return gains.reshape(-1, *shape)
    for block, (of_past, of_path) in enumerate(stacks):
        past = _Counter(curve, of_past, gains[:, 0], 0, *[ends[2, block * size]] * 2)
        for n in range(2 * size):  # the first round only builds up a past
            path = block * size + n % size
            past.tally = gains[:, path]
            residue = [*memory[words_of(tallies, 0) :: 2, path][: int(memory[0, path])], *ends[:2, path]]
            _follow_residue(past, n >= size, ends[2:, path], residue)
            if n >= size:
                _follow_residue(
                    _Counter(curve, of_path, past.tally, 0, *[ends[2, path]] * 2), -1, ends[2:, path], residue
                )
    return gains.reshape(-1, *shape)


def _follow_residue(counter: _Counter, weight: float, earlier_range: Iterable[float], residue: Iterable[float]) -> None:
    counter.weight = 0
    for point in earlier_range:
        counter.follow(point)
    counter.weight = weight
    counter.count_the_open_range(-0.5)
    for point in residue:
        counter.follow(point)
    counter.count_the_open_range(0.5)
