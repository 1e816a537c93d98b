"""Random laws, cycles and records against OpenSees."""

import numpy as np
import pytest

import gpufk as fk
from gpufk.codegen.interpreter import Interpreter
from gpufk.codegen.routine import Routine
from gpufk.problem.expressions import ZERO, variable
from gpufk.problem.laws.base import Assembly
from tests.hunts import hunted
from tests.support import horizontal_records

from . import opensees

pytest.importorskip("openseespy")


def peak_oriented(random, bound, stiffness):
    places = bound * np.cumprod([1, random.uniform(1.5, 5), random.uniform(1.5, 4)])
    forces = stiffness * bound * np.cumprod([1, random.uniform(0.9, 1.3), random.uniform(0.3, 1.1)])
    return fk.PeakOriented(list(zip(places, forces, strict=True)), random.uniform(0.2, 1, 2), random.uniform(0, 0.3))


def forces_along(law, path):
    """The force of a law with memory at each of some displacements in turn, from its own equations."""
    force = (assembly := Assembly()).response(law, "law", variable("d"), ZERO).force
    memory, forces, reset = dict(assembly.starts), [], dict(assembly.commits[0].reset)
    routine = Routine.function("law", ["d", *memory])
    run = Interpreter(routine.returns([force, *(reset[key] for key in memory)]), {})
    for place in path:
        inputs = {f"in[{n}]": np.float64(value) for n, value in enumerate([place, *memory.values()])}
        now, *committed = run(inputs).values()
        forces.append(now)
        memory = dict(zip(memory, committed, strict=True))
    return np.array(forces)


@pytest.mark.parametrize("number", hunted(30))
def test_cycles(number):
    """OpenSees gives one slope to a whole increment in which the force passes 0, so it gets shorter ones."""
    random = np.random.default_rng([1, number])
    law = peak_oriented(random, 1.0, 10 ** random.uniform(-1, 1))
    turns = np.cumsum(random.normal(size=14) * random.choice([0.5, 3, 8], 14))
    path = np.concatenate([np.linspace(a, b, 15 * 200 + 1)[1:] for a, b in zip([0, *turns], turns, strict=False)])
    with np.errstate(all="ignore"):
        misses = np.abs(forces_along(law, path[199::200]) - opensees.forces_along(law, path)[199::200])
    assert np.median(misses) < 1e-12 and misses.max() <= law.backbone[0][1] * np.abs(np.diff(path)).max()


@pytest.mark.parametrize("number", hunted(6))
def test_histories(number, tmp_path):
    """That slope leaves OpenSees an error of order 1, which at this step is up to about half the tolerance."""
    random = np.random.default_rng([2, number])
    count, bound = 1 + number % 2, random.uniform(0.005, 0.02)
    stiffness = count * (2 * np.pi / random.uniform(0.3, 1)) ** 2
    beside = [
        fk.Bilinear(stiffness * random.uniform(0.1, 1), bound * random.uniform(0.3, 3), random.uniform(-0.1, 0.3)),
        fk.Gap(stiffness * random.uniform(0.5, 5), bound * random.uniform(1, 4)),
        fk.Viscous(random.uniform(0.1, 1), random.uniform(0.6, 2)),
    ]
    links = [[peak_oriented(random, bound, stiffness), *beside] for _ in range(count)]
    record = random.choice(horizontal_records())
    ground = record.values[: round(8 / record.dt) + 1] * stiffness * bound * random.uniform(1, 3) / count / record.pga
    horizon = record.dt * (len(ground) - 2)
    model = fk.ShearBuilding([1] * count, 0, fk.Record(ground, record.dt), 0.5, heights=3, p_delta=True, links=links)
    ours = fk.solve(model, [fk.Peak(f"d{n + 1}", horizon) for n in range(count)])
    theirs = opensees.drifts(opensees.storeys_of(model), ground, record.dt, 1e-4, horizon, tmp_path / "peaks")[1]
    print("differs by", miss := np.abs([result.value for result in ours] / theirs - 1).max())
    assert miss <= 1e-4
