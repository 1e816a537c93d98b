"""Where arrays live and kernels run. Only this package knows CuPy, ctypes or a compiler."""

import ctypes
import sys
import warnings
from functools import cache

from gpufk.base.errors import BackendError

from .base import Backend, Module
from .costs import COMPILING, SLIGHT, STARTING, Card, Workload

__all__ = ["Backend", "Module", "Workload", "compiled_on_host", "get", "may_have_a_gpu", "on_host", "select"]


_probed: dict[str, Backend | str] = {}


def _probe(name: str) -> Backend | str:
    """The backend, or why it cannot run."""
    if name not in _probed:
        _probed[name] = _started(name)
    return _probed[name]


def _started(name: str) -> Backend | str:
    try:
        if name == "cuda":
            from .cuda import CudaBackend

            return CudaBackend()
        if name == "cpu":
            from .cpu import CpuBackend

            return CpuBackend()
    except BackendError as error:
        return str(error)
    from .numpy import NumpyBackend

    return NumpyBackend()


def get(name: str) -> Backend:
    backend = _probe(name)
    if isinstance(backend, str):
        raise BackendError(f"the {name} backend cannot run: {backend}")
    return backend


def select(name: str, workload: Workload = SLIGHT) -> Backend:
    """The named backend, or for "auto" the one that works and should be fastest under that load."""
    if name != "auto":
        return get(name)
    wants_a_gpu = may_have_a_gpu() and (_gains_from_a_gpu(workload) or not compiled_on_host())
    return gpu if wants_a_gpu and isinstance(gpu := _probe("cuda"), Backend) else on_host()


def _gains_from_a_gpu(workload: Workload) -> bool:
    """A GPU is started only if the best card would repay that. Once it has been, its own rates count, and no start."""
    if "cuda" not in _probed:
        from .cuda import cache_of_cupy

        is_cached = any(cache_of_cupy().glob("*.cubin"))
        if STARTING + COMPILING * (not is_cached) + workload.seconds_on(Card()) >= workload.seconds_on_cpu:
            return False
    return isinstance(gpu := _probe("cuda"), Backend) and workload.seconds_on(gpu.card) < workload.seconds_on_cpu


def may_have_a_gpu() -> bool:
    """Whether NVIDIA's driver is there. Without it, importing CuPy would spend a second to find no GPU."""
    try:
        return "cupy" in sys.modules or bool(ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"))
    except OSError:
        return False


def compiled_on_host() -> Backend | None:
    """The cpu backend, if there is a compiler."""
    return None if isinstance(backend := _probe("cpu"), str) else backend


def on_host() -> Backend:
    """The fastest backend that needs no GPU."""
    return compiled_on_host() or _fall_back()


@cache
def _fall_back() -> Backend:
    warnings.warn(f"gpufk is using its slower numpy backend: {_probe('cpu')}", stacklevel=2)
    return get("numpy")
