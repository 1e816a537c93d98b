"""One problem by several methods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from gpufk.base.errors import SolverError
from gpufk.problem.methods import (
    PDE,
    Method,
    MonteCarlo,
    PathIntegration,
    StatisticalLinearization,
    StochasticAveraging,
)
from gpufk.problem.models import Model
from gpufk.problem.quantities import Quantity
from gpufk.results import Failure, Results
from gpufk.services.checkpoint import Checkpoint
from gpufk.services.context import Context
from gpufk.services.progress import Progress

from .choice import with_seed
from .solving import named, named_quantities, require_method, require_model, warn_about
from .task import Task

_ALL = PDE(), MonteCarlo(), PathIntegration(), StochasticAveraging(), StatisticalLinearization()


def compare(
    model: Model,
    quantity: Quantity | Sequence[Quantity] | Mapping[str, Quantity],
    methods: Sequence[Method] | Mapping[str, Method] = _ALL,
    *,
    progress: bool = True,
) -> Results:
    """Solve by several methods. The results print side by side, each approximation with its miss.

    What a method cannot give stands in `Results.failures` with the reason, and costs nothing else.

    model, quantity, progress: as for `solve`.
    methods: a list, or a mapping from names. By default, all five.
    """
    require_model(model)
    quantities = named_quantities(quantity)
    chosen = named(methods, lambda method: type(method).__name__)
    if not quantities or not chosen:
        raise ValueError("compare needs at least one quantity and one method")
    for method in chosen.values():
        require_method(method)
    results = Results()
    with Progress(progress) as bar:
        for name, method in chosen.items():
            bar.begin(f"{name}, ")
            _add(results, Task(model, quantities, with_seed(method, name, Checkpoint()), name), Context(progress=bar))
    if not results:
        first = results.failures[0]
        raise (ValueError if first.is_bad_input else SolverError)(f"no method gave a result; the first was {first}")
    results.sort(key=lambda result: list(quantities).index(result.name))
    warn_about(results)
    return results


def _add(results: Results, task: Task, context: Context) -> None:
    """The quantities share their work if they can, and otherwise each is tried alone."""
    try:
        results.extend(task.run(context))
    except (ValueError, SolverError) as error:
        if len(task.quantities) == 1:
            results.failures.append(
                Failure(
                    {"quantity": next(iter(task.quantities))},
                    task.method_name,
                    str(error),
                    isinstance(error, ValueError),
                )
            )
            return
        for name, quantity in task.quantities.items():
            _add(results, replace(task, quantities={name: quantity}), context)
