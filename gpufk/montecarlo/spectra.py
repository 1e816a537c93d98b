"""Spectra and cross-spectra from paths. The resolution and the aliasing are measured on the same samples."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from gpufk.analysis.cross_spectra import parts_of_polar, polar
from gpufk.analysis.functionals import PathFunctional
from gpufk.analysis.synthesis import LEAST_OVERSAMPLING
from gpufk.backends.base import Array
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, substituted, switches, variable
from gpufk.problem.quantities import Spectrum

from .periodogram import RESOLUTION_BIAS, Periodogram
from .planner import Planner, statistic_of
from .records import Records, without_exact_integrals
from .statistics import Kind, Statistic, Summary, scored

_MOST_SAMPLES, _LEAST_SAMPLES = 400_000, 128  # of a path
_SCATTER = 0.7  # of one path's estimate, over the spectrum
_ALIASED = 2.2  # times (frequency / sampling rate)⁴: the share that aliases add to a spectrum that falls as ω⁻⁴
_OF_NYQUIST = 0.1  # such a spectrum's aliases over its estimate at half the sampling rate
_GAIN_OF_HALVES = 7  # half the samples have 16 times the bias, of which this much is relied on
# The line through a table's samples repeats its frequencies about their rate, which is a power of 1.25 times the
# least. Sampling midway between two such rates keeps those images from falling back on their own frequencies.
_RATE_STEP = 1.25
_IMAGES = 0.01  # of the response near a table's top, which their aliases may add beyond its ends


class _Series(NamedTuple):
    """An observable's samples. Those of a rough one are its means between them, which alias far less."""

    functional: PathFunctional
    are_means: bool

    @classmethod
    def of(cls, dynamics: Dynamics, node: Node) -> "_Series":
        whole = substituted(node, dict(dynamics.definitions))
        rebounds = any(velocity in whole.variables for velocity, _ in dynamics.impacts)
        jumps = switches(whole) or rebounds or whole.variables & {damper.key for damper in dynamics.dampers}
        wraps = any(state.has("wrap") and state.key in whole.variables for state in dynamics.states)
        if jumps or wraps or dynamics.diffusion(whole) != ZERO:
            return cls(without_exact_integrals(dynamics, PathFunctional(integral=node)), True)
        return cls(PathFunctional(node), False)

    def samples(self, records: Records, times: np.ndarray) -> Array:
        values = records.value(self.functional, times)
        return records.centred(
            (values[1:] - values[:-1]) / float(times[1] - times[0]) if self.are_means else values[1:]
        )


def _sampling(planner: Planner) -> tuple[np.ndarray, bool]:
    """The times that all spectra of a run share, and whether they follow every frequency of its tables."""
    highest = max(float(np.abs(one._omega).max()) for one in planner.asked if isinstance(one, Spectrum))
    allowed = _SCATTER / math.sqrt(max(planner.method.paths, 100)) / 3
    duration = planner.memory() * (RESOLUTION_BIAS / allowed) ** 0.25
    rate = max(2 / planner.pilot.time_scale, highest / (2 * math.pi) * (_ALIASED / allowed) ** 0.25)
    tops = [sampled.source.frequencies[-1] for sampled in planner.dynamics.inputs_of("spectrum")]
    least = LEAST_OVERSAMPLING * max(tops, default=0) * math.sqrt(_RATE_STEP)
    if follows_tables := bool(tops) and least * duration < _MOST_SAMPLES / 2:
        rate = least * _RATE_STEP ** max(0, math.ceil(math.log(rate / least, _RATE_STEP)))
    spacing = 1 / rate
    if (dt := planner.method.dt) is not None:
        if highest * dt > 0.5:
            raise ValueError(f"dt={dt:g} cannot follow {highest:g} rad/s: keep dt under {0.5 / highest:.3g}")
        spacing = dt * max(1, math.floor(spacing / dt))
    if duration / spacing > _MOST_SAMPLES:
        raise ValueError(
            f"a spectrum up to {highest:g} rad/s needs {duration / spacing:,.0f} samples of each path: ask for lower "
            "frequencies or fewer paths, or use the PDE"
        )
    count = 4 * scipy.fft.next_fast_len(math.ceil(max(duration / spacing, _LEAST_SAMPLES) / 4), real=True)
    return planner.settled() + spacing * np.arange(count + 1), follows_tables


class _Table(NamedTuple):
    """The frequencies at which an estimator blurs a table, and by how much the true density exceeds its mean there."""

    rows: np.ndarray
    estimator: Periodogram
    excess: np.ndarray


