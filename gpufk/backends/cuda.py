"""The kernels compiled by NVRTC and launched through CuPy, on the current device."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpufk.base import deadline
from gpufk.base.caching import cached_property
from gpufk.base.errors import BackendError, TooLargeError

from .base import Array, Backend, Module, Replay
from .costs import Card
from .graphs import Graphs
from .kernel_cache import is_writable_directory, temporary_cache
from .sources import compiled_together, signatures, source_of

OPTIONS = ("--std=c++17",)  # CuPy adds more, and NVRTC up to 12.8 refuses an option that comes twice
WARP = 32
MOST_THREADS = 256
THREADS_FOR_ITEMS = 128
_TRIAL = """#include "launch.h"
KERNEL square(int first, int last, double* numbers) {
    FOR_ITEMS(n) numbers[n] *= numbers[n];
}"""
_INSTALL = 'install it with pip install ".[cuda12]" or, for driver 580 and later, ".[cuda13]"'


def is_from_cupy(error: BaseException) -> bool:
    return type(error).__module__.startswith(("cupy", "cuda"))


def is_out_of_memory(error: BaseException) -> bool:
    """Whether CuPy's pool, the runtime, the driver or a library such as cuSPARSE could not allocate."""
    words = "memoryallocation", "alloc_failed", "out_of_memory"
    return isinstance(error, MemoryError) or any(word in str(error).lower() for word in words)


def explain(error: BaseException) -> str:
    """What a failure of CuPy means, and the fix."""
    text = f"{type(error).__name__}: {error}".strip()
    lowered = text.lower()
    if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
        return f"CuPy is not installed: {_INSTALL}"
    if "insufficientdriver" in lowered or "unsupported_ptx" in lowered:
        fix = "the NVIDIA driver is missing or too old: CUDA 12 needs 525 or later, CUDA 13 needs 580 or later"
    elif "nodevice" in lowered:
        fix = "no GPU is visible: check nvidia-smi and CUDA_VISIBLE_DEVICES, and give Docker --gpus all"
    elif is_out_of_memory(error):
        fix = "the GPU is out of memory: lower the resolution, close other programs on it, or use the cpu backend"
    elif isinstance(error, ImportError) or "dynamiclibnotfound" in lowered:
        fix = f"a CUDA library is missing: {_INSTALL}, which brings the libraries too"
    elif "gpu-architecture" in lowered:
        fix = 'this CUDA version does not support the card: for cards older than Turing, install ".[cuda12]"'
    else:
        fix = "CUDA failed: please report it with the output of gpufk check"
    return f"{fix} ({text[:500]})"


