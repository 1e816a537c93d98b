"""The motion under records with no noise, where one path is the answer. Many models can share one kernel's lanes.

Steps have order 8, or 2 to 4 with links. They are halved until the answer stays, and the last change is its error.
"""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.estimate import Answers, Estimate
from gpufk.analysis.fatigue import cycled_by
from gpufk.analysis.functionals import PathFunctional, bind_functional, discounted, wall_functional
from gpufk.analysis.passages import Passage, bind_passage
from gpufk.base import deadline
from gpufk.base.caching import cached_property
from gpufk.base.per_point import PerPoint, as_rows, at_points, groups_of, varying_in
from gpufk.problem.constant_states import with_constant_states, without_starts
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, evaluate, switches
from gpufk.problem.expressions.features import branch_points
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.quantities import (
    Crossing,
    Damage,
    DissipatedEnergy,
    DissipationRate,
    ImpactRate,
    Mean,
    Peak,
    Quantity,
)
from gpufk.problem.states import Finish

from .accumulators import Rainflow
from .batches import choose_backend, path_runner
from .bias_control import Sampler, control_bias
from .halvings import Halvings
from .history_cycles import HistoryCycles
from .history_steps import history_program, nudges_of, slips_of
from .input_samples import Inputs
from .instability import GROWTH_PROBES, UNBOUNDED, grows_exponentially
from .peaks import parts_of_one_path
from .program import Program
from .records import Needs, Records
from .schemes.splitting import SplittingVariant

_TOLERANCE = 1e-6  # of the largest size that an observable takes
_TOLERANCE_WITH_LINKS = 1e-5  # whose steps have a low order, so that rtol may loosen it too
_FINEST, _FINEST_WITH_JUMPS = 1e-10, 1e-7  # the tolerances that rounding allows
_OF_ROUNDING = 1e-8  # the most that the rounding of the states is of that size
_PROBES = 16  # times at which that size is taken
_MOST_REFINEMENT = 8
_MOST_STEPS = {"numpy": 3e5, "cpu": 1.5e8, "cuda": 1.5e8}  # of a path, times their weight


def is_history(dynamics: Dynamics, quantities: Sequence[Quantity], method: MonteCarlo) -> bool:
    def suits(quantity: Any) -> bool:
        is_known = isinstance(
            quantity, Mean | Peak | Crossing | Damage | DissipatedEnergy | DissipationRate | ImpactRate
        )
        return is_known and bool(np.isfinite(quantity.times).all()) and getattr(quantity, "min_speed", 1) > 0

    return dynamics.has_records and is_certain(dynamics, method) and all(map(suits, quantities))


def is_certain(dynamics: Dynamics, method: MonteCarlo) -> bool:
    """Whether one path is the answer, and its steps can be halved until they have converged."""
    is_random = dynamics.has_noise or dynamics.has_random_start or dynamics.draws
    return not (is_random or dynamics.poles) and method.scheme == "adaptive" and method.precision == "double"


def is_endless_peak(quantity: Any) -> bool:
    return isinstance(quantity, Peak) and bool(np.isinf(quantity.times).any())


class Outcome(NamedTuple):
    """The answers of histories. The first three are [lane, number], and the others have an entry for each lane."""

    value: np.ndarray
    error: np.ndarray
    bias: np.ndarray
    steps: np.ndarray
    is_converged: np.ndarray
    is_cut_short: np.ndarray
    backend: np.ndarray
    seconds: np.ndarray
    is_unbounded: np.ndarray | None = None  # [lane, quantity]: whether a peak grows exponentially at its last time
    cycles: np.ndarray | None = None  # [lane, 2, number]: as `HistoryCycles` keeps them

    @property
    def has_no_answer(self) -> np.ndarray:
        """Whether time was up for a lane while its error still exceeded its value, as after unstable first steps."""
        return self.is_cut_short & ~(self.error.max(axis=1) <= np.abs(self.value).max(axis=1))


