"""Records, tables and rare runs in sweeps, study files, saved results, checkpoints and on workers."""

import shutil
from dataclasses import replace
from math import pi

import numpy as np
import pytest
from distributed import Client
from matplotlib import pyplot

import gpufk as fk
from gpufk.commands.cli import main
from gpufk.montecarlo.kernel_paths import KernelPaths
from tests.running.test_long_runs import run_here
from tests.support import DATA, NAVMAT, el_centro, frame, oscillator, slow

SHAKE = fk.Record(np.random.default_rng(1).normal(size=30), 0.05)
PEAK, SAMPLE = fk.Peak("x", 2), DATA / "format1/record"
YIELDING = fk.ElastoPlastic.from_structure(0.5, 0.05, 0.003, SHAKE)
BUILDING = fk.ShearBuilding((2e4, 1.5e4), (8e6, 6e6), SHAKE, (6e4, 4.5e4), bounds=0.001)
RARE = fk.System({"b": "w"}, loads={"w": 1}), fk.Crossing("b", 4, 1), fk.MonteCarlo(10_000, 1, rare=True)
TABLE = fk.Smooth(noise=[SHAKE, fk.PSDTable([0.2, 2], [1, 0.1])]), PEAK, fk.MonteCarlo(50_000, 1)


@pytest.fixture
def launches(monkeypatch):
    """The paths of each run of a kernel."""
    run, seen = KernelPaths.run, []
    monkeypatch.setattr(KernelPaths, "run", lambda self, *rest: seen.append(rest[1]) or run(self, *rest))
    return seen


def numbers_of(results):
    results = results if isinstance(results, list) else [results]
    return [np.array([part.value, part.error]).tolist() for r in results for part in (r, *r.parts.values())]


def test_a_response_spectrum_shares_one_kernels_lanes(launches):
    periods = [*np.geomspace(0.05, 5, 197), 0.5, 1, 2]
    spectrum = fk.sweep(oscillator(1, 0.02, el_centro()), fk.Peak("x1", 31.18), over={"period": periods})
    assert [result.value for result in spectrum[-3:]] == pytest.approx([0.0682746, 0.1516178, 0.1897085], abs=2e-7)
    assert launches[:2] == [200, 200] and len(launches) < 6
    assert spectrum[-1].model.periods == pytest.approx([2])


def test_incremental_dynamic_analysis_by_bound_and_by_scale():
    """Twice the record and twice the bound give twice the motion."""
    model = fk.ElastoPlastic.from_structure(0.5, 0.05, 1, el_centro())
    over = {"noise.scale": [1, 2], "bound": [0.00713423, 0.01426846, 0.02853692]}
    peaks = fk.sweep(model, {"peak": fk.Peak("x", 31.18)}, over=over).to_xarray()["peak"].values.reshape(2, 3)
    assert peaks[0] == pytest.approx([0.0524407, 0.0443507, 0.0412739], abs=2e-7)
    assert peaks[1, 1:] == pytest.approx(2 * peaks[0, :2], rel=1e-6)


@pytest.mark.parametrize(
    ("model", "name", "over"),
    [
        (YIELDING, "x", {"period": [0.1, 0.7], "damping_ratio": [0, 0.2], "yield_displacement": [1e-4, 0.01]}),
        slow(BUILDING, "d2", {"period": [0.2, 1], "bound": [5e-4, 2e-3], "masses.1": [1e4, 3e4]}),
        slow(YIELDING, "x", {"hardening": [0, 0.1, 0.3], "start": [(0, 0), (1e-3, 0.1)], "noise.dt": [0.04, 0.05]}),
        slow(replace(YIELDING, force="bound*x", envelope="1/(damping + t)"), "x", {"bound": [1, 9], "damping": [1, 3]}),
        slow(fk.BoucWen(0.003, 1, 150, SHAKE), "z", {"exponent": [1, 1.5, 2, 2.5], "beta": [0.5, 0.9]}),
        slow(fk.Obstacle(0.004, 0.5, 3, 150, SHAKE), "y", {"restitution": [0, 0.3, 0.8], "gap": [0.002, 0.005]}),
        slow(fk.System({"v": "g - f*sign(v)"}, {"f": 1}, {"g": SHAKE}), "v", {"parameters.f": [0, 0.3, 1, 9]}),
        slow(YIELDING, "x", {"noise": [SHAKE, replace(SHAKE, scale=-2), fk.Record([0, 3, 0], 0.2), (SHAKE, SHAKE)]}),
    ],
    ids=["oscillator", "building", "starts", "expressions", "Bouc-Wen", "impacts", "friction", "records"],
)  # fmt: skip
def test_each_lane_is_its_own_solve(model, name, over):
    questions = [fk.Peak(name, 2), fk.Mean(name, 1.3)]
    results = fk.sweep(model, questions, over=over)
    assert len(results) == 2 * np.prod(list(map(len, over.values())))
    for shared in results:
        alone = fk.solve(shared.model, shared.quantity)
        assert abs(shared.value - alone.value) <= shared.error + alone.error, (shared.point, shared, alone)


