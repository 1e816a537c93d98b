"""Nothing hangs or is lost: inputs, limits, threads, forks, signals, and machines on which little can be written."""

import csv
import ctypes
import errno
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from math import inf

import numpy as np
import pytest
import scipy.sparse
import xarray

import gpufk as fk
from gpufk import backends
from gpufk.backends import base, cpu, kernel_cache, machine
from gpufk.backends.compiler import Compiler
from gpufk.base.caching import cached_property
from gpufk.commands.cli import main
from gpufk.results import formats
from tests.support import ROOT, brownian, command, el_centro

STUDY = """
model = {kind = "ElastoPlastic", bound = 0.02, noise = {kind = "Record", path = "q.csv"}}
quantity.peak = {kind = "Peak", of = "x", times = 2}
"""
YIELDING = fk.ElastoPlastic(0.25)


@pytest.fixture(scope="module")
def result():
    return fk.solve(brownian(), fk.Mean("y**2", 1))


@pytest.mark.parametrize("output", ["q.csv", "folder/../q.csv", "link.csv", "hard.csv"])
def test_an_output_never_replaces_an_input(output, tmp_path, capsys, result):
    record = shutil.copy(ROOT / "examples/el_centro.csv", tmp_path / "q.csv")
    before = record.read_bytes()
    (tmp_path / "q.toml").write_text(STUDY)
    (tmp_path / "folder").mkdir()
    (tmp_path / "link.csv").symlink_to(record)
    (tmp_path / "hard.csv").hardlink_to(record)
    assert main(["run", str(tmp_path / "q.toml"), "--output", str(tmp_path / output)]) == 2
    assert "it is an input of this run" in capsys.readouterr().err
    with pytest.raises(ValueError, match="it is an input"):
        result.save(tmp_path / output)
    assert record.read_bytes() == before


