"""The kernels compiled for this CPU, called through ctypes and shared out between threads."""

import ctypes
import os
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np

from . import machine
from .base import Backend, Module
from .compiler import Compiler
from .sources import signatures, source_of

_LEAST_WORK_PER_THREAD = 60_000  # elements; less takes no longer than waking a thread
_NO_BYTES = ctypes.c_char * 0


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(machine.cores(), machine.threads()), thread_name_prefix="gpufk")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of its parent's threads


class CpuModule:
    def __init__(self, library: ctypes.CDLL, source: str) -> None:
        self._kernels = {}
        for name, signature in signatures(source).items():
            function = getattr(library, name)
            function.restype = None
            function.argtypes = [ctypes.c_int, ctypes.c_int] + [
                ctypes.c_void_p if parameter.is_pointer else np.ctypeslib.as_ctypes_type(parameter.dtype)
                for parameter in signature.parameters
            ]
            self._kernels[name] = function, signature.parameters

    def launch(self, kernel: str, count: int, width: int, *arguments: Any) -> None:
        function, parameters = self._kernels[kernel]
        values = []
        for parameter, argument in zip(parameters, arguments, strict=True):
            if parameter.is_pointer:
                parameter.check_array(argument)
                argument = ctypes.addressof(_NO_BYTES.from_buffer(argument))  # five times faster than .ctypes.data
            values.append(argument)
        shares = min(count, count * width // _LEAST_WORK_PER_THREAD)
        if shares > 1:
            shares = min(shares, machine.threads())
        if shares <= 1:
            function(0, count, *values)
            return
        edges = [count * share // shares for share in range(shares + 1)]
        others = [_pool().submit(function, edges[n], edges[n + 1], *values) for n in range(1, shares)]
        try:
            function(0, edges[1], *values)
        finally:
            wait(others)  # also on Ctrl-C: the arrays must outlive the threads that write to them


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self) -> None:
        self.compiler = Compiler()
        self._modules: dict[tuple[str, str], CpuModule] = {}
        self._building = threading.Lock()
        self.module("vectors.cu")  # a compiler that cannot link is found out now, while "auto" can still choose

    def module(self, file: str, prelude: str = "") -> Module:
        if (file, prelude) not in self._modules:
            with self._building:
                source = source_of(file, prelude)
                self._modules[file, prelude] = CpuModule(self.compiler.load(source), source)
        return self._modules[file, prelude]
