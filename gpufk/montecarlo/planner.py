"""Each quantity as the mean of a score that every path earns, which makes its standard error exact."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gpufk.analysis.functionals import PathFunctional, bind_functional, functionals_of, value_at_start, wall_functional
from gpufk.analysis.histogram import cells_for, view_of
from gpufk.analysis.passages import Passage, bind_passage, rising_through
from gpufk.analysis.pilot import PilotRun, correlation_time_of, run_pilot
from gpufk.analysis.settling import lagged_pairs_of, settling_of
from gpufk.analysis.timeline import onset_of_chance
from gpufk.backends.base import Array
from gpufk.base import budget
from gpufk.base.per_point import largest
from gpufk.problem import quantities
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, call, joined, parameter, total
from gpufk.problem.methods import MonteCarlo

from . import peaks
from .accumulators import Upcrossings
from .extents import Extent, extent_of
from .records import Needs, Records, without_exact_integrals
from .statistics import Kind, Statistic, scored
from .tally import Tally

_MOST_SAMPLES, _MOST_PEAK_TIMES = 200_000, 10_000
_END_OF_RATES = 1.5  # times the burn-in
POLICY = "the policy"  # among the names of dynamics that follow one: the force, or 1 where paths stop


_Builder = TypeVar("_Builder", bound=Callable[..., Statistic])
STATISTICS: dict[type[quantities.Quantity], Any] = {}  # for each kind, from a planner and a quantity to its statistic


def statistic_of(*kinds: type[quantities.Quantity]) -> Callable[[_Builder], _Builder]:
    """Register how these quantities are estimated. Monte Carlo then takes them."""

    def register(build: _Builder) -> _Builder:
        STATISTICS.update(dict.fromkeys(kinds, build))
        return build

    return register


class Planner:
    """Builds the statistics of one run. `burn_in_factor` lengthens the time that paths get to forget their start.

    The points of a sweep must share their output times, so they are given the scales of one `stationary` pilot run.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        method: MonteCarlo,
        burn_in_factor: float,
        guesses: Mapping[Any, peaks.Guess] = {},
        stationary: PilotRun | None = None,
    ) -> None:
        self.dynamics, self.method, self.burn_in_factor, self.guesses = dynamics, method, burn_in_factor, guesses
        self.needs = Needs()
        self.burn_in: float | None = None
        self._stationary = stationary

    def statistics(self, asked: Iterable[quantities.Quantity]) -> list[Statistic]:
        """The statistics of some quantities, and then the check of their burn-in if they have one."""
        statistics = list(map(self, asked))
        return statistics if self.burn_in is None else [*statistics, self.forgetting()]

    @property
    def _correlation_time(self) -> float:
        return self._stationary.correlation_time if self._stationary else correlation_time_of(self.dynamics)

    def _on_steps(self, time: float) -> float:
        """A time of our own choosing must not cut a fixed step short."""
        return time if self.method.dt is None else math.ceil(time / (2 * self.method.dt)) * 2 * self.method.dt

    @property
    def _e_folds(self) -> float:
        """The e-folds of decay after which what is left is far below the standard error."""
        return math.log(25 * math.sqrt(max(self.method.paths, 100)))

    def settled(self) -> float:
        if self.burn_in is None:
            burn_in = 1.25 * self._e_folds * self._correlation_time * self.burn_in_factor
            self.burn_in = self._on_steps(burn_in * budget.current().burn_in_share)
        return self.burn_in

    def _times(self, times: Any, *functionals: PathFunctional) -> np.ndarray:
        """The times, with the limit replaced by one that is late enough."""
        times = np.atleast_1d(times)
        late = 0.0
        for functional in functionals if np.isinf(times).any() else ():
            discount = functional.discount
            late = max(late, self._on_steps((self._e_folds + 4) / discount) if discount else self.settled())
        return np.where(np.isinf(times), late, times)

    def kinds(self, times: np.ndarray, *functionals: PathFunctional) -> np.ndarray:
        """What it would mean, at each time, if all paths gave the same value of these functionals."""
        dynamics = self.dynamics
        nodes = [node for f in functionals for node in (f.final, f.integral)]
        is_random = any(map(dynamics.is_random, nodes)) or any(f.jump != ZERO for f in functionals)
        by_chance = is_random & (times > onset_of_chance(dynamics, float(times.max())))
        is_constant = all(f.final.is_number and not f.accumulates for f in functionals)
        by_chance |= any(dynamics.starts_at_random(f.final) for f in functionals)
        is_exact = ((times == 0) & ~by_chance) | is_constant
        return np.where(is_exact, Kind.EXACT, np.where(by_chance, Kind.BY_CHANCE, Kind.CERTAIN))

    def _extent(self, horizon: float, *factors: PathFunctional, per: Any = 1.0) -> Callable[[PilotRun], Extent]:
        """The extent of a product of functionals, divided by `per`."""

        def extent(pilot: PilotRun) -> Extent:
            parts = [extent_of(self.dynamics, pilot, factor, horizon) for factor in factors]
            is_square = len(factors) == 2 and factors[0] == factors[1]
            may_cancel = any(part.has_both_signs for part in parts) and not is_square
            return Extent(math.prod(part.size for part in parts) / per, may_cancel)

        return extent

    def __call__(self, quantity: quantities.Quantity) -> Statistic:
        return next(STATISTICS[kind] for kind in type(quantity).__mro__ if kind in STATISTICS)(self, quantity)

    @statistic_of(*quantities.MOMENTS)
    def _moment(self, quantity: quantities.Mean | quantities.Variance | quantities.Correlation) -> Statistic:
        first = bind_functional(self.dynamics, quantity.of)
        second = bind_functional(self.dynamics, getattr(quantity, "other", None) or quantity.of)
        times = self._times(quantity.times, first, second)
        first, second = (without_exact_integrals(self.dynamics, functional) for functional in (first, second))
        later = times + getattr(quantity, "lag", 0.0)
        self.needs.value(first, times)
        self.needs.value(second, later)
        kinds = self.kinds(later, first, second)
        is_probability = first.is_indicator and second.is_indicator
        factors = (first,) if isinstance(quantity, quantities.Mean) else (first, second)
        extent = self._extent(float(later.max()), *factors)

        def score(records: Records) -> Array:
            values = records.value(first, times)
            if isinstance(quantity, quantities.Variance):
                return records.centred(values) ** 2
            return values if isinstance(quantity, quantities.Mean) else values * records.value(second, later)

        is_sure_at_first = not self.dynamics.starts_at_random(first.final)
        if (
            isinstance(quantity, quantities.Correlation)
            and is_sure_at_first
            and value_at_start(self.dynamics, first.final) == 0
        ):
            kinds = np.where(times == 0, Kind.EXACT, kinds)
        if isinstance(quantity, quantities.Variance) and is_sure_at_first:
            kinds = np.where(times <= onset_of_chance(self.dynamics, float(times.max())), Kind.EXACT, kinds)
        return scored(len(times), score, kinds, extent, is_probability)

    def _integral(self, text: str) -> PathFunctional:
        return without_exact_integrals(self.dynamics, PathFunctional(integral=self.dynamics.observable(text)))

    def _about_power(self, *pair: PathFunctional) -> tuple[Kind, Callable[[PilotRun], Extent]]:
        correlation_time = self._correlation_time
        is_random = all(self.dynamics.is_random(functional.final + functional.integral) for functional in pair)
        kind = Kind.BY_CHANCE if is_random else Kind.CERTAIN
        return kind, self._extent(correlation_time, *pair, per=correlation_time)

    @statistic_of(quantities.GrowthRate)
    def _growth_rate(self, quantity: quantities.GrowthRate) -> Statistic:
        """The covariance is rate × T + constant, so the difference of two horizons has no 1/T bias."""
        pair = self._integral(quantity.of), self._integral(quantity.other or quantity.of)
        horizons = self.settled() * np.array([1.0, 2.0])
        for functional in pair:
            self.needs.value(functional, horizons)

        def score(records: Records) -> Array:
            first, second = (records.centred(records.value(functional, horizons)) for functional in pair)
            return (first[1:] * second[1:] - first[:1] * second[:1]) / float(horizons[0])

        return scored(1, score, *self._about_power(*pair))

    @statistic_of(quantities.Spectrum)
    def _spectrum(self, quantity: quantities.Spectrum) -> Statistic:
        """The periodogram of the integral's increments, as a difference of two horizons, which has no 1/T bias."""
        functional = self._integral(quantity.of)
        omega = np.abs(np.atleast_1d(quantity.frequencies))
        self.needs.frequency = max(self.needs.frequency, float(omega.max()))
        pilot = self._stationary or run_pilot(self.dynamics, math.inf)
        spacing = min(pilot.time_scale / 2, 0.2 / max(omega.max(), 1e-300))
        if self.method.dt is not None:
            if omega.max() * self.method.dt > 0.5:
                raise ValueError(
                    f"dt={self.method.dt:g} cannot follow frequency {omega.max():g}: "
                    f"keep dt under {0.5 / omega.max():.3g}"
                )
            spacing = self.method.dt * max(1, math.floor(spacing / self.method.dt))
        half = math.ceil(self.settled() / spacing)
        if 2 * half > _MOST_SAMPLES or 2 * half * len(omega) > 100 * _MOST_SAMPLES:
            raise ValueError(
                f"frequency {omega.max():g} needs {2 * half:,} samples of each path, for each of {len(omega):,} "
                "frequencies: ask for lower or fewer ones, or use the PDE"
            )
        times = spacing * np.arange(2 * half + 1)
        self.needs.value(functional, times)

        def score(records: Records) -> Array:
            totals = records.value(functional, times)
            phase = omega[:, None] * times[1:]
            increments = records.centred(totals[1:] - totals[:-1])
            # An increment averages over its interval, which damps each frequency by a known factor.
            gain = np.sinc(omega * spacing / (2 * np.pi))[:, None] * math.sqrt(times[half])
            power = 0
            for wave in (
                records.backend.to_device(np.cos(phase) / gain),
                records.backend.to_device(np.sin(phase) / gain),
            ):
                early, late = (
                    records.xp.einsum("wt,t...->w...", wave[:, part], increments[part])
                    for part in (np.s_[:half], np.s_[half:])
                )
                power = power + late * (late + 2 * early)
            return power

        return scored(len(omega), score, *self._about_power(functional, functional))

    @statistic_of(quantities.Crossing)
    def _crossing(self, quantity: quantities.Crossing) -> Statistic:
        passage = bind_passage(self.dynamics, quantity)
        times = np.atleast_1d(quantity.times)
        passage = passage._replace(functional=without_exact_integrals(self.dynamics, passage.functional))
        self.needs.peak(passage, times)
        highest, at_start = passage.highest(self.dynamics), passage.at_start(self.dynamics)
        reachable = np.array([np.inf if level > highest else level for level in passage.levels.tolist()])

        def sample(records: Records) -> Array:
            highs = records.peak(passage, times)
            return records.xp.concatenate(
                [(highs >= records.rounded(level)) + 0 * highs for level in reachable.tolist()]
            )

        def tally(records: Records) -> Tally:
            highs = records.peak(passage, times)
            highs = highs.reshape(*highs.shape[:-2], -1)
            counts = records.xp.stack([(highs >= records.rounded(level)).sum(axis=-1) for level in reachable.tolist()])
            # A peak that is not a number must spoil the count, not escape it.
            counts = records.backend.to_host(counts + 0 * highs.sum(axis=-1))
            return Tally.of_counts(counts.reshape(-1, *counts.shape[2:]), records.paths)

        is_settled = np.array([bool(level <= at_start) for level in passage.levels.tolist()]) | np.isinf(reachable)
        kinds = np.where(is_settled[:, None], Kind.EXACT, self.kinds(times, passage.functional)).ravel()
        return Statistic(kinds.size, tally, kinds, is_probability=True, keeps_scores=False, sample=sample)

    @statistic_of(quantities.Peak)
    def _peak(self, quantity: quantities.Peak) -> Statistic:
        """A peak's mean, which is held to rtol, its variance, and its distribution, whose bias is not measured."""
        passage = bind_passage(self.dynamics, quantity)
        times = np.atleast_1d(quantity.times)
        if len(times) > _MOST_PEAK_TIMES:
            raise ValueError(f"Peak takes at most {_MOST_PEAK_TIMES:,} times, got {len(times):,}")
        passage = passage._replace(functional=without_exact_integrals(self.dynamics, passage.functional))
        self.needs.peak(passage, times)
        guess = self.guesses.get(quantity, peaks.Guess(np.ones(len(times)), np.ones(len(times))))
        sign, start = -1 if quantity.side == "below" else 1, passage.at_start(self.dynamics)
        floor, ceiling = start if passage.signed else largest(start, 0.0), passage.highest(self.dynamics)
        heights = peaks.heights_for(guess, *(floor, ceiling) if sign > 0 else (-ceiling, -floor))
        counted = len(times) * peaks.HEIGHTS
        kinds = self.kinds(times, passage.functional)
        kinds = np.concatenate([kinds, np.where(kinds == Kind.BY_CHANCE, kinds, Kind.EXACT), np.zeros(counted)])
        powers = np.repeat([1, 2, 0], [len(times), len(times), counted])

        def score(records: Records) -> Array:
            return sign * records.xp.minimum(records.peak(passage, times), records.by_point(ceiling))

        def tally(records: Records) -> Tally:
            return peaks.tally_of(score(records), heights, records)

        def extent(pilot: PilotRun) -> Extent:
            return Extent(self._extent(float(times.max()), passage.functional)(pilot).size ** powers)

        def goal(values: np.ndarray) -> np.ndarray:
            return np.where(powers == 1, values.T, np.inf).T

        return Statistic(kinds.size, tally, kinds, extent, goal=goal, heights=heights, sample=score)

    def _stationary_span(self) -> np.ndarray:
        """A stretch of time over which a stationary rate is taken."""
        return self.settled() * np.array([1.0, _END_OF_RATES])

    @statistic_of(quantities.CrossingRate)
    def _crossing_rate(self, quantity: quantities.CrossingRate) -> Statistic:
        node, is_inside = rising_through(self.dynamics, quantity)
        span = self._stationary_span()
        # As parameters, so that other levels take the same kernel.
        levels = np.atleast_1d(quantity.level)
        counters = [Upcrossings(node - parameter(level, f"level {n}")) for n, level in enumerate(levels)]
        for counter in counters:
            self.needs.accumulated(counter, span)

        def score(records: Records) -> Array:
            counts = (records.accumulated(counter, span) for counter in counters)
            return records.xp.stack([(late - early) / float(np.ptp(span)) for early, late in counts])

        kinds = np.where(is_inside, Kind.BY_CHANCE, Kind.EXACT)
        return scored(len(levels), score, kinds, lambda _: Extent(1 / float(np.ptp(span))))

    @statistic_of(quantities.Density)
    def _density(self, quantity: quantities.Density) -> Statistic:
        cells = cells_for(self.dynamics, quantity)
        times = self._times(quantity.times, PathFunctional())
        view = view_of(self.dynamics, quantity)
        self.needs.value(PathFunctional(), times)
        self.needs.sharp.update(total(view.nodes).variables)
        shape = len(times), cells.bins + 2, cells.y_bins

        def tally(records: Records) -> Tally:
            xp = records.xp
            q, y, plastic = (records.value(PathFunctional(node), times) for node in view.coordinates)
            index = cells.index(q, y, plastic, xp)
            index += xp.arange(len(times))[:, None, None] * (shape[1] * shape[2])
            counts = records.backend.to_host(xp.bincount(index.ravel(), minlength=math.prod(shape)))
            return Tally.of_counts(cells.flatten(counts.reshape(shape)).ravel(), records.paths)

        def goal_of(values: np.ndarray) -> np.ndarray:
            """A picture is judged by its joint cells alone, against the highest."""
            goal = np.full((len(times), len(values) // len(times)), np.inf)
            highest = cells.split(values.reshape(goal.shape))["joint"].max(axis=(1, 2), keepdims=True)
            cells.split(goal)["joint"][:] = highest
            return goal.ravel()

        possible = np.ones(shape)
        possible[:, -2:] *= view.held != ZERO
        by_time = self.kinds(times, PathFunctional(total(view.coordinates)))
        kinds = np.where(cells.flatten(possible) > 0, by_time[:, None], Kind.EXACT).ravel()
        return Statistic(kinds.size, tally, kinds, is_probability=True, keeps_scores=False, goal=goal_of)

    @statistic_of(*quantities.OF_WALLS)
    def _at_walls(
        self, quantity: quantities.ImpactRate | quantities.DissipationRate | quantities.DissipatedEnergy
    ) -> Statistic:
        functional = wall_functional(self.dynamics, quantity)
        asked = np.atleast_1d(quantity.times)
        return self._gained(functional, asked, isinstance(quantity, quantities.DissipatedEnergy))

    @statistic_of(quantities.OptimalControl)
    def _control(self, quantity: quantities.OptimalControl) -> Statistic:
        (cost,) = functionals_of(self.dynamics, quantity)
        force = dict(self.dynamics.names)[POLICY]
        cost = replace(cost, integral=cost.integral + force * force * quantity.effort)
        times = self._times(math.inf, cost) if cost.discount else np.array([math.inf])
        return self._gained(cost, times, bool(cost.discount))

    @statistic_of(quantities.OptimalStopping)
    def _stopping(self, quantity: quantities.OptimalStopping) -> Statistic:
        """A path ends where it stops, so its last record is of that moment."""
        (earned,) = functionals_of(self.dynamics, quantity)
        stops = PathFunctional(dict(self.dynamics.names)[POLICY])
        times = self._times(quantity.times, earned)
        if not self.dynamics.has_random_start and value_at_start(self.dynamics, stops.final):
            times = 0 * times
        self.needs.peak(Passage(stops, np.ones(1), signed=True), times)
        self.needs.value(earned, times)

        def score(records: Records) -> Array:
            return records.value(earned, times, records.clock()[-1:] if times.any() else None)

        kinds = Kind.BY_CHANCE if times.any() else Kind.EXACT
        return scored(1, score, kinds, self._extent(float(times.max()), earned))

    def _gained(self, functional: PathFunctional, asked: np.ndarray, is_total: bool) -> Statistic:
        """What a functional gains up to each time or, unless `is_total`, per unit of time. The limit is a late rate."""
        begins = np.where(np.isinf(asked), self._times(asked, PathFunctional()), 0)
        ends = np.where(np.isinf(asked), _END_OF_RATES * begins, asked)
        spans = np.ones(len(asked)) if is_total else ends - begins
        self.needs.value(functional, [*begins, *ends])

        def score(records: Records) -> Array:
            gained = records.value(functional, ends) - records.value(functional, begins)
            return gained / records.by_time(spans)

        extent = self._extent(float(ends.max()), functional, per=spans)
        return scored(len(asked), score, self.kinds(ends, functional), extent)

    def forgetting(self) -> Statistic:
        """Numbers that are 0 if, half-way through the burn-in, the paths had settled and have since been reshuffled."""
        times = self.settled() * np.array([0.5, 1.0])
        nodes = settling_of(self.dynamics)
        lagged_pairs = [(nodes.index(early), nodes.index(late)) for early, late in lagged_pairs_of(self.dynamics)]
        self.needs.value(PathFunctional(), times)
        # A path never forgets at which boundary it has ended. In place of that, it must have got to one.
        gaps = _gaps_to_the_end(self.dynamics)
        lagged_pairs = [] if gaps else lagged_pairs

        def score(records: Records) -> Array:
            values = [records.value(PathFunctional(node), times) for node in nodes]
            centred = [records.centred(value) for value in values]
            changes = [value[1] - value[0] for value in values] + [c[1] ** 2 - c[0] ** 2 for c in centred]
            changes += [records.value(PathFunctional(gap), times)[1] for gap in gaps]
            return records.xp.stack(changes + [centred[early][0] * centred[late][1] for early, late in lagged_pairs])

        return scored(2 * len(nodes) + len(gaps) + len(lagged_pairs), score)


def _gaps_to_the_end(dynamics: Dynamics) -> list[Node]:
    """For each state with boundaries that attract, how far it is from the nearest, beyond what rounding leaves."""
    by_state: dict[str, list[Node]] = {}
    for boundary in dynamics.attracting:
        by_state.setdefault(boundary.state, []).append(boundary.gap - 1e-11 * abs(boundary.place))
    return [call("maximum", joined("minimum", gaps), ZERO) for gaps in by_state.values()]
