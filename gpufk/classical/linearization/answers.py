"""Each quantity from the Gaussians."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpufk.analysis.estimate import Estimate, approximate
from gpufk.analysis.functionals import PathFunctional, discounted, functionals_of
from gpufk.analysis.passages import rising_through
from gpufk.analysis.reduction import asks_for_the_limit
from gpufk.analysis.structure import with_structure
from gpufk.base.caching import cached_property
from gpufk.classical.readings import Reading, Snapshot, is_of_pairs, read_all, reading_of, variance_of
from gpufk.problem import quantities
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, common_period, substituted
from gpufk.problem.states import State

from .moments import MOST_FINENESS, Moments
from .pairs import Lagged, with_integrals
from .snapshots import ENOUGH, GaussianSnapshot, Means
from .stationary import caution_about, stationary_laws
from .stops import between_walls
from .terms import Gaussian, row_of

_E_FOLDS = 25
_TOO_MUCH_DOUBT = 1e-3
_LIMIT = np.array([math.inf])


class _Closure:
    def __init__(self, dynamics: Dynamics, fineness: int) -> None:
        self.dynamics = dynamics
        self.moments = Moments(dynamics)
        self.moments.fineness = fineness
        self.means = Means(self.moments.keys)
        self.doubt = 0.0
        self.cautions = list[str]()

    def _snapshot(self, law: Gaussian, time: float, totals: dict[PathFunctional, float]) -> GaussianSnapshot:
        bounds = {key: self.dynamics.bounds(key) for key in self.moments.keys}
        return GaussianSnapshot(self.means, law, bounds, time, totals)

    @cached_property
    def settled(self) -> GaussianSnapshot:
        oscillator = with_structure(self.dynamics).oscillator
        if oscillator and self.dynamics.impacts:
            return between_walls(self.dynamics, oscillator)
        laws = stationary_laws(self.moments)
        self.cautions += [caution_about(self.moments, laws)] if len(laws) > 1 else []
        self.doubt = max(self.doubt, self.moments.doubt(laws[0]))
        return self._snapshot(laws[0], math.inf, {})

    def evolve(self, times: np.ndarray, totals: Sequence[PathFunctional]) -> Iterator[Snapshot]:
        finite = times[np.isfinite(times)]
        integrands = [discounted(total.integral, total.discount) for total in totals]
        checked = set(finite[:: -math.ceil(len(finite) / 8) or 1].tolist())
        evolved = self.moments.evolve(self.moments.start, finite, integrands) if len(finite) else ()
        for time, (law, integrals) in zip(finite.tolist(), evolved, strict=True):
            self.doubt = max(self.doubt, self.moments.doubt(law, time) if time and time in checked else 0)
            yield self._snapshot(law, time, dict(zip(totals, integrals.tolist(), strict=True)))
        if len(finite) < len(times):
            yield self.settled

    def _row(self, node: Node) -> tuple[np.ndarray, float]:
        linear = row_of(node, self.moments.keys)
        assert linear is not None, "support.py refuses it"
        return linear[0], linear[1].value

    def _spectrum(self, first: str, second: str, frequencies: Any) -> np.ndarray:
        linear = self.moments.at(self.settled.law)
        rows = np.array([self._row(self.dynamics.observable(text))[0] for text in (first, second)]).T
        identity = np.eye(len(rows))
        gains = (np.linalg.solve(1j * w * identity - linear.matrix.T, rows) for w in np.atleast_1d(frequencies))
        return np.array([(gain[:, 0] @ linear.noise @ gain[:, 1].conj()).real for gain in gains])

    def _rises(self, quantity: quantities.CrossingRate) -> np.ndarray:
        node, is_inside = rising_through(self.dynamics, quantity)
        (row, offset), matrix = self._row(node), self.moments.at(self.settled.law).matrix
        return self.settled.rises(row, row @ matrix, np.atleast_1d(quantity.level) - offset) * is_inside

    def _of_pairs(self, quantity: quantities.Variance | quantities.Correlation) -> np.ndarray:
        functionals = functionals_of(self.dynamics, quantity)
        dynamics, nodes = with_integrals(self.dynamics, functionals)
        times = np.atleast_1d(quantity.times)
        slowest = min(functional.discount for functional in functionals)
        times = np.where(np.isinf(times), _E_FOLDS / slowest, times) if slowest else times
        closure = self if dynamics == self.dynamics else _Closure(dynamics, self.moments.fineness)
        if isinstance(quantity, quantities.Variance):
            reading = variance_of(dynamics, PathFunctional(nodes[0]), times)
        else:
            lagged = Lagged(closure.moments, nodes[0], nodes[-1])
            reading = Reading(times, lambda at: lagged(at.law, at.time, quantity.lag))
        (values,) = read_all([reading], closure.evolve)
        self.doubt = max(self.doubt, closure.doubt)
        return values

    def reading(self, quantity: Any, shown: Dynamics) -> Reading:
        """The reading of a quantity. One that makes a run of its own needs no snapshot but the first."""
        match quantity:
            case quantities.Spectrum():
                return Reading(
                    _LIMIT, lambda _: quantity._sides * self._spectrum(quantity.of, quantity.of, quantity._omega)
                )
            case quantities.GrowthRate():
                return Reading(_LIMIT, lambda _: self._spectrum(quantity.of, quantity.other or quantity.of, 0.0))
            case quantities.CrossingRate():
                return Reading(_LIMIT, lambda _: self._rises(quantity))
            case quantities.Variance() | quantities.Correlation() if is_of_pairs(self.dynamics, quantity):
                return Reading(np.zeros(1), lambda _: self._of_pairs(quantity).ravel())
        reading = reading_of(self.dynamics, quantity, shown, _E_FOLDS)
        return reading._replace(totals=reading.totals[:1])  # the second only gives a size


def _modulo_a_turn(angle: State, node: Node) -> Node:
    """A Gaussian angle makes any number of turns."""
    return node if common_period([node], angle.key) else substituted(node, {angle.key: angle.wrapped})


def estimates(dynamics: Dynamics, asked: Sequence[tuple[Any, Dynamics]]) -> list[Estimate]:
    """An estimate of each quantity, by ever finer quadratures. Each comes with the dynamics that set its cells."""
    for state in (state for state in dynamics.states if state.has("wrap")):
        dynamics = dynamics.with_nodes(partial(_modulo_a_turn, state))
    for fineness in range(MOST_FINENESS):
        closure = _Closure(dynamics, fineness)
        all_values = read_all([closure.reading(*question) for question in asked], closure.evolve)
        if closure.doubt < 10 * ENOUGH:
            break
    doubt = max(closure.doubt, closure.means.doubt)
    vague = [f"the Gaussian means of these expressions are uncertain by {doubt:.1%}"] * (doubt > _TOO_MUCH_DOUBT)
    return [
        approximate(values, vague + closure.cautions * asks_for_the_limit(quantity))
        for values, (quantity, _) in zip(all_values, asked, strict=True)
    ]
