"""BLAS on one thread while gpufk works.

Its matrices here are too small to gain from more, and after each call BLAS's helpers spin for a tenth of a second on
the cores that the kernels need.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  it has a BLAS of its own, which must be loaded to be found
from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)


class _Limit:
    """The setting is the process's, so the first solve to begin changes it, and the last to end restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._unlock)

    def _unlock(self) -> None:
        """A child process has none of the threads that may have held the lock."""
        self._lock = threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limiter = _libraries().limit(limits=1, user_api="blas")
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limiter.restore_original_limits()


on_one_thread = _Limit()
