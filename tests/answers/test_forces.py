"""Stiff, jumping, singular and periodic forces: right values, and refusals that are true."""

from math import acos, asin, atan, cos, erf, erfc, exp, inf, log1p, pi, sin, sqrt

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import i0, i1

import gpufk as fk
from tests.support import assert_agree, assert_right, slow

SAMPLED = fk.MonteCarlo(20_000, seed=1)
BOTH = pytest.mark.parametrize("method", [fk.PDE(), SAMPLED], ids=["pde", "mc"])
STIFF_STOP = fk.Smooth(dy="-y - x - 1e4*max(x-0.5,0)")
BROWNIAN = fk.Smooth(dx="0", dy="0")
CHOPRA = fk.ElastoPlastic(0.75, 0.6283222, 10 / 0.2533, noise=0, force="10/0.2533*sin(pi*t/0.6)*(t<0.6)")


def assert_within_its_error(result, exact, most, given_to=0.0):
    """Without noise the error is that of the steps: never 0, and yet small."""
    assert np.all(np.abs(result.value - np.array(exact)) <= result.error + given_to), (result, exact)
    assert np.all((result.error > 0) & (result.error < most)), result


@pytest.mark.parametrize(
    ("time", "method"),
    [(20, fk.MonteCarlo(seed=1)), (20, fk.MonteCarlo(10_000, 1)), (inf, SAMPLED), (inf, fk.PDE()), (20, fk.PDE(1e-2))],
)
def test_a_stiff_stop_keeps_equipartition(time, method):
    assert_right(fk.solve(STIFF_STOP, fk.Mean("y**2", time), method), 0.5, method.rtol)


@pytest.mark.slow
@pytest.mark.parametrize("method", [fk.PDE(1e-3), SAMPLED], ids=["pde", "mc"])
@pytest.mark.parametrize(
    "force",
    [
        "-1e3*max(x-0.5,0)",
        "-1e8*max(x-0.5,0)",
        "-1e7*sign(x)*max(abs(x)-0.3,0)**1.5",
        "-where(x < -0.2, 1e5*(x+0.2), 0)",
        "-exp(200*(x-0.5))",
        "-x**9",
        "-x**51",
        "1/(x+1)**13",
    ],
)
def test_so_does_any_steep_spring(force, method):
    assert_right(fk.solve(fk.Smooth(dy=f"-y - x + {force}"), fk.Mean("y**2", inf), method), 0.5, 1e-3)


