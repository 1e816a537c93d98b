"""Time limits, Monte Carlo's tolerance, the choice of a method, and progress.

No test here is timed: the clock of the time limit is one that moves only when work is done.
"""

import io
import json
import sys
import threading
from math import inf
from types import SimpleNamespace

import numpy as np
import pytest

import gpufk as fk
from gpufk.base import deadline
from gpufk.commands.cli import main
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.pde.evaluation.problem import Problem
from gpufk.running.task import Task
from gpufk.services import progress
from tests.support import assert_right, coloured_moments

YIELDING, ENERGY, ENERGY_AT_INF = fk.ElastoPlastic(0.25), fk.Mean("y**2", inf), 0.4207635558
PLASTIC, PLASTIC_AT_4 = fk.Mean("plastic", 4), 0.46464463


@pytest.fixture
def clock(monkeypatch):
    """A second passes for each batch of paths, and for each grid."""
    now = [0.0]

    def costing_a_second(work):
        def run(*arguments):
            outcome = work(*arguments)
            now[0] += 1
            return outcome

        return run

    monkeypatch.setenv("GPUFK_THREADS", "1")
    monkeypatch.setattr(deadline, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(KernelPaths, "run", costing_a_second(KernelPaths.run))
    monkeypatch.setattr(Problem, "evaluate", costing_a_second(Problem.evaluate))
    return now


def test_monte_carlo_gives_the_paths_that_it_had_time_for(clock):
    with pytest.warns(fk.AccuracyWarning, match=r"time_limit=5\.5 s ended the run after [\d,]+ paths of 100,000,000"):
        result = fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(10**8, 1, time_limit=5.5))
    assert clock[0] <= 7
    assert result.error == pytest.approx(0.5 / result.info["paths"] ** 0.5, rel=0.01)
    assert_right(result, PLASTIC_AT_4)


@pytest.mark.parametrize(("scheme", "rtol", "limit"), [("graded", 1e-6, 9.5), ("spectral", 1e-10, 5.5)])
def test_the_pde_gives_the_grids_that_it_had_time_for(scheme, rtol, limit, clock):
    with pytest.warns(fk.AccuracyWarning) as caught:
        result = fk.solve(YIELDING, ENERGY, fk.PDE(rtol, scheme, time_limit=limit))
    assert any(f"time_limit={limit} s" in str(warning.message) for warning in caught)
    assert result.info["resolution"] <= 192
    assert_right(result, ENERGY_AT_INF, 1e-2)


def test_three_states_give_the_meshes_that_they_had_time_for(clock):
    model = fk.ElastoPlastic(0.25, hardening=1)
    with pytest.warns(fk.AccuracyWarning) as caught:
        result = fk.solve(model, ENERGY, fk.PDE(1e-6, time_limit=4.5))
    assert any("time_limit=4.5 s" in str(warning.message) for warning in caught)
    assert_right(result, 0.5, 1e-2)


def test_no_answer_in_time_is_an_error(clock):
    with pytest.raises(fk.SolverError, match=r"time_limit=1\.5 s passed before there was any answer"):
        fk.solve(YIELDING, ENERGY, fk.PDE(time_limit=1.5))


@pytest.mark.parametrize("method", [fk.PDE(time_limit=1e-9), fk.MonteCarlo(time_limit=1e-9)])
def test_a_limit_that_has_passed_already_is_an_error_too(method):
    with pytest.raises(fk.SolverError, match="any answer"):
        fk.solve(YIELDING, PLASTIC, method)


@pytest.mark.slow
def test_quantities_that_run_apart_share_the_time(clock):
    with pytest.warns(fk.AccuracyWarning, match="time_limit"):
        results = fk.solve(YIELDING, [PLASTIC, fk.ExitTime("z", 0.2)], fk.MonteCarlo(10**7, 1, time_limit=12))
    assert all(result.info["time_limit_reached"] and result.info["paths"] > 5000 for result in results)


def test_a_run_that_was_cut_short_goes_on_under_another_limit(clock, tmp_path):
    unbroken = fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(200_000, 1))
    batches, clock[0] = clock[0], 0
    with pytest.warns(fk.AccuracyWarning, match="time_limit"):
        fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(200_000, 1, time_limit=4), checkpoint=tmp_path)
    clock[0] = 0
    resumed = fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(200_000, 1, time_limit=1000), checkpoint=tmp_path)
    assert (resumed.value, resumed.error) == (unbroken.value, unbroken.error)
    assert clock[0] < batches


def test_paths_are_added_until_the_tolerance_is_met():
    result = fk.solve(YIELDING, fk.Mean("plastic", [1, 4]), fk.MonteCarlo(100, 1, rtol=0.01))
    assert np.all(result.error <= 0.01 * result.value)
    assert np.any(result.error > 0.005 * result.value)
    assert abs(result.value[1] - PLASTIC_AT_4) < 4 * result.error[1]
    assert fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(5000, 1, rtol=0.5)).info["paths"] == 5000


def test_paths_are_added_until_a_rare_event_is_seen():
    result = fk.solve(fk.Smooth(), fk.Mean("x > 2.5", inf), fk.MonteCarlo(100, 1, rtol=0.2))
    assert 0 < result.error <= 0.2 * result.value
    assert_right(result, 2.0348e-4, largest_error=0.2 * result.value)


