"""Solving points of a sweep together, from one model with a `PerPoint` for each number in which they differ."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpufk.analysis.estimate import Answers, BatchJob
from gpufk.analysis.poles import fenced
from gpufk.base.per_point import PerPoint, PointsDiffer, at_points, groups_of, varying_in
from gpufk.montecarlo.histories import is_history
from gpufk.problem.dynamics import Dynamics
from gpufk.problem.methods import Method, MonteCarlo
from gpufk.problem.models.base import unlowered
from gpufk.problem.quantities import Peak
from gpufk.results import Result, Results
from gpufk.results.columns import rows_of
from gpufk.results.reading import from_json
from gpufk.results.records import to_json
from gpufk.services import blas
from gpufk.services.cluster import ClusterIsLost
from gpufk.services.context import Context

from .choice import Automatic
from .methods import dynamics_to_solve, entry_of
from .sizes import numbers_of
from .study import Study
from .task import Task, with_model

# A part of a sweep is planned, held in memory and saved as one.
_MOST_HISTORIES, _MOST_POINTS, _MOST_NUMBERS = 2**17, 2**14, 2**22
_NUMBERS_OF_A_QUANTILE = 60  # which a run keeps, as counts below heights
_LEAST_REFUSED_TOGETHER = 100
_FAILURES = ValueError, TypeError, RuntimeError, ArithmeticError


class Refusal(NamedTuple):
    """Points that all fail for one reason."""

    numbers: np.ndarray
    message: str
    is_bad_input: bool


class _Job(NamedTuple):
    names: list[str]
    method: Method
    job: BatchJob


def histories_of(task: Task) -> tuple[Dynamics, MonteCarlo] | None:
    """The dynamics and the method, if each point is one path that gives all quantities."""
    method = task.method.methods[1] if isinstance(task.method, Automatic) else task.method
    if not isinstance(method, MonteCarlo):
        return None
    quantities = list(task.quantities.values())
    dynamics = dynamics_to_solve(task.model, quantities, method)
    is_one_path = is_history(dynamics, quantities, method) and is_history(fenced(dynamics), quantities, method)
    return (dynamics, method) if is_one_path else None


def _methods_of(task: Task, points: int) -> dict[str, Method]:
    """The method of each quantity. A choice that is ours must fall alike at the first, middle and last point."""
    if not isinstance(task.method, Automatic):
        return dict.fromkeys(task.quantities, task.method)
    probes = (replace(task, model=at_points(task.model, row)) for row in {0, points // 2, points - 1})
    try:
        first, *others = ({name: part.method for part in probe.parts for name in part.names} for probe in probes)
    except ValueError:
        return {}
    return first if all(other == first for other in others) else {}


def _jobs_of(task: Task, points: int) -> list[_Job]:
    """The jobs that give all quantities at all points, or none."""
    parts: list[tuple[Dynamics, list[str], Method]]
    if histories := histories_of(task):
        parts = [(histories[0], list(task.quantities), histories[1])]
    else:
        groups, methods = task.groups, _methods_of(task, points)
        parts = [
            (dynamics, [name for name in names if methods[name] == method], method)
            for dynamics, names in (groups if methods else ())
            for method in dict.fromkeys(methods[name] for name in names)
        ]
    work = list(itertools.starmap(task.assignment, parts))
    if not all(varying_in(one.dynamics) for one in work):
        return []
    jobs = [entry_of(one.method).batch(one, points) for one in work]
    sound = [_Job(names, method, job) for (_, names, method), job in zip(parts, jobs, strict=True) if job]
    return sound if len(sound) == len(jobs) else []


def _results(
    study: Study, task: Task, numbers: np.ndarray, by_job: list[tuple[_Job, list[Answers]]], seconds: float
) -> Iterator[Result]:
    """The results of the points that every job has answered, each for many points."""
    answered = np.zeros(len(numbers), int)
    for rows, _ in (answers for _, of_job in by_job for answers in of_job):
        answered[rows] += 1
    for (names, method, _), of_job in by_job:
        for rows, estimates in of_job:
            some = replace(task, model=at_points(task.model, rows))
            labels, each = study.points.labels(numbers[rows]), PerPoint(np.broadcast_to(seconds, len(rows)))
            is_whole = answered[rows] == len(by_job)
            for quantity, estimate in zip(names, estimates, strict=True) if is_whole.any() else ():
                result = some.result(quantity, method, estimate, each)
                result = study.placed(result, task.method_name, PerPoint(numbers[rows]), labels)
                yield result if is_whole.all() else rows_of(result, np.flatnonzero(is_whole))


def _solved(study: Study, task: Task, jobs: list[_Job], numbers: np.ndarray, context: Context) -> Iterator[Result]:
    """Run the jobs of some points. If one breaks off, the answers so far stand, but are not saved as finished."""
    began, stop = time.perf_counter(), None
    by_job = [(job, list[Answers]()) for job in jobs]
    try:
        with blas.on_one_thread():
            for place, (job, answers) in enumerate(by_job):
                answers += job.job.run(context.within(place))
    except _FAILURES as error:
        stop = error
    results = list(_results(study, task, numbers, by_job, (time.perf_counter() - began) / len(numbers)))
    is_final = results and not stop and not any("time_limit_reached" in result.info for result in results)
    if is_final and context.checkpoint.is_kept:
        text = to_json(Results._of_pieces(results), in_columns=True)
        context.checkpoint.save({"results": np.frombuffer(text.encode(), np.uint8)})
    yield from results
    if isinstance(stop, ClusterIsLost):
        raise stop


def _refuses_each(study: Study, name: str, numbers: np.ndarray, error: Exception) -> bool:
    """Whether many points share a refusal: they took the same way to it, and the first and the last get it alone."""
    if len(numbers) < _LEAST_REFUSED_TOGETHER:
        return False
    for number in numbers[[0, -1]].tolist():
        try:
            _ = Task(study.model_at(study.points[number]), study.quantities, study.methods[name], name).parts
        except _FAILURES as own:
            if str(own) == str(error):
                continue
        return False
    return True


def _most_points(task: Task) -> int:
    if histories_of(task):
        return min(_MOST_HISTORIES, _MOST_NUMBERS // sum(map(numbers_of, task.quantities.values())) + 2)
    weights = (_NUMBERS_OF_A_QUANTILE if isinstance(quantity, Peak) else 1 for quantity in task.quantities.values())
    numbers = sum(weight * numbers_of(one) for weight, one in zip(weights, task.quantities.values(), strict=True))
    return min(_MOST_POINTS, _MOST_NUMBERS // numbers + 4)


def _renamed(study: Study, name: str, piece: Result) -> Result:
    """A saved piece with the study's own model and labels, since records may have other names by now."""
    numbers = piece._place[0]
    with unlowered():
        model = study.model_at(study.points.together(numbers.values))
    return study.placed(with_model(piece, model), name, numbers, study.points.labels(numbers.values))


