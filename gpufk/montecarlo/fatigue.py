"""Fatigue damage from the paths' rainflow counts, and beside it what a Gaussian signal with their spectrum would do."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpufk.analysis.estimate import Part
from gpufk.analysis.fatigue import cycled_by, derivatives_of
from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.pilot import PilotRun
from gpufk.analysis.spectral_damage import dirlik_factor, narrow_band
from gpufk.backends.base import Array
from gpufk.problem.expressions import Node
from gpufk.problem.quantities import Damage

from .accumulators import Rainflow
from .extents import Extent
from .planner import Planner, statistic_of
from .rainflow import BINS, WORDS_OF_A_TALLY
from .records import Records
from .statistics import Kind, Statistic, Summary, scored

_BURST, _MOST_IN_A_BURST = 40, 256  # time scales, and samples
_DEVIATIONS = 5  # of a path's largest amplitude, up to which the bins reach


def top_of_bins(largest: Any) -> float:
    """A round amplitude that is a little above some others."""
    top = float(np.max(largest, initial=0, where=np.isfinite(largest))) * 1.02 or 1.0
    unit = 10.0 ** math.floor(math.log10(top / BINS) - 0.5)
    return float(f"{math.ceil(top / BINS / unit) * unit:.3g}") * BINS


def cycles_part(counts: np.ndarray, errors: np.ndarray, top: float) -> Part:
    return Part(np.maximum(counts, 0), errors, {"amplitude": (np.arange(BINS) + 0.5) * (top / BINS)})


def _first_moment_form(count: int, spacing: float) -> np.ndarray:
    """The quadratic form of even samples that is ∫ E(x(t + τ) − x(t))² / τ² dτ / π, but for its first and last parts.

    That integral is the first spectral moment. The trapezoidal rule is exact for frequencies below the sampling rate.
    """
    lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    weights = (lags > 0) / (np.pi * spacing * np.maximum(lags, 1) ** 2 * (count - lags))
    return np.diag(weights.sum(axis=1)) - weights


def _gaussian_rates(planner: Planner, quantity: Damage, node: Node) -> Callable[[Records], Array] | None:
    """Scores for the narrow-band rate and Dirlik's, unless the observable jumps, and so has no rate of crossings.

    The variances come from the whole window. The ratios that shape Dirlik's come from one burst of close samples, in
    which the moments scatter together.
    """
    functionals = list(map(PathFunctional, derivatives_of(planner.dynamics, node)))
    if len(functionals) < 2:
        return None
    tops = (1 / sampled.source.frequencies[-1] for sampled in planner.dynamics.inputs_of("spectrum"))
    window, time_scale = planner.window(), planner.pilot.time_scale
    duration = min(_BURST * time_scale, window.burn_in)
    spacing = max(min([time_scale, *tops]), duration / _MOST_IN_A_BURST)
    spacing = math.ceil(spacing / window.unit) * window.unit if window.unit else spacing
    burst = window.burn_in + spacing * np.arange(max(int(duration / spacing), 1) + 1)
    spread, form = window.instants().times[0], _first_moment_form(len(burst), spacing)
    beyond = 2 / (np.pi * spacing * (len(burst) - 0.5))  # at longer lags the samples are independent
    for functional in functionals:
        planner.needs.value(functional, [*spread, *burst])

    def scores(records: Records) -> Array:
        xp = records.xp
        values, rates = (records.value(functional, spread) for functional in functionals[:2])
        mean = values.mean(axis=0).mean(axis=-1, keepdims=True)
        close = [records.value(functional, burst) for functional in functionals]
        close[0] = close[0] - mean
        m0, m2, m4 = (*((samples**2).mean(axis=0) for samples in close), 0 * mean + 0 * close[0][0])[:3]
        flat = close[0].reshape(len(burst), -1)
        m1 = (flat * xp.matmul(records.backend.to_device(form), flat)).sum(axis=0).reshape(m0.shape)
        m1 += m2 * (spacing / (2 * np.pi)) + m0 * beyond
        rayleigh = partial(narrow_band, exponent=quantity.exponent, strength=quantity.strength)

        def dirlik(variance: Array, of_rate: Array, *moments: Any) -> Array:
            return rayleigh(variance, of_rate) * dirlik_factor(moments, quantity.exponent, xp)

        variances = ((values - mean) ** 2).mean(axis=0), (rates**2).mean(axis=0)
        return xp.stack(
            [records.jackknifed(rayleigh, *variances), records.jackknifed(dirlik, *variances, m0, m1, m2, m4)]
        )

    return scores


@statistic_of(Damage)
def _damage(planner: Planner, quantity: Damage) -> Statistic:
    """Its numbers are the damage at each time, the cycles by time and bin, the largest amplitude and its square, and
    in the limit the two Gaussian rates."""
    node, asked = cycled_by(planner.dynamics, quantity), np.atleast_1d(quantity.times)
    is_limit, count = np.isinf(asked), len(asked)
    window = planner.averaging().ends if is_limit.any() else np.zeros(0)
    window[1:] = np.maximum(window[1:], asked[~is_limit].max(initial=0))  # it ends with the count
    times = np.where(is_limit, window.max(initial=0), asked)
    counter = Rainflow(node, quantity.exponent, quantity.strength, tuple(np.union1d(times, window).tolist()))
    curve = planner.needs.cycles(counter, planner.guesses.get(quantity, 1.0))
    gaussian = _gaussian_rates(planner, quantity, node) if is_limit.any() else None

    def score(records: Records) -> Array:
        tallies = records.cycles(counter, curve, times)
        if is_limit.any():
            rates = records.cycles_with_a_past(counter, curve, window) / float(np.ptp(window))
            tallies[records.backend.to_device(np.flatnonzero(is_limit))] = rates
        highest, lowest = records.extremes(counter, [times.max()])
        rows = [
            tallies[:, 0],
            tallies[:, 1:].reshape(-1, *tallies.shape[2:]),
            (highest - lowest) / 2,
            (highest - lowest) ** 2 / 4,
        ]
        return records.xp.concatenate(rows + ([gaussian(records)] if gaussian else []))

    def guess(means: np.ndarray) -> float:
        largest, square = np.moveaxis(means[..., count * WORDS_OF_A_TALLY :], -1, 0)[:2]
        return top_of_bins(largest + _DEVIATIONS * np.sqrt(np.abs(square - largest**2)))

    def summary(values: np.ndarray, errors: np.ndarray, *_: Any) -> Summary:
        value, error, bins = values[..., :count], errors[..., :count], np.s_[..., count : count * WORDS_OF_A_TALLY]
        parts = {"cycles": cycles_part(values[bins], errors[bins], 0.5 * BINS / curve.bins_per_range)}
        if is_limit.any():
            only_there = np.where(is_limit, 1.0, np.nan)
            with np.errstate(all="ignore"):
                parts["life"] = Part(
                    only_there / value, only_there * np.where(value > 0, error / value / value, np.inf)
                )
            for name, n in ("narrow_band", -2), ("dirlik", -1):
                parts[name] = Part(
                    *(rows[..., n, None] * only_there * (1 if gaussian else np.nan) for rows in (values, errors))
                )
        return Summary(value, error, parts)

    def extent(pilot: PilotRun) -> Extent:
        span = planner.extent(float(times.max()), PathFunctional(node))(pilot).size
        with np.errstate(all="ignore"):
            return Extent(np.clip(curve.damage(np.float64(span)) / (window[0] if is_limit.all() else 1), 1e-300, 1e300))

    kinds = np.full(count * WORDS_OF_A_TALLY + 2 + 2 * bool(gaussian), Kind.INCIDENTAL)
    kinds[:count] = np.where(times > 0, planner.kinds(times, PathFunctional(node)), Kind.EXACT)
    return scored(
        len(kinds), score, kinds, extent, is_relative=True, shown=count, summary=summary, guess=guess,
        sample=lambda records: score(records)[:count],
    )  # fmt: skip