def test_a_mean_of_zero_is_not_chased_for_ever():
    with pytest.warns(fk.AccuracyWarning, match="zero within its error"):
        result = fk.solve(fk.Smooth(), fk.Mean("x", 1), fk.MonteCarlo(100, 1, rtol=0.01))
    assert result.info["paths"] == 10_000


def test_a_tolerance_out_of_all_reach_says_so_or_takes_the_time_limit(clock):
    with pytest.warns(fk.AccuracyWarning, match="would take about"):
        fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(1000, 1, rtol=1e-7))
    with pytest.warns(fk.AccuracyWarning, match="short of rtol=1e-07"):
        assert fk.solve(YIELDING, PLASTIC, fk.MonteCarlo(1000, 1, rtol=1e-7, time_limit=12)).info["paths"] > 50_000


def test_with_no_method_each_quantity_gets_one_that_suits_it():
    """Under a coloured load, the square of the drift is a fourth state."""
    model = fk.ElastoPlastic(0.25, noise=fk.OrnsteinUhlenbeck(1, 0.5))
    energy, drift = fk.solve(model, [ENERGY, fk.Mean("x**2", 0.3)])
    assert (type(energy.method), energy.method_name) == (fk.PDE, "PDE")
    assert (type(drift.method), drift.method_name) == (fk.MonteCarlo, "MonteCarlo")
    assert drift.value == pytest.approx(coloured_moments(0.3)[0, 0], rel=0.02)
    assert fk.solve(model, drift.quantity, drift.method).value == drift.value


def test_a_limit_of_the_pde_that_only_its_grids_show_changes_the_choice():
    result = fk.solve(fk.Smooth(), fk.Crossing(fk.Functional(integral="y"), 0.5, 1))
    assert result.method_name == "MonteCarlo"
    assert abs(result.value - fk.solve(fk.Smooth(), fk.Crossing("x", 0.5, 1), fk.PDE(1e-2)).value) < 5 * result.error


def test_a_sweep_and_a_study_choose_for_each_point(tmp_path, capsys):
    results = fk.sweep(fk.Smooth(start=(0.1, 0)), fk.Mean("x", 0.5), over={"noise": [0, 1]})
    assert [result.method_name for result in results] == ["MonteCarlo", "PDE"]
    assert results[0].value == pytest.approx(results[1].value, rel=1e-3)
    assert results.to_xarray()["Mean_x_"].count() == 2
    study = 'model = {kind = "Smooth", noise = 0, start = [1, 0]}\nquantity.x = {kind = "Mean", of = "x", times = 1}'
    (tmp_path / "s.toml").write_text(study)
    assert main(["run", str(tmp_path / "s.toml"), "--json", "--backend", "numpy"]) == 0
    (record,) = json.loads(capsys.readouterr().out)["results"]
    assert (record["method"], record["options"]["kind"], record["backend"]) == ("mc", "MonteCarlo", "numpy")


def test_a_study_plans_each_job_once(tmp_path, monkeypatch):
    planned, plan = [], Task._part
    monkeypatch.setattr(Task, "_part", lambda *arguments: planned.append(1) or plan(*arguments))
    (tmp_path / "s.toml").write_text('model.kind = "Smooth"\nquantity.x = {kind = "Mean", of = "y**2", times = inf}')
    assert main(["run", str(tmp_path / "s.toml")]) == 0
    assert len(planned) == 1


class Screen(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.shows_an_error = lambda: is_terminal, threading.Event()

    def write(self, text):
        if "±" in text:
            self.shows_an_error.set()
        return super().write(text)


@pytest.mark.parametrize("place", ["terminal", "notebook"])
@pytest.mark.parametrize(
    ("hardening", "method"),
    [(0, fk.PDE()), (0, fk.MonteCarlo(1000, 1)), (0.1, fk.PDE(1e-2))],
    ids=["pde", "mc", "three states"],
)
def test_long_work_shows_its_error_so_far(place, hardening, method, monkeypatch, set_budget):
    screen, so_far = Screen(place == "terminal"), progress.Progress.so_far

    def long_work(*arguments):
        so_far(*arguments)
        assert screen.shows_an_error.wait(60)

    monkeypatch.setattr(sys, "stderr", screen)
    set_budget(seconds_before_progress=0.01)
    monkeypatch.setattr(progress.Progress, "so_far", long_work)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1)))
    fk.solve(fk.ElastoPlastic(0.25, hardening=hardening), ENERGY, method)
    *drawn, wiped, nothing = screen.getvalue().split("\r")
    assert any("0.4" in line and "so far" in line for line in drawn)
    assert (wiped.strip(), nothing) == ("", "")


@pytest.mark.parametrize(("is_terminal", "wanted"), [(False, True), (True, False)])
def test_a_log_gets_no_progress_and_it_can_be_switched_off(is_terminal, wanted, monkeypatch, set_budget):
    monkeypatch.setattr(sys, "stderr", screen := Screen(is_terminal))
    set_budget(seconds_before_progress=0)
    fk.solve(YIELDING, ENERGY, progress=wanted)
    assert screen.getvalue() == ""
