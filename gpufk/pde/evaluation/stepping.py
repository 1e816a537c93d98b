"""Marching E u′ = L u + source in time, by an L-stable Runge-Kutta method or by implicit Euler."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from gpufk.backends.base import Array
from gpufk.base.errors import SolverError
from gpufk.base.keys import stored_as
from gpufk.services.checkpoint import Checkpoint
from gpufk.services.context import Context

from .reduction import Krylov
from .space import Space

Steps = list[tuple[float, float, int]]  # runs of equal steps: (start, length, count)
Stretches = list[tuple[float, float, float]]
_Step = tuple[float, float, tuple[np.ndarray, np.ndarray]]  # its start, its length and what `attempt` gave

# Hairer and Wanner's stiffly accurate SDIRK of order 4, and the weights of its embedded method of order 3.
_SDIRK = np.array(
    [
        [1 / 4, 0, 0, 0, 0],
        [1 / 2, 1 / 4, 0, 0, 0],
        [17 / 50, -1 / 25, 1 / 4, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
    ]
)
_EMBEDDED = np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])
_EULER = np.ones((1, 1))
_MOST_CHOSEN_STEPS = 200_000


class SteppedSystem(Protocol):
    """Grid functions that evolve, and a few *readings* of them: linear functions, then time integrals of such."""

    space: Space

    @property
    def integrals(self) -> int:
        """How many of the readings, at the end, are integrals."""

    def initial(self) -> tuple[Array, np.ndarray]:
        """The grid functions, one a row, and their readings."""

    def solve_stage(self, time: float, nearby: float, shift: float, rhs: Array, out: Array) -> np.ndarray:
        """Solve (shift E − L) out = E rhs + source, spoiling rhs. Return the readings, with rates for integrals."""

    def probes(self) -> Array:
        """Rows whose products with the first grid function are of order 1, and show its error."""


@stored_as("Clock(tolerance, dt, splits, rough, chosen)")
@dataclass
class Stepping:
    """How to step. The first march of each name chooses its steps by local error, and later ones repeat them, so
    that grids differ in space alone. Splitting every step then shows the error that reaches the results."""

    tolerance: float
    dt: float | None = None
    splits: int = 1
    rough: bool = False  # whether what is read has detail that only a fine grid shows, such as a density or a jump
    chosen: dict[Any, Steps] = field(default_factory=dict)
    krylov: Krylov | None = None  # takes the place of steps where nothing varies in time
    harmonics: int = 0  # which take their place in a periodic state

    @property
    def steps_taken(self) -> int:
        runs = [run for steps in self.chosen.values() for run in steps]
        if self.dt is None:
            return self.splits * sum(count for _, _, count in runs)
        return math.ceil(sum(length * count for _, length, count in runs) / self.dt - 1e-6)


class _Stepper:
    def __init__(self, system: SteppedSystem, tableau: np.ndarray) -> None:
        self.system, self.tableau, self.backend = system, tableau, system.space.backend
        state, self.readings = system.initial()
        self._shape = state.shape
        # Rows: the state a step ago, the state now, and the stages.
        self.rows = self.backend.xp.zeros((len(tableau) + 2, state.size))
        self.rows[1] = state.reshape(-1)
        self._rhs = self.backend.xp.empty(state.size)
        self.slope: np.ndarray | None = None
        self.last_length = math.inf
        # Row i gives h k_i from the state and the stages up to i.
        inverse = np.tril(np.linalg.inv(tableau))
        self._slopes = np.hstack([-inverse.sum(axis=1, keepdims=True), inverse])

    @property
    def state(self) -> Array:
        return self.rows[1].reshape(self._shape)

    def attempt(self, time: float, length: float) -> tuple[np.ndarray, np.ndarray]:
        """Compute a step's stages, and return the readings and their slopes at its end."""
        diagonal = self.tableau[0, 0]
        linear = len(self.readings) - self.system.integrals
        shift = 1 / (diagonal * length)
        nearby = (math.floor(time / length / 4 + 1e-6) * 4 + 0.5) * length  # four steps share a preconditioner
        slopes = np.zeros((len(self.tableau), len(self.readings)))
        for i, weights in enumerate(self.tableau):
            to_base = -diagonal * self._slopes[i, : i + 1]
            self.backend.combine(shift * to_base, self.rows[1 : i + 2], self._rhs, keep=0)
            stage = self.rows[i + 2]
            if i == 0:  # the guess continues the last step, or the last stage's slope
                ahead = diagonal * length / self.last_length
                self.backend.combine([-ahead, 1 + ahead], self.rows[:2], stage, keep=0)
            else:
                self.backend.combine(
                    to_base + diagonal * self._slopes[i - 1, : i + 1], self.rows[1 : i + 2], stage, keep=0
                )
            # The last stage stays just short of the step's end, where a load may jump.
            moment = time + length * min(weights.sum(), 1 - 1e-9)
            shaped = self._rhs.reshape(self._shape), stage.reshape(self._shape)
            solved = self.system.solve_stage(moment, nearby, shift, *shaped)
            base = self.readings + length * np.einsum("s,sr->r", weights[:i], slopes[:i])
            slopes[i, :linear] = (solved[:linear] - base[:linear]) / (diagonal * length)
            slopes[i, linear:] = solved[linear:]
        return np.concatenate([solved[:linear], (base + diagonal * length * slopes[-1])[linear:]]), slopes[-1]

    def local_error(self, probes: Array) -> float:
        size = self._shape[1]
        probed = np.array([self.backend.dots(probes, row[:size]) for row in self.rows[1:]])
        return float(np.abs((self.tableau[-1] - _EMBEDDED) @ self._slopes @ probed).max())

    def accept(self, length: float, readings: np.ndarray, slope: np.ndarray) -> None:
        for target, source in ((0, self.rows[1:2]), (1, self.rows[-1:])):
            self.backend.combine([1.0], source, self.rows[target], keep=0)
        self.readings, self.slope, self.last_length = readings, slope, length

    def between(self, fraction: float, length: float, end: np.ndarray, end_slope: np.ndarray) -> np.ndarray:
        """Readings inside the step being accepted: linear for Euler, else Hermite's cubic."""
        change = end - self.readings
        straight = self.readings + fraction * change
        if self.slope is None or len(self.tableau) == 1:
            return straight
        bend = (1 - fraction) * (length * self.slope - change) - fraction * (length * end_slope - change)
        return straight + fraction * (1 - fraction) * bend


