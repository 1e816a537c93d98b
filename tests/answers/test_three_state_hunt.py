"""Random problems of three states, in random units: each tolerance against a tighter one, and against Monte Carlo.

GPUFK_HUNT=200 runs that many. With `-rP` pytest prints the misses over the reported errors.
"""

from math import inf

import numpy as np

import gpufk as fk
from tests.hunts import Comparisons, attempt, in_blocks


def draw(number):
    random = np.random.default_rng([14, number])
    ratio, deviations, periods, omega, size, hardening, correlation = np.exp(
        random.uniform(np.log([0.01, 0.3, 0.5, 0.1, 1e-4, 0.01, 0.05]), np.log([1, 2.5, 8, 300, 10, 0.9, 3]))
    ).tolist()
    bound, damping, time = deviations * size, 2 * ratio * omega, 2 * np.pi * periods / omega
    noise, beyond = (2 * damping) ** 0.5 * omega * size, bound + size * random.uniform(0.1, 1.5)
    questions = [fk.Mean("y**2", inf), fk.Mean("x**2", time), fk.DissipationRate()]
    if number % 3 == 0:
        model = fk.ElastoPlastic(bound, damping, omega**2, noise, hardening=hardening)
        questions += [fk.Variance("x", inf), fk.Spectrum("x", omega), fk.Crossing("x", beyond, time)]
        questions += [fk.ExitTime("x", beyond), fk.Mean("plastic", time)]
    elif number % 3 == 1:
        model = fk.ElastoPlastic(bound, damping, omega**2, noise)
        questions = [fk.Crossing("x", beyond, time), fk.Crossing("delta", beyond - bound, time, "above")]
        questions += [fk.ExitTime("x", bound + 5 * (beyond - bound)), fk.Mean("abs(delta)", time)]
    else:  # a load that is as strong at the resonance
        load = fk.OrnsteinUhlenbeck(
            noise * (omega * (1 + correlation**2) / (2 * correlation)) ** 0.5, correlation / omega
        )
        if number % 2:
            model, position = fk.ElastoPlastic(bound, damping, omega**2, load), "z"
            questions[1:2] = fk.Variance("x", time), fk.Mean("plastic", inf)
        else:
            model, position = fk.Obstacle(bound, random.uniform(0.2, 1), damping, omega**2, load), "x"
            questions += [fk.ImpactRate(min_speed=0.3 * omega * size)]
        questions += [fk.Spectrum(position, omega), fk.ExitTime(position, 0.9 * bound)]
    return model, questions[random.integers(len(questions))]


def hunt(numbers):
    comparisons = Comparisons()
    for number in numbers:
        model, quantity = draw(number)
        loose = fk.solve(model, quantity, fk.PDE(1e-2))
        usual = attempt(model, quantity, fk.PDE(1e-3, time_limit=10))
        tight = attempt(model, quantity, fk.PDE(3e-5, time_limit=10))
        sampled = attempt(model, quantity, fk.MonteCarlo(20_000, number, time_limit=2))
        comparisons.check("loose", loose, tight or usual)
        comparisons.check("usual", usual, tight)
        comparisons.check("sampled", usual or loose, sampled)
    comparisons.require(loose=len(numbers) * 2 // 3, usual=len(numbers) // 3, sampled=len(numbers) // 3)


@in_blocks(12, size=3)
def test_the_error_is_honest(numbers, work_clock):
    hunt(numbers)
