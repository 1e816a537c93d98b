"""`gpufk check`: which backends work, and whether they get known answers."""

import math
import platform
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import scipy

from gpufk import backends
from gpufk.backends import machine, nvrtc
from gpufk.backends.sources import source_of
from gpufk.base.errors import BackendError
from gpufk.montecarlo.variants import covering_variants, given_variants, source_of_variant
from gpufk.problem.methods import PDE, MonteCarlo
from gpufk.problem.models import ElastoPlastic, Model, Obstacle, Smooth, System
from gpufk.problem.quantities import Mean, Quantity
from gpufk.running.solving import solve
from gpufk.version import __version__

FIXED_KERNELS = ("vectors.cu", "operator.cu", "lines.cu", "planes.cu", "normals.cu")
_ENERGY_BALANCE = Mean("y**2 + bound*abs(y)*plastic", math.inf)
_LINEAR_AT_1 = (1 - math.exp(-1) * (4 - math.cos(math.sqrt(3)) - math.sqrt(3) * math.sin(math.sqrt(3))) / 3) / 2
_NOISY_SPRING = System({"x": "y", "y": "-y - x*(1 + p) + w"}, loads={"w": 1, "p": 0.3}), Mean("x**2", math.inf)
_PATHS = MonteCarlo(paths=20_000, seed=1)

# Each has a closed form: the Gibbs density, the balance of power, and the equations of the second moments.
KNOWN_VALUES: list[tuple[str, Model, Quantity, PDE | MonteCarlo, float]] = [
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
    print("\nall checks passed" if all(verdicts) else "\nSOME CHECKS FAILED: please report this output")
    return all(verdicts)


def _check_known_values(backend: str, on_cpu: dict[int, float]) -> Iterator[bool]:
    print(f"\n{backend} (times include compiling)")
    for number, (title, model, quantity, method, exact) in enumerate(KNOWN_VALUES):
        if backend == "numpy" and getattr(method, "precision", "") == "single":
            continue
        began, heading = time.perf_counter(), f"  {type(method).__name__:10} {title:26}"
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
        numbers = f"{result.value:.6f} ± {result.error:.0e}, exact {exact:.6f}{versus}"
        print(f"{heading} {'ok' if passed else 'FAILED':6} {numbers}, {time.perf_counter() - began:.2f} s", flush=True)
        yield passed


def gpu_sources() -> dict[str, str]:
    variants = covering_variants() | given_variants()
    paths = {f"paths.cu ({name})": source_of_variant(variant) for name, variant in variants.items()}
    return {file: source_of(file) for file in FIXED_KERNELS} | paths


def compile_for_gpus() -> bool:
    """Print the registers of each kernel on each architecture, and return whether all built without spills."""
    sources, architectures, passed = gpu_sources(), nvrtc.architectures(), True
    heading = f"registers a thread, by NVRTC {nvrtc.version()}"
    print(f"{heading:78}" + "".join(f"{f'sm_{architecture}':>8}" for architecture in architectures))
    with ThreadPoolExecutor(machine.threads()) as pool:
        builds = {name: [pool.submit(nvrtc.usage, text, a) for a in architectures] for name, text in sources.items()}
        for name, futures in builds.items():
            try:
                usages = [future.result() for future in futures]
            except RuntimeError as error:
                print(f"{name} FAILED: {error}")
                passed = False
                continue
            for kernel in sorted(set(usages[0]) - {"size_of_item"}):
                spills = any(usage[kernel].spilled_bytes for usage in usages)
                registers = "".join(f"{usage[kernel].registers:8}" for usage in usages)
                print(f"{f'{name} {kernel}':78}{registers}{'  SPILLS' * spills}", flush=True)
                passed = passed and not spills
    print("every kernel compiled with no spills" if passed else "SOME KERNELS FAILED")
    return passed
