"""Any system of equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from gpufk.base import checks
from gpufk.problem import parameters
from gpufk.problem.constraints import Constraint
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import Node, bind, linear_terms, parameter, parse, total, with_signs
from gpufk.problem.loads import Loading, Terms, checked_noise, terms_of
from gpufk.problem.lowering import load_names, lower, state_names
from gpufk.problem.starts import Start, checked_start
from gpufk.problem.states import TIME

from .base import Model, formula
from .names import FrozenTable, checked_name

MOST_STATES = 500  # and as many loads
MOST_PARAMETERS = 10_000
MOST_OPERATIONS = 100_000  # in all equations together
_HINT = ". A state needs an equation, and a constant belongs in parameters"


@dataclass(frozen=True)
class System(Model):
    """States that change at the rates that `equations` gives, such as {"x": "y", "y": "-c*y - x + w"}.

    equations: expressions in the states, parameters, loads and `t`. White noise enters linearly, times any expression.
    parameters: numbers, by name. Changing one compiles nothing, and a sweep knows c as "parameters.c".
    loads: independent loads, by name. A number is the intensity of white noise, and a list is a sum.
    start: a number, a Normal or a Uniform for each state; 0 where it is left out.
    constraints: any number of Clamp, Impact and Angle.
    calculus: "ito" or "stratonovich". It is needed only where noise depends on a state that it drives.

    Observables may use the states, the parameters, `t`, and the loads that have no white noise.
    """

    equations: Mapping[str, str]
    parameters: Mapping[str, float] = field(default_factory=dict)
    loads: Mapping[str, Loading] = field(default_factory=dict)
    start: Mapping[str, Start] = field(default_factory=dict)
    constraints: Sequence[Constraint] = ()
    calculus: str | None = None

    def __post_init__(self) -> None:
        self._check(partial(_table, formula, MOST_STATES), "equations")
        self._check(partial(_table, parameters.real, MOST_PARAMETERS), "parameters")
        self._check(partial(_table, checked_noise, MOST_STATES), "loads")
        self._check(partial(_table, checked_start, MOST_STATES), "start")
        self._check(_constraints, "constraints")
        if self.calculus is not None:
            checks.choice("calculus", self.calculus, ("ito", "stratonovich"))
        self._check_names()
        self._check_form()

    def _check_names(self) -> None:
        if not self.equations:
            raise ValueError('a System needs at least one equation, such as {"x": "-x + w"}')
        roles: dict[str, str] = {}
        for role, names in (("state", self.equations), ("parameter", self.parameters), ("load", self.loads)):
            for name in names:
                if name in roles:
                    raise ValueError(f"the name {name!r} is both a {roles[name]} and a {role}: rename one")
                roles[name] = role
        for name in (name for name in self.start if name not in self.equations):
            raise ValueError(
                f"start names {name!r}, which has no equation{checks.suggestion(name, self.equations)}: "
                'give it one, "0" if it is constant'
            )

    def _loads(self) -> dict[str, Terms]:
        return {name: terms_of(noise) for name, noise in self.loads.items()}

    def _dynamics(self) -> Dynamics:
        names = state_names(self.equations) | {name: parameter(value, name) for name, value in self.parameters.items()}
        loads = load_names(self.loads)
        known, rates, size = names | loads | {"t": TIME}, {}, 0
        for state, text in self.equations.items():
            try:
                rates[state] = with_signs(bind(text, known, _HINT))
            except ValueError as error:
                raise ValueError(f"in the equation of {state!r}: {error}") from None
            if (size := size + sum(1 for _ in rates[state].walk())) > MOST_OPERATIONS:
                raise ValueError(f"the equations have more than {MOST_OPERATIONS:,} operations, which is the limit")
        used = frozenset().union(*(parse(text).variables for text in self.equations.values()))
        for name in (name for name in loads if name not in used):
            raise ValueError(f"no equation uses the load {name!r}: add it to one, or drop it")
        dynamics = lower(rates, names, self._loads(), self.start, self.constraints, self.calculus, of_loads=loads)
        return replace(dynamics, power=_yielding_power(dynamics))


def _yielding_power(dynamics: Dynamics) -> Node | None:
    """The power that yielding takes, if the springs are linear and all hold back the same mass."""
    springs = [state for state in dynamics.states if state.has("clamp")]
    velocities = {dynamics.velocities.get(state.key, "") for state in springs}
    if len(velocities) != 1 or "" in velocities:
        return None
    terms, rest = linear_terms(dynamics.drifts[velocities.pop()], [state.key for state in springs])
    if any(state.key in rest.variables or state.key not in terms for state in springs):
        return None
    return total(state.drift * state.node * state.is_held * -terms[state.key] for state in springs)


def _table(check: Callable[[str, Any], Any], most: int, argument: str, table: Any) -> FrozenTable:
    if not isinstance(table, Mapping | None):
        raise TypeError(f'{argument} must map names to values, as in {{"x": ...}}, got {checks.brief(table)}')
    if len(table := table or {}) > most:
        raise ValueError(f"{argument} has {len(table):,} entries; the limit is {most:,}")
    return FrozenTable(
        {checked_name(argument, name): check(f"{argument}.{name}", value) for name, value in table.items()}
    )


def _constraints(argument: str, given: Any) -> tuple[Constraint, ...]:
    items = [given] if isinstance(given, Constraint) else [] if given is None else given
    if not isinstance(items, list | tuple) or not all(isinstance(item, Constraint) for item in items):
        raise TypeError(f"{argument} must be a list of Clamp, Impact and Angle, got {checks.brief(given)}")
    return tuple(items)
