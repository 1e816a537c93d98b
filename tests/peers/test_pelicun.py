"""pelicun loads the table of demands."""

import numpy as np
import pytest

import gpufk as fk
from tests.answers.test_suites import LEVELS, PIECES, STOREY

assessment = pytest.importorskip("pelicun.assessment")


@pytest.mark.parametrize("others", [None, "storeys"])
def test_pelicun_loads_the_demands_in_their_units(others, tmp_path):
    analysis = fk.ida(STOREY, PIECES, LEVELS, others=others)
    stands = np.isfinite(analysis.demands[:, 4])
    assert 1 < stands.sum() < len(PIECES)
    analysis.save_for_pelicun(tmp_path / "demands.csv", LEVELS[4])
    demand = assessment.Assessment({"PrintLog": False}).demand
    demand.load_sample(str(tmp_path / "demands.csv"))
    assert demand.sample["PID", "1" if others else "0", "1"].tolist() == pytest.approx(analysis.demands[stands, 4])
    assert demand.sample["PFA", "0", "1"].tolist() == pytest.approx(analysis.pgas[stands, 4])
    if others:
        assert demand.sample["PFA", "1", "1"].tolist() == pytest.approx(analysis.others["PFA-1-1"][stands, 4])
