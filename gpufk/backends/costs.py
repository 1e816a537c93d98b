"""The model by which "auto" chooses between a GPU and the CPU. docs/gpu.md states it.

A core's figures are rounded from measurements. That of all cores, and the GPU's, are assumptions.
"""

from typing import NamedTuple

from . import machine

_GPU_START = 0.25  # seconds: each solve's share of what a process pays once, to import CuPy and make a context
_LAUNCH, _LINK = 1e-5, 5e-7  # seconds. Half of a launch is Python's
_BYTES_ON_GPU, _BYTES_ON_A_CORE, _BYTES_ON_ALL_CORES = 4e11, 7.5e9, 4e10  # a second
_STEPS_ON_GPU, _STEPS_ON_A_CORE = 1e10, 1e8  # a second
_FACTORING_ON_GPU, _FACTORING_ON_A_CORE = 5e-4, 7e-3  # seconds
_FACTORING_ON_ALL_CORES = 1e-3  # the part that holds Python's lock


class Workload(NamedTuple):
    """Rough counts of a piece of work."""

    launches: float = 0.0
    links: float = 0.0  # of the longest chains in those launches, in which each waits for the one before
    bytes: float = 0.0  # to or from memory
    path_steps: float = 0.0  # each as dear as an oscillator's
    factorings: float = 0.0  # of a mesh of some thousand unknowns, in a batch, each with its few solves

    @property
    def seconds_on_gpu(self) -> float:
        busy = self.bytes / _BYTES_ON_GPU + self.path_steps / _STEPS_ON_GPU + self.factorings * _FACTORING_ON_GPU
        return _GPU_START + self.launches * _LAUNCH + max(self.links * _LINK, busy)

    @property
    def seconds_on_cpu(self) -> float:
        """The time on this machine's cores. GPUFK_THREADS has no part, since it must change no bit of a result."""
        cores = machine.cores()
        bandwidth = min(cores * _BYTES_ON_A_CORE, _BYTES_ON_ALL_CORES)
        factoring = max(_FACTORING_ON_A_CORE / cores, _FACTORING_ON_ALL_CORES)
        return self.bytes / bandwidth + self.path_steps / (cores * _STEPS_ON_A_CORE) + self.factorings * factoring


SLIGHT = Workload()
