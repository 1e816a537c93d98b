"""A fixed set of problems across all methods, whose values, errors and times hold a change of design to its past.

    python -m tests.baseline record FILE    before the change
    python -m tests.baseline compare FILE   after it; with --bits, any changed digit fails

`data/baseline.json` is such a record, and `test_baseline.py` holds every build to its values and errors.
"""

import argparse
import json
import sys
import time
import warnings
from math import inf
from pathlib import Path

import numpy as np

import gpufk as fk

YIELDING, WALLS = fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5)
HARDENING = fk.ElastoPlastic(0.5, hardening=0.2)
COLOURED = fk.Obstacle(0.5, 0.7, noise=fk.OrnsteinUhlenbeck(1, 0.5))
DUFFING, FRICTION = fk.Smooth(dy="-y - x - x**3"), fk.Smooth(dy="-y - x - 0.8*sign(y)")
STOP = fk.Smooth(dy="-y - x - 400*max(x - 0.5, 0)")
QUAKE = fk.ElastoPlastic(0.02, 0.75, 158, fk.KanaiTajimi(0.1, 15, 0.6), envelope="(t/2)*exp(1 - t/2)")
PARAMETRIC = fk.System({"x": "y", "y": "-y - x*(1 + p) + w"}, loads={"p": 0.3, "w": 1})
REFLECTED = fk.System({"a": "-a + w"}, loads={"w": 1}, constraints=[fk.Clamp("a", (-0.3, inf))])
RECORD = fk.Record(np.sin(np.arange(200) ** 1.3 / 9), 0.02)
BUILDING = fk.ShearBuilding((3, 2), (2400, 1200), RECORD, (16, 8), bounds=(0.002, 0.002))
SHAKER = fk.Obstacle(0.5, 0.6, 0.5, 40, fk.PSDTable([0.2, 3], [1, 0.5]))
ENERGY, PLASTIC = fk.Mean("y**2", inf), fk.Mean("plastic", 4)


def paths(count=40_000, **options):
    return fk.MonteCarlo(count, 1, backend=options.pop("backend", "cpu"), **options)


PROBLEMS = {
    "spectral, stationary": (YIELDING, [ENERGY, fk.GrowthRate("y"), fk.DissipationRate()], fk.PDE()),
    "spectral, in time": (WALLS, [fk.Mean("y**2", [0.5, 2]), fk.Correlation("x", 1, lag=0.5)], fk.PDE(1e-3)),
    "spectral, spectrum": (WALLS, [fk.Spectrum("x", [0, 1, 5]), fk.CrossingRate("x", 0.1)], fk.PDE(1e-3)),
    "spectral, passages": (DUFFING, [fk.Crossing("x", 1, 3), fk.ExitTime("x", 1)], fk.PDE(1e-3)),
    "spectral, envelope": (fk.Smooth(envelope="exp(-t)"), [fk.Variance("x", 2)], fk.PDE(1e-3)),
    "spectral, density": (YIELDING, [fk.Density(inf, bins=4)], fk.PDE(1e-2)),
    "spectral, system": (PARAMETRIC, [fk.Mean("x**2", inf)], fk.PDE(1e-3)),
    "spectral, one state": (REFLECTED, [fk.Mean("a", [1, inf])], fk.PDE()),
    "three states, hardening": (HARDENING, [fk.Variance("x", inf)], fk.PDE(1e-2)),
    "three states, coloured": (COLOURED, [ENERGY], fk.PDE(1e-2)),
    "graded, stationary": (WALLS, [ENERGY], fk.PDE(1e-3, "graded")),
    "graded, in time": (YIELDING, [fk.Variance("x", 1)], fk.PDE(1e-2, "graded")),
    "graded, system": (PARAMETRIC, [fk.Mean("x**2", inf)], fk.PDE(1e-2, "graded")),
    "upwind, multigrid": (YIELDING, [ENERGY], fk.PDE(1e-2, "upwind", 100, solver="multigrid")),
    "stopping": (REFLECTED, [fk.OptimalStopping("a", discount=1)], fk.PDE(1e-3)),
    "control": (fk.Smooth(), [fk.OptimalControl("x**2", effort=1)], fk.PDE(1e-2)),
    "sensitivity, PDE": (YIELDING, [fk.Sensitivity(ENERGY, "bound")], fk.PDE(1e-3)),
    "paths, yielding": (YIELDING, [PLASTIC, fk.Variance("x", 4)], paths(200_000)),
    "paths, impacts": (WALLS, [fk.Mean("y**2", 4), fk.ImpactRate(4, min_speed=0.1)], paths(100_000)),
    "paths, fixed yielding": (YIELDING, [PLASTIC], paths(50_000, scheme="fixed", dt=1e-3)),
    "paths, fixed impacts": (WALLS, [fk.Mean("y**2", 4)], paths(50_000, scheme="fixed", dt=1e-3)),
    "paths, single": (YIELDING, [PLASTIC], paths(200_000, precision="single")),
    "paths, peaks": (DUFFING, [fk.Peak("x", 4), fk.Crossing("y", 1.5, 4)], paths(100_000)),
    "paths, exit": (fk.Smooth(), [fk.ExitTime("x", 1)], paths(100_000)),
    "paths, stationary": (DUFFING, [fk.CrossingRate("x", 0.3), fk.Spectrum("x", 1)], paths(10_000)),
    "paths, stop": (STOP, [fk.Mean("y**2", 4)], paths()),
    "paths, friction": (FRICTION, [fk.Mean("x**2", 4)], paths()),
    "paths, earthquake": (QUAKE, [fk.Variance("delta", 6)], paths(10_000)),
    "paths, system": (PARAMETRIC, [fk.Mean(fk.Functional(integral="x**2"), 4), fk.Peak("x", 4)], paths(100_000)),
    "paths, reflected": (REFLECTED, [fk.Mean("a", 2)], paths(100_000)),
    "paths, Bouc-Wen": (fk.BoucWen(0.5), [fk.DissipatedEnergy(4)], paths()),
    "paths, table": (SHAKER, [fk.Mean("x**2", 3)], paths(4000)),
    "paths, NumPy": (YIELDING, [PLASTIC], paths(2000, backend="numpy")),
    "sensitivity, paths": (YIELDING, [fk.Sensitivity(fk.Mean("y**2", 2), "bound")], paths()),
    "history": (BUILDING, [fk.Peak("roof", 4), fk.Mean("roof", 4)], paths()),
    "rare": (fk.Smooth(), [fk.Crossing("x", 3, 5)], paths(10_000, rare=True)),
    "linearisation": (YIELDING, [fk.Mean("y**2", [2, inf])], fk.StatisticalLinearization()),
    "averaging": (DUFFING, [ENERGY, fk.ExitTime("x", 1)], fk.StochasticAveraging()),
    "path integration": (YIELDING, [ENERGY], fk.PathIntegration()),
}


