"""Path integration and control against the clock, and a Sensitivity against its own quantity."""

from math import inf

import numpy as np
import pytest

import gpufk as fk
from gpufk.analysis.pilot import run_pilot
from tests.support import spectral_cases

YIELDING, OBSTACLE = fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5)
STEPPED = {
    "yielding": (YIELDING, fk.Mean("plastic", [4, inf])),
    "walls": (OBSTACLE, fk.Mean("y**2", [4, inf])),
    "dead stops": (fk.Obstacle(0.25, 0), fk.Mean("y**2", inf)),
    "light damping": (fk.ElastoPlastic(1, damping=0.02, noise=0.2), fk.Mean("plastic", inf)),
    "friction": (fk.Smooth(dy="-0.1*y - x - 0.5*sign(y)"), fk.Mean("x**2", 4)),
}
SLOPES = {
    "bound": (YIELDING, fk.Mean("plastic", inf), "bound"),
    "drift": (YIELDING, fk.Variance("x", 4), "bound"),
    "restitution": (OBSTACLE, fk.Mean("y**2", 4), "restitution"),
    "crossing": (fk.Smooth(), fk.Crossing("x", 1.5, 5), "noise"),
}


def afresh(*arguments):
    run_pilot.cache_clear()
    return fk.solve(*arguments)


@pytest.mark.parametrize("name", STEPPED)
def test_path_integration(name, ours, report):
    seconds, result = ours(lambda: afresh(*STEPPED[name], fk.PathIntegration()), rounds=2)
    exact = fk.solve(*STEPPED[name]).value
    assert np.all(np.abs(result.value - exact) <= result.error)
    report(
        "error, in %",
        100 * np.max(result.error / exact),
        at_most=1,
        note=f"miss {np.max(abs(result.value / exact - 1)):.2%}",
    )
    report("seconds", seconds, at_most=10)


def test_control(ours, report):
    ((model, quantity, value, uncertainty),) = spectral_cases("control")
    seconds, result = ours(lambda: afresh(model, quantity))
    assert abs(result.value - value) <= result.error + uncertainty
    report("relative error", result.error / value, at_most=1e-4, note=f"miss {abs(result.value / value - 1):.1e}")
    report("seconds", seconds, at_most=20)


@pytest.mark.parametrize("method", [fk.PDE(), fk.MonteCarlo(seed=1)], ids=["pde", "paths"])
@pytest.mark.parametrize("name", SLOPES)
def test_sensitivity(name, method, ours, best_time, report):
    model, quantity, wrt = SLOPES[name]
    seconds, slope = ours(lambda: afresh(model, fk.Sensitivity(quantity, wrt), method))
    exact = fk.solve(model, fk.Sensitivity(quantity, wrt), fk.PDE(1e-5)).value
    assert abs(slope.value - exact) <= slope.error * (4 if isinstance(method, fk.MonteCarlo) else 1)
    plain, _ = best_time(lambda: afresh(model, quantity, method))
    report(
        "cost over the quantity's",
        seconds / plain,
        at_most=3,
        note=f"{seconds:.2f} s, to {abs(slope.error / exact):.1e}",
    )
