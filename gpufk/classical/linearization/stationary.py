"""The Gaussians that the equations of the moments leave as they are. There may be several, or none."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.optimize import NoConvergence, newton_krylov

from gpufk.analysis.pilot import run_pilot
from gpufk.base.errors import SolverError

from .moments import Moments
from .terms import Gaussian

_MOST_STEPS, _MOST_OF_NEWTON = 150, 30
_LEAST_SHIFT = 1e-9  # of the fastest rate: a mode that nothing drives or damps stays as it starts
_NEAR, _SAME = 1e-3, 1e-4
_MOST_DIRECTIONS = 2


def _scales(law: Gaussian) -> np.ndarray:
    spread = np.maximum(law.spread, 1e-6 * np.abs(law.mean)) + 1e-100
    return Gaussian(spread, np.outer(spread, spread)).flat()


def _distance(moments: Moments, one: Gaussian, other: Gaussian) -> float:
    """The distance of two laws, in deviations. Angles count as the same after a whole turn."""
    gap = one.flat() - other.flat()
    for n, state in enumerate(moments.dynamics.states):
        if state.has("wrap"):
            turn = state.walls[1].place - state.walls[0].place
            gap[n] -= turn * np.round(gap[n] / turn)
    return float(np.abs(gap / np.maximum(_scales(one), _scales(other))).max())


def _approach(moments: Moments, law: Gaussian, known: list[Gaussian]) -> tuple[Gaussian, float] | None:
    """Approach a stationary law by pseudo-transient continuation. Return it, and the fastest rate there."""
    shift = rate = moments.dynamics.linear_rate or 1 / run_pilot(moments.dynamics, math.inf).time_scale
    weight = 1.0
    last = np.zeros(len(law.flat()))
    for _ in range(_MOST_STEPS):
        linear = moments.at(law)
        rate = float(np.abs(np.linalg.eigvals(linear.matrix)).max()) or rate
        shift /= 3
        after = linear.relaxed(law, max(shift, _LEAST_SHIFT * rate))
        if any(_distance(moments, after, other) < 10 * _NEAR for other in known):
            return None
        if _distance(moments, law, after) < _NEAR and shift < 1e-5 * rate:
            break
        change = (after.flat() - law.flat()) / np.maximum(_scales(law), _scales(after))
        weight = weight / 2 if change @ last < 0 else min(1.2 * weight, 1)
        last = change  # it overshoots, or not
        law = Gaussian(*(old + weight * (new - old) for old, new in zip(law, after, strict=True)))
    return law, rate


def _solved(moments: Moments, near: Gaussian, rate: float) -> Gaussian | None:
    scales, count = _scales(near), len(near.mean)

    def law_at(offsets: np.ndarray) -> Gaussian:
        return Gaussian.from_flat(near.flat() + offsets * scales, count)

    def miss(offsets: np.ndarray) -> np.ndarray:
        law = law_at(offsets)
        return (moments.at(law).relaxed(law, _LEAST_SHIFT * rate).flat() - near.flat()) / scales - offsets

    try:
        offsets = newton_krylov(miss, 0 * scales, f_tol=1e-10, maxiter=_MOST_OF_NEWTON, rdiff=1e-7)
    except NoConvergence as failure:
        offsets = failure.args[0]  # rounding in the slowest mode may be above that tolerance
    law = law_at(offsets)
    is_stable = np.linalg.eigvals(moments.at(law).matrix).real.max() < _LEAST_SHIFT * rate
    return law if is_stable and np.abs(offsets).max() < 10 and np.abs(miss(offsets)).max() < 1e-6 else None


def _from(moments: Moments, law: Gaussian, known: list[Gaussian]) -> Gaussian | None:
    with np.errstate(all="ignore"), suppress(ValueError, OverflowError):  # the iteration left the finite numbers
        near = _approach(moments, law, known)
        return near and _solved(moments, *near)
    return None


def _other_starts(moments: Moments, law: Gaussian) -> Iterator[Gaussian]:
    """Wider, narrower, mirrored, and moved along what the nonlinear terms read."""
    narrow = law.covariance / 100
    yield from (Gaussian(0 * law.mean, 100 * law.covariance), Gaussian(-law.mean, narrow))
    for row in [row for rows, _ in moments.drifts.groups for row in rows][:_MOST_DIRECTIONS]:
        deviation = law.covariance @ row / np.sqrt(row @ law.covariance @ row + 1e-300)
        yield from (Gaussian(law.mean + away * deviation, narrow) for away in (1.5, -1.5, 30, -30))


def stationary_laws(moments: Moments) -> list[Gaussian]:
    """The stationary Gaussian laws, of which the first is the one that the model's start leads to."""
    if (first := _from(moments, moments.start, [])) is None:
        raise SolverError(
            "statistical linearisation did not converge to a stable stationary state. The model may have none, as "
            "when a position is free to wander, or its linearised equations may not: ask for finite times, or use "
            "the PDE or MonteCarlo"
        )
    laws = [first]
    for start in _other_starts(moments, first) if moments.drifts.groups else ():
        law = _from(moments, start, laws)
        if law and moments.doubt(law) < _NEAR and all(_distance(moments, law, other) > _SAME for other in laws):
            laws.append(law)
    return laws


def caution_about(moments: Moments, laws: list[Gaussian]) -> str:
    differences = np.ptp([law.mean for law in laws], axis=0) + np.ptp([law.spread for law in laws], axis=0)
    n = int(np.argmax(differences / (laws[0].spread + 1e-300)))
    name = next((name for name, node in moments.dynamics.names if node.variables == {moments.keys[n]}), "a load")
    means = (law.mean[n] if abs(law.mean[n]) > _SAME * law.spread[n] else 0 for law in laws)
    described = ", ".join(f"{mean:.4g} ± {law.spread[n]:.4g}" for mean, law in zip(means, laws, strict=True))
    return (
        f"the linearised equations have several stationary solutions, in which {name} has the mean and deviation "
        f"{described}. This is the first, which the start leads to. The true motion may move between them: use the "
        "PDE or MonteCarlo"
    )
