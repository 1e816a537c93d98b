"""Work done in order: in this thread, on threads, or on Dask workers."""

import asyncio
import itertools
import re
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from gpufk import backends
from gpufk.backends import Backend, cuda, machine
from gpufk.base import deadline

Item = TypeVar("Item")
PATIENCE = 60.0  # seconds for which a cluster may have no worker, as while they restart
ANSWER_SECONDS = 30.0  # that a scheduler may take over a question
_FIRST_WORKER_SECONDS = 120.0
_WAIT_SECONDS, _LOOK_SECONDS = 0.25, 2.0
DEAD_WORKERS = "the workers died each time that they ran this alone, perhaps for lack of memory"


class ClusterIsLost(RuntimeError):
    """The scheduler or all workers are gone."""


def in_order(submit: Callable[[Item], Any], items: Iterable[Item], ahead: int) -> Iterator[Any]:
    """The results of futures, in the order of their items. Only `ahead` exist at once, so memory stays flat."""
    remaining = iter(items)
    pending = deque(map(submit, itertools.islice(remaining, ahead)))
    try:
        while pending:
            result = pending[0].result()
            pending.popleft()
            pending.extend(map(submit, itertools.islice(remaining, 1)))
            yield result
    finally:
        for future in pending:
            future.cancel()


def _identity() -> str:
    from .build import IDENTITY  # which reads every source file

    return IDENTITY


