"""What is read from the probabilities of the energy."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import BDF
from scipy.sparse import csc_array, hstack, vstack

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.histogram import Cells, View
from gpufk.classical.marching import march
from gpufk.classical.readings import Snapshot
from gpufk.pde.elements.axis import gauss
from gpufk.problem.expressions import ZERO, Node, evaluate, substituted

from .chain import Chain
from .orbits import braking

_PANELS, _POINTS = 64, 3
_BEYOND_A_YIELD = np.append(0, np.geomspace(1e-4, 1, 24))


def _rates_of(chain: Chain, functional: PathFunctional, time: float) -> np.ndarray:
    orbits = chain.orbits
    return (orbits.integral(functional.integral, time) + orbits.collected(functional.jump)) / chain.periods


@dataclass
class Energies(Snapshot):
    chain: Chain
    probabilities: np.ndarray
    time: float = math.inf
    totals: Mapping[PathFunctional, float] = field(default_factory=dict)

    def mean(self, node: Node) -> float:
        return 0.0 if node == ZERO else self.rate(PathFunctional(integral=node))

    def rate(self, functional: PathFunctional) -> float:
        return float(self.probabilities @ _rates_of(self.chain, functional, self.time))

    def _density(self, x: np.ndarray, energies: np.ndarray) -> np.ndarray:
        chain = self.chain
        cells, onward = chain.locate(*np.broadcast_arrays(x, energies))
        logarithms = np.log(np.maximum(self.probabilities, 1e-30) / chain.areas)
        between = logarithms[cells] + onward.clip(-1, 2) * (logarithms[cells + 1] - logarithms[cells])
        return np.exp(between) * (energies < chain.top)

    def masses(self, view: View, cells: Cells) -> np.ndarray:
        """The cells' probabilities, by Gauss points. A plastic line is the potential's straight continuation."""
        chain, potential, mass = self.chain, self.chain.potential, self.chain.potential.mass
        shown = dict(zip(view.nodes, (cells.q_edges, cells.y_edges), strict=False))

        def points(node: Node, ends: np.ndarray, breaks: np.ndarray) -> list[np.ndarray]:
            low, high = ends
            edges = np.concatenate([np.linspace(low, high, _PANELS + 1), shown.get(node, ()), breaks])
            return list(map(np.ravel, gauss(np.unique(edges.clip(low, high)), _POINTS)))

        ends = potential.extrema[[0, -1]]
        fastest = math.sqrt(2 * np.ptp(chain.levels))
        x, widths = points(mass.position.node, ends, potential.break_places)
        y, heights = points(mass.velocity.node, np.array([-fastest, fastest]), np.zeros(1))
        masses = self._density(x[:, None], potential(x)[:, None] + y * y / 2) * widths[:, None] * heights
        clamped = (side for side in (0, 1) if mass.position.walls[side].kind == "clamp" and potential.is_walled[side])
        for side in clamped:
            least = potential.heights[-side]
            energies, thickness = map(np.ravel, gauss(least + max(chain.top - least, 0) * _BEYOND_A_YIELD, _POINTS))
            line = 2 * thickness @ self._density(ends[side], energies[:, None] + y * y / 2) / braking(potential, side)
            x = np.append(x, ends[side])
            masses = np.vstack([masses, line * heights * ((2 * side - 1) * y > 0)])
        turned = {mass.position.key: mass.position.wrapped} if mass.position.has("wrap") else {}
        state = mass.state(x[:, None], y)
        index = cells.index(*(evaluate(substituted(node, turned), state) + 0 * masses for node in view.coordinates))
        binned = np.bincount(index.ravel(), masses.ravel(), (cells.bins + 2) * cells.y_bins)
        return binned.reshape(-1, cells.y_bins) / binned.sum()


def evolve(
    chain: Chain, start: np.ndarray, times: np.ndarray, totals: Sequence[PathFunctional], rtol: float
) -> Iterator[Energies]:
    """The distribution of the energy at finite times, or else in the limit alone."""
    if math.isinf(times[0]):
        yield Energies(chain, chain.stationary)
        return
    dynamics = chain.potential.mass.dynamics
    count = len(chain)
    is_timed = any(total.is_timed for total in totals)
    steady = None if is_timed else [_rates_of(chain, total, 0.0) for total in totals]

    def sources(time: float) -> np.ndarray:
        rows = [_rates_of(chain, total, time) for total in totals] if steady is None else steady
        return np.reshape(rows, (-1, count)) * np.exp([-total.discount * time for total in totals])[:, None]

    def rates(time: float, state: np.ndarray) -> np.ndarray:
        return np.append(chain.change(state[:count], time), sources(time) @ state[:count])

    def jacobian(time: float, _: np.ndarray) -> csc_array:
        by_density = vstack([chain.generator(time), sources(time)])
        return hstack([by_density, csc_array((count + len(totals), len(totals)))], "csc")

    # The top keeps its digits, since a small probability there is a crossing.
    sizes = np.append(
        np.where(chain.absorbs, 1e-12, 0.1 / count),
        np.abs([sources(0.0), sources(times[-1] / 3)]).max(axis=(0, 2)) * times[-1] + 1e-100,
    )
    padded = np.pad(start, (0, len(totals)))
    states = march(dynamics, BDF, rates, padded, times, jac=jacobian, rtol=rtol, atol=rtol * sizes)
    for time, state in zip(times.tolist(), states, strict=True):
        yield Energies(chain, state[:count], time, dict(zip(totals, state[count:].tolist(), strict=True)))
