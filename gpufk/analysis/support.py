"""How a method says what it cannot take. One list gives both its refusals and the table in the manual."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gpufk.base.errors import Unsuited
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.quantities import Density, ExitProbability, ExitTime, OptimalControl, Quantity


class Case(NamedTuple):
    dynamics: Dynamics
    quantity: Quantity | None  # none for a look at the generator
    method: Any


class Limit(NamedTuple):
    what: str  # its row in the manual
    applies: Callable[[Case], object]
    refusal: str  # the cause and the fix. {found} stands for what `applies` gave
    error: type[ValueError] = Unsuited  # which lets another method step in


DENSITY_OF_MANY = Limit(
    "`Density` of more than two states at once",
    lambda case: (
        isinstance(case.quantity, Density)
        and not (case.quantity.states or case.dynamics.phase_plane)
        and len(case.dynamics.plane) > 2
        and len(case.dynamics.plane)
    ),
    'Density takes one or two states, and this model has {found}: name them, as in Density(times, states=("x", "y"))',
    ValueError,
)
EXITS_UNDER_A_TABLE = Limit(
    "`ExitTime` and `ExitProbability` under a `PSDTable`",
    lambda case: isinstance(case.quantity, ExitTime | ExitProbability) and case.dynamics.has_spectra,
    "a PSDTable is drawn for a time that is known beforehand, and an exit has none: ask for the Crossing by some times",
    ValueError,
)
TIMED_CONTROL = Limit(
    "`OptimalControl` of a model or a cost that depends on `t`",
    lambda case: isinstance(case.quantity, OptimalControl) and case.dynamics.depends_on_time,
    "OptimalControl finds a force that depends on the state alone, so neither the model nor the cost may depend on t",
    ValueError,
)


def require_support(limits: Iterable[Limit], case: Case) -> None:
    for limit in limits:
        if found := limit.applies(case):
            raise limit.error(limit.refusal.format(found=found))


def table(methods: Mapping[str, Sequence[Limit]]) -> str:
    """In Markdown, with a row for all that some method refuses."""
    rows = [["", *methods], ["---"] * (1 + len(methods))]
    for limit in dict.fromkeys(limit for limits in methods.values() for limit in limits):
        rows.append([limit.what, *("no" if limit in limits else "yes" for limits in methods.values())])
    return "\n".join(f"| {' | '.join(row)} |".replace("|  |", "| |") for row in rows)
