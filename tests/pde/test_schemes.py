"""The order of each scheme, and that its error stays honest at a fixed resolution or step."""

from math import inf

import numpy as np
import pytest

import gpufk as fk
from gpufk.accuracy.extrapolation import extrapolate
from gpufk.analysis.structure import dynamics_of
from tests.support import gibbs_mean, linear_moments

YIELDING = fk.ElastoPlastic(0.25)


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(
    ("scheme", "of", "exact", "sizes", "expected"),
    [
        ("graded", "plastic", 0.46468817, (16, 24, 48), 2),
        ("upwind", "y**2", 0.42076346, (25, 50, 100), 1),
    ],
)
def test_order_in_space(scheme, of, exact, sizes, expected):
    results = [fk.solve(YIELDING, fk.Mean(of, inf), fk.PDE(scheme=scheme, resolution=n)) for n in sizes]
    errors = np.array([result.value for result in results]) - exact
    assert order(sizes, errors) == pytest.approx(expected, abs=0.35)
    for size, error, result in zip(sizes, errors, results, strict=True):
        assert abs(error) <= result.error <= 12 * abs(error)
        assert result.info["grid"] == [2 * size + 1] * 2


def test_implicit_euler_is_of_first_order_and_says_so():
    steps, exact = np.array([0.1, 0.05, 0.025]), linear_moments(1)[1, 1]
    results = [fk.solve(fk.Smooth(), fk.Mean("y**2", 1), fk.PDE(1e-3, resolution=8, dt=dt)) for dt in steps]
    errors = np.array([result.value for result in results]) - exact
    assert order(1 / steps, errors) == pytest.approx(1, abs=0.1)
    assert [result.info["steps"] for result in results] == [10, 20, 40]
    assert all(abs(error) <= result.error for error, result in zip(errors, results, strict=True))


def test_default_time_steps_are_of_fourth_order():
    from gpufk import backends
    from gpufk.analysis.functionals import PathFunctional
    from gpufk.pde.domain.choice import domain_for
    from gpufk.pde.evaluation.grid_space import GridSpace
    from gpufk.pde.evaluation.requests import Moment
    from gpufk.pde.evaluation.stepping import Stepping
    from gpufk.pde.evaluation.transient import evaluate_transient
    from gpufk.pde.grids.grid import build_grid
    from gpufk.services.context import Context

    dynamics = dynamics_of(fk.Smooth())
    space = GridSpace(
        dynamics, build_grid(dynamics, domain_for(dynamics, 8), "graded", 16), backends.get("numpy"), "direct", 1e-12
    )
    request = Moment(PathFunctional(dynamics.observable("y**2")), times=(1.0,))
    clocks = [Stepping(1, splits=splits, chosen={"forward": [(0.0, 0.25, 4)]}) for splits in (1, 2, 4)]
    values = [evaluate_transient(space, [request], stepping, Context())[0].value[0] for stepping in clocks]
    assert order((1, 2, 4), np.array(values) - linear_moments(1)[1, 1]) == pytest.approx(4, abs=0.3)


def test_a_whole_curve_in_any_order_comes_from_few_steps():
    times = np.random.default_rng(0).permutation(np.linspace(0, 3, 301))
    result = fk.solve(fk.Smooth(), fk.Mean("x**2", times))
    assert np.all(np.abs(result.value - [linear_moments(time)[0, 0] for time in times]) <= result.error)
    assert result.error.max() < 5e-5
    assert result.info["steps"] < 100


def test_the_papers_scheme_gives_its_printed_probability():
    method = fk.PDE(scheme="upwind", resolution=800, velocity_limit=3, discount=1e-3)
    result = fk.solve(fk.ElastoPlastic(0.5), fk.Mean("abs(z) >= bound", inf), method)
    assert round(result.value, 3) == 0.289
    assert abs(result.value - 0.28048523) <= result.error


@pytest.mark.parametrize(
    ("option", "cause"),
    [({"velocity_limit": 0.6}, "cuts"), ({"velocity_limit": 1.5}, "cuts"), ({"discount": 0.05}, "discount")],
)
def test_the_error_covers_a_close_cut_and_a_large_discount(option, cause):
    with pytest.warns(fk.AccuracyWarning, match=f"mostly from the {cause}"):
        result = fk.solve(YIELDING, fk.Mean("y**2", inf), fk.PDE(**option))
    assert 1e-3 < abs(result.value - 0.42076346) <= result.error


def test_upwind_refines_itself_too():
    result = fk.solve(fk.Obstacle(0.25, 0.5), fk.Mean("y**2", inf), fk.PDE(1e-3, "upwind"))
    assert abs(result.value - 0.27530218) <= result.error <= 2.8e-4


@pytest.mark.parametrize("power", [0.5, 1, 1.5, 2, 3, 4])
def test_extrapolation_bounds_the_error_at_any_order(power):
    sizes = np.array([10, 20, 40])
    value, error = extrapolate(sizes, (1 + sizes ** -float(power))[:, None], high_order=True, rough=False)
    assert abs(value[0] - 1) <= error[0]


@pytest.mark.slow
def test_the_nonlinear_monte_carlo_step_is_of_weak_order_two():
    exact, steps = gibbs_mean(lambda x: x * x, lambda x: x * x / 2 + x**4 / 4), np.array([0.4, 0.2])
    model, quantity = fk.Smooth(dy="-y - x - x**3"), fk.Mean("x**2 + y**2", 8)
    values = [fk.solve(model, quantity, fk.MonteCarlo(2 * 10**6, 1, "fixed", dt)).value for dt in steps]
    assert order(1 / steps, np.array(values) - exact - 0.5) == pytest.approx(2, abs=0.4)


@pytest.mark.slow
def test_the_fixed_step_at_a_bound_is_of_order_one():
    steps = np.array([0.16, 0.08, 0.04])
    values = [fk.solve(YIELDING, fk.Mean("plastic", 4), fk.MonteCarlo(10**6, 1, "fixed", dt)).value for dt in steps]
    assert order(1 / steps, np.array(values) - 0.46464463) == pytest.approx(1, abs=0.3)
