"""Linearisation, averaging and path integration, against closed forms and the PDE."""

from dataclasses import replace
from math import erf, exp, inf, pi, sqrt

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import brentq
from scipy.special import expi, i0, i1

import gpufk as fk

from ..hunts import hunted
from ..support import chain, chain_covariance, coloured_moments, frame, gibbs_mean, linear_moments, slow

LINEARIZED, AVERAGED, STEPPED = fk.StatisticalLinearization(), fk.StochasticAveraging(), fk.PathIntegration()


def value(model, quantity, method):
    return fk.solve(model, quantity, method).value


@pytest.mark.parametrize(("strength", "expected"), [(0.1, 0.8054), (1, 0.4343), (10, 0.1667)])
def test_linearised_duffing(strength, expected):
    result = fk.solve(fk.Smooth(dy=f"-y - x - {strength}*x**3", noise=2**0.5), fk.Mean("x**2", inf), LINEARIZED)
    assert result.value == pytest.approx(expected, abs=5e-5)
    assert result.value == pytest.approx((sqrt(1 + 12 * strength) - 1) / (6 * strength), rel=1e-8)
    assert np.isnan(result.error) and result.info["approximate"]


def test_linearisation_is_exact_on_linear_systems():
    times, moved = [0.01, 1, 4], fk.Smooth(start=(1, 0))
    assert value(moved, fk.Mean("x**2", times), LINEARIZED) == pytest.approx(
        [linear_moments(t, start=(1, 0))[0, 0] for t in times], rel=1e-7
    )
    coloured = fk.Smooth(noise=fk.OrnsteinUhlenbeck(1, 0.5))
    assert value(coloured, fk.Mean("x*y", 2), LINEARIZED) == pytest.approx(coloured_moments(2)[0, 1], rel=1e-7)
    assert value(chain(8), fk.Variance("x8", [3, inf]), LINEARIZED) == pytest.approx(
        [chain_covariance(8, t)[7, 7] for t in (3, inf)], rel=1e-7
    )
    pushed = fk.Smooth(dy="2 - y - x")
    assert value(pushed, fk.Mean("x > 2.5", inf), LINEARIZED) == pytest.approx((1 - erf(0.5)) / 2, rel=1e-7)
    assert value(pushed, fk.CrossingRate("x", 3), LINEARIZED) == pytest.approx(exp(-1) / 2 / pi)
    assert value(pushed, fk.Spectrum("x", [0, 2]), LINEARIZED) == pytest.approx([1, 1 / 13])
    parametric = fk.System({"x": "y", "y": "-y - x*(1 + p) + w"}, loads={"p": 0.5, "w": 1})
    assert value(parametric, fk.Mean("x**2", inf), LINEARIZED) == pytest.approx(1 / (2 - 0.25))


@pytest.mark.parametrize(
    "quantity",
    [
        fk.Correlation("x", [1, inf], "y", lag=0.7),
        fk.Variance(fk.Functional("x", "y", 0.5), [1, inf]),
        fk.Mean(fk.Functional(integral="x**2", discount=0.5), inf),
        fk.GrowthRate("x"),
        fk.Density([1, inf], bins=20),
    ],
    ids=lambda quantity: type(quantity).__name__,
)
def test_linearisation_meets_the_pde_on_a_linear_oscillator(quantity):
    exact = fk.solve(model := fk.Smooth(start=(1, 0)), quantity)
    assert np.all(np.abs(value(model, quantity, LINEARIZED) - exact.value) <= exact.error)


def test_a_mean_that_is_not_zero_solves_both_linearised_equations():
    mean, variance = (
        value(fk.Smooth(dy="1 - y - x - x**3"), kind("x", inf), LINEARIZED) for kind in (fk.Mean, fk.Variance)
    )
    assert mean + mean**3 + 3 * mean * variance == pytest.approx(1)
    assert (1 + 3 * mean**2 + 3 * variance) * variance == pytest.approx(0.5)


