"""Checkpoints and Dask, with real processes on loopback."""

import json
import os
import shutil
import signal
import subprocess
import threading
import time
from functools import partial
from math import inf

import dask.config
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpufk as fk
from gpufk.commands.cli import main
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.services.checkpoint import Checkpoint
from gpufk.services.connecting import connection
from tests.support import DATA, command, numbers_in

STUDY = """
model = {kind = "ElastoPlastic", bound = 0.25}
quantity.yielding = {kind = "Mean", of = "plastic", times = [0.3, 1, 2]}
quantity.drift = {kind = "Variance", of = "delta", times = 2}
"""
METHODS = {
    "mc": 'method.mc = {kind = "MonteCarlo", paths = 400000, seed = 3}',
    "pde": 'method.pde = {kind = "PDE", scheme = "upwind", resolution = 60, rtol = 1e-2}',
}
YIELDING, ENERGY = fk.ElastoPlastic(0.25), fk.Mean("y**2", 1)
STATIONARY = [fk.Mean("y**2", inf)]
# Each with what its checkpoint holds. An unfinished grid is known by its every digit, so another processor may redo it.
CALLS_OF_FORMAT_1 = {
    "solve": (partial(fk.solve, YIELDING, STATIONARY), set()),
    "paths": (partial(fk.solve, YIELDING, STATIONARY, fk.MonteCarlo(40_000, backend="cpu")), {"seed", "batches"}),
    "sweep": (partial(fk.sweep, YIELDING, STATIONARY, over={"bound": [0.25, 0.5]}), {"results"}),
}


def run_here(capsys, *arguments):
    assert main(["run", *map(str, arguments), "--json"]) == 0
    return numbers_in(capsys.readouterr().out)


def progress_in(directory):
    """How far the largest unfinished part has come: (its size, its batches or steps)."""
    marks = [(0, 0)]
    for part in directory.glob("part-*.npz"):
        try:
            with np.load(part) as arrays:
                marks += [
                    (arrays["rows"].size if "rows" in arrays else 1, int(arrays[key]))
                    for key in ("batches", "taken")
                    if key in arrays
                ]
        except FileNotFoundError:
            continue
    return max(marks)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_run_killed_at_several_moments_resumes_to_the_same_bits(method, tmp_path, capsys):
    (study := tmp_path / "s.toml").write_text(STUDY + METHODS[method])
    unbroken, saved, reached = run_here(capsys, study), tmp_path / "saved", (0, 0)
    for _ in range(3):
        environment = os.environ | {"GPUFK_CHECKPOINT_SECONDS": "0"}
        with subprocess.Popen(command("run", study, "--checkpoint", saved), env=environment) as process:
            while progress_in(saved) <= reached and process.poll() is None:
                time.sleep(0.005)
            process.kill()
        assert process.returncode == -signal.SIGKILL
        reached = progress_in(saved)
    assert reached > (0, 0)
    assert run_here(capsys, study, "--checkpoint", saved) == unbroken


def test_a_march_resumes_from_its_saved_step(tmp_path, monkeypatch):
    from gpufk.pde.evaluation.stepping import _Stepper

    monkeypatch.setattr("gpufk.services.checkpoint.Checkpoint.is_due", lambda self: self.is_kept)
    attempt, calls, stop_at = _Stepper.attempt, [], 7

    def counted(self, *arguments):
        if self.system.space.grid.size == 97**2:
            calls.append(arguments)
            if len(calls) == stop_at:
                raise KeyboardInterrupt
        return attempt(self, *arguments)

    monkeypatch.setattr(_Stepper, "attempt", counted)
    problem = YIELDING, ENERGY, fk.PDE(1e-2, "upwind", 48, dt=0.1)
    with pytest.raises(KeyboardInterrupt):
        fk.solve(*problem, checkpoint=tmp_path)
    resumed = fk.solve(*problem, checkpoint=tmp_path)
    assert len(calls) == 11
    assert resumed.value == fk.solve(*problem).value


def test_a_drawn_seed_survives_and_finished_work_is_not_redone(tmp_path, monkeypatch):
    first = fk.solve(YIELDING, ENERGY, fk.MonteCarlo(1000), checkpoint=tmp_path)
    monkeypatch.setattr(KernelPaths, "run", lambda *_: pytest.fail("it ran again"))
    again = fk.solve(YIELDING, ENERGY, fk.MonteCarlo(1000), checkpoint=tmp_path)
    assert (again.value, again.info) == (first.value, first.info)


