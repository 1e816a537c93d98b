"""Points that are solved together: each agrees with itself alone, and costs the others nothing."""

import shutil
import tracemalloc
from contextlib import nullcontext
from dataclasses import replace
from math import inf

import numpy as np
import pandas
import pytest
from distributed import Client

import gpufk as fk
from gpufk.analysis import pilot
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.montecarlo.points import histories
from gpufk.montecarlo.points.run import PointsRun
from gpufk.pde.points import job as pde_job
from gpufk.services import cluster
from tests.hunts import Comparisons
from tests.support import DATA, frame, linear_moments, slow

SHAKE, OTHER = (fk.Record(np.random.default_rng(n).normal(size=20 * n), 0.1 / n) for n in (1, 3))
YIELDING, WALLS = fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5)
SHAKEN = fk.ElastoPlastic.from_structure(0.5, 0.05, 0.003, SHAKE)
DUFFING = fk.System({"x": "y", "y": "-c*y - x - e*x**3 + a*sin(f*t) + w"}, {"c": 1, "e": 1, "a": 1, "f": 1}, {"w": 1})
PATHS, PLASTIC, ENERGY = fk.MonteCarlo(4000, 1), fk.Mean("plastic", 2), fk.Mean("y**2", inf)
GRID = {"bound": [0.1, 0.3, 0.6], "damping": [0.3, 2]}


def numbers_of(results):
    return [np.array([part.value, part.error]).tolist() for r in results for part in (r, *r.parts.values())]


