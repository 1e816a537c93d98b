"""Optimal stopping and control, against closed forms, and played by paths."""

from math import e, inf, sqrt

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import gpufk as fk

from ..support import assert_agree, assert_right, brownian, slow, spectral_cases


@pytest.mark.parametrize(("sigma", "discount"), [(1, 0.5), (0.003, 40)])
def test_stopping_a_brownian_motion(sigma, discount):
    result, threshold = fk.solve(brownian(sigma), fk.OptimalStopping("max(y, 0)", discount)), sigma / sqrt(2 * discount)
    assert_right(result, threshold / e)
    y, stop = result.parts["stop"].axes["y"], result.parts["stop"].value
    assert np.all(stop[y > 1.02 * threshold] == 1) and np.all(stop[y < 0.98 * threshold] == 0)


def test_a_state_that_no_reward_depends_on_is_left_out():
    result = fk.solve(fk.Smooth(dy="0"), fk.OptimalStopping("max(y, 0)", 0.5, [30, inf]))
    assert_right(result, [1 / e] * 2)
    assert list(result.parts["stop"].axes) == ["time", "y"]


def test_an_american_put():
    """Longstaff and Schwartz's case S = 36, σ = 0.4, T = 1, by a binomial tree."""
    up, rate, values = np.exp(0.4 / sqrt(steps := 8000)), np.exp(0.06 / steps), 0
    chance = (rate - 1 / up) / (up - 1 / up)
    for n in range(steps, -1, -1):
        held = 0 if n == steps else (chance * values[1:] + (1 - chance) * values[:-1]) / rate
        values = np.maximum(40 - 36 * up ** np.arange(-n, n + 1, 2.0), held)
    share = fk.System({"s": "0.06*s + 0.4*s*w"}, loads={"w": 1}, start={"s": 36}, calculus="ito")
    assert_right(fk.solve(share, fk.OptimalStopping("max(40 - s, 0)", 0.06, 1)), values[0])


def test_a_running_reward_and_a_start_in_the_region():
    waits = fk.solve(brownian(), fk.OptimalStopping("0", 0.5, 2, integral="1"))
    assert_right(waits, 2 * (1 - 1 / e))
    for method in fk.PDE(), fk.MonteCarlo(1000, 1):
        assert fk.solve(brownian(start={"y": 2}), fk.OptimalStopping("max(y, 0)", 0.5), method).value == pytest.approx(
            2
        )


@pytest.mark.parametrize(
    ("damping", "stiffness", "effort", "discount"),
    [
        (1, 1, 0.2, 0),
        (0, 1, 0.2, 0.3),
        slow(0, 0, 1, 0),
        slow(-1, -1, 0.01, 0),
        slow(0.02, 1, 1e-3, 0),
        slow(-1, 1, 10, 0),
    ],
)
def test_the_riccati_equation(damping, stiffness, effort, discount):
    matrix = np.array([[0, 1], [-stiffness, -damping]]) - discount / 2 * np.eye(2)
    cost = solve_continuous_are(matrix, np.array([[0], [1]]), np.diag([1, 0.5]), effort)
    model = fk.Smooth(dy=f"-({damping})*y - ({stiffness})*x")
    result = fk.solve(model, fk.OptimalControl("x**2 + 0.5*y**2", effort=effort, discount=discount))
    assert_right(result, cost[1, 1] / (discount or 1))
    x, y = result.parts["control"].axes.values()
    exact = -(cost[1, 0] * x[:, None] + cost[1, 1] * y) / effort
    assert np.abs(result.parts["control"].value - exact).max() < 0.01 * exact.max()


@pytest.mark.parametrize(("sigma", "limit"), [(1, 1), (0.01, 3)])
def test_bang_bang_control_of_a_brownian_motion(sigma, limit):
    result = fk.solve(brownian(sigma), fk.OptimalControl("y**2", limit))
    assert_right(result, sigma**4 / (2 * limit**2))  # Laplace's density
    y, force = result.parts["control"].axes["y"], result.parts["control"].value
    assert np.array_equal(force[np.abs(y) > 1e-6 * y.max()], -limit * np.sign(y[np.abs(y) > 1e-6 * y.max()]))