def measure(name):
    """The values and errors of one problem, end to end, and the seconds that it took."""
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("error", fk.AccuracyWarning)
        results = fk.solve(*PROBLEMS[name], progress=False)
    return {
        "values": np.concatenate([np.ravel(result.value) for result in results]).tolist(),
        "errors": np.nan_to_num(np.concatenate([np.ravel(result.error) for result in results])).tolist(),
        "seconds": round(time.perf_counter() - began, 3),
    }


def disagreement(name, recorded, measured):
    """What is wrong with a new measurement, or "" if its values are within the errors and those have hardly grown."""
    method = PROBLEMS[name][2]
    old, new = np.array(recorded["values"]), np.array(measured["values"])
    old_errors, new_errors = np.array(recorded["errors"]), np.array(measured["errors"])
    is_sampled = isinstance(method, fk.MonteCarlo)
    allowed = 4 * np.hypot(old_errors, new_errors) if is_sampled else old_errors + new_errors
    if isinstance(method, fk.StatisticalLinearization | fk.StochasticAveraging):  # they claim no error
        allowed = 1e-5 * np.abs(old)
    if not np.all(np.abs(new - old) <= allowed):
        return "the values differ by more than their errors"
    return "" if np.all(new_errors <= 2 * old_errors + 1e-3 * old_errors.max()) else "an error has more than doubled"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--bits", action="store_true", help="fail if any digit has changed")
    parser.add_argument("--only", default="", help="take the problems whose names contain this")
    parser.add_argument("--runs", type=int, default=2, help="keep the fastest of so many, since the first compiles")
    options = parser.parse_args()
    record, failures = json.loads(options.file.read_text()) if options.action == "compare" else {}, 0
    for name in (name for name in PROBLEMS if options.only in name):
        measured = min((measure(name) for _ in range(options.runs)), key=lambda run: run["seconds"])
        recorded = record.setdefault(name, measured)
        is_same = all(measured[key] == recorded[key] for key in ("values", "errors"))
        fault = disagreement(name, recorded, measured) or "digits have changed" * (options.bits and not is_same)
        failures += bool(fault)
        times = f"{measured['seconds']:7.3f} s, {measured['seconds'] / recorded['seconds']:.2f} times the record"
        print(f"{name:26}{times}: {f'FAILED, {fault}' if fault else 'same bits' if is_same else 'agrees'}", flush=True)
    if options.action == "record":
        lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in record.items())
        options.file.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return failures


if __name__ == "__main__":
    sys.exit(main())
