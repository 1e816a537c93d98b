"""Quantities as readings of a distribution that evolves. Each method supplies its own snapshots of that."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpufk.analysis.functionals import PathFunctional, bind_functional, functionals_of, value_at_start, wall_functional
from gpufk.analysis.histogram import Cells, View, cells_for, view_of
from gpufk.problem import quantities
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, call
from gpufk.problem.quantities import OF_WALLS


class Snapshot(ABC):
    """The distribution at one time, or the stationary one."""

    time: float = math.inf
    totals: Mapping[PathFunctional, float] = {}  # what each has accumulated by then

    @abstractmethod
    def mean(self, node: Node) -> float: ...

    @abstractmethod
    def masses(self, view: View, cells: Cells) -> np.ndarray:
        """The probabilities of the cells, as `Cells.flatten` takes them."""

    def rate(self, functional: PathFunctional) -> float:
        """The rate at which a functional accumulates, with no discount."""
        return self.mean(functional.integral)


# From rising times, of which the last may be inf, and the functionals to accumulate, to a snapshot at each.
Evolution = Callable[[np.ndarray, Sequence[PathFunctional]], Iterable[Snapshot]]


class Reading(NamedTuple):
    times: np.ndarray
    read: Callable[[Any], Any]  # from a snapshot to a number, or to a row of them
    size: Callable[[Any], Any] | None = None  # what the number would be with no cancellation
    totals: tuple[PathFunctional, ...] = ()
    cells: Cells | None = None  # of a density


def apart(reading: Reading) -> tuple[list[Reading], np.ndarray]:
    """Split a reading into its finite times and its limit. Also return the order that puts their rows back."""
    is_finite = np.isfinite(reading.times)
    parts = [reading._replace(times=reading.times[chosen]) for chosen in (is_finite, ~is_finite) if chosen.any()]
    return parts, np.argsort(np.argsort(~is_finite, kind="stable"))


def read_all(readings: Sequence[Reading], evolution: Evolution) -> list[np.ndarray]:
    """The values of each reading as [time, number], from one run."""
    times = np.unique(np.concatenate([reading.times for reading in readings]))
    totals = list(dict.fromkeys(functional for reading in readings for functional in reading.totals))
    by_time: list[dict[float, Any]] = [dict.fromkeys(reading.times.tolist()) for reading in readings]
    for time, snapshot in zip(times.tolist(), evolution(times, totals), strict=True):
        for reading, values in zip(readings, by_time, strict=True):
            if time in values:
                values[time] = np.atleast_1d(reading.read(snapshot))
    pairs = zip(readings, by_time, strict=True)
    rows = [np.array([values[t] for t in reading.times.tolist()]) for reading, values in pairs]
    if not all(np.isfinite(part).all() for part in rows):
        raise ValueError(
            "an observable is not a finite number where this method takes the states to be: check its divisions, and "
            "the arguments of sqrt, log and powers"
        )
    return rows


def read_with_sizes(readings: Sequence[Reading], evolution: Evolution) -> list[tuple[np.ndarray, np.ndarray]]:
    """The values of each reading, with the sizes that their errors are relative to.

    The size is the value, unless that is small by cancellation or beside its curve. For a density it is the peak.
    """
    sizes = [reading._replace(read=reading.size or (lambda _: 0.0)) for reading in readings]
    rows = read_all([*readings, *sizes], evolution)
    return list(zip(rows, map(_sizes, readings, rows, rows[len(readings) :]), strict=False))


def _sizes(reading: Reading, value: np.ndarray, uncancelled: np.ndarray) -> np.ndarray:
    sizes = np.abs(value)
    if reading.cells is None:
        return np.maximum(sizes, 0.1 * np.maximum(sizes.max(axis=0), uncancelled)) + 1e-300
    for part in reading.cells.split(sizes).values():
        part[:] = part.max(axis=tuple(range(1, part.ndim)), keepdims=True) + 1e-3 / part[0].size
    return sizes


def is_of_pairs(dynamics: Dynamics, quantity: Any) -> bool:
    """Whether a quantity needs the joint distribution at two times."""
    is_product = isinstance(quantity, quantities.Variance | quantities.Correlation)
    accumulates = is_product and any(functional.accumulates for functional in functionals_of(dynamics, quantity))
    return bool(accumulates or getattr(quantity, "lag", 0))


def reading_of(dynamics: Dynamics, quantity: Any, shown: Dynamics, e_folds: float) -> Reading:
    """How snapshots give a quantity. `shown` sets a density's cells, and a discounted limit comes after `e_folds`."""
    times = np.atleast_1d(quantity.times)
    if isinstance(quantity, quantities.Density):
        cells, view = cells_for(shown, quantity), view_of(shown, quantity)
        view = view._replace(nodes=tuple(map(dynamics.observable, view.names)))
        if view.held != ZERO and not dynamics.oscillator:
            view = view._replace(held=dynamics.by_key[view.nodes[0].name].is_held)
        return Reading(times, lambda snapshot: cells.flatten(snapshot.masses(view, cells)), cells=cells)
    if isinstance(quantity, OF_WALLS):
        return _at_walls(wall_functional(dynamics, quantity), times, isinstance(quantity, quantities.DissipatedEnergy))
    first = bind_functional(dynamics, quantity.of)
    if isinstance(quantity, quantities.Mean):
        return mean_of(first, times, e_folds)
    if isinstance(quantity, quantities.Variance):
        return variance_of(dynamics, first, times)
    second = bind_functional(dynamics, quantity.other or quantity.of)
    product = PathFunctional(first.final * second.final, discount=first.discount + second.discount)
    return mean_of(product, times, e_folds)


def _faded(discount: float, snapshot: Snapshot) -> float:
    return math.exp(-discount * snapshot.time) if discount else 1.0


def mean_of(functional: PathFunctional, times: np.ndarray, e_folds: float) -> Reading:
    discount = functional.discount
    size = call("abs", functional.final)
    of_sizes = PathFunctional(integral=call("abs", functional.integral), discount=discount)

    def reader(final: Node, accumulated: PathFunctional) -> Callable[[Snapshot], float]:
        return lambda at: _faded(discount, at) * at.mean(final) + at.totals.get(accumulated, 0.0)

    times = np.where(np.isinf(times), e_folds / discount, times) if discount else times
    totals = (functional, of_sizes) if functional.integral != ZERO else ()
    return Reading(times, reader(functional.final, functional), reader(size, of_sizes), totals)


def variance_of(dynamics: Dynamics, functional: PathFunctional, times: np.ndarray) -> Reading:
    offset = value_at_start(dynamics, functional.final)  # which would cancel, and take digits with it
    node = functional.final - (offset if math.isfinite(offset) else 0.0)
    square = node * node
    return Reading(times, lambda at: _faded(2 * functional.discount, at) * max(at.mean(square) - at.mean(node) ** 2, 0))


def _at_walls(functional: PathFunctional, times: np.ndarray, is_total: bool) -> Reading:
    def read(at: Snapshot) -> float:
        return at.rate(functional) if math.isinf(at.time) else at.totals[functional] / (1 if is_total else at.time)

    return Reading(times, read, totals=(functional,))