def test_a_spectrum_is_drawn_on_given_axes():
    axes, over = pyplot.subplots()[1], {"period": [0.2, 0.5, 1]}
    spectrum = fk.sweep(YIELDING, PEAK, over=over)
    assert spectrum.plot(axes) is axes
    assert axes.lines[0].get_xydata().tolist() == [[r.point["period"], r.value] for r in spectrum]
    with pytest.raises(ValueError, match="need 2 panels"):
        fk.sweep(YIELDING, [PEAK, fk.Mean("x", 1.3)], over=over).plot(axes)
    pyplot.close("all")


def test_a_period_keeps_the_damping_ratio_and_a_bad_point_costs_no_other():
    with pytest.warns(UserWarning, match="period must be positive"):
        first, second = fk.sweep(YIELDING, PEAK, over={"period": [1, -1, 2]})
    assert (first.model.stiffness, second.model.damping) == pytest.approx((4 * pi**2, 0.1 * pi))


def test_a_new_record_compiles_nothing(monkeypatch):
    fk.solve(YIELDING, PEAK)
    monkeypatch.setattr("subprocess.run", lambda *_, **__: pytest.fail("it compiled"))
    monkeypatch.setattr("subprocess.Popen", lambda *_, **__: pytest.fail("it compiled"))
    monkeypatch.setattr("ctypes.CDLL", lambda *_, **__: pytest.fail("it loaded another kernel"))
    other = fk.Record(np.random.default_rng(2).normal(size=777), 0.003, 1.7)
    assert fk.solve(replace(YIELDING, noise=other), PEAK).value > 0


@pytest.mark.slow
def test_numpy_gives_the_kernels_histories():
    on_numpy, compiled = (
        fk.sweep(BUILDING, fk.Peak("roof", 0.5), fk.MonteCarlo(backend=name), over={"noise.scale": [1, 3]})
        for name in ("numpy", "cpu")
    )
    assert {result.backend for result in on_numpy} == {"numpy"}
    assert [r.value for r in on_numpy] == pytest.approx([r.value for r in compiled], rel=1e-7)


def test_histories_and_loops():
    times = np.linspace(0, 2, 801)
    paths = fk.sample_paths(BUILDING, times)
    assert np.abs(paths["roof"]).max() == pytest.approx(fk.solve(BUILDING, fk.Peak("roof", 2)).value, rel=1e-3)
    assert paths["d2"] == pytest.approx(paths["x2"] - paths["x1"])
    assert paths.plot().get_ylabel() == "roof"
    ((drift, shear),) = (line.get_data() for line in paths.plot_hysteresis(storey=1).lines)
    assert np.abs(shear).max() == pytest.approx(8e6 * 0.001)
    assert np.array_equal(drift, paths["d1"][0])
    with pytest.raises(ValueError, match="storey"):
        paths.plot_hysteresis(storey=3)
    pyplot.close("all")


@pytest.mark.parametrize("suffix", ["json", "nc"])
def test_a_saved_result_holds_its_record_once_and_needs_no_file(suffix, tmp_path):
    shutil.copytree(SAMPLE, tmp_path / "study")
    saved = [tmp_path / f"r.{suffix}", "--plot", tmp_path / "r.png"]
    assert main(["run", *map(str, [tmp_path / "study/study.toml", "--output", *saved])]) == 0
    shutil.rmtree(tmp_path / "study")
    results, record = fk.load(saved[0]), fk.Record.read(SAMPLE / "ground.csv")
    assert [result.model.noise for result in results] == [replace(record, scale=scale) for scale in (0.5, 1, 2)]
    assert fk.solve(results[2].model, results[2].quantity).value == pytest.approx(results[2].value, rel=1e-6)
    assert saved[0].read_bytes().count(repr(float(record.values[2])).encode()) == 1


