"""Random problems of three states, in random units: each tolerance against a tighter one, and against Monte Carlo.

GPUFK_HUNT=200 runs that many. Each records its miss over its reported error as the property "ratios".
"""

from math import inf

import numpy as np
import pytest

import gpufk as fk
from tests.support import attempt, hunted, miss_over_error

DEVIATIONS = 4.5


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


@pytest.mark.slow
@pytest.mark.parametrize("number", hunted(6))
def test_the_error_is_honest(number, record_property):
    model, quantity = draw(number)
    loose = fk.solve(model, quantity, fk.PDE(1e-2))
    usual, tight, sampled = (
        attempt(model, quantity, method)
        for method in (
            fk.PDE(1e-3, time_limit=10),
            fk.PDE(3e-5, time_limit=10),
            fk.MonteCarlo(20_000, number, time_limit=2),
        )
    )
    ratios = {
        "loose": miss_over_error(loose, tight or usual),
        "usual": miss_over_error(usual or loose, tight),
        "sampled": miss_over_error(usual or loose, sampled, DEVIATIONS),
    }
    record_property("ratios", ratios)
    assert max(ratios.values()) <= 1, (model, quantity, ratios)
