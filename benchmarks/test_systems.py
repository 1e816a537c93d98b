"""What the general form costs: beside the built-in models, and as the states grow in number."""

from functools import partial
from itertools import pairwise
from math import inf, sqrt

import numpy as np
import peers
import pytest

import gpufk as fk
from gpufk import backends
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.running.task import Task
from tests.support import chain, chain_covariance

MASS, LOAD = {"v": "-c*v - k*q + w", "q": "v"}, {"w": 1}
PAIRS = {
    "yielding": (fk.ElastoPlastic(0.25), fk.System(MASS, {"c": 1, "k": 1}, LOAD, {}, [fk.Clamp("q", 0.25)])),
    "obstacle": (
        fk.Obstacle(0.25, 0.5),
        fk.System(MASS, {"c": 1, "k": 1}, LOAD, {}, [fk.Impact("q", "v", 0.25, 0.5)]),
    ),
    "duffing": (fk.Smooth(dy="-y - x - x**3"), fk.System({"q": "v", "v": "-v - q - q**3 + w"}, {}, LOAD)),
}
WORK = {
    "pde-stationary": (fk.PDE(), inf),
    "pde-in-time": (fk.PDE(), 2),
    "adaptive": (fk.MonteCarlo(200_000, 1), 4),
    "fixed": (fk.MonteCarlo(100_000, 1, "fixed", 2e-3), 4),
}
MASSES, DT, HORIZON = (2, 8, 32), 0.01, 10


@pytest.mark.parametrize("work", WORK)
@pytest.mark.parametrize("name", PAIRS)
def test_a_built_in_model_as_a_system(name, work, ours, best_time, report):
    (built_in, system), (method, time) = PAIRS[name], WORK[work]
    runs = (
        partial(fk.solve, system, fk.Mean("v**2", time), method),
        partial(fk.solve, built_in, fk.Mean("y**2", time), method),
    )
    result, expected = ours(runs[0], rounds=1)[1], runs[1]()
    assert abs(result.value - expected.value) <= 4 * (result.error + expected.error)
    general, special = np.min([[best_time(run, rounds=1)[0] for run in runs] for _ in range(4)], axis=0)
    report("System / built-in", general / special, at_most=1.25, note=f"{general:.2f} s")


def top_variance(masses):
    return chain_covariance(masses, HORIZON)[masses - 1, masses - 1]


def solve_chain(masses, method):
    result = fk.solve(chain(masses), fk.Mean(f"x{masses}**2", HORIZON), method)
    assert abs(result.value - top_variance(masses)) < 4 * result.error
    return result


def fixed_steps(masses):
    return fk.MonteCarlo(800_000 // masses, 1, "fixed", DT)


@pytest.mark.parametrize("masses", MASSES)
def test_a_chain_beside_its_peers(masses, ours, best_time, report):
    method, steps = fixed_steps(masses), HORIZON / DT
    step = ours(lambda: solve_chain(masses, method))[0] / (method.paths * steps)
    report("nanoseconds a step", step * 1e9)
    for name, make in ("scalar C", peers.scalar_chain), ("JAX", peers.jax_chain):
        paths = 32_768 // masses
        seconds, value = best_time(make(masses, 0.5, 1, DT, HORIZON, paths))
        assert value == pytest.approx(top_variance(masses), rel=4 * sqrt(2 / paths))
        theirs = seconds / (paths * steps)
        report(f"{name} / gpufk", theirs / step, note=f"{theirs * 1e9:.0f} ns")


@pytest.mark.parametrize("scheme", ["fixed", "adaptive"])
def test_growth_with_the_states(scheme, ours, best_time, report):
    def method(masses):
        return fixed_steps(masses) if scheme == "fixed" else fk.MonteCarlo(400_000, 1)

    def step(masses):
        seconds, result = best_time(lambda: solve_chain(masses, method(masses)))
        return seconds / (result.method.paths * result.info["steps"])

    def memory(masses):
        """What the paths of one SIMD register keep between steps."""
        job = Task(chain(masses), {"": fk.Mean("x1", HORIZON)}, method(masses), "").parts[0].job
        return KernelPaths(job._plan(1000)[0].run_at(0).program, backends.get("cpu")).path_bytes

    ours(lambda: solve_chain(MASSES[0], method(MASSES[0])), rounds=1)
    for what, measure, unit in ("time of a step", step, 1e9), ("memory of a path", memory, 1):
        for (few, less), (many, more) in pairwise((masses, measure(masses)) for masses in MASSES):
            note = f"{less * unit:.4g}, {more * unit:.4g} {'ns' if unit > 1 else 'bytes a register'}"
            report(f"{what}, {many} / {few} masses", more / less, at_most=many / few, note=note)


def yielding_chain(masses):
    """Also its energy plus all that it has lost, which is the work of the noise: half the time, for each mass."""
    equations, energy, power = {}, [], []
    for n in range(1, masses + 1):
        rate, above = f"v{n}" + f" - v{n - 1}" * (n > 1), f"z{n + 1}" if n < masses else "0"
        equations |= {f"z{n}": rate, f"v{n}": f"-0.5*v{n} - z{n} + {above} + w"}
        energy.append(f"(v{n}**2 + z{n}**2)/2")
        power.append(f"0.5*v{n}**2 + (abs(z{n}) >= 1)*max(z{n}*({rate}), 0)")
    model = fk.System(equations, loads=LOAD, constraints=[fk.Clamp(f"z{n + 1}", 1) for n in range(masses)])
    return model, fk.Functional(" + ".join(energy), " + ".join(power))


def test_growth_with_the_events(ours, best_time, report):
    def run(masses):
        model, work = yielding_chain(masses)
        result = fk.solve(model, fk.Mean(work, HORIZON), fk.MonteCarlo(40_000, 1))
        assert abs(result.value - masses * HORIZON / 2) < 4 * result.error
        return result

    ours(lambda: run(MASSES[0]), rounds=1)
    timed = {masses: best_time(partial(run, masses), rounds=2) for masses in MASSES}
    steps = {masses: seconds / (40_000 * result.info["steps"]) for masses, (seconds, result) in timed.items()}
    for few, many in pairwise(MASSES):
        note = f"{steps[few] * 1e9:.0f}, {steps[many] * 1e9:.0f} ns"
        report(f"time of a step, {many} / {few} masses", steps[many] / steps[few], at_most=many / few, note=note)
