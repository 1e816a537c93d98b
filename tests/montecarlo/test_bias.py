"""Monte Carlo's measurement of its own bias, and its errors where paths show nothing."""

from dataclasses import replace
from math import inf, sqrt

import numpy as np
import pytest

import gpufk as fk
from gpufk.montecarlo import bias
from gpufk.montecarlo.batches import tally_all
from gpufk.running.task import Task
from gpufk.services.context import Context
from tests.support import assert_right, slow

YIELDING, PLASTIC, PLASTIC_AT_4 = fk.ElastoPlastic(0.25), fk.Mean("plastic", 4), 0.46464463
STOP, ENERGY = fk.Smooth(dy="-y - x - 300*max(x-0.5,0)"), fk.Mean("y**2", 10)
WALL_IN_A_LAYER = 0.8 / (2 * np.exp(0.6) - 1)  # the mean under exp(−2|y|), above −0.3


def beside_another(dy, dx, *constraints):
    """A mass that takes the general step, because it is not alone."""
    equations = {"x": dx, "y": f"{dy} + w", "other": "-other + p"}
    return fk.System(equations, loads={"w": 1, "p": 1}, constraints=constraints)


@pytest.fixture
def blind_rules(monkeypatch):
    """Steps that know of no switch, so that only the measurement can find a stop."""
    monkeypatch.setattr("gpufk.montecarlo.variant.switches_of", lambda *_: ())


@pytest.mark.parametrize(
    ("model", "quantity", "exact", "paths"),
    [
        (YIELDING, PLASTIC, PLASTIC_AT_4, 1000),
        slow(fk.Obstacle(0.25, 0), fk.Mean("y**2", 5), 0.22983421, 1000),
        slow(YIELDING, PLASTIC, PLASTIC_AT_4, 10_000),
        slow(fk.Obstacle(0.25, 0), fk.Mean("y**2", 5), 0.22983421, 10_000),
        slow(STOP, ENERGY, 0.5, 3000),
        slow(fk.Smooth(dx="0", dy="-sign(y)"), fk.Mean("y**2", 20), 0.5, 1000),
        slow(fk.Smooth(dx="0", dy="0"), fk.Crossing("y > 1", 1, 1), 0.31731051, 10_000),
        slow(fk.Smooth(dy="0"), fk.ExitTime("x", 0.5), 1.456442, 10_000),
        slow(beside_another("0", "y"), fk.ExitTime("x", 0.5), 1.456442, 10_000),
        slow(beside_another("-y - x", "y", fk.Impact("x", "y", 0.25, 0)), fk.Mean("y**2", 5), 0.22983421, 3000),
        slow(
            beside_another("-y - x", "y", fk.Clamp("x", 0.25)),
            fk.Mean("x*y > 0 and abs(x) >= 0.25", 4),
            PLASTIC_AT_4,
            3000,
        ),
        slow(beside_another("-sign(y)", "0"), fk.Mean("y**2", 20), 0.5, 1000),
        slow(beside_another("-sign(y)", "0", fk.Clamp("y", (-0.3, inf))), fk.Mean("y", 15), WALL_IN_A_LAYER, 1000),
        slow(beside_another("-1", "0", fk.Clamp("y", (0, inf))), fk.Mean("y", 15), 0.5, 3000),
        slow(
            fk.System({"s": "s*w"}, {}, {"w": 0.5}, {"s": 1}, (), "stratonovich"), fk.Mean("s", 2), np.exp(0.25), 10_000
        ),
    ],
)
def test_the_steps_that_pass_have_a_bias_under_a_third_of_the_error(model, quantity, exact, paths, monkeypatch):
    """Many paths, with the steps of few, resolve the bias to a twentieth of that error."""
    passed, run = [], bias.PlainSampler.run

    def note(check, *arguments):
        checked = run(check, *arguments)
        passed.append(check.plan.run_at(checked.refinement))
        return checked

    monkeypatch.setattr(bias.PlainSampler, "run", note)
    result = fk.solve(model, quantity, fk.MonteCarlo(paths, 1))
    many = tally_all(replace(passed[-1], paths=400 * paths), "cpu", Context(), None).tally
    assert abs(result.info["step_bias"]) <= result.error / 3
    assert abs(many.mean[0] - exact) < 20 * many.standard_error[0] / 3


def test_the_measurement_alone_finds_a_stop(blind_rules):
    method = fk.MonteCarlo(5000, 1)
    first_guess = Task(STOP, {"": ENERGY}, method, "").parts[0].job._plan(method.paths)[0].run_at(0)
    unchecked = tally_all(first_guess, "cpu", Context(), None).tally
    assert abs(unchecked.mean[0] - 0.5) > 4 * unchecked.standard_error[0]
    result = fk.solve(STOP, ENERGY, method)
    assert_right(result, 0.5)
    assert abs(result.info["step_bias"]) <= result.error / 3


def test_a_bias_that_cannot_be_brought_down_is_a_warning(blind_rules, set_budget):
    set_budget(step_refinements=0)
    with pytest.warns(fk.AccuracyWarning, match="leaves it out"):
        fk.solve(STOP, ENERGY, fk.MonteCarlo(5000, 1))


