"""The time limit of the work in hand. Long loops call `check`, and whoever has an answer so far catches TimeIsUp."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .errors import SolverError

_end = ContextVar("end", default=math.inf)
_called_off: ContextVar[threading.Event | None] = ContextVar("called off", default=None)


class TimeIsUp(Exception):
    pass


def end() -> float:
    """The end of the time limit on the monotonic clock. Another thread needs this to call `check`."""
    return _end.get()


def check(end: float | None = None) -> None:
    if time.monotonic() > (_end.get() if end is None else end) or ((event := _called_off.get()) and event.is_set()):
        raise TimeIsUp


def end_on(event: threading.Event) -> None:
    """Let the time of a helper's context also be up once the event is set."""
    _called_off.set(event)


@contextmanager
def _ending_at(moment: float) -> Iterator[None]:
    outer = _end.get()
    _end.set(moment)
    try:
        yield
    finally:
        granted = _end.get() - moment if math.isfinite(moment) else 0.0  # by `paused`
        _end.set(outer + granted)


@contextmanager
def limit(seconds: float | None, advice: str = "") -> Iterator[None]:
    """Run under a time limit. Time that is up with no answer becomes a SolverError."""
    try:
        with _ending_at(math.inf if seconds is None else time.monotonic() + seconds):
            yield
    except TimeIsUp:
        raise SolverError(f"time_limit={seconds:g} s passed before there was any answer: raise it{advice}") from None


@contextmanager
def share(fraction: float) -> Iterator[None]:
    """Let the work within take this share of the time that is left."""
    now = time.monotonic()
    with _ending_at(now + fraction * (_end.get() - now)):
        yield


@contextmanager
def paused() -> Iterator[None]:
    """Stop the clock while compiling, which cannot be cut short and is done only once."""
    began = time.monotonic()
    try:
        yield
    finally:
        _end.set(_end.get() + time.monotonic() - began)
