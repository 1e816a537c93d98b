"""Which backends work, and whether they get known answers."""

import math
import platform
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from gpufk import backends
from gpufk.backends import machine
from gpufk.base.errors import BackendError
from gpufk.montecarlo.sample_systems import chain
from gpufk.problem.laws import Friction, PeakOriented
from gpufk.problem.loads import Record
from gpufk.problem.methods import PDE, MonteCarlo, PathIntegration
from gpufk.problem.models import ElastoPlastic, Link, Model, Obstacle, ShearBuilding, Smooth, Structure, System
from gpufk.problem.quantities import Crossing, Damage, Mean, Peak, Periodic, Quantity, Spectrum
from gpufk.running.solving import solve
from gpufk.running.spectra import response_spectrum
from gpufk.running.sweeping import sweep
from gpufk.version import __version__

from .speed import print_ratios

_ENERGY_BALANCE = Mean("y**2 + bound*abs(y)*plastic", math.inf)
_LINEAR_AT_1 = (1 - math.exp(-1) * (4 - math.cos(math.sqrt(3)) - math.sqrt(3) * math.sin(math.sqrt(3))) / 3) / 2
_NOISY_SPRING = System({"x": "y", "y": "-y - x*(1 + p) + w"}, loads={"w": 1, "p": 0.3}), Mean("x**2", math.inf)
_STEP = Record([1, 1], 4)
_PUSHED = Smooth(dy="-x", noise=_STEP), Peak("x", 3.5)
_SLIDING = Structure([[1]], [[1]], _STEP, links=[Link(Friction(0.25), 1)]), Peak("x1", 3.5)
_YIELDING = ShearBuilding([1], 0, _STEP, links=PeakOriented([(0.75, 1.5), (2, 1.5), (3, 1.5)])), Peak("x1", 3.5)
_BROWNIAN = System({"b": "w"}, loads={"w": 1})
_FAR = _BROWNIAN, Crossing("b", 4, 1, "above")
_CHAIN = chain(4), Mean("y**2 + y1**2 + y2**2 + y3**2", math.inf)
_RESONANT = Smooth(dy="-y - x + cos(t)", noise=0), Periodic(Damage("x", 3), 2 * math.pi)
_PATHS = MonteCarlo(paths=20_000, seed=1)

# Between them they launch every kernel. Each has a closed form: the Gibbs density, the balance of power, the equations
# of the second moments, the work of a step load, the response at resonance and the reflection principle.
KNOWN_VALUES: list[tuple[str, Model, Quantity, PDE | MonteCarlo | PathIntegration, float]] = [
    ("elastic walls, E y²", Obstacle(0.25, 1), Mean("y**2", math.inf), PDE(), 0.5),
    ("energy balance, multigrid", ElastoPlastic(0.25), _ENERGY_BALANCE, PDE(1e-3, solver="multigrid"), 0.5),
    ("energy balance, ILU", ElastoPlastic(0.25), _ENERGY_BALANCE, PDE(1e-3, solver="ilu"), 0.5),
    ("linear, E y² at T = 1", Smooth(), Mean("y**2", 1), PDE(), _LINEAR_AT_1),
    ("the same by Euler steps", Smooth(), Mean("y**2", 1), PDE(1e-2, "upwind", 32, 0.02), _LINEAR_AT_1),
    ("a spectrum, multigrid", Smooth(), Spectrum("x", 1), PDE(1e-2, solver="multigrid"), 1.0),
    ("three states, E x²", ElastoPlastic(0.25, hardening=1), Mean("x**2", math.inf), PDE(1e-2), 0.5),
    ("noise in a spring, E x²", *_NOISY_SPRING, PDE(1e-3), 1 / (2 - 0.3**2)),
    ("noise in a spring, E x²", *_NOISY_SPRING, _PATHS, 1 / (2 - 0.3**2)),
    ("elastic walls, E y²", Obstacle(0.25, 1), Mean("y**2", math.inf), _PATHS, 0.5),
    ("energy balance", ElastoPlastic(0.25), _ENERGY_BALANCE, _PATHS, 0.5),
    ("linear, single precision", Smooth(), Mean("y**2", 1), replace(_PATHS, precision="single"), _LINEAR_AT_1),
    ("eight states, their energy", *_CHAIN, replace(_PATHS, paths=2000), 0.5),
    ("a peak under a record", *_PUSHED, MonteCarlo(), 2.0),
    ("matrices and friction", *_SLIDING, MonteCarlo(), 1.5),
    ("a link with memory", *_YIELDING, MonteCarlo(), 1.125),
    ("fatigue at resonance", *_RESONANT, MonteCarlo(), 1 / (2 * math.pi)),
    ("a random peak", _BROWNIAN, Peak("b", 1), _PATHS, math.sqrt(math.pi / 2)),
    ("a rare crossing", *_FAR, replace(_PATHS, rare=True), math.erfc(4 / math.sqrt(2))),
    ("linear, E y² at T = 1", Smooth(), Mean("y**2", 1), PathIntegration(), _LINEAR_AT_1),
]

Answer = Callable[[str], tuple[float, float]]  # from a backend to a value and the most that it may be off


def _solved(
    model: Model, quantity: Quantity, method: PDE | MonteCarlo | PathIntegration, backend: str
) -> tuple[float, float]:
    result = solve(model, quantity, replace(method, backend=backend), progress=False)
    return result.value, result.error * (4 if isinstance(method, MonteCarlo) else 1)


def _last_of_a_sweep(backend: str) -> tuple[float, float]:
    over = {"damping": [0.7, 0.8, 0.9, 1.0]}
    last = sweep(Obstacle(0.25, 1), Mean("y**2", math.inf), PDE(backend=backend), over=over, progress=False)[-1]
    return last.value, last.error


def _undamped_spectrum(backend: str) -> tuple[float, float]:
    return float(response_spectrum(_STEP, 3, 0, method=MonteCarlo(backend=backend), progress=False).psa[0]), 2e-6


KNOWN_BATCHES: list[tuple[str, str, Answer, float]] = [
    ("PDE", "a sweep, E y²", _last_of_a_sweep, 0.5),
    ("exact steps", "a response spectrum", _undamped_spectrum, 2.0),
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
    alone: list[tuple[str, str, Answer, float]] = [
        (type(method).__name__, title, partial(_solved, model, quantity, method), exact)
        for title, model, quantity, method, exact in KNOWN_VALUES
    ]
    methods = [case[3] for case in KNOWN_VALUES] + [None] * len(KNOWN_BATCHES)
    for number, (method, (kind, title, answer, exact)) in enumerate(
        zip(methods, [*alone, *KNOWN_BATCHES], strict=True)
    ):
        if backend == "numpy" and isinstance(method, MonteCarlo) and (method.precision == "single" or method.rare):
            continue  # it has no single precision, and would take long to split
        began = time.perf_counter()
        heading = f"  {kind:15} {title:26}"
        try:
            value, allowed = answer(backend)
        except Exception as error:  # this report is for the very cases that nobody foresaw
            print(f"{heading} FAILED: {type(error).__name__}: {error}", flush=True)
            yield False
            continue
        if backend == "cpu":
            on_cpu[number] = value
        apart = abs(value - on_cpu.get(number, value))
        passed = abs(value - exact) <= allowed and apart <= allowed
        versus = f", {apart:.0e} from cpu" if backend != "cpu" and number in on_cpu else ""
        numbers = f"{value:#.6g} ± {allowed:.0e}, exact {exact:#.6g}{versus}"
        print(f"{heading} {'ok' if passed else 'FAILED':6} {numbers}, {time.perf_counter() - began:.2f} s", flush=True)
        yield passed
