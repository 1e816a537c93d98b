"""Each quantity as the mean of a score that every path earns, which makes its standard error exact."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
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
from gpufk.problem import quantities
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import ZERO, Node, call, joined, parameter, total
from gpufk.problem.methods import MonteCarlo

from .accumulators import Upcrossings
from .extents import Extent, extent_of
from .records import Needs, Records, without_exact_integrals
from .statistics import Kind, Statistic, scored
from .tally import Tally
from .windows import Rows, Window

# A window holds 30 or more independent samples. Steps that are guessed for so few were measured to pass their check.
_SAMPLES_IN_A_WINDOW = 4
_SETTLED_WITHOUT_NOISE = 1e-4  # of a state's range, by which it may still change half-way through the burn-in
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
    Unless it `averages`, a path gives a stationary value at one time, as in the sums of a checkpoint of format 1.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        method: MonteCarlo,
        burn_in_factor: float,
        guesses: Mapping[Any, Any] = {},
        stationary: PilotRun | None = None,
        averages: bool = True,
    ) -> None:
        self.dynamics, self.method, self.burn_in_factor, self.guesses = dynamics, method, burn_in_factor, guesses
        self.needs = Needs()
        self.burn_in: float | None = None
        self.asked: Sequence[quantities.Quantity] = ()
        self._stationary, self._averages = stationary, averages and not dynamics.attracting
        self._phases: np.ndarray | None = None

    def statistics(self, asked: Sequence[quantities.Quantity]) -> list[Statistic]:
        """The statistics of some quantities, and then the check of their burn-in if they have one."""
        self.asked = asked
        statistics = list(map(self, asked))
        return statistics if self.burn_in is None else [*statistics, self.forgetting()]

    @property
    def _correlation_time(self) -> float:
        return self._stationary.correlation_time if self._stationary else correlation_time_of(self.dynamics)

    @property
    def pilot(self) -> PilotRun:
        """The scales of the long-time limit."""
        return self._stationary or run_pilot(self.dynamics, math.inf)

    def memory(self) -> float:
        """The correlation time, as far as the paths have shown it to be longer than the pilot run found."""
        return self._correlation_time * self.burn_in_factor

    def _on_steps(self, time: float) -> float:
        """A time of our own choosing must not cut a fixed step short."""
        return time if self.method.dt is None else math.ceil(time / (2 * self.method.dt)) * 2 * self.method.dt

    @property
    def _e_folds(self) -> float:
        """The e-folds of decay after which what is left is far below the standard error."""
        return math.log(25 * math.sqrt(max(self.method.paths, 100)))

    def settled(self) -> float:
        if self.burn_in is None:
            burn_in = 1.25 * self._e_folds * self.memory() * budget.current().burn_in_share
            period = self.dynamics.period
            self.burn_in = math.ceil(burn_in / (2 * period)) * 2 * period if period else self._on_steps(burn_in)
        return self.burn_in

    def window(self) -> Window:
        return Window(self.settled(), self.pilot, self.dynamics.period, self._phases, 2 * (self.method.dt or 0))

    def averaging(self) -> Window:
        """The window, for a quantity whose error its many samples make small."""
        self.needs.samples_a_path = _SAMPLES_IN_A_WINDOW
        return self.window()

    def _rows(self, times: Any, *functionals: PathFunctional) -> Rows:
        """The rows of a value at some times. A stationary one is averaged along each path, unless that ends at rest."""
        if np.isfinite(times).all() or any(one.discount for one in functionals) or not self._averages:
            return Rows(self._times(times, *functionals))
        return Rows.of(np.atleast_1d(times), self.averaging().instants())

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

    def extent(self, horizon: float, *factors: PathFunctional, per: Any = 1.0) -> Callable[[PilotRun], Extent]:
        """The extent of a product of functionals, divided by `per`."""

        def extent(pilot: PilotRun) -> Extent:
            parts = [extent_of(self.dynamics, pilot, factor, horizon) for factor in factors]
            is_square = len(factors) == 2 and factors[0] == factors[1]
            may_cancel = any(part.has_both_signs for part in parts) and not is_square
            return Extent(math.prod(part.size for part in parts) / per, may_cancel)

        return extent

    def __call__(self, quantity: quantities.Quantity) -> Statistic:
        return next(STATISTICS[kind] for kind in type(quantity).__mro__ if kind in STATISTICS)(self, quantity)

    @statistic_of(quantities.Periodic)
    def _periodic(self, quantity: quantities.Periodic) -> Statistic:
        self.settled()
        inner, of_cycle = quantity.quantity, copy.copy(self)
        of_cycle._phases = None if quantity.phases is None else np.atleast_1d(quantity.phases)
        of_cycle.guesses = {inner: self.guesses[quantity]} if quantity in self.guesses else {}
        if isinstance(inner, quantities.Mean) and quantity.phases is None:  # which may jump between any samples
            self.averaging()
            integral = PathFunctional(integral=bind_functional(self.dynamics, inner.of).final)
            return self._gained(without_exact_integrals(self.dynamics, integral), np.array([math.inf]), is_total=False)
        return of_cycle(inner)

    @statistic_of(*quantities.MOMENTS)
    def _moment(self, quantity: quantities.Mean | quantities.Variance | quantities.Correlation) -> Statistic:
        first = bind_functional(self.dynamics, quantity.of)
        second = bind_functional(self.dynamics, getattr(quantity, "other", None) or quantity.of)
        rows = self._rows(quantity.times, first, second)
        first, second = (without_exact_integrals(self.dynamics, functional) for functional in (first, second))
        times, lag = rows.first_times, getattr(quantity, "lag", 0.0)
        self.needs.value(first, rows.times)
        self.needs.value(second, later := rows.times + lag)
        kinds = self.kinds(times + lag, first, second)
        is_probability = first.is_indicator and second.is_indicator
        factors = (first,) if isinstance(quantity, quantities.Mean) else (first, second)
        extent = self.extent(float(later.max()), *factors)

        def score(records: Records) -> Array:
            values = records.value(first, rows.times)
            if isinstance(quantity, quantities.Variance):
                values = records.centred(values) ** 2
            elif isinstance(quantity, quantities.Correlation):
                values = values * records.value(second, later)
            return rows.of_values(values, records)

        is_sure_at_first = not self.dynamics.starts_at_random(first.final)
        if (
            isinstance(quantity, quantities.Correlation)
            and is_sure_at_first
            and value_at_start(self.dynamics, first.final) == 0
        ):
            kinds = np.where(times == 0, Kind.EXACT, kinds)
        if isinstance(quantity, quantities.Variance) and is_sure_at_first:
            kinds = np.where(times <= onset_of_chance(self.dynamics, float(times.max())), Kind.EXACT, kinds)
        return scored(
            len(times),
            score,
            kinds,
            extent,
            is_probability,
            sample=lambda records: records.value(first, times),
            working=len(rows.times) - len(rows.single),
        )

    def _integral(self, text: str) -> PathFunctional:
        return without_exact_integrals(self.dynamics, PathFunctional(integral=self.dynamics.observable(text)))

    def about_power(self, *pair: PathFunctional) -> tuple[Kind, Callable[[PilotRun], Extent]]:
        correlation_time = self._correlation_time
        is_random = all(self.dynamics.is_random(functional.final + functional.integral) for functional in pair)
        kind = Kind.BY_CHANCE if is_random else Kind.CERTAIN
        return kind, self.extent(correlation_time, *pair, per=correlation_time)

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

        return scored(1, score, *self.about_power(*pair))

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

    @statistic_of(quantities.CrossingRate)
    def _crossing_rate(self, quantity: quantities.CrossingRate) -> Statistic:
        node, is_inside = rising_through(self.dynamics, quantity)
        rates = self.window().rates()
        times = rates.times.ravel()
        # As parameters, so that other levels take the same kernel.
        levels = np.atleast_1d(quantity.level)
        counters = [Upcrossings(node - parameter(level, f"level {n}")) for n, level in enumerate(levels)]
        for counter in counters:
            self.needs.accumulated(counter, times)

        def score(records: Records) -> Array:
            return records.xp.concatenate([rates.of(records.accumulated(one, times), records) for one in counters])

        kinds = np.where(is_inside, self.kinds(times[-1:], PathFunctional(node)), Kind.EXACT).repeat(len(rates.times))
        return scored(len(kinds), score, kinds, lambda _: Extent(float(rates.weights.max())))

    @statistic_of(quantities.Density)
    def _density(self, quantity: quantities.Density) -> Statistic:
        cells = cells_for(self.dynamics, quantity)
        # Counts in cells have binomial errors only if each path gives one, so in a cycle each has its own phase.
        choices = self._times(quantity.times, PathFunctional())[:, None]
        if self.dynamics.period:
            choices = self.window().instants().times[:, : None if self._phases is None else 1]
        times, view = choices[:, 0], view_of(self.dynamics, quantity)
        self.needs.value(PathFunctional(), choices.ravel())
        self.needs.sharp.update(total(view.nodes).variables)
        shape = len(times), cells.bins + 2, cells.y_bins

        def tally(records: Records) -> Tally:
            xp = records.xp
            q, y, plastic = (records.in_turn(PathFunctional(node), choices) for node in view.coordinates)
            index = cells.index(q, y, plastic, xp)
            index += xp.arange(len(times))[:, None, None] * (shape[1] * shape[2])
            counts = records.backend.to_host(xp.bincount(index.ravel(), minlength=math.prod(shape)))
            return Tally.of_counts(cells.flatten(counts.reshape(shape)).ravel(), records.paths)

        def goal_of(values: np.ndarray) -> np.ndarray:
            """A picture is judged by its joint cells alone, against the highest."""
            goal = np.full((len(times), len(values) // len(times)), np.inf)
            joint, of_joint = (
                cells.shown("joint", cells.split(rows)["joint"]) for rows in (values.reshape(goal.shape), goal)
            )
            of_joint[:] = joint.max(axis=(1, 2), keepdims=True)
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
        return scored(1, score, kinds, self.extent(float(times.max()), earned))

    def _gained(self, functional: PathFunctional, asked: np.ndarray, is_total: bool) -> Statistic:
        """What a functional gains up to each time or, unless `is_total`, per unit of time. The limit is a late rate."""
        rows = Rows.of(asked, self.window().rates()) if np.isinf(asked).any() else Rows(asked)
        spans = np.ones(len(rows.single)) if is_total else rows.single
        divisors = np.append(spans, np.ones(len(rows.times) - len(spans)))
        self.needs.value(functional, rows.times)

        def score(records: Records) -> Array:
            gained = records.value(functional, rows.times) - records.value(functional, [0.0])
            return rows.of_values(gained / records.by_time(divisors), records)

        if rows.averages:
            spans = np.append(spans, np.full(len(rows.averages.times), 1 / rows.averages.weights.max()))[rows.order]
        extent = self.extent(float(rows.times.max()), functional, per=spans)
        return scored(len(spans), score, self.kinds(rows.first_times, functional), extent)

    def forgetting(self) -> Statistic:
        """Numbers that are 0 if, half-way through the burn-in, the paths had settled and have since been reshuffled."""
        times = self.settled() * np.array([0.5, 1.0])
        nodes = settling_of(self.dynamics)
        if not self.dynamics.has_noise:
            return self._repeating(nodes, np.insert(times, 1, times[1] - self.dynamics.period))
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

    def _repeating(self, nodes: list[Node], times: np.ndarray) -> Statistic:
        """Numbers that are 0 if a motion with no noise is at the same place at all these times."""
        self.needs.value(PathFunctional(), times)
        sizes = [
            extent_of(self.dynamics, self.pilot, PathFunctional(node), self.dynamics.period).size for node in nodes
        ]

        def score(records: Records) -> Array:
            values = (records.value(PathFunctional(node), times) for node in nodes)
            gaps = (abs(value[:-1] - value[-1:]).max(axis=0) for value in values)
            return 1.0 * records.xp.stack(
                [gap > _SETTLED_WITHOUT_NOISE * size for gap, size in zip(gaps, sizes, strict=True)]
            )

        return scored(len(nodes), score)


def _gaps_to_the_end(dynamics: Dynamics) -> list[Node]:
    """For each state with boundaries that attract, how far it is from the nearest, beyond what rounding leaves."""
    by_state: dict[str, list[Node]] = {}
    for boundary in dynamics.attracting:
        by_state.setdefault(boundary.state, []).append(boundary.gap - 1e-11 * abs(boundary.place))
    return [call("maximum", joined("minimum", gaps), ZERO) for gaps in by_state.values()]
