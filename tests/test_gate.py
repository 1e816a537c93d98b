"""The checks that other tests rest on must themselves be able to fail."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest

import gpufk as fk
from tests.answers import test_damping_hunt, test_hunt, test_system_hunt, test_three_state_hunt
from tests.hunts import attempt
from tests.support import assert_right

HUNTS = [test_damping_hunt.hunt, test_three_state_hunt.hunt, test_hunt.hunt, test_system_hunt.hunt]


def answer(value, error, method, model=None, quantity=None):
    info = {"step_bias": 0.0}
    return fk.Result(np.float64(value), np.float64(error), "cpu", model, quantity, method, info, {}, {}, "stub", "stub")


def references_run_out_of_time(model, quantity, method):
    if method.time_limit:
        raise fk.SolverError("time_limit=1 s passed before there was any answer")
    return answer(1e30, 1, method, model, quantity)


def the_pde_refuses(model, quantity, method):
    if isinstance(method, fk.PDE) and method.time_limit:
        raise fk.SolverError("use MonteCarlo")
    return answer(1, 1e-3, method, model, quantity)


def errors_cover_anything(model, quantity, method):
    return answer(1, 1e30, method, model, quantity)


@pytest.mark.parametrize("stub", [references_run_out_of_time, the_pde_refuses, errors_cover_anything])
@pytest.mark.parametrize("hunt", HUNTS, ids=lambda hunt: hunt.__module__.rpartition(".")[2])
def test_a_hunt_that_compares_nothing_fails(hunt, stub, monkeypatch):
    monkeypatch.setattr(fk, "solve", stub)
    monkeypatch.setattr(fk.Result, "__repr__", lambda self: "a stub")
    with pytest.raises(AssertionError):
        hunt(range(3))


@pytest.mark.parametrize("method", [fk.PDE(), fk.MonteCarlo()], ids=["PDE", "MonteCarlo"])
def test_a_huge_error_is_not_right(method, monkeypatch):
    monkeypatch.setattr(fk.Result, "__repr__", lambda self: "a stub")
    assert_right(answer(1, 1e-5, method), 1)
    with pytest.raises(AssertionError):
        assert_right(answer(1, 0.5, method), 1)


@pytest.mark.parametrize("method", [fk.MonteCarlo(10**8, 1), fk.PDE(1e-12)], ids=["MonteCarlo", "PDE"])
def test_a_limit_on_work_ends_a_run_at_the_same_place_every_time(method, work_clock):
    problem = fk.ElastoPlastic(0.25), fk.Mean("y**2", inf), replace(method, time_limit=0.3)
    first, second = attempt(*problem), attempt(*problem)
    assert first.info["time_limit_reached"]
    assert (first.value, first.error) == (second.value, second.error)