@pytest.mark.parametrize("method", [fk.PDE(1e-2), fk.MonteCarlo(2000, 1)], ids=["pde", "mc"])
@pytest.mark.slow
def test_a_shaken_ball_on_a_stiff_floor_has_the_barometric_density(method):
    model = fk.Smooth(dy="-y - 9.81 + 1e6*max(-x, 0)", start=(0.1, 0))

    def total(power):
        return quad(lambda x: x**power * exp(-2 * (9.81 * x + 5e5 * min(x, 0) ** 2)), -0.01, 2, points=[0])[0]

    assert_right(fk.solve(model, fk.Mean("x", inf), method), total(1) / total(0), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("force", ["2e4*x*exp(-(x/0.01)**2)", "5*sin(100*x)", "-tanh(x/1e-4)"])
def test_steps_do_not_skip_a_narrow_shape_that_has_no_switch(force):
    assert_right(fk.solve(fk.Smooth(dy=f"-y - x + {force}", start=(0.5, 0)), fk.Mean("y**2", 10), SAMPLED), 0.5)


@pytest.mark.parametrize("method", [fk.PDE(0.02), slow(fk.MonteCarlo(seed=1))], ids=["pde", "mc"])
@pytest.mark.parametrize(
    ("force", "potential"),
    [
        ("-20*exp(-((x - 0.37)/0.002)**2)", lambda x: 0.02 * sqrt(pi) * erf((x - 0.37) / 0.002)),
        ("-20/(1 + ((x - 0.37)/0.002)**2)", lambda x: 0.04 * atan((x - 0.37) / 0.002)),
        slow("-100*(abs(x - 0.37) < 0.002)", lambda x: 100 * min(max(x - 0.368, 0), 0.004)),
    ],
)
def test_a_force_that_is_narrower_than_any_plain_grid_is_felt(force, potential, method):
    def total(power):
        return quad(lambda x: x**power * exp(-x * x - 2 * potential(x)), -7, 7, points=[0.36, 0.368, 0.372, 0.38])[0]

    result, exact = fk.solve(fk.Smooth(dy=f"-y - x + {force}"), fk.Mean("x", inf), method), total(1) / total(0)
    assert_right(result, exact, 0.02, largest_error=abs(exact) * (0.1 if isinstance(method, fk.MonteCarlo) else 0.02))


@pytest.mark.slow
def test_so_is_one_that_is_periodic():
    def total(power):
        def weight(x):
            return cos(x) ** power * exp(cos(x) - 0.5 * exp(-((sin(x / 2) - 0.3) ** 2) / 1e-4))

        return quad(weight, -2 * pi, 2 * pi, points=[2 * asin(0.3), 2 * pi - 2 * asin(0.3)], limit=200)[0]

    bump = "5e3*(sin(x/2) - 0.3)*cos(x/2)*exp(-(sin(x/2) - 0.3)**2/1e-4)"
    result = fk.solve(fk.Smooth(dy=f"-y - sin(x) + {bump}", noise=2**0.5), fk.Mean("cos(x)", inf), fk.PDE(1e-3))
    assert_right(result, total(1) / total(0), 1e-3)


@pytest.mark.parametrize(
    ("drift", "of", "potential"),
    [("-y - x - 2*(x > 0.3)", "x", lambda x: 2 * max(x - 0.3, 0)), ("-y - sign(y - 0.3)", "y", lambda y: abs(y - 0.3))],
)
def test_the_pde_places_a_jump_between_its_nodes(drift, of, potential):
    def total(power):
        return quad(lambda s: s**power * exp(-s * s - 2 * potential(s)), -7, 7, points=[0.3])[0]

    assert_right(fk.solve(fk.Smooth(dy=drift), fk.Mean(of, inf), fk.PDE(1e-3)), total(1) / total(0), 1e-3)


def test_dry_friction_gives_the_laplace_density():
    model = fk.Smooth(dx="0", dy="-sign(y)", noise=0.1)
    assert_right(fk.solve(model, fk.Mean("y**2", [10, inf]), fk.MonteCarlo(seed=1)), 0.1**4 / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "potential", "noise"),
    [
        ("-y - sign(y)", lambda y: y * y / 2 + abs(y), 0.1),
        ("-y - 0.3*sign(y - 0.5)", lambda y: y * y / 2 + 0.3 * abs(y - 0.5), 1),
        ("0.5 - where(y > 0, 1, -1)", lambda y: abs(y) - y / 2, 0.3),
        ("-tanh(y/1e-3)", lambda y: abs(y) + 1e-3 * log1p(exp(-2e3 * abs(y))), 0.1),
        ("-sign(y)*abs(y)**0.3", lambda y: abs(y) ** 1.3 / 1.3, 1),
    ],
)
def test_other_laws_of_friction_give_their_densities(drift, potential, noise):
    def total(power):
        return quad(lambda y: y**power * exp(-2 * potential(y) / noise**2), -9, 9, points=[-0.1, 0, 0.1, 0.5])[0]

    result = fk.solve(fk.Smooth(dx="0", dy=drift, noise=noise), fk.Mean("y**2", min(80 * noise**2, 15)), SAMPLED)
    assert_right(result, total(2) / total(0))


@pytest.mark.slow
def test_a_mass_on_a_rough_table_diffuses_at_de_gennes_rate():
    assert_right(fk.solve(fk.Smooth(dy="-sign(y)"), fk.GrowthRate("y"), SAMPLED), 5 / 4)


