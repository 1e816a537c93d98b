"""The keys of a checkpoint's parts are a stored format: what earlier releases saved must still be found."""

import shutil
from functools import partial
from math import inf

import numpy as np
import pytest

import gpufk as fk
from gpufk.montecarlo.kernel_paths import KernelPaths
from gpufk.services import checkpoint
from gpufk.services.keys import key_text
from tests.support import DATA

SAVED = DATA / "format1/9344a84"
YIELDING, WALLS, ENERGY = fk.ElastoPlastic(0.25), fk.Obstacle(0.25, 0.5), fk.Mean("y**2", inf)
PARAMETRIC = fk.System({"x": "y", "y": "-y - x*(1 + p) + w"}, loads={"p": 0.3, "w": 1})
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
# Between them, these name parts by every class that has a `stored_as`.
WITH_EVERY_KEY = [
    (YIELDING, [fk.GrowthRate("y"), fk.DissipationRate(), fk.Density(inf, bins=4)], fk.PDE(1e-2)),
    (WALLS, [fk.CrossingRate("x", 0.1), fk.ExitTime("x", 0.2), fk.ExitProbability("x", 0.2)], fk.PDE(1e-2)),
    (fk.Smooth(), [fk.Crossing(fk.Functional(integral="x"), 5, 50)], fk.PDE(1e-2)),
    (PARAMETRIC, [fk.Mean("x**2", 0.5)], fk.PDE(0.1, "graded", 4)),
    (fk.Smooth(noise=fk.OrnsteinUhlenbeck(1, 0.5)), [ENERGY], fk.PDE(1e-2)),
    (fk.Smooth(), [fk.Crossing("x", 2.5, 2)], fk.MonteCarlo(2000, 1, rare=True)),
]


@pytest.mark.parametrize("name", FINISHED)
def test_work_that_the_last_release_finished_is_not_redone(name, tmp_path, monkeypatch):
    shutil.copytree(SAVED / name, tmp_path / "saved")
    monkeypatch.setattr(KernelPaths, "run", lambda *_: pytest.fail("paths ran again"))
    monkeypatch.setattr("gpufk.pde.evaluation.problem.Problem.evaluate", lambda *_: pytest.fail("the PDE ran again"))
    results = FINISHED[name](checkpoint=tmp_path / "saved")
    stored = fk.load(SAVED / f"{name}.json")
    assert [(result.value, result.error) for result in results] == [(result.value, result.error) for result in stored]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpufk.AccuracyWarning")
def test_parts_are_named_by_the_classes_and_fields_of_format_1(tmp_path, monkeypatch):
    """A mesh is known by its every digit, which differ between processors. So the words alone are compared."""
    from gpufk.services import keys

    spelled, parsed = set(), keys._parsed

    def noted(stored_as):
        name, fields = parsed(stored_as)
        spelled.add(f"{name}({', '.join(stored for stored, _ in fields)})")
        return name, fields

    monkeypatch.setattr(keys, "_parsed", noted)
    for number, problem in enumerate(WITH_EVERY_KEY):
        fk.solve(*problem, checkpoint=tmp_path / str(number))
    assert sorted(spelled) == (SAVED / "keys.txt").read_text().splitlines()


def test_plain_data_is_spelled_as_python_spells_it():
    plain = ("a", 1, 2.5, None, True, (), (1,), [range(2, 4)], {"forward": [(0.0, np.float64(0.5), 3)]})
    assert key_text(plain) == repr(plain)


def test_a_key_outlasts_a_rename():
    class Renamed:
        stored_as = "Rung(level, share=step_size)"
        level, step_size, unlisted = 1.5, 0.4, 7

    assert key_text([Renamed()]) == "[Rung(level=1.5, share=0.4)]"


@pytest.mark.parametrize("name", [fk.PDE(), np.ones(2000), {1, 2}])
def test_what_has_no_explicit_key_cannot_name_a_part(name, tmp_path):
    with pytest.raises(TypeError, match="stored_as"):
        checkpoint.Checkpoint(tmp_path, "study").within(name)
