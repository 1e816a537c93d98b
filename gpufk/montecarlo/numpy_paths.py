"""What kernels/paths.cu and sampled_inputs.h do, on NumPy arrays. It runs the same routines on the same numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from gpufk.backends import Backend
from gpufk.base.per_point import values_of
from gpufk.codegen.interpreter import Interpreter
from gpufk.codegen.lines import CYCLES, MODES, ROWS
from gpufk.problem.starts import Law

from .input_samples import SAMPLE_COLUMNS, Inputs
from .lengths import NEVER
from .numpy_random import normals
from .program import STEPS_PER_ROUND, Program, exit_too_late
from .rainflow import Cycles
from .records import memory_in
from .runner import PathRunner
from .variant import ELAPSED, FIRST_VARIABLE, STEPS

_SLACK, _SAMPLE_SLACK = 1e-7, 1e-9
_FIRST_STARTING_DRAW = 0xFFFFFFFE


class NumpyPaths(PathRunner):
    def __init__(self, program: Program, backend: Backend) -> None:
        super().__init__(program, backend)
        self.begin = Interpreter(program.variant.routines.begin, program.settings)
        self.step = Interpreter(program.variant.routines.step, program.settings)

    def _fill(
        self, records: ndarray, capacity: int, first_path: int, heartbeat: Callable[[], None], inputs: Inputs
    ) -> None:
        with np.errstate(all="ignore"):
            batch = _Batch(self, first_path, records, inputs)
            while batch.drop_finished():
                heartbeat()
                batch.run_round()
                batch.refill()


class _Batch:
    """`live` holds the unfinished paths as [channel, path], with their unrecorded variables at the end."""

    def __init__(self, runner: NumpyPaths, first_path: int, records: ndarray, inputs: Inputs) -> None:
        self.runner, self.program, self.variant = runner, runner.program, runner.program.variant
        variant, paths = self.variant, records.shape[-1]
        self.drawn, self.blocks, self.round = inputs.drawn, inputs.blocks, 0
        self.records, self.memory = records, memory_in(records[self.program.outputs :], variant)
        self.live = np.zeros((FIRST_VARIABLE + variant.routines.variables, paths))
        self.rows = {f"path[{n}]": FIRST_VARIABLE + n for n in range(variant.routines.variables)}
        self.index = np.arange(paths, dtype=np.uint64)
        self.output = np.zeros(paths, dtype=int)
        firsts = np.array([0, paths]) if inputs.firsts is None else inputs.firsts
        self.points = np.repeat(np.arange(len(firsts) - 1), np.diff(firsts))
        self.in_point = np.arange(paths) - firsts[self.points]
        self.intervals = self.program.intervals.reshape(len(firsts) - 1, -1, 4)
        self.layout = np.broadcast_to(
            self.program.samples.layout, (len(firsts) - 1, len(variant.system.inputs), SAMPLE_COLUMNS)
        )
        numbers = inputs.starts[:, -1] if variant.is_rare else self.in_point
        self.numbers = numbers.astype(np.uint64) + np.uint64(0 if variant.is_rare else first_path)
        self.modes = np.zeros((len(variant.system.modal.poles) if variant.system.modal else 0, paths), complex)
        self.until_sample, self.sample = np.zeros((2, len(variant.system.inputs), paths))

        for n, law in enumerate(variant.system.laws.values()):
            if inputs.starts is not None:
                self.live[FIRST_VARIABLE + n] = inputs.starts[:, n]
            else:
                pair = normals(self.program.seed, self.numbers, 0, _FIRST_STARTING_DRAW - n)[:2]
                of_paths = Law._make(np.resize(values_of(x), len(firsts) - 1)[self.points] for x in law)
                self.live[FIRST_VARIABLE + n] = of_paths.drawn(*pair)
        self._pass_samples(0.0)
        self._apply(runner.begin, {"is_fresh": 1.0})
        self.records[0] = self.live[: variant.channels]
        if variant.watches_levels and variant.starts_at_random:
            self._pass_levels(np.zeros(paths))

    def drop_finished(self) -> bool:
        """Forget the paths that have passed their last output, and return whether any is left."""
        if not (going := self.output < self.program.outputs - 1).all():
            self.index, self.output, self.live = self.index[going], self.output[going], self.live[:, going]
            self.until_sample, self.sample = self.until_sample[:, going], self.sample[:, going]
            self.modes = self.modes[:, going]
        return len(self.index) > 0

    def _interval(self) -> ndarray:
        """The start, duration, longest step and level of each live path's interval."""
        return self.intervals[self.points[self.index], self.output].T

    def run_round(self) -> None:
        count, paths = self.variant.routines.normals, self.numbers[self.index]
        draws = range(STEPS_PER_ROUND * count // 4)
        drawn = [row for draw in draws for row in normals(self.program.seed, paths, self.round, draw)]
        for first in range(0, len(drawn), count):
            self._step({f"normals[{n}]": drawn[first + n] for n in range(count)})
        self.round += 1
        states = self.live[FIRST_VARIABLE : FIRST_VARIABLE + len(self.variant.system.states)]
        self.live[ELAPSED, ~np.isfinite(states).all(axis=0)] = np.nan

    def refill(self) -> None:
        if self.blocks:
            read = np.zeros((len(self.sample), self.records.shape[-1]), int)
            read[:, self.index] = self.sample
            self.blocks.keep_ahead_of(read[self.variant.spectra])

    def _apply(self, routine: Interpreter, inputs: dict[str, Any]) -> Any:
        """Run a routine on the paths' variables, and return its length of step if it has one."""
        start, duration, longest, level = self._interval()
        clock = {
            ROWS: self.points[self.index],
            MODES: self.modes,
            CYCLES: Cycles(self.memory, self.variant.tallies, self.index, self.output < self.program.outputs - 1),
            "clock.t": start + self.live[ELAPSED],
            "clock.level": level,
            "clock.longest": longest,
            "clock.remaining": np.minimum(duration - self.live[ELAPSED], self.until_sample.min(axis=0, initial=np.inf)),
            "clock.until_output": duration - self.live[ELAPSED],
            "clock.until_pinned": self.until_sample[-1] if len(self.until_sample) else 0.0,
        }
        outputs = routine(inputs | clock | {name: self.live[row].copy() for name, row in self.rows.items()})
        h = outputs.pop("h", None)
        for name, values in outputs.items():
            self.live[self.rows[name]] = values
        return h

    def _step(self, drawn: dict[str, ndarray]) -> None:
        remaining = self._interval()[1] - self.live[ELAPSED]
        h = self._apply(self.runner.step, drawn)
        self.live[ELAPSED] += h
        self.live[STEPS] += 1
        self._pass_samples(h)
        if self._pass_outputs(~(h * (1 + 2 * _SLACK * self.variant.fixed) < remaining)) and self.variant.exits:
            raise exit_too_late()
        if self.variant.watches_levels:
            self._pass_levels(h)

    def _pass_samples(self, h: ndarray | float) -> None:
        self.until_sample -= h
        for k, sampled in enumerate(self.variant.system.inputs):
            layout = self.layout[self.points[self.index], k]
            due = np.flatnonzero(self.until_sample[k] <= _SAMPLE_SLACK * layout[:, 0])
            spacing, intervals, offset, scale, wrap = layout[due].T
            has_more, is_line = self.sample[k, due] < intervals, sampled.kind != "bridge"
            read = self.sample[k, due].astype(int) + np.array([[0], [is_line]])
            at = (offset.astype(int) + (read & wrap.astype(int))) * has_more
            rows = self.index[due] if self.blocks else self.in_point[self.index[due]]
            is_record = sampled.kind == "record"
            ends = self.program.samples.recorded[at] if is_record else self.drawn[rows, at]
            first = FIRST_VARIABLE + self.variant.recorded.index(sampled.keys[0])
            self.live[first, due] = ends[0] * scale * has_more
            if is_line:
                self.live[first + 1, due] = (ends[1] - ends[0]) * (scale / spacing) * has_more
            self.until_sample[k, due] += np.where(has_more, spacing, NEVER)
            self.sample[k, due] += 1

    def _pass_outputs(self, arrived: ndarray) -> bool:
        arrived = np.flatnonzero(arrived & (self.output < self.program.outputs - 1))
        self.output[arrived] += 1
        self.records[self.output[arrived], :, self.index[arrived]] = self.live[: self.variant.channels, arrived].T
        self.live[ELAPSED, arrived] = 0
        return len(arrived) > 0

    def _pass_levels(self, h: ndarray) -> None:
        def reached() -> ndarray:
            return ~(self.live[FIRST_VARIABLE + self.variant.first_maximum] < self._interval()[3])

        half = reached() * h / 2
        self.live[ELAPSED] -= half
        while self._pass_outputs(reached()):
            pass
        self.live[ELAPSED] += half
