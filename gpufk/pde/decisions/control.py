"""Howard's iteration for  λU + ρ = min over u of (L U + u ∂U/∂y + cost + effort u²).

With a discount λ, U is the cost to come and ρ is 0. With none, ρ is the least average.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpufk.analysis.reduction import in_general
from gpufk.base import checks
from gpufk.pde.elements.mesh import Mesh
from gpufk.pde.evaluation.element_space import ElementSpace
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node
from gpufk.problem.quantities import OptimalControl

from .plan import MOST_ROUNDS, PolicySolution, carried, interior_of

_MOST_RIPPLES = 0.3  # by which the sizes of the probabilities may add up to more than 1
_BOLD_ROUNDS = 8


def pushed_state(dynamics: Dynamics, name: str | None) -> str:
    """The key of the state whose rate the force joins."""
    states = {label: node.name for label, node in dynamics.names if node.name in dynamics.laws and not node.is_number}
    if name is not None:
        if name not in states or (dynamics.oscillator and states[name] == "delta"):
            raise ValueError(
                f"on={checks.brief(name)} is no state that bears on the cost: take {checks.listing(states, 'or')}"
            )
        if states[name] in in_general(dynamics).velocities and dynamics.has_walls:
            raise ValueError(f"the rate of {name!r} must stay its velocity at the walls: let the force act on that")
        return states[name]
    if dynamics.oscillator:
        return "y"
    of_loads = {key for load_filter in dynamics.filters for key in load_filter.keys}
    driven = {key for key in dynamics.plane if key in dynamics.noisy or dynamics.sources[key] & of_loads}
    candidates = set(dynamics.velocities.values()) - of_loads or driven
    if len(candidates) != 1:
        raise ValueError(f'it is not plain which state the force acts on: name it, as in on="{list(states)[-1]}"')
    return candidates.pop()


def _near_truncation(mesh: Mesh, of: Mesh) -> np.ndarray:
    """The nodes near the truncation boundaries `of` a mesh, where its cost to come is false and steep.

    The guess holds there.
    """
    near = np.zeros(mesh.shape, bool)
    for axis, (line, (low, high)) in enumerate(zip(mesh.axes, interior_of(of), strict=True)):
        near |= mesh.spread(axis, (line.nodes < low) | (high < line.nodes))
    return near.ravel()


@dataclass(frozen=True)
class Control:
    asked: OptimalControl
    cost: Node
    key: str
    guess: Node
    rtol: float

    is_stepped = False

    def strength(self, gain: np.ndarray) -> np.ndarray:
        """The size of the best force in a direction in which a unit of it adds `gain` to the rate of the cost."""
        limit, effort = self.asked.limit, self.asked.effort
        return np.clip(-gain / (2 * effort), 0, limit) if effort else limit * (gain < 0)

    def _best(self, gains: Sequence[np.ndarray]) -> np.ndarray:
        down, up = map(self.strength, gains)
        by_down, by_up = (u * gain + self.asked.effort * u * u for u, gain in zip((down, up), gains, strict=True))
        force = up * (by_up < by_down) - down * (by_down < by_up)
        is_odd = np.abs(gains[0] - gains[1][::-1]).max() <= 1e-6 * np.abs(gains).max()
        return (force - force[::-1]) / 2 if is_odd else force  # exactly, so that half of the mesh serves

    def _under(self, space: ElementSpace, force: np.ndarray) -> PolicySolution:
        """What follows from this force. Its policy is the slope of the cost to come."""
        backend, discount = space.backend, self.asked.discount
        space.steer(force=force)
        source = space.values(self.cost) + space.ones * backend.to_device(self.asked.effort * force * force)
        backward = space.potential(discount, source)
        weights = space.weights(discount) * space.ones / (discount or 1)
        value = space.dot(space.start, backward) * (1 + space.lift / discount if discount else space.lift)
        size = max(abs(value), 0.01 * abs(space.dot(weights, abs(source))), 1e-300)
        down, up = space.operator.gains_of_a_push(backward := backend.to_host(backward))
        slopes = np.where((up == 0) | (down == 0), up - down, (up - down) / 2)  # only one way is open at a wall
        policy = np.zeros(1), slopes[None]
        density = backend.to_host(weights)
        return PolicySolution(space.grid, np.array([value]), np.array([size]), backward, density, [policy])

    def plan(self, space: ElementSpace, earlier: PolicySolution | None, steps: int) -> PolicySolution:
        """A force that the mesh cannot resolve shows in probabilities below zero. The plan is then unsound, and keeps
        the policy that led to it, for a finer mesh to go on from."""
        space.operator.pushed = self.key
        guess = space.operator.sample(self.guess)
        near = _near_truncation(space.grid, space.grid)
        force, value, policies = guess, math.inf, []
        if earlier and earlier.policies:
            slopes = carried(earlier, earlier.policies[0][1][0], space, is_smooth=True)
            force = np.where(near | _near_truncation(space.grid, earlier.mesh), guess, self._best([-slopes, slopes]))
            policies = [(np.zeros(1), slopes[None])] * (earlier.left < math.inf)  # it gets one more chance, not two
        for done in range(MOST_ROUNDS):
            plan = self._under(space, force)
            if not np.abs(plan.weights).sum() * (self.asked.discount or 1) < 1 + _MOST_RIPPLES:
                return plan._replace(policies=policies, left=math.inf)
            left = abs(float(plan.value[0]) - value)
            value = float(plan.value[0])
            policies = plan.policies
            if left <= 0.01 * self.rtol * plan.size[0]:
                break
            better = np.where(near, guess, self._best(space.operator.gains_of_a_push(plan.backward)))
            force = better if done < _BOLD_ROUNDS else (force + better) / 2  # which ends a cycle
        return plan._replace(left=left)