@pytest.mark.parametrize(
    ("model", "time", "backend"),
    [
        (fk.Smooth(dy="-x - 0.3*sign(y)", noise=0, start=(2, 0)), 2000, "cpu"),
        (fk.Smooth(dy="-x - 0.3*y/abs(y)", noise=0, start=(2, 0)), 12, "numpy"),
        slow(fk.ElastoPlastic(5, 0, noise=0, start=(2, 0), force="-0.3*sign(y)"), 50, "cpu"),
        slow(fk.Obstacle(5, 0.5, 0, noise=0, start=(2, 0), force="0.3*(y < 0) - 0.3*(0 < y)"), 50, "cpu"),
    ],
)
def test_a_body_that_friction_holds_sticks(model, time, backend):
    position, speed = fk.solve(model, [fk.Mean("x", time), fk.Mean("y", time)], fk.MonteCarlo(backend=backend))
    assert_within_its_error(position, -0.2, 1e-8)
    assert speed.value == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "quantity", "exact"),
    [
        (fk.Smooth(dy="-x - sign(y - 0.2)", noise=0, start=(0, 0.2)), fk.Mean("x", [3, 6]), [0.6, 1 + 0.2 * sin(1)]),
        (
            fk.Smooth(dy="sin(t)*(t < pi) - 0.5*sign(y)", noise=0),
            fk.Mean("y", [0.4, 2, 10]),
            [0, cos(pi / 6) - cos(2) - (2 - pi / 6) / 2, 0],
        ),
        (
            fk.System({"x": "y", "y": "-x - sign(y - 0.2)", "a": "x - a"}, start={"y": 0.2}),
            fk.Mean("x", [3.1, 5.7, 6]),
            [0.62, 1 + 0.2 * sin(0.7), 1 + 0.2 * sin(1)],
        ),
    ],
    ids=["on a belt", "sliding block", "a system on a belt"],
)
def test_a_body_slips_when_the_force_outgrows_the_friction(model, quantity, exact):
    assert_within_its_error(fk.solve(model, quantity, SAMPLED), exact, 1e-5)


def test_weak_noise_makes_a_held_body_creep():
    model = fk.Smooth(dy="-x - 0.3*sign(y)", noise=0.01, start=(2, 0))
    assert fk.solve(model, fk.Mean("x", 200), fk.MonteCarlo(4000, 1)).value == pytest.approx(-0.146, abs=1.5e-3)


@pytest.mark.parametrize(
    ("quantity", "exact"),
    [
        (fk.Crossing("y>1", 1, 1), erfc(sqrt(0.5))),
        slow(fk.Crossing("where(y > 1, 3, 0)", 2, 1), erfc(sqrt(0.5))),
        slow(fk.Crossing("max(y, 0)", 0.1, 1), erfc(0.1 * sqrt(0.5))),
        slow(fk.ExitTime("y > 1 or y < -2", 1), 2),
        slow(fk.Variance(fk.Functional(integral="y > 0"), 1), 1 / 8),  # the arcsine law
    ],
)
def test_switches_in_observables_are_events(quantity, exact):
    assert_right(fk.solve(BROWNIAN, quantity, fk.MonteCarlo(seed=1)), exact)


@pytest.mark.parametrize(
    ("model", "quantity", "exact"),
    [
        (fk.Smooth(dy="-9.81", noise=0, start=(10, 0)), fk.ExitTime("x-10", 10), sqrt(20 / 9.81)),
        (fk.Smooth(noise=0, start=(1, 0)), fk.Mean("x", 2), (cos(3**0.5) + sin(3**0.5) / 3**0.5) / exp(1)),
        (
            fk.Smooth(dy="-9.81 + 1e6*max(-x, 0)", noise=0, start=(1, 0)),
            fk.Mean("y**2/2 + 9.81*x + 5e5*max(-x, 0)**2", 20),
            9.81,
        ),
        slow(fk.Smooth(dy="-x", noise=0, start=(1, 0)), fk.Mean(fk.Functional(integral="x > 0.999"), 6), acos(0.999)),
    ],
    ids=["free fall", "linear", "ball on a stiff floor", "time above a level"],
)
def test_without_noise_the_error_is_that_of_the_steps(model, quantity, exact):
    assert_within_its_error(fk.solve(model, quantity, SAMPLED), exact, 1e-5)


def test_chopras_pulse():
    end, peak = fk.solve(CHOPRA, [fk.Mean("x", 1), fk.Crossing("x", [2.233839, 2.233842], 1)])
    assert_within_its_error(end, 1.26714351, 1e-5, given_to=5e-9)
    assert peak.value.tolist() == [1, 0]


