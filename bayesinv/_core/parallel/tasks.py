"""Running `function(shared, task)` for each task, in order, wherever `executor` says."""

import hashlib
import multiprocessing
import pickle
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, closing
from typing import Any, TypeVar

from bayesinv._core import memory
from bayesinv._core.parallel.cores import (
    Call,
    Executor,
    as_count_of_cores,
    count_cores,
    current_call,
    is_dask,
    limit_cores,
)
from bayesinv._core.parallel.local import local_pool
from bayesinv._core.parallel.pickling import CannotSend, dumps, pack
from bayesinv._core.parallel.pools import Pool, dask_pool, futures_pool
from bayesinv._core.parallel.worker import error_filters
from bayesinv._core.progress import bar
from bayesinv.errors import BayesinvError, warn

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

# Seconds of remaining work that repay starting processes and importing the libraries in them.
_WORTH_PROCESSES = 5.0
# Pools that may break, one after another with no task finished, before the task itself is blamed.
_ATTEMPTS = 3


class _WorkerLost(Exception):
    """A worker died, and its pool did not make up for it."""


def _on_pool(pool: Pool, todo: deque[Any]) -> Generator[Any, None, None]:
    """Results in order. A task leaves `todo` only with its result, so whatever fails, `todo` is what remains."""
    futures: deque[Any] = deque()
    try:
        while todo:
            # Enough to keep the workers busy, and few enough that results do not pile up ahead of the reader.
            while len(futures) < min(len(todo), 3 * pool.workers()):
                futures.append(pool.submit(dumps(todo[len(futures)]), False))
            if len(futures) < len(todo) and not futures[0].done():
                pool.wait(futures[0], 1.0)  # no longer, since more workers may have come
                continue
            reply = futures[0].result()
            if reply.status == "unknown":
                for i, future in enumerate(list(futures)):
                    if future.done() and future.result().status == "unknown":
                        futures[i] = pool.submit(dumps(todo[i]), i < pool.workers())
                continue
            if reply.status == "unreadable":
                raise CannotSend(reply.value)
            if reply.status == "failed":
                raise pickle.loads(reply.value)
            futures.popleft()
            todo.popleft()
            for message in reply.warnings:
                warn(message)
            yield pickle.loads(reply.value)
    except pool.lost as error:
        raise _WorkerLost from error
    finally:
        for future in futures:
            future.cancel()


def _is_local(executor: Executor) -> bool:
    return executor is None or as_count_of_cores(executor) is not None


def _may_start_processes() -> bool:
    """A daemon may not, and the workers of Dask and of `multiprocessing.Pool` are daemons."""
    return not multiprocessing.current_process().daemon


