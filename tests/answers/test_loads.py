"""Engineering units, coloured noise, envelopes, forces, one-sided stops and hardening."""

from math import exp, inf, pi, sin, sqrt

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import solve_continuous_lyapunov

import gpufk as fk
from tests.support import assert_agree, assert_right, linear_moments, second_moments

SAMPLED = fk.MonteCarlo(40_000, seed=1)
BOTH = pytest.mark.parametrize("method", [fk.PDE(), SAMPLED], ids=["pde", "mc"])


def test_from_structure():
    frame = fk.ElastoPlastic.from_structure(0.5, 0.05, 0.02, noise=2, hardening=0.1)
    assert (frame.stiffness, frame.damping) == pytest.approx((16 * pi**2, 0.4 * pi))
    assert (frame.bound, frame.noise, frame.hardening) == (0.02, 2, 0.1)
    part = fk.Obstacle.from_structure(period=2 * pi, damping_ratio=0.5, gap=0.25, restitution=0.5, noise=1)
    assert part == fk.Obstacle(0.25, 0.5)


@pytest.mark.parametrize(("sides", "per"), [(1, "Hz"), (2, "Hz"), (1, "rad/s"), (2, "rad/s")])
def test_a_psd_integrates_to_the_mean_square_in_its_own_convention(sides, per):
    def response(frequency):
        omega = frequency * (2 * pi if per == "Hz" else 1)
        return 0.3 / ((1 - omega**2) ** 2 + omega**2)

    result = fk.solve(fk.Smooth(noise=fk.WhiteNoise.from_psd(0.3, sides=sides, per=per)), fk.Mean("x**2", inf))
    assert_right(result, quad(response, 0 if sides == 1 else -inf, inf)[0])


def filter_of(noise):
    """Drift, input and output, from the textbook forms."""
    if isinstance(noise, fk.OrnsteinUhlenbeck):
        return np.array([[-1 / noise.correlation_time]]), [noise.std * sqrt(2 / noise.correlation_time)], [1]
    omega, zeta = noise.frequency, noise.damping_ratio
    return (
        np.array([[0, 1], [-(omega**2), -2 * zeta * omega]]),
        [0, sqrt(2 * pi * noise.s0)],
        [omega**2, 2 * zeta * omega],
    )


def coloured_moments(noise, time, envelope=None):
    drift, kick, output = filter_of(noise)
    initial = np.pad(solve_continuous_lyapunov(drift, -np.outer(kick, kick)), (2, 0))
    system, kick = np.pad(drift, (2, 0)), np.array([0, 0, *kick])
    system[:2, :2] = [[0, 1], [-1, -1]]

    def slope(t, flat):
        system[1, 2:] = np.multiply(output, envelope(t))
        product = system @ flat.reshape(initial.shape)
        return (product + product.T + np.outer(kick, kick)).ravel()

    if envelope:
        return solve_ivp(slope, (0, time), initial.ravel(), rtol=1e-9, atol=1e-12).y[:, -1].reshape(initial.shape)
    system[1, 2:] = output
    return second_moments(system, kick, time, initial)


@pytest.mark.parametrize("noise", [fk.OrnsteinUhlenbeck(2, 0.3), fk.KanaiTajimi(0.05, 6, 0.4)], ids=["OU", "KT"])
@pytest.mark.slow
def test_coloured_noise_matches_the_lyapunov_equation(noise):
    x, y = fk.solve(fk.ElastoPlastic(1e3, noise=noise), [fk.Variance(of, [0.3, inf]) for of in "zy"], SAMPLED)
    exact = np.array([coloured_moments(noise, time).diagonal()[:2] for time in (0.3, 60)]).T
    assert_right(x, exact[0])
    assert_right(y, exact[1])


def test_an_envelope_multiplies_the_filtered_load():
    noise = fk.KanaiTajimi(0.05, 6, 0.4)
    result = fk.solve(fk.Smooth(noise=noise, envelope="t*exp(1 - t)"), fk.Variance("y", 2), SAMPLED)
    assert_right(result, coloured_moments(noise, 2, lambda t: t * exp(1 - t))[1, 1])


def test_the_variance_of_the_kanai_tajimi_load():
    """A free mass gains the load times t in a short time t."""
    s0, omega, zeta, time = 0.02, 15, 0.6, 1e-5
    result = fk.solve(
        fk.ElastoPlastic(1, 0, 0, fk.KanaiTajimi(s0, omega, zeta)), fk.Mean(f"(y/{time})**2", time), SAMPLED
    )
    assert_right(result, pi * s0 * omega * (1 + 4 * zeta**2) / (2 * zeta))


@BOTH
def test_an_envelope_with_a_jump(method):
    def added(t):
        return (t if t < 1 else 0.5) ** 2 * linear_moments(1.5 - t, noise=0, start=(0, 1))[1, 1]

    model = fk.Obstacle(100, 0.5, envelope="where(t < 1, t, 0.5)")
    assert_right(fk.solve(model, fk.Variance("y", 1.5), method), quad(added, 0, 1.5, points=[1])[0])


@pytest.mark.parametrize("method", [fk.PDE(1e-3), SAMPLED], ids=["pde", "mc"])
def test_a_harmonic_load_and_its_lagged_product(method):
    def mean(t):
        return (sin(2 * t) - 2 * np.cos(2 * t) + 2 * exp(-t)) / 5

    result = fk.solve(fk.Smooth(dy="-y + sin(2*t)"), fk.Correlation("y", [0.5, 1], lag=0.4), method)
    assert_right(result, [mean(t) * mean(t + 0.4) + exp(-0.4) * (1 - exp(-2 * t)) / 2 for t in (0.5, 1)], 1e-3)


