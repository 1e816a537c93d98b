"""The kernels compiled by NVRTC and launched through CuPy, on the current device."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gpufk.base import deadline
from gpufk.base.errors import BackendError, TooLargeError

from .base import Array, Backend, Module
from .kernel_cache import is_writable_directory, temporary_cache
from .sources import signatures, source_of

OPTIONS = ("--std=c++17",)  # CuPy adds more, and NVRTC up to 12.8 refuses an option that comes twice
WARP = 32
MOST_THREADS = 256
THREADS_FOR_ITEMS = 128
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


def import_cupy() -> Any:
    """Import CuPy with a cache that it can write, since it fails without one, as in a read-only container."""
    if not is_writable_directory(Path(os.environ.get("CUPY_CACHE_DIR", os.path.expanduser("~/.cupy/kernel_cache")))):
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
        self._module = cupy.RawModule(code=source, options=OPTIONS)
        self._signatures = signatures(source)
        self._kernels: dict[str, Any] = {}

    def launch(self, kernel: str, count: int, width: int, *arguments: Any) -> None:
        if kernel not in self._kernels:
            with deadline.paused():
                self._kernels[kernel] = self._module.get_function(kernel)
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
            cupy = import_cupy()
            import cupyx.scipy.sparse
            import cupyx.scipy.sparse.linalg

            if tuple(int(part) for part in cupy.__version__.split(".")[:2]) < (14, 1):
                raise BackendError(f"CuPy {cupy.__version__} is older than 14.1: {_INSTALL}")
            self.xp, self.sparse, self.csr = cupy, cupyx.scipy.sparse, cupyx.scipy.sparse.csr_matrix
            self._try_out()
        except BackendError:
            raise
        except Exception as error:  # CuPy's failures share no narrower class
            raise BackendError(explain(error)) from error

    def _try_out(self) -> None:
        """Counting devices proves little: compile, launch, multiply by a sparse matrix and copy back."""
        diagonal = self.to_device([0, 1], np.int32)
        matrix = self.csr((self.to_device([3.0, 4.0]), (diagonal, diagonal)), shape=(2, 2))
        if self.norm(matrix @ self.xp.ones(2)) != 5:
            raise BackendError("a trial kernel gave a wrong answer: please report it with the output of gpufk check")

    def module(self, file: str, prelude: str = "") -> Module:
        key = self.xp.cuda.runtime.getDevice(), file, prelude
        if key not in self._modules:
            self._modules[key] = CudaModule(self.xp, source_of(file, prelude))
        return self._modules[key]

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
