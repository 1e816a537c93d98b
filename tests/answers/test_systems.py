"""Systems against closed forms, by both methods."""

from math import exp, inf, pi, sqrt

import numpy as np
import pytest
from scipy import special, stats
from scipy.integrate import quad
from scipy.linalg import expm, solve_continuous_lyapunov

import gpufk as fk
from tests.support import assert_agree, assert_right, chain, chain_covariance, linear_moments, second_moments

PATHS = fk.MonteCarlo(20_000, 1)
# A kernel for each system would take the quick suite too long, so most of Monte Carlo's turns are slow.
BOTH = pytest.mark.parametrize("method", [fk.PDE(), PATHS], ids=["pde", "mc"])
PDE_FIRST = pytest.mark.parametrize(
    "method", [fk.PDE(), pytest.param(PATHS, marks=pytest.mark.slow)], ids=["pde", "mc"]
)
SLOW = pytest.mark.slow


def assert_all_right(model, cases, method, rtol=1e-4):
    for result, exact in zip(fk.solve(model, list(cases), method), cases.values(), strict=True):
        assert_right(result, exact, rtol)


def cell_averages(result, axis, cumulative):
    centres = result.axes[axis]
    width = centres[1] - centres[0]
    return np.diff([0, *cumulative(centres[:-1] + width / 2), 1]) / width


def assert_density(result, exact):
    slack = 1 if isinstance(result.method, fk.PDE) else 4.5
    assert np.all(np.abs(result.value - exact) <= slack * result.error)
    assert result.error.max() < (2e-3 if slack == 1 else 0.1) * exact.max()


@BOTH
@pytest.mark.parametrize(("calculus", "growth"), [("ito", 0.1), pytest.param("stratonovich", 0.18, marks=SLOW)])
def test_geometric_brownian_motion(calculus, growth, method):
    model = fk.System({"s": "mu*s + s*w"}, {"mu": 0.1}, {"w": 0.4}, {"s": 2}, calculus=calculus)
    mean = 2 * np.exp(growth * np.array([0.5, 1]))
    cases = {fk.Mean("s", (0.5, 1)): mean, fk.Variance("s", 1): mean[1] ** 2 * (exp(0.16) - 1)}
    assert_all_right(model, cases, method)


@PDE_FIRST
def test_an_oscillator_with_noise_in_its_stiffness(method):
    """E x², E xy and E y² obey closed equations. The noise does not read the state that it drives: no calculus."""
    model = fk.System({"x": "y", "y": "-y - x*(1 + p) + w"}, loads={"w": 1, "p": 0.3}, start={"x": 1})
    moments = np.array([[0, 2, 0, 0], [-1, -1, 1, 0], [0.09, -2, -2, 1], [0, 0, 0, 0]])
    cases = {fk.Mean("x**2", inf): 1 / (2 - 0.09), fk.Mean("y**2", inf): 1 / (2 - 0.09)}
    if isinstance(method, fk.MonteCarlo):
        cases[fk.Mean("x*y", 1)] = (expm(moments) @ [1, 0, 0, 1])[1]
    assert_all_right(model, cases, method)


@PDE_FIRST
def test_reflected_brownian_motion(method):
    free = fk.System({"b": "w"}, loads={"w": 1.5}, constraints=[fk.Clamp("b", (0, inf))])
    assert_all_right(free, {fk.Mean("b", 2): 1.5 * sqrt(4 / pi), fk.ExitTime("b", 3): 4}, method)
    falling = fk.System({"b": "-1 + w"}, loads={"w": 1}, constraints=[fk.Clamp("b", (0, inf))])
    assert_all_right(falling, {fk.Mean("b", inf): 0.5, fk.Variance("b", inf): 0.25}, method)


@PDE_FIRST
def test_the_density_of_one_state_between_two_walls(method):
    model = fk.System({"b": "-1 + w"}, loads={"w": 1}, constraints=[fk.Clamp("b", (0, 1))])
    density = fk.solve(model, fk.Density(inf, bins=10), method)
    assert_density(density, cell_averages(density, "b", lambda b: (1 - np.exp(-2 * b)) / (1 - exp(-2))))