def assert_each_agrees_alone(results, count=4):
    comparisons = Comparisons()
    for result in (results[n] for n in np.unique(np.linspace(0, len(results) - 1, count).astype(int))):
        method = replace(result.method, seed=7) if isinstance(result.method, fk.MonteCarlo) else result.method
        alone = fk.solve(result.model, result.quantity, method)
        comparisons.check("value", result, alone)
        assert result.info.keys() == alone.info.keys() and result.parts.keys() == alone.parts.keys()
        for name in result.parts.keys() - {"probabilities"}:
            comparisons.check("part", result.parts[name], alone.parts[name])
    comparisons.require(value=count // 2)


@pytest.mark.parametrize(
    ("model", "quantities", "method", "over"),
    [
        (YIELDING, [PLASTIC, fk.Variance("x", [1, 2])], PATHS, GRID),
        (YIELDING, [fk.Mean("abs(z) >= bound", 1)], fk.MonteCarlo(6000, 1, backend="numpy"), GRID),
        (
            YIELDING,
            [fk.Mean("plastic", inf), fk.Variance("z", inf), fk.DissipationRate()],
            None,
            {"bound": [0.2, 0.3, 0.4], "period": [5, 6]},
        ),
        (
            WALLS,
            [ENERGY, fk.Mean("abs(x)", inf), fk.ImpactRate(min_speed=0)],
            fk.PDE(1e-2),
            {"bound": [0.2, 0.3, 0.4], "stiffness": [1, 2]},
        ),
        (
            fk.System({"x": "m - c*x + w"}, {"c": 1, "m": 0}, {"w": 1}),
            [fk.Mean("x**2", inf)],
            fk.PDE(),
            {"parameters.m": [0.5, 0.6], "parameters.c": [1, 1.2]},
        ),
        slow(YIELDING, [fk.Peak("z", [1, 3]), fk.Crossing("x", [0.3, 0.6], 2), fk.DissipatedEnergy(2)], PATHS, GRID),
        slow(YIELDING, [ENERGY, fk.Spectrum("y", [1, 2]), fk.CrossingRate("z", 0.05)], fk.MonteCarlo(20_000, 1), GRID),
        slow(YIELDING, [PLASTIC], fk.MonteCarlo(4000, 1, "fixed", 0.01), GRID),
        slow(YIELDING, [PLASTIC], fk.MonteCarlo(4000, 1, precision="single"), GRID),
        slow(
            replace(WALLS, envelope="min(t, 1)"),
            [fk.Mean("y**2", 2), fk.ImpactRate(2, 0.1)],
            PATHS,
            {"restitution": [0, 0.5, 1], "noise": [1, 2]},
        ),
        slow(
            replace(YIELDING, noise=fk.KanaiTajimi(0.1, 5, 0.6)),
            [fk.Mean("x**2", 2)],
            PATHS,
            {"noise.frequency": [2, 9], "hardening": [0, 0.1, 0.3], "start.0": [0, 0.1]},
        ),
        slow(
            DUFFING,
            [fk.Mean("x**2", 3), fk.Crossing("x", 1, 3)],
            PATHS,
            {"parameters.e": [0, 1, 5], "parameters.f": [0.5, 3]},
        ),
        slow(frame(0.4, bounds=0.01), [fk.Peak("d1", 1)], PATHS, {"period": [0.5, 1], "bound": [0.005, 0.02]}),
        slow(
            replace(YIELDING, noise=(SHAKE, 0.2)),
            [fk.Peak("x", 2)],
            PATHS,
            {"noise.0": [SHAKE, OTHER], "bound": [0.02, 0.1]},
        ),
        slow(
            replace(WALLS, noise=fk.PSDTable([0.2, 2], [1, 0.1])),
            [fk.Mean("x**2", 2)],
            PATHS,
            {"stiffness": [1, 9], "bound": [0.2, 0.5]},
        ),
        slow(
            replace(WALLS, noise=0, start=(0, 1)), [fk.Mean("x", 2)], PATHS, {"stiffness": [1, 9], "bound": [0.2, 0.5]}
        ),
        slow(
            replace(SHAKEN, bound=fk.Lognormal(0.003, 0.3)),
            [fk.Peak("x", 2)],
            PATHS,
            {"noise": [SHAKE, OTHER], "noise.scale": [1, 2], "bound.median": [0.002, 0.004]},
        ),
    ],
    ids=[
        "paths",
        "numpy",
        "meshes",
        "walls",
        "one-state",
        "peaks",
        "stationary",
        "fixed",
        "single",
        "impacts",
        "filter",
        "system",
        "building",
        "records",
        "table",
        "certain",
        "uncertain",
    ],
)
def test_a_point_in_a_batch_agrees_with_itself_alone(model, quantities, method, over, alone):
    results = fk.sweep(model, quantities, method, over=over)
    assert (len(results), alone) == (len(quantities) * np.prod(list(map(len, over.values()))), [])
    assert_each_agrees_alone(results)


NEAR = {"bound": [0.3, 0.35], "damping": [0.8, 1]}
RELAXING = fk.System({"x": "-c*x + s*w"}, {"c": 1, "s": 1}, {"w": 1}, start={"x": 0.3})
RATES = {"parameters.c": [0.9, 1, 1.1], "parameters.s": [0.95, 1.05]}
DISCOUNTED = fk.Functional(integral="y**2", discount=1)


@pytest.mark.parametrize(
    ("model", "quantities", "over"),
    [
        (YIELDING, [PLASTIC, fk.Variance("x", 2), fk.DissipatedEnergy(2)], NEAR),
        (YIELDING, [fk.GrowthRate("y"), fk.Spectrum("z", 1.5)], NEAR),
        (YIELDING, [fk.Crossing("z/bound", 0.8, 2), fk.ExitTime("z", 0.2)], NEAR),
        (RELAXING, [fk.Mean("x", [0, 1, inf]), fk.ExitProbability("x", 1), fk.Spectrum("x", [0, 1, 2, 9])], RATES),
        slow(YIELDING, [fk.Mean("plastic", np.linspace(0, 4, 21))], NEAR),
        slow(YIELDING, [fk.CrossingRate("z", 0), fk.Mean("abs(y) > 1", inf), fk.ExitTime("y", 1.2)], NEAR),
        slow(WALLS, [fk.ImpactRate(2, 0.1), fk.Variance(DISCOUNTED, inf), fk.Correlation("x", 2, "y")], NEAR),
    ],
    ids=["transient", "spectra", "levels", "one-state", "early-times", "jumps", "walls"],
)
def test_meshes_are_shared_for_every_kind_of_request(model, quantities, over, alone):
    results = fk.sweep(model, quantities, fk.PDE(1e-3), over=over)
    assert not alone
    assert_each_agrees_alone(results, 2 * len(quantities))


def test_transients_on_shared_meshes_have_their_closed_forms(alone):
    times = np.array([0.01, 0.3, 3])
    for mean, variance in np.reshape(
        fk.sweep(RELAXING, [fk.Mean("x", times), fk.Variance("x", times)], fk.PDE(1e-6), over=RATES), (-1, 2)
    ):
        c, s = (mean.model.parameters[name] for name in "cs")
        exact = 0.3 * np.exp(-c * times), s**2 * -np.expm1(-2 * c * times) / (2 * c)
        for result, value in zip((mean, variance), exact, strict=True):
            assert np.all(abs(result.value - value) <= result.error) and np.all(result.error <= 1e-6 * value.max())
    assert len(alone) < 2  # the widest may need a domain of its own


def test_a_mesh_is_not_shared_where_a_jump_or_a_wall_s_corner_would_leave_its_edge(alone):
    """Three meshes with the same wrong edge would agree on a wrong value."""
    fk.sweep(YIELDING, fk.Mean("z*z > 0.01", inf), fk.PDE(1e-2), over={"bound": np.linspace(0.3, 0.3003, 4)})
    assert len(alone) == 4
    leaky = fk.System({"x": "v - a*x", "v": "-x - v + w"}, {"a": 0.2}, {"w": 1})
    fk.sweep(leaky, fk.Crossing("x", 1, 3), fk.PDE(1e-2), over={"parameters.a": np.linspace(0.2, 0.21, 4)})
    assert len(alone) == 8


def test_a_level_behind_a_wall_is_never_crossed_in_a_batch_either():
    model, crossing = fk.Obstacle((-inf, 0.3), 0.7), fk.Crossing("x", 0.6, 3, side="above")
    results = fk.sweep(model, crossing, fk.PDE(1e-2), over={"stiffness": [0.9, 1, 1.1, 1.2]})
    assert [result.value for result in results] == [0] * 4


def test_the_errors_of_many_points_are_honest(alone):
    """Each seed gives one sample of every point's miss, since its points share their random numbers."""
    random, misses = np.random.default_rng(0), []
    points = {"damping": np.exp(random.uniform(-3, 2, 40)), "stiffness": np.exp(random.uniform(-1, 3, 40))}
    exact = [linear_moments(2, *pair)[1, 1] for pair in zip(*points.values(), strict=True)]
    for seed in range(12):
        table = fk.sweep(
            fk.ElastoPlastic(1e3), fk.Mean("y**2", 2), fk.MonteCarlo(1000, seed), points=points
        ).to_pandas()
        misses.append((table["value"] - exact) / table["error"])
    assert not alone and 0.7 < np.sqrt(np.mean(np.square(misses))) < 1.3 and np.abs(misses).max() < 4.5


def test_points_share_their_pilot_runs_and_their_launches(monkeypatch):
    runs, run = [], KernelPaths.run
    monkeypatch.setattr(KernelPaths, "run", lambda self, *rest: runs.append(rest[1]) or run(self, *rest))
    pilot._outcome.cache_clear()
    results = fk.sweep(YIELDING, PLASTIC, fk.MonteCarlo(100, 1), over={"bound": np.geomspace(0.05, 0.5, 1000)})
    assert pilot._outcome.cache_info().misses < 10 and len(runs) < 20
    assert results[0].info["shortest_step"] < results[-1].info["shortest_step"] / 2


def test_only_the_points_whose_steps_are_biased_go_round_again(monkeypatch, alone):
    """A fixed offset in the control run of one point stands for its bias."""
    rounds, tally_of = [], PointsRun.tally_of

    def biased(self, records):
        tally = tally_of(self, records)
        rounds.append(self.points)
        if self.program.seed != 1 and self.points > 1:
            tally.mean[0] += np.arange(self.points)[records.points] == 2
        return tally

    monkeypatch.setattr(PointsRun, "tally_of", biased)
    results = fk.sweep(YIELDING, PLASTIC, PATHS, over={"bound": np.linspace(0.2, 0.21, 5)})
    steps = [result.info["steps"] for result in results]
    assert set(rounds) == {5, 1} and not alone and steps[2] > 1.5 * max(steps[:2] + steps[3:])


def test_each_point_gets_the_paths_that_its_tolerance_needs(alone):
    results = fk.sweep(YIELDING, PLASTIC, fk.MonteCarlo(500, 1, rtol=0.03), over={"bound": [0.1, 0.3, 0.6, 1]})
    assert not alone and all(result.error < 0.03 * result.value for result in results)
    assert results[-1].info["paths"] > 5 * results[0].info["paths"]


def test_a_bad_point_costs_no_other(alone):
    with pytest.warns(UserWarning, match="a point of the sweep failed") as warned:
        results = fk.sweep(YIELDING, PLASTIC, PATHS, over={"bound": [0.1, -1, 0.2, 0.3, np.nan, 0.4, "a"]})
    assert (alone, len(results), len(warned)) == ([1, 4, 6], 4, 3)
    assert ["positive" in results.failures[0].message, "finite" in results.failures[1].message] == [True, True]


@pytest.mark.slow
def test_points_that_blow_up_or_never_settle_say_so(alone):
    over = {"parameters.e": [-50, 0.5, 1, 1.5, 2, 2.5]}
    with pytest.warns(UserWarning, match="e=-50: .* blow up"):
        assert len(fk.sweep(DUFFING, fk.Mean("x**2", 5), PATHS, over=over)) == 5
    with pytest.warns(UserWarning, match="damping=0: .*no stationary state"):
        assert len(fk.sweep(replace(WALLS, restitution=1), ENERGY, PATHS, over={"damping": [0, 0.5, 1, 1.5, 2]})) == 4
    assert alone == [0, 0]


def test_a_point_that_would_outlast_its_time_limit_runs_alone(alone, work_clock):
    method, over = fk.MonteCarlo(20_000, 1, time_limit=0.3), {"stiffness": [1, 2, 3, 4, 1e6]}
    with pytest.warns(fk.AccuracyWarning, match="stiffness=1000000.0: time_limit=0.3 s ended the run after"):
        results = fk.sweep(YIELDING, fk.Mean("y**2", 2), method, over=over)
    assert alone == [4] and ["time_limit_reached" in result.info for result in results] == [False] * 4 + [True]


def test_a_refusal_of_very_many_points_comes_at_once(alone):
    with pytest.raises(ValueError, match=r"every point failed.* unknown name 'v'"):
        fk.sweep(YIELDING, fk.Mean("v", 1), over={"bound": np.linspace(0.1, 1, 20_000)})
    with pytest.raises(ValueError, match="10004569 points; the limit is 10,000,000"):
        fk.sweep(YIELDING, PLASTIC, over={"bound": range(1, 3164)}, points={"damping": np.ones(3163)})
    assert not alone


def test_a_caution_of_many_points_is_given_once():
    with pytest.warns(fk.AccuracyWarning, match="bound=5.0 and 199 more points: all 100 paths gave the same") as warned:
        results = fk.sweep(YIELDING, PLASTIC, fk.MonteCarlo(100, 1), over={"bound": np.linspace(5, 6, 200)})
    assert len(warned) == 1 and results[77].info["upper_bound"] == pytest.approx(0.03, rel=0.02)


def test_records_share_a_launch(monkeypatch):
    runs, run = [], KernelPaths.run
    monkeypatch.setattr(KernelPaths, "run", lambda self, *rest: runs.append(rest[1]) or run(self, *rest))
    results = fk.sweep(SHAKEN, fk.Peak("x", 3), over={"noise.scale": [1, 2, 3], "noise": [SHAKE, OTHER]})
    assert runs[:2] == [6, 6] and results[3].model.noise == replace(OTHER, scale=2)
    assert_each_agrees_alone(results)


def test_listed_points_are_not_crossed_with_each_other():
    table = pandas.DataFrame({"bound": [0.002, 0.004, 0.002], "period": [0.5, 1, 0.5]})
    results = fk.sweep(SHAKEN, {"peak": fk.Peak("x", 2)}, points=table, over={"noise.scale": [1, 2]})
    assert [result.point for result in results[3:5]] == [{"noise.scale": 2, **table.iloc[n]} for n in (0, 1)]
    assert (results.sweep, results.points) == ({"noise.scale": [1, 2]}, table.to_dict("list"))
    labelled = results.to_xarray()
    assert labelled["peak"].dims == ("method_name", "noise_scale", "point") and labelled["period"].dims == ("point",)
    assert labelled["peak"].values.ravel().tolist() == [result.value for result in results]
    assert results[0].value == results[2].value and str(results).count("point=2") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs over=.* or points="),
        ({"points": {"bound": [1, 2], "damping": [1]}}, "lists of one length, but 'bound' has 2 and 'damping' has 1"),
        ({"points": {"bound": [1]}, "over": {"bound": [2]}}, "both crossed and listed"),
        ({"points": [1, 2]}, "points must map arguments to lists"),
        ({"points": {"bound": []}}, "has no values"),
        ({"over": {"bound": np.array([1, 2, 1])}}, "a value twice"),
    ],
)
def test_points_that_make_no_sweep_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fk.sweep(YIELDING, PLASTIC, **arguments)