def test_linearised_friction_is_caugheys():
    spread = brentq(lambda s: (0.1 + 0.5 * sqrt(2 / pi) / s) * s * s - 0.5, 0.1, 5)
    assert value(fk.Smooth(dy="-0.1*y - x - 0.5*sign(y)"), fk.Mean("y**2", inf), LINEARIZED) == pytest.approx(spread**2)


def test_linearised_bouc_wen_is_atalik_and_utkus():
    covariance = np.eye(3)
    for _ in range(200):
        y, z, shared = sqrt(covariance[1, 1]), sqrt(covariance[2, 2]), covariance[1, 2]
        of_y, of_z = 1 - sqrt(2 / pi) * (shared / y + z), -sqrt(2 / pi) * (y + shared / z)
        matrix = np.array([[0, 1, 0], [-0.1, -0.1, -0.9], [0, of_y, of_z]])
        covariance += (
            (solve_continuous_lyapunov(matrix, -np.diag([0, 0.04, 0])) - covariance) / 5 if _ else np.diag([-0.9] * 3)
        )
    model = fk.BoucWen(0.5, damping=0.1, hardening=0.1, noise=0.2)
    assert value(model, fk.Mean("x**2", [300, inf]), LINEARIZED) == pytest.approx([covariance[0, 0]] * 2, rel=1e-4)


def test_the_closures_of_yielding_and_of_walls_keep_the_balance_of_power():
    for model in fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5):
        damped, lost = fk.solve(model, [fk.Mean("y**2", inf), fk.DissipationRate()], LINEARIZED)
        assert damped.value + lost.value == pytest.approx(0.5) and lost.value > 0.05
    elastic = fk.Obstacle((-0.3, 1), 1)
    assert value(elastic, fk.Mean("x", inf), LINEARIZED) == pytest.approx(
        gibbs_mean(lambda x: x, lambda x: x * x / 2, -0.3, 1)
    )


@pytest.mark.slow
def test_a_linearised_building_that_hardly_yields_is_near_its_paths():
    model, drift = frame(0.05, bounds=0.01, exponent=1, hardening=0.05), fk.Variance("y3", 3)
    assert value(model, drift, LINEARIZED) == pytest.approx(value(model, drift, fk.MonteCarlo(20_000, 1)), rel=0.05)


def test_linearisation_says_when_it_has_several_solutions_or_none():
    with pytest.warns(fk.AccuracyWarning, match=r"several stationary solutions, in which x .* 0 ± .*-0\.96"):
        fk.solve(fk.Smooth(dy="-y + x - x**3", noise=0.3), fk.Mean("x**2", inf), LINEARIZED)
    with pytest.raises(fk.SolverError, match="did not converge"):
        fk.solve(fk.BoucWen(0.5), fk.Mean("x**2", inf), LINEARIZED)


@pytest.mark.parametrize(
    ("force", "potential"),
    [
        ("-x - x**3", lambda x: x**2 / 2 + x**4 / 4),
        ("x - x**3 + 0.1", lambda x: x**4 / 4 - x**2 / 2 - 0.1 * x),
        ("-sign(x)", abs),
        ("-100*max(abs(x) - 1, 0)*sign(x)", lambda x: 50 * max(abs(x) - 1, 0) ** 2),
    ],
)
def test_averaging_gives_the_gibbs_density(force, potential):
    model = fk.Smooth(dy=f"-y + {force}")
    position, speed = fk.solve(model, [fk.Mean("x**2", inf), fk.Mean("y > 0.5", inf)], AVERAGED)
    assert position.value == pytest.approx(gibbs_mean(lambda x: x * x, potential, -14, 14), rel=5e-5)
    assert speed.value == pytest.approx((1 - erf(0.5)) / 2, rel=5e-5)
    assert np.isnan(speed.error) and speed.info["approximate"]


