"""Running a study's points, here or on workers. One that fails does not cost the others."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gpufk import backends
from gpufk.base import checks
from gpufk.montecarlo.histories import Outcome
from gpufk.problem.methods import Method
from gpufk.problem.models import Model
from gpufk.problem.quantities import Quantity
from gpufk.problem.vocabulary import describe
from gpufk.results import Failure, Results
from gpufk.results.records import abridged
from gpufk.services.checkpoint import Checkpoint
from gpufk.services.cluster import DEAD_WORKERS, PATIENCE, ClusterIsLost, as_they_finish
from gpufk.services.connecting import connection
from gpufk.services.context import Context
from gpufk.services.progress import Progress

from .choice import Automatic, with_seed
from .lanes import Bundle, bundles_of
from .sizes import require_few_numbers
from .solving import Directory, named, named_quantities, require_method, require_model, warn_about
from .study import Study, require_size
from .task import Task, load_finished, save_finished

Unit = tuple[int, dict[str, Any], str]  # a point's number, the point, and a method's name
_LEAST_PATIENCE = 10.0  # seconds, in which a worker can restart


def sweep(
    model: Model,
    quantity: Quantity | Sequence[Quantity] | Mapping[str, Quantity],
    method: Method | Sequence[Method] | Mapping[str, Method] | None = None,
    *,
    over: Mapping[str, Any],
    checkpoint: Directory | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Results:
    """Solve for every combination of some of a model's arguments.

    Points that fail give a warning and stand in `Results.failures`.

    model: which has the other arguments.
    quantity, method: one, a list, or a mapping from names. With no method, each point gets one that suits it.
    over: such as {"bound": [0.1, 0.25]}. A structure may also be swept by its "period", which keeps its damping
        ratio, and a record by "noise.scale".
    checkpoint, client, workers, progress: as for `solve`. Workers take whole points.
    """
    require_model(model)
    methods = {"PDE": Automatic()} if method is None else named(method, lambda item: type(item).__name__)
    for item in () if method is None else methods.values():
        require_method(item)
    if not isinstance(over, Mapping) or not all(map(checks.is_sequence, over.values())):
        raise TypeError(f'over must map arguments to lists, such as {{"bound": [0.1, 0.25]}}, got {checks.brief(over)}')
    require_size(math.prod(map(len, over.values())))
    axes = {key: [_described(value) for value in over[key]] for key in over}
    study = Study(describe(model), named_quantities(quantity), methods, axes)
    with connection(client, workers) as cluster:
        saved = Checkpoint() if checkpoint is None else Checkpoint(checkpoint, study.identity())
        results = run_study(study, Context(saved, Progress(progress), cluster))
    if not results:
        first = results.failures[0]
        raise (ValueError if first.is_bad_input else RuntimeError)(f"every point failed; the first was {first}")
    for failure in results.failures:
        warnings.warn(checks.printable(f"a point of the sweep failed: {failure}"), stacklevel=2)
    warn_about(results)
    return results


def _described(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_described, value))
    return describe(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def run_study(study: Study, context: Context) -> Results:
    require_few_numbers(study.quantities.values(), study.size * len(study.methods))
    # One seed serves all points, so that their differences are not blurred by noise.
    study = replace(study, methods={name: with_seed(m, name, context.checkpoint) for name, m in study.methods.items()})
    crossed = itertools.product(enumerate(study.points()), study.methods)
    units = [(number, point, name) for (number, point), name in crossed]
    with context.progress:
        planned = _planned(study, context)
        shared = _in_lanes(study, context)
        alone = [unit for unit in units if (unit[0], unit[2]) not in shared]
        spread = context.client is not None and study.size > 1
        done = iter(_on_workers(study, alone, context) if spread else list(_here(study, alone, context, planned)))
    outcomes = [shared[number, name] if (number, name) in shared else next(done) for number, _, name in units]
    order = {name: place for place, name in enumerate(study.quantities)}
    collected = []
    for (number, point, _), outcome in zip(units, outcomes, strict=True):
        label = abridged(point)
        for result in outcome if isinstance(outcome, Results) else ():
            for part in (result, *result.parts.values()):
                part.point.update(label)
            collected.append((number, order[result.name], result))
    failures = (replace(f, point=abridged(f.point)) for f in outcomes if isinstance(f, Failure))
    results = (entry[2] for entry in sorted(collected, key=lambda entry: entry[:2]))
    return Results(results, abridged(study.sweep), failures)


def _in_lanes(study: Study, context: Context) -> dict[tuple[int, str], Results]:
    """The results of the points that can share a kernel, by their number and method."""
    bundles, models = bundles_of(study)
    saved = [context.checkpoint.within("lanes", bundle.name, bundle.numbers) for bundle in bundles]
    outcomes = [Outcome(**arrays) if arrays else None for arrays in (part.load() for part in saved)]
    missing = [bundle for bundle, outcome in zip(bundles, outcomes, strict=True) if outcome is None]
    is_spread = context.client is not None and missing
    computed = _outcomes_on_workers(study, missing, context) if is_spread else map(Bundle.outcome, missing)
    by_point: dict[tuple[int, str], Results] = {}
    for place, (bundle, outcome, part) in enumerate(zip(bundles, outcomes, saved, strict=True)):
        context.progress.show(f"{len(models):,} histories", place / len(bundles))
        if outcome is None and (outcome := next(computed)) and not outcome.is_cut_short.any():
            part.save(outcome._asdict())
        if outcome:
            by_point |= {(number, bundle.name): results for number, results in bundle.results(outcome, study, models)}
    return by_point


def _outcomes_on_workers(study: Study, bundles: list[Bundle], context: Context) -> Iterator[Outcome | None]:
    """In order. The points of a bundle that is lost, or that kills its workers, are then tried one by one."""
    done, turn = dict[int, Any](), 0
    with suppress(ClusterIsLost):
        for number, outcome in as_they_finish(context.client, Bundle.outcome, bundles, _patience(study)):
            done[number] = None if isinstance(outcome, Exception) else outcome
            while turn in done:
                yield done.pop(turn)
                turn += 1
    yield from map(done.get, range(turn, len(bundles)))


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
        if not study.sweep:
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
        finished = as_they_finish(context.client, _attempt_alone, tasks, _patience(study))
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
    sweep = {key: [value] for key, value in point.items()}
    return Study(study.model, study.quantities, {name: study.methods[name]}, sweep), unit


def _attempt_alone(task: tuple[Study, Unit]) -> Results | Failure:
    return _attempt(task[0], None, task[1])
