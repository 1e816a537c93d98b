"""What each classical method takes."""

from collections.abc import Callable
from typing import cast

import numpy as np

from gpufk.analysis.functionals import bind_functional, functionals_of
from gpufk.analysis.histogram import view_of
from gpufk.analysis.reduction import asks_for_the_limit
from gpufk.analysis.structure import with_structure
from gpufk.analysis.support import ANGLES, IMPACTS, REFLECTION, TIMED_EXITS, USE_OTHERS, YIELDING, Case, Limit, Support
from gpufk.pde.support import ends_at_a_boundary, states_needed
from gpufk.problem import quantities
from gpufk.problem.expressions import Node, affine, linear_terms
from gpufk.problem.methods import PathIntegration, StatisticalLinearization, StochasticAveraging
from gpufk.problem.quantities import OF_WALLS

from .averaging.mass import mass_in
from .readings import is_of_pairs

_OF_ALL = *quantities.MOMENTS, *quantities.OF_WALLS, quantities.Density


def _limit(what: str, applies: Callable[[Case], object], refusal: str) -> Limit:
    return Limit(what, applies, refusal + USE_OTHERS)


def _is_nonlinear(case: Case, node: Node) -> bool:
    return not linear_terms(node, case.dynamics.laws.keys())[1].variables <= {"t"}


def _needs_more_than_a_slope(case: Case) -> bool:
    assert case.quantity is not None
    functionals = functionals_of(case.dynamics, case.quantity)
    if isinstance(case.quantity, quantities.OF_STATIONARY_PATHS):
        return any(_is_nonlinear(case, functional.final) for functional in functionals)
    return is_of_pairs(case.dynamics, case.quantity) and any(_is_nonlinear(case, f.integral) for f in functionals)


def _has_no_closure_for_impacts(case: Case) -> bool:
    if not case.dynamics.impacts:
        return False
    one = with_structure(case.dynamics).oscillator
    quantity = case.quantity
    is_plain = one and one.is_linear and one.stiffness > 0 and not one.load.filters and len(case.dynamics.laws) == 2
    functionals = functionals_of(case.dynamics, cast(quantities.Quantity, quantity))
    is_discounted = any(functional.discount for functional in functionals)
    is_limit = np.isinf(getattr(quantity, "times", np.inf)).all() and not is_discounted
    is_spectral = isinstance(quantity, quantities.Spectrum | quantities.GrowthRate)
    is_of_two_times = is_spectral or is_of_pairs(case.dynamics, quantity)
    return not (is_plain and is_limit) or is_of_two_times


def _is_density_of_an_angle(case: Case) -> bool:
    nodes = view_of(case.dynamics, case.quantity).nodes if isinstance(case.quantity, quantities.Density) else ()
    return any(state.has("wrap") and state.node in nodes for state in case.dynamics.states)


def _is_of_no_position(case: Case) -> bool:
    mass = mass_in(case.dynamics)
    quantity = case.quantity
    if not mass or not isinstance(quantity, quantities.CrossingRate):
        return False
    line = affine(case.dynamics.observable(quantity.of))
    return not line or line[0] != mass.position.key or mass.position.has("wrap")


def _is_passage_of_more(case: Case) -> bool:
    if not isinstance(case.quantity, quantities.Crossing | quantities.ExitTime):
        return False
    functional = bind_functional(case.dynamics, case.quantity.of)
    return bool(functional.accumulates or functional.discount or "t" in functional.final.variables)


def _reads_deformation(case: Case) -> bool:
    functionals = functionals_of(case.dynamics, cast(quantities.Quantity, case.quantity))
    return not isinstance(case.quantity, quantities.Mean) and any("delta" in f.final.variables for f in functionals)


_PAIRS = _limit(
    "a `Correlation` with a lag, or the `Variance` or `Correlation` of an integral",
    lambda case: is_of_pairs(case.dynamics, case.quantity),
    "this method follows the distribution at one time, and a lag or an integral's scatter needs that at two",
)
_CONSTANTS = _limit(
    "a long-time limit with a state that never moves",
    lambda case: asks_for_the_limit(case.quantity) and case.dynamics.constants and not case.dynamics.oscillator,
    "a state that never moves leaves this method with many stationary states",
)

_BOUNDARIES = _limit(
    "a long-time limit, if paths may stay for ever at a boundary where the noise dies",
    ends_at_a_boundary,
    "a boundary that holds paths for ever leaves this method with many stationary states",
)
_OF_LINEARIZATION = (
    _CONSTANTS,
    _BOUNDARIES,
    _limit(
        "`Spectrum`, `GrowthRate`, `CrossingRate` or the scatter of an integral, of what is not linear in the states",
        _needs_more_than_a_slope,
        "statistical linearisation gives this only for an observable that is linear in the states",
    ),
    _limit(
        "a cross-spectrum",
        lambda case: isinstance(case.quantity, quantities.Spectrum) and case.quantity.other,
        "statistical linearisation gives no cross-spectrum",
    ),
    _limit(
        "the `Density` of an `Angle`", _is_density_of_an_angle, "statistical linearisation gives no density of an angle"
    ),
    _limit(
        "impacts, but for the stationary state of one linear oscillator under white noise",
        _has_no_closure_for_impacts,
        "statistical linearisation has a closure for impacts only in the stationary state of one linear oscillator "
        "under white noise, at one time",
    ),
)
_OF_AVERAGING = (
    TIMED_EXITS,
    _PAIRS,
    _limit(
        "anything but one position and its velocity under white noise: no filter, hardening or plastic deformation",
        lambda case: not mass_in(case.dynamics),
        "stochastic averaging takes one position and its velocity, with white noise on that. A load's filter, "
        "hardening and the x or delta of a spring that yields are more states",
    ),
    _limit(
        "a restoring force that depends on `t`",
        lambda case: (mass := mass_in(case.dynamics)) and "t" in mass.push.variables,
        "stochastic averaging needs orbits that stay the same, and this force at rest depends on t",
    ),
    _limit(
        "crossings of an integral or of what depends on `t`, and `CrossingRate` of anything but a·position + b",
        lambda case: _is_of_no_position(case) or _is_passage_of_more(case),
        "stochastic averaging gives the crossings of what the position and the velocity decide, and the rate of "
        "those of a·position + b",
    ),
)
_OF_INTEGRATION = (
    _PAIRS,
    _CONSTANTS,
    _BOUNDARIES,
    _limit(
        "more than two states, counting a load's filter, and the plastic deformation but for its mean",
        lambda case: states_needed(case) > 2 or _reads_deformation(case),
        "path integration has at most two states, and this problem has more, counting a load's filter and the plastic "
        "deformation",
    ),
    _limit(
        "counts and losses of impacts, and impacts of two positions",
        lambda case: (
            (isinstance(case.quantity, OF_WALLS) and case.dynamics.impacts) or len(dict(case.dynamics.impacts)) > 1
        ),
        "path integration steps over impacts without counting them, and takes those of one position",
    ),
)

_WALLS = YIELDING, IMPACTS, ANGLES
_PASSAGES = quantities.Crossing, quantities.ExitTime, quantities.CrossingRate
SUPPORTS = {
    StatisticalLinearization: Support(
        "statistical linearisation", (*_OF_ALL, *quantities.OF_STATIONARY_PATHS), _WALLS, _OF_LINEARIZATION
    ),
    StochasticAveraging: Support("stochastic averaging", (*_OF_ALL, *_PASSAGES), _WALLS, _OF_AVERAGING),
    PathIntegration: Support("path integration", _OF_ALL, (*_WALLS, REFLECTION), _OF_INTEGRATION),
}