@pytest.mark.parametrize("manifest_is_torn", [False, True])
def test_the_checkpoint_of_another_study_is_refused_and_left_alone(tmp_path, manifest_is_torn):
    fk.solve(YIELDING, ENERGY, fk.MonteCarlo(1000, 1), checkpoint=tmp_path)
    if manifest_is_torn:
        (tmp_path / "checkpoint.json").write_text('{"form')
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="another study"):
        fk.solve(YIELDING, ENERGY, fk.MonteCarlo(1000, 2), checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: b"",
        lambda data: data[:200] + bytes([data[200] ^ 1]) + data[201:],
    ],
    ids=["cut", "empty", "flipped"],
)
def test_a_torn_part_is_redone(tmp_path, damage):
    first = fk.solve(YIELDING, ENERGY, fk.MonteCarlo(1000, 1), checkpoint=tmp_path)
    for part in tmp_path.glob("*.npz"):
        part.write_bytes(damage(part.read_bytes()))
    with pytest.warns(UserWarning, match="damaged"):
        assert fk.solve(YIELDING, ENERGY, fk.MonteCarlo(1000, 1), checkpoint=tmp_path).value == first.value


def test_a_checkpoint_of_format_1_still_resumes(tmp_path, capsys, monkeypatch):
    """It holds the finished PDE, and all of Monte Carlo's batches but the last."""
    shutil.copytree(DATA / "format1/checkpoint", tmp_path / "saved")
    run, batches = KernelPaths.run, []
    monkeypatch.setattr(KernelPaths, "run", lambda self, *rest: batches.append(self.program.seed) or run(self, *rest))
    monkeypatch.setattr("gpufk.pde.PDEJob.run", lambda *_: pytest.fail("the PDE ran again"))
    found = run_here(capsys, DATA / "format1/study.toml", "--checkpoint", tmp_path / "saved")
    assert batches.count(1) == 1  # the others check the steps
    for (value, _), (stored, error) in zip(found, numbers_in((DATA / "format1/results.json").read_text()), strict=True):
        assert np.all(np.abs(np.subtract(value, stored)) <= 3 * np.array(error))  # another CPU draws its own last batch


@pytest.mark.parametrize("call", CALLS_OF_FORMAT_1)
def test_calls_of_the_first_release_resume_although_methods_have_gained_arguments(call, tmp_path, monkeypatch):
    """Each was interrupted under commit 087963c."""
    shutil.copytree(DATA / "format1/calls" / call, tmp_path / "saved")
    load, found = Checkpoint.load, set()

    def noted(self):
        saved = load(self)
        found.update(saved or ())
        return saved

    monkeypatch.setattr(Checkpoint, "load", noted)
    solve, kept = CALLS_OF_FORMAT_1[call]
    results = solve(checkpoint=tmp_path / "saved")
    assert kept <= found
    assert abs(results[0].value - 0.42076346) <= 4 * results[0].error


@pytest.mark.parametrize(
    ("manifest", "message"), [({"format": 3, "study": []}, "upgrade"), ({"epoch": 3}, "not gpufk's")]
)
def test_a_later_format_and_another_programs_checkpoint_are_refused(manifest, message, tmp_path):
    (tmp_path / "checkpoint.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match=message):
        fk.solve(YIELDING, ENERGY, checkpoint=tmp_path)


@pytest.mark.slow
def test_two_workers_give_the_same_bits_as_none(tmp_path, capsys):
    study = STUDY + METHODS["mc"].replace("400000", "20000") + "\n" + METHODS["pde"].replace("60", "8")
    (tmp_path / "s.toml").write_text(study + "\nsweep.bound = [0.25, 0.5]")
    alone = run_here(capsys, tmp_path / "s.toml")
    assert run_here(capsys, tmp_path / "s.toml", "--workers", 2, "--checkpoint", tmp_path / "saved") == alone
    assert len([*(tmp_path / "saved").glob("*.npz")]) == 4


@pytest.mark.slow
def test_a_worker_killed_midway_changes_no_bit(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(STUDY + METHODS["mc"])
    alone = run_here(capsys, tmp_path / "s.toml")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        victim, pid = next(iter(client.run(os.getpid).items()))
        killed = threading.Event()

        def kill_when_busy():
            while len(cluster.scheduler.workers[victim].processing) < 2:
                time.sleep(0.005)
            os.kill(pid, signal.SIGKILL)
            killed.set()

        threading.Thread(target=kill_when_busy, daemon=True).start()
        assert run_here(capsys, tmp_path / "s.toml", "--scheduler", cluster.scheduler_address) == alone
        assert killed.is_set()
        problem = YIELDING, fk.Variance("y", inf), fk.MonteCarlo(5000, 1)
        assert fk.solve(*problem, client=client).value == fk.solve(*problem).value


def test_local_workers_get_a_gpu_each_and_are_never_forked(monkeypatch):
    def surroundings():
        import multiprocessing

        return os.environ["CUDA_VISIBLE_DEVICES"], type(multiprocessing.current_process()).__name__

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    with dask.config.set({"distributed.worker.multiprocessing-method": "fork"}), connection(workers=2) as client:
        assert sorted(client.run(surroundings).values()) == [("3", "SpawnProcess"), ("5", "SpawnProcess")]
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "3,5"
