"""Results as files, labelled arrays, tables and pictures."""

import csv
import errno
import json
import resource
import signal
from math import inf

import numpy as np
import pytest
import xarray
from matplotlib import pyplot

import gpufk as fk
from gpufk.commands.cli import main
from gpufk.results.tables import with_error
from tests.support import DATA, run_command

NASTY = "=SUM($A$1)<b>"


@pytest.fixture(scope="module")
def results():
    quantities = {
        NASTY: fk.Mean(fk.Functional("y**2", "x", 0.5), [0.5, 1, inf]),
        "peak/x": fk.Crossing("x", [0.1, 0.2], [1, 2]),
        "rate": fk.GrowthRate("y"),
        "cloud é": fk.Density(1, bins=6),
    }
    methods = {"one": fk.MonteCarlo(60, 2**64 - 1, backend="numpy"), "other": fk.MonteCarlo(60, 2, backend="numpy")}
    with pytest.warns(UserWarning, match="failed"):
        return fk.sweep(
            fk.ElastoPlastic(1, noise=fk.WhiteNoise(1)), quantities, methods, over={"bound": [0.3, -1, 0.5]}
        )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def assert_equal(found, expected):
    for name, value in vars(expected).items():
        if name == "parts":
            assert found.parts.keys() == value.keys()
            for key in value:
                assert_equal(found.parts[key], value[key])
        else:
            np.testing.assert_equal(getattr(found, name), value)
            assert type(getattr(found, name)) is type(value)


@pytest.mark.parametrize("suffix", [".json", ".nc"])
def test_saved_results_come_back_whole(results, suffix, tmp_path):
    results.save(tmp_path / f"r{suffix}")
    loaded = fk.load(tmp_path / f"r{suffix}")
    assert (loaded.sweep, loaded.failures) == (results.sweep, results.failures)
    for found, expected in zip(loaded, results, strict=True):
        assert_equal(found, expected)


def test_netcdf_is_labelled_for_other_programs(results, tmp_path):
    results.save(tmp_path / "r.nc")
    with xarray.open_dataset(tmp_path / "r.nc") as stored:
        (peak,) = (r for r in results if (r.name, r.method_name, r.model.bound) == ("peak/x", "other", 0.5))
        np.testing.assert_array_equal(stored["peak_x"].sel(method_name="other", bound=0.5), peak.value)
        assert stored["peak_x"].dims == ("method_name", "bound", "level", "peak_x_time")
        assert (stored.attrs["format"], stored.attrs["version"]) == (1, fk.__version__)
    assert peak.to_xarray()["error"].sel(level=0.2, time=1) == peak.error[1, 0]


def test_csv_has_every_number_and_no_formula(results, tmp_path):
    results.save(tmp_path / "r.csv")
    with open(tmp_path / "r.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert (rows[2]["quantity"], rows[2]["time"], float(rows[2]["value"])) == ("'" + NASTY, "inf", results[0].value[2])
    assert (rows[0]["seed"], rows[0]["format"], json.loads(rows[0]["model"])["bound"]) == (str(2**64 - 1), "1", 0.3)
    assert len(rows) == sum(np.size(p.value) for r in results for p in (r, *r.parts.values())) + len(results.failures)
    assert "bound must be positive" in rows[-1]["failure"]


@pytest.mark.parametrize("name", ["results.json", "results.nc"])
def test_format_1_still_opens(name):
    loaded = fk.load(DATA / "format1" / name)
    stored = json.loads((DATA / "format1/results.json").read_text())["results"]
    assert [np.asarray(result.value).tolist() for result in loaded] == [record["value"] for record in stored]
    assert loaded[0].model == fk.Obstacle((-inf, 0.25), 0.5)
    assert loaded[0].quantity == fk.Mean("y**2", (0.5, inf))
    assert loaded[-1].parts["marginal_velocity"].value.shape == (4,)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'{"format": 3}', "upgrade gpufk"),
        (b'{"format": 1, "res', "damaged"),
        (b"CDF\x01\0", "damaged"),
        (b"[]", "damaged"),
    ],
)
def test_files_that_cannot_be_loaded_say_why(content, message, tmp_path):
    (tmp_path / "r").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        fk.load(tmp_path / "r")