class _Estimator:
    """The spectra of one or two observables, from a stretch of their samples and of those of the tables."""

    def __init__(self, omega: np.ndarray, count: int, spacing: float, tables: list[Any], tolerance: float) -> None:
        self.periodogram = Periodogram(omega, count, spacing)
        self.tables = []
        for table in tables:
            true, expected = table.at(omega / (2 * np.pi)) / 2, self.periodogram.expected(table)
            rows = np.flatnonzero(
                np.abs(true - expected) > tolerance * np.where(true, true, 1e-3 * max(table.densities))
            )
            self.tables.append(_Table(rows, Periodogram(omega[rows], count, spacing), (true - expected)[rows]))

    def __call__(self, records: Records, series: list[_Series], samples: list[Array]) -> Array:
        """[kind, frequency, ...]: the spectrum, or both spectra and the real and imaginary parts of their cross."""
        backend, xp, count = records.backend, records.xp, len(series)
        are_means = [one.are_means for one in series]
        own = [
            self.periodogram.transformed(*pair[:1], backend, pair[1]) for pair in zip(samples, are_means, strict=False)
        ]
        pairs = [(0, 0), (1, 1), (0, 1)][: 2 * count - 1]
        spectra = [self.periodogram.smoothed(own[m], own[n], backend) for m, n in pairs]
        # What a table's blur takes from the response is the square of the gain from that load, times its excess.
        for (rows, estimator, excess), of_load in zip(self.tables, samples[count:], strict=True):
            if len(rows):
                load = estimator.transformed(of_load, backend, are_means=False)
                power, *crosses = (estimator.smoothed(load, one, backend, is_rough=True) for one in (load, *own))
                for spectrum, (m, n) in zip(spectra, pairs, strict=True):
                    gains = records.jackknifed(_product_of_gains, power, crosses[m], crosses[n])
                    spectrum[backend.to_device(rows)] += (gains.real if m == n else gains) * records.by_time(excess)
        return xp.stack(spectra[:count] + [part for cross in spectra[count:] for part in (cross.real, cross.imag)])


def _product_of_gains(power: Array, first: Array, second: Array) -> Array:
    return (first / (power + 1e-300)).conj() * (second / (power + 1e-300))


def _changes_of_polar(spectra: Array, records: Records) -> Array:
    """Each path's part in the cross-spectrum along its direction and across it, and in the coherence."""
    xp = records.xp
    first, second, real, imaginary = (spectrum.mean(axis=-1, keepdims=True) for spectrum in spectra)
    modulus, first, second = (abs(part) + 1e-300 for part in (xp.hypot(real, imaginary), first, second))
    cosine, sine = real / modulus, imaginary / modulus
    along, across = spectra[2] * cosine + spectra[3] * sine, spectra[3] * cosine - spectra[2] * sine
    relative = 2 * along / modulus - spectra[0] / first - spectra[1] / second
    return xp.stack([along, across, relative * (modulus / first) * (modulus / second)])


