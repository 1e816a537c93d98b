"""Which backends work, and whether they get known answers."""

import math
import platform
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from gpufk import backends
from gpufk.backends import machine
from gpufk.base.errors import BackendError
from gpufk.montecarlo.sample_systems import chain
from gpufk.problem.loads import Record
from gpufk.problem.methods import PDE, MonteCarlo, PathIntegration
from gpufk.problem.models import ElastoPlastic, Model, Obstacle, Smooth, System
from gpufk.problem.quantities import Crossing, Mean, Peak, Quantity
from gpufk.running.solving import solve
from gpufk.version import __version__

from .speed import print_ratios

_ENERGY_BALANCE = Mean("y**2 + bound*abs(y)*plastic", math.inf)
_LINEAR_AT_1 = (1 - math.exp(-1) * (4 - math.cos(math.sqrt(3)) - math.sqrt(3) * math.sin(math.sqrt(3))) / 3) / 2
_NOISY_SPRING = System({"x": "y", "y": "-y - x*(1 + p) + w"}, loads={"w": 1, "p": 0.3}), Mean("x**2", math.inf)
_PUSHED = Smooth(dy="-x", noise=Record([1, 1], 4)), Peak("x", 3.5)
_FAR = System({"b": "w"}, loads={"w": 1}), Crossing("b", 4, 1, "above")
_CHAIN = chain(4), Mean("y**2 + y1**2 + y2**2 + y3**2", math.inf)
_PATHS = MonteCarlo(paths=20_000, seed=1)

# Between them they launch every kernel. Each has a closed form: the Gibbs density, the balance of power, the equations
# of the second moments, a step response and the reflection principle.
KNOWN_VALUES: list[tuple[str, Model, Quantity, PDE | MonteCarlo | PathIntegration, float]] = [
    ("elastic walls, E y²", Obstacle(0.25, 1), Mean("y**2", math.inf), PDE(), 0.5),
    ("energy balance, multigrid", ElastoPlastic(0.25), _ENERGY_BALANCE, PDE(1e-3, solver="multigrid"), 0.5),
    ("energy balance, ILU", ElastoPlastic(0.25), _ENERGY_BALANCE, PDE(1e-3, solver="ilu"), 0.5),
    ("linear, E y² at T = 1", Smooth(), Mean("y**2", 1), PDE(), _LINEAR_AT_1),
    ("three states, E x²", ElastoPlastic(0.25, hardening=1), Mean("x**2", math.inf), PDE(1e-2), 0.5),
    ("noise in a spring, E x²", *_NOISY_SPRING, PDE(1e-3), 1 / (2 - 0.3**2)),
    ("noise in a spring, E x²", *_NOISY_SPRING, _PATHS, 1 / (2 - 0.3**2)),
    ("elastic walls, E y²", Obstacle(0.25, 1), Mean("y**2", math.inf), _PATHS, 0.5),
    ("energy balance", ElastoPlastic(0.25), _ENERGY_BALANCE, _PATHS, 0.5),
    ("linear, single precision", Smooth(), Mean("y**2", 1), replace(_PATHS, precision="single"), _LINEAR_AT_1),
    ("eight states, their energy", *_CHAIN, replace(_PATHS, paths=2000), 0.5),
    ("a peak under a record", *_PUSHED, MonteCarlo(), 2.0),
    ("a rare crossing", *_FAR, replace(_PATHS, rare=True), math.erfc(4 / math.sqrt(2))),
    ("linear, E y² at T = 1", Smooth(), Mean("y**2", 1), PathIntegration(), _LINEAR_AT_1),
]


def _describe(name: str) -> str:
    backend = backends.get(name)
    if hasattr(backend, "device_name"):
        return f"{backend.device_name()}, CuPy {backend.xp.__version__}, {backend.free_memory() / 1e9:.1f} GB free"
    return (
        f"{backend.compiler.command[0]}, {machine.threads()} threads"
        if hasattr(backend, "compiler")
        else "always there"
    )


def check_backends() -> bool:
    """Print a report, and return whether every backend that runs gave right answers."""
    print(f"gpufk {__version__}, Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}")
    print(f"{platform.platform()}, {machine.cores()} cores, {machine.free_memory() / 1e9:.1f} GB free\n")
    working = []
    for name in ("cpu", "cuda", "numpy"):
        try:
            print(f"{name:6} works: {_describe(name)}", flush=True)
            working.append(name)
        except BackendError as error:
            print(f"{name:6} unavailable: {str(error).partition(': ')[2]}", flush=True)
    on_cpu: dict[int, float] = {}
    verdicts = [passed for name in working for passed in _check_known_values(name, on_cpu)]
    if all(verdicts) and {"cpu", "cuda"} <= set(working):
        print_ratios()
    print("\nall checks passed" if all(verdicts) else "\nSOME CHECKS FAILED: please report this output")
    return all(verdicts)


def _check_known_values(backend: str, on_cpu: dict[int, float]) -> Iterator[bool]:
    print(f"\n{backend} (times include compiling)")
    for number, (title, model, quantity, method, exact) in enumerate(KNOWN_VALUES):
        if backend == "numpy" and isinstance(method, MonteCarlo) and (method.precision == "single" or method.rare):
            continue  # it has no single precision, and would take long to split
        began = time.perf_counter()
        heading = f"  {type(method).__name__:15} {title:26}"
        try:
            result = solve(model, quantity, replace(method, backend=backend), progress=False)
        except Exception as error:  # this report is for the very cases that nobody foresaw
            print(f"{heading} FAILED: {type(error).__name__}: {error}", flush=True)
            yield False
            continue
        allowed = result.error * (4 if isinstance(method, MonteCarlo) else 1)
        if backend == "cpu":
            on_cpu[number] = result.value
        apart = abs(result.value - on_cpu.get(number, result.value))
        passed = abs(result.value - exact) <= allowed and apart <= allowed
        versus = f", {apart:.0e} from cpu" if backend != "cpu" and number in on_cpu else ""
        numbers = f"{result.value:#.6g} ± {result.error:.0e}, exact {exact:#.6g}{versus}"
        print(f"{heading} {'ok' if passed else 'FAILED':6} {numbers}, {time.perf_counter() - began:.2f} s", flush=True)
        yield passed
