"""Which gpufk this is. Tasks are pickles of its private classes, so every process of a cluster needs the same."""

import hashlib
from pathlib import Path

from gpufk.version import __version__

_SOURCES = sorted(Path(__file__).parent.parent.rglob("*.py"), key=lambda path: path.as_posix())
_DIGEST = hashlib.sha256(b"".join(path.read_bytes().replace(b"\r", b"") for path in _SOURCES)).hexdigest()
IDENTITY = f"gpufk {__version__} (source {_DIGEST[:8]})"
