"""Bad input gets an error that names the cause."""

import dataclasses
import subprocess
import sys
import warnings
from math import inf, nan

import numpy as np
import pytest

import gpufk as fk
from gpufk.backends.compiler import Compiler, _find_program

YIELDING, FEW = fk.ElastoPlastic(0.25), fk.MonteCarlo(100, 1, backend="numpy")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fk.ElastoPlastic(-1), "bound must be positive, got -1"),
        (lambda: fk.ElastoPlastic(nan), "bound must be a finite number"),
        (lambda: fk.ElastoPlastic("1"), "bound must be a number"),
        (lambda: fk.ElastoPlastic(True), "bound must be a number"),
        (lambda: fk.ElastoPlastic(1, dampning=2), "did you mean 'damping'"),
        (lambda: fk.ElastoPlastic(1, damping=-1), "damping must not be negative"),
        (lambda: fk.ElastoPlastic(1, start=(2, 0)), "start must lie within the bounds"),
        (lambda: fk.ElastoPlastic(1, start=0), "start must be a pair"),
        (lambda: fk.ElastoPlastic(1, envelope="y"), "unknown name 'y'"),
        (lambda: fk.ElastoPlastic(1, stiffness=0, force="1/stiffness"), "not a finite number"),
        (lambda: fk.Obstacle(1, 1.5), "restitution must be between 0 and 1, got 1.5"),
        (lambda: fk.Obstacle((1, -1), 1), "low < high"),
        (lambda: fk.Obstacle((-inf, inf), 1), "use Smooth"),
        (lambda: fk.Smooth(dy="-v"), "unknown name 'v'.*y is the velocity"),
        (lambda: fk.WhiteNoise.from_psd(1), "sides"),
        (lambda: fk.WhiteNoise.from_psd(1, sides=1, per="hz"), "did you mean 'Hz'"),
        (lambda: fk.Mean("y", -1), "times must not be negative"),
        (lambda: fk.Mean("y", [1, nan]), "times must be a number"),
        (lambda: fk.Mean("y", []), "times must hold"),
        (lambda: fk.Mean(lambda y: y, 1), "must be a string"),
        (lambda: fk.Functional(), "final, integral or both"),
        (lambda: fk.Crossing("x", 1, inf), "ExitTime"),
        (lambda: fk.PDE(scheme="upwnd"), "did you mean 'upwind'"),
        (lambda: fk.PDE(resolution=10.5), "whole number"),
        (lambda: fk.MonteCarlo(paths=1), "paths must be between 2"),
        (lambda: fk.MonteCarlo(dt=0.1), 'add scheme="fixed"'),
        (lambda: fk.MonteCarlo(scheme="fixed"), "needs dt"),
        (lambda: fk.solve(YIELDING, "y"), "quantity must be"),
        (lambda: fk.solve(YIELDING, fk.Mean("y", 1), fk.PDE), "method must be"),
        (lambda: fk.solve(YIELDING, fk.Mean("x**2", 1), fk.PDE(resolution=9)), "three states.*drop resolution"),
        (lambda: fk.PDE(brownian_limit="yes"), "brownian_limit must be true or false"),
        (lambda: fk.Density(1, states=("x", "x")), "one state or two different ones"),
        (lambda: fk.Density(1, states=3), "states must be the name of a state"),
        (lambda: fk.solve(YIELDING, fk.Mean("y", 1), workers=2), "one PDE runs in one process"),
        (lambda: fk.solve(fk.Smooth(noise=0), fk.Mean("y", 1), fk.PDE()), "needs noise"),
        (lambda: fk.PDE(time_limit=0), "time_limit must be positive"),
        (lambda: fk.MonteCarlo(time_limit="1"), "time_limit must be a number"),
        (lambda: fk.MonteCarlo(rtol=1), "rtol must be below 1"),
        (lambda: fk.sample_paths(YIELDING, [1], fk.MonteCarlo(3, rtol=0.1)), "drop rtol"),
        (lambda: fk.generator(YIELDING, fk.PDE(time_limit=1)), "no part in the generator"),
        (lambda: fk.solve(fk.Smooth(start=(0, 4)), fk.Mean("y", 1), fk.PDE(velocity_limit=3)), "starting speed"),
        (
            lambda: fk.solve(YIELDING, fk.Mean("y", 1), dataclasses.replace(FEW, precision="single")),
            "double precision only",
        ),
        (
            lambda: fk.solve(fk.Smooth(dy="-y", start=(1e6, 0)), fk.Mean("x", 1), fk.MonteCarlo(precision="single")),
            "cannot resolve",
        ),
        (lambda: fk.solve(YIELDING, fk.Mean("y", 1e9), fk.MonteCarlo(scheme="fixed", dt=1e-6)), "each path would take"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("method", [fk.PDE(), FEW], ids=["pde", "mc"])
@pytest.mark.parametrize(
    ("model", "quantity", "message"),
    [
        (YIELDING, fk.Mean("plastik", 1), "did you mean 'plastic'"),
        (fk.Obstacle(1, 1), fk.Mean("z", 1), "unknown name 'z'"),
        (YIELDING, fk.Variance("x", [1, inf]), "GrowthRate"),
        (YIELDING, fk.Spectrum("delta", 1), "GrowthRate"),
        (YIELDING, fk.Mean(fk.Functional(integral="y**2"), inf), "does not settle"),
        (YIELDING, fk.Mean("log(y)", 1), "not a finite number"),
        (YIELDING, fk.ImpactRate(), "needs an Obstacle"),
        (YIELDING, fk.DissipatedEnergy(inf), "DissipationRate"),
        (fk.Obstacle(1, 0.1), fk.ImpactRate(), "min_speed"),
        (fk.Smooth(dy="x**3", start=(1, 1)), fk.Mean("y", 10), "blow up"),
        (fk.Smooth(dy="-sqrt(x)"), fk.Mean("y", 1), "not a number"),
    ],
)
def test_questions_without_an_answer(model, quantity, message, method):
    with pytest.raises(ValueError, match=message):
        fk.solve(model, quantity, method)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_a_fixed_step_that_is_unstable_is_no_silent_nan(backend):
    with pytest.raises(ValueError, match=r"blew up.*shorten dt"):
        fk.solve(
            fk.Smooth(dy="-y - x - x**3"), fk.Mean("x > 0", 90), fk.MonteCarlo(100, 1, "fixed", 3, backend=backend)
        )


def test_descriptions_are_immutable_and_take_numpy_numbers():
    quantity = fk.Mean("y", np.arange(3))
    assert quantity == fk.Mean("y", [0, 1, 2.0])
    assert fk.MonteCarlo(paths=1e3, seed=np.int64(1)).paths == 1000
    with pytest.raises(dataclasses.FrozenInstanceError):
        quantity.of = "x"


def test_with_no_compiler_numpy_takes_over_with_one_notice(fresh_backends, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setitem(sys.modules, "cupy", None)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        results = [fk.solve(YIELDING, fk.Mean("y**2", inf), method) for method in (fk.PDE(), fk.MonteCarlo(300, 1))]
    assert ["no C++ compiler" in str(notice.message) for notice in notices] == [True]
    for result in results:
        assert result.backend == "numpy"
        assert abs(result.value - 0.42076346) < 4 * result.error
    for backend, message in (("cpu", "install g"), ("cuda", "CuPy is not installed")):
        with pytest.raises(fk.BackendError, match=message):
            fk.solve(YIELDING, fk.Mean("y", 0), fk.PDE(backend=backend))


def test_the_kernel_cache_is_reused_and_a_torn_entry_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUFK_CACHE_DIR", str(tmp_path))
    compiler, source, builds = Compiler(), 'extern "C" int answer() { return 42; }', []
    build = compiler._build
    monkeypatch.setattr(compiler, "_build", lambda *arguments: builds.append(build(*arguments)))
    assert [compiler.load(source).answer() for _ in range(2)] == [42, 42]
    (entry,) = tmp_path.iterdir()
    torn = entry.read_bytes()[:500]
    entry.unlink()
    entry.write_bytes(torn)
    assert (len(builds), compiler.load(source).answer(), len(builds)) == (1, 42, 2)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        (r"C:\tools\g++.exe -m64", [r"C:\tools\g++.exe", "-m64"]),
        (r"C:\Program Files\clang++.exe", [r"C:\Program Files\clang++.exe"]),
        (r'"C:\Program Files\clang++.exe" -m64', [r"C:\Program Files\clang++.exe", "-m64"]),
        (r"/my\ tools/g++ -m64", ["/my tools/g++", "-m64"]),
    ],
)
def test_the_compilers_path_may_have_backslashes_and_spaces(setting, words, monkeypatch):
    monkeypatch.setenv("CXX", setting)
    monkeypatch.setattr("shutil.which", lambda name: name == words[0])
    assert _find_program() == words


def test_importing_brings_in_nothing_heavy():
    code = (
        "import sys, gpufk; print(*sys.modules); [getattr(gpufk, name) for name in gpufk.__all__]; print(*sys.modules)"
    )
    at_import, in_use = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert "scipy" not in at_import.split()
    assert not {"scipy.optimize", "scipy.interpolate", "scipy.fft"} & set(in_use.split())
    assert not {"cupy", "matplotlib", "xarray", "distributed"} & set(in_use.split())


def test_with_no_driver_auto_does_not_import_cupy():
    code = """import ctypes, sys
from gpufk import backends
load = ctypes.CDLL
ctypes.CDLL = lambda name: load("no driver" if "cuda" in name.rpartition("/")[2] else name)
print(backends.select("auto", backends.Workload(bytes=1e12)).name, "cupy" in sys.modules)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["cpu", "False"]