@SLOW
@BOTH
def test_the_pendulum_has_gibbs_density(method):
    model = fk.System({"spin": "-spin - sin(angle) + w", "angle": "spin"}, {}, {"w": 1}, {}, [fk.Angle("angle")])
    density = fk.solve(model, fk.Density(inf, bins=12), method)
    angle = cell_averages(density, "angle", stats.vonmises(2).cdf)
    assert list(density.axes) == ["angle", "spin"]
    assert_density(density, np.outer(angle, cell_averages(density, "spin", stats.norm(0, sqrt(0.5)).cdf)))
    assert_density(density.parts["marginal_position"], angle)
    square = quad(lambda angle: angle**2 * stats.vonmises(2).pdf(angle), -pi, pi)[0]
    cases = {fk.Mean("cos(angle)", inf): special.i1(2) / special.i0(2), fk.Mean("angle**2", inf): square}
    assert_all_right(model, cases, method)


@PDE_FIRST
def test_gamblers_ruin_with_drift(method):
    model = fk.System({"money": "0.3 + w"}, loads={"w": 0.8}, start={"money": 0.2})
    levels, rate = np.array([0.5, 1]), 2 * 0.3 / 0.8**2
    wins = (1 - np.exp(-rate * (0.2 + levels))) / (1 - np.exp(-2 * rate * levels))
    reached = stats.invgauss(1 / (0.3 * 0.8 / 0.8**2), scale=1).cdf(2)
    cases = {
        fk.ExitProbability("money", (0.5, 1)): wins,
        fk.ExitTime("money", (0.5, 1)): (levels * (2 * wins - 1) - 0.2) / 0.3,
        fk.ExitTime("money", 1, side="above"): 0.8 / 0.3,
        fk.Crossing("money", 1, 2, side="above"): reached,
        fk.Crossing("1 - 2*money", -1, 2, side="below"): reached,
    }
    assert_all_right(model, cases, method)


@BOTH
def test_rices_rate(method):
    levels = np.array([-0.3, 0, 0.5])
    rice = 2 / (2 * pi) * np.exp(-(levels**2) / (2 / 8))
    assert_right(fk.solve(fk.Smooth(dy="-y - 4*x"), fk.CrossingRate("x", levels), method), rice)


@pytest.mark.parametrize("masses", [2, pytest.param(8, marks=SLOW), pytest.param(40, marks=SLOW)])
def test_a_chain_has_lyapunovs_covariance(masses):
    early, stationary = chain_covariance(masses, 3), chain_covariance(masses, inf)
    top, below = f"x{masses}", f"x{masses - 1}"
    cases = {
        fk.Variance(top, 3): early[masses - 1, masses - 1],
        fk.Mean(f"{top}*{below}", 3): early[masses - 1, masses - 2],
        fk.Variance("v1", 3): early[masses, masses],
    }
    if masses <= 8:
        cases[fk.Mean(f"{top}**2", inf)] = stationary[masses - 1, masses - 1]
    assert_all_right(chain(masses), cases, PATHS)


@PDE_FIRST
def test_two_loads_on_two_states_with_no_velocity(method):
    model = fk.System({"a": "-a + b + w", "b": "-2*b + 0.5*w + p"}, loads={"w": 1, "p": 0.7})
    noise = np.array([[1, 0], [0.5, 0.7]])
    exact = solve_continuous_lyapunov([[-1, 1], [0, -2]], -noise @ noise.T)
    assert_all_right(model, {fk.Mean("a*b", inf): exact[0, 1], fk.Variance("a", inf): exact[0, 0]}, method)


@PDE_FIRST
def test_a_filtered_load_is_one_more_state(method):
    model = fk.System({"a": "-a + g"}, loads={"g": fk.OrnsteinUhlenbeck(2, 0.5)})
    assert_right(fk.solve(model, fk.Variance("a", inf), method), 4 / 3)


@PDE_FIRST
def test_noise_that_dies_at_a_wall(method):
    """Cox, Ingersoll and Ross's rate, which touches zero. Its stationary law is a gamma distribution."""
    model = fk.System({"r": "0.3 - r + sqrt(r)*w"}, {}, {"w": 1}, {"r": 0.1}, [fk.Clamp("r", (0, inf))], "ito")
    assert_all_right(model, {fk.Mean("r", 1): 0.3 - 0.2 / exp(1), fk.Variance("r", inf): 0.15}, method)


