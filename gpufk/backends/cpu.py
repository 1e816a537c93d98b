"""The kernels compiled for this CPU, called through ctypes and shared out between threads."""

import ctypes
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from gpufk.base import deadline

from . import machine
from .base import Backend, Module
from .compiler import Compiler
from .sources import INTERLEAVE, Signature, compiled_together, signatures, source_of

_LEAST_WORK_PER_SHARE = 4000  # elements
_SHARES_PER_THREAD = 4  # so that a thread that falls behind holds up little
_NO_BYTES = ctypes.c_char * 0


@cache
def _team(library: ctypes.CDLL, threads: int) -> int:
    """The address of a Team of kernels/threads.h, with its helpers started."""
    library.new_team.restype, library.help_team.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
    team = library.new_team()
    for _ in range(threads - 1):
        threading.Thread(target=library.help_team, args=(team,), name="gpufk-kernels", daemon=True).start()
    return team


_building = dict[tuple[str, str], Any]()  # a lock for each kernel that is being compiled
if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_team.cache_clear)
    os.register_at_fork(after_in_child=_building.clear)


def _entry_point(name: str, signature: Signature) -> str:
    declared = ", ".join(parameter.declaration for parameter in signature.parameters)
    passed = ", ".join(parameter.name for parameter in signature.parameters)
    return (
        f'extern "C" void launch_{name}(Team* team, int blocks, int shares, {declared}) {{\n'
        f"    team->run(blocks, shares, [&](int first, int last) {{ {name}(first, last, {passed}); }});\n}}\n"
    )


class CpuModule:
    def __init__(self, backend: "CpuBackend", source: str) -> None:
        declared = signatures(source)
        entry_points = "".join(_entry_point(*kernel) for kernel in declared.items())
        whole = source + source_of("threads.h") + entry_points
        self.library = backend.compiler.load(whole, interleaved=INTERLEAVE in source)
        self._backend, self._kernels = backend, {}
        for name, signature in declared.items():
            function = getattr(self.library, f"launch_{name}")
            function.restype = None
            function.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_int] + [
                ctypes.c_void_p if parameter.is_pointer else np.ctypeslib.as_ctypes_type(parameter.dtype)
                for parameter in signature.parameters
            ]
            self._kernels[name] = function, [(n, p) for n, p in enumerate(signature.parameters) if p.is_pointer]

    def launch(self, kernel: str, count: int, width: int, *arguments: Any) -> None:
        function, pointers = self._kernels[kernel]
        values = list(arguments)
        for n, parameter in pointers:
            parameter.check_array(values[n])
            values[n] = ctypes.addressof(_NO_BYTES.from_buffer(values[n]))  # five times faster than .ctypes.data
        shares = min(count, count * width // _LEAST_WORK_PER_SHARE)
        threads = machine.threads() if shares > 1 else 1
        if threads > 1:
            shares = min(shares, threads * (_SHARES_PER_THREAD if shares > 64 * threads else 1))
        function(self._backend.team(threads), count, shares if threads > 1 else 1, *values)


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self) -> None:
        self.compiler = Compiler()
        self._modules: dict[tuple[str, str], CpuModule] = {}
        # A compiler that cannot link is found out now, while "auto" can still choose.
        self._teams = self.compiler.load(source_of("threads.h"))

    def team(self, threads: int) -> int:
        return _team(self._teams, threads)

    def module(self, file: str, prelude: str = "") -> Module:
        if (file, prelude) not in self._modules:
            with deadline.paused(), ThreadPoolExecutor(machine.cores()) as pool:
                list(pool.map(self._build, compiled_together(file, prelude)))
        return self._modules[file, prelude]

    def _build(self, key: tuple[str, str]) -> None:
        """A thread waits only for a kernel that it needs itself."""
        with _building.setdefault(key, threading.Lock()):
            if key not in self._modules:
                self._modules[key] = CpuModule(self, source_of(*key))
        _building.pop(key, None)