class _Output(NamedTuple):
    """One quantity as a value or a peak at some times, of which the last `probes` only show its size or its growth."""

    functional: PathFunctional
    times: np.ndarray
    probes: int = 0
    passage: Passage | None = None
    spans: Any = 1.0
    taken_off: PathFunctional | None = None  # which may cancel the rest, and so shows the size too
    counter: Rainflow | None = None


class Histories(Sampler[Halvings]):
    """One path for each point, each in a lane of the kernel.

    A path stops where its first quantity, a peak, reaches `stop`. With `gives_exit` the time and the side of that
    follow the peak. With `ends_with_records` no path goes on after its own records.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        quantities: Sequence[Quantity],
        method: MonteCarlo,
        points: int = 1,
        stop: float = math.inf,
        *,
        gives_exit: bool = False,
        ends_with_records: bool = False,
    ) -> None:
        dynamics = with_constant_states(dynamics)
        self._quantities, self._method, self._given = quantities, method, dynamics
        self._stop, self._gives_exit, self._ends_with_records = stop, gives_exit, ends_with_records
        self._dynamics = replace(dynamics, noises=(), finish=None, signals=())
        needs = Needs()
        needs.locates_levels = gives_exit
        self._outputs = [self._output(quantity, needs) for quantity in quantities]
        self._times, self._cycles = sorted(needs.times), HistoryCycles(needs, points)
        starts = as_rows([law.centre for law in self._dynamics.laws.values()])
        self._starts = np.broadcast_to(starts, (points, starts.shape[-1]))
        self._is_unbounded = np.zeros((points, len(quantities)), bool)
        # The kernel's tables have a row for each distinct set of records.
        self._rows = np.zeros(points, int)
        records = [number.values for number in varying_in(self._dynamics.inputs)]
        members = list(groups_of(np.column_stack(records))) if records else [self._rows]
        for row, lanes in enumerate(members):
            self._rows[lanes] = row
        self._middle = at_points(self._dynamics, points // 2)
        inputs = at_points(self._dynamics.inputs, np.array([lanes[0] for lanes in members]))
        self._dynamics = replace(self._middle, inputs=inputs)
        finish = Finish(ZERO, ZERO, 1.0) if math.isfinite(stop) else None  # the program has the level
        variant = needs.variant(replace(without_starts(self._middle), finish=finish), method)
        self.variant = _known(replace(variant, is_precise=True, given=True, has_rows=bool(records)))

    def _output(self, quantity: Any, needs: Needs) -> _Output:
        times = np.atleast_1d(quantity.times)
        if isinstance(quantity, Peak | Crossing):
            passage = bind_passage(self._given, quantity)
            passage = passage._replace(functional=self._as_state(passage.functional))
            may_grow = math.isinf(self._stop) and not self._ends_with_records
            probes = times.max() * GROWTH_PROBES if isinstance(quantity, Peak) and may_grow else times[:0]
            needs.peak(passage, times := np.append(times, probes))
            return _Output(passage.functional, times, len(probes), passage)
        if isinstance(quantity, Damage):
            functional = self._as_state(PathFunctional(cycled_by(self._given, quantity)))
            needs.cycles(
                counter := Rainflow(functional.final, quantity.exponent, quantity.strength, tuple(times.tolist())), 1.0
            )
            return _Output(functional, times, counter=counter)
        is_mean = isinstance(quantity, Mean)
        functional = bind_functional(self._given, quantity.of) if is_mean else wall_functional(self._given, quantity)
        times = np.append(times, np.linspace(0, times.max(), _PROBES + 1)[1:])
        needs.value(functional := self._as_state(functional), times)
        if taken_off := None if is_mean or self._given.stored == ZERO else PathFunctional(self._given.stored):
            needs.value(taken_off, times)
        spans = 1.0 if is_mean or isinstance(quantity, DissipatedEnergy) else times[:, None]
        return _Output(functional, times, _PROBES, spans=spans, taken_off=taken_off)

    def _as_state(self, functional: PathFunctional) -> PathFunctional:
        """An integral that is a state has the steps' order, and not that of the trapezoidal rule."""
        final = discounted(functional.final, functional.discount)
        if self._given.modal:  # whose steps have order 2 too
            return self._with_signal(functional, final)
        if functional.integral != ZERO:
            dynamics, (node,) = self._dynamics.with_constants([0.0])
            drift = discounted(functional.integral, functional.discount)
            self._dynamics = dynamics.with_state(replace(dynamics.states[-1], drift=drift))
            final = final + node
        return self._with_signal(PathFunctional(final, jump=functional.jump), final)

    def _with_signal(self, functional: PathFunctional, final: Node) -> PathFunctional:
        read = final + discounted(functional.integral, functional.discount)
        self._dynamics = replace(self._dynamics, signals=(*self._dynamics.signals, *[read] * ("t" in read.variables)))
        return functional

    @cached_property
    def _nudges(self) -> list[float]:
        return nudges_of(self.variant, self._middle, self._times[-1])

    @cached_property
    def _least_sizes(self) -> dict[str, float]:
        """Those of the states that friction may hold."""
        has_surfaces = any(switch.role == "surface" for switch in self.variant.switches)
        nudges = dict(zip(self._dynamics.by_key, self._nudges, strict=True)) if has_surfaces else {}
        return {key: nudge / _OF_ROUNDING for key, nudge in nudges.items()} | slips_of(self._middle, self._times[-1])

    def _least_size(self, functional: PathFunctional) -> float:
        """What friction holds at 0 is rounding and nothing else, and no step could get its digits right."""
        if not self._least_sizes or switches(final := functional.final):
            return 0.0
        start = self._dynamics.at_start | {"t": 0.0}
        nudged = (start | {key: start[key] + size * _OF_ROUNDING} for key, size in self._least_sizes.items())
        return float(np.nansum([abs(evaluate(final, at) - evaluate(final, start)) for at in nudged])) / _OF_ROUNDING

    def program(self, refinement: int) -> tuple[Program, np.ndarray]:
        program, output_times = history_program(
            self.variant, self._dynamics, self._times, self._nudges, refinement, self._stop, self._ends_with_records
        )
        return program.counting(list(self._cycles.curves.values())), output_times

    def _run(self, lanes: np.ndarray, refinement: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
        """The numbers and their sizes, as [lane, number]; each lane's steps; and the backend."""
        program, output_times = self.program(refinement)
        backend = choose_backend(self._method.backend, program, len(lanes))
        with backend.explained_errors(), np.errstate(all="ignore"):
            order = np.argsort(self._rows[lanes], kind="stable")
            firsts = np.searchsorted(self._rows[lanes[order]], np.arange(self._rows.max() + 2))
            inputs = Inputs(
                backend.to_device(self._starts[lanes[order]]), None, firsts if self.variant.has_rows else None
            )
            raw = path_runner(program, backend).run(0, len(lanes), deadline.check, inputs)
            raw = raw[..., backend.to_device(np.argsort(order))] if self.variant.has_rows else raw
            records = Records(raw, 1, output_times, program.variant, backend)
            values, sizes = zip(*self._read(records, lanes), strict=True)
            return np.vstack(values).T, np.vstack(sizes).T, backend.to_host(records.steps()).ravel(), backend.name

    def first_look(self) -> np.ndarray:
        """The numbers of the first lane, from long steps and with no error."""
        return self._run(np.zeros(1, int), 1)[0][0]

    def _read(self, records: Records, lanes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        has_stopped: Any = False
        for number, (functional, times, probes, passage, spans, taken_off, counter) in enumerate(self._outputs):
            if counter:
                damage, least = self._cycles.read(records, counter, lanes), self._least_size(functional)
                yield (
                    damage,
                    np.fmax(damage, self._cycles.curves[counter].damage(least)).max(axis=0) * (times[:, None] > 0),
                )
                continue
            recorded = records.peak(passage, times) if passage else records.value(functional, times)
            values = records.backend.to_host(recorded)[:, 0] / spans
            sizes = np.fmax(np.abs(values), self._least_size(functional))
            if taken_off:
                sizes = np.fmax(sizes, records.backend.to_host(records.value(taken_off, times))[:, 0] / spans)
            if passage is None:
                yield values[:-probes], sizes.max(axis=0) * (times[:-probes, None] > 0)
                continue
            if probes:
                self._is_unbounded[lanes, number] = grows_exponentially(values[-probes:], values[times.argmax()])
                values, sizes, times = values[:-probes], sizes[:-probes], times[:-probes]
            ceiling = np.minimum(self._ceiling(passage, lanes), math.inf if number else self._stop)
            has_stopped = has_stopped if number else (values >= self._stop) & math.isfinite(self._stop)
            sizes = sizes * (values < ceiling) * (times[:, None] > 0)
            # Whatever has a first peak at the stop is exact, however far its later peaks had got.
            yield np.where(has_stopped & (number > 0), 0, np.minimum(values, ceiling)), sizes
            if self._gives_exit:
                clock = records.backend.to_host(records.clock()[-1:])[:, 0] * has_stopped
                side = records.backend.to_host(records.value(functional, times, records.clock()[-1:]))[:, 0] > 0
                yield np.vstack([clock, side * has_stopped]), np.vstack([clock, 0 * clock])

    def _ceiling(self, passage: Passage, lanes: np.ndarray) -> Any:
        """The most that a state's walls let its peak be. A peak that reaches it is exact."""
        if (ceiling := passage.ceiling(self._dynamics)) is None:
            return math.inf
        return evaluate(ceiling, dict(zip(self._dynamics.by_key, self._starts[lanes].T, strict=True)))

    def sample(self, refinement: int, previous: Halvings | None) -> Halvings:
        if (halvings := previous) is None:
            value, _, steps, backend = self._run(np.arange(len(self._starts)), refinement - 1)
            is_uneven = self.variant.dynamics.has_varying_rates
            halvings = Halvings(value, steps, backend, self._tolerance, self._gain, is_uneven)
        halvings.add(*self._run(halvings.lanes, refinement)[:3])
        return halvings

    def refinements_needed(self, sample: Halvings, refinement: int) -> int:
        is_open = ~sample.is_converged | (refinement == 1 and not self._keeps_its_order)
        goes_on = is_open & sample.may_go_on(_MOST_STEPS[sample.backend] / self.variant.weight)
        sample.lanes = sample.lanes[goes_on[sample.lanes]]
        return int(len(sample.lanes) > 0 and refinement < _MOST_REFINEMENT)

    def outcome(self) -> Outcome:
        """Run all lanes to their tolerance. One that blows up has values that are not finite."""
        began = time.perf_counter()
        halvings, is_cut_short = control_bias(self, refinement=1)
        numbers = halvings.value, halvings.error, halvings.bias, halvings.steps
        count = len(self._starts)
        each = np.full(count, halvings.backend), np.full(count, (time.perf_counter() - began) / count)
        return Outcome(
            *numbers,
            halvings.is_converged,
            is_cut_short & ~halvings.is_converged,
            *each,
            self._is_unbounded,
            self._cycles.numbers,
        )

    @property
    def _has_jumps(self) -> bool:
        return any(switch.role not in ("corner", "kink") for switch in self.variant.switches)

    @property
    def _tolerance(self) -> float:
        if self.variant.order < 8:
            return max(self._method.rtol or _TOLERANCE_WITH_LINKS, _FINEST_WITH_JUMPS)
        return max(min(_TOLERANCE, self._method.rtol or 1), _FINEST_WITH_JUMPS if self._has_jumps else _FINEST)

    @property
    def _keeps_its_order(self) -> bool:
        """A jump is crossed at first order, a root or a damper has no series, and a rate may grow within a step."""
        has_roots = any(map(branch_points, self._dynamics.coefficients))
        is_solved = bool(self._dynamics.dampers) or self.variant.order < 4
        return not (self._has_jumps or has_roots or is_solved or self.variant.dynamics.has_varying_rates)

    @property
    def _gain(self) -> float:
        """The least by which a halving divides the error: that of the cubic that gives a peak, or of a jump."""
        if self.variant.order == 4 and not self._has_jumps:
            return 8
        return 16 if self._keeps_its_order else 4

    def answers(self, outcome: Outcome) -> Iterator[Answers]:
        """The estimates of the lanes that have finite ones, in groups that share their cautions."""
        sound = np.flatnonzero(np.isfinite(outcome.value).all(axis=1) & ~outcome.has_no_answer)
        flags = [outcome.is_cut_short, outcome.is_converged, outcome.backend == outcome.backend[0]]
        flags += [] if outcome.is_unbounded is None else list(outcome.is_unbounded.T)
        for quantity, output, part in zip(self._quantities, self._outputs, self._parts, strict=True):
            if isinstance(quantity, Crossing) and output.passage:
                flags.append(_crossings(outcome.value[:, part], outcome.error[:, part], output.passage)[1].any(axis=1))
        for members in groups_of(np.column_stack(flags)[sound]):
            yield Answers(sound[members], self.estimates(outcome, sound[members]))

    @property
    def _parts(self) -> list[slice]:
        ends = np.cumsum([0, *(len(output.times) - output.probes for output in self._outputs)]).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def _estimate(self, outcome: Outcome, lanes: Any, part: slice) -> Estimate:
        first = np.ravel(lanes)[0]
        info = {"seed": self._method.seed, "paths": 1, "steps": PerPoint(outcome.steps).at(lanes)}
        is_cut_short = bool(outcome.is_cut_short[first])
        cautions = []
        if is_cut_short:
            cautions.append(f"time_limit={self._method.time_limit:g} s ended the run before its steps had converged")
        elif not outcome.is_converged[first]:
            cautions.append(
                "the steps have not converged, so neither the value nor its error is sure: the motion may be chaotic, "
                "or graze an event"
            )
        if (self._method.rtol or 1) < self._tolerance:
            cautions.append(f"rounding allows this motion no rtol under {self._tolerance:g}: loosen it")
        value, error, bias = outcome.value[lanes, part], outcome.error[lanes, part], outcome.bias[lanes, part]
        return Estimate(value, error, str(outcome.backend[first]), info, cautions, bias, is_cut_short)

    def exit_estimate(self, outcome: Outcome) -> Estimate:
        """The peak of the first lane, and the time and the side at which it reached the stop."""
        return self._estimate(outcome, 0, slice(3))

    def estimates(self, outcome: Outcome, lanes: Any) -> list[Estimate]:
        """The estimates of one lane, or of an array of lanes that share their cautions."""
        first = np.ravel(lanes)[0]
        estimates = []
        for number, (quantity, output, part) in enumerate(
            zip(self._quantities, self._outputs, self._parts, strict=True)
        ):
            estimate = self._estimate(outcome, lanes, part)
            if isinstance(quantity, Peak) and quantity.side == "below":
                estimate.value, estimate.step_bias = 0.0 - estimate.value, -outcome.bias[lanes, part]
            value, error = estimate.value, estimate.error
            if isinstance(quantity, Peak):
                estimate.parts = parts_of_one_path(value, error, np.atleast_1d(quantity.probabilities))
                if outcome.is_unbounded is not None and outcome.is_unbounded[first, number]:
                    estimate.cautions.append(UNBOUNDED)
            elif output.counter and outcome.cycles is not None:
                estimate.parts = {"cycles": self._cycles.part(outcome.cycles[lanes], output.counter)}
            elif output.passage:
                estimate.value, estimate.error = _crossings(value, error, output.passage)
                estimate.step_bias = 0 * estimate.value
                if estimate.error.any():
                    estimate.cautions.append("the peak is within its error of a level, so either answer may be right")
            estimates.append(estimate)
        return estimates


@lru_cache(maxsize=16)
def _known(variant: Any) -> SplittingVariant:
    """An equal variant that has built its step already."""
    return variant


def _crossings(peaks: np.ndarray, errors: np.ndarray, passage: Passage) -> tuple[np.ndarray, np.ndarray]:
    """1 for each level and time at which the peak has crossed, and 1 where that is in doubt. Lanes may come first."""
    gaps = peaks[..., None, :] - passage.levels[:, None]
    is_unsure = (np.abs(gaps) < errors[..., None, :]) & (not passage.functional.final.is_truth_value)
    return (gaps >= 0).reshape(*peaks.shape[:-1], -1) * 1.0, is_unsure.reshape(*peaks.shape[:-1], -1) * 1.0