def test_a_write_that_fails_midway_names_its_file(tmp_path, monkeypatch, result):
    def disk_full(results, path):
        path.write_text("half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setitem(formats._WRITERS, ".json", disk_full)
    with pytest.raises(OSError, match=r"No space left.*out\.json"):
        result.save(tmp_path / "out.json")
    assert not list(tmp_path.iterdir())


def test_a_netcdf_file_that_xarray_saved_again_opens(tmp_path, result):
    pytest.importorskip("h5netcdf")
    result.save(tmp_path / "first.nc")
    xarray.load_dataset(tmp_path / "first.nc").to_netcdf(tmp_path / "again.nc", engine="h5netcdf")
    assert fk.load(tmp_path / "again.nc")[0].value == result.value


@pytest.mark.parametrize("name", ["error", "value", "method", "probability"])
def test_a_density_of_a_state_with_a_name_of_ours(name, tmp_path):
    density = fk.solve(fk.System({name: f"-{name} + w"}, loads={"w": 1}), fk.Density(inf, bins=8))
    density.save(tmp_path / "d.csv")
    header = next(csv.reader((tmp_path / "d.csv").read_text().splitlines()))
    assert len(set(header)) == len(header) and "8 values" in str(density)
    (dimension,) = (labelled := density.to_xarray())["value"].dims
    assert dimension.rstrip("_") == name and np.array_equal(labelled[dimension], density.axes[name])
    density.save(tmp_path / "d.nc")
    assert np.array_equal(fk.load(tmp_path / "d.nc")[0].value, density.value)


def test_the_keys_of_a_sweep_mean_the_same_in_any_order():
    model, keys = fk.Smooth(noise=fk.Record([0, 1], 1)), {"noise.scale": [1, 2], "noise": [el_centro()]}
    for over in keys, dict(reversed(keys.items())):
        once, twice = fk.sweep(model, fk.Peak("x", 3), over=over)
        assert twice.value == pytest.approx(2 * once.value) and twice.model.noise.scale == 2


@pytest.mark.parametrize("method", [None, fk.PDE(), fk.MonteCarlo()])
def test_limits_count_levels_by_times(method):
    many = np.linspace(0.1, 1, 10_000)
    with pytest.raises(fk.TooLargeError, match="100,000,000 numbers"):
        fk.solve(YIELDING, fk.Crossing("z", many, many), method)
    with pytest.raises(fk.TooLargeError, match="split the sweep"):
        fk.sweep(YIELDING, fk.Crossing("z", many[:1000], many), method, over={"bound": many})


def test_every_method_heeds_a_time_limit_or_refuses_it():
    with pytest.raises(fk.SolverError, match=r"time_limit=0.01 s passed"):
        fk.solve(fk.Smooth(), fk.Crossing("x", np.linspace(0.1, 1, 10_000), 1), fk.PDE(time_limit=0.01))
    for kind in fk.StatisticalLinearization, fk.StochasticAveraging:
        with pytest.raises(TypeError, match="has no argument 'time_limit': it takes none"):
            kind(time_limit=2)
    with pytest.raises(fk.SolverError, match=r"raise it, or ask for earlier times$"):
        fk.solve(fk.Smooth(noise=el_centro()), fk.Peak("x", 30), fk.MonteCarlo(time_limit=1e-9))


def test_a_large_error_at_a_fixed_resolution_is_pointed_out():
    coarse = fk.solve(fk.Obstacle(0.25, 1, damping=0.02), fk.Mean("y**2", inf), fk.PDE(scheme="upwind", resolution=8))
    assert "at this resolution the error is" in str(coarse)


def test_one_threads_cached_property_does_not_hold_up_anothers():
    meeting = threading.Barrier(2, timeout=30)

    class Slow:
        @cached_property
        def both_inside(self):
            return meeting.wait() in (0, 1)

    other = threading.Thread(target=lambda: Slow().both_inside)
    other.start()
    assert Slow().both_inside
    other.join()


def test_one_threads_compiling_does_not_hold_up_anothers(monkeypatch):
    meeting, backend = threading.Barrier(2, timeout=30), cpu.CpuBackend()
    monkeypatch.setattr(cpu, "CpuModule", lambda _, source: meeting.wait())
    other = threading.Thread(target=backend.module, args=("vectors.cu", "// one"))
    other.start()
    assert backend.module("vectors.cu", "// another") in (0, 1)
    other.join()


def test_a_forked_child_leaves_its_parents_cache_and_locks_alone():
    script = """
import os, sys, threading
from gpufk.backends import cpu, kernel_cache
directory = kernel_cache.temporary_cache()
cpu._building.setdefault(("vectors.cu", ""), threading.Lock()).acquire()
if not os.fork():
    cpu.CpuBackend().module("vectors.cu")
    sys.exit(0)
print(os.wait()[1], directory.is_dir())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120).split() == ["0", "True"]


SOURCE = 'extern "C" int answer() { return 42; }'


def test_kernels_run_where_little_can_be_written_or_executed(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUFK_CACHE_DIR", str(tmp_path))
    compiler, load = Compiler(), ctypes.CDLL
    compiler.load(SOURCE)
    monkeypatch.setattr(kernel_cache, "is_writable_directory", lambda _: False)
    monkeypatch.setattr(kernel_cache, "_temporary_cache", kernel_cache._temporary_cache.__wrapped__)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    monkeypatch.setattr(ctypes, "CDLL", lambda name: load(name if name.startswith("/proc/") else "noexec"))
    monkeypatch.setattr(kernel_cache, "_SHARED_MEMORY", str(tmp_path))
    assert [compiler.load(SOURCE.replace("42", text)).answer() for text in ("7", "8")] == [7, 8]

    monkeypatch.setattr(kernel_cache, "_SHARED_MEMORY", str(tmp_path / "missing"))
    assert compiler.load(SOURCE).answer() == 42
    with pytest.raises(fk.BackendError, match="no directory can be written"):
        compiler.load(SOURCE.replace("42", "9"))


def test_the_command_ends_on_sigterm(tmp_path):
    study = STUDY.replace(', noise = {kind = "Record", path = "q.csv"}', "")
    (tmp_path / "s.toml").write_text(study + 'method.mc = {kind = "MonteCarlo", paths = 1e10}')
    with subprocess.Popen(command("run", tmp_path / "s.toml", "--checkpoint", tmp_path), stderr=subprocess.PIPE) as run:
        while not (tmp_path / "checkpoint.json").exists() and run.poll() is None:
            time.sleep(0.05)
        run.send_signal(signal.SIGTERM)
        assert run.wait(60) == 143 and b"Traceback" not in run.stderr.read()


def test_a_matrix_beyond_superlu_names_the_fix(monkeypatch):
    monkeypatch.setattr(base, "_MOST_ENTRIES", 9)
    with pytest.raises(fk.TooLargeError, match=r"too many for SuperLU.*lower the resolution"):
        backends.get("numpy").factor(scipy.sparse.eye_array(10, format="csr"))


def test_a_containers_memory_counts_its_throttle_and_all_its_cache(tmp_path, monkeypatch):
    files = {"max": "max", "high": "1000", "current": "900", "stat": "active_file 300\ninactive_file 50"}
    for name, text in files.items():
        (tmp_path / f"memory.{name}").write_text(text)
    monkeypatch.setattr(machine, "_control_groups", lambda controller="": [tmp_path])
    assert machine.free_memory() == 450
