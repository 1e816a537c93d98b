"""A System in study files, sweeps, checkpoints, saved results, pictures and on workers."""

import json
import pickle
import re
from math import inf

import numpy as np
import pytest
from matplotlib import pyplot

import gpufk as fk
from gpufk.backends.cpu import CpuBackend
from gpufk.commands.cli import main
from gpufk.commands.study_files import read_study
from gpufk.montecarlo.kernel_paths import KernelPaths
from tests.results.test_results import assert_equal
from tests.running.test_long_runs import run_here
from tests.support import DATA, assert_right, chain

EVERYTHING = fk.System(
    {"X": "V", "V": "-c*V - X*(1 + p) - z + g + sin(θ)", "z": "V", "θ": "2 + V*p"},
    {"c": 0.5},
    {"p": 0.1, "g": fk.OrnsteinUhlenbeck(1, 0.5)},
    {"X": fk.Normal(0, 0.1), "θ": fk.Uniform(-1, 1)},
    [fk.Impact("X", "V", (-1, inf), 0.7), fk.Clamp("z", 0.2), fk.Angle("θ")],
    "stratonovich",
)
DECAY = fk.System({"a": "-rate*a + w"}, {"rate": 1}, {"w": fk.WhiteNoise(1)}, {"a": 0.1}, [fk.Clamp("a", (0, inf))])
FEW = fk.MonteCarlo(50, 1, backend="numpy")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_study_file_says_the_same_as_python():
    assert read_study(DATA / "format1/system/study.toml").model_at({}) == EVERYTHING


def test_a_system_is_frozen_data():
    assert {pickle.loads(pickle.dumps(EVERYTHING))} == {EVERYTHING}
    assert eval(repr(EVERYTHING), {name: getattr(fk, name) for name in fk.__all__} | {"inf": inf}) == EVERYTHING
    with pytest.raises(TypeError):
        EVERYTHING.parameters["c"] = 2


@pytest.mark.parametrize("suffix", [".json", ".nc"])
def test_saved_results_come_back_whole(suffix, tmp_path):
    quantities = [fk.Variance("X", [0.1, 0.2]), fk.Crossing("V", -0.01, 0.2, side="below")]
    results = fk.sweep(EVERYTHING, quantities, FEW, over={"parameters.c": [0.5, 1]})
    results.save(tmp_path / f"r{suffix}")
    for found, expected in zip(fk.load(tmp_path / f"r{suffix}"), results, strict=True):
        assert_equal(found, expected)


def test_stored_results_of_a_system_still_open():
    stored = json.loads((DATA / "format1/system/results.json").read_text())["results"]
    results = fk.load(DATA / "format1/system/results.json")
    assert [result.value for result in results] == [record["value"] for record in stored]
    assert (results[0].model, results[1].quantity.side) == (EVERYTHING, "below")


def test_a_sweep_reaches_into_every_argument():
    """The stationary state is half of a normal distribution."""
    over = {"parameters.rate": [1, 4], "loads.w.intensity": [1, 3], "start.a": [0.2], "constraints.0.bound.0": [0]}
    results = fk.sweep(DECAY, {"square": fk.Mean("a**2", inf)}, over=over)
    for result, exact in zip(results, (1 / 2, 9 / 2, 1 / 8, 9 / 8), strict=True):
        assert_right(result, exact)
    assert results.to_xarray()["square"].sel(parameters_rate=4).squeeze().values == pytest.approx([1 / 8, 9 / 8], 1e-4)
    assert results.plot() is not None


@pytest.mark.parametrize(
    ("key", "message"), [("parameters.rat", "did you mean 'rate'"), ("constraints.1.bound", "a list of 1")]
)
def test_a_sweep_of_nothing_is_refused(key, message):
    with pytest.raises(ValueError, match=message):
        fk.sweep(DECAY, fk.Mean("a", inf), over={key: [1, 2]})


def sources_of(monkeypatch, model, quantity, over):
    """That a sweep asks its backend for."""
    sources, module = set(), CpuBackend.module
    monkeypatch.setattr(CpuBackend, "module", lambda self, *source: sources.add(source) or module(self, *source))
    results = fk.sweep(model, quantity, fk.MonteCarlo(100, 1, backend="cpu"), over=over)
    assert not results.failures and len({result.value for result in results}) == len(results)
    return [prelude for file, *prelude in sources if file == "paths.cu"]


@pytest.mark.parametrize(
    "model",
    [chain(2), pytest.param(fk.System({"x2": "v", "v": "-c*v - k*x2 - k*x2**3 + w"}, {"c": 1, "k": 1}, {"w": 1}))],
    ids=["chain", "oscillator"],
)
def test_changing_a_parameter_compiles_nothing(model, monkeypatch):
    over = {"parameters.c": [-0.1, 0, 1, 2.5], "parameters.k": [0, 1, 2.5]}
    assert len(sources_of(monkeypatch, model, fk.Variance("x2", 1), over)) == 1