@PDE_FIRST
def test_uncertain_starts(method):
    model = fk.Smooth(start=(fk.Normal(1, 0.3), fk.Uniform(-1, 0.5)))
    initial = np.array([[1.09, -0.25], [-0.25, 0.25]])
    exact = second_moments([[0, 1], [-1, -1]], [0, 1], 1, initial)
    assert_all_right(model, {fk.Mean("x**2", 1): exact[0, 0], fk.Mean("x*y", 1): exact[0, 1]}, method)


@SLOW
def test_an_uncertain_parameter():
    model = fk.System({"x": "y", "y": "-y - k*x + w", "k": "0"}, loads={"w": 1}, start={"k": fk.Uniform(1, 3)})
    early = quad(lambda k: linear_moments(2, stiffness=k)[0, 0] / 2, 1, 3)[0]
    assert_all_right(model, {fk.Mean("x**2", 2): early, fk.Mean("x**2", inf): np.log(3) / 4}, PATHS)


@SLOW
def test_the_largest_of_many():
    """Of three independent normal numbers it is 3 / 2√π."""
    model = fk.System({"a": "u", "b": "v", "c": "w"}, loads=dict.fromkeys("uvw", 1))
    cases = {fk.Mean("max(a, b, c)", 1): 1.5 / sqrt(pi), fk.Mean("min(a, b, c, 99)", 1): -1.5 / sqrt(pi)}
    assert_all_right(model, cases, PATHS)


@SLOW
def test_a_block_on_a_block_sticks_to_it():
    """They share the momentum, once friction has taken the relative speed of 1 at a rate of 0.6."""
    equations = {"x": "u", "u": "-0.3*sign(u - v)", "y": "v", "v": "0.3*sign(u - v)"}
    results = fk.solve(fk.System(equations, start={"u": 1}), [fk.Mean("v", 5), fk.Mean("x - y", 5)])
    for result, exact in zip(results, (0.5, 1 / 1.2), strict=True):
        assert abs(result.value - exact) <= result.error < 1e-5


ELASTO_PLASTIC = {"z": "v", "v": "-v - z + w"}
TWINS = {
    "yielding": (
        fk.ElastoPlastic(0.25),
        (ELASTO_PLASTIC, [fk.Clamp("z", 0.25)]),
        {"plastic": "z*v > 0 and abs(z) >= 0.25", "y**2": "v**2"},
    ),
    "impact": (
        fk.Obstacle(0.25, 0.5),
        ({"v": "-v - q + w", "q": "v"}, [fk.Impact("q", "v", 0.25, 0.5)]),
        {"y**2": "v**2"},
    ),
    "smooth": (fk.Smooth(dy="-y - x - x**3"), ({"y": "-y - x - x**3 + w", "x": "y"}, []), {"x**2": "x**2"}),
}


@PDE_FIRST
@pytest.mark.parametrize("name", TWINS)
def test_a_built_in_model_written_as_a_system_gives_the_same_values(name, method):
    built_in, (equations, constraints), observables = TWINS[name]
    system = fk.System(equations, loads={"w": 1}, constraints=constraints)
    losses = [fk.DissipationRate()] * bool(constraints)
    expected = fk.solve(built_in, [fk.Mean(of, inf) for of in observables] + losses, method)
    found = fk.solve(system, [fk.Mean(of, inf) for of in observables.values()] + losses, method)
    for ours, theirs in zip(found, expected, strict=True):
        assert abs(ours.value - theirs.value) <= (1 if isinstance(method, fk.PDE) else 4) * (ours.error + theirs.error)


@SLOW
@pytest.mark.parametrize("name", TWINS)
def test_the_general_step_gives_them_too(name):
    """A state beside the mass, which nothing reads, hides that it is an oscillator."""
    built_in, (equations, constraints), observables = TWINS[name]
    system = fk.System(equations | {"other": "-other + p"}, loads={"w": 1, "p": 1}, constraints=constraints)
    losses = [fk.DissipatedEnergy(2)] * bool(constraints)
    expected = fk.solve(built_in, [fk.Mean(of, 2) for of in observables] + losses)
    found = fk.solve(system, [fk.Mean(of, 2) for of in observables.values()] + losses, fk.MonteCarlo(100_000, 1))
    for by_pde, sampled in zip(expected, found, strict=True):
        assert_agree(by_pde, sampled)