def test_a_fast_ripple_on_a_steady_load_is_followed():
    model = fk.Smooth(dy="1 + 0.01*sin(2000*t)", noise=1e-12)
    result = fk.solve(model, fk.Mean("y", 0.01), fk.MonteCarlo(2))
    assert result.value == pytest.approx(0.01 + 5e-6 * (1 - np.cos(20)), abs=1e-10)


def test_a_brief_pulse_is_not_stepped_over():
    model = fk.Smooth(dy="1e5*(abs(t - 0.7) < 1e-5)", noise=0)
    assert fk.solve(
        model, fk.Mean("y", 2), fk.MonteCarlo(backend="numpy", scheme="fixed", dt=0.1)
    ).value == pytest.approx(2)


@BOTH
def test_a_mass_bouncing_under_gravity_has_the_barometric_density(method):
    model = fk.Obstacle((0, inf), 1, stiffness=0, force=-2)
    assert_right(fk.solve(model, fk.Mean("x", inf), method), 1 / 4)


@BOTH
@pytest.mark.parametrize("model", [fk.Obstacle((-0.3, 0.2), 0.4), fk.ElastoPlastic(0.4)], ids=["impacts", "yielding"])
def test_damping_and_walls_dissipate_what_the_noise_brings(model, method):
    damped, at_walls = fk.solve(model, [fk.Mean("damping*y**2", inf), fk.DissipationRate()], method)
    errors = (damped.error + at_walls.error) * (1 if isinstance(method, fk.PDE) else 4)
    assert abs(damped.value + at_walls.value - 0.5) <= errors
    assert at_walls.value > 0.05


def test_energy_is_conserved_on_the_way_under_quadratic_damping():
    model = fk.Obstacle(0.25, 0.5, damping=0, force="-y*abs(y)", start=(0.25, 1))
    kept = fk.Functional(final="(x**2 + y**2)/2", integral="abs(y)**3")
    quantities = [fk.Mean(kept, 1), fk.DissipatedEnergy(1), fk.ImpactRate(1, min_speed=0.2)]
    pde, sampled = fk.solve(model, quantities, fk.PDE(3e-3)), fk.solve(model, quantities, SAMPLED)
    assert abs(pde[0].value + pde[1].value - (1.0625 / 2 + 0.5)) <= pde[0].error + pde[1].error
    for pair in zip(pde, sampled, strict=True):
        assert_agree(*pair)


def pulse_by_ode(hardening, horizon, bound=0.25, damping=0.1):
    """Phase by phase, with SciPy's event location."""
    time, state, plastic = 0.0, np.zeros(3), False  # x, y, z

    def slope(t, s):
        push = sin(pi * t) * (t < 1) - damping * s[1] - hardening * s[0] - (1 - hardening) * s[2]
        return s[1], push, 0 if plastic else s[1]

    def event(t, s):
        return -s[1] * s[2] if plastic else abs(s[2]) - bound - 1e-13

    event.terminal, event.direction = True, 1
    while time < horizon:
        part = solve_ivp(slope, (time, horizon), state, events=event, rtol=1e-11, atol=1e-13, max_step=0.05)
        time, state, plastic = part.t[-1], part.y[:, -1], not plastic
        state[2] = np.clip(state[2], -bound, bound)
    return state


@pytest.mark.parametrize("hardening", [0, 0.2])
def test_a_half_sine_pulse_without_noise_matches_an_ode_solver(hardening):
    model = fk.ElastoPlastic(0.25, 0.1, noise=0, force="sin(pi*t)*(t < 1)", hardening=hardening)
    results = fk.solve(model, [fk.Mean(name, 7) for name in "xyz"], fk.MonteCarlo())
    expected = pulse_by_ode(hardening, 7)
    assert abs(expected[0] - expected[2]) > 0.1
    np.testing.assert_allclose([result.value for result in results], expected, atol=1e-6)


def test_full_hardening_is_the_linear_oscillator():
    assert_right(
        fk.solve(fk.ElastoPlastic(0.25, hardening=1), fk.Variance("x", [2, inf]), SAMPLED),
        [linear_moments(2)[0, 0], 0.5],
    )


@pytest.mark.parametrize("method", [fk.PDE(), SAMPLED], ids=["pde", "mc"])
@pytest.mark.parametrize(
    "model",
    [
        fk.ElastoPlastic(0.25, envelope="exp(-t)"),
        fk.Obstacle(0.25, 0.5, force="sin(t)"),
        fk.Obstacle((0, inf), 0.5, stiffness=0),
        fk.Obstacle(0.25, 1, damping=0),
        fk.Smooth(dy="-y"),
        fk.Smooth(dy="-y + x"),
        fk.Smooth(dy="-y - x/(1 + x**4)"),
    ],
)
def test_a_stationary_state_that_does_not_exist_is_refused(model, method):
    with pytest.raises(ValueError, match="no stationary state"):
        fk.solve(model, fk.Mean("y**2" if isinstance(model, fk.ElastoPlastic) else "x**2", inf), method)


@BOTH
def test_a_free_mass_drifts_away_but_its_velocity_settles(method):
    energy, spread = fk.solve(fk.Smooth(dy="-2*y"), [fk.Mean("y**2", inf), fk.Variance("x", 1)], method)
    assert_right(energy, 1 / 4)
    assert_right(spread, linear_moments(1, damping=2, stiffness=0)[0, 0])
