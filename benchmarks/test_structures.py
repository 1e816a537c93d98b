"""Buildings, response spectra and rare crossings, beside OpenSees and scalar C."""

from math import ceil, pi, sqrt

import numpy as np
import peers

import gpufk as fk
from gpufk.analysis import pilot
from gpufk.analysis.structure import dynamics_of
from gpufk.montecarlo.job import MonteCarloJob
from tests.backends.cuda.rows import ROWS
from tests.support import AU_AND_BECK, record_file, yielding_frame

PERIODS, DRIFTS = np.geomspace(0.05, 5, 200), ("d1", "d2", "d3")
FRAME_AT_5 = np.array([3.5965e-4, 1.5716e-4, 1.7155e-4, 0.028693, 0.021755, 0.021582])  # variances, then mean peaks
# The largest bias of these six is then about 0.23 standard errors, by leapfrog as by gpufk.
PATHS, EQUAL_STEP = 100_000, 0.002


def in_turns(best_time, *runs, rounds=5):
    """The least seconds of each. A busy spell of a shared machine then falls on all alike."""
    return np.min([[best_time(run, rounds=1)[0] for run in runs] for _ in range(rounds)], axis=0)


def test_a_yielding_frame(ours, best_time, report, tmp_path):
    frame, questions = yielding_frame(), [kind(drift, 5) for kind in (fk.Variance, fk.Peak) for drift in DRIFTS]
    storeys = list(zip(frame.masses, frame.stiffnesses, frame.dampings, frame.bounds, strict=True))
    random, leapfrog = np.random.default_rng(1), peers.scalar_frame(frame, EQUAL_STEP, 5, 10_000)

    def by_gpufk(precision="double"):
        return fk.solve(frame, questions, fk.MonteCarlo(PATHS, 1, precision=precision))

    def by_opensees():
        grounds = random.normal(size=(60, round(5 / EQUAL_STEP) + 1)) * frame.noise / sqrt(EQUAL_STEP)
        runs = np.array([peers.opensees_drifts(storeys, g, EQUAL_STEP, EQUAL_STEP, 5, tmp_path / "o") for g in grounds])
        return np.append(np.mean(runs[:, 0] ** 2, axis=0), np.mean(runs[:, 1], axis=0))

    results = ours(by_gpufk, rounds=1)[1]
    spread = np.array([result.error for result in results]) * sqrt(PATHS)
    answers = [([result.value for result in own], PATHS) for own in (results, by_gpufk("single"))]
    for values, paths in (*answers, (leapfrog(), 10_000), (by_opensees(), 60)):
        assert np.all(np.abs(values - FRAME_AT_5) < 4 * spread / sqrt(paths))
    seconds = in_turns(best_time, by_gpufk, lambda: by_gpufk("single"), leapfrog, by_opensees)
    double, single, scalar, opensees = seconds / [PATHS, PATHS, 10_000, 60]
    report("OpenSees / gpufk", opensees / double, at_least=1000, note=f"{1e3 * opensees:.1f} ms a path")
    report("scalar C / gpufk", scalar / double, at_least=8, note=f"{1e6 * scalar:.0f} and {1e6 * double:.1f} µs a path")
    report("scalar C / gpufk in single precision", scalar / single)


def peaks_over_periods(model, name):
    results = fk.sweep(model, fk.Peak(name, model.noise.duration), over={"period": PERIODS})
    return np.array([result.value for result in results])


def test_an_inelastic_spectrum(ours, best_time, report, tmp_path):
    record, bound = fk.Record.read(record_file("elcentro_chopra")), 0.01

    def by_opensees():
        steps = [record.dt / ceil(record.dt / min(period / 200, 0.005)) for period in PERIODS]
        storeys = [[(1, omega**2, 0.1 * omega, bound)] for omega in 2 * pi / PERIODS]
        return [
            peers.opensees_drifts(storey, record.values, record.dt, dt, record.duration, tmp_path / "o")[1][0]
            for storey, dt in zip(storeys, steps, strict=True)
        ]

    model = fk.ElastoPlastic.from_structure(1, 0.05, bound, record)
    (own, peaks), (peer, found) = ours(lambda: peaks_over_periods(model, "x"), 5), best_time(by_opensees, rounds=1)
    miss = np.abs(found / peaks - 1).max()
    assert miss < 3e-3
    report("OpenSees / gpufk", peer / own, at_least=100, note=f"{1e3 * own:.0f} ms; OpenSees is off by {miss:.1e}")


def test_au_and_becks_crossing(ours, best_time, report):
    crossing = fk.Crossing("x", 2.4, 30)
    seconds, result = ours(lambda: fk.solve(AU_AND_BECK, crossing, fk.MonteCarlo(20_000, 1, rtol=0.1, rare=True)), 2)
    assert abs(result.value - 6.12e-7) < 4 * result.error <= 0.4 * result.value
    plain = best_time(lambda: fk.solve(AU_AND_BECK, fk.Crossing("x", 1.6, 30), fk.MonteCarlo(200_000, 1)), 2)[0]
    paths = result.value / result.error**2  # that plain sampling needs for the same error
    report("seconds", seconds, at_most=20, note=f"to {result.error / result.value:.1%}")
    report("plain paths / paths", paths / result.info["paths"])
    report("plain sampling / rare", paths * plain / 200_000 / seconds)


def test_planning_ten_storeys(ours, report):
    model, peak, method, _ = ROWS["ten storeys"]

    def planned():
        pilot._outcome.cache_clear()
        return MonteCarloJob(dynamics_of(model), [peak], method)._plan(method.paths)[0].run_at(0)

    seconds, run = ours(planned)
    assert run.program.lengths.horizon == 15
    report("seconds", seconds, at_most=1)
