"""One mass, as averaging sees it: x″ = push(x) + drag(x, y, t) + white noise."""

import math
from dataclasses import dataclass, replace

from gpufk.base.caching import cached_property
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, affine, derivative, rewritten, substituted, variable
from gpufk.problem.starts import Law
from gpufk.problem.states import State


@dataclass(frozen=True)
class Mass:
    dynamics: Dynamics
    position: State
    velocity: State

    @cached_property
    def push(self) -> Node:
        """The force on the mass at rest."""
        at_rest = substituted(self.velocity.drift, {self.velocity.key: ZERO})
        return rewritten(at_rest, lambda part: ZERO if part.is_zero else None)

    @cached_property
    def variance(self) -> Node:
        """The variance that the velocity gains per unit time."""
        return self.dynamics.covariance(self.velocity.node, self.velocity.node)

    @cached_property
    def loss(self) -> Node:
        """The power that pulls the energy's density down. Noise that grows with the speed acts as damping does."""
        ito_term = derivative(self.variance, self.velocity.key) * 0.5
        return self.velocity.node * (self.push - self.velocity.drift + ito_term)

    @cached_property
    def square(self) -> Node:
        return self.velocity.node * self.velocity.node

    def state(self, x: object, y: object, time: float = 0.0) -> dict[str, object]:
        return {self.position.key: x, self.velocity.key: y, "t": time}


def mass_in(dynamics: Dynamics) -> Mass | None:
    """The mass, if the states are a position and its velocity, and white noise drives the velocity."""
    if len(dynamics.states) != 2 or len(dynamics.plane) != 2:
        return None
    position, velocity = map(dynamics.by_key.__getitem__, dynamics.plane)
    is_free = all(wall.kind == "none" for wall in velocity.walls)
    is_pair = dynamics.velocities.get(position.key) == velocity.key and dynamics.noisy == {velocity.key}
    return Mass(dynamics, position, velocity) if is_free and is_pair else None


def _with_unit(dynamics: Dynamics, key: str, scale: float, origin: float) -> Dynamics:
    """A copy in which a state with no walls stands for scale × what it was + origin."""

    def rule(part: Node) -> Node | None:
        """Each a·state + b is worked out, or rounding would move a switch off the new origin."""
        if part.variables != {key} or not (line := affine(part)):
            return None
        _, slope, offset = line
        shift = offset - slope * origin / scale
        return variable(key) * (slope / scale) + (shift if abs(shift) > 1e-13 * abs(offset) else 0.0)

    changed = dynamics.with_nodes(lambda node: rewritten(node, rule))
    state = changed.by_key[key]
    start = Law(scale * state.start.centre + origin, *(abs(scale) * spread for spread in state.start[1:]))
    noises = tuple(tuple((k, node * scale if k == key else node) for k, node in one) for one in changed.noises)
    return replace(changed, noises=noises).with_state(replace(state, drift=state.drift * scale, start=start))


def with_velocity(dynamics: Dynamics) -> Dynamics:
    """The dynamics with a position's own rate in place of a momentum, or of any other a·velocity + b."""
    for position in dynamics.states if len(dynamics.states) == 2 and not mass_in(dynamics) else ():
        if (line := affine(position.drift)) and line[0] in dynamics.noisy - {position.key}:
            key, scale, origin = line
            if not any(map(math.isfinite, dynamics.bounds(key))):
                changed = _with_unit(dynamics, key, scale, origin)
                return changed.with_state(replace(changed.by_key[position.key], drift=variable(key)))
    return dynamics