@statistic_of(Spectrum)
def _spectrum(planner: Planner, quantity: Spectrum) -> Statistic:
    """Its numbers are [kind, frequency]: the spectra, their change in half the samples, and those of `polar`."""
    dynamics, asked = planner.dynamics, quantity._omega
    series = [_Series.of(dynamics, dynamics.observable(text)) for text in (quantity.of, quantity.other) if text]
    times, follows_tables = _sampling(planner)
    count, spacing = len(times) - 1, float(times[1] - times[0])
    inputs = dynamics.inputs_of("spectrum")
    tables, loads = (
        [one.source for one in inputs],
        [_Series(PathFunctional(variable(one.keys[0])), False) for one in inputs],
    )
    tables, loads = (tables, loads) if follows_tables else ([], [])
    for one in series:
        planner.needs.value(one.functional, times)
    is_exact = dynamics.mass and dynamics.is_linear and not any(one.functional.accumulates for one in series)
    if dynamics.strengths and not is_exact:
        planner.needs.frequency = max(planner.needs.frequency, float(np.abs(asked).max()))

    # Two more frequencies show what aliasing may add.
    top = max((table.frequencies[-1] for table in tables), default=0.0)
    omega = np.append(asked, [0.9 * 2 * np.pi * top, np.pi / spacing])
    tolerance = 0.1 / math.sqrt(planner.method.paths)
    whole, half = (_Estimator(omega, size, spacing, tables, tolerance) for size in (count, count // 2))
    kinds_of_spectra, lines = (1 if len(series) == 1 else 4), len(asked)

    def score(records: Records) -> Array:
        samples = [one.samples(records, times) for one in series + loads]
        spectra = whole(records, series, samples) * quantity._sides
        halves = (
            half(records, series, [one[part] for one in samples]) for part in (np.s_[: count // 2], np.s_[count // 2 :])
        )
        rows = [spectra, sum(halves) * (quantity._sides / 2) - spectra]
        rows += [_changes_of_polar(spectra, records)] if quantity.other else []
        return records.xp.concatenate(rows).reshape(-1, *spectra.shape[2:])

    is_outside = ~np.any([table.at(np.abs(asked) / (2 * np.pi)) > 0 for table in tables], axis=0) & bool(tables)
    turns = asked * spacing / 2
    of_means = (np.sin(turns) / np.sinc(turns / np.pi) * 2 / np.pi) ** 2
    of_nyquist = np.array([_OF_NYQUIST * (of_means if one.are_means else np.ones(lines)) for one in series])

    def by_kind(numbers: np.ndarray) -> np.ndarray:
        return np.moveaxis(numbers.reshape(*numbers.shape[:-1], -1, len(omega)), -2, 0)

    def summary(values: np.ndarray, errors: np.ndarray, *_: Any, least: float = 0) -> Summary:
        values, errors = by_kind(values), by_kind(errors)
        spectra, changes = (
            values[:kinds_of_spectra, ..., :lines],
            np.s_[kinds_of_spectra : 2 * kinds_of_spectra, ..., :lines],
        )
        by_chance = math.sqrt(2 * math.log(lines + 1)) * errors[changes]
        blur = np.maximum(np.abs(values[changes]) - by_chance, 0) / _GAIN_OF_HALVES
        aliases = np.abs(
            [
                values[n, ..., -1:] * share + values[n, ..., -2:-1] * _IMAGES * is_outside
                for n, share in enumerate(of_nyquist)
            ]
        )
        if not quantity.other:
            return Summary(np.maximum(spectra[0], least), np.hypot(errors[0, ..., :lines], aliases[0]) + blur[0], {})
        bias = np.hypot(blur[2], blur[3]) + np.sqrt(aliases[0] * aliases[1])
        along, across, of_coherence = errors[-3:, ..., :lines]
        # The phase and the coherence may scatter far less than the spectra, and so show a smaller blur.
        in_polar, of_halves = (polar(*rows[[2, 3, 0, 1]]) for rows in (spectra, spectra + values[changes]))
        turn, loss = np.abs(np.angle(np.exp(1j * (of_halves[1] - in_polar[1])))), np.abs(of_halves[2] - in_polar[2])
        shares = (aliases / (np.abs(spectra[:2]) + 1e-300)).sum(axis=0)
        # A table's images are faint beside any line's own noise, but they are not coherent.
        shares += _IMAGES * bool(tables) * np.abs(values[:2, ..., -2:-1] / (spectra[:2] + 1e-300)).sum(axis=0) / 2
        of_coherence = of_coherence + loss / _GAIN_OF_HALVES + 2 * in_polar[2] * shares
        sideways = across + in_polar[0] * np.minimum(turn, 1) / _GAIN_OF_HALVES + np.sqrt(aliases[0] * aliases[1])
        # Where the modulus is within its noise, that noise adds to it from every direction.
        along = np.where(in_polar[0] > 3 * across, along, np.hypot(along, across))
        return Summary(in_polar[0], along + bias, parts_of_polar(in_polar, sideways, of_coherence))

    kinds = np.full((2 * kinds_of_spectra + 3 * bool(quantity.other), len(omega)), Kind.INCIDENTAL)
    for n, one in enumerate(series):
        kinds[n, :lines] = planner.about_power(one.functional)[0]

    def goal(values: np.ndarray) -> np.ndarray:
        """A modulus scatters as the mean of the two spectra does, so those are held to its share of that."""
        rows = values.reshape(len(kinds), len(omega), *values.shape[1:])
        goals = np.abs(rows) * (np.sqrt(polar(*rows[[2, 3, 0, 1]])[2]) if quantity.other else 1)
        goals[:, :lines][:, is_outside] = np.inf  # where a linear response is 0
        return goals.reshape(values.shape)

    extent = planner.about_power(*[series[0].functional] * 2)[1]
    return scored(
        kinds.size,
        score,
        kinds.ravel(),
        extent,
        goal=goal,
        is_relative=True,
        working=4 * count * len(series),
        shown=lines,
        summary=summary,
        summary_of_slopes=partial(summary, least=-math.inf),
    )
