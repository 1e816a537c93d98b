"""Uncertain parameters against quadrature over their distributions, and each path's own values."""

from dataclasses import replace
from math import inf, pi

import numpy as np
import pytest
from scipy import stats

import gpufk as fk
from tests.support import linear_moments, slow

SHAKE, PATHS = fk.Record(np.random.default_rng(1).normal(size=30), 0.05), fk.MonteCarlo(20_000, 1)
YIELDING = fk.ElastoPlastic(fk.Lognormal(0.25, 0.3))
NORMALS, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def assert_near(result, expected):
    assert abs(result.value - expected) < 4 * result.error < 0.1 * abs(expected), (result, expected)


def test_a_lognormal_bound_gives_the_mean_of_the_pde_over_its_values():
    by_bound = fk.sweep(YIELDING, fk.Mean("plastic", inf), fk.PDE(), over={"bound": 0.25 * np.exp(0.3 * NORMALS)})
    assert_near(fk.solve(YIELDING, fk.Mean("plastic", inf), PATHS), WEIGHTS @ [result.value for result in by_bound])


@pytest.mark.slow
def test_parameters_of_a_system_and_of_its_load_are_drawn_once_for_each_path():
    """E x² is σ²/2c, and 1/c has the mean log(3) if c is uniform from 0.5 to 1.5."""
    model = fk.System({"x": "-c*x + w"}, {"c": fk.Uniform(0.5, 1.5)}, {"w": fk.WhiteNoise(fk.Normal(2, 0.4))})
    assert_near(fk.solve(model, fk.Mean("x**2", inf), PATHS), (4 + 0.16) / 2 * np.log(3))


@pytest.mark.slow
def test_a_filter_starts_in_the_stationary_state_of_its_own_path():
    model = fk.System({"x": "g"}, loads={"g": fk.OrnsteinUhlenbeck(fk.Lognormal(1, 0.3), fk.Lognormal(2, 0.5))})
    times = 2 * np.exp(0.5 * NORMALS)
    expected = np.exp(2 * 0.3**2) * WEIGHTS @ (2 * times * (0.5 + times * np.expm1(-0.5 / times)))
    assert_near(fk.solve(model, fk.Variance("x", 0.5), PATHS), expected)


@pytest.mark.slow
def test_a_period_sets_the_stiffness_and_the_damping_by_one_draw():
    model = fk.Obstacle.from_structure(
        fk.Lognormal(2, 0.3), 0.2, 1e3, 1, fk.WhiteNoise.from_psd(fk.Uniform(1, 3), sides=1, per="Hz")
    )
    omegas = pi / np.exp(0.3 * NORMALS)
    expected = WEIGHTS @ [linear_moments(3, 0.4 * omega, omega**2)[0, 0] for omega in omegas]
    assert_near(fk.solve(model, fk.Mean("x**2", 3), PATHS), expected)


@pytest.mark.parametrize(
    ("model", "name", "keys"),
    [
        (
            fk.ElastoPlastic.from_structure(
                0.5, 0.05, fk.Lognormal(0.003, 0.3), replace(SHAKE, scale=fk.Normal(1, 0.2))
            ),
            "x",
            ["bound", "noise.scale"],
        ),
        slow(
            fk.ShearBuilding(
                (2, fk.Uniform(1, 2)),
                [fk.Lognormal(300, 0.2)] * 2,
                SHAKE,
                damping_ratio=0.05,
                bounds=fk.Lognormal(0.003, 0.2),
            ),
            "d2",
            ["masses.1", "stiffnesses.0", "stiffnesses.1", "bounds"],
        ),
        slow(
            fk.BoucWen(0.003, 1, 150, SHAKE, exponent=fk.Uniform(1, 3), start=(0, fk.Lognormal(0.01, 1))),
            "x",
            ["exponent", "start.1"],
        ),
    ],
    ids=["oscillator", "building", "Bouc-Wen"],
)
def test_each_sample_under_a_record_is_the_history_of_its_own_draw(model, name, keys):
    drawn = fk.samples(model, {"peak": fk.Peak(name, 2)}, fk.MonteCarlo(300, 1))
    assert list(drawn) == [*keys, "peak"]
    assert np.abs(np.corrcoef([drawn[key] for key in keys]) - np.eye(len(keys))).max() < 0.25
    histories = fk.sweep(model, fk.Peak(name, 2), points={key: drawn[key][:5] for key in keys})
    assert drawn["peak"][:5] == pytest.approx([result.value for result in histories], rel=1e-5)


