"""From records to a fragility: files, spectra, dampers, matrices and the incremental analysis, beside their peers."""

import os
import subprocess
import sys
from math import ceil

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from test_structures import PERIODS, in_turns

import gpufk as fk
from tests.peers import opensees
from tests.support import ROOT, chain_matrix, horizontal_records, pinching_frame

QUAKE = fk.Record.read(ROOT / "examples/el_centro.csv")
LEVELS = 9.80665 * 0.25 * np.arange(1, 13)


def in_a_new_process(code, **variables):
    """The numbers that some code prints, in a Python that has just started."""
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, env=os.environ | variables
    )
    return list(map(float, run.stdout.split()))


def test_a_million_rows(ours, report, tmp_path):
    import pandas as pd

    values = np.random.default_rng(1).normal(size=10**6)
    pd.DataFrame({"time (s)": np.arange(10**6) / 200, "acc (g)": values}).to_csv(
        path := tmp_path / "long.csv", index=False
    )
    seconds, record = ours(lambda: fk.Record.read(path, g=1))
    assert record == fk.Record(values, 0.005)
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    (kilobytes,) = in_a_new_process(f"import gpufk; gpufk.Record.read({str(path)!r}); {peak}")
    report("seconds", seconds, at_most=2, note=f"{path.stat().st_size / 1e6:.0f} MB of text")
    report("megabytes, with Python's own", kilobytes / 1e3, at_most=200)


def test_an_elastic_response_spectrum(ours, best_time, report):
    from eqsig import sdof

    def by_eqsig(pieces=1):  # which ends with the record, and takes the peaks at the samples
        samples = np.arange(len(QUAKE.values))
        finer = np.interp(np.linspace(0, samples[-1], pieces * samples[-1] + 1), samples, QUAKE.values)
        return sdof.pseudo_response_spectra(finer, QUAKE.dt / pieces, PERIODS, 0.05)[0]

    peaks = ours(lambda: fk.response_spectrum(QUAKE, PERIODS).sd)[1]
    lack = 1 - by_eqsig() / peaks
    assert lack.min() > -1e-6 and by_eqsig(20) == pytest.approx(peaks, rel=2e-3)
    own, peer = in_turns(best_time, lambda: fk.response_spectrum(QUAKE, PERIODS), by_eqsig, rounds=15)
    report(
        "eqsig / gpufk",
        peer / own,
        at_least=3,
        note=f"{1e3 * own:.1f} ms; eqsig's peaks are up to {lack.max():.1%} low",
    )


@pytest.mark.parametrize("storeys", [1, 3])
def test_a_damper_of_any_exponent(storeys, ours, best_time, report):
    def history(exponent):
        masses, stiffnesses, dashpots, strength = (
            ([1], 39.5, 0.628, 1)
            if storeys == 1
            else ([3e4, 3e4, 2e4], [2.4e7, 2e7, 1.2e7], [1.6e5, 1.4e5, 8e4], 1.5e5)
        )
        options = {"bounds": 0.012, "hardening": 0.03, "heights": 3, "p_delta": True} if storeys > 1 else {}
        model = fk.ShearBuilding(masses, stiffnesses, QUAKE, dashpots, links=fk.Viscous(strength, exponent), **options)
        return lambda: fk.solve(model, fk.Peak("d1", QUAKE.duration))

    exponents = 0.15, 0.2, 0.35, 0.5, 0.8, 1.5, 2
    assert ours(history(0.15))[1].error < 1e-6
    linear, *others = in_turns(best_time, *map(history, (1, *exponents)), rounds=7)
    note = f"at {exponents[np.argmax(others)]}: {1e3 * max(others):.0f} and {1e3 * linear:.0f} ms"
    report("the slowest exponent / a linear damper", max(others) / linear, at_most=10, note=note)


def test_200_degrees_of_freedom(ours, best_time, report):
    count, fresh = 200, iter(range(100))
    times = QUAKE.dt * np.arange(len(QUAKE.values))

    def matrices():  # new ones each time, so that no modes are remembered
        return 1e3 * np.eye(count), chain_matrix([2e8 + next(fresh)] * count).toarray()

    def by_gpufk():
        mass, stiffness = matrices()
        return fk.solve(
            fk.Structure(mass, stiffness, QUAKE, 0.1 * mass + 1e-3 * stiffness), fk.Peak("x200", QUAKE.duration)
        ).value

    def by_lsim():
        mass, stiffness = matrices()
        lower = -scipy.linalg.solve(mass, np.hstack([stiffness, 0.1 * mass + 1e-3 * stiffness]))
        system = np.vstack([np.eye(count, 2 * count, count), lower]), -np.repeat([0, 1.0], count)[:, None]
        return np.abs(scipy.signal.lsim((*system, np.eye(1, 2 * count, count - 1), 0), QUAKE.values, times)[1]).max()

    assert 0 <= ours(by_gpufk)[1] / by_lsim() - 1 < 1e-3  # lsim's peak is that of the samples
    own, peer = in_turns(best_time, by_gpufk, by_lsim, rounds=9)
    report("lsim / gpufk", peer / own, at_least=1, note=f"{1e3 * own:.0f} ms, with its modes")


