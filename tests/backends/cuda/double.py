"""A strict test double for CuPy. Its RawModule builds the real kernels for the host, with shim.h."""

import ctypes
import importlib
import os
import re
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from gpufk.backends.compiler import Compiler

from .arrays import RealCuPy, capture, count_operation, ndarray, on_device, to_host, transfers, unwrap, work, wrap

H100 = {
    "MultiProcessorCount": 132, "ClockRate": 1_980_000, "SingleToDoublePrecisionPerfRatio": 2,
    "MemoryClockRate": 2_619_000, "GlobalMemoryBusWidth": 5120,
}  # fmt: skip
device = SimpleNamespace(order=0, free_bytes=8 * 2**30, limit=0, launches=[], lanes=[], attributes=H100)
_OUTCOMES = {1: "the arguments do not match the parameters", 2: "only some threads reached a barrier"}


@cache
def real_cupy():
    try:
        return {
            name: importlib.import_module(name) for name in ("cupy", "cupyx.scipy.sparse", "cupyx.scipy.sparse.linalg")
        }
    except ImportError:
        if os.environ.get("GPUFK_TESTS_NEED_CUPY"):
            raise
        return None


@cache
def _host_build(source):
    compiler = Compiler()
    extra = ["-O1", "-U_FORTIFY_SOURCE"] + ["-g", "-fsanitize=address"] * ("asan" in os.environ.get("LD_PRELOAD", ""))
    compiler.command += extra
    compiler.identity += " ".join(extra)
    exports = "".join(f"EXPORT({name})\n" for name in re.findall(r"^KERNEL (\w+)", source, re.MULTILINE))
    return compiler.load(Path(__file__).with_name("shim.h").read_text() + source + exports)


def _as_parameter(argument):
    """What CuPy would pass, and its code in shim.h."""
    if isinstance(argument, ndarray):
        return np.array(argument.hidden.ctypes.data, np.uint64), 108
    value = np.array(unwrap(argument))  # so a Python int is 64 bits, and a Python float a double
    return value, (200 if value.dtype.kind == "f" else 300) + value.itemsize


class RawModule:
    def __init__(self, **options):
        assert isinstance(options["options"], tuple)
        if RealCuPy.modules:
            RealCuPy.modules["cupy"].RawModule(**options)  # checks its arguments, and compiles nothing yet
        self._source = options["code"]

    def get_function(self, name):
        RealCuPy.check("cupy", "RawModule.get_function", self, name)
        library = _host_build(self._source)
        function, lanes = getattr(library, f"shim_{name}"), (ctypes.c_longlong * 2).in_dll(library, "shim_lanes")

        def launch(grid, block, arguments):
            assert all(type(part) is tuple for part in (grid, block, arguments))
            (blocks,), (threads,) = grid, block
            assert 0 < blocks < 2**31
            assert 0 < threads <= 1024
            values, codes = zip(*map(_as_parameter, arguments), strict=True)
            addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))

            def run(values=values):
                device.launches.append((self._source, name, codes))
                lanes[:] = 0, 0
                outcome = function(
                    blocks, threads, device.order, len(values), (ctypes.c_int * len(codes))(*codes), addresses
                )
                assert outcome == 0, f"{name}: {_OUTCOMES[outcome]}"
                device.lanes.append(lanes[:])

            if capture.launches is None:
                work["launches"] += 1
                run()
            else:
                capture.launches.append(run)

        return launch


class Stream(nullcontext):
    """It serves only to capture. As on a device, a graph keeps its arguments' addresses, and not the arrays."""

    def __init__(self, **options):
        RealCuPy.check("cupy", "cuda.Stream", **options)
        super().__init__(self)

    def begin_capture(self):
        RealCuPy.check("cupy", "cuda.Stream.begin_capture", self)
        assert capture.launches is None
        capture.launches = []

    def end_capture(self):
        RealCuPy.check("cupy", "cuda.Stream.end_capture", self)
        launches, capture.launches = capture.launches, None
        work["captures"] += 1

        def launch():
            count_operation()
            for run in launches:
                run()

        return SimpleNamespace(launch=launch)


class OutOfMemoryError(MemoryError):
    pass


def _empty(*arguments, **keywords):
    array = np.empty(*arguments, **keywords)
    if array.nbytes > device.free_bytes:
        raise OutOfMemoryError(f"Out of memory allocating {array.nbytes:,} bytes")
    array.reshape(-1).view(np.uint8).fill(255)  # not a number, so that reading it before writing shows
    return array


