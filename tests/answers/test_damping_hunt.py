"""Random damping, bounds and restitution: the spectral scheme against itself, the graded scheme and Monte Carlo.

GPUFK_HUNT=300 runs that many. Each records its miss over its reported error as the property "ratios".
"""

from math import inf

import numpy as np
import pytest

import gpufk as fk
from tests.support import attempt, hunted, miss_over_error

DEVIATIONS = 4.5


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


@pytest.mark.slow
@pytest.mark.parametrize("number", hunted(10))
def test_the_error_is_honest(number, record_property):
    model, quantity = draw(number)
    loose, usual = (fk.solve(model, quantity, fk.PDE(rtol, "spectral")) for rtol in (1e-2, 1e-4))
    tight, graded, sampled = (
        attempt(model, quantity, method)
        for method in (
            fk.PDE(1e-6, "spectral", time_limit=5),
            fk.PDE(1e-3, "graded", time_limit=2),
            fk.MonteCarlo(10_000, number, time_limit=2),
        )
    )

    ratios = {
        "loose": miss_over_error(loose, tight or usual),
        "usual": miss_over_error(usual, tight),
        "graded": miss_over_error(usual, graded),
        "sampled": miss_over_error(usual, sampled, DEVIATIONS),
    }
    record_property("ratios", ratios)
    assert max(ratios.values()) <= 1, (model, quantity, ratios)