@pytest.mark.slow
def test_chaos_without_noise_says_that_nothing_is_sure():
    with pytest.warns(fk.AccuracyWarning, match="neither the value nor its error is sure"):
        fk.solve(fk.Smooth(dy="-0.05*y - x**3 + 7.5*cos(t)", noise=0, start=(3, 4)), fk.Mean("x", 400), SAMPLED)


@pytest.mark.slow
def test_paths_may_diverge_once_their_event_has_come():
    model = fk.Smooth(dy="-y - x + x**2", noise=0.5)
    time = fk.solve(model, fk.ExitTime("max(x,0)", 2), SAMPLED)
    assert abs(time.value - 41.4) < 3 * np.hypot(time.error, 0.4)
    # Escapes are rare enough to come at a steady rate, after a start of a few periods.
    crossed = fk.solve(model, fk.Crossing("max(x,0)", 2, 40), SAMPLED)
    assert crossed.value == pytest.approx(1 - exp(-(40 - 5) / (41.4 - 5)), abs=0.02)


@pytest.mark.parametrize("method", [fk.PDE(1e-2), slow(fk.PDE()), SAMPLED], ids=["coarse", "pde", "mc"])
def test_a_pole_that_repels_is_a_wall(method):
    model = fk.Smooth(dy="-y - x + 2/x", noise=2**0.5, start=(1, 0))
    assert_right(fk.solve(model, fk.Mean("x", inf), method), 2 * sqrt(2 / pi), method.rtol)


@pytest.mark.slow
def test_so_is_one_too_weak_for_any_step_to_feel():
    model = fk.Smooth(dy="-y - x + 1e-4/x", noise=2**0.5, start=(1, 0))
    assert_right(fk.solve(model, fk.Mean("x", inf), SAMPLED), sqrt(2 / pi) * (1 + 1e-4 * np.log(2)))


@pytest.mark.parametrize("method", [fk.PDE(1e-2), SAMPLED], ids=["pde", "mc"])
def test_a_pole_that_the_motion_falls_into_is_named(method):
    with pytest.raises(ValueError, match="pole at x = 1,"):
        fk.solve(fk.Smooth(dy="-0.5*y - x + 0.1/(1 - x)**2", noise=0.3), fk.Mean("x", 50), method)
    with pytest.raises(ValueError, match=r"pole.* at the start x = 0"):
        fk.solve(fk.Smooth(dy="-y - x + 1/x"), fk.Mean("x", 1), method)


@pytest.mark.parametrize("method", [fk.PDE(1e-2), SAMPLED], ids=["pde", "mc"])
def test_a_pole_in_the_velocity_is_named(method):
    with pytest.raises(ValueError, match="pole at y = 0,"):
        fk.solve(fk.Smooth(dx="0", dy="-y + 1/y", start=(0, 1)), fk.Mean("y", 5), method)


def test_the_pde_names_a_pole_that_moves_and_keeps_its_cuts_short_of_a_far_one():
    with pytest.raises(ValueError, match=r"pole.* x = 0:.*MonteCarlo"):
        fk.solve(fk.Smooth(dy="-y - x + 1/(x - 0.2*sin(t))", start=(1, 0)), fk.Mean("x", 5), fk.PDE(1e-2))
    assert_right(fk.solve(fk.Smooth(dy="-y - x + 0.01/(6 - x)**2"), fk.Mean("y**2", inf), fk.PDE()), 0.5)


@pytest.mark.slow
def test_pull_in_is_a_crossing_short_of_the_pole():
    model, quantity = fk.Smooth(dy="-0.5*y - x + 0.1/(1 - x)**2", noise=0.3), fk.Crossing("x", 0.9, 20)
    assert_agree(fk.solve(model, quantity, fk.PDE(1e-2)), fk.solve(model, quantity, SAMPLED))


