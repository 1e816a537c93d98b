"""A result does not depend on how its problem is written. This needs no reference, and no second method.

GPUFK_HUNT chooses the draws, as in test_hunt.py.
"""

import re
import warnings
from dataclasses import replace
from functools import cache
from math import inf

import numpy as np

import gpufk as fk
from tests.hunts import Comparisons, in_blocks

from .rewriting import Problem, Writing

PROBLEMS = (
    Problem({"a": "-a + w"}, {"a": 0.2}),
    Problem({"a": "a - a**3 + w"}, {"a": 0.1}),
    Problem({"a": "-sign(a) + w"}, {"a": 0.1}),
    Problem({"a": "-a + w + 0.3*a*u"}, {"a": 0.1}, (fk.Clamp("a", (-0.8, inf)),)),
    Problem({"a": "1 - a + sqrt(a)*w"}, {"a": 0.9}, centre=1),
    Problem({"a": "a*(1 - a) + 0.5*a*w"}, {"a": 0.9}, centre=1, reach=0.4),
    Problem({"a": "a*(1 - a) + sqrt(a*(1 - a))*w"}, {"a": 0.4}, is_absorbed=True, centre=0.5, reach=0.3),
    Problem({"a": "w"}, {"a": 0.1}, settles=False),
    Problem({"a": "0.3*a + w"}, {"a": 0.1}, settles=False),
    Problem({"a": "b", "b": "-b - a + w"}, {"a": 0.1}),
    Problem({"a": "b", "b": "-b - a - a**3 + w"}, {"a": 0.1}),
    Problem({"a": "b", "b": "-b - a - 0.3*sign(b) + w"}, {"a": 0.1}, reach=0.4),
    Problem({"a": "b", "b": "-b - a + w + 0.3*a*u"}, {"a": 0.1}),
    Problem({"a": "b", "b": "-b - a + w"}, {"a": 0.1}, (fk.Clamp("a", 0.7),), reach=0.5),
    Problem({"a": "b", "b": "-b - a + w"}, {"a": 0.1}, (fk.Impact("a", "b", 0.7, 0.6),), reach=0.5),
    Problem({"a": "b", "b": "-b + w"}, {"a": 0.1}, settles=False),
    Problem({"a": "b - a", "b": "-b - a + w"}, {"a": 0.1}, reach=0.3),
    Problem({"a": "b - a**3 + 0.5*u", "b": "-b + w"}, {"a": 0.1}),
    Problem({"a": "b**2 + 0.5*a", "b": "-b + w"}, settles=False),
    Problem({"a": "b", "b": "-b - a + c", "c": "-2*c + 2*w"}, {"a": 0.1}),
)
QUESTIONS = "mean", "variance", "tail", "integral", "crossing", "exit", "side", "sensitivity"
LIMITS = "limit", "limit of a tail", "growth"
METHODS = {
    "pde": fk.PDE(3e-3, time_limit=10),
    "paths": fk.MonteCarlo(4000, 1, time_limit=10),
    "rare": fk.MonteCarlo(4000, 1, rare=True, time_limit=10),
    "linearization": fk.StatisticalLinearization(),
    "averaging": fk.StochasticAveraging(),
    "path integration": fk.PathIntegration(resolution=24, time_limit=10),
}
OF_AN_APPROXIMATION = 1e-3  # it claims no error, but solves the same equations in every writing
NO_LIMIT = "no stationary|not settle|no long-time limit|blow up"


def outcome(writing, question, method):
    """The result in the problem's own units, or a word for why there is none."""
    quantity, unit = writing.question(question)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fk.AccuracyWarning)
        try:
            result = fk.solve(writing.model, quantity, method)
        except (ValueError, fk.SolverError) as error:
            if "time_limit" in str(error):
                return "too slow"
            return "no limit" if re.search(NO_LIMIT, str(error)) else f"refused: {error}"
    if re.search("trusted|leaves it out", " ".join(result.info.get("warnings", ()))):
        return "unsure"
    error = OF_AN_APPROXIMATION * abs(result.value) + 1e-6 * unit if np.isnan(result.error) else result.error
    return replace(result, value=result.value / unit, error=error / unit)


@cache
def plain_outcome(problem, question, method):
    return outcome(Writing.plain(PROBLEMS[problem]), question, METHODS[method])


def drawn(number):
    """The number of a problem, a question, and another writing."""
    random = np.random.default_rng([26, number])
    problem = 7 * number % len(PROBLEMS)
    question = str(random.choice(LIMITS if random.random() < 0.4 else QUESTIONS))
    return problem, question, Writing.drawn(PROBLEMS[problem], random)


def compare(number, method, comparisons):
    problem, question, writing = drawn(number)
    if (method == "rare" and question != "crossing") or (method == "path integration" and question == "sensitivity"):
        return
    plain = plain_outcome(problem, question, method)
    if plain in ("too slow", "unsure") or (isinstance(plain, str) and plain.startswith("refused")):
        return
    if method == "path integration" and plain != "no limit" and plain.error > 0.1 * abs(plain.value):
        return  # at this coarse resolution, chance decides whether it stands behind a value
    other = outcome(writing, question, METHODS[method])
    about = number, method, writing.model, question, plain, other
    has_no_limit = not writing.problem.settles or (question == "growth" and writing.problem.is_absorbed)
    assert (plain == "no limit") == (question in LIMITS and has_no_limit), about
    assert other == plain if plain == "no limit" else not isinstance(other, str), about
    if plain == "no limit":
        comparisons.count("verdicts")
    else:
        comparisons.check(method, other, plain)


@in_blocks(12, size=12)
def test_every_method_gives_the_same_however_the_problem_is_written(numbers, work_clock):
    comparisons = Comparisons()
    for number in numbers:
        for method in METHODS:
            compare(number, method, comparisons)
    comparisons.require(pde=len(numbers) // 2, paths=len(numbers) // 3, linearization=len(numbers) // 10)