def test_the_reference_value_of_control():
    ((model, quantity, value, _),) = spectral_cases("control")
    assert_right(fk.solve(model, quantity), value)


@pytest.mark.parametrize(
    ("model", "quantity"),
    [
        (brownian(), fk.OptimalStopping("max(y, 0)", 0.5, [0.5, inf])),
        slow(brownian(start={"y": fk.Normal(0, 1)}), fk.OptimalStopping("abs(y)*exp(-t)", 0, 3, integral="-0.1")),
        slow(fk.Obstacle(0.25, 0.5), fk.OptimalStopping("max(y, 0)", 0.5)),
        slow(fk.ElastoPlastic(0.25), fk.OptimalStopping("y**2", 0.5, 2)),
        slow(*spectral_cases("control")[0][:2]),
        slow(fk.Smooth(dy="-0.1*y - x"), fk.OptimalControl("x**2", limit=0.5, discount=0.3)),
        slow(fk.Smooth(dy="-0.3*y - sin(x)"), fk.OptimalControl("1 - cos(x)", effort=1)),
        slow(fk.Smooth(noise=fk.OrnsteinUhlenbeck(1, 0.5)), fk.OptimalControl("x**2", effort=0.5)),
        slow(
            fk.System({"a": "b - a + w", "b": "v - b"}, loads={"w": 1, "v": 1}),
            fk.OptimalControl("a**2", effort=1, on="b"),
        ),
    ],
)
def test_paths_earn_what_the_policy_promises(model, quantity):
    played = fk.solve(model, quantity, fk.MonteCarlo(20_000, 1))
    assert_agree(fk.solve(model, quantity, fk.PDE(1e-3)), played)
    assert np.all(played.error < 0.02 * played.value) and played.parts


@pytest.mark.slow
def test_a_policy_plays_alike_on_numpy():
    quantity = fk.OptimalControl("x**2", effort=1, discount=2)
    compiled, plain = (
        fk.solve(fk.Smooth(), quantity, fk.MonteCarlo(200, 1, "fixed", 0.02, backend=name)) for name in ("cpu", "numpy")
    )
    assert compiled.value == pytest.approx(plain.value, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "quantity", "method", "message"),
    [
        (fk.Smooth(), lambda: fk.OptimalControl("x**2"), None, "neither effort nor limit"),
        (fk.Smooth(), lambda: fk.OptimalStopping("x", 0), None, "wait for ever"),
        (fk.Smooth(envelope="t"), lambda: fk.OptimalControl("x**2", 1), None, "may depend on t"),
        (fk.Smooth(), lambda: fk.OptimalControl("x**2", 1), fk.PDE(resolution=20), "drop resolution"),
        (fk.Smooth(), lambda: fk.OptimalControl("x**2", 1, on="v"), None, "no state"),
        slow(fk.Smooth(dy="x"), lambda: fk.OptimalControl("x**2", 0.1), None, "may be infinite"),
        (
            fk.System({"a": "b - a + w", "b": "v - b"}, loads={"w": 1, "v": 1}),
            lambda: fk.OptimalControl("a**2", 1),
            None,
            "name it",
        ),
        (
            fk.Smooth(noise=fk.KanaiTajimi(1, 5, 0.5)),
            lambda: fk.OptimalControl("x**2", 1),
            None,
            "needs the PDE's policy",
        ),
        (fk.Smooth(), lambda: fk.OptimalControl("x**2", 1), fk.PathIntegration(), "gives no OptimalControl"),
    ],
)
def test_a_question_with_no_answer_is_refused(model, quantity, method, message):
    with pytest.raises(ValueError, match=message):
        fk.solve(model, quantity(), method)


@pytest.mark.slow
def test_a_reward_that_outgrows_its_discount_gives_no_number():
    with pytest.raises(fk.SolverError, match="may be infinite"):
        fk.solve(brownian(), fk.OptimalStopping("exp(2*y)", 0.5))