def cache_of_cupy() -> Path:
    return Path(os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache")))


def import_cupy() -> Any:
    """Import CuPy with a cache that it can write, since it fails without one, as in a read-only container."""
    if "cupy" not in sys.modules:  # each of CUB's reductions takes 3 s to compile, and again at larger sizes
        os.environ.setdefault("CUPY_ACCELERATORS", "")
    if not is_writable_directory(cache_of_cupy()):
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
        try:
            os.environ["CUPY_CACHE_DIR"] = str(temporary_cache())
        except BackendError:
            os.environ["CUPY_CACHE_DIR"] = os.path.abspath(os.sep)  # it need only exist
    import cupy

    return cupy


def visible_devices() -> list[str]:
    """The GPUs that this process may use, as CUDA_VISIBLE_DEVICES names them."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name.strip() for name in listed.split(",") if name.strip()]
    try:
        return [str(number) for number in range(import_cupy().cuda.runtime.getDeviceCount())]
    except Exception:  # no CuPy, no driver or no device
        return []


class CudaModule:
    def __init__(self, cupy: Any, source: str) -> None:
        self._cupy = cupy
        self._signatures = signatures(source)
        self._module = cupy.RawModule(code=source, options=OPTIONS)
        self._kernels = {kernel: self._module.get_function(kernel) for kernel in self._signatures}

    def launch(self, kernel: str, count: int, width: int, *arguments: Any) -> None:
        signature = self._signatures[kernel]
        values: list[Any] = [np.int32(0), np.int32(count)]
        for parameter, argument in zip(signature.parameters, arguments, strict=True):
            if not parameter.is_pointer:
                argument = parameter.dtype.type(argument)  # CuPy would pass any Python number as 64 bits
            elif isinstance(argument, self._cupy.ndarray):
                parameter.check_array(argument)
            else:
                raise TypeError(f"kernel argument {parameter.name} must be on the device")
            values.append(argument)
        if signature.thread_per_item:
            threads = THREADS_FOR_ITEMS if count > 64 * THREADS_FOR_ITEMS else WARP
            blocks = -(-count // threads)
        else:
            threads = min(MOST_THREADS, max(WARP, 1 << (width // 8).bit_length()))
            blocks = count
        self._kernels[kernel]((blocks,), (threads,), tuple(values))


class CudaBackend(Backend):
    name = "cuda"
    on_host = False

    def __init__(self) -> None:
        self._modules: dict[tuple[int, str, str], CudaModule] = {}
        try:
            self.xp = cupy = import_cupy()
            if tuple(int(part) for part in cupy.__version__.split(".")[:2]) < (14, 1):
                raise BackendError(f"CuPy {cupy.__version__} is older than 14.1: {_INSTALL}")
            self.card = self._card()
            self._try_out()
        except BackendError:
            raise
        except Exception as error:  # CuPy's failures share no narrower class
            raise BackendError(explain(error)) from error

    def _card(self) -> Card:
        runtime = self.xp.cuda.runtime
        names = "MultiProcessorCount", "ClockRate", "SingleToDoublePrecisionPerfRatio", "MemoryClockRate"
        count, kilohertz, ratio, of_memory, bits = (
            runtime.deviceGetAttribute(getattr(runtime, f"cudaDevAttr{name}"), runtime.getDevice())
            for name in (*names, "GlobalMemoryBusWidth")
        )
        return Card(count * kilohertz * 1e3, max(ratio, 1), of_memory * 1e3 * bits / 4 or Card().bandwidth / 10)

    def _try_out(self) -> None:
        """Counting devices proves little: compile, launch and copy back."""
        self.module("launch.h", _TRIAL).launch("square", 2, 1, numbers := self.to_device([3.0, 4.0]))
        if self.to_host(numbers).tolist() != [9, 16]:
            raise BackendError("a trial kernel gave a wrong answer: please report it with the output of gpufk check")

    @cached_property
    def sparse(self) -> Any:
        """CuPy's sparse matrices, which take a second to import, and which most work does not need."""
        try:
            import cupyx.scipy.sparse
            import cupyx.scipy.sparse.linalg
        except ImportError as error:
            raise BackendError(explain(error)) from error
        return cupyx.scipy.sparse

    @property
    def csr(self) -> Any:
        return self.sparse.csr_matrix

    def module(self, file: str, prelude: str = "") -> Module:
        device = self.xp.cuda.runtime.getDevice()

        def build(key: tuple[int, str, str]) -> None:
            if key not in self._modules:
                with self.xp.cuda.Device(device):  # each thread has a current device of its own
                    self._modules[key] = CudaModule(self.xp, source_of(*key[1:]))

        if (key := (device, file, prelude)) not in self._modules:
            with deadline.paused(), ThreadPoolExecutor() as pool:
                list(pool.map(build, [(device, *one) for one in compiled_together(file, prelude)]))
        return self._modules[key]

    def replayer(self) -> Replay:
        return Graphs(self.xp)

    def is_finite(self, values: Array) -> bool:
        """CuPy's own test would compile two kernels. Zero times a number is zero only if that is finite."""
        flat = values.reshape(1, -1)
        self.combine([0.0], flat, zeros := self.xp.empty(values.size), keep=0)
        return self.norm(zeros) == 0

    def to_host(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def _splu(self, matrix: Any, **options: Any) -> Any:
        return self.sparse.linalg.splu(matrix, **options)  # factors on the host, then solves on the device

    def free_memory(self) -> int:
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        limit = pool.get_limit()  # from CUPY_GPU_MEMORY_LIMIT, or 0
        return max(min(free, limit - pool.used_bytes()), 0) if limit else free

    def device_name(self) -> str:
        runtime = self.xp.cuda.runtime
        return runtime.getDeviceProperties(runtime.getDevice())["name"].decode()

    @contextmanager
    def explained_errors(self) -> Iterator[None]:
        try:
            yield
        except self.xp.cuda.memory.OutOfMemoryError as error:
            raise TooLargeError(explain(error)) from error
        except Exception as error:
            if is_from_cupy(error):
                raise (TooLargeError if is_out_of_memory(error) else RuntimeError)(explain(error)) from error
            raise
