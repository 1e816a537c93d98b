"""What a change between two runs says of their error, and the time steps that it calls for."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpufk.pde.evaluation.cycle import MOST_HARMONICS, more_than
from gpufk.pde.evaluation.problem import Problem
from gpufk.pde.evaluation.requests import Values
from gpufk.pde.evaluation.stepping import Stepping
from gpufk.pde.evaluation.tolerance import allowed_error, is_few

SHARE_OF_TRUNCATION, _SHARE_OF_STEPS, _SHARE_ON_A_MESH = 0.1, 0.2, 0.4  # of the tolerance
_MOST_SPLITS = 32
_MOST_STRICT_SPLITS = 4
_SURE_GAIN = 8  # from halving steps of order 4

Errors = list[np.ndarray]  # an array for each request


def changes(before: list[Values], after: list[Values], safety: float) -> Errors:
    return [safety * np.abs(one.value - other.value) for one, other in zip(before, after, strict=True)]


def error_ratio(problem: Problem, errors: Errors, solved: list[Values], strict: bool = False) -> float:
    """The largest ratio of an error to what is allowed."""
    triples = zip(errors, problem.requests, solved, strict=True)
    rtol = problem.method.rtol
    return max(
        (error / allowed_error(request, values, rtol, strict=strict)).max() for error, request, values in triples
    )


def settle_steps(
    problem: Problem, stepping: Stepping, run: Callable[[Stepping], list[Values]], values: list[Values]
) -> tuple[list[Values], Errors]:
    """Split the clock's steps until splitting them again changes nothing. Return the better values too."""
    while True:
        finer = run(replace(stepping, splits=2 * stepping.splits))
        errors = changes(values, finer, 2)
        sizes = finer
        if problem.method.resolution is not None:  # the grid's error is not relative either
            sizes = [Values(0 * part.value + np.abs(part.value).max(), part.scale) for part in finer]
        is_strict = all(map(is_few, finer)) and stepping.splits < _MOST_STRICT_SPLITS
        if error_ratio(problem, errors, sizes, is_strict) <= _SHARE_OF_STEPS or stepping.splits >= _MOST_SPLITS:
            return finer, errors
        values, stepping.splits = finer, 2 * stepping.splits


def settle_steps_of_a_mesh(
    problem: Problem, stepping: Stepping, run: Callable[[Stepping], list[Values]]
) -> tuple[list[Values], list[Values], Errors]:
    """Settle the steps in fewer runs, as a mesh's are dear. Return their values, better ones, and the error.

    Finer meshes are corrected by the difference. The error is all of it, in case their steps err otherwise.
    """
    values = run(stepping)
    last = 0.0
    while stepping.chosen:
        finer = run(replace(stepping, splits=2 * stepping.splits))
        errors = changes(values, finer, 1.1)
        if (ratio := error_ratio(problem, errors, finer)) <= _SHARE_ON_A_MESH or stepping.splits >= _MOST_SPLITS:
            return values, finer, errors
        values, stepping.splits = finer, 2 * stepping.splits
        if last > _SURE_GAIN * ratio and ratio / _SURE_GAIN <= _SHARE_ON_A_MESH:  # they have shown their order
            return finer, finer, [error / _SURE_GAIN for error in errors]
        last = ratio
    return values, values, changes(values, values, 0)


def settle_harmonics(
    problem: Problem, stepping: Stepping, run: Callable[[Stepping], list[Values]]
) -> tuple[list[Values], list[Values], Errors]:
    """The same for the harmonics of a periodic state, of which more are taken until that changes little."""
    values = run(stepping)
    while True:
        finer = run(replace(stepping, harmonics=more_than(stepping.harmonics)))
        errors = changes(values, finer, 2)
        if error_ratio(problem, errors, finer, strict=True) <= _SHARE_OF_STEPS or stepping.harmonics >= MOST_HARMONICS:
            return values, finer, errors
        values, stepping.harmonics = finer, more_than(stepping.harmonics)
