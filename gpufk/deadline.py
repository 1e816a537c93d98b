"""The time limit of the work in hand. Long loops call `check`, and whoever has an answer so far catches TimeIsUp."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from .errors import SolverError

Outcome = TypeVar("Outcome")
_end = ContextVar("end", default=math.inf)


class TimeIsUp(Exception):
    pass


def end() -> float:
    """On the monotonic clock. Another thread needs this to call `check`."""
    return _end.get()


def check(end: float | None = None) -> None:
    if time.monotonic() > (_end.get() if end is None else end):
        raise TimeIsUp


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
    """Time that is up with no answer becomes a SolverError here."""
    try:
        with _ending_at(math.inf if seconds is None else time.monotonic() + seconds):
            yield
    except TimeIsUp:
        raise SolverError(f"time_limit={seconds:g} s passed before there was any answer: raise it{advice}") from None


@contextmanager
def share(fraction: float) -> Iterator[None]:
    """Work that may take this much of the time that is left."""
    now = time.monotonic()
    with _ending_at(now + fraction * (_end.get() - now)):
        yield


@contextmanager
def paused() -> Iterator[None]:
    """For compiling, which cannot be cut short and is done only once."""
    began = time.monotonic()
    try:
        yield
    finally:
        _end.set(_end.get() + time.monotonic() - began)


def abandonable(work: Callable[[], Outcome]) -> Outcome:
    """For one long call into a library. If time is up first, it is left to finish on a thread of its own."""
    if math.isinf(_end.get()):
        return work()
    future: Future[Outcome] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        return future.result(max(0, _end.get() - time.monotonic()))
    except TimeoutError:
        raise TimeIsUp from None
