"""The peaks of linear oscillators under a record, over all time. Steps are exact, as in Nigam and Jennings (1969)."""

import math

import numpy as np

from gpufk.backends import Backend
from gpufk.base import deadline
from gpufk.problem.modal import propagators

_TURN = 0.08  # a substep times the frequency. The cubic through its ends then misses a peak by under 5e-7
MOST_SUBSTEPS = 100_000
_LANES = 16  # the most that any CPU has, to which the oscillators are padded
_STEPS_OF_A_LAUNCH = 2**27


def substeps(periods: np.ndarray, dt: float) -> np.ndarray:
    return np.ceil(2 * math.pi / periods * dt / _TURN)


def elastic_peaks(values: np.ndarray, dt: float, periods: np.ndarray, ratio: float, backend: Backend) -> np.ndarray:
    """The largest displacement and absolute acceleration, as two rows, for a damping ratio under 1.

    Each oscillator is w′ = pole w − a, with x = Im w / Im pole.
    """
    order = np.argsort(periods)  # so that neighbouring lanes have like substeps
    poles, counts = (
        2 * math.pi / periods[order] * complex(-ratio, math.sqrt(1 - ratio * ratio)),
        substeps(periods[order], dt),
    )
    steps = [np.array(propagators(poles, h))[..., 0] for h in (dt, (dt / counts)[:, None])]
    follow = _by_kernel if backend.compiles else _by_numpy
    peaks, last = follow(values, dt, poles, counts, np.vstack(steps), backend)
    for row, weight in enumerate((-1j / poles.imag, -1j * poles * poles / poles.imag)):
        # The largest value of a free vibration is its first or its next extreme.
        until = (math.pi / 2 - np.angle(weight * poles * last)) % math.pi / poles.imag
        peaks[row] = np.maximum(peaks[row], np.abs((weight * last * np.exp(poles * until)).real))
    return peaks[:, np.argsort(order)]


def _by_kernel(
    values: np.ndarray, dt: float, poles: np.ndarray, counts: np.ndarray, steps: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    numbers = np.vstack([poles, steps])
    rows = np.vstack([np.stack([numbers.real, numbers.imag], axis=1).reshape(-1, len(poles)), counts])
    table = backend.to_device(np.pad(rows, ((0, 0), (0, -len(poles) % _LANES)), "edge"))
    width, samples = table.shape[1], backend.to_device(np.array(values))
    states = backend.xp.zeros((4, width))
    length = max(1, _STEPS_OF_A_LAUNCH // int(counts.sum() + width))
    for first in range(0, len(values) - 1, length):
        deadline.check()
        last = min(first + length, len(values) - 1)
        backend.module("spectra.cu").launch(
            "follow_oscillators", width, 20 * (last - first), width, first, last, dt, samples, table, states
        )
    found = backend.to_host(states)[:, : len(poles)]
    return found[2:].copy(), found[0] + 1j * found[1]


def _top_of_cubics(values: np.ndarray, slopes: np.ndarray) -> float:
    """The largest size on the Hermite cubics between successive columns. Slopes are per step."""
    first, rise, before, after = values[:, :-1], np.diff(values), slopes[:, :-1], slopes[:, 1:]
    cubic = before + after - 2 * rise
    square = rise - before - cubic
    root = -(square + np.copysign(np.sqrt(np.maximum(square * square - 3 * cubic * before, 0)), square))
    shares = np.clip(np.nan_to_num([root / (3 * cubic), before / root]), 0, 1)
    return float(np.abs(first + shares * (before + shares * (square + shares * cubic))).max(initial=0))


def _by_numpy(
    values: np.ndarray, dt: float, poles: np.ndarray, counts: np.ndarray, steps: np.ndarray, _: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """What kernels/spectra.cu does, one oscillator at a time."""
    from scipy.signal import lfilter

    peaks, lasts = np.zeros((2, len(poles))), np.zeros(len(poles), complex)
    loads, rises = -values[:-1], -np.diff(values)
    for n, (pole, count, (free, steady, rising)) in enumerate(zip(poles, counts, steps[:3].T, strict=True)):
        deadline.check()
        w = np.append(0, lfilter([1], [1, -free], steady * loads + rising * rises))
        lasts[n], times = w[-1], np.linspace(0, dt, int(count) + 1)
        within = np.array(propagators(np.array([pole]), times))[:, 0]
        forced = -(np.array([loads, loads + rises]) + rises / (dt * pole)) / pole
        for row, weight in enumerate(-1j * pole ** np.array([0, 2]) / pole.imag):
            peaks[row, n] = np.abs((weight * w).real).max()
            bounds = np.abs((weight * forced).real).max(axis=0) + np.abs(weight * (w[:-1] - forced[0]))
            near = np.flatnonzero(bounds > peaks[row, n])
            for some in np.array_split(near[:, None], 1 + len(near) * int(count) // 2**20):
                fine = within[0] * w[some] + within[1] * loads[some] + within[2] * (rises[some] * times / dt)
                slopes = (weight * (pole * fine + loads[some] + rises[some] * times / dt)).real * (dt / count)
                with np.errstate(all="ignore"):
                    peaks[row, n] = max(peaks[row, n], _top_of_cubics((weight * fine).real, slopes))
    return peaks, lasts
