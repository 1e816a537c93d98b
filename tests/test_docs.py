"""Every snippet of the manual runs, and so does every example."""

import re
import runpy
import shlex
import shutil
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import gpufk as fk
from gpufk.analysis.support import FEATURES, IMPOSSIBLE
from gpufk.classical import support as classical
from gpufk.commands import cli
from gpufk.commands.study_files import read_study
from gpufk.commands.suite_studies import SuiteStudy
from gpufk.montecarlo import support as paths
from gpufk.pde import support as grids
from gpufk.problem.vocabulary import QUANTITIES

from .support import ROOT, assert_agree, assert_right, record_file

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def run_shell_line(line, directory):
    """Studies on the page are run. Commands that have tests of their own, or need a cluster, must at least parse."""
    words = shlex.split(line, comments=True)
    if words[:1] == ["make"]:
        assert re.search(rf"^{words[1]}:", (ROOT / "Makefile").read_text(), re.MULTILINE)
    elif words[:1] == ["gpufk"]:
        options = cli._parser().parse_args(words[1:])
        if words[1] == "run" and not (options.scheduler or options.workers):
            assert (directory / options.study).exists()
            assert options.study.startswith("examples/") or cli.main(words[1:]) == 0


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)])
def test_snippets(page, tmp_path):
    script = {}
    for number, (language, code) in enumerate(blocks(page)):
        assert language in ("python", "toml", "sh", "text")
        if language == "python":
            (tmp_path / f"snippet{number}.py").write_text(code, encoding="utf-8")
            script = runpy.run_path(f"snippet{number}.py", script)
        elif language == "toml":  # its first line names it
            (tmp_path / code.split()[1]).write_text(code, encoding="utf-8")
            study = read_study(code.split()[1])
            assert study.arguments if isinstance(study, SuiteStudy) else study.quantities
        elif language == "sh":
            for line in code.splitlines():
                run_shell_line(line, tmp_path)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[page].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_every_public_name_is_in_the_manual():
    manual = "".join(path.read_text(encoding="utf-8") for path in PAGES.values())
    assert [name for name in fk.__all__ if not re.search(rf"[`.]{name}\b", manual)] == []


def test_the_table_of_what_each_method_takes_is_their_own():
    supports = [grids.SUPPORT, paths.SUPPORT, *classical.SUPPORTS.values()]
    kinds = [kind for kind in QUANTITIES.values() if kind is not fk.Sensitivity]
    rows = [(f"`{kind.__name__}`", [kind in support.quantities for support in supports]) for kind in kinds]
    rows += [(feature.what, [feature in support.features for support in supports]) for feature in FEATURES]
    lines = (f"| {what} | {' | '.join('yes' if taken else 'no' for taken in row)} |\n" for what, row in rows)
    assert "".join(lines) in PAGES["methods.md"].read_text("utf-8")


def test_so_are_the_lists_of_what_they_refuse_besides():
    lists = [("methods.md", IMPOSSIBLE), ("methods.md", grids.SUPPORT.limits)]
    for page, limits in lists + [("classical.md", support.limits) for support in classical.SUPPORTS.values()]:
        assert "".join(f"- {limit.what}\n" for limit in limits) in PAGES[page].read_text("utf-8")


def run_example(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "picture.png"])
    script = runpy.run_path(f"examples/{name}.py")
    assert pyplot.imread("picture.png").std() > 0.05
    return script


@pytest.mark.slow
def test_the_fragility_example(monkeypatch):
    script = run_example("fragility", monkeypatch)
    probability = script["exceeded"][:, 0]
    assert np.all(np.diff(probability, axis=0) >= 0)
    assert np.all(np.diff(probability, axis=1) <= 0)
    assert (probability[0, 2], probability[-1, 0]) == (0, 1)
    assert np.all(np.diff(script["residual"][:, 0]) > 0)


@pytest.mark.slow
def test_the_fatigue_example(monkeypatch):
    tight, *_, free = run_example("fatigue", monkeypatch)["results"]
    assert tight.parts["life"].value > 100 * free.parts["life"].value
    assert tight.parts["dirlik"].value > 1.5 * tight.value
    assert abs(free.parts["dirlik"].value - free.value) < 4 * free.error


@pytest.mark.slow
def test_the_harvester_example(monkeypatch):
    script = run_example("harvester", monkeypatch)
    assert script["cycle"].value[1:].mean() == pytest.approx(script["mean"].value, rel=1e-2)
    for result, omega in zip(script["results"], script["omega"], strict=True):  # the free one, which is linear
        assert_right(result, 0.2 * (0.15 + abs(0.5 * omega / (1 - omega**2 + 0.3j * omega)) ** 2 / 2))


