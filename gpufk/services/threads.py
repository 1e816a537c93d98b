"""Separate pieces of work on separate cores. SuperLU and the kernels leave Python's lock while they run."""

import contextvars
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import TypeVar, cast

from gpufk.backends import machine
from gpufk.base import deadline

T = TypeVar("T")


def side_by_side(works: Sequence[Callable[[], T]]) -> list[T | Exception]:
    """Run works on threads, and give what each returned or raised. List the longest last: helpers begin there."""
    outcomes: dict[int, T | Exception] = {}
    helping = min(machine.threads(), len(works)) - 1
    called_off = threading.Event()
    waiting = iter(list(enumerate(works))[:: -1 if helping else 1])

    def work_on() -> None:
        deadline.end_on(called_off)
        with machine.one_thread() if helping else nullcontext():
            for number, work in waiting:
                try:
                    outcomes[number] = work()
                except Exception as error:
                    outcomes[number] = error

    helpers = [threading.Thread(target=contextvars.copy_context().run, args=(work_on,)) for _ in range(helping)]
    try:
        for helper in helpers:
            helper.start()
        contextvars.copy_context().run(work_on)
        for helper in helpers:
            helper.join()
    finally:
        called_off.set()  # after Ctrl-C, the helpers stop at their next check
    return [outcomes[number] for number in range(len(works))]


def all_side_by_side(works: Sequence[Callable[[], T]]) -> list[T]:
    """Run works on threads, and raise the first error among them."""
    outcomes = side_by_side(works)
    for error in (outcome for outcome in outcomes if isinstance(outcome, Exception)):
        raise error
    return cast(list[T], outcomes)
