"""How much faster this machine's GPU is than its CPU."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

from gpufk.base.errors import AccuracyWarning, TooLargeError
from gpufk.montecarlo.sample_systems import chain
from gpufk.problem.methods import PDE, MonteCarlo
from gpufk.problem.models import ElastoPlastic, Model, Obstacle
from gpufk.problem.quantities import Mean, Quantity
from gpufk.running.solving import solve

_Problem = tuple[Model, Quantity, PDE | MonteCarlo]
_YIELDING = ElastoPlastic(0.25)
_PLASTIC = Mean("plastic", 4)
_AT_LAST = Mean("plastic", math.inf)
_PATHS = "paths", (100, 1000, 10_000, 100_000, 1_000_000, 10_000_000)
_GRIDS = "resolution", (6, 12, 25, 50, 100, 200, 400, 800, 1600)
_ENOUGH = 1.0  # seconds on either side, after which no larger size is tried

WORK: dict[str, tuple[tuple[str, tuple[int, ...]], Callable[[int], _Problem]]] = {
    "fixed steps between walls": (
        _PATHS,
        lambda n: (Obstacle(0.25, 0.5), Mean("y**2", 4), MonteCarlo(n, 1, "fixed", 1e-3)),
    ),
    "adaptive steps": (_PATHS, lambda n: (_YIELDING, _PLASTIC, MonteCarlo(n, 1))),
    "the same in single precision": (_PATHS, lambda n: (_YIELDING, _PLASTIC, MonteCarlo(n, 1, precision="single"))),
    "a chain of eight states": (_PATHS, lambda n: (chain(4), Mean("x**2", 10), MonteCarlo(n, 1))),
    "a stationary mean, upwind": (_GRIDS, lambda n: (_YIELDING, _AT_LAST, PDE(scheme="upwind", resolution=n))),
    "20 implicit steps, upwind": (_GRIDS, lambda n: (_YIELDING, Mean("y**2", 0.2), PDE(1e-2, "upwind", n, dt=0.01))),
}


def _seconds(problem: _Problem, backend: str) -> float:
    model, quantity, method = problem
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        solve(model, quantity, replace(method, backend=backend), progress=False)
    return time.perf_counter() - began


def print_ratios() -> None:
    print("\nseconds of whole solves, compiling aside, each as large as takes either side a second or more")
    for title, ((unit, sizes), problem) in WORK.items():
        line = "too large for the memory"
        for backend in ("cpu", "cuda"):
            _seconds(problem(sizes[0]), backend)
        for size in sizes:
            try:
                cpu, cuda = (_seconds(problem(size), backend) for backend in ("cpu", "cuda"))
            except TooLargeError:
                break
            line = f"{unit:10} {size:10,}  cpu {cpu:6.2f}  cuda {cuda:6.2f}  cpu / cuda {cpu / cuda:.3g}"
            if max(cpu, cuda) >= _ENOUGH:
                break
        print(f"  {title:30} {line}", flush=True)