def test_averaging_between_walls_and_on_a_circle():
    exact = fk.solve(model := fk.Obstacle((-0.3, 1), 1), density := fk.Density(inf, bins=30))
    assert np.all(np.abs(value(model, density, AVERAGED) - exact.value) <= exact.error)
    assert value(fk.Smooth(dy="-y - sin(x)"), fk.Mean("cos(x)", inf), AVERAGED) == pytest.approx(
        i1(2) / i0(2), rel=5e-5
    )
    assert value(fk.Smooth(), fk.CrossingRate("x", [0, 1]), AVERAGED) == pytest.approx(
        np.exp([0, -1]) / 2 / pi, rel=1e-5
    )


def test_the_averaged_energy_of_a_linear_oscillator_in_time():
    model, energy = fk.Smooth(dy="-0.02*y - x", noise=0.2), "(x**2 + y**2)/2"
    times, levels = np.array([0, 10, 100]), np.array([2, 30])
    assert value(replace(model, start=(5, 0)), fk.Mean(energy, times), AVERAGED) == pytest.approx(
        1 + 11.5 * np.exp(-0.02 * times), rel=1e-4
    )
    exact = (expi(levels) - np.log(levels) - np.euler_gamma) / 0.02
    assert value(model, fk.ExitTime(energy, levels), AVERAGED) == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "quantity", "last"),
    [
        (lambda c: fk.ElastoPlastic(1, c, noise=sqrt(2 * c)), lambda c: fk.Mean("y**2", [0.3 / c, inf]), 0.005),
        (lambda c: fk.Obstacle(1, 0.5, c, noise=sqrt(2 * c)), lambda c: fk.Mean("x**2", inf), 0.002),
        (
            lambda c: fk.Smooth(dy=f"-{c}*y*abs(y) - x - x**3", noise=sqrt(2 * c)),
            lambda c: fk.Mean("y**2", 1 / c),
            1e-4,
        ),
        (lambda c: fk.Smooth(dy=f"-{c}*y - x", noise=sqrt(2 * c)), lambda c: fk.Crossing("x", 1.5, 1 / c), 0.08),
    ],
)
def test_the_miss_of_averaging_vanishes_with_the_damping(model, quantity, last):
    """At a level it falls only as the root of the damping, since a cycle overshoots by that much."""
    cases = [(model(c), quantity(c)) for c in (0.1, 0.01, 0.001)]
    misses = [np.abs(value(*case, AVERAGED) / value(*case, fk.PDE(1e-3)) - 1).max() for case in cases]
    assert misses[2] < min(last, misses[0] / 4) and misses[1] < misses[0] / 1.5


def assert_honest(model, quantity, method=STEPPED, within=0.01):
    stepped, exact = fk.solve(model, quantity, method), fk.solve(model, quantity)
    assert np.all(np.abs(stepped.value - exact.value) <= stepped.error + exact.error), (stepped, exact)
    assert np.all(stepped.error <= within * np.abs(exact.value).max())
    return stepped


@pytest.mark.parametrize(
    ("model", "quantity"),
    [
        (fk.ElastoPlastic(0.25), fk.Mean("plastic", [4, inf])),
        (fk.Obstacle(0.25, 0.5), fk.Mean("y**2", [1, inf])),
        slow(fk.Obstacle(0.25, 0), fk.Mean("x**2", inf)),
        slow(fk.ElastoPlastic(1, damping=0.02, noise=0.2), fk.Mean("plastic", inf)),
        slow(fk.ElastoPlastic(0.5, force="0.2"), fk.Mean("x", 3)),
        slow(fk.Obstacle(0.5, 0.5, envelope="t*exp(-t)"), fk.Variance("y", 3)),
        slow(fk.Smooth(dy="-0.1*y - x - 0.5*sign(y)"), fk.Mean("x**2", 4)),
        slow(fk.System({"x": "y", "y": "-y - x*(1 + p) + w"}, loads={"p": 0.5, "w": 1}), fk.Variance("x", inf)),
        slow(
            fk.System({"x": "-x + w"}, loads={"w": 1}, constraints=[fk.Clamp("x", (-0.2, 1))]), fk.Mean("x", [1, inf])
        ),
    ],
)
def test_path_integration_meets_the_pde(model, quantity):
    assert_honest(model, quantity)


