"""The energy as a Markov chain on a tree: wells are branches, which meet at hilltops (Freidlin and Wentzell).

With f the density in the phase plane, and T the period,  T ∂f/∂t = ∂(B f + D ∂f/∂H)/∂H.  B is the energy that a cycle
loses, and D is half the variance that it gains. Scharfetter and Gummel's flows keep a constant B/D exact, which is
Gibbs's density.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array
from scipy.special import exprel

from gpufk.base.caching import cached_property
from gpufk.problem.expressions import ONE, evaluate

from .orbits import Orbits
from .potential import Potential

_CELLS_OF_THE_WHOLE, _FEWEST_CELLS = 12, 2  # at a fineness of 1


class Chain:
    """A Markov chain on a tree of energy cells. Each but the last has a `parent` above it, which comes later."""

    def __init__(self, potential: Potential, top: float, breaks: Sequence[float], fineness: int) -> None:
        """Cells end at the energies in `breaks`, and crowd toward them."""
        self.potential, self.top, heights = potential, top, potential.heights
        levels = np.unique(np.clip([*heights, *potential(potential.break_places), *breaks, top], heights.min(), top))
        self.levels = levels[np.append(np.diff(levels) > 1e-10 * np.ptp(levels), True)]
        shares = np.sqrt(np.diff(self.levels) / np.ptp(self.levels))
        self._counts = fineness * np.maximum(np.ceil(_CELLS_OF_THE_WHOLE * shares).astype(int), _FEWEST_CELLS)
        self._firsts = np.zeros((len(shares), len(heights)), int)  # [stretch, extremum]: the first cell around it
        branches, size = [], 0
        for stretch, ((low, high), count) in enumerate(zip(itertools.pairwise(self.levels), self._counts, strict=True)):
            angles = np.pi * np.arange(2 * count + 1) / (2 * count)
            energies = low + (high - low) * np.sin(angles / 2) ** 2
            thickness = (high - low) * np.sin(angles[1::2]) * np.pi / (2 * count)
            below = np.flatnonzero(heights < (low + high) / 2)
            for well in np.split(below, np.flatnonzero(np.diff(below) > 1) + 1):
                self._firsts[stretch, well], size = size, size + count
                anchors = np.full(count, well[heights[well].argmin()])
                branches.append((energies[1::2], energies[2::2], thickness, anchors, np.full(count, stretch)))
        columns = zip(*branches, strict=True)
        self.energies, self._faces, thickness, self.anchors, stretches = map(np.concatenate, columns)
        self.parents = np.arange(1, size)
        lasts = np.cumsum([len(branch[0]) for branch in branches])[:-1] - 1
        self.parents[lasts] = self._firsts[stretches[lasts] + 1, self.anchors[lasts]]
        self.orbits = Orbits(potential, self.energies, self.anchors)
        self.periods = self.orbits.integral(ONE)
        self.areas = self.periods * thickness
        self.absorbs = np.zeros(size, bool)
        self._rates: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self.energies)

    def _flows(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The conductance between each cell and its parent, and the logarithm of f's fall if nothing flows."""
        mass, orbits, parents = self.potential.mass, self.orbits, self.parents
        if mass.variance.variables <= {"t"}:
            gain = evaluate(mass.variance, {"t": time}) * orbits.integral(mass.square) / 2
        else:
            gain = orbits.integral(mass.variance * mass.square, time) / 2
        loss = orbits.integral(mass.loss, time) + orbits.lost_at_walls
        gain = np.maximum(gain, 1e-12 * np.abs(loss) * np.ptp(self.levels) + 1e-200)  # an envelope may be 0
        below = (self._faces - self.energies)[:-1] / gain[:-1] * (~self.absorbs[:-1] | self.absorbs[parents])
        above = (self.energies[parents] - self._faces[:-1]) / gain[parents] * ~self.absorbs[parents]
        return 1 / (below + above), below * loss[:-1] + above * loss[parents]

    def rates(self, time: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The rates up from each cell but the last, and down to it."""
        time = time if self.potential.mass.dynamics.depends_on_time else 0.0
        if time not in self._rates:
            conductance, fall = self._flows(time)
            leaving = ~self.absorbs / self.areas
            up = conductance / exprel(fall) * leaving[:-1]
            down = conductance / exprel(-fall) * leaving[self.parents]
            self._rates = {time: (up, down)}
        return self._rates[time]

    def change(self, probabilities: np.ndarray, time: float) -> np.ndarray:
        up, down = self.rates(time)
        rising = up * probabilities[:-1] - down * probabilities[self.parents]
        return np.bincount(self.parents, rising, len(self)) - np.append(rising, 0)

    def generator(self, time: float) -> csc_array:
        """The matrix of `change`."""
        up, down = self.rates(time)
        cells = np.arange(len(self) - 1)
        parents = self.parents
        places = np.concatenate([parents, cells, cells, parents]), np.concatenate([cells, cells, parents, parents])
        return csc_array((np.concatenate([up, -up, down, -down]), places), (len(self),) * 2)

    @cached_property
    def stationary(self) -> np.ndarray:
        """The stationary probabilities, from detailed balance, which holds on a tree."""
        logarithms = np.zeros(len(self))
        falls = self._flows(0.0)[1]
        for cell in range(len(self) - 2, -1, -1):
            logarithms[cell] = logarithms[self.parents[cell]] + falls[cell]
        masses = self.areas * np.exp(logarithms - logarithms.max())
        return masses / masses.sum()

    def exit_times(self) -> np.ndarray:
        """The mean exit time from each cell. Eliminating from the leaves subtracts nothing, and so keeps its digits."""
        up, down = (np.append(rates, 0.0) for rates in self.rates())
        gained, lost = 1.0 - self.absorbs, self.absorbs * 1.0  # (up + lost) time = gained + up × the parent's time
        for cell, parent in enumerate(self.parents.tolist()):
            share = down[cell] / (up[cell] + lost[cell])
            gained[parent] += share * gained[cell]
            lost[parent] += share * lost[cell]
        times = np.append(np.zeros(len(self) - 1), gained[-1] / lost[-1] if lost[-1] else math.inf)
        for cell in range(len(self) - 2, -1, -1):
            times[cell] = (gained[cell] + up[cell] * times[self.parents[cell]]) / (up[cell] + lost[cell])
        return times

    def locate(self, x: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each state, and how far the state is on the way to the next cell."""
        anchors = self.potential.anchors_of(x)
        energies = np.maximum(energies, self.potential.heights[anchors])
        nudged = energies + 2e-10 * np.ptp(self.levels)
        stretch = (np.searchsorted(self.levels, nudged) - 1).clip(0, len(self._counts) - 1)
        count = self._counts[stretch]
        within = (energies - self.levels[stretch]) / np.diff(self.levels)[stretch]
        index = np.arcsin(np.sqrt(within.clip(0, 1))) * 2 / np.pi * count - 0.5
        cells = self._firsts[stretch, anchors] + np.clip(index, 0, count - 2).astype(int)
        return cells, (energies - self.energies[cells]) / (self.energies[cells + 1] - self.energies[cells])

    def spread(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The probabilities of the cells, for states of those weights."""
        cells, onward = self.locate(x, self.potential(x) + y * y / 2)
        onward = onward.clip(0, 1)
        return np.bincount(np.append(cells, cells + 1), np.append(weights * (1 - onward), weights * onward), len(self))