def test_format_1_with_a_record_still_opens():
    results = fk.load(SAMPLE / "results.json")
    assert results[1].model.noise == fk.Record.read(SAMPLE / "ground.csv")
    assert results[2].parts["quantiles"].value.shape == (2, 5)
    assert fk.solve(results[2].model, results[2].quantity).value == pytest.approx(results[2].value, rel=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        frame([fk.CloughPenzien(0.01, 15, 0.6, 1.5, 0.6), SHAKE, 0.1], envelope="min(t, 1)", bounds=0.01, exponent=2),
        fk.BoucWen(1, noise=fk.PSDTable(*NAVMAT, "g", 9.81), start=(0, 0, 0.5)),
    ],
    ids=["building", "table"],
)
def test_every_new_model_and_load_is_saved_whole(model, tmp_path):
    results = fk.solve(model, [fk.Peak("t", 0.01, 0.5)], fk.MonteCarlo(40, 1, "fixed", 0.01, backend="numpy"))
    for name in "r.json", "r.nc", "r.csv":
        results.save(tmp_path / name)
    (loaded,) = fk.load(tmp_path / "r.nc")
    assert (loaded.model, loaded.quantity, numbers_of(loaded)) == (model, results[0].quantity, numbers_of(results))
    assert (tmp_path / "r.csv").read_text().count(",quantiles,") == 1


def test_a_study_reads_a_table_and_sums_its_loads(tmp_path, capsys):
    (tmp_path / "spec.csv").write_text("Hz;(m/s²)²/Hz\n0,2;1\n2;0,1", encoding="latin-1")
    (tmp_path / "s.toml").write_text(f"""
        model.kind = "Smooth"
        model.noise = [{{kind = "Record", values = {SHAKE.values.tolist()}, dt = 0.05}},
                       {{kind = "PSDTable", path = "spec.csv"}}]
        quantity.peak = {{kind = "Peak", of = "x", times = 2}}
        method.paths = {{kind = "MonteCarlo", paths = 50000, seed = 1}}
    """)
    expected = fk.solve(*TABLE)
    assert run_here(capsys, tmp_path / "s.toml") == [(expected.value, expected.error)]
    (tmp_path / "spec.csv").unlink()
    assert main(["run", str(tmp_path / "s.toml")]) == 2
    assert "spec.csv" in capsys.readouterr().err


def test_a_checkpoint_knows_the_files_numbers_and_not_just_its_name(tmp_path, capsys, launches):
    shutil.copytree(SAMPLE, tmp_path / "study")
    arguments = tmp_path / "study/study.toml", "--checkpoint", tmp_path / "saved"
    first = run_here(capsys, *arguments)
    launches.clear()
    assert (run_here(capsys, *arguments), launches) == (first, [])
    (tmp_path / "study/ground.csv").write_text((SAMPLE / "ground.csv").read_text().replace("0.21", "0.22"))
    assert main(["run", *map(str, arguments)]) == 2
    assert "another study" in capsys.readouterr().err


@pytest.mark.parametrize("problem", [RARE, TABLE], ids=["rare", "table"])
def test_an_interrupted_run_resumes_to_the_same_bits(problem, tmp_path, monkeypatch, launches):
    unbroken, whole, run = fk.solve(*problem), len(launches), KernelPaths.run

    def interrupted(self, *rest):
        if len(launches) >= 1.6 * whole:
            raise KeyboardInterrupt
        return run(self, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("gpufk.services.checkpoint.Checkpoint.is_due", lambda self: self.is_kept)
        patch.setenv("GPUFK_THREADS", "1")
        patch.setattr(KernelPaths, "run", interrupted)
        fk.solve(*problem, checkpoint=tmp_path)
    launches.clear()
    assert numbers_of(fk.solve(*problem, checkpoint=tmp_path)) == numbers_of(unbroken)
    assert len(launches) < whole


@pytest.mark.slow
def test_workers_give_the_same_bits_as_none(tmp_path, capsys):
    over = {"period": np.geomspace(0.1, 2, 600)}
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        for problem in RARE, TABLE, (YIELDING, PEAK):
            assert numbers_of(fk.solve(*problem, client=client)) == numbers_of(fk.solve(*problem))
        spread = fk.sweep(YIELDING, PEAK, over=over, client=client)
    assert numbers_of(spread) == numbers_of(fk.sweep(YIELDING, PEAK, over=over))
    assert run_here(capsys, SAMPLE / "study.toml", "--workers", 2) == run_here(capsys, SAMPLE / "study.toml")
