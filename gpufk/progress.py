"""A progress bar on standard error: only on a terminal, and only once the work has proved long."""

import shutil
import sys
import time

_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_DRAWS = 0.1
_CELLS = 24


class Progress:
    def __init__(self, wanted: bool = True) -> None:
        self._shown = wanted and sys.stderr is not None and sys.stderr.isatty()
        self._next_draw = time.monotonic() + _QUIET_SECONDS
        self._drawn = False
        self.prefix = ""

    def show(self, label: str, fraction: float) -> None:
        if not self._shown or time.monotonic() < self._next_draw:
            return
        self._next_draw, self._drawn = time.monotonic() + _SECONDS_BETWEEN_DRAWS, True
        fraction = min(max(fraction, 0.0), 1.0)
        line = f"[{'#' * round(_CELLS * fraction):<{_CELLS}}] {fraction:4.0%} {self.prefix}{label}"
        print("\r\x1b[K" + line[: shutil.get_terminal_size().columns - 1], end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = False
