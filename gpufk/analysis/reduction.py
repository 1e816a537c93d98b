"""Model reduction: for each quantity, the simplest dynamics that give it the same value."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from gpufk.base.per_point import isfinite, require_of_each, varying_in
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, common_period, number, substituted, switches, variable
from gpufk.problem.oscillator import Oscillator, Q, Y
from gpufk.problem.quantities import (
    Damage,
    Decision,
    Density,
    DissipatedEnergy,
    DissipationRate,
    GrowthRate,
    ImpactRate,
    OptimalControl,
    Peak,
    Periodic,
    Quantity,
    Spectrum,
    innermost,
)
from gpufk.problem.renaming import with_keys
from gpufk.problem.starts import Law
from gpufk.problem.states import Filter, State, Wall, key_of

from .boundaries import ending_outside
from .functionals import functionals_of, require_ergodic, require_finite_moment, require_limit, wall_functional
from .histogram import view_of
from .passages import PassageQuantity, bind_passage
from .periodicity import period_of, with_period, with_phases_in_time
from .poles import fenced


def asks_for_the_limit(quantity: Quantity | None) -> bool:
    """Whether a quantity is asked in the long-time limit, as one that has no times is."""
    return bool(np.isinf(getattr(quantity, "times", math.inf)).any()) and not isinstance(quantity, Peak)


def asks_for_stationarity(dynamics: Dynamics, quantity: Quantity) -> bool:
    is_long = asks_for_the_limit(quantity) and not isinstance(quantity, PassageQuantity | Decision)
    return is_long and not any(functional.discount for functional in functionals_of(dynamics, quantity))


def _read_by(dynamics: Dynamics, quantity: Quantity) -> list[Node]:
    functionals = functionals_of(dynamics, quantity)
    return [node for functional in functionals for node in (functional.final, functional.integral)]


def reduced_to(dynamics: Dynamics, quantity: Quantity) -> Dynamics:
    """The dynamics without the states that do not bear on a quantity, and with the periodic ones as angles."""
    if isinstance(quantity, Density):
        return _without_unread_states(dynamics, list(view_of(dynamics, quantity).nodes))
    read = _read_by(dynamics, quantity)
    walled = [state.node for state in dynamics.states if state.has("impact") or state.has("clamp")]
    return _without_unread_states(_with_periods(dynamics, read), read or walled)


def read_by_any(dynamics: Dynamics, quantities: Iterable[Quantity]) -> Dynamics:
    """The dynamics without the states that bear on none of the quantities."""
    read: list[Node] = []
    for quantity in map(innermost, quantities):
        if isinstance(quantity, Density):
            read += view_of(dynamics, quantity).nodes
        elif isinstance(quantity, OptimalControl) or not functionals_of(dynamics, quantity):
            return dynamics
        else:
            read += _read_by(dynamics, quantity)
    return _without_unread_states(dynamics, read)


def dynamics_for(dynamics: Dynamics, quantity: Quantity) -> Dynamics:
    if isinstance(quantity, Periodic):
        period = period_of(dynamics, quantity)
        return with_period(dynamics_for(with_phases_in_time(dynamics), quantity.quantity), period)
    read = _read_by(dynamics, quantity)
    is_long = asks_for_the_limit(quantity)
    if isinstance(quantity, ImpactRate | DissipationRate | DissipatedEnergy):
        wall_functional(dynamics, quantity)  # refused before a pole could pass for a wall
    dynamics = replace(fenced(dynamics), signals=tuple(node for node in read if "t" in node.variables))
    if isinstance(quantity, Decision):
        return _for_a_policy(dynamics, read)
    if isinstance(quantity, PassageQuantity):
        dynamics = _with_finish(dynamics, quantity)
    elif dynamics.oscillator and not dynamics.has_walls and not isinstance(quantity, Density):
        dynamics = dynamics.with_oscillator(_with_position_held(dynamics.oscillator, read, is_long))
    if not dynamics.oscillator and is_long and (dynamics.phase_plane or not isinstance(quantity, Density)):
        dynamics = reduced_to(dynamics, quantity)
    if is_long and not isinstance(quantity, PassageQuantity):  # a limit that does not exist is no method's fault
        require_of_each(partial(_require_a_limit, quantity=quantity), dynamics)
    return dynamics


def _require_a_limit(dynamics: Dynamics, quantity: Quantity) -> None:
    for functional in functionals_of(dynamics, quantity):
        require_limit(dynamics, functional)
    require_finite_moment(dynamics, quantity)
    if isinstance(quantity, GrowthRate | Spectrum | Damage):
        require_ergodic(dynamics, quantity)


def _for_a_policy(dynamics: Dynamics, read: list[Node]) -> Dynamics:
    """Keep the states that bear on what a policy earns. Whether they settle is up to the policy."""
    if not (mass := dynamics.oscillator):
        return _without_unread_states(_with_periods(dynamics, read), read)
    if dynamics.has_walls or mass.state_count > 3:
        return dynamics
    general = in_general(dynamics)
    needed = _without_unread_states(general, read)
    return needed if needed is not general else dynamics.with_oscillator(_with_position_held(mass, read, is_long=False))


def in_general(dynamics: Dynamics) -> Dynamics:
    """The equations with no structure, no definitions and no deformation that nothing needs, as a grid takes them."""
    if not (mass := dynamics.oscillator):
        return dynamics
    held = mass.position.is_held
    acceleration = substituted(mass.acceleration, {"plastic": held})
    others = [State("delta", Y * held, Law(0.0))] * mass.needs_delta
    noise = "y", mass.strength
    filters: tuple[Filter, ...] = ()
    if mass.load.filters:
        assert mass.state_count == 3
        acceleration += mass.envelope * (variable("load") * mass.load.output[0])
        others = [State("load", variable("load") * mass.load.drift[0][0], Law(0.0, mass.load.spread[0]))]
        noise = "load", number(mass.load.sigma)
        filters = (Filter(mass.load, ("load",)),)
    states = mass.position, State("y", acceleration, mass.starts[1]), *others
    kept = {name: getattr(dynamics, name) for name in ("names", "loads", "refusals", "poles", "signals", "period")}
    return Dynamics(states, ((noise,),), filters, **kept)


def _with_position_held(mass: Oscillator, read: list[Node], is_long: bool) -> Oscillator:
    if "q" in mass.acceleration.variables:
        return replace(mass, period=common_period([mass.acceleration, mass.velocity, *read], "q"))
    if is_long and not any("q" in node.variables for node in read):
        # A free position drifts away while the velocity settles. As nothing reads it, it can be held back.
        decay = Q * -(abs(mass.damping) or 1.0)
        return replace(mass, mobility=mass.mobility or 1.0, slip=decay, starts=(Law(0.0), mass.starts[1]))
    return replace(mass, period=common_period([mass.velocity, *read], "q"))


def _with_periods(dynamics: Dynamics, read: list[Node]) -> Dynamics:
    """A state that is read only through sines and cosines is an angle, and so can settle."""
    nodes = [node for node in (*dynamics.coefficients, *read) if node.variables]
    for state in dynamics.states:
        if not any(map(isfinite, dynamics.bounds(state.key))) and (period := common_period(nodes, state.key)):
            low, high = ((round(state.start.centre / period) + side) * period for side in (-0.5, 0.5))
            dynamics = dynamics.with_state(replace(state, walls=(Wall(low, "wrap"), Wall(high, "wrap"))))
    return dynamics


def _without_unread_states(dynamics: Dynamics, read: list[Node]) -> Dynamics:
    """Drop the states that nothing reads. They need not settle, and may even blow up."""
    needed = dynamics.ancestors(key for node in read for key in node.variables)
    kept = [key for key in dynamics.by_key if key in needed]
    if len(kept) == len(dynamics.states) or dynamics.sampled_states.issuperset(kept):  # loads alone have no scales
        return dynamics
    return with_keys(dynamics, {key: key_of(index) for index, key in enumerate(kept)})


def _with_finish(dynamics: Dynamics, quantity: PassageQuantity) -> Dynamics:
    """What a path does after the last level is of no account. It might blow up, or hover about a switch."""
    passage = bind_passage(dynamics, quantity)
    if mass := dynamics.oscillator:
        is_stable = mass.damping >= 0 and mass.stiffness >= 0
    else:
        # The modes of many points would cost more than sharing their paths could save.
        is_stable = not varying_in(dynamics.states) and dynamics.eigenvalues.real.max() <= 1e-9 * dynamics.linear_rate
        if (region := passage.region(passage.levels.max())) and region.key in dynamics.by_key:
            dynamics = ending_outside(dynamics, region.key, (region.low, region.high))
    if is_stable and not dynamics.is_nonlinear and not switches(passage.functional.final):
        return dynamics  # so that its paths serve other quantities too
    return replace(dynamics, finish=passage.finish(float(passage.levels.max())))
