"""Work done in order: in this thread, on threads, or on Dask workers."""

import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from gpufk.backends import cuda, machine
from gpufk.base import checks

Item = TypeVar("Item")
_CONNECT_SECONDS = 15
_WORKER_SECONDS = 120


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


def _on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Dask sends an error's causes along with it, and a client with no CuPy could not read one of CuPy's."""
    try:
        with machine.one_thread():
            return function(*arguments)
    except Exception as error:
        failure = RuntimeError(cuda.explain(error)) if cuda.is_from_cupy(error) else error
    failure.__cause__ = failure.__context__ = None
    raise failure


def _submitter(client: Any, function: Callable[[Item], Any]) -> tuple[Callable[[Item], Any], int]:
    """How to submit an item, and how many keep the workers busy. Dask runs again what a lost worker had."""
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise RuntimeError(f"the Dask scheduler had no worker for {_WORKER_SECONDS} s: start one") from None
    ahead = 4 * max(sum(client.nthreads().values()), 4)
    return lambda item: client.submit(_on_one_thread, function, item, pure=False), ahead


def on_workers(client: Any, function: Callable[[Item], Any], items: Iterable[Item]) -> Iterator[Any]:
    """function(item) for each item, in order."""
    submit, ahead = _submitter(client, function)
    return in_order(submit, items, ahead)


def as_they_finish(client: Any, function: Callable[[Item], Any], items: Iterable[Item]) -> Iterator[tuple[int, Any]]:
    """Each item's number and function(item), or the exception if the item kept killing its workers."""
    from distributed import KilledWorker, wait

    submit, ahead = _submitter(client, function)
    remaining = enumerate(items)
    pending = dict[Any, int]()
    try:
        while True:
            pending |= {submit(item): number for number, item in itertools.islice(remaining, ahead - len(pending))}
            if not pending:
                return
            with client.as_current():
                finished = wait(list(pending), return_when="FIRST_COMPLETED").done
            for future in finished:
                try:
                    yield pending[future], future.result()
                except KilledWorker as error:
                    yield pending[future], error
                del pending[future]
    finally:
        for future in pending:
            future.cancel()


@contextmanager
def connection(client: Any = None, workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """The client given, one for a new local cluster or for a scheduler's address, or None."""
    if sum(option is not None for option in (client, workers, scheduler)) > 1:
        raise ValueError("give only one of client, workers and scheduler")
    if client is not None and not hasattr(client, "wait_for_workers"):
        raise TypeError(f"client must be a distributed.Client, got {checks.brief(client)}")
    if workers is None and scheduler is None:
        yield client
        return
    count = 0 if workers is None else checks.whole("workers", workers, 1, 1024)
    try:
        import distributed
    except ImportError:
        raise ValueError('workers need Dask: install it with pip install ".[dask]"') from None
    if scheduler is not None:
        try:
            joined = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise RuntimeError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        with joined:
            yield joined
        return
    with _local_cluster(count) as local, distributed.Client(local, set_as_default=False) as started:
        yield started


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask.config
    from distributed import LocalCluster, Nanny

    devices = cuda.visible_devices()

    class WithOwnGpu(Nanny):
        def __init__(self, *arguments: Any, name: int, **options: Any) -> None:
            variables = {"CUDA_VISIBLE_DEVICES": devices[name % len(devices)]} if devices else {}
            super().__init__(*arguments, name=name, env=variables, **options)

    # CUDA does not survive a fork, whatever the user's settings for Dask prefer.
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}),
        LocalCluster(
            worker_class=WithOwnGpu,
            n_workers=workers,
            threads_per_worker=max(1, machine.threads() // workers),
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=0,  # grids check their own memory, and a worker's equal share would refuse too much
            silence_logs=logging.CRITICAL,
        ) as local,
    ):
        yield local