def _asarray(array):
    RealCuPy.check("cupy", "asarray", array)
    transfers["to device"] += array.nbytes
    count_operation()
    work["uploads"] += 1
    return ndarray(array.copy())


def _asnumpy(array):
    RealCuPy.check("cupy", "asnumpy", array)
    return to_host(array)


class _Sparse:
    def __init__(self, hidden):
        self.hidden = hidden

    def __getattr__(self, name):
        path = f"{self.hidden.format}_matrix.{name}"
        if name in ("data", "row"):  # set on instances, so the class cannot vouch for them
            return wrap(getattr(self.hidden, name))
        method = on_device(getattr(self.hidden, name), "cupyx.scipy.sparse", path, self)
        return lambda: _Sparse(returned) if scipy.sparse.issparse(returned := method()) else returned

    def __matmul__(self, vector):
        assert isinstance(vector, ndarray), "products of sparse matrices are unsafe on the device"
        count_operation()
        return wrap(self.hidden @ vector.hidden)

    def get(self):
        transfers["to host"] += self.hidden.data.nbytes
        return self.hidden.copy()


def _csr_matrix(triplets, shape):
    RealCuPy.check("cupyx.scipy.sparse", "csr_matrix", triplets, shape=shape)
    values, (rows, columns) = unwrap(triplets)
    assert values.dtype.kind in "fc"
    assert rows.dtype == columns.dtype == np.int32
    return _Sparse(scipy.sparse.csr_matrix((values, (rows, columns)), shape=shape))


def _splu(matrix, **options):
    RealCuPy.check("cupyx.scipy.sparse.linalg", "splu", matrix, **options)
    on_host = matrix.get()
    factors = scipy.sparse.linalg.splu(on_host, **options)

    def solve(rhs, **how):
        assert rhs.dtype == on_host.dtype, "CuPy would cast the right side, and could lose its imaginary part"
        return factors.solve(rhs, **how)

    return SimpleNamespace(solve=on_device(solve, "cupyx.scipy.sparse.linalg", "SuperLU.solve", None))


def _module(name, **members):
    module = ModuleType(name)
    vars(module).update(members)
    return module


def _numpys(name):
    if name.startswith("_"):
        raise AttributeError(name)
    return on_device(getattr(np, name), "cupy", name)


def modules():
    """What to put into sys.modules."""
    RealCuPy.modules = real_cupy()
    RealCuPy.check("cupy", "cuda.memory.OutOfMemoryError", call=False)
    answers = {
        "getDevice": lambda: 0,
        "deviceGetAttribute": lambda name, _: device.attributes[name],
        "memGetInfo": lambda: (device.free_bytes, 8 * 2**30),
        "getDeviceProperties": lambda _: {"name": b"test double"},
    }
    runtime = SimpleNamespace(**{name: on_device(f, "cupy", f"cuda.runtime.{name}") for name, f in answers.items()})
    for name in H100:
        RealCuPy.check("cupy", f"cuda.runtime.cudaDevAttr{name}", call=False)
        setattr(runtime, f"cudaDevAttr{name}", name)
    of_pool = {"free_bytes": lambda: 0, "used_bytes": lambda: 0, "get_limit": lambda: device.limit}
    pool = SimpleNamespace(
        **{name: on_device(f, "cupy", f"cuda.MemoryPool.{name}", None) for name, f in of_pool.items()}
    )
    cupy = _module(
        "cupy",
        __version__="14.1.0",
        __getattr__=_numpys,
        ndarray=ndarray,
        RawModule=RawModule,
        asarray=_asarray,
        asnumpy=_asnumpy,
        empty=on_device(_empty, "cupy", "empty"),
        get_default_memory_pool=on_device(lambda: pool, "cupy", "get_default_memory_pool"),
        linalg=SimpleNamespace(inv=on_device(np.linalg.inv, "cupy", "linalg.inv")),
        fft=SimpleNamespace(
            **{name: on_device(getattr(np.fft, name), "cupy", f"fft.{name}") for name in ("rfft", "irfft")}
        ),
        cuda=SimpleNamespace(
            runtime=runtime,
            Stream=Stream,
            Device=on_device(nullcontext, "cupy", "cuda.Device"),
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
        ),
    )
    linalg = _module("cupyx.scipy.sparse.linalg", splu=_splu)
    sparse = _module("cupyx.scipy.sparse", csr_matrix=_csr_matrix, linalg=linalg)
    science = _module("cupyx.scipy", sparse=sparse)
    return {module.__name__: module for module in (cupy, _module("cupyx", scipy=science), science, sparse, linalg)}
