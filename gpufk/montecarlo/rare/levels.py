"""Choosing the levels, and the move at each, on a pilot's own paths. The replicas then have no choice to bias them."""

import math
from typing import NamedTuple

import numpy as np

from .chains import CHAIN, Chains, Paths, Subset

PILOT_CHAINS = 200
_MOST_SUBSETS = 30  # down to about 1e-21
_FIRST_SHARE, _AMPLE_SHARE, _LEAST_SHARE = 0.6, 0.4, 0.02
BEST_ACCEPTANCE = 0.35
_LEAST_SURVIVORS = 3
_LAST_SUBSET_FROM = 0.1  # the share of paths at the top from which no other subset pays
_SERVED_FROM = 0.15  # of the paths at the top: an earlier time with fewer needs a schedule of its own


class LevelSchedule(NamedTuple):
    subsets: list[Subset]
    serves: np.ndarray  # for each time, whether this schedule suits it
    is_stuck: bool  # below the top


def choose_levels(chains: Chains) -> LevelSchedule:
    top = chains.target.top
    paths = chains.fresh(CHAIN * PILOT_CHAINS)
    subsets = list[Subset]()
    share = _FIRST_SHARE
    while (paths.scores >= top).mean() < _LAST_SUBSET_FROM and len(subsets) < _MOST_SUBSETS:
        level = _next_level(paths.scores)
        if level is None or level >= top:
            break
        seeds = chains.seeds(chains.taken(paths, np.flatnonzero(paths.scores >= level)), PILOT_CHAINS)
        subset, paths, share = _tuned(chains, seeds, level, share)
        subsets.append(subset)
    at_top = (paths.peaks >= top).sum(axis=0)
    serves = at_top >= max(_SERVED_FROM * at_top[-1], 1)
    return LevelSchedule(subsets, np.append(serves[:-1], True), is_stuck=at_top[-1] < _LEAST_SURVIVORS)


def _next_level(scores: np.ndarray) -> float | None:
    """The next threshold. It lies above the lowest score, even if most paths have that one."""
    above = np.sort(scores[scores > scores.min()])
    return float(above[-min(len(above), PILOT_CHAINS)]) if len(above) >= _LEAST_SURVIVORS else None


def _tuned(chains: Chains, seeds: Paths, level: float, share: float) -> tuple[Subset, Paths, float]:
    """The move that changes the scores most, the paths that it gives, and the share that the pCN move ended with."""
    by_pcn = [seeds]
    for _ in range(CHAIN - 1):
        by_pcn.append(chains.moved(by_pcn[-1], Subset(level, share)))
        accepted = float((by_pcn[-1].numbers != by_pcn[-2].numbers).mean())
        share = float(f"{min(max(share * math.exp(1.5 * (accepted - BEST_ACCEPTANCE)), _LEAST_SHARE), 1):.3g}")
    if chains.samples.bridged:
        branched = [chains.timed(seeds, level)]
        branched.append(chains.moved(branched[0], Subset(level, 0)))
        # Branching never changes how a path came up, so it must be clearly better. But what a tiny share changes is
        # only the noise between the pins.
        if _change(*branched) > 2 * min(share / _AMPLE_SHARE, 1) ** 2 * _change(*by_pcn[-2:]):
            for _ in range(CHAIN - 2):
                branched.append(chains.moved(branched[-1], Subset(level, 0)))
            return Subset(level, 0), chains.joined(branched), share
    return Subset(level, share), chains.joined(by_pcn), share


def _change(before: Paths, after: Paths) -> float:
    """The mean square by which a move changes a path's rank."""
    ranks = np.searchsorted(np.sort(before.scores), [before.scores, after.scores])
    return float(np.mean((ranks[1] - ranks[0]) ** 2))