@pytest.mark.slow
def test_the_drift_example(monkeypatch):
    curves = run_example("drift", monkeypatch)["curves"]
    for exact, limit, sampled in zip(*curves.values(), strict=True):
        assert_agree(exact, sampled)
        assert limit.info["asymptotic"] and not exact.info["asymptotic"]


@pytest.mark.slow
def test_the_rattle_example(monkeypatch):
    results = run_example("rattle", monkeypatch)["results"]
    assert len(results) == 30
    for pde, sampled in zip(results[::2], results[1::2], strict=True):
        assert_agree(pde, sampled)
    _, lost, energy = results[:6:2]
    assert lost.value + lost.model.damping * energy.value == pytest.approx(0.002 * 9.81**2 / 4, rel=3e-3)


@pytest.mark.slow
def test_the_el_centro_example(monkeypatch):
    script = run_example("el_centro", monkeypatch)
    assert script["quake"] == fk.Record.read(record_file("elcentro_chopra"))
    assert np.abs(script["history"]["d1"]).max() == pytest.approx(script["drifts"][0].value, rel=1e-3)
    weak, _, elastic = np.reshape([result.value for result in script["spectra"]], (3, 100))
    assert weak[0] == pytest.approx(elastic[0], rel=1e-6)  # too stiff to yield
    assert weak[-1] < 0.6 * elastic[-1]


@pytest.mark.slow
def test_the_shaker_example(monkeypatch):
    script = run_example("shaker", monkeypatch)
    rates = [result.value for result in script["rates"]]
    assert np.all(np.diff(rates) < 0) and rates[2] < script["answers"][0].value < rates[1]
    assert np.abs(script["motion"]["x"]).max() == pytest.approx(2e-4, rel=0.02)


@pytest.mark.slow
def test_the_rare_failure_example(monkeypatch):
    curve = run_example("rare_failure", monkeypatch)["curve"]
    assert np.all(np.diff([result.value for result in curve]) > 0)
    assert 2 * curve[0].error < curve[0].value < 1e-6
    plain = fk.solve(curve[2].model, curve[2].quantity, fk.MonteCarlo(200_000, 1))
    assert abs(plain.value - curve[2].value) < 4 * np.hypot(plain.error, curve[2].error)


@pytest.mark.slow
def test_the_density_example(monkeypatch):
    assert run_example("density", monkeypatch)["density"].parts["plastic_mass"].value.sum() == pytest.approx(
        0.46469, abs=1e-3
    )


@pytest.mark.slow
def test_the_five_methods_example(monkeypatch):
    for rows in run_example("five_methods", monkeypatch)["tables"].values():
        for exact, sampled, stepped, _, _ in rows:
            assert_agree(exact, sampled)
            assert abs(stepped.value - exact.value) <= stepped.error
        heavy, light = (abs(averaged.value / exact.value - 1) for exact, _, _, averaged, _ in (rows[0], rows[-1]))
        assert light < heavy / 4


@pytest.mark.slow
def test_the_damper_example(monkeypatch):
    script = run_example("damper", monkeypatch)
    assert_agree(script["best"][-1], script["played"])
    for rivals in script["passive"].values():
        for best, rival in zip(script["best"], rivals, strict=True):
            assert best.value - best.error < rival.value < script["bare"].value


@pytest.mark.slow
def test_the_design_map_example(monkeypatch, alone):
    with pytest.warns(fk.AccuracyWarning):
        script = run_example("design_map", monkeypatch)
    assert not alone and script["safe"]["strength"].iloc[0] > 3 * script["safe"]["strength"].iloc[-1]
    for result in script["results"][440:442]:  # the middle of the map
        other = fk.solve(result.model, result.quantity, fk.MonteCarlo(4000, seed=2))
        assert abs(result.value - other.value) < 4 * np.hypot(result.error, other.error)


@pytest.mark.slow
def test_the_collapse_example(monkeypatch):
    script = run_example("collapse", monkeypatch)
    medians = [fit.median for fit in script["fragilities"]]
    assert medians == sorted(medians) and script["fragilities"][-1].probability(medians[-1]) == 0.5
    assert script["analysis"].demands[:, 0] == pytest.approx(np.median(script["analysis"].demands[:, 0]), rel=0.05)


def test_the_citation_has_this_version():
    assert f"\nversion: {fk.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
