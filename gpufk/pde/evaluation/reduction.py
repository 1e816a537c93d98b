"""Every time from one factorisation: the motion is reduced to a Krylov space of its resolvent (s − L)⁻¹."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from gpufk.backends.base import Array
from gpufk.pde.grids.domain import Domain
from gpufk.pde.linear.arnoldi import Arnoldi
from gpufk.pde.linear.small import in_time

from .space import Space

COMPARED = 3  # sizes of the space, whose differences give the error
_FIRST_SIZE = 10
_SHIFT_TIMES_HORIZON = 8  # the best shift for motion that does not swing
_EARLY = 0.3  # of 1/s: earlier times that lag behind get a shift of their own
_MOST_SHIFTS = 5


@dataclass(frozen=True)
class Krylov:
    """A space grows until its error is under `rtol`, or it has `most` vectors."""

    rtol: float
    most: int
    routes: dict[Any, Any] = field(default_factory=dict)  # for each request, the way that served it best at first

    def sizes(self) -> Iterator[int]:
        size = _FIRST_SIZE
        while size < self.most:
            yield size
            size += max(3, size // 8)
        yield self.most


class Flow(Protocol):
    """Grid functions, end to end in one vector, that evolve by equations which do not vary in time."""

    space: Space

    @property
    def discounts(self) -> list[float]:
        """Of the readings, at the end, that are integrals over time."""

    def origin(self) -> tuple[Array, np.ndarray]:
        """The vector at time 0, and its readings."""

    def metric(self, shift: float) -> np.ndarray:
        """What the entries are multiplied by, so that each counts in a norm about as much as it matters."""

    def resolve(self, shift: float, rhs: Array, out: Array) -> np.ndarray:
        """Apply the resolvent, spoiling rhs. Return the readings, with rates for integrals."""


class Reduced:
    def __init__(self, flow: Flow, shift: float, most: int) -> None:
        backend, rows = flow.space.backend, list[np.ndarray]()
        metric = backend.to_device(flow.metric(shift))

        def resolvent(vector: Array, out: Array) -> None:
            out[:] = 0
            rows.append(flow.resolve(shift, vector / metric, out))
            out *= metric

        start, self._at_first = flow.origin()
        self._flow, self._shift, self._rows, self._metric = flow, shift, rows, metric
        self.arnoldi = Arnoldi(backend, resolvent, start * metric, most)

    def _in_time(self, size: int, rows: Callable[[int], Any], discounts: list[float], times: np.ndarray) -> np.ndarray:
        self.arnoldi.grow(size)
        size = min(size, self.arnoldi.size)
        hessenberg = self.arnoldi.hessenberg[:size, :size]
        return self.arnoldi.length * in_time(hessenberg, self._shift, np.array(rows(size)), discounts, times)

    def readings(self, size: int, times: np.ndarray) -> np.ndarray:
        if not self.arnoldi.length:
            return np.zeros((len(times), len(self._at_first)))
        return self._in_time(size, lambda count: self._rows[:count], self._flow.discounts, times)

    def coordinates(self, size: int, time: float) -> np.ndarray:
        """Of the whole vector, in the orthonormal basis."""
        return self._in_time(size, lambda count: self.arnoldi.hessenberg[:, :count].T, [], np.array([time]))[0]

    def vector(self, coordinates: np.ndarray) -> Array:
        return self.arnoldi.combination(coordinates[: self.arnoldi.size + 1]) / self._metric


def shift_for(domain: Domain, times: np.ndarray, swings: bool = True) -> float:
    """The motion's own rate, unless the times are shorter than its swings or far outlast them."""
    calm = _SHIFT_TIMES_HORIZON / times.max()
    has_outlasted = times.min() > 20 * domain.memory or times.max() > 2000 * domain.memory
    return calm if has_outlasted or not swings else max(calm, 1 / domain.pace)


def spread(found: np.ndarray) -> np.ndarray:
    """The error of the last of a few values, along the first axis, from ever larger spaces."""
    return np.nan_to_num(2 * np.abs(found[:-1] - found[-1]).max(axis=0), nan=np.inf, posinf=np.inf)


def readings_over(
    flow: Flow,
    times: np.ndarray,
    watched: np.ndarray,
    excess: Callable[[np.ndarray], np.ndarray],
    krylov: Krylov,
    swings: bool,
) -> np.ndarray:
    """[size, time, reading] at sorted times, for the last few sizes of the space.

    Growth is judged at the `watched` times alone. From such an array, `excess` gives each time's error over its goal.
    """
    at_first = flow.origin()[1]
    found, left = np.tile(at_first, (COMPARED, len(times), 1)), times > 0
    for shifts_left in reversed(range(_MOST_SHIFTS)):
        if not left.any():
            break
        shift, sizes, looked_at = shift_for(flow.space.grid.domain, times[left], swings), [], left & watched
        looked_at[np.flatnonzero(left)[-1]] = True
        reduced, is_early, enough = Reduced(flow, shift, krylov.most), times * shift < _EARLY, krylov.most
        for size in krylov.sizes():
            sizes.append(size)
            found[:, looked_at] = np.array([*found[1:, looked_at], reduced.readings(size, times[looked_at])])
            if len(sizes) < COMPARED:
                continue
            lags = looked_at & (excess(found) > 1)
            if not (lags & ~is_early).any():  # early times may take a little more, which is cheaper than a new shift
                enough = min(enough, size + max(size // 2, 12))
            if not lags.any() or size >= enough:
                break
        if (others := left & ~looked_at).any():
            found[:, others] = [reduced.readings(size, times[others]) for size in sizes[-COMPARED:]]
        if not (lags & is_early).any() or not shifts_left:
            break
        left &= is_early & (times < times[looked_at & (times > times[lags & is_early].max())].min())
    return found
