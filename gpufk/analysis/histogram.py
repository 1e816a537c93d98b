"""The cells on which both methods report a density, and the order of the numbers that they hand back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufk.problem.dynamics import PLASTIC, Dynamics
from gpufk.problem.quantities import Density

from .functionals import value_at_start
from .survey import Range, survey

# Of the surveyed reach, which is about seven standard deviations. The outermost cells take in what lies beyond.
_SHOWN = 0.75


@dataclass(frozen=True)
class Cells:
    q_range: Range
    y_range: Range
    bins: int

    @property
    def q_edges(self) -> np.ndarray:
        return np.linspace(*self.q_range, self.bins + 1)

    @property
    def y_edges(self) -> np.ndarray:
        return np.linspace(*self.y_range, self.bins + 1)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The parts of a flat vector of probabilities, in order."""
        bins = self.bins
        return {
            "joint": (bins, bins),
            "plastic_lines": (2, bins),
            "position": (bins,),
            "y": (bins,),
            "plastic_mass": (2,),
        }

    def flatten(self, masses: np.ndarray) -> np.ndarray:
        """From masses[..., bins + 2, bins], whose last two rows are the plastic lines, to the parts in `shapes`."""
        joint, lines = masses[..., :-2, :], masses[..., -2:, :]
        whole = masses.reshape(*masses.shape[:-2], -1)
        return np.concatenate([whole, joint.sum(axis=-1), masses.sum(axis=-2), lines.sum(axis=-1)], axis=-1)

    def split(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """Views of each part, for an array whose last axis is flat."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = zip(self.shapes.items(), np.split(flat, ends[:-1], axis=-1), strict=True)
        return {name: part.reshape(*flat.shape[:-1], *shape) for (name, shape), part in parts}

    def index(self, q: np.ndarray, y: np.ndarray, plastic: np.ndarray, xp: Any = np) -> np.ndarray:
        """Where each state falls in the masses that `flatten` takes."""

        def cell(values: np.ndarray, low: float, high: float) -> np.ndarray:
            return xp.clip((values - low) * (self.bins / (high - low)), 0, self.bins - 1).astype(np.int64)

        row = xp.where(plastic > 0, self.bins + (y > 0), cell(q, *self.q_range))
        return row * self.bins + cell(y, *self.y_range)

    def at_start(self, dynamics: Dynamics) -> np.ndarray:
        masses = np.zeros((self.bins + 2, self.bins))
        masses.flat[self.index(*np.array([*dynamics.start, value_at_start(dynamics, PLASTIC)])[:, None])] = 1
        return self.flatten(masses)


def cells_for(dynamics: Dynamics, quantity: Density) -> Cells:
    times = np.atleast_1d(quantity.times)
    if times.max() == 0:
        raise ValueError("at time 0 all probability is at the start, which has no density: ask for a later time")
    if len(times) * quantity.bins**2 > 2e7:
        raise ValueError(f"{len(times):,} densities of {quantity.bins}² cells are too many: use fewer times or bins")
    found = survey(dynamics, float(times.max()))
    only_stationary = np.isinf(times).all()
    ranges = []
    for axis, (low, high) in enumerate(found.settled_reach if only_stationary else found.reach):
        # A transient may run right to the end of the reach, so only a stationary picture is trimmed.
        trim = (high - low) * (1 - _SHOWN) / 2 * only_stationary
        if axis == 0:
            low, high = low + trim * (low > dynamics.low), high - trim * (high < dynamics.high)
        elif dynamics.wall == "none":
            low, high = low + trim, high - trim
        else:
            high = max(-low, high) - trim
            low = -high
        ranges.append((low, high) if high > low else (low - 0.5, high + 0.5))
    return Cells(ranges[0], ranges[1], quantity.bins)
