"""What the PDE takes. Beyond these limits, it refuses noise that its pilot run finds too weak for a grid."""

from typing import get_args

import numpy as np

from gpufk.analysis.functionals import functionals_of
from gpufk.analysis.histogram import view_of
from gpufk.analysis.passages import EVERYWHERE, PassageQuantity, Region, bind_passage
from gpufk.analysis.reduction import asks_for_stationarity
from gpufk.analysis.support import ANGLES, IMPACTS, REFLECTION, TIMED_EXITS, YIELDING, Case, Limit, Support
from gpufk.base.errors import USE_PATHS
from gpufk.pde.domain.choice import axes_of, on_its_grid, third_rests, with_grid_keys
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import switches
from gpufk.problem.quantities import (
    MOMENTS,
    OF_STATIONARY_PATHS,
    OF_WALLS,
    CrossingRate,
    Decision,
    Density,
    ExitProbability,
    Periodic,
)

from .quantities.crossing_rate import surfaces_of
from .quantities.deformation import without_deformation
from .quantities.passage import exact_regions, has_brownian_limit


def _reads_deformation(case: Case) -> bool:
    """Whether it needs the deformation as a state, and not as an integral of the others."""
    dynamics, quantity = case.dynamics, case.quantity
    if isinstance(quantity, Density):
        return any("delta" in node.variables for node in view_of(dynamics, quantity).nodes)
    if isinstance(quantity, Decision):
        return any(
            "delta" in (functional.final + functional.integral).variables
            for functional in functionals_of(dynamics, quantity)
        )
    functionals = functionals_of(dynamics, quantity) if quantity and not isinstance(quantity, PassageQuantity) else []
    return any(without_deformation(dynamics, functional) is None for functional in functionals)


def _regions(case: Case) -> list[Region]:
    """The regions outside which paths are absorbed. There are none if a crossing is not exact."""
    if not isinstance(case.quantity, PassageQuantity):
        return [EVERYWHERE]
    regions = exact_regions(case.dynamics, case.method, bind_passage(case.dynamics, case.quantity))
    return [region for region, _ in regions or ()]


def on_grids(case: Case) -> list[Dynamics]:
    return [on_its_grid(case.dynamics, region, _reads_deformation(case)) for region in _regions(case) or [EVERYWHERE]]


def states_needed(case: Case) -> int:
    return max(map(axes_of, on_grids(case)))


def _fourth_state(case: Case) -> str:
    dynamics = case.dynamics
    count = states_needed(case)
    counted = ["those of its loads' filters"] * bool(dynamics.filters)
    counted += ["the plastic deformation"] * bool(dynamics.oscillator and count > 2 + dynamics.oscillator.load.filters)
    return f"{count}{', with ' * bool(counted)}{' and '.join(counted)}" * (count > 3)


def _options_of_two_states(case: Case) -> str:
    if max(map(axes_of, on_grids(case))) < 3:
        return ""
    is_iterative = not all(third_rests(with_grid_keys(on_grid)) for on_grid in on_grids(case) if axes_of(on_grid) == 3)
    wants_factors = case.method.solver == "direct" and is_iterative
    return " and ".join(case.method._needs_a_grid + ['solver="direct"'] * wants_factors)


def _beyond_harmonics(case: Case) -> str:
    dynamics = case.dynamics
    if not dynamics.period:
        return ""
    jumps = [switch.variables - {"plastic"} for node in dynamics.coefficients for switch in switches(node)]
    jumps += [switch.variables for node in dynamics.signals for switch in switches(node) if "t" in switch.variables]
    causes = {
        "third state": states_needed(case) > 2,
        "lag": getattr(case.quantity, "lag", 0),
        "jump in time": any("t" in names for names in jumps),
        "jump along a curve": any(len(names) > 1 for names in jumps),
        "boundary that holds paths for ever": dynamics.attracting,
    }
    return next((cause for cause, is_there in causes.items() if is_there), "")


def _has_two_impacts(case: Case) -> bool:
    return sum(state.has("impact") for state in case.dynamics.states) > 1


def _is_slanted_twice(case: Case) -> bool:
    nodes = view_of(case.dynamics, case.quantity).nodes if isinstance(case.quantity, Density) else ()
    return len(nodes) == 2 and not nodes[0].variables.isdisjoint(nodes[1].variables)


def _is_brownian(case: Case) -> bool:
    assert isinstance(case.quantity, PassageQuantity)
    return has_brownian_limit(case.dynamics, bind_passage(case.dynamics, case.quantity))


def _has_sides(case: Case) -> bool:
    return isinstance(case.quantity, ExitProbability) or getattr(case.quantity, "side", "both") != "both"


def _has_turning_outflow(case: Case) -> bool:
    grids = ((region.key, on_its_grid(case.dynamics, region)) for region in _regions(case) if region != EVERYWHERE)
    return any(
        not grid.oscillator and key not in grid.noisy and "t" in grid.drifts[key].variables for key, grid in grids
    )


def _oscillator_options(case: Case) -> str:
    method = case.method
    given = {
        'scheme="upwind"': method.scheme == "upwind",
        f'solver="{method.solver}"': method.solver in ("ilu", "multigrid"),
        "velocity_limit": method.velocity_limit,
        "discount": method.discount,
    }
    is_general = any(not dynamics.oscillator for dynamics in on_grids(case))
    return " and ".join(option for option, is_given in given.items() if is_given and is_general)