def test_samples_have_the_distributions_and_the_means_that_were_asked_for():
    asked = {
        "z": fk.Peak("z", [1, 9]),
        "hit": fk.Crossing("z", 0.3, 9),
        "y": fk.Mean("y**2", 1),
        "lost": fk.DissipatedEnergy(2),
    }
    drawn = fk.samples(YIELDING, asked, fk.MonteCarlo(2000, 1))
    assert stats.kstest(drawn["bound"], stats.lognorm(0.3, scale=0.25).cdf).pvalue > 1e-3
    assert drawn["z"].shape == (2000, 2) and (drawn["bound"] >= drawn["z"].T).all()
    assert np.mean(drawn["z"][:, 1] == drawn["bound"]) > 0.99
    assert np.array_equal(drawn["hit"], drawn["z"][:, 1] >= 0.3)
    for name, result in zip(asked, fk.solve(YIELDING, list(asked.values()), fk.MonteCarlo(2000, 1)), strict=True):
        assert drawn[name].mean(axis=0) == pytest.approx(result.value, rel=1e-12)
    table = drawn.to_pandas()
    assert list(table) == ["bound", "z, time=1", "z, time=9", "hit", "y", "lost"] and len(table) == len(drawn) == 2000


@pytest.mark.parametrize("model", [fk.Smooth(noise=0, start=(1, 0)), fk.Smooth(noise=SHAKE)], ids=["free", "record"])
def test_the_samples_of_a_certain_model_are_alike(model):
    drawn = fk.samples(model, {"x": fk.Mean("x", 1)}, fk.MonteCarlo(7, backend="numpy"))
    assert drawn["x"] == pytest.approx([fk.solve(model, fk.Mean("x", 1), drawn.method).value] * 7)


def test_numpy_draws_what_the_kernels_do():
    first, second = (
        fk.samples(YIELDING, {"y": fk.Mean("y", 0.3)}, fk.MonteCarlo(50, 1, backend=name)) for name in ("numpy", "cpu")
    )
    assert first.to_pandas().to_numpy() == pytest.approx(second.to_pandas().to_numpy(), abs=1e-7)


def test_the_few_draws_beyond_a_limit_are_mirrored_in_it():
    model = fk.ElastoPlastic(fk.Normal(0.38, 0.1))
    assert model.bound == fk.Normal(0.38, 0.1) and model.bound._drawn(-4.0) == pytest.approx(0.02)


@pytest.mark.slow
def test_rare_crossings_and_sensitivities_draw_them_too():
    """b = σW(1) + m for a normal m crosses as a mixture of Brownian motions with drifts."""
    model = fk.System({"b": "m + w"}, {"m": fk.Normal(0, 0.5)}, {"w": 1})
    drifts = np.linspace(-4, 6, 2001)
    crosses = stats.norm.sf(5 - drifts) + np.exp(10 * drifts) * stats.norm.sf(5 + drifts)
    rare = fk.solve(model, fk.Crossing("b", 5, 1, "above"), fk.MonteCarlo(50_000, 1, rare=True))
    assert abs(rare.value - crosses @ stats.norm.pdf(drifts, 0, 0.5) * 0.005) < 4 * rare.error < rare.value
    assert_near(fk.solve(model, fk.Sensitivity(fk.Mean("b**2", 2), "parameters.m.std"), fk.MonteCarlo(10**5, 1)), 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fk.ElastoPlastic(fk.Normal(0.2, 0.1)), r"bound must not be negative, but 2.28% .* take a Lognormal"),
        (lambda: fk.Obstacle(1, fk.Lognormal(0.8, 0.2)), r"between 0 and 1, but 13.23% .* take a Uniform"),
        (lambda: fk.KanaiTajimi(0.1, fk.Uniform(-1, 3), 0.6), "frequency must not be negative, but 25.00%"),
        (lambda: fk.ElastoPlastic.from_structure(fk.Normal(1, 1), 0.05, 1, 1), "period must not be negative"),
        (lambda: replace(YIELDING, start=(0.2, 0)), "some draws, such as bound = 0.08.*the start must lie within"),
        (lambda: fk.Lognormal(0, 1), "median must be positive"),
        (lambda: fk.Record([0, 1], fk.Lognormal(1, 0.1)), "dt of a Record cannot be uncertain"),
        (lambda: fk.solve(YIELDING, fk.Mean("z", 1), fk.PDE()), "takes no uncertain parameter: use Monte Carlo"),
        (lambda: fk.solve(YIELDING, fk.Mean("z", 1), fk.StatisticalLinearization()), "takes no uncertain parameter"),
        (lambda: fk.samples(YIELDING, {"v": fk.Variance("z", 1)}), "a single path has no Variance"),
        (lambda: fk.samples(YIELDING, {"bound": fk.Mean("z", 1)}), "name of an uncertain parameter"),
        (lambda: fk.samples(YIELDING, fk.Mean("z", 1), fk.MonteCarlo(rtol=0.1)), "drop rtol"),
    ],
)  # fmt: skip
def test_what_cannot_be_drawn_is_refused_beforehand(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_walls_that_cross_only_when_both_are_far_out_are_refused():
    model = fk.System({"x": "w"}, loads={"w": 1}, constraints=[fk.Clamp("x", (fk.Uniform(-1, 0), fk.Uniform(0, 1)))])
    assert fk.solve(model, fk.Mean("x", 0.1), fk.MonteCarlo(50, 1, backend="numpy")).error > 0
    low, high = fk.Uniform(-1, 0.45), fk.Uniform(-0.2, 1.2)
    with pytest.raises(ValueError, match="make no model"):
        fk.solve(replace(model, constraints=[fk.Clamp("x", (low, high))]), fk.Mean("x", 0.1))