@pytest.mark.parametrize("model", [fk.ElastoPlastic(0.25), slow(fk.Obstacle(0.25, 0.5))])
def test_path_integration_keeps_its_mass_and_no_density_is_negative(model):
    density = assert_honest(model, fk.Density([1, inf], bins=30), within=0.2)
    widths = [np.diff(density.axes[name])[0] for name in list(density.axes)[1:]]
    plastic = density.parts["plastic_mass"].value.sum(axis=1) if "plastic_mass" in density.parts else 0
    assert density.value.sum(axis=(1, 2)) * np.prod(widths) + plastic == pytest.approx([1, 1], abs=1e-12)
    assert density.value.min() >= 0
    assert value(model, fk.Mean("x*0 + 1", 1), fk.PathIntegration(12, 0.1)) == pytest.approx(1, abs=1e-12)


def test_path_integration_at_a_given_resolution_on_both_host_backends():
    model, quantity = fk.Obstacle(0.25, 0.5), fk.Mean("y**2", [1, inf])
    one, other = (assert_honest(model, quantity, fk.PathIntegration(18, 0.04, name), 0.2) for name in ("cpu", "numpy"))
    assert (one.backend, other.backend, one.info["resolution"], one.info["dt"]) == ("cpu", "numpy", 18, 0.04)
    assert one.value == pytest.approx(other.value, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("number", hunted(12))
def test_path_integration_hunt(number):
    random = np.random.default_rng(number)
    omega, size = 10 ** random.uniform(-1, 2), 10 ** random.uniform(-3, 1)
    damping = omega * 10 ** random.uniform(-1.3, 0.2)
    shared = {"damping": damping, "stiffness": omega**2, "noise": size * omega * sqrt(2 * damping)}
    bound = size * random.uniform(0.3, 1.5)
    model = fk.ElastoPlastic(bound, **shared) if number % 2 else fk.Obstacle(bound, random.uniform(0.2, 1), **shared)
    of = random.choice(["y**2", "plastic", "z**2"] if number % 2 else ["y**2", "x**2", "x*y > 0"])
    assert_honest(model, fk.Mean(str(of), random.choice([inf, random.uniform(1, 3) / damping])))


@pytest.mark.parametrize(
    ("model", "quantity", "method", "message"),
    [
        (fk.Smooth(), fk.Crossing("x", 1, 1), LINEARIZED, "gives no Crossing"),
        (fk.Obstacle(0.25, 0.5), fk.Mean("y**2", 1), LINEARIZED, "closure for impacts"),
        (fk.Smooth(), fk.Spectrum("x**2", 1), LINEARIZED, "linear in the states"),
        (fk.Smooth(dy="-y - x + 0.05*x**3"), fk.Mean("x**2", inf), LINEARIZED, "no stationary state"),
        (fk.ElastoPlastic(0.25), fk.Variance("x", 1), AVERAGED, "more states"),
        (fk.Smooth(noise=fk.OrnsteinUhlenbeck(1, 1)), fk.Mean("x**2", inf), AVERAGED, "white noise"),
        (fk.Smooth(dy="-y - x + sin(t)"), fk.Mean("x**2", 1), AVERAGED, "depends on t"),
        (fk.Smooth(dy="-y + x"), fk.Mean("x**2", 1), AVERAGED, "closed orbits"),
        (fk.ElastoPlastic(0.25, hardening=0.1), fk.Mean("y**2", 1), STEPPED, "at most two states"),
        (fk.Obstacle(0.25, 0.5), fk.ImpactRate(), STEPPED, "without counting"),
        (fk.Smooth(), fk.Correlation("x", 1, lag=1), STEPPED, "at one time"),
        (fk.Smooth(noise=fk.Record([0, 1], 1)), fk.Mean("x", 1), LINEARIZED, "Record"),
    ],
)
def test_what_a_method_cannot_take_is_refused(model, quantity, method, message):
    with pytest.raises(ValueError, match=message):
        fk.solve(model, quantity, method)
