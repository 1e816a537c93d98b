"""Observables that are so large beyond a domain that the few paths which get there count.

Widening a domain a little cannot show them, since they may be flat for a long way.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, evaluate

from .domain import Domain, DomainAxis

# A first truncation boundary is reached with a probability of about e^(−23). This much for each half of the domain
# leaves room, and holds for the exponential tail that a discount gives.
_DECAY = 16.0
_DISTANCES = np.linspace(0, 4, 801)  # from the middle, in halves of the domain
_NEGLIGIBLE = 1e-7  # of what is at stake within the domain
_STEEP = 1e4  # times the observable's largest value within the domain


def reaching_far_rewards(domain: Domain, dynamics: Dynamics, observables: Iterable[Node]) -> Domain:
    """The domain, widened to where an observable times the probability of getting there is largest."""
    nodes = [node for node in observables if not node.is_truth_value and node.variables <= dynamics.at_start.keys()]
    return domain.with_axes(*(_reaching(axis, dynamics, nodes) for axis in domain.axes))


def _reaching(axis: DomainAxis, dynamics: Dynamics, nodes: list[Node]) -> DomainAxis:
    low, high = axis.in_chart(axis.interval)
    interval = list(axis.interval)
    for node in (node for node in nodes if axis.key in node.variables and not axis.is_given):
        coordinates = (low + high) / 2 + (high - low) / 2 * np.outer((-1, 1), _DISTANCES)
        places = np.clip(axis.chart.position(coordinates) if axis.chart else coordinates, *axis.limits)
        sizes = np.nan_to_num(np.abs(evaluate(node, dynamics.at_start | {axis.key: places})), posinf=0)
        stakes, is_within = sizes * np.exp(-_DECAY * _DISTANCES), _DISTANCES <= 1
        for side in (side for side in (0, 1) if axis.sides[side] == "cut"):
            best = int(np.where(is_within, 0, stakes[side]).argmax())
            is_steep = sizes[side, best] > _STEEP * sizes[:, is_within].max()
            if (
                is_steep
                and best < len(_DISTANCES) - 1
                and stakes[side, best] > _NEGLIGIBLE * stakes[:, is_within].max()
            ):
                beyond = places[side, min(int(1.3 * best), len(_DISTANCES) - 1)]
                interval[side] = float((min, max)[side](interval[side], beyond))
    wider = replace(axis, interval=(interval[0], interval[1]))
    return axis if wider.interval == axis.interval else wider.stretched(1.0)
