"""Every method still gives the values and errors of `data/baseline.json`."""

import json

import pytest

from tests.baseline import PROBLEMS, disagreement, measure
from tests.support import DATA

RECORD = json.loads((DATA / "baseline.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_recorded_values_and_errors_hold(name):
    assert not disagreement(name, RECORD[name], measure(name))


@pytest.mark.parametrize("name", ["spectral, stationary", "paths, yielding", "linearisation"])
def test_a_shifted_value_is_noticed(name):
    recorded = RECORD[name]
    assert not disagreement(name, recorded, recorded)
    assert disagreement(name, recorded, recorded | {"values": [1.03 * value for value in recorded["values"]]})


def test_a_grown_error_is_noticed():
    recorded = RECORD[name := "paths, yielding"]
    assert disagreement(name, recorded, recorded | {"errors": [3 * error for error in recorded["errors"]]})
