"""The long-time limit of one state that ends up at a boundary where its noise dies.

With two such boundaries, the probability of the upper is the scale function S at the start, from 0 at the lower to 1
at the upper. It solves the backward equation a S″/2 + b S′ = 0, and takes two quadratures.
"""

import numpy as np
import scipy

from gpufk.analysis.histogram import Cells
from gpufk.pde.evaluation.requests import Moment
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import evaluate

from .answers import Later, known

_POINTS = 40_001
_DEVIATIONS = 8.0
_OF_ROUNDING = 1e-9


def _of_the_upper(dynamics: Dynamics, low: float, high: float, points: int, least_gap: float) -> float:
    """The integrals run over the logit of the state, in which each end's power of the gap is an exponential."""
    (state,) = dynamics.states
    logits = np.linspace(1, -1, points) * np.log(least_gap)
    shares = scipy.special.expit(logits)
    slopes = (high - low) * shares * shares[::-1]
    places = {state.key: low + (high - low) * shares}
    pull = 2 * evaluate(state.drift, places) / evaluate(dynamics.covariance(state.node, state.node), places)
    logarithm = np.log(slopes) - scipy.integrate.cumulative_simpson(pull * slopes, x=logits, initial=0)
    density = np.exp(logarithm - logarithm.max())
    inner = points // 100
    tails = density[[0, -1]] * (logits[inner] - logits[0]) / (logarithm[[inner, -1 - inner]] - logarithm[[0, -1]])
    scale = tails[0] + scipy.integrate.cumulative_simpson(density, x=logits, initial=0)

    law = state.start
    spots = (np.arange(points) + 0.5) / points * 2 - 1
    starts = law.centre + (law.half_width + _DEVIATIONS * law.std) * spots
    weights = np.exp(-((_DEVIATIONS * spots) ** 2) / 2 * bool(law.std))
    at = scipy.special.logit(np.clip((starts - low) / (high - low), 0, 1))
    probabilities = np.interp(at, logits, scale / (scale[-1] + tails[1]), left=0, right=1)
    return float(np.average(probabilities, weights=weights))


def _ends(dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    """The places at which paths end, and two estimates of their probabilities, of which the first is the better."""
    places = np.sort([boundary.place for boundary in dynamics.attracting])
    if len(places) == 1:
        return places, np.ones((2, 1))
    low, high = places.tolist()
    least_gap = max(1e-10, 1e-11 * np.abs(places).max() / (high - low))
    upper = np.array([_of_the_upper(dynamics, low, high, _POINTS // n | 1, least_gap * n**3) for n in (1, 2)])
    return places, np.column_stack([1 - upper, upper])


def moment_at_the_end(dynamics: Dynamics, moment: Moment) -> Later:
    places, probabilities = _ends(dynamics)
    first, *second = (
        evaluate(part.final, {dynamics.states[0].key: places}) + 0 * places
        for part in (moment.first, moment.second)
        if part
    )
    scores = first * second[0] if second else first
    if not np.isfinite(scores).all():
        raise ValueError("the observable is not a finite number where the paths end up, so it has no long-time limit")
    if moment.centred:
        scores = (first - (probabilities @ first)[:, None]) ** 2
    value, rougher = (probabilities * scores).sum(axis=1)
    return known(value, 2 * abs(value - rougher) + _OF_ROUNDING * np.abs(scores).max())


def cells_at_the_end(dynamics: Dynamics, cells: Cells) -> Later:
    places, probabilities = _ends(dynamics)
    index = cells.index(places, 0 * places, 0 * places)
    masses, rougher = (np.bincount(index, weights, cells.bins + 2)[:, None] for weights in probabilities)
    return known(cells.flatten(masses), 2 * np.abs(masses - rougher).max() + _OF_ROUNDING)
