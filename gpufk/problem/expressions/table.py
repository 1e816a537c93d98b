"""Values on an even lattice, and the NumPy reference of `lookup` in kernels/functions.h. Users cannot call it."""

from typing import Any, NamedTuple

import numpy as np


class Table(NamedTuple):
    """A function on a lattice, straight between its points along every axis, and constant beyond its ends."""

    ranges: tuple[tuple[float, float], ...]
    values: np.ndarray

    @property
    def axes(self) -> list[tuple[float, float, int]]:
        """The low end of each axis, its points per unit, and their count."""
        pairs = zip(self.ranges, self.values.shape, strict=True)
        return [(low, (count - 1) / (high - low), count) for (low, high), count in pairs]

    def flat(self) -> np.ndarray:
        return np.append(self.axes, self.values)

    def at(self, _: float, slopes: float, *coordinates: Any) -> Any:
        """The table's value at some places. Bit n of `slopes` takes the derivative along axis n."""
        corners: list[tuple[Any, Any]] = [(0, 1.0)]  # index and weight
        for axis, (x, (low, density, count)) in enumerate(zip(coordinates, self.axes, strict=True)):
            place = (x - low) * density
            inside = np.fmin(np.fmax(place, 0), count - 1)
            cell = np.clip(np.rint(inside - 0.5), 0, count - 2).astype(int)
            upper = density * (inside == place) if int(slopes) >> axis & 1 else inside - cell
            shares = -upper if int(slopes) >> axis & 1 else 1 - upper, upper
            corners = [(index * count + cell + n, weight * shares[n]) for index, weight in corners for n in (0, 1)]
        return sum(self.values.ravel()[index] * weight for index, weight in corners)
