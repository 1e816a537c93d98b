"""Starting or joining a Dask cluster, and checking that all of it runs this gpufk."""

import logging
import multiprocessing
import os
import pkgutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from gpufk.backends import cuda, machine
from gpufk.base import checks

from .cluster import ANSWER_SECONDS, explained_losses

_CONNECT_SECONDS = 15
_GUARD = 'a script that starts workers must do so under if __name__ == "__main__":'


@contextmanager
def connection(client: Any = None, workers: int | None = None, scheduler: str | None = None) -> Iterator[Any]:
    """The client given, one for a new local cluster or for a scheduler's address, or None."""
    if sum(option is not None for option in (client, workers, scheduler)) > 1:
        raise ValueError("give only one of client, workers and scheduler")
    if client is not None and not hasattr(client, "wait_for_workers"):
        raise TypeError(f"client must be a distributed.Client, got {checks.brief(client)}")
    if workers is None and scheduler is None:
        yield client and _with_this_gpufk(client)
        return
    count = 0 if workers is None else checks.whole("workers", workers, 1, 1024)
    try:
        import distributed
    except ImportError:
        raise ValueError('workers need Dask: install it with pip install ".[dask]"') from None
    if scheduler is None:
        with _local_cluster(count) as local, distributed.Client(local, set_as_default=False) as started:
            yield started
        return
    with _quiet("distributed.client"):  # which would log a lost scheduler with a traceback
        try:
            joined = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise RuntimeError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        with joined:
            yield _with_this_gpufk(joined)


@contextmanager
def _quiet(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


def _with_this_gpufk(client: Any) -> Any:
    """The client, if its scheduler and workers have this version. They are asked in a way that needs no gpufk."""
    from .build import IDENTITY

    question = pkgutil.resolve_name, "gpufk.services.build:IDENTITY"
    with explained_losses():
        try:
            versions = {"scheduler": client.sync(client._run_on_scheduler, *question, callback_timeout=ANSWER_SECONDS)}
        except ImportError as error:
            versions = {"scheduler": error}
        of_workers = client.run(*question, on_error="return", callback_timeout=ANSWER_SECONDS)
    versions |= {f"worker {address}": version for address, version in of_workers.items()}
    for name, version in versions.items():
        if version != IDENTITY and isinstance(version, str | ImportError):
            has = version if isinstance(version, str) else "no gpufk, or an older version"
            raise RuntimeError(f"the Dask {name} has {has}: install the same version there as here, {IDENTITY}")
    return client


@contextmanager
def _keeping_environment(names: list[str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask.config
    from distributed import LocalCluster, Nanny

    if getattr(multiprocessing.current_process(), "_inheriting", False):  # a new worker is importing the user's script
        os._exit(1)
    devices = cuda.visible_devices()

    class WithOwnGpu(Nanny):
        def __init__(self, *arguments: Any, name: int, **options: Any) -> None:
            variables = {"CUDA_VISIBLE_DEVICES": devices[name % len(devices)]} if devices else {}
            super().__init__(*arguments, name=name, env=variables, **options)

    settings = {
        "distributed.worker.multiprocessing-method": "spawn",  # CUDA does not survive a fork
        "distributed.deploy.lost-worker-timeout": "1h",  # or a worker that is slow to restart is dropped for good
    }
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        # Dask sets these, such as OMP_NUM_THREADS, in this process for its workers to inherit.
        inherited = dask.config.get("distributed.nanny.pre-spawn-environ")
        stack.enter_context(_keeping_environment([*inherited, "PYTHONHASHSEED", "__DASK_PARENT_PID"]))
        try:
            local = LocalCluster(
                worker_class=WithOwnGpu,
                n_workers=workers,
                threads_per_worker=max(1, machine.threads() // workers),
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,  # grids check their own memory, and a worker's equal share would refuse too much
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError as error:
            raise RuntimeError(f"the workers did not start ({error}): {_GUARD}") from None
        yield stack.enter_context(local)
