"""The cells on which both methods report a density, and the order of the numbers that they hand back."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, evaluate, variable
from gpufk.problem.motion import Motion, Range
from gpufk.problem.quantities import Density

from .oscillator import PLASTIC
from .survey import moment_after_start, survey

# Of the surveyed reach, which is about seven standard deviations. The outermost cells take in what lies beyond.
_SHOWN = 0.75


@dataclass(frozen=True)
class Cells:
    q_range: Range
    y_range: Range
    bins: int
    is_line: bool = field(default=False, repr=False)  # one state, so that y has a single cell

    @property
    def y_bins(self) -> int:
        return 1 if self.is_line else self.bins

    @property
    def q_edges(self) -> np.ndarray:
        return np.linspace(*self.q_range, self.bins + 1)

    @property
    def y_edges(self) -> np.ndarray:
        return np.linspace(*self.y_range, self.y_bins + 1)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The parts of a flat vector of probabilities, in order."""
        return {
            "joint": (self.bins, self.y_bins),
            "plastic_lines": (2, self.y_bins),
            "position": (self.bins,),
            "y": (self.y_bins,),
            "plastic_mass": (2,),
        }

    def flatten(self, masses: np.ndarray) -> np.ndarray:
        """From masses[..., bins + 2, y_bins], whose last two rows are the plastic lines, to the parts in `shapes`."""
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

        def cell(values: np.ndarray, low: float, high: float, bins: int) -> np.ndarray:
            return xp.clip((values - low) * (bins / (high - low)), 0, bins - 1).astype(np.int64)

        row = xp.where(plastic > 0, self.bins + (y > 0), cell(q, *self.q_range, self.bins))
        return row * self.y_bins + cell(y, *self.y_range, self.y_bins)

    def at_start(self, dynamics: Motion) -> np.ndarray:
        """For a start that is certain."""
        masses = np.zeros((self.bins + 2, self.y_bins))
        masses.flat[self.index(*np.array([[evaluate(node, dynamics.at_start)] for node in coordinates(dynamics)]))] = 1
        return self.flatten(masses)


def has_velocity(dynamics: Motion) -> bool:
    """Whether a density's axes are a position and its velocity."""
    return not isinstance(dynamics, Dynamics) or dynamics.velocities.get(dynamics.plane[0]) == dynamics.plane[-1]


def has_plastic_lines(dynamics: Motion) -> bool:
    return dynamics.yields and has_velocity(dynamics)


def coordinates(dynamics: Motion) -> tuple[Node, Node, Node]:
    """What `Cells.index` takes."""
    first, second = (*map(variable, dynamics.plane), ZERO)[:2]
    held = dynamics.by_key[first.name].is_held if isinstance(dynamics, Dynamics) else PLASTIC
    return first, second, held if has_plastic_lines(dynamics) else ZERO


def cells_for(dynamics: Motion, quantity: Density) -> Cells:
    times, plane = np.atleast_1d(quantity.times), dynamics.plane
    if clashes := {"time", "side"}.intersection(map(dynamics.name_of, plane)):
        raise ValueError(f"a Density has an axis of its own named {clashes.pop()!r}: rename that state")
    if times.max() == 0 and not dynamics.has_random_start:
        raise ValueError("at time 0 all probability is at the start, which has no density: ask for a later time")
    if len(times) * quantity.bins ** len(plane) > 2e7:
        raise ValueError(f"{len(times):,} densities of {quantity.bins}² cells are too many: use fewer times or bins")
    found = survey(dynamics, float(times.max()) or moment_after_start(dynamics))
    only_stationary = np.isinf(times).all()
    reach = dict(zip(dynamics.laws, found.settled_reach if only_stationary else found.reach, strict=False))
    ranges = []
    for key in plane:
        (low, high), (floor, ceiling) = reach[key], dynamics.bounds(key)
        # A transient may run right to the end of the reach, so only a stationary picture is trimmed.
        trim = (high - low) * (1 - _SHOWN) / 2 * (only_stationary and found.is_heated)
        near = 0.02 * (high - low) * isinstance(dynamics, Dynamics)  # a path is seldom seen right on a reflecting wall
        low, high = floor if low <= floor + near else low + trim, ceiling if high >= ceiling - near else high - trim
        if key != plane[0] and has_velocity(dynamics) and (dynamics.yields or dynamics.impacts):
            high = max(-low, high)  # the plastic lines meet at 0, in the middle
            low = -high
        ranges.append((low, high) if high > low else (low - 0.5, high + 0.5))
    return (
        Cells(ranges[0], ranges[1], quantity.bins)
        if len(plane) == 2
        else Cells(ranges[0], (-0.5, 0.5), quantity.bins, True)
    )
