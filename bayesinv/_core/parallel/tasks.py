"""Running `function(shared, task)` for each task, in order, wherever `executor` says."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager, closing
from typing import Any, TypeVar

from bayesinv._core import memory
from bayesinv._core.parallel.cores import Executor, as_count_of_cores, count_cores, is_dask, limit_cores
from bayesinv._core.parallel.pools import Pool, dask_pool, futures_pool, local_pool
from bayesinv._core.progress import bar
from bayesinv.errors import BayesinvError, warn

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

# Seconds of remaining work that repay starting processes and importing the libraries in them.
_WORTH_PROCESSES = 5.0
# Pools that may break, one after another with no task finished, before the task itself is blamed.
_ATTEMPTS = 3


class _CannotSend(Exception):
    """The work cannot be copied to the workers."""


class _WorkerLost(Exception):
    """A worker died, and its pool did not make up for it."""


def _pickled(value: Any) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:  # A user's `__reduce__` may raise anything.
        raise _CannotSend(f"{type(error).__name__}: {error}") from error


def _on_pool(pool: Pool, todo: deque[Any]) -> Generator[Any, None, None]:
    """Results in order. A task leaves `todo` only with its result, so whatever fails, `todo` is what remains."""
    futures: deque[Any] = deque()
    try:
        while todo:
            # Enough to keep the workers busy, and few enough that results do not pile up ahead of the reader.
            while len(futures) < min(len(todo), 3 * pool.workers):
                futures.append(pool.submit(_pickled(todo[len(futures)]), False))
            reply = futures[0].result()
            if reply.status == "unknown":
                for i, future in enumerate(list(futures)):
                    if future.done() and future.result().status == "unknown":
                        futures[i] = pool.submit(_pickled(todo[i]), i < pool.workers)
                continue
            if reply.status == "unreadable":
                raise _CannotSend(reply.value)
            futures.popleft()
            todo.popleft()
            for message in reply.warnings:
                warn(message)
            yield reply.value
    except pool.lost as error:
        raise _WorkerLost from error
    finally:
        for future in futures:
            future.cancel()


def _open_pool(job: bytes, executor: Executor, n_tasks: int) -> AbstractContextManager[Pool]:
    if is_dask(executor):
        return dask_pool(job, executor)
    if executor is not None and as_count_of_cores(executor) is None:
        return futures_pool(job, executor)
    cores = count_cores(executor)
    # A worker holds the job twice while it unpickles it, and needs room to work.
    workers = min(cores, n_tasks, memory.available() // (3 * len(job)))
    if not workers:
        raise _CannotSend(f"another copy of its {memory.in_words(len(job))} would not fit in memory")
    return local_pool(job, workers, cores)


def _on_workers(job: bytes, todo: deque[Any], executor: Executor) -> Generator[Any, None, None]:
    """Results in order, starting again from the first unfinished task when a pool breaks."""
    failures = 0
    while todo:
        before = len(todo)
        try:
            with _open_pool(job, executor, before) as pool:
                yield from _on_pool(pool, todo)
        except _WorkerLost as error:
            failures = failures + 1 if len(todo) == before else 1
            if failures == _ATTEMPTS or is_dask(executor):  # Dask has made its own attempts.
                raise BayesinvError(
                    "Workers died again and again on the same task. The usual causes are too little memory and a "
                    "crash in the forward model. Use fewer workers, or executor=1 to see the failure here."
                ) from error.__cause__
            if executor is not None and as_count_of_cores(executor) is None:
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
    if todo and count != 1 and not (count and len(todo) == 1):
        try:
            yield from _on_workers(_pickled((function, shared)), todo, executor)
        except _CannotSend as reason:
            if executor is not None:
                warn(
                    f"The work cannot be copied to other workers ({reason}), so it runs serially here. The results "
                    "are the same. To run in parallel, let the forward model open its files, locks and connections "
                    "when it is called, and install its modules on every worker."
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
    estimate for one task, lets that happen before the first. `shared` goes to each worker once. A task whose worker
    dies is run again, so tasks carry their own seeds and leave `shared` unchanged. A bar named `label` counts the
    tasks, as `progress.bar` does with `show=progress`. Close the iterator (`contextlib.closing`) to stop early.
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
