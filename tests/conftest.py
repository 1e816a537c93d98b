import os
from contextlib import ExitStack
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, settings

from gpufk import backends
from gpufk.base import budget
from gpufk.running import sweeping
from tests.hunts import count_work_as_time

os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:  # the other test processes have the other cores
    os.environ.setdefault("GPUFK_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


@pytest.fixture
def set_budget():
    """A function that changes some limits of `Budget` for the rest of the test."""
    with ExitStack() as stack:
        yield lambda **limits: stack.enter_context(budget.applied(replace(budget.current(), **limits)))


@pytest.fixture
def alone(monkeypatch):
    """The numbers of the points that sweeps have solved one at a time."""
    attempt, numbers = sweeping._attempt, []
    monkeypatch.setattr(sweeping, "_attempt", lambda *work: numbers.append(work[2][0]) or attempt(*work))
    return numbers


@pytest.fixture
def work_clock(monkeypatch):
    count_work_as_time(monkeypatch)


@pytest.fixture
def fresh_backends():
    """For tests that change what a backend would find."""
    forget = backends._probed.clear, backends._fall_back.cache_clear
    for clear in forget:
        clear()
    yield
    for clear in forget:
        clear()