@pytest.mark.parametrize("suffix", [".json", ".nc", ".csv"])
def test_a_failed_write_leaves_the_earlier_file(results, suffix, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / f"r{suffix}").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert ([*tmp_path.iterdir()], path.read_text()) == ([path], "earlier")


def test_a_disk_that_fills_midway_costs_neither_the_file_nor_the_results(tmp_path):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))

    (path := tmp_path / "r.json").write_text("earlier")
    study = 'model = {kind = "Smooth"}\nquantity.energy = {kind = "Mean", of = "y**2", times = inf}'
    (tmp_path / "s.toml").write_text(study)
    options = {"preexec_fn": small_disk, "environment": {"PYTHONDONTWRITEBYTECODE": "1"}}
    run = run_command("run", tmp_path / "s.toml", "--output", path, "--backend", "numpy", **options)
    assert (run.returncode, path.read_text(), len([*tmp_path.iterdir()])) == (1, "earlier", 2)
    assert "energy" in run.stdout
    assert "Traceback" not in run.stderr


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.464688, 1.4e-5, "0.464688 ± 1.4e-05"),
        (1234.5, 21, "1234 ± 21"),
        (-3.21e-9, 1e-10, "-3.21e-09 ± 1e-10"),
        (1, 0, "1"),
    ],
)
def test_numbers_are_printed_to_their_error(value, error, text):
    assert with_error(value, error) == text


def test_a_notebook_gets_a_table_with_names_as_text(results):
    assert "=SUM($A$1)&lt;b&gt;" in results._repr_html_()
    assert results[0]._repr_html_().count("<tr>") == 4


def test_a_curve_has_its_band_and_its_limit(results):
    ax = results[0].plot()
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), results[0].value[:2])
    assert ax.lines[-1].get_ydata()[0] == results[0].value[2]
    band = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert band.max() == (results[0].value + 2 * results[0].error)[:2].max()
    assert ax.get_title() == r"=SUM(\$A\$1)<b>"
    assert results[1].plot(ax) is ax


def test_a_study_is_drawn_with_its_methods_overlaid(results):
    rate = next(ax for ax in results.plot().axes if ax.get_title() == "rate")
    assert (rate.get_xlabel(), rate.get_legend_handles_labels()[1]) == ("bound", ["one", "other"])


def test_the_command_writes_a_picture(tmp_path):
    study = 'model = {kind = "ElastoPlastic", bound = 0.25}\nquantity."$\\\\frac{$" = {kind = "Density", times = inf}'
    (tmp_path / "s.toml").write_text(study + '\nmethod.mc = {kind = "MonteCarlo", paths = 1000}')
    assert main(["run", str(tmp_path / "s.toml"), "--plot", str(tmp_path / "p.png")]) == 0
    assert pyplot.imread(tmp_path / "p.png").std() > 0.05


def test_a_spectrum_in_hertz_is_drawn_in_log_log_over_its_input():
    part = fk.Smooth(dy="-y - x", noise=fk.PSDTable([0.01, 2], [1e-3, 1e-3], "g", scale=2))
    hertz, method = np.geomspace(0.02, 1, 5), fk.MonteCarlo(100, 1)
    questions = [fk.Spectrum(of, hertz, hertz=True) for of in ("a/9.81", "a", "1e-6*x")]
    in_g, in_si, tiny = (result.plot() for result in fk.solve(part, questions, method))
    assert (in_g.get_xscale(), in_g.get_yscale(), in_g.get_xlabel()) == ("log", "log", "frequency (Hz)")
    for ax, name, level in (in_g, "input, g²/Hz", 2e-3), (in_si, "input, (m/s²)²/Hz", 2e-3 * 9.80665**2):
        (line,) = (line for line in ax.lines if line.get_label() == name)
        assert np.asarray(line.get_ydata()) == pytest.approx(level)
    assert [ax.get_ylabel() for ax in tiny.figure.axes] == ["", "input, (m/s²)²/Hz"]
