"""The other methods and quantities in tables, files, sweeps, studies and pictures."""

import json
from math import inf

import numpy as np
import pytest
from matplotlib import pyplot

import gpufk as fk
from gpufk.commands import cli

from ..support import brownian

STUDY = """
[model]
kind = "Smooth"
dy = "-y - x - x**3"
[quantity.slope]
kind = "Sensitivity"
wrt = "noise"
quantity = { kind = "Mean", of = "y**2", times = "inf" }
[method.linear]
kind = "statistical linearization"
[method.energy]
kind = "StochasticAveraging"
[method.steps]
kind = "PathIntegration"
[sweep]
noise = [1, 2]
"""


@pytest.fixture(scope="module")
def compared():
    methods = [fk.PDE(), fk.PathIntegration(), fk.StochasticAveraging(), fk.StatisticalLinearization()]
    return fk.compare(fk.Smooth(dy="-y - x - x**3", noise=2**0.5), [fk.Mean("x**2", inf), fk.ExitTime("x", 1)], methods)


def test_the_table_has_each_method_with_its_miss_or_its_reason(compared):
    assert [result.method_name for result in compared] == [
        "PDE",
        "PathIntegration",
        "StochasticAveraging",
        "StatisticalLinearization",
        "PDE",
        "StochasticAveraging",
    ]
    assert "0.43426 (approximate, -7.2%)" in str(compared) and "claims no bound" in str(compared)
    assert "approximate" in str(compared[3]) and "approximate" in compared[3]._repr_html_()
    assert ["gives no ExitTime" in failure.message for failure in compared.failures] == [True, True]


@pytest.mark.parametrize("suffix", [".json", ".nc"])
def test_an_error_that_is_not_claimed_is_saved_as_null(compared, suffix, tmp_path):
    compared.save(path := tmp_path / f"all{suffix}")
    loaded = fk.load(path)
    assert str(loaded) == str(compared) and np.isnan(loaded[3].error) and loaded[3].method == compared[3].method
    assert suffix == ".nc" or json.loads(path.read_text())["results"][3]["error"] is None


@pytest.mark.slow
def test_policies_are_saved_and_drawn(tmp_path):
    results = fk.solve(fk.Smooth(), [fk.OptimalControl("x**2", effort=1), fk.OptimalStopping("x", 1)], fk.PDE(1e-3))
    results.save(tmp_path / "best.nc")
    for result, loaded, part in zip(results, fk.load(tmp_path / "best.nc"), ("control", "stop"), strict=True):
        assert loaded.quantity == result.quantity
        assert np.array_equal(loaded.plot().collections[0].get_array().T, result.parts[part].value)
    swept = fk.sweep(brownian(), fk.OptimalStopping("max(y, 0)", 0.5), over={"loads.w": [1, 2]})
    assert swept.plot().axes[0].lines[0].get_ydata() == pytest.approx([1 / np.e, 2 / np.e], rel=1e-4)
    assert swept.to_xarray().sizes["loads_w"] == 2
    pyplot.close("all")


@pytest.mark.slow
def test_a_study_runs_them_and_resumes(tmp_path, capsys):
    (study := tmp_path / "study.toml").write_text(STUDY)
    for _ in range(2):
        assert cli.main(["run", str(study), "--json", "--backend", "cpu", "--checkpoint", str(tmp_path / "saved")]) == 0
        records = json.loads(capsys.readouterr().out)["results"]
        assert [record["value"] for record in records] == pytest.approx([1, 1, 1, 2, 2, 2], rel=0.01)
        assert [record["backend"] for record in records[:3]] == ["numpy", "numpy", "cpu"]


def test_only_time_0_runs_every_path():
    assert fk.solve(brownian(start={"y": 1}), fk.Crossing("y", 0.5, 0), fk.MonteCarlo(5000, 1)).value == 1
