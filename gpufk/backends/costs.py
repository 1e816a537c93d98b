"""The model by which "auto" chooses between a GPU and the CPU. docs/gpu.md states it, and where each rate is from."""

from typing import NamedTuple

from . import machine

# Seconds that a process pays once: to import CuPy, make a context and load kernels; and more if none is cached.
STARTING, COMPILING = 1.5, 2.0
_SOLVE, _LAUNCH, _LINK = 0.02, 2e-5, 5e-7  # seconds
_SHARE_OF_BANDWIDTH, _BYTES_ON_A_CORE, _BYTES_ON_ALL_CORES = 0.3, 7.5e9, 5e10  # a second
_CYCLES_A_STEP, _STEPS_ON_A_CORE = 3.8, 1.7e8  # of one multiprocessor; a second
_DOUBLES_A_STEP, _FLOATS_A_CYCLE = 30, 128  # operations
_FACTORING_ON_GPU, _FACTORING_ON_A_CORE = 5e-4, 7e-3  # seconds
_FACTORING_ON_ALL_CORES = 1e-3  # the part that holds Python's lock


class Card(NamedTuple):
    """What a GPU's driver says of it. Until that is asked, it is taken to be an H200."""

    cycles: float = 132 * 1.98e9  # a second, of all multiprocessors
    floats_to_a_double: float = 2  # in equal time. Most workstation cards have 64
    bandwidth: float = 4.8e12  # bytes a second

    @property
    def doubles(self) -> float:
        """Operations a second."""
        return self.cycles * _FLOATS_A_CYCLE / self.floats_to_a_double

    def steps(self, is_single: bool) -> float:
        """Fixed steps of an oscillator a second."""
        return min(self.cycles / _CYCLES_A_STEP, self.cycles if is_single else self.doubles / _DOUBLES_A_STEP)


class Workload(NamedTuple):
    """Rough counts of a piece of work."""

    launches: float = 0.0
    links: float = 0.0  # of the longest chains in those launches, in which each waits for the one before
    bytes: float = 0.0  # to or from memory
    path_steps: float = 0.0  # each as dear as an oscillator's fixed step
    factorings: float = 0.0  # of a mesh of some thousand unknowns, in a batch, each with its few solves
    is_single: bool = False
    serial_seconds: float = 0.0  # of Python, which only the CPU's way of doing it needs

    def seconds_on(self, card: Card) -> float:
        busy = self.bytes / (_SHARE_OF_BANDWIDTH * card.bandwidth) + self.path_steps / card.steps(self.is_single)
        busy += self.factorings * _FACTORING_ON_GPU * max(1, Card().doubles / card.doubles) ** 0.5
        return _SOLVE + self.launches * _LAUNCH + max(self.links * _LINK, busy)

    @property
    def seconds_on_cpu(self) -> float:
        """The time on this machine's cores. GPUFK_THREADS has no part, since it must change no bit of a result."""
        cores = machine.cores()
        bandwidth = min(cores * _BYTES_ON_A_CORE, _BYTES_ON_ALL_CORES)
        factoring = max(_FACTORING_ON_A_CORE / cores, _FACTORING_ON_ALL_CORES)
        stepping = self.path_steps / (cores * _STEPS_ON_A_CORE * (1.5 if self.is_single else 1))
        return self.bytes / bandwidth + stepping + self.factorings * factoring + self.serial_seconds


SLIGHT = Workload()