def _is_a_limit_with_constants(case: Case) -> bool:
    is_long = case.quantity and np.isinf(getattr(case.quantity, "times", np.inf)).any()
    is_stuck = not case.dynamics.oscillator and case.dynamics.constants
    return bool(is_long and is_stuck and (not isinstance(case.quantity, PassageQuantity) or not _regions(case)))


def ends_at_a_boundary(case: Case) -> bool:
    """Whether a stationary state is asked for, and depends on the boundary at which a path ends."""
    return bool(case.quantity and case.dynamics.attracting and asks_for_stationarity(case.dynamics, case.quantity))


_LIMITS = (
    TIMED_EXITS,
    Limit(
        "more than three states, counting a load's filter, and the plastic deformation where that is one",
        _fourth_state,
        "the PDE has at most three states, and this problem has {found}" + USE_PATHS,
    ),
    Limit(
        "`Periodic` with three states, a lag, a jump in time or along a curve, or a boundary where the noise dies",
        _beyond_harmonics,
        "the PDE's harmonics in time take no {found}" + USE_PATHS,
    ),
    Limit("impacts of two positions", _has_two_impacts, "the PDE takes the impacts of one position only" + USE_PATHS),
    Limit(
        "the joint `Density` of the elasto-plastic `x` with `z` or `delta`",
        _is_slanted_twice,
        'the PDE gives the density of x alone or with y, and that of ("z", "delta") holds the same as this one'
        + USE_PATHS,
    ),
    Limit(
        "crossings and exits of anything but a·state + b or an undiscounted integral",
        lambda case: not _regions(case) and not case.method.brownian_limit and not _is_brownian(case),
        "the PDE gives crossings only of a·state + b, exactly, and of an undiscounted integral, in the Brownian limit. "
        "The levels of the elasto-plastic x must be both within its bounds, or both beyond them" + USE_PATHS,
    ),
    Limit(
        "`side` or `ExitProbability` for an integral, or one level of the elasto-plastic `x` within its bound",
        lambda case: not _regions(case) and _has_sides(case),
        "the PDE has the Brownian limit of an integral only for both sides together, and one side of the "
        "elasto-plastic x only beyond its bound, by the spectral scheme" + USE_PATHS,
    ),
    Limit(
        "crossings of a state with no white noise of its own, if its rate depends on `t`",
        _has_turning_outflow,
        "the PDE needs to know for all times where this state can leave, and its rate depends on t" + USE_PATHS,
    ),
    Limit(
        "`CrossingRate` of anything but a·state + b",
        lambda case: (
            isinstance(case.quantity, CrossingRate)
            and not surfaces_of(case.dynamics, case.dynamics.observable(case.quantity.of))
        ),
        "the PDE gives the CrossingRate only of a·state + b" + USE_PATHS,
    ),
    Limit(
        "a long-time limit with a state that never moves",
        _is_a_limit_with_constants,
        "a state that never moves leaves the PDE with many stationary states" + USE_PATHS,
    ),
    Limit(
        "a long-time limit of several states, if one may stay for ever at a boundary where its noise dies",
        lambda case: ends_at_a_boundary(case) and len(case.dynamics.states) > 1,
        "a boundary that holds paths for ever leaves the PDE with many stationary states" + USE_PATHS,
    ),
)
_OPTIONS = (
    Limit(
        "the options of a grid, for a policy",
        lambda case: isinstance(case.quantity, Decision) and " and ".join(case.method._needs_a_grid),
        "stopping and control take the spectral scheme, which chooses its own mesh, steps and solver: drop {found}",
        ValueError,
    ),
    Limit(
        "the options of a grid, for `Periodic`",
        lambda case: case.dynamics.period and " and ".join(case.method._needs_a_grid),
        "a periodic state takes the spectral scheme, which chooses its own mesh, harmonics and solver: drop {found}",
        ValueError,
    ),
    Limit(
        "the options of a grid",
        _options_of_two_states,
        "this problem has three states, for which the PDE chooses its own mesh and solver: drop {found}, or use "
        "Monte Carlo, method MonteCarlo()",
        ValueError,
    ),
    Limit(
        '`scheme="upwind"`, an iterative `solver`, `velocity_limit` and `discount`',
        _oscillator_options,
        "{found} can serve only one mass with additive noise, and the crossings of its position: drop that here",
        ValueError,
    ),
    Limit(
        "`brownian_limit`",
        lambda case: (
            case.method.brownian_limit and isinstance(case.quantity, PassageQuantity) and not _is_brownian(case)
        ),
        "only an undiscounted integral has a Brownian limit, as x and delta are with no hardening: drop brownian_limit",
        ValueError,
    ),
)

SUPPORT = Support(
    "the PDE",
    (*MOMENTS, *OF_STATIONARY_PATHS, *OF_WALLS, *get_args(PassageQuantity), *get_args(Decision), Density, Periodic),
    (YIELDING, IMPACTS, ANGLES, REFLECTION),
    _LIMITS,
    _OPTIONS,
    USE_PATHS,
)