def _on_a_worker(identity: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Dask sends an error's causes along with it, and a client with no CuPy could not read one of CuPy's."""
    if identity != (own := _identity()):  # it joined after the cluster was checked
        raise RuntimeError(f"a Dask worker has {own}: install the same version there as here, {identity}")
    try:
        with machine.one_thread():
            return function(*arguments)
    except Exception as error:
        failure = RuntimeError(cuda.explain(error)) if cuda.is_from_cupy(error) else error
    failure.__cause__ = failure.__context__ = None
    raise failure


@contextmanager
def explained_losses() -> Iterator[None]:
    """Turn the many errors by which Dask tells of a lost scheduler into one."""
    from distributed.comm import CommClosedError

    try:
        yield
    except (CommClosedError, TimeoutError, CancelledError, asyncio.CancelledError, ConnectionError) as error:
        raise _scheduler_is_lost(error) from None
    except Exception as error:
        if isinstance(error, ClusterIsLost) or not re.search(r"(?i)client is|closed|timed out trying", str(error)):
            raise
        raise _scheduler_is_lost(error) from None


def _scheduler_is_lost(cause: object) -> ClusterIsLost:
    text = str(cause).partition("\n")[0][:200] or type(cause).__name__
    return ClusterIsLost(f"the Dask scheduler is lost ({text}): start it again. A checkpoint keeps what is done")


class _Tasks:
    """Tasks on a cluster. No wait is without end, and no future outlives its result, or Dask might compute it again."""

    def __init__(self, client: Any, function: Callable[[Any], Any], patience: float) -> None:
        self._client, self._function, self._patience = client, function, patience
        self.pending = dict[Any, tuple[int, Any]]()  # each future's number and item
        self._last_look = self._last_worker = time.monotonic()
        while not (threads := self._workers()):
            self._require_workers(patience if patience < PATIENCE else _FIRST_WORKER_SECONDS)
            time.sleep(_WAIT_SECONDS)
        self.addresses = list(threads)
        self.ahead = 4 * max(sum(threads.values()), 4)  # enough to keep the workers busy

    def _workers(self) -> dict[str, int]:
        """The threads of each worker."""
        deadline.check()
        if self._client.status in ("closing", "closed"):
            raise _scheduler_is_lost("the client is closed")
        with explained_losses():
            threads = self._client.nthreads(callback_timeout=ANSWER_SECONDS)
        self._last_look = time.monotonic()
        self._last_worker = self._last_look if threads else self._last_worker
        return threads

    def _require_workers(self, seconds: float) -> None:
        if self._last_look - self._last_worker > seconds:
            raise ClusterIsLost(f"the Dask scheduler had no worker for {seconds:g} s: start one")

    def submit(self, number: int, item: Any, **options: Any) -> None:
        with explained_losses():
            future = self._client.submit(_on_a_worker, _identity(), self._function, item, pure=False, **options)
        self.pending[future] = number, item

    def finished(self) -> list[tuple[int, Any, Any]]:
        """Wait for some tasks. Each gives its number, its item, and its result or the error of a killed worker."""
        from distributed import KilledWorker, wait

        outcomes: list[tuple[int, Any, Any]] = []
        while not outcomes:
            deadline.check()
            if time.monotonic() - self._last_look > _LOOK_SECONDS:
                self._workers()
                self._require_workers(self._patience)
            with explained_losses(), suppress(TimeoutError), self._client.as_current():
                wait(list(self.pending), timeout=_WAIT_SECONDS, return_when="FIRST_COMPLETED")
            for future in [future for future in self.pending if future.done()]:
                if future.status == "error":
                    if not isinstance(outcome := future.exception(), KilledWorker):
                        raise outcome
                else:
                    try:
                        with explained_losses():
                            outcome = self._result_of(future)
                    except _LostWithItsWorker:
                        continue
                outcomes.append((*self.pending.pop(future), outcome))
                future.release()
        return outcomes

    def _result_of(self, future: Any) -> Any:
        try:
            return future.result(timeout=ANSWER_SECONDS)
        except TimeoutError:
            raise _LostWithItsWorker from None

    def cancel(self) -> None:
        for future in self.pending:
            future.release()


class _LostWithItsWorker(Exception):
    """A result that was not fetched in time. Dask computes it again."""


def as_they_finish(
    client: Any,
    function: Callable[[Item], Any],
    items: Iterable[Item],
    patience: float = PATIENCE,
    has_room: Callable[[int], bool] = lambda ahead: True,
) -> Iterator[tuple[int, Any]]:
    """Each item's number and function(item), or Dask's error if the item kills the workers that try it.

    Dask blames every task that a dead worker had. So each of those is run again alone, and only then held to blame.
    """
    from distributed import KilledWorker

    tasks = _Tasks(client, function, patience)
    remaining = enumerate(items)
    suspects = deque[tuple[int, Item]]()
    try:
        while True:
            is_alone = bool(suspects) and not tasks.pending
            if is_alone:
                tasks.submit(*suspects.popleft())
            elif not suspects and (has_room(tasks.ahead) or not tasks.pending):
                for number, item in itertools.islice(remaining, tasks.ahead - len(tasks.pending)):
                    tasks.submit(number, item)
            if not tasks.pending:
                return
            for number, item, outcome in tasks.finished():
                if isinstance(outcome, KilledWorker) and not is_alone:
                    suspects.append((number, item))
                else:
                    yield number, outcome
    finally:
        tasks.cancel()


def on_workers(
    client: Any, function: Callable[[Item], Any], items: Iterable[Item], patience: float = PATIENCE
) -> Iterator[Any]:
    """function(item) for each item, in order. Few results wait for their turn, so memory stays flat."""
    early, turn = dict[int, Any](), 0
    for number, outcome in as_they_finish(client, function, items, patience, lambda ahead: len(early) < ahead):
        early[number] = outcome
        while turn in early:
            if isinstance(result := early.pop(turn), Exception):
                raise RuntimeError(DEAD_WORKERS)
            turn += 1
            yield result


def on_each_worker(client: Any, function: Callable[[Item], Any], item: Item, patience: float = PATIENCE) -> list[Any]:
    """function(item) from every worker."""
    tasks = _Tasks(client, function, patience)
    results = list[Any]()
    try:
        for number, address in enumerate(tasks.addresses):
            tasks.submit(number, item, workers=[address], allow_other_workers=True)
        while tasks.pending:
            results += [outcome for *_, outcome in tasks.finished()]
    finally:
        tasks.cancel()
    if any(isinstance(result, Exception) for result in results):
        raise RuntimeError(DEAD_WORKERS)
    return results


def _name_of(choose: Callable[[], Backend]) -> str:
    return choose().name


def common_backend(choose: Callable[[], Backend], client: Any, patience: float) -> str:
    """The backend that `choose` gives here, or on the workers. If those differ, they take one that all of them have."""
    if client is None:
        return choose().name
    chosen = set(on_each_worker(client, _name_of, choose, patience))
    if len(chosen) > 1:
        chosen = set(on_each_worker(client, _name_of, _on_host, patience))
    return chosen.pop() if len(chosen) == 1 else "numpy"


def _on_host() -> Backend:
    return backends.on_host()
