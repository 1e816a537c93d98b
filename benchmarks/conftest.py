"""Each benchmark times gpufk and a peer in the same run, checks both answers, and reports their ratio.

A missed goal is reported, not failed: timings are no test.
"""

import time

import pytest

_LINES = []


@pytest.fixture
def best_time():
    """The least seconds of a few calls, and what the last one returned."""

    def measure(work, rounds=3):
        seconds = []
        for _ in range(rounds):
            began = time.perf_counter()
            outcome = work()
            seconds.append(time.perf_counter() - began)
        return min(seconds), outcome

    return measure


@pytest.fixture
def ours(benchmark):
    """Like `best_time`, through pytest-benchmark. The best of the rounds leaves out compiling."""

    def measure(work, rounds=3):
        outcome = benchmark.pedantic(work, rounds=rounds)
        return benchmark.stats["min"], outcome

    return measure


@pytest.fixture
def report(benchmark, request):
    def add(what, figure, *, at_least=None, at_most=None, note=""):
        benchmark.extra_info[what] = figure
        goal = ""
        if at_least is not None:
            goal = f"at least {at_least:g}: {'met' if figure >= at_least else 'MISSED'}"
        if at_most is not None:
            goal = f"at most {at_most:g}: {'met' if figure <= at_most else 'MISSED'}"
        _LINES.append(f"{request.node.name:42} {what:40} {figure:9.4g}  {goal:22} {note}")

    return add


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios")
    for line in _LINES:
        terminalreporter.line(line)
