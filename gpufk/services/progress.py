"""A line of progress on standard error: in a terminal or a notebook, and only once the work has proved long."""

import contextvars
import shutil
import sys
import threading
import time
from typing import Any, Self

from gpufk.base import budget

_SECONDS_BETWEEN_DRAWS = 0.25
_CELLS = 12


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or type(shell).__name__ == "ZMQInteractiveShell"


class Progress:
    """A progress line. Inside `with` a thread draws it, so that its clock runs on while solvers are busy."""

    def __init__(self, wanted: bool = True) -> None:
        self._shown = wanted and sys.stderr is not None and (sys.stderr.isatty() or _in_notebook())
        self._done = threading.Event()
        self.begin("")

    def begin(self, prefix: str) -> None:
        """Begin a new piece of work, to which the error so far no longer belongs."""
        self._prefix, self._answer, self._is_stale = prefix, "", True
        self.show("planning")

    def show(self, label: str, fraction: float | None = None) -> None:
        self._stage = label, fraction  # in one piece, since another thread reads it

    def wants_news(self) -> bool:
        """Whether it is worth working out the answer so far."""
        return self._shown and self._is_stale

    def so_far(self, value: float, error: float) -> None:
        self._answer = f"{value:.6g} ± {error:.2g} so far, "
        self._is_stale = False

    def __enter__(self) -> Self:
        if self._shown:
            # A notebook finds the cell that output belongs to from the context.
            self._drawer = threading.Thread(target=contextvars.copy_context().run, args=(self._draw,), daemon=True)
            self._drawer.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._done.set()
        if self._shown:
            self._drawer.join()

    def _line(self, seconds: float) -> str:
        label, fraction = self._stage
        bar = "" if fraction is None else f"[{'#' * round(_CELLS * fraction):<{_CELLS}}] {fraction:4.0%} "
        return f"{bar}{seconds:.0f} s, {self._prefix}{self._answer}{label}"

    def _draw(self) -> None:
        """Spaces wipe the line, since a notebook knows the carriage return and no other control."""
        began = time.monotonic()
        width = 0
        pause = budget.current().seconds_before_progress
        while not self._done.wait(pause):
            line = self._line(time.monotonic() - began)[: shutil.get_terminal_size().columns - 1]
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
            width = len(line)
            pause = _SECONDS_BETWEEN_DRAWS
            self._is_stale = True
        if width:
            print("\r" + " " * width + "\r", end="", file=sys.stderr, flush=True)
