"""Where compiled kernels are kept and how they are loaded, also where little can be written or executed."""

import atexit
import ctypes
import hashlib
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from gpufk.base.errors import BackendError

_DIGEST_BYTES = 32
_SHARED_MEMORY = "/dev/shm"  # which Docker leaves writable under --read-only


def _users_directory() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("GPUFK_CACHE_DIR") or Path(base) / "gpufk").absolute()


def place_of(name: str) -> Path:
    """Where a library is, even if that cannot be written to, or else where it can be put."""
    path = _users_directory() / name
    return path if is_whole(path) or is_writable_directory(path.parent) else temporary_cache() / name


def is_writable_directory(path: Path) -> bool:
    """Whether files can be written in a directory, which is made if it is missing."""
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(path, os.W_OK)


def temporary_cache() -> Path:
    """A directory of this process's own. A forked child takes another, since either may end first."""
    return _temporary_cache(os.getpid())


@cache
def _temporary_cache(process: int) -> Path:
    for parent in (None, _SHARED_MEMORY):
        with suppress(OSError):
            path = tempfile.mkdtemp(prefix="gpufk-", dir=parent)
            atexit.register(_remove, path, process)
            return Path(path)
    raise BackendError(
        "no directory can be written to compile kernels in: set GPUFK_CACHE_DIR to one, give Docker --tmpfs /tmp, or "
        'take backend="numpy"'
    )


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked child inherits the handlers of its parent
        shutil.rmtree(path, ignore_errors=True)


def sealed(content: bytes) -> bytes:
    """A library that ends with its own digest, because loading a torn one would crash the process."""
    return content + hashlib.sha256(content).digest()


def is_whole(path: Path) -> bool:
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return sealed(content[:-_DIGEST_BYTES]) == content


def loaded(path: Path) -> ctypes.CDLL:
    """The library. From a noexec file system, such as Docker's --tmpfs, Linux can load a copy in memory."""
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        with suppress(OSError, AttributeError):
            # It stays open, or the next copy would have its name, and be taken for it.
            copy = os.memfd_create(path.name)
            with open(copy, "wb", closefd=False) as file:
                file.write(path.read_bytes())
            return ctypes.CDLL(f"/proc/self/fd/{copy}")
        raise BackendError(f"cannot load a kernel ({error}): set GPUFK_CACHE_DIR to another directory") from None
