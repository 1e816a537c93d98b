"""The points of a sweep under records with no noise. Each is one path, so they share the lanes of one kernel."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpufk.base import deadline
from gpufk.base.caching import cached_property
from gpufk.montecarlo.histories import Histories, Outcome, is_history
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.expressions import divisors, evaluate
from gpufk.problem.methods import MonteCarlo
from gpufk.problem.models import Model
from gpufk.problem.models.base import unlowered
from gpufk.problem.parameters import ParameterTable
from gpufk.results import Results

from .choice import Automatic
from .study import Study
from .task import Task

_MOST_LANES = {"cuda": 2**14}
_LANES, _MOST_NUMBERS = 512, 2**23  # of a bundle, and in its records


@dataclass(frozen=True, eq=False)
class Bundle:
    """Points whose models have one shape. Each is a row in the table of the dynamics."""

    name: str  # of the method
    numbers: list[int]
    dynamics: Dynamics
    quantities: list[Any]
    method: MonteCarlo

    @cached_property
    def histories(self) -> Histories:
        return Histories(self.dynamics, self.quantities, self.method)

    def outcome(self) -> Outcome | None:
        """The outcome, or None if anything goes wrong. Each point then runs alone, and says what is wrong with it."""
        limit = self.method.time_limit and self.method.time_limit * len(self.numbers)
        with suppress(ValueError, TypeError, RuntimeError), deadline.limit(limit):
            return self.histories.outcome()
        return None

    def results(self, outcome: Outcome, study: Study, models: Mapping[int, Model]) -> Iterator[tuple[int, Results]]:
        for lane in np.flatnonzero(np.isfinite(outcome.value).all(axis=1) & ~outcome.has_no_answer).tolist():
            task = Task(models[self.numbers[lane]], study.quantities, study.methods[self.name], self.name)
            estimates = self.histories.estimates(outcome, lane)
            seconds = float(outcome.seconds[lane])
            pairs = zip(study.quantities, estimates, strict=True)
            yield (
                self.numbers[lane],
                Results(task.result(name, self.method, estimate, seconds) for name, estimate in pairs),
            )


def bundles_of(study: Study) -> tuple[list[Bundle], dict[int, Model]]:
    """The bundles of a study, and the model of each point that is in one."""
    methods = {name: m.methods[1] if isinstance(m, Automatic) else m for name, m in study.methods.items()}
    methods = {name: method for name, method in methods.items() if isinstance(method, MonteCarlo) and not method.rare}
    groups = dict[Hashable, dict[int, dict[str, float]]]()
    models = dict[int, Model]()
    bundles = list[Bundle]()
    with unlowered():
        for number, point in enumerate(study.points() if methods and study.size > 1 else ()):
            with suppress(ValueError, TypeError, RecursionError):
                model = study.model_at(point)
                if not models and not model._dynamics().has_records:
                    break
                shape, numbers = model._template()
                models[number], groups.setdefault(shape, {})[number] = model, numbers
    for group in (group for group in groups.values() if len(group) > 1):
        with suppress(ValueError, TypeError):
            bundles += _bundled(models[next(iter(group))], group, list(study.quantities.values()), methods)
    return bundles, models


def _bundled(
    first: Model, group: dict[int, dict[str, float]], quantities: list[Any], methods: Mapping[str, Any]
) -> Iterator[Bundle]:
    plain = first._dynamics()
    # Where a pole lies depends on the parameters, and must be found for each model.
    if any(node.variables - {"t"} for drift in plain.coefficients for node in divisors(drift)):
        return
    dynamics = plain.with_table(ParameterTable.of(list(group.values())))
    sound = np.flatnonzero(_starts_inside(dynamics))
    numbers = np.array(list(group))
    outputs = sum(np.size(quantity.times) + 20 for quantity in quantities if hasattr(quantity, "times"))
    for name, method in methods.items():
        if is_history(dynamics, quantities, method):
            size = max(
                1, min(_MOST_LANES.get(method.backend, _LANES), _MOST_NUMBERS // (outputs * len(dynamics.states)))
            )
            for rows in (sound[start : start + size] for start in range(0, len(sound), size)):
                table = dynamics.table._replace(rows=dynamics.table.rows[rows])
                yield Bundle(name, numbers[rows].tolist(), replace(dynamics, table=table), quantities, method)


def _starts_inside(dynamics: Dynamics) -> np.ndarray:
    """Whether each point starts within its walls, which was not checked, since its model was not lowered."""
    start = dynamics.starts
    inside = np.ones(len(dynamics.table.rows), bool)
    for state in dynamics.states:
        low, high = (evaluate(state.place(side), start) for side in (0, 1))
        inside &= (low <= start[state.key]) & (start[state.key] <= high) & (low < high)
    return inside