def test_refined_steps_give_the_same_bits_for_any_threads_and_after_a_restart(blind_rules, monkeypatch, tmp_path):
    def numbers(threads, **options):
        monkeypatch.setenv("GPUFK_THREADS", threads)
        result = fk.solve(STOP, ENERGY, fk.MonteCarlo(5000, 1), **options)
        return result.value, result.error, result.info["step_bias"]

    unbroken, runs = numbers("1"), []

    def interrupted(*arguments):
        if len(runs) == 2:
            raise KeyboardInterrupt
        runs.append(tally_all(*arguments))
        return runs[-1]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(bias, "tally_all", interrupted)
        numbers("3", checkpoint=tmp_path)
    assert numbers("2", checkpoint=tmp_path) == unbroken


@pytest.mark.parametrize(("dt", "paths"), [(0.02, 500_000), (0.2, 500_000)])
def test_the_bias_of_a_fixed_step_is_measured_and_shown(dt, paths):
    result = fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(paths, 1, "fixed", dt))
    measured, doubt = result.info["step_bias"], np.hypot(result.info["step_bias_error"], result.error)
    assert measured > 2 * result.info["step_bias_error"]
    assert abs(result.value - measured - PLASTIC_AT_4) < 3 * doubt
    assert dt > 0.1 or "shorten dt" in repr(result)


def test_the_bias_has_the_shape_of_the_value_and_is_saved_with_it(tmp_path):
    quantities = [fk.Crossing("x", [0.5, 1], [0, 1, 2]), fk.Density([1, 2], bins=3), fk.ExitTime("x", [0.5, 0.4])]
    results = fk.solve(fk.Smooth(), quantities, fk.MonteCarlo(500, 1, backend="numpy"))
    results.save(tmp_path / "saved.json")
    for result, loaded in zip(results, fk.load(tmp_path / "saved.json"), strict=True):
        assert np.shape(result.info["step_bias"]) == result.value.shape
        assert loaded.info == result.info


@pytest.mark.parametrize(
    ("model", "quantity"),
    [
        (fk.Smooth(), fk.Crossing("x", 4.3, 1)),
        (fk.Smooth(), fk.Mean("max(x - 6, 0)", 1)),
        (fk.Smooth(), fk.Mean(fk.Functional(integral="x > 6"), 1)),
        (fk.Obstacle(6, 0.5), fk.ImpactRate(1, min_speed=0.1)),
        (fk.ElastoPlastic(6), fk.Variance("delta", 1)),
        (fk.ElastoPlastic(6), fk.DissipatedEnergy(1)),
    ],
)
def test_an_event_that_no_path_saw_has_an_upper_bound_and_advice(model, quantity):
    with pytest.warns(fk.AccuracyWarning, match=r"upper bound of 0\.003.*more paths"):
        result = fk.solve(model, quantity, fk.MonteCarlo(1000, 1, backend="numpy"))
    assert result.value == 0 < result.error
    assert result.info["upper_bound"] == pytest.approx(3e-3, rel=0.01)


def test_a_level_unseen_among_others_is_a_note_and_no_warning():
    result = fk.solve(fk.Smooth(), fk.Crossing("x", [0.5, 4.3], 1), fk.MonteCarlo(1000, 1, backend="numpy"))
    assert result.error[1] == result.info["upper_bound"]
    assert "< 0.003" in repr(result)
    assert "more paths" in repr(result)


def test_only_what_is_exact_has_no_error():
    quantities = [fk.Mean("y", 0), fk.Mean("3", 1), fk.Crossing("x", [0.1, 0.3], 1), fk.Variance("y", 0.5)]
    quantities.append(fk.Correlation("y", 0, lag=1))
    model = fk.Obstacle(0.25, 0.5, start=(0.2, 0), envelope="t > 0.5")
    *exact, before_the_noise = fk.solve(model, [*quantities, fk.Mean("y", 0.5)], fk.MonteCarlo(50, 1, backend="numpy"))
    assert [np.max(result.error) for result in exact] == [0] * 5
    assert 0 < before_the_noise.error < 1e-5


@pytest.mark.parametrize(("noise", "largest_error"), [(0, 1e-5), (1, 1e-3)])
def test_a_state_that_no_noise_reaches_has_the_error_of_its_steps(noise, largest_error):
    """Beside a noisy state it is held to 1e-3 by design, or all paths would take the steps that one path can afford.

    The value must be within 1e-5 all the same.
    """
    model = fk.Smooth(dx="-x**3", dy="-y", noise=noise, start=(1, 0))
    result, spread = fk.solve(
        model, [fk.Mean("x", 0.25), fk.Variance("x", 0.25)], fk.MonteCarlo(50, 1, backend="numpy")
    )
    assert spread.value < 1e-25
    assert 0 < abs(result.value - 1 / sqrt(1.5)) <= min(result.error, 1e-5)
    assert result.error < largest_error


def test_exact_steps_need_no_check(monkeypatch):
    monkeypatch.setattr(bias.PlainSampler, "_measured", lambda *_, **__: pytest.fail("it was checked"))
    assert fk.solve(fk.Smooth(), fk.Mean("y**2", inf), fk.MonteCarlo(100, 1, backend="numpy")).info["step_bias"] == 0
