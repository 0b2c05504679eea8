"""Worker processes on this machine, which see the caller's folder, environment and modules.

They are loky's: unlike those of `multiprocessing` they neither fork nor run the user's script again.
"""

import math
import multiprocessing.util
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from bayesinv._core.parallel import worker
from bayesinv._core.parallel.pickling import CannotSend, users_modules
from bayesinv._core.parallel.pools import Pool

# Seconds for which idle workers are kept, so that the next call need not start them again.
_IDLE = 20

_lock = threading.Lock()
_idle: dict[int, "_Workers"] = {}  # by the id of their parent, since a forked child inherits this


class _Origin(NamedTuple):
    """What workers take from the caller when they start."""

    workers: int
    threads: int
    folder: str
    path: list[str]


def _thread_limits(threads: int) -> dict[str, str]:
    """Libraries that a task loads late are not yet there for threadpoolctl to limit."""
    return {f"{name}_NUM_THREADS": str(threads) for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


def _stamp(file: str) -> tuple[int, int] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _begin(path: list[str], parent: int) -> None:
    """The first thing that a worker does."""
    import loky.process_executor
    import psutil

    # A terminal sends Ctrl-C to the workers too, and one that is reading its queue can crash. The caller ends them.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.path[:0] = path  # loky reads "" as the folder in which the caller began
    # Loky would take a job's own size for a leak, restart the worker and warn.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf

    def end_with_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            caller = psutil.Process(parent)
            while caller.is_running() and caller.status() != psutil.STATUS_ZOMBIE:
                time.sleep(1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run(environment: dict[str, str], *task: Any) -> worker.Reply:
    """Run a task under the caller's environment variables."""
    for name in os.environ.keys() - environment.keys():
        del os.environ[name]
    os.environ.update(environment.items() - os.environ.items())
    return worker.run(*task)


class _Workers:
    """A pool of our own. Loky's shared one may be in use by others, and retires its workers with a warning."""

    def __init__(self, origin: _Origin) -> None:
        import loky

        self.origin = origin
        self.stamps: dict[str, tuple[int, int] | None] = {}
        self.executor = loky.ProcessPoolExecutor(
            origin.workers, initializer=_begin, initargs=(origin.path, os.getpid()), env=_thread_limits(origin.threads)
        )
        self.timer = threading.Timer(_IDLE, retire)
        # A child of `multiprocessing` waits for its own children when it ends.
        self.close = multiprocessing.util.Finalize(None, self.executor.shutdown, exitpriority=20)

    def is_stale(self, origin: _Origin) -> bool:
        """Whether the caller has moved, or one of its modules has been edited, since these workers started."""
        return origin != self.origin or any(_stamp(file) != stamp for file, stamp in self.stamps.items())

    def keep(self) -> None:
        """Leave the workers to the next call, for a while."""
        self.timer = threading.Timer(_IDLE, retire)
        self.timer.daemon = True
        with _lock:
            other = _idle.get(os.getpid())
            _idle[os.getpid()] = self
            self.timer.start()
        if other is not None:
            other.timer.cancel()
            other.close()


def _take_idle() -> _Workers | None:
    with _lock:
        workers = _idle.pop(os.getpid(), None)
    if workers is not None:
        workers.timer.cancel()
    return workers


def retire() -> None:
    """End the idle workers."""
    if (workers := _take_idle()) is not None:
        workers.close()


def _workers_for(origin: _Origin, fresh: bool) -> _Workers:
    workers = _take_idle()
    if workers is not None and (fresh or workers.is_stale(origin)):
        workers.close()
        workers = None
    workers = workers or _Workers(origin)
    workers.stamps |= {file: _stamp(file) for _, file in users_modules() if file not in workers.stamps}
    return workers


@contextmanager
def local_pool(key: str, job: bytes, count: int, cores: int, *, fresh: bool) -> Iterator[Pool]:
    """`count` processes, which read the job from a private file. With `fresh`, none that has worked before."""
    threads, home = max(cores // count, 1), worker.process_name()
    environment = dict(os.environ) | _thread_limits(threads)
    with ExitStack() as cleanup:
        try:
            source = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="bayesinv-")), "job")
            source.write_bytes(job)
            workers = _workers_for(_Origin(count, threads, os.getcwd(), list(sys.path)), fresh)
        except (OSError, ImportError, NotImplementedError) as error:  # a full disk, or a system with no semaphores
            raise CannotSend(f"no process can be started: {error}") from error
        try:
            yield Pool(
                lambda task, _: workers.executor.submit(_run, environment, key, source, task, threads, home),
                lambda: count,
            )
        except BaseException:  # Ctrl-C, an error or an abandoned iterator: do not leave tasks running.
            workers.close.cancel()
            workers.executor.shutdown(kill_workers=True)
            raise
        workers.keep()
