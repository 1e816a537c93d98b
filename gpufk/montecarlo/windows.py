"""The output times from which a path gives a long-time limit: a window after its burn-in, and averages over that."""

import math
from typing import NamedTuple

import numpy as np

from gpufk.analysis.pilot import PilotRun
from gpufk.backends.base import Array

from .records import Records

_LENGTH = 3  # burn-ins. A longer window would gain at most a third, and make each path slower still
_LEAST_SAMPLES, _MOST_SAMPLES = 24, 128  # of a stationary path. More would cost more than they gain
_LEAST_PHASES, _MOST_PHASES = 64, 4096
_PHASES_A_SCATTER = 4  # in the time that the cloud of paths takes to move by its own width
_MOST_AT_PHASES = 512  # output times, unless a single cycle has more
_HALF_WIDTH = 1 / 128  # of the period, for the rate at a phase. Harmonic n of that rate errs by 2e-7 n⁴
_END_OF_RATES = 1.5  # times the burn-in


class Averages(NamedTuple):
    """Weighted sums over times, as [row, time]."""

    times: np.ndarray
    weights: np.ndarray

    def of(self, values: Array, records: Records) -> Array:
        """The sums as [row, ...], from the values at all the times, row after row."""
        rows = values.reshape(*self.times.shape, *values.shape[1:])
        return (rows * records.by_time(self.weights)).sum(axis=1)


def _means(times: np.ndarray) -> Averages:
    return Averages(times, np.full(times.shape[1], 1 / times.shape[1]))


class Window(NamedTuple):
    """The time after the burn-in over which paths are averaged. Under a `period` it holds whole cycles."""

    burn_in: float
    pilot: PilotRun
    period: float
    phases: np.ndarray | None  # at which a periodic state is asked for, or else its mean over the cycle
    unit: float = 0.0  # of which times must be multiples, so as not to cut a fixed step short

    @property
    def ends(self) -> np.ndarray:
        return self.burn_in * np.array([1.0, 1 + _LENGTH])

    @property
    def _cycles(self) -> int:
        return round(_LENGTH * self.burn_in / self.period)

    def _at_phases(self, most: int) -> np.ndarray:
        assert self.phases is not None
        cycles = np.arange(
            0, self._cycles, math.ceil(self._cycles / max(min(most // len(self.phases), _MOST_SAMPLES), 1))
        )
        return self.burn_in + self.period * np.add.outer(self.phases % 1, cycles)

    def instants(self) -> Averages:
        """The means of a value at an instant."""
        if self.phases is not None:
            return _means(self._at_phases(_MOST_AT_PHASES))
        if self.period:
            return _means(self._round_the_cycle()[None])
        length = _LENGTH * self.burn_in
        spacing = length / np.clip(round(length / self.pilot.time_scale), _LEAST_SAMPLES, _MOST_SAMPLES)
        spacing = math.ceil(spacing / self.unit) * self.unit if self.unit else spacing
        return _means(self.burn_in + spacing * np.arange(int(length / spacing + 1e-6) + 1)[None])

    def _round_the_cycle(self) -> np.ndarray:
        """Times whose phases are evenly spaced, each in another cycle if there are enough."""
        widths = self.period / self.pilot.time_scale * min(self.pilot.weakness, _MOST_PHASES)
        count = int(np.clip(math.ceil(_PHASES_A_SCATTER * widths), _LEAST_PHASES, _MOST_PHASES))
        steps = np.arange(count)
        return self.burn_in + self.period * ((steps + 0.5) / count + steps * self._cycles // count)

    def rates(self) -> Averages:
        """The rates at which a total grows. That at a phase is a central difference of order 4."""
        if self.phases is None:
            span = self.ends if self.period else self.burn_in * np.array([1.0, _END_OF_RATES])
            return Averages(span[None], np.array([-1, 1]) / np.ptp(span))
        middles, step = self._at_phases(_MOST_AT_PHASES // 4), _HALF_WIDTH * self.period
        times = middles[..., None] + step * np.array([-2, -1, 1, 2])
        weights = np.tile(np.array([1, -8, 8, -1]) / (12 * step * middles.shape[1]), middles.shape[1])
        return Averages(times.reshape(len(middles), -1), weights)


class Rows(NamedTuple):
    """A quantity's rows, of which some are values at a time and the others averages over a window."""

    single: np.ndarray
    averages: Averages | None = None
    order: np.ndarray | None = None  # of the rows, among the single ones and then the averages

    @classmethod
    def of(cls, times: np.ndarray, limit: Averages) -> "Rows":
        """The rows of some times, with those of the `limit` for each `inf`."""
        finite = np.flatnonzero(np.isfinite(times))
        if len(times) == 1:
            return cls(times[finite], limit, np.arange(len(limit.times)))
        order = np.full(len(times), len(finite))
        order[finite] = np.arange(len(finite))
        return cls(times[finite], limit, order)

    @property
    def times(self) -> np.ndarray:
        """All that must be recorded."""
        return self.single if self.averages is None else np.append(self.single, self.averages.times)

    @property
    def first_times(self) -> np.ndarray:
        """The time at which each row begins."""
        return self.single if self.averages is None else np.append(self.single, self.averages.times[:, 0])[self.order]

    def of_values(self, values: Array, records: Records) -> Array:
        """The rows, from the values at `times`."""
        if self.averages is None:
            return values
        parts = [values[: len(self.single)], self.averages.of(values[len(self.single) :], records)]
        return records.xp.concatenate(parts)[records.backend.to_device(self.order)]
