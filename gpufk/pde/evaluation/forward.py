"""The transposed (Fokker-Planck) equations, which carry the weights p forward from the start.

One run gives every mean at every time. Products of integrals I = ∫ e^(−λt) g dt also need r = E[I; state], which obeys
r′ = Lᵀ r + e^(−λt) g p.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk.analysis.functionals import PathFunctional
from gpufk.backends.base import Array
from gpufk.problem.expressions import ZERO
from gpufk.problem.oscillator import Q, Y

from .binning import Binning
from .space import Space, or_one

# Takes the readings at some times, and those times; gives one number or row for each.
Reader = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Forward:
    """The weights p, one r for each integral in a product, and the readings that the requests have asked for.

    It is a `System` for time steps and, if no r has a discount, a `Flow` for a Krylov space.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self._carried: list[PathFunctional] = []
        self._sources: list[Array] = []  # of the carried integrals, unless they vary in time
        self._rows: list[dict[Any, Array]] = [{}]  # for each grid function, what it is multiplied by
        self._binnings: list[Binning] = []
        self._integrals: dict[Any, list[tuple[float, int, Any]]] = {}  # sums of (discount, grid function, row)

    @property
    def integrals(self) -> int:
        return len(self._integrals)

    def block(self, functional: PathFunctional) -> int:
        """The number of the grid function that is the r of this functional's integral."""
        integral = replace(functional, final=ZERO)
        if integral not in self._carried:
            self._carried.append(integral)
            self._sources.append(None if integral.is_timed else self.space.source(integral))
            self._rows.append({})
        return 1 + self._carried.index(integral)

    def _row(self, block: int, key: Any, make: Callable[[], Array]) -> None:
        if key not in self._rows[block]:
            self._rows[block][key] = make()

    def product(self, block: int, key: Any, make: Callable[[], Array]) -> Reader:
        """Reads a grid function times the row that `make` builds."""
        self._row(block, key, make)
        return lambda readings, times: readings[:, self._places[block, key]]

    def integral(self, *terms: tuple[int, PathFunctional]) -> Reader:
        """Reads the time integral of a sum of grid functions, each times a functional's discounted source."""
        key = tuple((block, replace(functional, final=ZERO)) for block, functional in terms)
        for block, functional in (term for term in key if not term[1].is_timed):
            self._row(block, functional, lambda functional=functional: self.space.source(functional))  # type: ignore[misc]
        self._integrals[key] = [(functional.discount, block, functional) for block, functional in key]
        return lambda readings, times: readings[:, list(self._integrals).index(key) - self.integrals]

    def binned(self, binning: Binning) -> Reader:
        self._binnings.append(binning)
        number = len(self._binnings) - 1
        return lambda readings, times: readings[:, self._bin_ends[number] : self._bin_ends[number + 1]]

    def freeze(self) -> None:
        """Fix the list of readings, once all are asked for."""
        keys = [(block, key) for block, rows in enumerate(self._rows) for key in rows]
        self._places = {key: place for place, key in enumerate(keys)}
        xp = self.space.backend.xp
        self._matrices = [xp.stack(list(rows.values())) if rows else None for rows in self._rows]
        self._rows = [{} for _ in self._rows]
        self._bin_ends = np.cumsum([len(keys)] + [binning.size for binning in self._binnings])

    def _read(self, state: Array) -> np.ndarray:
        dots, none = self.space.dots, np.zeros((0, *self.space.points))
        products = [dots(matrix, row) for matrix, row in zip(self._matrices, state, strict=True) if matrix is not None]
        return np.concatenate([none, *products, *(binning(state[0]) for binning in self._binnings)])

    def initial(self) -> tuple[Array, np.ndarray]:
        space = self.space
        state = space.backend.xp.zeros((1 + len(self._carried), *space.start.shape))
        state[0] = space.start
        return state, np.concatenate([self._read(state), np.zeros((self.integrals, *space.points))])

    def solve_stage(self, time: float, nearby: float, shift: float, rhs: Array, out: Array) -> np.ndarray:
        space = self.space
        for block, side in enumerate(rhs):
            if block:
                carried = self._carried[block - 1]
                source = space.source(carried, time) if carried.is_timed else self._sources[block - 1]
                side += math.exp(-carried.discount * time) * source * out[0]
            space.step_weights(shift, space.operator.mask(side), out[block], time, nearby)
        readings = self._read(out)

        def rate(block: int, key: PathFunctional) -> float:
            return (
                space.dot(out[block], space.source(key, time)) if key.is_timed else readings[self._places[block, key]]
            )

        rates = [
            sum(math.exp(-discount * time) * rate(block, key) for discount, block, key in terms)
            for terms in self._integrals.values()
        ]
        return np.array([*readings, *rates])

    def probes(self) -> Array:
        """Low moments of position and velocity, in units of about one standard deviation."""
        domain = self.space.grid.domain
        q, y = (
            (state - sum(interval) / 2) * (spreads / (interval[1] - interval[0]))
            for state, interval, spreads in (
                (Q, domain.ranges[0], 3 if domain.has_walls else 10),
                (Y, domain.ranges[1], 10),
            )
        )
        return self.space.backend.xp.stack([self.space.values(node) for node in (q, y, q * q, q * y, y * y)])

    @property
    def discounts(self) -> list[float]:
        return [terms[0][0] for terms in self._integrals.values()]

    def origin(self) -> tuple[Array, np.ndarray]:
        state, readings = self.initial()
        return state.reshape(-1, *self.space.points), readings

    def metric(self, shift: float) -> Array:
        """The norm's weights, in which densities count relative to their likely size, so that tails keep digits."""
        space, xp = self.space, self.space.backend.xp
        soon = space.soon(shift)
        sizes = [1.0] + [space.factor(or_one(space.typical(source, soon) / shift)) for source in self._sources]
        roots = xp.sqrt(soon) + (1 - space.ones)  # constraints hold no probability
        return xp.concatenate([1 / (roots * size) for size in sizes])

    def resolve(self, shift: float, rhs: Array, out: Array) -> np.ndarray:
        shape = len(self._matrices), -1, *self.space.points
        return self.solve_stage(0.0, 0.0, shift, rhs.reshape(shape), out.reshape(shape))
