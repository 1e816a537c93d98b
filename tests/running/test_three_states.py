"""What a problem of three states refuses, how it is stopped, and that every way of running it gives the same."""

import threading
from dataclasses import replace
from math import inf

import pytest

import gpufk as fk
from gpufk.commands.cli import main
from gpufk.pde.accuracy.mesh_refinement import MeshRefinement
from gpufk.pde.linear import batch

COLOURED = fk.ElastoPlastic(0.5, noise=fk.OrnsteinUhlenbeck(1, 0.5))
HARDENING, ENERGY, ROUGH = fk.ElastoPlastic(0.5, hardening=0.2), fk.Mean("y**2", inf), fk.PDE(3e-2)
BOTH_SOLVERS = pytest.mark.parametrize("model", [HARDENING, COLOURED], ids=["sheets", "slabs"])


@pytest.fixture
def no_mesh(monkeypatch):
    monkeypatch.setattr(MeshRefinement, "__init__", lambda *_: pytest.fail("the refusal came after work had begun"))


@pytest.mark.parametrize(
    ("model", "quantity", "counted"),
    [
        (replace(COLOURED, hardening=0.1), ENERGY, "filters and the plastic deformation"),
        (COLOURED, fk.Mean("x**4", 1), "filters and the plastic deformation"),
        (fk.Smooth(noise=fk.KanaiTajimi(1, 1, 1)), ENERGY, "filters"),
    ],
)
def test_a_fourth_state_is_refused_at_once(model, quantity, counted, no_mesh):
    with pytest.raises(ValueError, match=f"has 4, with .*{counted}: use Monte Carlo"):
        fk.solve(model, quantity, fk.PDE())


def test_what_cannot_fit_is_refused_at_once_or_left_to_paths(monkeypatch, no_mesh):
    monkeypatch.setattr("gpufk.backends.machine.free_memory", lambda: 10**8)
    with pytest.raises(fk.TooLargeError, match=r"needs about [\d.]+ GB, and 0.1 GB is free: use Monte Carlo"):
        fk.solve(HARDENING, ENERGY, fk.PDE())
    assert fk.solve(HARDENING, fk.Mean("y**2", 0.5)).method_name == "MonteCarlo"


@pytest.mark.parametrize(
    "options",
    [{"scheme": "graded"}, {"resolution": 20}, {"dt": 0.1}, {"solver": "ilu"}, {"solver": "direct"}, {"discount": 0.1}],
    ids=str,
)
def test_the_options_of_a_grid_are_refused(options):
    with pytest.raises(ValueError, match=f"three states.*drop {next(iter(options))}"):
        fk.solve(COLOURED, ENERGY, fk.PDE(**options))


@BOTH_SOLVERS
def test_threads_change_no_bit(model, monkeypatch):
    results = []
    for threads in "13":
        monkeypatch.setenv("GPUFK_THREADS", threads)
        results.append(fk.solve(model, ENERGY, ROUGH))
    assert (results[0].value, results[0].error) == (results[1].value, results[1].error)


@pytest.mark.parametrize("model", [HARDENING, pytest.param(COLOURED, marks=pytest.mark.slow)], ids=["sheets", "slabs"])
def test_numpy_gives_what_the_kernel_does(model):
    plain, compiled = (fk.solve(model, ENERGY, replace(ROUGH, backend=name)) for name in ("numpy", "cpu"))
    assert (plain.backend, plain.value) == ("numpy", pytest.approx(compiled.value, rel=1e-7))


def test_ctrl_c_stops_the_planes_and_the_same_call_goes_on(tmp_path, monkeypatch):
    def counted(make, is_rough):
        planes.append(make)
        if len(planes) >= stop and threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        return factored(make, is_rough)

    planes, stop, factored, before = [], inf, batch._factored, set(threading.enumerate())
    monkeypatch.setenv("GPUFK_THREADS", "1")
    monkeypatch.setattr(batch, "_factored", counted)
    unbroken, whole = fk.solve(HARDENING, ENERGY, ROUGH), len(planes)
    planes, stop = [], whole - 3
    with pytest.raises(KeyboardInterrupt):
        fk.solve(HARDENING, ENERGY, ROUGH, checkpoint=tmp_path)
    assert set(threading.enumerate()) <= before
    planes, stop = [], inf
    assert fk.solve(HARDENING, ENERGY, ROUGH, checkpoint=tmp_path).value == unbroken.value
    assert len(planes) < whole


def test_a_study_names_the_states_of_a_density_and_the_brownian_limit(tmp_path, capsys):
    (tmp_path / "s.toml").write_text("""
model = { kind = "ElastoPlastic", bound = 0.25 }
quantity.drift = { kind = "Density", times = 1, bins = 8, states = "delta" }
quantity.exit = { kind = "ExitTime", of = "x", level = 50 }
method.limit = { kind = "PDE", rtol = 0.03, brownian_limit = true }
""")
    assert main(["run", str(tmp_path / "s.toml"), "--output", str(tmp_path / "s.json")]) == 0
    assert "(asymptotic)" in capsys.readouterr().out
    drift, limit = fk.load(tmp_path / "s.json")
    assert (drift.quantity.states, list(drift.axes), limit.method.brownian_limit) == (("delta",), ["delta"], True)
