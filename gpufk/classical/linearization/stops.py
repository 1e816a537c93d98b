"""A linear oscillator between walls, by equivalent viscous damping.

With elastic walls its stationary density is exactly the Gaussian, cut off at them. The impacts' loss is then replaced
by the viscous damping that takes the same mean power from such a density (Caughey's equivalent system; Dimentberg).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.histogram import Cells, View
from gpufk.base.errors import SolverError
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ONE, ZERO, Node, call, number, substituted, variable
from gpufk.problem.oscillator import Oscillator, Y
from gpufk.problem.states import State

from .snapshots import GaussianSnapshot, Means
from .terms import Gaussian

_LEAST_INSIDE = 1e-6  # of the whole Gaussian


@dataclass(kw_only=True)
class TruncatedGaussian(GaussianSnapshot):
    position: State
    inside: float  # the share of the Gaussian that lies between the walls
    on_walls: np.ndarray  # the position's density

    def mean(self, node: Node) -> float:
        window, q = ONE, self.position.node
        for wall, beside in zip(self.position.walls, ("greater", "less"), strict=True):
            window *= call(beside, q, number(wall.place)) if wall.kind == "impact" else ONE
        return super().mean(call("where", window, node, ZERO)) / self.inside

    def rate(self, functional: PathFunctional) -> float:
        y, total_rate = self.position.drift, 0.0
        for wall, density, toward in zip(self.position.walls, self.on_walls, (-y, y), strict=True):
            jump = substituted(functional.jump, {Y.name: y, "restitution": number(wall.restitution)})
            total_rate += density * super().mean(call("maximum", toward, ZERO) * jump)
        return total_rate

    def _limits(self, view: View) -> tuple[float, float]:
        is_position = view.nodes[0] == self.position.node
        return self.bounds[self.position.key] if is_position else super()._limits(view)

    def masses(self, view: View, cells: Cells) -> np.ndarray:
        if view.nodes[1:] != (self.position.node,):
            return super().masses(view, cells)
        turned = Cells(cells.y_range, cells.q_range, cells.bins)
        return np.pad(super().masses(view._replace(nodes=view.nodes[::-1]), turned)[:-2].T, ((0, 2), (0, 0)))

    def rises(self, row: np.ndarray, drift: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return super().rises(row, drift, levels) / self.inside


def between_walls(dynamics: Dynamics, oscillator: Oscillator) -> TruncatedGaussian:
    damping, stiffness, noise = oscillator.damping, oscillator.stiffness, oscillator.strength.value**2
    middle = oscillator.force.value / stiffness
    walls = np.array([oscillator.low, oscillator.high])

    def cut(variance: float) -> tuple[float, np.ndarray]:
        """The share between the walls and the density on them, for a variance of the velocity."""
        spread = math.sqrt(variance / stiffness)
        ends = (walls - middle) / spread
        inside = float(abs(np.diff(ndtr(ends if ends[0] < 0 else -ends))[0]))
        return inside, np.exp(-ends * ends / 2) / (math.sqrt(2 * math.pi) * spread * max(inside, 1e-300))

    def surplus(logarithm: float) -> float:
        variance = math.exp(logarithm)
        lost = (1 - oscillator.restitution**2) * cut(variance)[1].sum() * variance**1.5 / math.sqrt(2 * math.pi)
        return noise / 2 - damping * variance - lost

    guess = math.log(noise / math.sqrt(stiffness))
    variance = math.exp(brentq(surplus, guess - 60, guess + 60, xtol=1e-14))
    inside, on_walls = cut(variance)
    if inside < _LEAST_INSIDE:
        raise SolverError("the force presses this mass on a wall too hard for a Gaussian: use the PDE or MonteCarlo")
    position = next(state for state in dynamics.states if state.has("impact"))
    is_position = np.array([variable(key) == position.node for key in dynamics.by_key])
    law = Gaussian(middle * is_position, np.diag(np.where(is_position, variance / stiffness, variance)))
    bounds = {position.key: dynamics.bounds(position.key)}
    means = Means(list(dynamics.by_key))
    return TruncatedGaussian(means, law, bounds, position=position, inside=inside, on_walls=on_walls)