SWEEPS = {
    "paths": (YIELDING, [PLASTIC, fk.Mean("y**2", 1)], fk.MonteCarlo(20_000, 1), {"bound": np.arange(1, 8) / 16}),
    "histories": (SHAKEN, [fk.Peak("x", 2)], fk.MonteCarlo(seed=1), {"period": np.arange(10, 110) / 50}),
    "meshes": (YIELDING, [ENERGY], fk.PDE(1e-2), {"bound": np.arange(20, 29) / 100}),
}


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setitem(histories._LANES, "cpu", 16)
    monkeypatch.setitem(pde_job._MOST_POINTS, "cpu", 3)


def swept(name, **options):
    *problem, over = SWEEPS[name]
    return fk.sweep(*problem, over=over, **options)


@pytest.mark.parametrize("name", SWEEPS)
def test_an_interrupted_sweep_resumes_to_the_same_bits(name, small_pieces, tmp_path, monkeypatch):
    owner, method = (pde_job, "solve_group") if name == "meshes" else (KernelPaths, "run")
    calls, work, stop = [], getattr(owner, method), inf

    def counted(*arguments):
        if len(calls) >= stop:
            raise KeyboardInterrupt
        return calls.append(1) or work(*arguments)

    monkeypatch.setattr(owner, method, counted)
    monkeypatch.setenv("GPUFK_THREADS", "2")
    unbroken, whole = swept(name), len(calls)
    monkeypatch.setenv("GPUFK_THREADS", "1")
    monkeypatch.setenv("GPUFK_CHECKPOINT_SECONDS", "0")
    monkeypatch.setattr("gpufk.services.checkpoint.Checkpoint.is_due", lambda self: self.is_kept)
    stop = whole + whole // 2
    with pytest.raises(KeyboardInterrupt):
        swept(name, checkpoint=tmp_path)
    for most in (0.8 * whole, 0):
        calls[:], stop = [], inf
        assert numbers_of(swept(name, checkpoint=tmp_path)) == numbers_of(unbroken)
        assert len(calls) <= most


