"""A second, rough estimate of a rare probability, which uses the event alone and no score.

A score that rises towards one mode of failure leads every chain there, though another may be far more likely. Here the
loads are first made so strong that the event is common, in all its modes, and then weakened step by step. The paths
that still fail are kept at each step, as in subset simulation. If weaker loads make some fail that stronger ones do
not, the estimate comes out low, so it raises no false alarm.
"""

import math

import numpy as np

from .chains import CHAIN, Chains, Paths
from .levels import BEST_ACCEPTANCE, PILOT_CHAINS

_MOST_INFLATION, _MOST_STAGES = 40.0, 40
_COMMON, _LEAST_SURVIVORS = 0.05, 8
_SURVIVING = 0.3  # the share that each weakening aims to keep


def by_weakening_loads(chains: Chains) -> float:
    """The probability of the top level, within a factor of about 3, or 0 if this way finds none."""
    top = chains.target.top

    def run(paths: Paths, factor: float) -> Paths:
        return chains.run(paths.normals * factor, paths.numbers)

    paths, inflation = chains.fresh(CHAIN * PILOT_CHAINS), 1.0
    while (probability := float((paths.scores >= top).mean())) < _COMMON:
        paths, inflation = run(paths, 1.4), 1.4 * inflation
        if inflation > _MOST_INFLATION:
            return 0.0
    share, fall = 0.5, 0.2  # of a pCN move; of the logarithm of the inflation
    for _ in range(_MOST_STAGES):
        if inflation == 1 or (paths.scores >= top).sum() < _LEAST_SURVIVORS:
            break
        links = [chains.seeds(chains.taken(paths, np.flatnonzero(paths.scores >= top)), PILOT_CHAINS)]
        for _ in range(CHAIN):
            links.append(chains.moved_under(links[-1], top, share, inflation))
            accepted = float((links[-1].numbers != links[-2].numbers).mean())
            share = min(share * math.exp(1.5 * (accepted - BEST_ACCEPTANCE)), 1.0)
        weaker = max(inflation * math.exp(-fall), 1.0)
        paths, inflation = run(chains.joined(links[1:]), weaker / inflation), weaker
        probability *= (surviving := float((paths.scores >= top).mean()))
        fall *= float(np.clip(math.log(_SURVIVING) / math.log(np.clip(surviving, 1e-3, 0.9)), 0.3, 2)) * 0.9
    return probability if inflation == 1 else 0.0