def solve_together(study: Study, name: str, numbers: np.ndarray, context: Context) -> Iterator[Result | Refusal]:
    """The results of a family of points by the method of that name, each for many points.

    Points that take different branches are split up. Whatever else goes wrong leaves them to be solved alone, where
    each says what is wrong with it.
    """
    waiting = np.array_split(numbers, -(-len(numbers) // _MOST_HISTORIES))[::-1]
    while waiting:
        if len(part := waiting.pop()) < 2:
            continue
        scope = context.within("together", name, int(part[0]), PerPoint(part).digest)
        if (saved := scope.checkpoint.load()) is not None:
            yield from (_renamed(study, name, piece) for piece in from_json(saved["results"].tobytes())._pieces)
            continue
        context.progress.begin(f"points {part[0] + 1:,} to {part[-1] + 1:,} of {len(study.points):,}, ")
        try:
            task = Task(study.model_at(study.points.together(part)), study.quantities, study.methods[name], name)
            if len(part) > (most := _most_points(task)):
                waiting += np.array_split(part, -(-len(part) // most))[::-1]
            else:
                yield from _solved(study, task, _jobs_of(task, len(part)), part, scope)
        except PointsDiffer as differ:
            groups = [part[members] for members in groups_of(differ.labels)] if len(differ.labels) == len(part) else []
            waiting += groups[::-1] if len(groups) > 1 else []
        except ClusterIsLost:
            raise
        except _FAILURES as error:
            if _refuses_each(study, name, part, error):
                yield Refusal(part, str(error), isinstance(error, ValueError | TypeError))