def _choosing(
    stepper: _Stepper, times: np.ndarray, edges: Stretches, stepping: Stepping, steps: Steps
) -> Iterator[_Step]:
    """Steps of a stretch's length over a power of two, so that few factorisations serve them all. `steps` gets them."""
    system = stepper.system
    probes = system.probes()
    # Steps that stay well below the time elapsed damp each fine detail when it should, whatever the grid.
    tolerance, head_start, before_doubling = stepping.tolerance, *((64, 6) if stepping.rough else (4, 2))
    for start, end, load_rate in edges:
        # The first step has no slope to interpolate with, so it ends well before the first output.
        first_output = times[times > start * (1 + 1e-9)].min(initial=end) - start
        first = min(first_output, end - start, system.space.grid.domain.time_scale) / (4 if start else head_start)
        finest = math.ceil(math.log2((end - start) / first))
        coarsest = math.ceil(math.log2(max(1, (end - start) * load_rate)))
        depth = max(finest, coarsest)
        done = 0
        finest = depth + 10  # a start on a corner is singular, and no step is short enough
        while done < 2**depth:
            length = (end - start) / 2**depth
            outcome = stepper.attempt(start + done * length, length)
            error = stepper.local_error(probes)
            if error > tolerance and depth < finest:
                depth, done = depth + 1, 2 * done
                continue
            if done and steps[-1][1] == length:
                steps[-1] = steps[-1][0], length, steps[-1][2] + 1
            else:
                steps.append((start + done * length, length, 1))
            yield start + done * length, length, outcome
            done += 1
            if 20 * error < tolerance and done % 2 == 0 and done >= before_doubling and depth > coarsest:
                depth, done = depth - 1, done // 2
            if system.space.solver.solves > len(_SDIRK) * _MOST_CHOSEN_STEPS:
                raise SolverError(
                    f"{_MOST_CHOSEN_STEPS:,} time steps reach only t = {start + done * length:.3g}: "
                    "loosen rtol, or use MonteCarlo"
                )


def _euler_steps(edges: Stretches, dt: float) -> Steps:
    steps: Steps = []
    for start, end, _ in edges:
        whole = math.floor((end - start) / dt + 1e-6)
        rest = end - start - whole * dt
        steps += [(start, dt, whole), (start + whole * dt, rest, int(rest > 1e-6 * dt or whole == 0))]
    return steps


def _repeating(stepper: _Stepper, steps: Steps, splits: int, taken: int) -> Iterator[_Step]:
    each = (
        (start + n * (length / splits), length / splits)
        for start, length, count in steps
        for n in range(count * splits)
    )
    for time, length in itertools.islice(each, taken, None):
        yield time, length, stepper.attempt(time, length)


def march(
    system: SteppedSystem, name: Any, times: np.ndarray, edges: Stretches, stepping: Stepping, context: Context
) -> tuple[np.ndarray, Array]:
    """The readings at each of the sorted `times`, and the grid functions after the step that reached the last.

    `edges` are the stretches between the loads' breakpoints, as `timeline.pieces` gives them.
    """
    stepper = _Stepper(system, _SDIRK if stepping.dt is None else _EULER)
    is_new = stepping.dt is None and name not in stepping.chosen
    steps, splits = (
        (stepping.chosen.setdefault(name, []), stepping.splits)
        if stepping.dt is None
        else (_euler_steps(edges, stepping.dt), 1)
    )
    if is_new and splits > 1:
        march(system, name, times, edges, unsplit := replace(stepping, splits=1, chosen={}), context)
        steps[:], is_new = unsplit.chosen[name], False
    backend = system.space.backend
    checkpoint = Checkpoint() if is_new else context.checkpoint.within("march", name, steps, splits)
    outputs, taken = [], 0
    if (saved := checkpoint.load()) is not None:
        stepper.rows[:2] = backend.to_device(saved["rows"])
        stepper.readings, stepper.slope = saved["readings"]
        outputs = list(saved["outputs"])
        taken = int(saved["taken"])
        stepper.last_length = float(saved["length"])
    taking = _choosing(stepper, times, edges, stepping, steps) if is_new else _repeating(stepper, steps, splits, taken)
    for number, (time, length, outcome) in enumerate(taking, taken + 1):
        is_last = time + length * (1 + 1e-5) >= edges[-1][1]
        while len(outputs) < len(times) and (times[len(outputs)] <= time + length * (1 + 1e-6) or is_last):
            outputs.append(stepper.between(min(1, (times[len(outputs)] - time) / length), length, *outcome))
        stepper.accept(length, *outcome)
        if len(outputs) == len(times):
            break
        context.progress.show(f"time steps on {system.space.grid.size:,} unknowns", (time + length) / edges[-1][1])
        if checkpoint.is_due():
            rows = backend.to_host(stepper.rows[:2])
            checkpoint.save({"rows": rows, "readings": outcome, "outputs": outputs, "taken": number, "length": length})
    checkpoint.discard()
    return np.array(outputs), stepper.state
