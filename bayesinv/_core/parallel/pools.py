"""The three places where tasks can run, each with its own way to send the job to a worker once."""

import signal
import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesinv._core.parallel import worker
from bayesinv._core.parallel.cores import count_cores, limit_threads

# Seconds for which an idle local worker is kept, so that the next call need not start it again.
_IDLE = 20


@dataclass(frozen=True)
class Pool:
    """`submit(task, with_job)` gives a future `Reply`. Its `result()` raises one of `lost` when a worker has died."""

    submit: Callable[[bytes, bool], Any]
    workers: int
    lost: tuple[type[BaseException], ...] = (BrokenExecutor,)


@contextmanager
def local_pool(job: bytes, workers: int, cores: int) -> Iterator[Pool]:
    """Processes on this machine, which read the job from a private file.

    They are loky's: unlike those of `multiprocessing` they neither fork nor run the user's script again.
    """
    import loky

    key, share = uuid.uuid4().hex, max(cores // workers, 1)
    # Libraries that a task loads late are not yet there for threadpoolctl to limit.
    limits = {f"{name}_NUM_THREADS": str(share) for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
    # A terminal sends Ctrl-C to the workers too, and one that is reading its queue can crash. They are ended below.
    deaf = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
    # Loky blames memory when an idle worker retires just as a task arrives. It starts another, and nothing is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning, "loky")
    executor = loky.get_reusable_executor(workers, timeout=_IDLE, env=limits, **deaf)
    with tempfile.TemporaryDirectory(prefix="bayesinv-") as folder:
        source = Path(folder, "job")
        source.write_bytes(job)
        try:
            yield Pool(
                lambda task, _: executor.submit(worker.run, key, source, task, share, worker.process_name()), workers
            )
        except BaseException:  # Ctrl-C, an error or an abandoned iterator: do not leave tasks running.
            executor.shutdown(kill_workers=True)
            raise


@contextmanager
def futures_pool(job: bytes, executor: Any) -> Iterator[Pool]:
    """A user's executor. Its workers cannot be addressed, so the job goes along when one of them asks for it."""
    key, cores = uuid.uuid4().hex, count_cores()
    workers = getattr(executor, "_max_workers", None) or cores
    share = max(cores // workers, 1)

    def submit(task: bytes, with_job: bool) -> Any:
        return executor.submit(worker.run, key, job if with_job else None, task, share, worker.process_name())

    with limit_threads(share):  # Threads of this process share its BLAS, which only one of them can limit.
        yield Pool(submit, workers)


@contextmanager
def dask_pool(job: bytes, client: Any) -> Iterator[Pool]:
    """A Dask cluster. The job travels as a plugin, which also reaches workers that join or restart later."""
    import distributed

    key = f"bayesinv-{uuid.uuid4().hex}"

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

    client.register_plugin(Delivery(), name=key)
    try:
        yield Pool(submit, max(sum(client.nthreads().values()), 1), (distributed.KilledWorker,))
    finally:
        with suppress(OSError):  # A worker that has just died has nothing left to forget.
            client.unregister_worker_plugin(key)
