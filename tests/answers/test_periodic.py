"""Periodic steady states against closed forms and converged values, and the two methods against each other."""

from dataclasses import replace
from math import inf, pi

import numpy as np
import pytest

import gpufk as fk
from tests.hunts import Comparisons, attempt, in_blocks
from tests.support import assert_agree, assert_right, slow

LINEAR, PERIOD = fk.Smooth(dy="-0.2*y - x + 0.4*cos(1.2*t)", noise=0.2), 2 * pi / 1.2
RESPONSE = 0.4 / (1 - 1.2**2 + 0.2j * 1.2)  # of x, about which it scatters with the variance 0.1
WELLS = fk.System({"x": "x - x**3 + 0.1*cos(0.1*t) + 0.5*w"}, loads={"w": 1})
PATHS = fk.MonteCarlo(3000, 1)
# From 14 harmonics on a separate spectral-element code: the model, its frequency, the uncertainty and the values.
CASES = {
    "impacts": (
        fk.Obstacle(0.5, 0.7, 0.3, 1, 0.4, force="0.5*cos(1.5*t)"), 1.5, 2e-6,
        [("y**2", None, 0.285747), ("x**2", None, 0.082293), ("y", [0, 0.25], [0.265825, -0.168779])],
    ),
    "yielding": (
        fk.ElastoPlastic(0.5, 0.3, 1, 0.4, force="0.5*cos(1.2*t)"), 1.2, 2e-6,
        [("y**2", None, 0.333269), ("z**2", None, 0.142031), ("y", [0, 0.25], [0.395279, 0.476036])],
    ),
    "two wells": (WELLS, 0.1, 1e-5, [("x*cos(0.1*t)", None, 0.09637), ("x*sin(0.1*t)", None, 0.13822)]),
}  # fmt: skip


@pytest.mark.parametrize("method", [fk.PDE(), slow(PATHS)], ids=["PDE", "paths"])
@pytest.mark.parametrize("name", [slow("impacts"), "yielding", slow("two wells")])
def test_converged_values(name, method):
    model, omega, uncertainty, rows = CASES[name]
    questions = [fk.Periodic(fk.Mean(of, inf), 2 * pi / omega, phases) for of, phases, _ in rows]
    for result, (*_, value) in zip(fk.solve(model, questions, method), rows, strict=True):
        if method is PATHS:
            assert_right(result, value)
        else:
            assert np.all(np.abs(result.value - np.array(value)) <= result.error + uncertainty)
            assert np.all(result.error <= 1e-4 * np.abs(value).max())


@pytest.mark.parametrize("method", [slow(fk.PDE()), PATHS], ids=["PDE", "paths"])
def test_a_linear_oscillator_has_its_closed_forms(method):
    phases = np.array([0, 0.3, 0.75])
    questions = [
        fk.Periodic(fk.Mean("x**2", inf), PERIOD),
        fk.Periodic(fk.Mean("x", inf), PERIOD, phases),
        fk.Periodic(fk.Variance("x", inf), PERIOD, phases),
    ]
    square, mean, variance = fk.solve(LINEAR, questions, method)
    assert_right(square, abs(RESPONSE) ** 2 / 2 + 0.1)
    assert_right(mean, (RESPONSE * np.exp(2j * pi * phases)).real)
    assert_right(variance, [0.1] * 3)
    assert list(mean.axes) == ["phase"]


@pytest.mark.slow
@pytest.mark.parametrize("phases", [None, [0.1, 0.6]])
def test_rates_and_densities_by_both_methods(phases):
    model, period = CASES["impacts"][0], 2 * pi / 1.5
    inner = [fk.ImpactRate(min_speed=0.1), fk.DissipationRate(), fk.CrossingRate("x", 0.2), fk.Variance("y", inf)]
    inner.append(fk.Density(inf, bins=4, limits=[(-0.5, 0.5), (-1.5, 1.5)]))
    questions = [fk.Periodic(quantity, period, phases) for quantity in inner]
    by_pde, by_paths = (fk.solve(model, questions, method) for method in (fk.PDE(2e-3), fk.MonteCarlo(20_000, 1)))
    for pde, sampled in zip(by_pde, by_paths, strict=True):
        assert_agree(pde, sampled)
        assert np.max(sampled.error) < 0.05 * np.max(pde.value)


@pytest.mark.slow
def test_a_sine_on_a_table():
    table, period = fk.PSDTable([0.01, 2], [0.1, 0.1]), "2*pi/omega"
    both = fk.System({"u": "cos(omega*t) + g - u"}, {"omega": 2}, {"g": table})
    results = fk.sweep(both, fk.Periodic(fk.Mean("u**2", inf), period), PATHS, over={"parameters.omega": [1, 2]})
    of_table = 0.1 / (2 * pi) * (np.arctan(4 * pi) - np.arctan(0.02 * pi))
    for result, omega in zip(results, (1, 2), strict=True):
        assert_right(result, of_table + 0.5 / (1 + omega**2))