def _open_pool(key: str, job: bytes, executor: Executor, n_tasks: int, fresh: bool) -> AbstractContextManager[Pool]:
    if not _is_local(executor):
        return dask_pool(key, job, executor) if is_dask(executor) else futures_pool(key, job, executor)
    if not _may_start_processes():
        raise CannotSend("this process is a daemon, and may start no others")
    cores = count_cores(executor)
    # A worker holds the job twice while it unpickles it, and needs room to work.
    workers = min(cores, n_tasks, memory.available() // (3 * len(job)))
    if not workers:
        raise CannotSend(f"another copy of its {memory.in_words(len(job))} would not fit in memory")
    return local_pool(key, job, workers, cores, fresh=fresh)


def _on_workers(
    function: Callable[[Any, Any], Any], shared: Any, todo: deque[Any], executor: Executor
) -> Generator[Any, None, None]:
    """Results in order, starting again from the first unfinished task when a pool breaks."""
    call = current_call.get() or Call()
    job = pack((function, shared, error_filters()), call.references)
    # A worker that has this very job from an earlier round of the same call keeps it, compiled and checked.
    key = call.name + hashlib.sha256(job).hexdigest()
    failures = 0
    fresh = False
    while todo:
        before = len(todo)
        try:
            with _open_pool(key, job, executor, before, fresh) as pool:
                yield from _on_pool(pool, todo)
        except CannotSend:
            if fresh or not _is_local(executor):
                raise
            fresh = True  # The workers may remember something from an earlier call, such as a file that they read.
        except _WorkerLost as error:
            failures = failures + 1 if len(todo) == before else 1
            if failures == _ATTEMPTS or is_dask(executor):  # Dask has made its own attempts.
                raise BayesinvError(
                    "Workers died again and again on the same task. The usual causes are too little memory and a "
                    "crash in the forward model. Use fewer workers, or executor=1 to see the failure here."
                ) from error.__cause__
            if not _is_local(executor):
                warn("The executor lost a worker and takes no more tasks. The rest run in new local processes.")
                executor = None


def _while_quick(run: Callable[[Any], Any], todo: deque[Any], seconds: float | None) -> Generator[Any, None, None]:
    """Run tasks here until their timing shows that processes would finish the rest sooner."""
    times = [] if seconds is None else [seconds]
    while todo:
        # Among many tasks the first is no guide, since it pays for imports and compilation.
        known = seconds is not None or len(times) >= (2 if len(todo) > 8 else 1)
        if known and len(todo) > 1 and min(times[-2:]) * len(todo) > _WORTH_PROCESSES and count_cores() > 1:
            return
        start, cpu_start = time.perf_counter(), time.process_time()
        result = run(todo.popleft())
        wall, cpu = time.perf_counter() - start, time.process_time() - cpu_start
        # A task whose BLAS calls already fill the machine has nothing to gain.
        times.append(0.0 if wall > 0.01 and cpu > 0.7 * count_cores() * wall else wall)
        yield result


def _results(
    function: Callable[[Any, Any], Any], shared: Any, todo: deque[Any], executor: Executor, seconds: float | None
) -> Generator[Any, None, None]:
    count = as_count_of_cores(executor)

    def run(task: Any) -> Any:
        with limit_cores(executor):
            return function(shared, task)

    if executor is None:
        yield from _while_quick(run, todo, seconds)
    stays = count == 1 or (count and len(todo) == 1) or (_is_local(executor) and not _may_start_processes())
    if todo and not stays:
        try:
            yield from _on_workers(function, shared, todo, executor)
        except CannotSend as reason:
            if executor is not None:
                warn(
                    f"The work cannot be copied to other workers ({reason}), so it runs serially here. The results "
                    "are the same. To run in parallel, let the forward model open its files, locks and connections "
                    "when it is called, name its files by absolute paths, and install its modules on every worker."
                )
    while todo:
        yield run(todo.popleft())


def iter_tasks(
    function: Callable[[Shared, Task], Result],
    shared: Shared,
    tasks: Iterable[Task],
    *,
    executor: Executor = None,
    label: str | None = None,
    progress: bool | None = None,
    seconds: float | None = None,
) -> Generator[Result, None, None]:
    """Yield `function(shared, task)` for each task, in order, working only a few tasks ahead of the reader.

    `executor` is a count of cores (1 is one core, BLAS included), a `concurrent.futures` executor or a Dask `Client`.
    Left out, tasks run here, and move to local processes once the rest would take several seconds; `seconds`, an
    estimate for one task, lets that happen before the first. A process that may start no others, such as a Dask
    worker, runs the tasks itself.

    `shared` goes to each worker once, where any user's model in it must give the values that it gives here. A task
    whose worker dies is run again, so tasks carry their own seeds and leave `shared` unchanged. A bar named `label`
    counts the tasks, as `progress.bar` does with `show=progress`. Close the iterator (`contextlib.closing`) to stop
    early.
    """
    todo = deque(tasks)
    show = progress if label or progress else False
    with (
        bar(len(todo), label or "Working", show) as advance,
        closing(_results(function, shared, todo, executor, seconds)) as results,
    ):
        for result in results:
            advance()
            yield result


def map_tasks(
    function: Callable[[Shared, Task], Result],
    shared: Shared,
    tasks: Iterable[Task],
    *,
    executor: Executor = None,
    label: str | None = None,
    progress: bool | None = None,
    seconds: float | None = None,
) -> list[Result]:
    """The results of `iter_tasks`, as a list."""
    return list(iter_tasks(function, shared, tasks, executor=executor, label=label, progress=progress, seconds=seconds))
