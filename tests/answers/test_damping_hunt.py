"""Random damping, bounds and restitution: the spectral scheme against itself, the graded scheme and Monte Carlo.

GPUFK_HUNT=300 runs that many. With `-rP` pytest prints the misses over the reported errors.
"""

from math import inf

import numpy as np

import gpufk as fk
from tests.hunts import Comparisons, attempt, in_blocks


def draw(number):
    random = np.random.default_rng([13, number])
    ratio, deviations, periods, omega, size = np.exp(
        random.uniform(np.log([0.005, 0.05, 0.5, 0.1, 1e-4]), np.log([2, 5, 10, 300, 10]))
    ).tolist()
    bound, damping, time = deviations * size, 2 * ratio * omega, 2 * np.pi * periods / omega
    shared = damping, omega**2, (2 * damping) ** 0.5 * omega * size
    if number % 2:
        model, position, drift = fk.ElastoPlastic(bound, *shared), "z", "delta"
    else:
        restitution = float(random.choice([0, 1, random.uniform(), random.uniform()]))
        model, position, drift = fk.Obstacle(bound, restitution, *shared), "x", fk.Functional(integral="x")
    level = random.uniform(0.5, 1) * min(bound, 2 * size)
    questions = [
        fk.Mean("y**2", inf),
        fk.Mean(f"{position}**2", time),
        fk.Variance(drift, time),
        fk.Spectrum(position, omega * random.uniform(0.5, 2)),
        fk.DissipationRate(),
        fk.Crossing(position, level, time),
        fk.ExitTime(position, level),
    ]
    return model, questions[random.integers(len(questions))]


def hunt(numbers):
    comparisons = Comparisons()
    for number in numbers:
        model, quantity = draw(number)
        loose = fk.solve(model, quantity, fk.PDE(1e-2, "spectral"))
        usual = fk.solve(model, quantity, fk.PDE(1e-4, "spectral"))
        tight = attempt(model, quantity, fk.PDE(1e-6, "spectral", time_limit=5))
        graded = attempt(model, quantity, fk.PDE(1e-3, "graded", time_limit=2), may_refuse=True)
        sampled = attempt(model, quantity, fk.MonteCarlo(10_000, number, time_limit=2))
        comparisons.check("loose", loose, tight or usual)
        comparisons.check("usual", usual, tight)
        comparisons.check("graded", usual, graded)
        comparisons.check("sampled", usual, sampled)
    count = len(numbers)
    comparisons.require(loose=count * 4 // 5, usual=count * 3 // 5, graded=count // 5, sampled=count * 2 // 5)


@in_blocks(20, size=5)
def test_the_error_is_honest(numbers, work_clock):
    hunt(numbers)