@BOTH
def test_a_pendulum_settles_in_its_angle_but_not_in_its_turns(method):
    pendulum = fk.Smooth(dy="-y - sin(x)", noise=2**0.5)
    assert_right(fk.solve(pendulum, fk.Mean("cos(x)", inf), method), i1(1) / i0(1))
    for quantity in (fk.Mean("x**2", inf), fk.Density(inf)):
        with pytest.raises(ValueError, match="periodic and does not confine"):
            fk.solve(pendulum, quantity, method)
    with pytest.raises(ValueError, match="drifting away"):
        fk.solve(fk.Smooth(dy="-y - sin(x) - sin(2**0.5*x)"), fk.Mean("x**2", inf), method)


@pytest.mark.slow
def test_the_methods_agree_on_a_tilted_washboard():
    model = fk.Smooth(dy="0.5 - y - sin(x) + 0.3*cos(3*x/2)", start=(20, 0))
    quantities = [fk.Mean("y", [3, inf]), fk.Mean("sin(x/2)", inf), fk.GrowthRate("y")]
    for pair in zip(fk.solve(model, quantities, fk.PDE(1e-3)), fk.solve(model, quantities, SAMPLED), strict=True):
        assert_agree(*pair)


WEAKLY_SHAKEN = fk.Smooth(dy="-10*y + 100*x - 100*x**3 + 42*cos(t)", noise=0.123, start=(1, 0))


@pytest.mark.parametrize(
    ("model", "quantity", "reason"),
    [
        (fk.Smooth(noise=0, start=(1, 0)), fk.Mean("x", 2), "needs noise"),
        (fk.Smooth(envelope="t > 3", start=(1, 0)), fk.Mean("x", 2), "needs noise"),
        (fk.Smooth(noise=0, start=(0, 1)), fk.ExitTime("x", 0.3), "needs noise"),
        (CHOPRA, fk.Mean("x", 1), "needs noise"),
        (WEAKLY_SHAKEN, fk.Mean("x", pi), "too weak"),
    ],
)
def test_the_pde_refuses_no_noise_and_weak_noise_before_any_grid(model, quantity, reason, monkeypatch):
    monkeypatch.setattr("gpufk.pde.job.solve_problem", lambda *_: pytest.fail("a grid was begun"))
    with pytest.raises(ValueError, match=rf"{reason}.*MonteCarlo") as refusal:
        fk.solve(model, quantity, fk.PDE(1e-2))
    assert type(refusal.value) is ValueError


def test_monte_carlo_takes_the_weak_noise():
    result = fk.solve(WEAKLY_SHAKEN, fk.Mean("x", pi), fk.MonteCarlo(5000, 1))
    assert abs(result.value - 0.57274) < 4 * result.error + 3e-5
    without_noise = solve_ivp(lambda t, s: (s[1], -10 * s[1] + 100 * (s[0] - s[0] ** 3) + 42 * cos(t)), (0, pi), (1, 0))
    assert result.value == pytest.approx(without_noise.y[0, -1], abs=0.01)


def test_grids_that_do_not_agree_are_not_vouched_for(set_budget):
    set_budget(graded_resolutions=(4, 6, 8), element_levels=((1, 1), (1, 1), (2, 1), (3, 1)), mesh_adaptations=0)
    with pytest.warns(fk.AccuracyWarning, match="neither the value nor its error can be trusted"):
        fk.solve(STIFF_STOP, fk.Mean("y**2", inf), fk.PDE())
    assert type(fk.solve(STIFF_STOP, fk.Mean("y**2", inf)).method) is fk.MonteCarlo


@pytest.mark.parametrize("method", [fk.PDE(), fk.MonteCarlo(100, 1, "fixed", 0.1, backend="numpy")], ids=["pde", "mc"])
def test_a_refusal_shows_no_private_name(method):
    with pytest.raises(ValueError, match="blow up") as refusal:
        fk.solve(fk.Smooth(dy="-y - x + x**2"), fk.Mean("x", 100), method)
    assert type(refusal.value) is ValueError
    assert refusal.value.__context__ is None or refusal.value.__suppress_context__


def test_a_start_high_up_in_the_only_well_is_behind_no_barrier():
    result = fk.solve(fk.Smooth(dy="-y - x**3", start=(3, 0)), fk.Mean("y**2", inf), fk.MonteCarlo(2000, 1))
    assert "warnings" not in result.info
    assert_right(result, 0.5)