def test_names_never_reach_a_kernel(monkeypatch):
    names = {"x1": "double", "v1": "run", "x2": "__syncthreads", "v2": "Ünï", "c": "constants", "k": "v0", "w": "NULL"}

    def renamed(text):
        return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), text)

    plain = chain(2)
    tables = plain.equations, plain.parameters, plain.loads
    odd = fk.System(*({renamed(k): renamed(v) if isinstance(v, str) else v for k, v in t.items()} for t in tables))
    assert sources_of(monkeypatch, odd, fk.Variance(names["x2"], 1), {"parameters.v0": [1]}) == sources_of(
        monkeypatch, plain, fk.Variance("x2", 1), {"parameters.k": [1]}
    )


def test_a_checkpoint_resumes_to_the_same_bits_and_knows_its_parameters(tmp_path, monkeypatch):
    problem = fk.Variance("x2", 1), fk.MonteCarlo(200_000, 1, backend="cpu")
    run, batches = KernelPaths.run, []
    monkeypatch.setattr(KernelPaths, "run", lambda self, *rest: batches.append(rest) or run(self, *rest))
    unbroken, whole = fk.solve(chain(2), *problem), len(batches)

    def interrupted(self, *rest):
        if len(batches) >= whole + 3:
            raise KeyboardInterrupt
        return batches.append(rest) or run(self, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("gpufk.services.checkpoint.Checkpoint.is_due", lambda self: self.is_kept)
        patch.setenv("GPUFK_THREADS", "1")
        patch.setattr(KernelPaths, "run", interrupted)
        fk.solve(chain(2), *problem, checkpoint=tmp_path)
    batches.clear()
    assert fk.solve(chain(2), *problem, checkpoint=tmp_path).value == unbroken.value
    assert len(batches) < whole
    with pytest.raises(ValueError, match="another study"):
        fk.solve(fk.System(chain(2).equations, {"c": 0.5, "k": 2}, {"w": 1}), *problem, checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("sweep", ["", "\n[sweep]\nparameters.c = [0.5, 1]"], ids=["batches", "points"])
def test_workers_give_the_same_bits_as_none(sweep, tmp_path, capsys):
    (study := tmp_path / "s.toml").write_text((DATA / "format1/system/study.toml").read_text() + sweep)
    assert run_here(capsys, study, "--workers", 2) == run_here(capsys, study)


def test_the_command_writes_a_table_and_a_picture(tmp_path):
    (tmp_path / "s.toml").write_text("""
        model = {kind = "System", equations = {a = "-a + w"}, loads = {w = 1}}
        quantity.cloud = {kind = "Density", times = [1, inf], bins = 8}
        quantity.wins = {kind = "ExitProbability", of = "a - 0.1", level = [0.5, 1]}
    """)
    assert (
        main(["run", *map(str, [tmp_path / "s.toml", "--output", tmp_path / "r.csv", "--plot", tmp_path / "r.png"])])
        == 0
    )
    assert pyplot.imread(tmp_path / "r.png").std() > 0.05
    assert (tmp_path / "r.csv").read_text().count("\nwins") == 2


def test_pictures_bear_the_states_names():
    pair = fk.System({"b": "-b + w", "a": "b - a"}, loads={"w": 1})
    axes = fk.solve(pair, fk.Density(inf, bins=8), fk.PDE(1e-2)).plot()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("position a", "velocity b")
    assert fk.solve(DECAY, fk.Density(inf, bins=8)).plot().get_xlabel() == "a"
    assert fk.sample_paths(EVERYTHING, [0.1], FEW).plot(name="θ").get_ylabel() == "θ"


def test_sample_paths_keep_their_constraints():
    paths = fk.sample_paths(EVERYTHING, np.linspace(0, 3, 7), fk.MonteCarlo(20, 1, "fixed", 0.01, backend="numpy"))
    assert list(paths.states) == ["X", "V", "z", "θ"]
    assert paths["X"].min() >= -1 and np.abs(paths["z"]).max() == 0.2
    assert -np.pi <= paths["θ"].min() < -2 and 2 < paths["θ"].max() < np.pi


def test_the_solution_and_the_generator_of_one_state():
    model = fk.System({"a": "-a + w"}, loads={"w": 1})
    everywhere = fk.solution(model, "a", 1)
    inner = np.abs(everywhere.axes["a"]) < 1.5
    assert everywhere.value[inner] == pytest.approx(everywhere.axes["a"][inner] / np.e, abs=1e-4)
    assert everywhere.plot().get_xlabel() == "a"
    grid = fk.generator(model, fk.PDE(resolution=16))
    assert (grid.matrix @ grid.position**2)[4:-4] == pytest.approx(1 - 2 * grid.position[4:-4] ** 2, abs=1e-3)
