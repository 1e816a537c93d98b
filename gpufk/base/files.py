"""Writing files so that a reader sees the old one or the new one, never a part."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_SUFFIX = ".partial"


_inputs = dict[tuple[int, ...], None]()  # the files that this process has read, oldest first
_MOST_INPUTS = 200_000


def _identity(status: os.stat_result) -> tuple[int, ...]:
    """A file under any of its names and links, for as long as it is unchanged."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def note_input(status: os.stat_result) -> None:
    """Remember that a file is a study or a load, so that no result will be written over it."""
    _inputs[_identity(status)] = None
    if len(_inputs) > _MOST_INPUTS:
        _inputs.pop(next(iter(_inputs)), None)


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` only if all goes well."""
    target = Path(path).resolve()
    partial = _beside(target)
    try:
        yield partial
        with open(partial, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:  # which names no file, or the temporary one
        raise type(error)(error.errno, f"cannot write it ({error.strerror or error})", os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def require_writable(path: str | os.PathLike[str]) -> None:
    """Find out now, not after a long run, whether `path` can be written."""
    target = Path(path).resolve()
    try:
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {path}: it is not a regular file; name a file")
        if target.exists() and _identity(target.stat()) in _inputs:
            raise ValueError(f"cannot write {path}: it is an input of this run, and would be lost; name another file")
        if not target.parent.is_dir():
            raise ValueError(f"cannot write {path}: the directory {target.parent} does not exist")
        trial = _beside(target)
        trial.touch()
        trial.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
