"""What a change between two runs says of their error, and the time steps that it calls for."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Values
from gpufk.pde.evaluation.stepping import Clock
from gpufk.pde.evaluation.tolerance import allowed_error, is_few

SHARE_OF_CUTS, _SHARE_OF_STEPS, _SHARE_ON_A_MESH = 0.1, 0.2, 0.4  # of the tolerance
_MOST_SPLITS = 32
_MOST_STRICT_SPLITS = 4
_SURE_GAIN = 8  # from halving steps of order 4

Errors = list[np.ndarray]  # an array for each request


def changes(before: list[Values], after: list[Values], safety: float) -> Errors:
    return [safety * np.abs(one.value - other.value) for one, other in zip(before, after, strict=True)]


def excess(problem: Problem, errors: Errors, found: list[Values], strict: bool = False) -> float:
    """The largest ratio of an error to what is allowed."""
    triples, rtol = zip(errors, problem.requests, found, strict=True), problem.method.rtol
    return max(
        (error / allowed_error(request, values, rtol, strict=strict)).max() for error, request, values in triples
    )


def settle_steps(
    problem: Problem, clock: Clock, run: Callable[[Clock], list[Values]], values: list[Values]
) -> tuple[list[Values], Errors]:
    """Split the clock's steps until splitting them again changes nothing. Return the better values too."""
    while True:
        finer = run(replace(clock, splits=2 * clock.splits))
        errors, sizes = changes(values, finer, 2), finer
        if problem.method.resolution is not None:  # the grid's error is not relative either
            sizes = [Values(0 * part.value + np.abs(part.value).max(), part.scale) for part in finer]
        is_strict = all(map(is_few, finer)) and clock.splits < _MOST_STRICT_SPLITS
        if excess(problem, errors, sizes, is_strict) <= _SHARE_OF_STEPS or clock.splits >= _MOST_SPLITS:
            return finer, errors
        values, clock.splits = finer, 2 * clock.splits


def settle_steps_of_a_mesh(
    problem: Problem, clock: Clock, run: Callable[[Clock], list[Values]]
) -> tuple[list[Values], list[Values], Errors]:
    """The same with fewer runs, as a mesh's are dear. Return the values by the clock, better ones, and the error.

    Finer meshes are corrected by the difference. The error is all of it, in case their steps err otherwise.
    """
    values, last = run(clock), 0.0
    while clock.chosen:
        finer = run(replace(clock, splits=2 * clock.splits))
        errors = changes(values, finer, 1.1)
        if (ratio := excess(problem, errors, finer)) <= _SHARE_ON_A_MESH or clock.splits >= _MOST_SPLITS:
            return values, finer, errors
        values, clock.splits = finer, 2 * clock.splits
        if last > _SURE_GAIN * ratio and ratio / _SURE_GAIN <= _SHARE_ON_A_MESH:  # they have shown their order
            return finer, finer, [error / _SURE_GAIN for error in errors]
        last = ratio
    return values, values, changes(values, values, 0)
