"""A first force, and the first domain, for a control problem."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_continuous_are, solve_sylvester

from gpufk.analysis.pilot import run_pilot
from gpufk.analysis.reduction import in_general
from gpufk.base.errors import NeverSettles
from gpufk.pde.domain.choice import domain_for
from gpufk.pde.domain.domain import Domain
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, call, derivative, evaluate, number, total
from gpufk.problem.quantities import OptimalControl

from .plan import E_FOLDS

_ROUNDS = 16
_SPOTS = np.linspace(-3, 3, 13)  # deviations


def pushed_by(dynamics: Dynamics, key: str, force: Node) -> Dynamics:
    if not (mass := dynamics.oscillator):
        return dynamics.with_state(replace(dynamics.by_key[key], drift=dynamics.drifts[key] + force))
    pushed = replace(mass, force=mass.force + force) if key == "y" else replace(mass, slip=mass.slip + force)
    return dynamics.with_oscillator(pushed)


def _regulator(dynamics: Dynamics, asked: OptimalControl, cost: Node, key: str) -> Node:
    """The linear-quadratic regulator of the equations at the start, for parabolas through the cost.

    Effort is made dearer until the force is about within its limit.
    """
    general = in_general(dynamics)
    keys = list(general.by_key)
    start = general.at_start | {"plastic": 0.0}
    nodes = [s.node for s in general.states]
    jacobian = [[evaluate(derivative(drift, other), start) for other in keys] for drift in general.drifts.values()]
    matrix = np.nan_to_num(jacobian)
    noise = np.array([[evaluate(general.covariance(one, other), start) for other in nodes] for one in nodes])
    span = 1 / (dynamics.linear_rate or 1.0)
    pushed = keys.index(key)
    scales = np.array([scatter or 1.0 for scatter in run_pilot(general, span).scatters])
    column = np.eye(len(keys))[:, [pushed]]
    gains = np.zeros(len(keys))
    share = 1.0
    # Where the cost is least, for the states that can rest anywhere.
    target = np.array([start[other] for other in keys])
    is_position = np.array([other in general.velocities or len(keys) == 1 for other in keys]) & (not dynamics.has_walls)
    for _ in range(_ROUNDS):
        around = np.nan_to_num(
            [
                evaluate(cost, start | {other: target[n] + _SPOTS * scales[n]}) + 0 * _SPOTS
                for n, other in enumerate(keys)
            ]
        )
        _, tilts, rises = np.polynomial.polynomial.polyfit(_SPOTS, around.T, 2)
        is_bowl = rises > 1e-3 * np.abs(tilts)
        target -= scales * np.where(is_bowl, tilts / (2 * rises), 0) * is_position
        rises = np.abs(rises)
        rises += 1e-9 * (rises.max() or 1.0)
        effort = asked.effort + share * rises.sum() / asked.limit**2
        # In units of those sizes, with a slight decay for what the force cannot reach.
        scaled = matrix * scales / scales[:, None] - 1e-6 / span * np.eye(len(keys))
        gains = solve_continuous_are(scaled, column, np.diag(rises / effort) / scales[pushed] ** 2, 1.0)[pushed]
        closed_loop = scaled - column * gains
        spread = solve_sylvester(closed_loop, closed_loop.T, -noise / np.outer(scales, scales))
        share *= np.clip(gains @ spread @ gains * (scales[pushed] / asked.limit) ** 2, 0.1, 10)
        gains = gains * scales[pushed] / scales
        scales = scales * np.sqrt(np.diag(spread).clip(0.1, 10))
    force = total(
        (number(at) - node) * float(gain)
        for node, at, gain in zip(nodes, target, gains, strict=True)
        if node.name in dynamics.laws
    )
    return force if math.isinf(asked.limit) else call("tanh", force * (1 / asked.limit)) * asked.limit


def first_guess(dynamics: Dynamics, asked: OptimalControl, cost: Node, key: str) -> tuple[Node, Domain]:
    """A force that holds the motion, with which Howard's iteration must begin, and the domain under that force."""
    is_periodic = dynamics.oscillator.period if dynamics.oscillator else any(s.has("wrap") for s in dynamics.states)
    for is_regulated in (True, False)[bool(is_periodic) :]:
        with suppress(ValueError), np.errstate(all="ignore"):
            force = _regulator(dynamics, asked, cost, key) if is_regulated else ZERO
            return force, domain_for(pushed_by(dynamics, key, force), math.inf, any_cloud=True)
    if asked.discount:
        return ZERO, domain_for(dynamics, E_FOLDS / asked.discount, any_cloud=True)
    raise NeverSettles(
        "no force was found under which this model settles, so the least average cost may be infinite: raise the "
        "limit, or give a discount"
    )
