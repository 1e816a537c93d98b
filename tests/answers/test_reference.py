"""Both methods against values from a separate code."""

import pytest

import gpufk as fk
from tests.support import model_id, reference_cases

CASES = reference_cases()


def is_disc(quantity):
    return "<=" in str(quantity.of)


def slow_if_long(model):
    return pytest.param(model, marks=[pytest.mark.slow] * (model in (fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5))))


@pytest.mark.parametrize("model", list(map(slow_if_long, CASES)), ids=model_id)
@pytest.mark.parametrize("scheme", ["auto", pytest.param("graded", marks=pytest.mark.slow)])
def test_default_tolerance(model, scheme):
    cases = [case for case in CASES[model] if not is_disc(case[0])]
    results = fk.solve(model, [quantity for quantity, _, _ in cases], fk.PDE(scheme=scheme))
    for result, (_, value, uncertainty) in zip(results, cases, strict=True):
        assert abs(result.value - value) <= min(1e-4 * value, result.error) + uncertainty, result


@pytest.mark.parametrize("method", [fk.PDE(), fk.PDE(2e-3, "graded")], ids=["auto", "graded"])
def test_indicator_of_a_disc_is_within_its_reported_error(method):
    model = fk.Obstacle(0.25, 0.5)
    ((quantity, value, uncertainty),) = (case for case in CASES[model] if is_disc(case[0]))
    result = fk.solve(model, quantity, method)
    assert abs(result.value - value) <= result.error + uncertainty


@pytest.mark.slow
@pytest.mark.parametrize("model", CASES, ids=model_id)
def test_million_paths(model):
    results = fk.solve(model, [quantity for quantity, _, _ in CASES[model]], fk.MonteCarlo(10**6, seed=1))
    for result, (_, value, _) in zip(results, CASES[model], strict=True):
        assert abs(result.value - value) <= 4 * result.error, result


@pytest.mark.parametrize("model", [fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5)], ids=model_id)
def test_every_kind_of_case_by_a_few_paths(model):
    results = fk.solve(model, [quantity for quantity, _, _ in CASES[model]], fk.MonteCarlo(15_000, seed=1))
    for result, (_, value, _) in zip(results, CASES[model], strict=True):
        assert abs(result.value - value) <= 4 * result.error, result
