"""Dask clusters that lose workers or their scheduler, or that differ from this process. All run on loopback."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

import gpufk as fk
from gpufk import backends
from gpufk.running import sweeping
from gpufk.services import build, cluster
from gpufk.services.connecting import connection
from tests.support import ROOT, brownian, command

QUIET = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60, "threads_per_worker": 1}
SPREAD = fk.Mean("y**2", 1)


@pytest.fixture
def client():
    """Of two workers that are threads of this process."""
    with (
        LocalCluster(n_workers=2, processes=False, protocol="tcp", **QUIET) as local,
        Client(local, set_as_default=False) as joined,
    ):
        yield joined


def test_with_no_worker_left_every_wait_ends(client, monkeypatch):
    monkeypatch.setattr(sweeping, "_LEAST_PATIENCE", 0.5)
    attempt, first_is_in = sweeping._attempt, threading.Event()
    monkeypatch.setattr(sweeping, "save_finished", lambda *_: first_is_in.set())

    def last_words(study, context, unit):
        if unit[0] == 3 and first_is_in.wait(60):
            client.cluster.scale(0)
            time.sleep(1)
        return attempt(study, context, unit)

    client.cluster.scale(1)
    while len(client.nthreads()) > 1:
        time.sleep(0.05)
    monkeypatch.setattr(sweeping, "_attempt", last_words)
    monkeypatch.setattr(sweeping, "solve_together", lambda *_: ())
    with pytest.warns(UserWarning, match="not run, since the Dask scheduler had no worker"):
        over = {"loads.w": np.arange(1.0, 30)}
        results = fk.sweep(brownian(), SPREAD, fk.MonteCarlo(100, 1, time_limit=3), over=over, client=client)
    assert results and results.failures and len(results) + len(results.failures) == 29
    with pytest.raises(fk.SolverError, match=r"time_limit=0.5 s passed"):
        fk.solve(brownian(), SPREAD, fk.MonteCarlo(time_limit=0.5), client=client)


def test_no_future_outlives_its_result(client):
    for number, _ in enumerate(cluster.on_workers(client, abs, range(100))):
        assert len(client.futures) <= 16 + 1, number  # one may be in the act of being released
        time.sleep(0.002)


def test_traffic_grows_no_faster_than_the_sweep(client, monkeypatch):
    sizes, submit = [], client.submit
    monkeypatch.setattr(
        client, "submit", lambda *task, **k: sizes.append(len(pickle.dumps(task))) or submit(*task, **k)
    )
    together = sweeping.solve_together
    records = [fk.Record(np.random.default_rng(n).normal(size=5000), 0.01) for n in range(12)]
    for quantity in fk.Peak("x", 0.1), fk.Variance("x", 0.1):  # histories together, and then each point alone
        sizes.clear()
        monkeypatch.setattr(sweeping, "solve_together", together if isinstance(quantity, fk.Peak) else lambda *_: ())
        assert len(fk.sweep(fk.Smooth(), quantity, over={"noise": records}, client=client)) == 12
        assert sum(sizes) < 3 * 8 * 5000 * len(records)


def test_workers_that_differ_take_a_backend_that_all_have(client, monkeypatch):
    def choose(name, workload=None):
        return backends.get("cpu" if get_worker().name else "numpy")

    monkeypatch.setattr(backends, "select", choose)
    monkeypatch.setattr(backends, "on_host", lambda: choose("auto"))
    assert fk.solve(brownian(), SPREAD, fk.MonteCarlo(2000, 1), client=client).backend == "numpy"


@pytest.mark.slow
def test_a_point_is_blamed_only_for_its_own_failure(monkeypatch):
    monkeypatch.setenv("GPUFK_THREADS", "3")

    def square_or_die(number):
        time.sleep(0.3 * (number != 2))
        return os._exit(1) if number == 2 else number**2

    before = dict(os.environ)
    with connection(workers=1) as client:
        outcomes = dict(cluster.as_they_finish(client, square_or_die, range(6)))
    assert isinstance(outcomes.pop(2), Exception) and outcomes == {n: n**2 for n in (0, 1, 3, 4, 5)}
    assert dict(os.environ) == before


def test_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(client, "run", lambda *_, **__: {"tcp://127.0.0.1:1": "gpufk 0.0.1"})
    with pytest.raises(RuntimeError, match=r"worker tcp://127.0.0.1:1 has gpufk 0.0.1: install the same version"):
        fk.solve(brownian(), SPREAD, fk.MonteCarlo(), client=client)
    with pytest.raises(RuntimeError, match="a Dask worker has gpufk"):
        cluster._on_a_worker(build.IDENTITY + "+", abs, 1)


def dask(*arguments, **options):
    return subprocess.Popen([sys.executable, "-m", *map(str, arguments)], stderr=subprocess.DEVNULL, **options)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["is lost", "has no gpufk"])
def test_a_scheduler_at_fault_is_named_in_one_line(fault, tmp_path):
    if fault == "has no gpufk":
        (tmp_path / "gpufk.py").write_text("raise ImportError")
    address, study = tmp_path / "scheduler.json", tmp_path / "s.toml"
    study.write_text(
        'model = {kind = "Smooth"}\nquantity.q = {kind = "Peak", of = "x", times = 9}\n'
        'method.m = {kind = "MonteCarlo", paths = 1e9}'
    )
    places = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--scheduler-file", address
    scheduler = dask("distributed.cli.dask_scheduler", "--port", 0, *places, cwd=tmp_path)
    worker = dask("distributed.cli.dask_worker", "--no-nanny", "--nthreads", 1, *places, cwd=ROOT)
    try:
        with Client(scheduler_file=str(address), set_as_default=False) as client:
            client.wait_for_workers(1)
            asked = command("run", study, "--scheduler", client.scheduler.address)
            run = subprocess.Popen(asked, stderr=subprocess.PIPE, text=True, cwd=ROOT)
            while run.poll() is None and not any(client.processing().values()):
                time.sleep(0.05)
        scheduler.send_signal(signal.SIGKILL)
        complaint = run.communicate(timeout=200)[1]
        assert run.returncode == 1 and f"the Dask scheduler {fault}" in complaint
        assert len(complaint.splitlines()) == 1, complaint
    finally:
        for process in scheduler, worker:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_script_with_no_main_guard_is_told_so(tmp_path):
    script = tmp_path / "script.py"
    script.write_text('import gpufk as fk\nfk.solve(fk.Smooth(), fk.Mean("x", 1), fk.MonteCarlo(), workers=2)')
    complaint = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=200).stderr
    assert complaint.count("Traceback") == 1 and '__name__ == "__main__"' in complaint.splitlines()[-1], complaint
