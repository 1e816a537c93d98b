"""Running a study's points, here or on workers. One that fails does not cost the others."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk import backends
from gpufk.base import checks
from gpufk.problem.loads.record import with_distinct_names
from gpufk.problem.methods import Method
from gpufk.problem.models import Model
from gpufk.problem.quantities import Quantity
from gpufk.problem.vocabulary import describe
from gpufk.results import Failure, Result, Results
from gpufk.results.records import abridged
from gpufk.services.checkpoint import Checkpoint
from gpufk.services.cluster import DEAD_WORKERS, PATIENCE, ClusterIsLost, as_they_finish
from gpufk.services.connecting import connection
from gpufk.services.context import Context
from gpufk.services.progress import Progress

from .choice import Automatic, with_seed
from .format1 import saved_histories
from .points import Points, Values, require_size
from .sizes import require_few_numbers
from .solving import MOST_WARNINGS, Directory, named, named_quantities, require_method, require_model, warn_about
from .study import Study
from .task import Task, load_finished, save_finished
from .together import Refusal, solve_together

Unit = tuple[int, dict[str, Any], str]  # a point's number, the point, and a method's name
_LEAST_PATIENCE = 10.0  # seconds, in which a worker can restart


def sweep(
    model: Model,
    quantity: Quantity | Sequence[Quantity] | Mapping[str, Quantity],
    method: Method | Sequence[Method] | Mapping[str, Method] | None = None,
    *,
    over: Mapping[str, Any] | None = None,
    checkpoint: Directory | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
    points: Any = None,
) -> Results:
    """Solve for every combination of some of a model's arguments, or at listed points.

    Points that differ only in numbers or in their record are solved together. Those that fail give a warning and
    stand in `Results.failures`.

    model: which has the other arguments.
    quantity, method: one, a list, or a mapping from names. With no method, each point gets one that suits it.
    over: such as {"bound": [0.1, 0.25]}. A structure may also be swept by its "period", which keeps its damping
        ratio, and a record by "noise.scale".
    checkpoint, client, workers, progress: as for `solve`. Workers take blocks of points.
    points: lists of one length by the same keys, or a pandas table. Each row is a point, and is crossed with `over`.
    """
    require_model(model)
    methods = {"PDE": Automatic()} if method is None else named(method, lambda item: type(item).__name__)
    for item in () if method is None else methods.values():
        require_method(item)
    if over is None and points is None:
        raise TypeError('sweep needs over={"bound": [0.1, 0.25]} to cross arguments, or points= to list their values')
    crossed, listed = _columns("over", over), _columns("points", points)
    require_size(math.prod(map(len, crossed.values())) * max(map(len, listed.values()), default=1))
    swept = Points(*({key: _values(values) for key, values in given.items()} for given in (crossed, listed)))
    study = Study(describe(model), named_quantities(quantity), methods, swept)
    with connection(client, workers) as cluster:
        saved = Checkpoint() if checkpoint is None else Checkpoint(checkpoint, study.identity())
        results = run_study(study, Context(saved, Progress(progress), cluster))
    if not results:
        first = results.failures[0]
        raise (ValueError if first.is_bad_input else RuntimeError)(f"every point failed; the first was {first}")
    for failure in results.failures[:MOST_WARNINGS]:
        warnings.warn(checks.printable(f"a point of the sweep failed: {failure}"), stacklevel=2)
    if (others := len(results.failures) - MOST_WARNINGS) > 0:
        warnings.warn(f"{others:,} more points of the sweep failed: see results.failures", stacklevel=2)
    warn_about(results)
    return results


def _described(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_described, value))
    return describe(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def _columns(argument: str, given: Any) -> dict[str, Any]:
    """The lists of a mapping or of a pandas table, as they are."""
    columns = (
        {key: given[key] for key in given.columns} if hasattr(given, "columns") else {} if given is None else given
    )
    if not isinstance(columns, Mapping) or not all(map(checks.is_sequence, columns.values())):
        raise TypeError(
            f'{argument} must map arguments to lists, such as {{"bound": [0.1, 0.25]}}, got {checks.brief(given)}'
        )
    if not all(isinstance(key, str) for key in columns):
        raise TypeError(f"each key of {argument} must name an argument, got {checks.brief(list(columns))}")
    return dict(columns)


def _values(given: Any) -> Values:
    """The values of an argument: an array if they are numbers of one type."""
    if hasattr(given, "__array__") or isinstance(given, range) or set(map(type, given)) == {float}:
        array = np.array(given)
        if array.ndim == 1 and array.dtype.kind in "iuf" and not np.ma.is_masked(given):
            return array.astype(float if array.dtype.kind == "f" else np.int64, copy=False)
    return [_described(value) for value in with_distinct_names(given)]


def run_study(study: Study, context: Context) -> Results:
    points = study.points
    require_few_numbers(study.quantities.values(), len(points) * len(study.methods))
    # One seed serves all points, so that their differences are not blurred by noise.
    study = replace(study, methods={name: with_seed(m, name, context.checkpoint) for name, m in study.methods.items()})
    context = replace(context, patience=_patience(study))
    results, failures = list[Result](), dict[tuple[int, str], Failure]()
    with context.progress:
        planned = _planned(study, context)
        is_left = {name: np.ones(len(points), bool) for name in study.methods}
        for name, done in _in_batches(study, context, is_left):
            if isinstance(done, Result):
                results.append(done)
            else:
                failures |= {(n, name): Failure(abridged(points[n]), name, *done[1:]) for n in done.numbers.tolist()}
        names = list(study.methods)
        left = np.argwhere(np.column_stack(list(is_left.values()))).tolist()
        units = [(number, points[number], names[place]) for number, place in left]
        spread = context.client is not None and len(points) > 1 and units
        outcomes = _on_workers(study, units, context) if spread else list(_here(study, units, context, planned))
    for (number, point, name), outcome in zip(units, outcomes, strict=True):
        if isinstance(outcome, Failure):
            failures[number, name] = replace(outcome, point=abridged(point))
        else:
            results += [study.placed(result, name, number, abridged(point)) for result in outcome]
    crossed, listed = abridged([dict(points.crossed), dict(points.listed)])
    in_order = (failures[key] for key in sorted(failures, key=lambda key: (key[0], names.index(key[1]))))
    return Results._of_pieces(results, crossed, in_order, listed)._plain_if_short()


def _in_batches(
    study: Study, context: Context, is_left: dict[str, np.ndarray]
) -> Iterator[tuple[str, Result | Refusal]]:
    """What becomes of the points that can go together, by each method. They are crossed off in `is_left`."""
    together = saved_histories if context.checkpoint.version == 1 else solve_together
    try:
        for name, numbers in itertools.product(study.methods, study.points.families()):
            for done in together(study, name, numbers, context):
                is_left[name][done.numbers if isinstance(done, Refusal) else done._place[0].values] = False
                yield name, done
    except ClusterIsLost as error:  # the points that are done are still worth having
        for name, left in is_left.items():
            yield name, Refusal(np.flatnonzero(left), f"not run, since {error}", False)
            left[:] = False


def _patience(study: Study) -> float:
    """How long to wait with no worker: not much longer than a point itself may take."""
    limits = [getattr(method, "time_limit", None) or math.inf for method in study.methods.values()]
    return min(max(*limits, _LEAST_PATIENCE), PATIENCE)


def _planned(study: Study, context: Context) -> dict[str, Task]:
    """The task of each method if there is no sweep, so that what the last refuses is refused before any work."""
    tasks = {}
    for name, method in study.methods.items():
        if context.client is None and method.backend != "auto":
            backends.get(method.backend)
        if not study.points.keys:
            tasks[name] = Task(study.model_at({}), study.quantities, method, name)
            _require_runnable(tasks[name])
    return tasks


def _require_runnable(task: Task) -> None:
    try:
        with task.under_its_limit():
            _ = task.parts
    except ValueError as error:
        label, *others = task.quantities
        reason = str(error)
        for label, quantity in task.quantities.items() if others else ():  # to say which of them it is
            _require_runnable(replace(task, quantities={label: quantity}))
        what = "the quantities together" if others else f"quantity {checks.brief(label)}"
        raise ValueError(f"{what} by method {checks.brief(task.method_name)}: {reason}") from None


def _attempt(study: Study, context: Context | None, unit: Unit, planned: Task | None = None) -> Results | Failure:
    _, point, name = unit
    try:
        task = planned or Task(study.model_at(point), study.quantities, study.methods[name], name)
        return task.run(context or Context())
    except OSError:
        raise  # a checkpoint that cannot be written would fail at every point
    except Exception as error:
        return Failure(point, name, str(error) or type(error).__name__, isinstance(error, ValueError | TypeError))


def _here(study: Study, units: list[Unit], context: Context, planned: dict[str, Task]) -> Iterator[Results | Failure]:
    for done, unit in enumerate(units):
        context.progress.begin(f"run {done + 1} of {len(units)}, " * (len(units) > 1))
        yield _attempt(study, context.within(unit[0], unit[2]), unit, planned.get(unit[2]))


def _on_workers(study: Study, units: list[Unit], context: Context) -> list[Results | Failure]:
    """Run points on workers. Only this process writes the checkpoint, so they need no shared disk."""
    parts = [context.checkpoint.within(number, name) for number, _, name in units]
    outcomes: list[Any] = [load_finished(part, study.methods[unit[2]]) for part, unit in zip(parts, units, strict=True)]
    missing = [place for place, outcome in enumerate(outcomes) if outcome is None]
    context.progress.show(f"{len(units)} runs", 0)
    tasks = (_alone(study, units[place]) for place in missing)
    try:
        finished = as_they_finish(context.client, _attempt_alone, tasks, context.patience)
        for done, (number, outcome) in enumerate(finished, 1):
            place = missing[number]
            if isinstance(outcome, Exception):
                outcome = Failure(*units[place][1:], DEAD_WORKERS, False)
            elif isinstance(outcome, Results):
                save_finished(parts[place], outcome)
            outcomes[place] = outcome
            context.progress.show(f"{len(units)} runs", done / len(missing))
    except ClusterIsLost as error:  # the points that are done are still worth having
        for place in (place for place in missing if outcomes[place] is None):
            outcomes[place] = Failure(*units[place][1:], f"not run, since {error}", False)
    return outcomes


def _alone(study: Study, unit: Unit) -> tuple[Study, Unit]:
    """A study of one point and method, so that a task does not carry the records of all the others."""
    _, point, name = unit
    points = Points({key: [value] for key, value in point.items()})
    return Study(study.model, study.quantities, {name: study.methods[name]}, points), unit


def _attempt_alone(task: tuple[Study, Unit]) -> Results | Failure:
    return _attempt(task[0], None, task[1])
