"""What the PDE cannot take. Beyond these, it refuses noise that its survey finds too weak for a grid."""

import numpy as np

from gpufk.analysis.functionals import functionals_of
from gpufk.analysis.oscillator import Oscillator
from gpufk.analysis.passages import PassageQuantity, Region, bind_passage
from gpufk.analysis.support import DENSITY_OF_MANY, Case, Limit
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import affine
from gpufk.problem.quantities import CrossingRate, ExitProbability

from .grids.kinds import on_its_grid
from .quantities.deformation import without_deformation

_USE_PATHS = ": use Monte Carlo, method MonteCarlo()"


def _third_state(case: Case) -> str:
    dynamics = case.dynamics
    if isinstance(dynamics, Dynamics):
        count = len(dynamics.states) + dynamics.left_out
        return (f"this model has {count}" + ", with those of its loads' filters" * bool(dynamics.filters)) * (count > 2)
    assert isinstance(dynamics, Oscillator)
    if dynamics.load.filters:
        return "coloured noise adds the state of its filter"
    return "hardening, or a force that uses x or delta, adds the plastic deformation" * (
        "delta" in dynamics.acceleration.variables
    )


def _reads_deformation(case: Case) -> bool:
    functionals = functionals_of(case.dynamics, case.quantity) if case.quantity else []
    return any(without_deformation(case.dynamics, functional) is None for functional in functionals)


def _region(case: Case) -> Region | None:
    if not isinstance(case.quantity, PassageQuantity):
        return Region()
    passage = bind_passage(case.dynamics, case.quantity)
    region = passage.region(float(passage.levels.max()))
    return region if region and region.key in case.dynamics.plane else None


def _is_brownian(case: Case) -> bool:
    """Whether a crossing is one of an undiscounted integral."""
    assert isinstance(case.quantity, PassageQuantity)
    functional = without_deformation(case.dynamics, bind_passage(case.dynamics, case.quantity).functional)
    return bool(functional and functional.accumulates and functional.final.is_number and not functional.discount)


def _has_sides(case: Case) -> bool:
    return isinstance(case.quantity, ExitProbability) or getattr(case.quantity, "side", "both") != "both"


def _has_turning_outflow(case: Case) -> bool:
    region, dynamics = _region(case), case.dynamics
    if not region or region == Region() or not isinstance(grid := on_its_grid(dynamics, region), Dynamics):
        return False
    return region.key not in grid.rough and "t" in grid.drifts[region.key].variables


def _oscillator_options(case: Case) -> str:
    method = case.method
    given = {
        'scheme="upwind"': method.scheme == "upwind",
        f'solver="{method.solver}"': method.solver in ("ilu", "multigrid"),
        "velocity_limit": method.velocity_limit,
        "discount": method.discount,
    }
    is_general = isinstance(on_its_grid(case.dynamics, _region(case) or Region()), Dynamics)
    return " and ".join(option for option, is_given in given.items() if is_given and is_general)


def _is_a_limit_with_constants(case: Case) -> bool:
    is_long = case.quantity and np.isinf(getattr(case.quantity, "times", np.inf)).any()
    is_stuck = isinstance(case.dynamics, Dynamics) and case.dynamics.constants
    return bool(is_long and is_stuck and (not isinstance(case.quantity, PassageQuantity) or not _region(case)))


LIMITS = (
    DENSITY_OF_MANY,
    Limit(
        "more than two states, counting a load's filter and the deformation of a model with hardening",
        _third_state,
        "the PDE has at most two states, and {found}" + _USE_PATHS,
    ),
    Limit(
        "no noise",
        lambda case: not case.dynamics.has_noise,
        "the PDE needs noise, and this model has none" + _USE_PATHS,
    ),
    Limit(
        "the elasto-plastic `x` or `delta` in an integrand, under a discount, or not linearly",
        _reads_deformation,
        'the PDE takes the total and the plastic deformation only alone, or linearly, as in Variance("x", 4), because '
        "they are integrals of the state" + _USE_PATHS,
    ),
    Limit(
        "crossings and exits of anything but a·state + b or an undiscounted integral",
        lambda case: not _region(case) and not _is_brownian(case),
        "the PDE gives crossings only of a·state + b, exactly, and of an undiscounted integral, in the Brownian limit"
        + _USE_PATHS,
    ),
    Limit(
        "`side` or `ExitProbability` for an integral",
        lambda case: not _region(case) and _has_sides(case),
        "the PDE has the Brownian limit of an integral only for both sides together" + _USE_PATHS,
    ),
    Limit(
        "crossings of a state with no white noise of its own, if its rate depends on `t`",
        _has_turning_outflow,
        "the PDE needs to know for all times where this state can leave, and its rate depends on t" + _USE_PATHS,
    ),
    Limit(
        "`CrossingRate` of anything but a·state + b",
        lambda case: isinstance(case.quantity, CrossingRate) and not affine(case.dynamics.observable(case.quantity.of)),
        "the PDE gives the CrossingRate only of a·state + b" + _USE_PATHS,
    ),
    Limit(
        "a long-time limit with a state that never moves",
        _is_a_limit_with_constants,
        "a state that never moves leaves the PDE with many stationary states" + _USE_PATHS,
    ),
)
OPTIONS = Limit(
    '`scheme="upwind"`, an iterative `solver`, `velocity_limit` and `discount`',
    _oscillator_options,
    "{found} can serve only one mass with additive noise, and the crossings of its position: drop that here",
    ValueError,
)
