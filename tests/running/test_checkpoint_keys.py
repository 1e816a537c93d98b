"""The keys of a checkpoint's parts are a stored format: what earlier releases saved must still be found."""

import shutil
from functools import partial
from math import inf

import numpy as np
import pytest

import gpufk as fk
from gpufk.analysis.structure import dynamics_of
from gpufk.base import keys
from gpufk.base.keys import key_text
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.pde.domain.choice import domain_for, with_grid_keys
from gpufk.services import checkpoint
from tests.support import DATA

SAVED = DATA / "format1/9344a84"
YIELDING, WALLS, ENERGY = fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5), fk.Mean("y**2", inf)
SHAKEN = fk.ElastoPlastic(0.01, 1, 40, fk.Record([0, 1, -2, 1.5, 0], 0.2))
PATHS, BOUNDS = fk.MonteCarlo(2000, 1, backend="cpu"), {"bound": [0.005, 0.25]}
# Commit 9344a84 ran each to its end, and its checkpoint is in SAVED.
FINISHED = {
    "pde": partial(fk.solve, WALLS, [ENERGY], fk.PDE(1e-2)),
    "automatic": partial(fk.solve, YIELDING, [ENERGY, fk.Peak("x", 1)]),
    "rare": partial(fk.solve, fk.Smooth(), [fk.Crossing("x", 2, 2)], fk.MonteCarlo(2000, 1, rare=True)),
    "sweep": partial(fk.sweep, YIELDING, [fk.Mean("y**2", 1)], [PATHS, fk.PDE(1e-2)], over=BOUNDS),
    "histories": partial(fk.sweep, SHAKEN, [fk.Peak("x", 1)], over=BOUNDS),
}


@pytest.mark.parametrize("name", FINISHED)
def test_work_that_the_last_release_finished_is_not_redone(name, tmp_path, monkeypatch):
    shutil.copytree(SAVED / name, tmp_path / "saved")
    monkeypatch.setattr(KernelPaths, "run", lambda *_: pytest.fail("paths ran again"))
    monkeypatch.setattr("gpufk.pde.evaluation.problem.Problem.evaluate", lambda *_: pytest.fail("the PDE ran again"))
    results = FINISHED[name](checkpoint=tmp_path / "saved")
    stored = fk.load(SAVED / f"{name}.json")
    assert [(result.value, result.error) for result in results] == [(result.value, result.error) for result in stored]


def test_parts_are_named_by_the_classes_and_fields_of_format_1():
    """A mesh is known by its every digit, which differ between processors. So the words alone are compared."""
    spellings = [spelling for cls, spelling in keys.SPELLINGS.items() if cls.__module__.startswith("gpufk")]
    for model in (WALLS, fk.System({"a": "-a + w"}, loads={"w": 1}), fk.ElastoPlastic(0.5, hardening=0.2)):
        spellings.append(domain_for(with_grid_keys(dynamics_of(model)), 1).stored)
    spelled = sorted(f"{name}({', '.join(fields)})" for name, fields in spellings)
    assert spelled == (SAVED / "keys.txt").read_text().splitlines()


def test_plain_data_is_spelled_as_python_spells_it():
    plain = ("a", 1, 2.5, None, True, (), (1,), [range(2, 4)], {"forward": [(0.0, np.float64(0.5), 3)]})
    assert key_text(plain) == repr(plain)


def test_a_key_outlasts_a_rename():
    @keys.stored_as("Rung(level, share=step_size)")
    class Renamed:
        level, step_size, unlisted = 1.5, 0.4, 7

    assert key_text([Renamed()]) == "[Rung(level=1.5, share=0.4)]"


@pytest.mark.parametrize("name", [fk.PDE(), np.ones(2000), {1, 2}])
def test_what_has_no_explicit_key_cannot_name_a_part(name, tmp_path):
    with pytest.raises(TypeError, match="stored_as"):
        checkpoint.Checkpoint(tmp_path, "study").within(name)
