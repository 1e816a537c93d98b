"""Pilot runs at a few points of a sweep, between which the scales of all others are interpolated.

Scales are first guesses that each point then checks on its own results, and they are nearly powers of the model's
numbers. So a handful of pilot runs serves thousands of points.
"""

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gpufk.base import budget
from gpufk.base.errors import SolverError
from gpufk.base.per_point import Choices, PointsDiffer, at_points, varying_in

from .pilot import PilotRun

T = TypeVar("T")

# The factors by which an interpolation may miss a time scale, and a correlation time, which comes in powers of two.
_TOLERANCE, _TOLERANCE_OF_MEMORY = 1.4, 2.5
# Distances to a representative, in logarithms: one that never calls for more, and one that does.
_NEAR, _FAR = 0.05, 1.5
_TREND = 100.0  # how much more a power law weighs than what departs from it


def coordinates_of(whole: Any, points: int) -> np.ndarray:
    """The numbers that differ, as [point, number]: their logarithms, unless they reach 0. No two move together."""
    columns = []
    for number in varying_in(whole):
        values = number.values
        if isinstance(number, Choices):
            values = np.array([np.sqrt(np.mean(np.square(record))) for record in number.options])[values]
        values = np.nan_to_num(values * 1.0, posinf=0, neginf=0)
        if np.ptp(values):
            is_one_sided = values.min() > 0 or values.max() < 0
            column = np.log(np.abs(values)) if is_one_sided else 2 * values / np.ptp(values)
            columns.append(column - column.mean())
    distinct = list[np.ndarray]()
    for column in sorted(columns, key=lambda column: -float(f"{np.ptp(column):.6g}")):
        if all((column @ other) ** 2 < 0.9999 * (column @ column) * (other @ other) for other in distinct):
            distinct.append(column)
    return np.column_stack(distinct) if distinct else np.zeros((points, 1))


def _distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.column_stack([np.linalg.norm(points - other, axis=1) for other in others])


def _weights(points: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The weights [point, known point] of a polyharmonic spline of order 1, with a linear trend."""

    def kernel(some: np.ndarray) -> np.ndarray:
        return np.column_stack([_TREND * some @ known.T - _distances(some, known), np.ones(len(some))])

    system = np.vstack([kernel(known), [1.0] * len(known) + [0.0]])
    return (kernel(points) @ np.linalg.inv(system))[:, :-1]


def _scales(pilot: PilotRun, is_stationary: bool) -> np.ndarray:
    """What steps and domains depend on, each in units of its tolerance."""
    widths = [high - low or 1.0 for low, high in pilot.usual_reach[:2]]
    weakness = min(max(pilot.weakness, 1), 1e6) ** 0.5
    scales = np.log([pilot.time_scale, pilot.free_time_scale, weakness, *widths]) / math.log(_TOLERANCE)
    return np.append(scales, is_stationary * math.log(pilot.correlation_time, _TOLERANCE_OF_MEMORY))


class Representatives(Generic[T]):
    """Points that are added, each the furthest from those before, until their pilot runs hold no more surprises.

    `whole` holds the equations of all points, and `chosen` is what it holds at the representatives. `pilot_of` gives
    the pilot run of such a one, or raises. A point that is nearest to one that raised is not `served`.
    """

    def __init__(self, whole: T, points: int, pilot_of: Callable[[T], PilotRun], is_stationary: bool) -> None:
        places = coordinates_of(whole, points)
        self.rows, self.chosen, self.pilots = list[int](), list[T](), list[PilotRun]()
        self.served = np.ones(len(places), bool)
        gaps, misses = np.full(len(places), np.inf), [math.inf, math.inf]
        row = int(np.linalg.norm(places, axis=1).argmin())
        for _ in range(budget.current().representatives):
            distances = _distances(places, places[[row]])[:, 0]
            try:
                pilot = pilot_of(of_point := at_points(whole, row))
            except (ValueError, SolverError):
                self.served[distances < gaps] = False
            else:
                self.served[distances < gaps] = True
                if self.rows:
                    known = np.array([_scales(other, is_stationary) for other in self.pilots])
                    guess = _weights(places[[row]], places[self.rows])[0] @ known
                    misses.append(float(np.abs(_scales(pilot, is_stationary) - guess).max()))
                self.rows.append(row)
                self.chosen.append(of_point)
                self.pilots.append(pilot)
            gaps = np.minimum(gaps, distances)
            row = int(gaps.argmax())
            if gaps[row] < _NEAR or (gaps[row] < _FAR and max(misses[-2:]) < 1 and self.served.all()):
                break
        else:
            if np.median(misses[-5:]) > 1 and self.rows:
                raise PointsDiffer(places[:, 0] > (places[:, 0].min() + places[:, 0].max()) / 2)
        self._weights = _weights(places, places[self.rows]) if self.rows else places[:, :0]

    def nearest(self, values: ArrayLike, rows: np.ndarray) -> np.ndarray:
        """For each of some points, the value of the representative that weighs most."""
        return np.asarray(values)[self._weights[rows].argmax(axis=1)]

    def interpolated(self, values: ArrayLike, rows: np.ndarray) -> np.ndarray:
        """From a number or an array for each representative to one for each of some points.

        What is not a positive number for all of them, or is the same for all, is that of the nearest.
        """
        known = np.asarray(values, float)
        is_smooth = ((known > 0) & (known < np.inf)).all(axis=0) & (known != known[0]).any(axis=0)
        logs = np.log(np.where(is_smooth, known, 1))
        between = np.clip(np.tensordot(self._weights[rows], logs, 1), logs.min(axis=0) - 1, logs.max(axis=0) + 1)
        return np.where(is_smooth, np.exp(between), self.nearest(values, rows))
