"""The NumPy twin of kernels/paths.cu and path_observe.h, which explain it. It draws the same paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from gpufk.backends import Backend
from gpufk.problem.expressions import ZERO, evaluate

from .feeds import Inputs
from .numpy_random import normals
from .program import ELAPSED, FIRST_STATE, STEPS, STEPS_PER_ROUND, Program, exit_too_late

State = dict[str, Any]
SLACK = 1e-7
_STARTING_DRAW = 0xFFFFFFFF


class NumpyPaths:
    def __init__(self, program: Program, backend: Backend) -> None:
        self.program, self.backend = program, backend

    def run(self, first_path: int, paths: int, heartbeat: Callable[[], None], inputs: Inputs | None = None) -> ndarray:
        """records[mark, channel, path]."""
        inputs = inputs or self.program.feeds.for_paths(self.program.seed, first_path, paths, self.backend)
        with np.errstate(all="ignore"):
            batch = self.program.variant.numpy_batch(self.program, first_path, paths, inputs)
            while batch.drop_finished():
                heartbeat()
                batch.run_round()
        return batch.records


class Batch(ABC):
    """`live` holds the unfinished paths, in the layout of a record. A subclass moves them."""

    normals_per_step: int
    first_peak_normal: int

    def __init__(self, program: Program, first_path: int, paths: int, inputs: Inputs) -> None:
        self.program, self.drawn, self.round = program, inputs.drawn, 0
        self.variant: Any = program.variant
        self.tables: Any = program.tables
        self.dynamics: Any = self.variant.dynamics
        self.firsts = self.variant.firsts
        self.records = np.empty((len(program.legs), self.variant.channels, paths))
        self.index, self.mark = np.arange(paths, dtype=np.uint64), np.zeros(paths, dtype=int)
        self.live = np.zeros((self.variant.channels, paths))
        self.numbers = (
            inputs.starts[:, -1].astype(np.uint64) if self.variant.given else np.uint64(first_path) + self.index
        )
        for n, law in enumerate(self.dynamics.laws.values()):
            start = law.drawn(*self.starting_normals(1 + n)[:2]) if law.is_random else law.centre
            self.live[FIRST_STATE + n] = inputs.starts[:, n] if self.variant.given else start
        self.begin()
        for n, node in enumerate(self.variant.watched):
            self.live[self.firsts["peak"] + n] = self.height(n, evaluate(node, self.state()))
        self.records[0] = self.live
        if self.variant.watches_levels and self.variant.starts_at_random:
            self.pass_levels(np.zeros(paths))

    @abstractmethod
    def begin(self) -> None: ...

    @abstractmethod
    def move(self, remaining: ndarray, drawn: list[ndarray]) -> ndarray:
        """Take a step, call `observe`, and return its length."""

    def starting_normals(self, draw: int) -> ndarray:
        return np.array(normals(self.program.seed, self.numbers[self.index], 0, _STARTING_DRAW - draw))

    def keep(self, going: ndarray) -> None:
        self.index, self.mark, self.live = self.index[going], self.mark[going], self.live[:, going]

    def drop_finished(self) -> bool:
        if not (going := self.mark < len(self.program.legs) - 1).all():
            self.keep(going)
        return len(self.index) > 0

    def run_round(self) -> None:
        each, paths = self.normals_per_step, self.numbers[self.index]
        draws = range(STEPS_PER_ROUND * each // 4)
        drawn = [row for draw in draws for row in normals(self.program.seed, paths, self.round, draw)]
        for n in range(STEPS_PER_ROUND):
            self.step(drawn[n * each : (n + 1) * each])
        self.round += 1

    def state(self) -> State:
        names = [*self.dynamics.laws, *(f"integral[{n}]" for n in range(len(self.variant.integrands)))]
        start, _, _, level = self.program.legs[self.mark].T
        values = self.live[FIRST_STATE : self.firsts["jump"]].copy()
        return dict(zip(names, values, strict=True)) | {"t": start + self.live[ELAPSED], "level": level}

    def step(self, drawn: list[ndarray]) -> None:
        remaining = self.program.legs[self.mark, 1] - self.live[ELAPSED]
        h = self.move(remaining, drawn)
        self.live[STEPS] += 1
        if self.pass_marks(~(h * (1 + 2 * SLACK * self.variant.fixed) < remaining)) and self.variant.exits:
            raise exit_too_late()
        if self.variant.watches_levels:
            self.pass_levels(h)

    def height(self, n: int, value: Any) -> Any:
        return value if n in self.variant.signed else np.abs(value)

    def observe(self, before: State, h: ndarray, drawn: list[ndarray]) -> None:
        variant = self.variant
        if not (variant.integrands or variant.watched or variant.counted):
            return
        after = self.state()
        first, last = (state | {"t": before["t"] + h / 2} for state in (before, after))
        for n, node in enumerate(variant.integrands):
            self.live[self.firsts["integral"] + n] += h / 2 * (evaluate(node, first) + evaluate(node, last))
            after[f"integral[{n}]"] = self.live[self.firsts["integral"] + n]
        for n, node in enumerate(variant.watched):
            a, b = evaluate(node, before), evaluate(node, after)
            peak = np.maximum(self.height(n, a), self.height(n, b))
            if variant.watched_rates[n] != ZERO:
                peak = self.smooth_peak(n, before, after, a, b, h, peak)
            if variant.has_rough_peaks:
                peak = peak + self.rough_lift(n, first, last, a, b, h, drawn[self.first_peak_normal :])
            self.live[self.firsts["peak"] + n] = np.maximum(self.live[self.firsts["peak"] + n], peak)
        for n, node in enumerate(variant.counted):
            self.live[self.firsts["count"] + n] += (evaluate(node, before) < 0) & (evaluate(node, after) >= 0)

    def smooth_peak(self, n: int, before: State, after: State, a: Any, b: Any, h: ndarray, peak: Any) -> ndarray:
        first, last = (h * evaluate(self.variant.watched_rates[n], state) for state in (before, after))
        cubic = first + last - 2 * (b - a)
        square = (b - a) - first - cubic
        root = -(square + np.copysign(np.sqrt(np.fmax(square * square - 3 * cubic * first, 0)), square))
        at = np.fmin(np.fmax([root / (3 * cubic), first / root], 0), 1)
        turning = self.height(n, a + at * (first + at * (square + at * cubic))).max(axis=0)
        lift = self.variant.lift * np.abs(evaluate(self.variant.rate_roughness[n], before)) * h**1.5
        may_turn = (first * last < 0) | ((b - a) * (first + last) * 3 < (first + last) ** 2)
        return np.where(may_turn, np.maximum(turning + lift * (first * last < 0), peak), peak)

    def rough_lift(
        self, n: int, before: State, after: State, a: Any, b: Any, h: ndarray, drawn: list[ndarray]
    ) -> ndarray:
        spread = h * (drawn[0] ** 2 + drawn[1] ** 2)
        variance = sum(evaluate(self.variant.roughness[n], state) ** 2 for state in (before, after)) / 2
        width = np.sqrt((b - a) ** 2 + variance * spread)
        if self.variant.has_uneven_peaks:
            slope = evaluate(self.variant.variance_slopes[n], before) / 4
            slope = slope if n in self.variant.signed else slope * np.copysign(1, a + b)
            width = np.sqrt(
                (b - a) ** 2 + (variance + np.fmin(np.fmax(slope * width, -variance / 2), variance)) * spread
            )
        return (width - np.abs(b - a)) / 2

    def pass_marks(self, arrived: ndarray) -> bool:
        arrived = np.flatnonzero(arrived & (self.mark < len(self.program.legs) - 1))
        self.mark[arrived] += 1
        self.records[self.mark[arrived], :, self.index[arrived]] = self.live[:, arrived].T
        self.live[ELAPSED, arrived] = 0
        return len(arrived) > 0

    def pass_levels(self, h: ndarray) -> None:
        def reached() -> ndarray:
            return ~(self.live[self.firsts["peak"]] < self.program.legs[self.mark, 3])

        half = reached() * h / 2
        self.live[ELAPSED] -= half
        while self.pass_marks(reached()):
            pass
        self.live[ELAPSED] += half
