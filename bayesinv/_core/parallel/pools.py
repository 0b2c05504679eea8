"""Executors and clusters that a user provides, each with its own way to send the job to a worker once.

Their folders and environments are the user's to set, and are left alone. `probes` finds out if a model minds.
"""

import concurrent.futures
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from bayesinv._core.parallel import worker
from bayesinv._core.parallel.cores import count_cores, limit_threads


@dataclass(frozen=True)
class Pool:
    """`submit(task, with_job)` gives a future `Reply`. Its `result()` raises one of `lost` when a worker has died.

    `workers()` counts those that there are now, and `wait(future, seconds)` returns when either has ended.
    """

    submit: Callable[[bytes, bool], Any]
    workers: Callable[[], int]
    lost: tuple[type[BaseException], ...] = (BrokenExecutor,)
    wait: Callable[[Any, float], Any] = lambda future, seconds: concurrent.futures.wait([future], seconds)


@contextmanager
def futures_pool(key: str, job: bytes, executor: Any) -> Iterator[Pool]:
    """A user's executor. Its workers cannot be addressed, so the job goes along when one of them asks for it."""
    cores = count_cores()
    workers = getattr(executor, "_max_workers", None) or cores
    threads = max(cores // workers, 1)

    def submit(task: bytes, with_job: bool) -> Any:
        return executor.submit(worker.run, key, job if with_job else None, task, threads, worker.process_name())

    with limit_threads(threads):  # Threads of this process share its BLAS, which only one of them can limit.
        yield Pool(submit, lambda: workers)


@contextmanager
def dask_pool(key: str, job: bytes, client: Any) -> Iterator[Pool]:
    """A Dask cluster. The job travels as a plugin, which also reaches workers that join or restart later."""
    import distributed

    name = f"bayesinv-{uuid.uuid4().hex}"

    class Delivery(distributed.WorkerPlugin):  # type: ignore[misc]
        def setup(self, worker: Any) -> None:
            from bayesinv._core.parallel.worker import delivered

            delivered[key] = job

        def teardown(self, worker: Any) -> None:
            from bayesinv._core.parallel.worker import delivered

            delivered.pop(key, None)

    def submit(task: bytes, with_job: bool) -> Any:
        # Dask gives each task one thread of a worker, and so one core.
        return client.submit(worker.run, key, job if with_job else None, task, 1, worker.process_name(), pure=False)

    @lru_cache(maxsize=1)
    def threads(second: int) -> int:
        """Workers come and go, as on a queue. The scheduler is asked once a second."""
        return max(int(sum(client.nthreads().values())), 1)

    def wait(future: Any, seconds: float) -> None:
        with client.as_current(), suppress(TimeoutError):
            distributed.wait(future, seconds)

    client.register_plugin(Delivery(), name=name)
    try:
        yield Pool(submit, lambda: threads(int(time.monotonic())), (distributed.KilledWorker,), wait)
    finally:
        with suppress(OSError):  # A worker that has just died has nothing left to forget.
            client.unregister_worker_plugin(name)
