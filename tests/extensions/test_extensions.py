"""The two extensions that docs/architecture.md shows: a law of hysteresis, and a thing that paths add up."""

from math import exp, pi, sqrt
from pathlib import Path

import numpy as np
import pytest

import gpufk as fk
from tests.support import assert_right

from .origin_oriented import OriginOriented
from .range_sum import RangeDamage

HERE = Path(__file__).parent
BACKENDS = pytest.mark.parametrize("backend", ["cpu", "numpy"])
OTHER_METHODS = [fk.PDE(), fk.StatisticalLinearization(), fk.StochasticAveraging(), fk.PathIntegration()]


@pytest.mark.parametrize("name", ["origin_oriented.py", "range_sum.py"])
def test_the_manual_shows_the_whole_file(name):
    assert (HERE / name).read_text() in (HERE.parents[1] / "docs/architecture.md").read_text("utf-8")


@BACKENDS
def test_a_free_swing_remembers_its_peak(backend):
    """The energy v²/2 = 2 takes the mass to m = 2.5 at t = π/6 + √3. It then swings at the frequency 1/√m."""
    model, turns = OriginOriented(1, damping=0, noise=0, start=(0, 2)), pi / 6 + sqrt(3)
    times = turns + np.array([1.0, 3.0])
    memory, position = fk.solve(model, [fk.Mean("m", 6), fk.Mean("x", times)], fk.MonteCarlo(backend=backend))
    assert_right(memory, 2.5)
    assert_right(position, 2.5 * np.cos((times - turns) / sqrt(2.5)))


def test_the_memory_is_the_peak_of_a_motion_that_has_come_to_rest():
    model = OriginOriented(0.3, damping=1, envelope="t < 3")
    memory, peak = fk.solve(model, [fk.Mean("m", 30), fk.Peak("max(abs(x), 0.3)", 30)], fk.MonteCarlo(2000, 1))
    assert memory.value > 0.6
    assert abs(memory.value - peak.value) < memory.error / 3  # they come from the same paths


@pytest.mark.parametrize("method", OTHER_METHODS, ids=lambda method: type(method).__name__)
def test_methods_that_were_not_written_for_an_extension_refuse_it(method):
    with pytest.raises(ValueError, match="takes no resets of a state: use Monte Carlo"):
        fk.solve(OriginOriented(1), fk.Mean("y**2", 2), method)
    with pytest.raises(ValueError, match="gives no RangeDamage"):
        fk.solve(fk.Smooth(), RangeDamage("x", (2.0,)), method)


def test_with_no_method_the_paths_take_over():
    assert fk.solve(OriginOriented(5, damping=1), fk.Mean("y**2", 1)).method_name == "MonteCarlo"


@BACKENDS
@pytest.mark.parametrize("others", [{}, {"a": "-a + x"}], ids=["linear step", "splitting"])
def test_the_ranges_of_a_damped_swing_form_a_geometric_series(others, backend):
    model = fk.System({"x": "y", "y": "-0.2*y - x"} | others, start={"x": 1})
    ratio = exp(-0.1 * pi / sqrt(0.99))  # of one turning point to the last
    result = fk.solve(model, RangeDamage("x", (4.0, 10.0)), fk.MonteCarlo(backend=backend))
    assert_right(result, (1 + ratio) ** 2 * np.array([1, 1 + ratio**2 + ratio**4]))