def test_with_no_noise_each_period_has_one_cycle():
    damage = fk.solve(replace(LINEAR, noise=0), fk.Periodic(fk.Damage("x", 5), PERIOD))
    exact = abs(RESPONSE) ** 5 / PERIOD
    assert abs(damage.value - exact) <= damage.error <= 1e-4 * exact


ANGLE = fk.System(
    {"x": "y", "y": "-0.2*y - x + 0.4*cos(phase) + w", "phase": "1.2"}, {}, {"w": 0.2}, {}, [fk.Angle("phase")]
)


@pytest.mark.slow
def test_a_phase_may_be_written_as_an_angle():
    result = fk.solve(ANGLE, fk.Periodic(fk.Mean("x*cos(phase)", inf), PERIOD), fk.PDE(1e-3))
    assert_right(result, RESPONSE.real / 2, rtol=1e-3)


SQUARE = fk.Mean("x**2", inf)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.solve(LINEAR, SQUARE), "Periodic"),
        (lambda: fk.solve(ANGLE, SQUARE), "Periodic"),
        (
            lambda: fk.solve(LINEAR, fk.Periodic(SQUARE, 5.2)),
            "do not have the period 5.2 in t: give a multiple of 5.2359",
        ),
        (lambda: fk.solve(replace(LINEAR, envelope="t < 1000"), fk.Periodic(SQUARE, PERIOD)), "do not have the period"),
        (
            lambda: fk.solve(LINEAR, fk.Periodic(fk.Mean("x*cos(t)", inf), PERIOD)),
            "observable does not have the period",
        ),
        (lambda: fk.solve(LINEAR, fk.Periodic(SQUARE, "2*pi/omega")), "unknown name 'omega'"),
        (lambda: fk.solve(LINEAR, fk.Periodic(SQUARE, PERIOD), fk.PathIntegration()), "no Periodic"),
        (lambda: fk.Periodic(fk.Mean("x", 3), 1), "give its quantity times=inf"),
        (lambda: fk.Periodic(fk.Spectrum("x", 1), 1), "takes no Spectrum"),
        (lambda: fk.Periodic(fk.Damage("x", 3), 1, phases=0), "Damage has no phases"),
        (lambda: fk.Periodic(SQUARE, 0), "period must be positive"),
    ],
    ids=range(11),
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def draw(number):
    """A model in any units, with a periodic force, spring or level of noise, and a question to it."""
    random = np.random.default_rng([29, number])
    omega, size = 10 ** random.uniform(-1, 2), 10 ** random.uniform(-3, 1)
    damping, forcing = 2 * omega * random.uniform(0.15, 0.6), omega * random.uniform(0.5, 2.5)
    noise, push = (2 * damping) ** 0.5 * omega * size, random.uniform(0.5, 2) * omega**2 * size
    walls = random.choice(["none", "impact", "yield"])
    position, wave = "z" if walls == "yield" else "x", f"cos({forcing}*t + {random.uniform(0, 6)})"
    options = [
        {"force": f"{push}*{wave}"},
        {"force": f"{push}*({wave} + 0.5*sin({2 * forcing}*t))"},
        {"force": f"{0.4 * omega**2}*{position}*{wave}"},
        {"force": "0", "envelope": f"1 + 0.6*{wave}"},
    ][random.integers(4)]
    bound = size * random.uniform(0.7, 2)
    if walls == "none":
        dy = f"-{damping}*y - {omega**2}*x - {omega**2 / size**2}*x**3 + {options.pop('force')}"
        model = fk.Smooth(dy=dy, noise=noise, **options)
    elif walls == "yield":
        model = fk.ElastoPlastic(bound, damping, omega**2, noise, **options)
    else:
        model = fk.Obstacle(bound, random.uniform(0.4, 1), damping, omega**2, noise, **options)
    inner = [fk.Mean("y**2", inf), fk.Variance(position, inf), fk.CrossingRate(position, 0.3 * size)]
    phases = [None, random.uniform(0, 1, 2)][random.integers(2)]
    return model, fk.Periodic(inner[random.integers(3)], 2 * pi / forcing, phases)


@in_blocks(8, size=4)
def test_the_methods_agree_on_random_models(numbers, work_clock):
    comparisons = Comparisons()
    for number in numbers:
        by_pde = attempt(*draw(number), fk.PDE(3e-3, time_limit=10))
        comparisons.check("methods", by_pde, attempt(*draw(number), fk.MonteCarlo(4000, number)))
    comparisons.require(methods=-(-len(numbers) // 2))