@pytest.mark.slow
def test_workers_take_blocks_of_points_and_give_the_same_bits(small_pieces, alone):
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        for name in SWEEPS:
            assert numbers_of(swept(name, client=client)) == numbers_of(swept(name))
    assert not alone


def test_a_lost_cluster_costs_no_finished_block(small_pieces, monkeypatch):
    def two_and_no_more(client, work, items, patience):
        yield from (work(next(items)) for _ in range(2))
        raise cluster.ClusterIsLost("the Dask scheduler is lost")

    monkeypatch.setattr("gpufk.services.pieces.on_workers", two_and_no_more)
    monkeypatch.setattr(cluster, "on_each_worker", lambda client, work, item, patience: [work(item)])
    monkeypatch.setattr("gpufk.running.sweeping.connection", lambda *_: nullcontext("a client"))
    with pytest.warns(UserWarning, match="not run, since the Dask scheduler is lost"):
        results = swept("histories")
    assert (len(results), len(results.failures)) == (28, 72)


@pytest.mark.parametrize("name", SWEEPS)
def test_a_checkpoint_of_format_2_opens(name, tmp_path, monkeypatch):
    shutil.copytree(DATA / "format2" / name, tmp_path / "saved")
    monkeypatch.setattr(KernelPaths, "run", lambda *_: pytest.fail("paths ran again"))
    monkeypatch.setattr(pde_job, "solve_group", lambda *_: pytest.fail("the PDE ran again"))
    stored = fk.load(DATA / f"format2/{name}.json")
    assert numbers_of(swept(name, checkpoint=tmp_path / "saved")) == numbers_of(stored)


@pytest.mark.slow
def test_many_points_take_no_python_object_each(tmp_path):
    def blocks_and_bytes(count):
        tracemalloc.start()
        results = fk.sweep(SHAKEN, fk.Peak("x", 0.1), points={"bound": np.linspace(0.001, 0.01, count)})
        results.save(tmp_path / "r.json")
        loaded, peak = fk.load(tmp_path / "r.json"), tracemalloc.get_traced_memory()[1]
        blocks = sum(statistic.count for statistic in tracemalloc.take_snapshot().statistics("filename"))
        tracemalloc.stop()
        assert loaded[-1].value == results[-1].value
        return blocks, peak

    blocks_and_bytes(100)
    few, many = blocks_and_bytes(20_000), blocks_and_bytes(200_000)
    assert many[0] < 200_000 / 5 and many[1] < 11 * few[1]
