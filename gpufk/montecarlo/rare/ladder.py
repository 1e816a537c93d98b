"""Choosing the levels, and the move at each, on a pilot's own paths. The replicas then have no choice to bias them."""

import math
from typing import NamedTuple

import numpy as np

from .chains import CHAIN, Chains, Paths, Rung

PILOT_CHAINS = 200
_MOST_RUNGS = 30  # down to about 1e-21
_FIRST_SHARE, _AMPLE_SHARE, _LEAST_SHARE = 0.6, 0.4, 0.02
_BEST_ACCEPTANCE = 0.35
_LEAST_SURVIVORS = 3
_LAST_RUNG_FROM = 0.1  # the share of paths at the top from which no other rung pays
_SERVED_FROM = 0.15  # of the paths at the top: an earlier time with fewer needs a ladder of its own


class Ladder(NamedTuple):
    rungs: list[Rung]
    serves: np.ndarray  # for each time, whether this ladder suits it
    is_stuck: bool  # below the top


def ladder_for(chains: Chains) -> Ladder:
    top, paths, rungs, share = chains.target.top, chains.fresh(CHAIN * PILOT_CHAINS), list[Rung](), _FIRST_SHARE
    while (paths.scores >= top).mean() < _LAST_RUNG_FROM and len(rungs) < _MOST_RUNGS:
        level = _next_level(paths.scores)
        if level is None or level >= top:
            break
        seeds = chains.seeds(chains.taken(paths, np.flatnonzero(paths.scores >= level)), PILOT_CHAINS)
        rung, paths, share = _tuned(chains, seeds, level, share)
        rungs.append(rung)
    at_top = (paths.peaks >= top).sum(axis=0)
    serves = at_top >= max(_SERVED_FROM * at_top[-1], 1)
    return Ladder(rungs, np.append(serves[:-1], True), is_stuck=at_top[-1] < _LEAST_SURVIVORS)


def _next_level(scores: np.ndarray) -> float | None:
    """It lies above the lowest score, even if most paths have that one."""
    above = np.sort(scores[scores > scores.min()])
    return float(above[-min(len(above), PILOT_CHAINS)]) if len(above) >= _LEAST_SURVIVORS else None


def _tuned(chains: Chains, seeds: Paths, level: float, share: float) -> tuple[Rung, Paths, float]:
    """The move that changes the scores most, the paths that it gives, and the share that mixing ended with."""
    mixed = [seeds]
    for _ in range(CHAIN - 1):
        mixed.append(chains.moved(mixed[-1], Rung(level, share)))
        accepted = float((mixed[-1].numbers != mixed[-2].numbers).mean())
        share = float(f"{min(max(share * math.exp(1.5 * (accepted - _BEST_ACCEPTANCE)), _LEAST_SHARE), 1):.3g}")
    if chains.feeds.bridged:
        branched = [chains.timed(seeds, level)]
        branched.append(chains.moved(branched[0], Rung(level, 0)))
        # Branching never changes how a path came up, so it must be clearly better. But what a tiny share changes is
        # only the noise between the pins.
        if _change(*branched) > 2 * min(share / _AMPLE_SHARE, 1) ** 2 * _change(*mixed[-2:]):
            for _ in range(CHAIN - 2):
                branched.append(chains.moved(branched[-1], Rung(level, 0)))
            return Rung(level, 0), chains.joined(branched), share
    return Rung(level, share), chains.joined(mixed), share


def _change(before: Paths, after: Paths) -> float:
    """The mean square by which a move changes a path's rank."""
    ranks = np.searchsorted(np.sort(before.scores), [before.scores, after.scores])
    return float(np.mean((ranks[1] - ranks[0]) ** 2))
