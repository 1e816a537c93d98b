"""How a method says what it takes. One list gives both its refusals and the tables in the manual."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpufk.base.errors import USE_PATHS, Unsuited
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.quantities import Density, ExitProbability, ExitTime, OptimalControl, Periodic, Quantity

from .passages import is_timed_exit


class Case(NamedTuple):
    dynamics: Dynamics
    quantity: Quantity | None  # none for a look at the generator
    method: Any


class Feature(NamedTuple):
    """Something that a model may have, and that a method must be written for."""

    what: str  # its row in the manual
    is_in: Callable[[Dynamics], object]
    refusal: str  # which follows the method's name


USE_OTHERS = ": use the PDE or MonteCarlo"
YIELDING = Feature("yielding", lambda dynamics: dynamics.yields, "takes no yielding" + USE_OTHERS)
IMPACTS = Feature("impacts", lambda dynamics: dynamics.impacts, "takes no impacts" + USE_OTHERS)
ANGLES = Feature(
    "an `Angle`", lambda dynamics: any(s.has("wrap") for s in dynamics.states), "takes no Angle" + USE_OTHERS
)
REFLECTION = Feature(
    "a `Clamp` on a state that white noise drives",
    lambda dynamics: dynamics.reflected,
    "has no closure for a wall that reflects noise" + USE_OTHERS,
)
SAMPLED_LOADS = Feature(
    "a `Record` or a `PSDTable`", lambda dynamics: dynamics.inputs, "takes neither a Record nor a PSDTable" + USE_PATHS
)
NO_NOISE = Feature(
    "no noise", lambda dynamics: not dynamics.has_noise, "needs noise, and this model has none" + USE_PATHS
)
EVENTS = Feature(
    "events that reset a state, as `PeakOriented` has",
    lambda dynamics: dynamics.events,
    "takes no resets of a state" + USE_PATHS,
)
DAMPERS = Feature(
    "`Friction`, or `Viscous` with an exponent",
    lambda dynamics: dynamics.dampers,
    "takes no Friction or Viscous link, but for a linear one" + USE_PATHS + ", or write the force in a System",
)
MATRICES = Feature("a `Structure`", lambda dynamics: dynamics.modal, "takes no Structure" + USE_PATHS)
UNCERTAIN = Feature("uncertain parameters", lambda dynamics: dynamics.draws, "takes no uncertain parameter" + USE_PATHS)
FEATURES = UNCERTAIN, MATRICES, YIELDING, IMPACTS, ANGLES, REFLECTION, SAMPLED_LOADS, NO_NOISE, EVENTS, DAMPERS


class Limit(NamedTuple):
    """A case that is refused though its quantity and its features are each taken."""

    what: str  # its row in the manual
    applies: Callable[[Case], object]
    refusal: str  # the cause and the fix. {found} stands for what `applies` gave
    error: type[ValueError] = Unsuited  # which lets another method step in


TIMED_EXITS = Limit(
    "`ExitTime` and `ExitProbability` with `t` or a discount",
    lambda case: is_timed_exit(case.dynamics, case.quantity),
    "with a load or an observable that varies in time, or with a discount, the level may never be reached: ask for the "
    "Crossing by some times, or use MonteCarlo",
)
IMPOSSIBLE = (  # for every method
    Limit(
        "`Density` of more than two states at once",
        lambda case: (
            isinstance(case.quantity, Density)
            and not (case.quantity.states or case.dynamics.phase_plane)
            and len(case.dynamics.plane) > 2
            and len(case.dynamics.plane)
        ),
        "Density takes one or two states, and this model has {found}: name them, as in "
        'Density(times, states=("x", "y"))',
        ValueError,
    ),
    Limit(
        "`ExitTime` and `ExitProbability` under a `PSDTable`",
        lambda case: isinstance(case.quantity, ExitTime | ExitProbability) and case.dynamics.has_spectra,
        "a PSDTable is drawn for a time that is known beforehand, and an exit has none: ask for the Crossing by "
        "some times",
        ValueError,
    ),
    Limit(
        "`OptimalControl` of a model or a cost that depends on `t`",
        lambda case: isinstance(case.quantity, OptimalControl) and case.dynamics.depends_on_time,
        "OptimalControl finds a force that depends on the state alone, so neither the model nor the cost may "
        "depend on t",
        ValueError,
    ),
)


@dataclass(frozen=True)
class Support:
    """The quantities and the features of models that a method takes. All others are refused, also those added later."""

    name: str
    quantities: Collection[type[Quantity]]
    features: Collection[Feature]
    limits: Sequence[Limit] = ()  # on what it takes together
    options: Sequence[Limit] = ()  # of its own, that it cannot honour in every case
    instead: str = USE_OTHERS

    def require(self, case: Case) -> None:
        """Raise the first refusal that applies to a case."""
        if case.quantity and not isinstance(case.quantity, tuple(self.quantities)):
            raise Unsuited(f"{self.name} gives no {type(case.quantity).__name__}{self.instead}")
        if isinstance(case.quantity, Periodic):
            return self.require(case._replace(quantity=case.quantity.quantity))
        _require_within(IMPOSSIBLE, case)
        for feature in FEATURES:
            if feature not in self.features and feature.is_in(case.dynamics):
                raise Unsuited(f"{self.name} {feature.refusal}")
        _require_within((*self.limits, *self.options), case)


def _require_within(limits: Iterable[Limit], case: Case) -> None:
    for limit in limits:
        if detail := limit.applies(case):
            raise limit.error(limit.refusal.format(found=detail))
