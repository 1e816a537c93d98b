"""The host's C++ compiler."""

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from gpufk.base import deadline
from gpufk.base.errors import BackendError

from . import kernel_cache

_FLAGS = ("-std=c++17", "-O3", "-shared", "-fPIC", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math")
_FLAGS_AFTER = ("-ffp-contract=fast", "-fno-exceptions", "-pthread", "-w")
# Tried in turn. GCC takes newer CPUs for older ones unless it is asked for the full vector width.
_TARGETS = (("-march=native", "-mprefer-vector-width=512"), ("-march=native",), ("-mcpu=native",), ())
# GCC emits each polynomial in one piece unless it is told to interleave them, as Clang does.
_INTERLEAVING = ("-fno-tree-ter", "-fschedule-insns", "-fsched-pressure")


class Compiler:
    """The C++ compiler that CXX names. GPUFK_CXXFLAGS replaces the flags that choose the instruction set."""

    def __init__(self) -> None:
        program = _find_program()
        chosen = os.environ.get("GPUFK_CXXFLAGS")
        for target in _TARGETS if chosen is None else (tuple(_words(chosen, escapes=os.name != "nt")),):
            self.command = [*program, *_FLAGS, *_FLAGS_AFTER, *target]
            # The predefined macros name the compiler's version and every feature of the CPU that it will use.
            probe = _run([*self.command, "-dM", "-E", "-x", "c++", "-"], "")
            if probe.returncode == 0:
                self.identity = "\n".join([*self.command, *sorted(probe.stdout.splitlines())])
                return
        raise BackendError(f"{shlex.join(self.command)} does not work: {probe.stderr.strip()[-500:]}")

    def load(self, source: str, *, interleaved: bool = False) -> ctypes.CDLL:
        """Load a source's library, compiled if need be. `interleaved` suits long independent chains of arithmetic."""
        extra = ("-DFEW_HEADERS", *_INTERLEAVING * (interleaved and "__clang__" not in self.identity))
        key = hashlib.sha256(" ".join([self.identity, *extra, source]).encode()).hexdigest()
        path = kernel_cache.place_of(f"{key[:32]}.so")
        if not kernel_cache.is_whole(path):
            with deadline.paused():
                self._build(source, path, extra)
        return kernel_cache.loaded(path)

    def _build(self, source: str, path: Path, extra: tuple[str, ...]) -> None:
        linking = ["-static"] * ("__MINGW32__" in self.identity)  # Python does not look for MinGW's own libraries
        # Built aside and renamed, so that processes can share the cache.
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            built = Path(scratch) / path.name
            for flags in extra, ():  # tuning must never be why a kernel does not build
                outcome = _run([*self.command, *flags, "-x", "c++", "-", "-o", str(built), *linking], source, scratch)
                if outcome.returncode == 0:
                    break
            if outcome.returncode != 0 or not built.exists():
                raise BackendError(f"{self.command[0]} could not build a kernel: {outcome.stderr.strip()[-2000:]}")
            built.write_bytes(kernel_cache.sealed(built.read_bytes()))
            built.replace(path)


def _words(text: str, *, escapes: bool) -> list[str]:
    """Split a text as a shell would. In a Windows path a backslash escapes nothing."""
    reader = shlex.shlex(text, posix=True)
    reader.whitespace_split, reader.commenters, reader.escape = True, "", "\\" * escapes
    return list(reader)


def _find_program() -> list[str]:
    if named := os.environ.get("CXX", "").strip():
        if shutil.which(named):  # a path with spaces and no quotes
            return [named]
        for escapes in (os.name != "nt", False):
            with suppress(ValueError, IndexError):  # an open quote, a backslash at the end, or no word at all
                if shutil.which((words := _words(named, escapes=escapes))[0]):
                    return words
        raise BackendError(f"CXX names {named}, which was not found: unset it, or name a C++ compiler")
    for name in ("g++", "clang++", "c++"):
        if shutil.which(name):
            return [name]
    raise BackendError("no C++ compiler was found: install g++ or clang++, or name one in CXX")


def _run(command: list[str], source: str, scratch: str = "") -> subprocess.CompletedProcess[str]:
    """`scratch` takes the compiler's temporary files, since the usual place may not be writable."""
    variables = os.environ | ({"TMPDIR": scratch} if scratch else {})
    try:
        return subprocess.run(
            command, input=source, capture_output=True, encoding="utf-8", errors="replace", env=variables
        )
    except OSError as error:
        raise BackendError(f"cannot run {command[0]}: {error}") from None
