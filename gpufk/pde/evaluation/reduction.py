"""Shift-and-invert Arnoldi (van den Eshof and Hochbruck 2006): every time from one factorisation.

The motion is reduced to a Krylov space of its resolvent (s − L)⁻¹, whose size hardly depends on the mesh.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from gpufk.backends.base import Array
from gpufk.pde.domain.domain import Domain
from gpufk.pde.linear.arnoldi import arnoldi_from
from gpufk.pde.linear.small import SmallMotion, in_time, motion_of

from .space import Space

COMPARED = 4  # sizes of the space, whose differences give the error
_FIRST_SIZE = 8
_SHIFT_TIMES_HORIZON = {"calm": 8, "usual": 16, "steep": 60}


@dataclass(frozen=True)
class Krylov:
    """The limits of a Krylov space, which grows until its error is under `rtol`, or it has `most` vectors."""

    rtol: float
    most: int
    earliest: float = 0.0  # times before this take steps
    is_strict: bool = False  # whether a few separate values are held to a relative error, however small
    # For each request, the way that served it best at first, and its size.
    routes: dict[Any, Any] = field(default_factory=dict)

    def sizes(self, expected: int = 0) -> list[int]:
        """The sizes to look at, from the first that is needed to judge the one expected."""
        sizes = [_FIRST_SIZE]
        while sizes[-1] < self.most:
            sizes.append(min(sizes[-1] + max(3, sizes[-1] // 8), self.most))
        return sizes[max(min(bisect_left(sizes, expected), len(sizes) - 2) - COMPARED + 1, 0) :]


class Flow(Protocol):
    """Grid functions, end to end in one vector, that evolve by equations which do not vary in time."""

    space: Space

    @property
    def discounts(self) -> list[float]:
        """The discounts of the last readings, which are integrals over time."""

    def origin(self) -> tuple[Array, np.ndarray]:
        """The vector at time 0, and its readings."""

    def metric(self, shift: float) -> Array:
        """What the entries are multiplied by, so that each counts in a norm about as much as it matters."""

    def resolve(self, shift: float, rhs: Array, out: Array) -> np.ndarray:
        """Apply the resolvent, spoiling rhs. Return the readings, with rates for integrals."""


class Reduced:
    def __init__(self, flow: Flow, shift: float, horizon: float, most: int) -> None:
        metric = flow.metric(shift)

        def resolvent(vector: Array, out: Array) -> np.ndarray:
            out[:] = 0
            readings = flow.resolve(shift, vector / metric, out)
            out *= metric
            return readings

        start, self.at_first = flow.origin()
        self._flow, self._shift, self._metric = flow, shift, metric
        self._horizon = horizon
        self._motions = dict[int, SmallMotion]()
        self.arnoldi = arnoldi_from(start * metric, flow.space.backend, resolvent, most)

    def _in_time(self, size: int, rows: Callable[[int], Any], discounts: list[float], times: np.ndarray) -> np.ndarray:
        self.arnoldi.grow(size)
        size = min(size, self.arnoldi.size)
        if size not in self._motions:
            self._motions[size] = motion_of(self.arnoldi.hessenberg[..., :size, :size], self._shift, self._horizon)
        readings = in_time(self._motions[size], np.moveaxis(rows(size), (0, 1), (-2, -1)), discounts, times)
        return self.arnoldi.length * np.moveaxis(readings, (-2, -1), (0, 1))

    def readings(self, size: int, times: np.ndarray) -> np.ndarray:
        if not np.any(self.arnoldi.length):
            return np.zeros((len(times), *self.at_first.shape))
        return self._in_time(size, lambda count: np.array(self.arnoldi.readings[:count]), self._flow.discounts, times)

    def coordinates(self, size: int, times: np.ndarray) -> np.ndarray:
        """The coordinates of the whole vector in the orthonormal basis."""
        return self._in_time(size, lambda count: self.arnoldi.hessenberg[..., :count].T, [], times)

    def agrees_on_the_way(self, sizes: list[int]) -> bool:
        """Whether the spaces agree at earlier times too. Small ones may all damp a lasting mode, and so agree on 0."""
        times = self._horizon / 4.0 ** np.arange(1, math.log(max(self._horizon * self._shift / 20, 1), 4))
        if not len(times) or not np.any(self.arnoldi.length):
            return True
        small, large = (self.coordinates(size, times) for size in (sizes[-2], sizes[-1]))
        change, size = (np.linalg.norm(vectors, axis=1).max(axis=0) for vectors in (small - large, large))
        return bool(np.all(change <= 0.01 * np.maximum(size, self.arnoldi.length * 1e-3)))

    def vector(self, coordinates: np.ndarray) -> Array:
        return self.arnoldi.add_to(0 * self._metric, coordinates[: self.arnoldi.size + 1]) / self._metric


def shifts_for(domain: Domain, times: np.ndarray) -> dict[str, float]:
    """The usual shift is the motion's own rate, unless the times are shorter than its swings or far outlast them.

    Where that fails, a motion that does not swing may take a calm one, and a rare event at an early time a steep one.
    """
    times = times[times > 0]
    shifts = {name: product / times.max() for name, product in _SHIFT_TIMES_HORIZON.items()}
    if times.min() > 20 * domain.correlation_time or times.max() > 2000 * domain.correlation_time:
        return {"usual": shifts["calm"]}
    usual = max(shifts.pop("usual"), (1 if times.min() > 20 * domain.time_scale else 2) / domain.time_scale)
    differ = {"calm": 4 * shifts["calm"] < usual, "steep": shifts["steep"] > 2 * usual}
    return {"usual": usual} | {name: shift for name, shift in shifts.items() if differ[name]}


def are_late(domain: Domain, times: np.ndarray) -> np.ndarray:
    """The times that a mesh and a shift for the last must serve. Earlier ones may need their own."""
    return times >= min(times.max() / 4, 8 / shifts_for(domain, times)["usual"])


def spread(by_size: np.ndarray) -> np.ndarray:
    """The error of the last of a few values, along the first axis, from ever larger spaces."""
    return np.nan_to_num(1.5 * np.abs(by_size[:-1] - by_size[-1]).max(axis=0), nan=np.inf, posinf=np.inf)


def readings_over(
    reduced: Reduced,
    times: np.ndarray,
    watched: np.ndarray,
    lag: Callable[[np.ndarray], tuple[bool, bool]],
    planned: list[int],
) -> np.ndarray:
    """The readings of the last few sizes of the space, as [size, time, reading].

    Growth is judged at the `watched` times alone. From such an array, `lag` tells whether any late time is short of its
    goal, and whether any at all is.
    """
    readings = np.zeros((COMPARED, len(times), *reduced.at_first.shape)) + reduced.at_first
    sizes = []
    enough = planned[-1]
    watched, others = watched & (times > 0), ~watched & (times > 0)
    for size in planned if watched.any() else ():
        sizes.append(size)
        readings[:, watched] = np.array([*readings[1:, watched], reduced.readings(size, times[watched])])
        if len(sizes) >= COMPARED:
            late_lags, any_lags = lag(readings)
            enough = planned[-1] if late_lags else min(enough, size + max(size // 3, 8))
            if (not any_lags or size >= enough) and reduced.agrees_on_the_way(sizes):
                break
    if others.any():
        # Of the smaller spaces the smallest differs most, so it stands for them all.
        of_others = (reduced.readings(sizes[n], times[others]) for n in (-COMPARED, -1))
        readings[:-1, others], readings[-1, others] = of_others
    return readings