def test_an_incremental_analysis(ours, best_time, report, tmp_path):
    frame, records = pinching_frame(), horizontal_records()

    def analysed(rtol):
        return fk.ida(frame, records, LEVELS, 0.5, collapse=0.08, method=fk.MonteCarlo(rtol=rtol))

    def by_opensees(longest):
        demands = np.zeros(exact.demands.shape)
        for (n, level), scale in np.ndenumerate(exact.scales):
            record = records[n]
            steps = record.values * scale, record.dt, record.dt / ceil(record.dt / longest - 1e-9), record.duration
            demands[n, level] = opensees.drifts(opensees.storeys_of(frame), *steps, tmp_path / "o", 0.24)[1].max() / 3
        return np.where(demands >= 0.08, np.inf, demands)

    def miss(demands):
        stands = np.isfinite(exact.demands)
        return (
            np.abs(demands[stands] / exact.demands[stands] - 1).max() if (np.isfinite(demands) == stands).all() else 1
        )

    exact = analysed(1e-6)
    own, analysis = ours(lambda: analysed(1e-3), 7)
    for longest in 0.005, 0.0025, 0.002, 0.00125, 0.001:  # the peer gets the longest step that is good enough
        peer, demands = best_time(lambda longest=longest: by_opensees(longest), rounds=1)
        if miss(demands) <= 1e-3:
            break
    assert miss(analysis.demands) <= 1e-3 >= miss(demands)
    note = f"{own:.2f} s, off by {miss(analysis.demands):.0e}; "
    note += f"{peer:.0f} s with steps of {longest} s, off by {miss(demands):.0e}"
    report("OpenSees / gpufk", peer / own, at_least=100, note=note)


@pytest.mark.filterwarnings("ignore::gpufk.AccuracyWarning")  # of the few on the brink of collapse
@pytest.mark.parametrize(("backend", "paths"), [("cpu", 100), ("cuda", 10_417)])
def test_uncertain_strengths(backend, paths, ours, report):
    method = fk.MonteCarlo(seed=1, backend=backend, rtol=1e-3)
    try:
        fk.response_spectrum(QUAKE, 1, method=method)
    except fk.BackendError as error:
        pytest.skip(str(error))
    frame, records = pinching_frame(spread=0.1), horizontal_records()
    fk.ida(frame, records, LEVELS, 0.5, collapse=0.08, paths=2, method=method)
    seconds, analysis = ours(lambda: fk.ida(frame, records, LEVELS, 0.5, collapse=0.08, paths=paths, method=method), 1)
    assert analysis.fragility().median == pytest.approx(24.3, rel=0.15)
    report(
        "seconds for a million analyses",
        seconds * 1e6 / analysis.demands.size,
        at_most=30 if backend == "cuda" else None,
    )


def test_20_storeys_from_nothing(benchmark, report, tmp_path_factory):
    code = f"""
import gpufk as fk
quake = fk.Record.read({str(ROOT / "examples/el_centro.csv")!r})
stiffnesses = [6e7 - 2e6 * n for n in range(20)]
tower = fk.ShearBuilding([3e4] * 20, stiffnesses, quake, damping_ratio=0.05, bounds=0.01, hardening=0.03, heights=3)
print(fk.solve(tower, fk.Peak("drift", quake.duration)).value)
"""
    runs, installed = [], {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(tmp_path_factory.mktemp("pyc"))}
    in_a_new_process(code, **installed)  # pip leaves Python's bytecode, which a checkout may lack

    def from_nothing():
        runs.append(in_a_new_process(code, GPUFK_CACHE_DIR=str(tmp_path_factory.mktemp("cache")), **installed))

    benchmark.pedantic(from_nothing, rounds=3)
    assert 0.01 / 3 < runs[0][0] < 0.1
    report("seconds", benchmark.stats["min"], at_most=6)
